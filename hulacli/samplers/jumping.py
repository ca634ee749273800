"""Jumps between modes, for a sampler that can afford a full pass for each try."""

from dataclasses import replace

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.anchored import Anchored
from hulacli.samplers.mirrors import Mirror, find_mirror
from hulacli.samplers.mode import Density, rival_starts, with_prior
from hulacli.samplers.transport import Route

# The share of burn-in's draws that has to lie beyond a mirror for it to be kept.
_SMALLEST_MODE = 0.01
_LEVELLING_DRAWS = 80


class Jumping(Anchored):
    """`tuning` adds `mirrors`, which work on the points of the chart."""

    @property
    def mirrors(self) -> list[Mirror]:
        return [Mirror(*fields) for fields in self.tuning.get("mirrors", [])]

    def drift_aim(self) -> float:
        """Levelling takes out part of the drift between modes, and a run that jumps needs several times the passes."""
        return super().drift_aim() * (1.5 if self.mirrors else 1)

    def fit_mirrors(self, points: Array) -> None:
        """From draws [point, dimension] of the chart."""
        if (chart := self.chart) is None:
            return

        def density_near(place: Array, effort: int) -> Density:
            rule = replace(self.rule(), points=effort, reference=chart.theta(place))
            in_theta = with_prior(self.posterior, lambda theta: self.posterior.log_likelihood(theta, rule))

            def density(point: Array) -> tuple[float, Array]:
                value, gradient = in_theta(chart.theta(point))
                log_volume, in_point = chart.pull_back(point, gradient)
                return value + log_volume, in_point

            return density

        mode, root, *_ = Route.affine(self.tuning["mode"], self.tuning["root"], chart).transport
        guesses, centre = map(chart.point, rival_starts(self.posterior, self.tuning["mode"])), points.mean(axis=0)
        found = (find_mirror(density_near, points, (mode, guess), root) for guess in guesses)
        self.tuning["mirrors"] = [list(mirror) for mirror in found if mirror]
        if self.mirrors:  # a rule that is made for one mode would hide the others
            middle = np.mean([centre, *(mirror(centre) for mirror in self.mirrors)], axis=0)
            self.anchor_at(chart.theta(middle), [chart.theta(centre)])

    def settle_mirrors(self, thetas: Array, points: Array) -> None:
        """Keep those that the chains have used, given their recent draws as thetas and as points of the chart."""
        mirrors, self.tuning["mirrors"] = self.mirrors, []
        for mirror in mirrors:
            beyond = points @ mirror.normal > mirror.offset
            if _SMALLEST_MODE < beyond.mean() < 1:
                self.tuning["mirrors"].append(list(mirror))
                self._level(thetas[~beyond], thetas[beyond], points[beyond].mean(axis=0) - points[~beyond].mean(axis=0))

    def _level(self, one: Array, other: Array, across: Array) -> None:
        """Tilt so that the rule's error, which sets the shares of two modes, is the same in both.

        `one` and `other` are draws of each, and `across` leads from the first to the second in the chart.
        """
        if self.posterior.exact:
            return

        def error(theta: Array) -> float:
            fine = replace(self.rule(), points=self.tuning["anchor_points"], reference=theta)
            return self.posterior.log_likelihood(theta, fine)[0] - self._likelihood(theta)[0]

        one, other = (draws[:: len(draws) // _LEVELLING_DRAWS + 1] for draws in (one, other))
        first, second = (np.mean(parallel_map(error, list(draws))) for draws in (one, other))
        self.tuning["tilt"] = self.tuning["tilt"] + (second - first) * across / (across @ across)
