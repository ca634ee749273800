"""What the methods on the integrated likelihood share: the mode, the curvature there, and the integration rule.

Sampling uses few integration points. Their error in the gradient is nearly constant across the posterior, so it is
measured once at an anchor, against many points, and added back as a `tilt`. That is linear in the model's chart,
because the error turns with the posterior's ridge. What is left is measured too. Errors are in posterior deviations,
rms over the dimensions: a gradient that is off by that much moves a mode as far.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hulacli.errors import listing
from hulacli.models.base import Chart, Charted, Integrated, Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator, stream_key
from hulacli.samplers.base import Check, Kept, Phase, Restart, Sampler
from hulacli.samplers.mode import SEARCH_POINTS, climb, find_modes, with_prior
from hulacli.samplers.straightening import Evidence, straighten
from hulacli.samplers.strata import Strata
from hulacli.samplers.transport import Route, Transport

# An error that varies over the posterior largely averages out, so more of it is allowed than of a constant one.
_ANCHOR_AIM, _DRIFT_AIM, _TOLERATED_DRIFT = 0.12, 0.15, 0.3
_MOST_POINTS, _MOST_ANCHOR_POINTS = 256, 2048
_FINER, _MOST_AVERAGED = 4, 30
_ONE_SIDED_WORK = 1e7
_NOTABLE_SHARE = 0.02


class Anchored(Sampler):
    """`tuning` holds:

    mode, gradient, curvature  the mode, the gradient there (nearly 0) and the Hessian of -log p
    rivals                     any other modes, each with the log of its mass over the mode's
    root                       L, with L L' the inverse curvature
    transport                  the fields of a `Transport`
    reference, points          the rule
    anchor, anchor_gradients   where the rule's error was measured, and the gradients there by number of points
    tilt                       what the most points add to the rule's gradient there, in the chart
    """

    needs = Integrated
    _rule: Rule | None = None

    @cached_property
    def strata(self) -> Strata:
        return Strata(self.posterior, self.tuning.get("strata"))

    @cached_property
    def chart(self) -> Chart | None:
        """A user's U refers to theta itself, so it rules out the model's chart."""
        usable = isinstance(self.posterior, Charted) and self.settings.preconditioner is None
        return self.posterior.chart() if usable else None

    @property
    def route(self) -> Route:
        return Route(Transport(*self.tuning["transport"]), self.chart)

    def route_through(self, root: Array) -> None:
        """Go back to a straight route through the mode."""
        self.tuning["transport"] = list(Route.affine(self.tuning["mode"], root, self.chart).transport)

    def straighten(self, points: Array, gradients: Array, worth: float) -> None:
        """Fit the route to points [point, dimension] of the chart, each worth that much of an independent draw."""
        guess = Route.affine(self.tuning["mode"], self.tuning["root"], self.chart).transport.axes
        evidence = Evidence(points, gradients, worth)
        self.tuning["transport"] = list(straighten(evidence, self.route.transport, guess))

    def rule(self, points: int | None = None) -> Rule:
        """The same object while nothing changes, so that a model can keep what it works out from it."""
        rule, points, reference = self._rule, points or self.tuning["points"], self.tuning["reference"]
        if rule is None or rule.points != points or rule.reference is not reference:
            rule = self._rule = Rule(points, stream_key(self.seed, "lattice"), reference)
        return rule

    def _likelihood(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.posterior.log_likelihood(theta, self.rule())
        added, slope = self.tilt(theta)
        return value + added, gradient + slope

    def tilt(self, theta: Array, slopes: Array | None = None) -> tuple[float, Array]:
        """Its value, up to a constant, and its gradient in theta."""
        slopes = self.tuning["tilt"] if slopes is None else slopes
        return (float(slopes @ theta), slopes) if self.chart is None else self.chart.linear(theta, slopes)

    def _error_at_anchor(self, fine: int, rough: int) -> Array:
        """What more points add to the gradient, in the chart."""
        error = self._at_anchor(fine) - self._at_anchor(rough)
        if self.chart is None:
            return error
        point = self.chart.point(self.tuning["anchor"])
        return self.chart.pull_back(point, error)[1] - self.chart.pull_back(point, np.zeros_like(error))[1]

    def density(self, theta: Array) -> tuple[float, Array]:
        """The log posterior that is sampled, and its gradient: a full pass."""
        return with_prior(self.posterior, self._likelihood)(theta)

    def phases(self) -> list[Phase]:
        return [("mode", self._find_mode), ("integration", self._choose_rule), ("curvature", self._measure_curvature)]

    def _find_mode(self) -> None:
        starts = self.problem.starts
        start = self.posterior.initial() if starts is None else starts[-1]
        (mode, root, height), *rivals = find_modes(self.posterior, self.strata, start, self.seed)
        self.tuning["rivals"] = [[rival.theta, rival.height - height] for rival in rivals]
        self.tuning.update(mode=mode, root=root, reference=mode, points=SEARCH_POINTS, tilt=np.zeros_like(mode))
        self.route_through(root)

    def _climb(self) -> None:
        self.tuning["mode"], _ = climb(self.density, self.tuning["mode"], self.tuning["root"], 0.05)

    def _choose_rule(self) -> None:
        tuning = self.tuning
        if not self.posterior.exact:
            # The cheap rule's mode can be many deviations out, so a first correction brings the anchor closer.
            tuning.update(anchor=tuning["mode"], anchor_gradients={})
            tuning["tilt"] = self._error_at_anchor(_FINER * SEARCH_POINTS, SEARCH_POINTS)
            self._climb()
            self.route_through(tuning["root"])
            x = generator(self.seed, "integration").standard_normal(len(tuning["mode"]))
            self.anchor_at(tuning["mode"], [self.route.theta(x)])
        self._climb()

    def _gradient(self, theta: Array, points: int) -> Array:
        return self.posterior.log_likelihood(theta, self.rule(points))[1]

    def _at_anchor(self, points: int) -> Array:
        known = self.tuning["anchor_gradients"]
        if str(points) not in known:
            known[str(points)] = self._gradient(self.tuning["anchor"], points)
        return known[str(points)]

    def _size(self, theta: Array, error: Array) -> float:
        return float(np.sqrt(np.mean(self.route.whiten(theta, error) ** 2)))

    def anchor_at(self, theta: Array, probes: Sequence[Array] | Array) -> None:
        """Fix the rule at theta, with enough points to be good at the probes too."""
        if self.posterior.exact:
            return
        tuning, points = self.tuning, _FINER * SEARCH_POINTS
        tuning.update(reference=theta, anchor=theta, anchor_gradients={})
        while True:
            tuning["anchor_error"] = self._size(theta, self._at_anchor(2 * points) - self._at_anchor(points))
            tuning["anchor_points"] = points = 2 * points
            if tuning["anchor_error"] <= _ANCHOR_AIM or points >= _MOST_ANCHOR_POINTS:
                break
        self._set_points(tuning.get("fewest_points", SEARCH_POINTS))
        while tuning["points"] < _MOST_POINTS and self._drift(probes) > self.drift_aim():
            self._set_points(2 * tuning["points"])

    def drift_aim(self) -> float:
        """Stricter while more points cost next to nothing, and where an rms could hide one bad direction."""
        dimension = self.posterior.dimension
        cheap = self.posterior.size * dimension * self.tuning["points"] < 600_000
        return _DRIFT_AIM * min(0.5 if cheap else 1.0, np.sqrt(_MOST_AVERAGED / dimension))

    def _set_points(self, points: int) -> None:
        finest = max(self.tuning["anchor_points"], _FINER * points)
        self.tuning.update(points=points, anchor_points=finest, tilt=self._error_at_anchor(finest, points))

    def _drift(self, thetas: Sequence[Array] | Array) -> float:
        """How much the rule's error at these points typically differs from its error at the anchor."""
        points = self.tuning["points"]
        known = self._error_at_anchor(_FINER * points, points)
        errors = [
            self._gradient(theta, _FINER * points) - self._gradient(theta, points) - self.tilt(theta, known)[1]
            for theta in thetas
        ]
        return float(np.median([self._size(*pair) for pair in zip(thetas, errors)]))

    def _measure_curvature(self) -> None:
        """The Hessian, by differences of full gradients along the directions of the root found so far."""
        mode, root, length = self.tuning["mode"], self.tuning["root"], 0.03
        gradient = self.density(mode)[1]
        ahead = np.array([self.density(mode + length * column)[1] for column in root.T])
        # One-sided differences halve the passes, and the more data there is, the less they miss.
        if self.posterior.size * len(mode) > _ONE_SIDED_WORK:
            slopes = (gradient - ahead) @ root / length
        else:
            slopes = (
                (np.array([self.density(mode - length * column)[1] for column in root.T]) - ahead) @ root / (2 * length)
            )
        values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
        inverse = np.linalg.inv(root)
        self.tuning.update(gradient=gradient, curvature=inverse.T @ (vectors * values) @ vectors.T @ inverse)
        self.tuning["root"] = root @ vectors / np.sqrt(np.maximum(abs(values), 0.02))
        self.route_through(self.tuning["root"])

    def start(self, chain: int, spread: float) -> Array:
        """An earlier run's draw, or else a point `spread` deviations from the centre in each direction."""
        if (starts := self.problem.starts) is not None:
            return starts[(chain + 1) * len(starts) // self.chains - 1]
        if self.settings.start == "mode":
            return self.tuning["mode"]
        return self.route.theta(spread * generator(self.seed, "start", chain).standard_normal(self.posterior.dimension))

    def rule_changed(self) -> None:
        """Redo whatever was worked out under the rule before."""

    def mode_checks(self, kept: Kept) -> list[Check]:
        """A caveat if the search found other modes, with some mass, that the chains never went near."""
        draws = kept.theta.reshape(-1, self.posterior.dimension)
        if not self.tuning["rivals"] or self.problem.report is None:
            return []
        reported, missed = self.problem.report(draws[:: len(draws) // 2000 + 1]), []
        for theta, height in self.tuning["rivals"]:
            other = self.problem.report(theta[None])[0]
            if ((other < reported.min(axis=0)) | (other > reported.max(axis=0))).any():
                distance = abs(other - reported.mean(axis=0)) / np.maximum(reported.std(axis=0), 1e-300)
                missed.append((np.exp(height), distance))
        odds = sum(mass for mass, _ in missed)
        if (share := odds / (1 + odds)) < _NOTABLE_SHARE:
            return []
        distance = missed[0][1]
        names = [self.problem.parameters[position] for position in np.argsort(-distance) if distance[position] > 3]
        finding = (
            f"The posterior has more than one mode. The draws miss some, which hold roughly {share:.0%} "
            f"of its mass and differ most in {listing(names or [self.problem.parameters[distance.argmax()]], 4)}."
        )
        advice = "The intervals of those parameters are too narrow. A more flexible covariance may join the modes."
        return [Check("other_modes", True, finding, advice, share)]

    def probes_among(self, kept: Kept) -> Array:
        """Evenly spaced draws: as many as full passes can be afforded for."""
        draws = kept.theta.reshape(-1, self.posterior.dimension)
        count = int(np.clip(1_000_000 // self.posterior.size, 2, 16))
        return draws[len(draws) * np.arange(1, 2 * count, 2) // (2 * count)]

    def integration_checks(self, kept: Kept) -> list[Check]:
        if self.posterior.exact:
            return []
        tuning = self.tuning
        drift, points = self._drift(self.probes_among(kept)), tuning["points"]
        error = float(np.hypot(drift, tuning["anchor_error"]))
        if drift > _TOLERATED_DRIFT and points < _MOST_POINTS and self.may_restart:
            tuning["fewest_points"] = 2 * points
            self._set_points(2 * points)
            self.rule_changed()
            raise Restart(f"{points} integration points left an error of {error:.2f} deviations, so they are doubled")
        finding = (
            f"The integration error is about {error:.2f} posterior deviations, with {points} points a case anchored by "
            f"{tuning['anchor_points']}."
        )
        passed = bool(error <= np.hypot(_TOLERATED_DRIFT, _ANCHOR_AIM))
        advice = "Leave sampler.iterations unset, so that more points can be tried; failing that, use fewer factors."
        return [Check("integration_error", passed, finding, "" if passed else advice, error)]

    def used(self) -> dict[str, Any]:
        return {} if self.posterior.exact else {key: self.tuning.get(key) for key in ("points", "anchor_points")}
