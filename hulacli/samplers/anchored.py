"""What the methods that work on the integrated likelihood share: the mode, the curvature there, and the integration rule.

Sampling uses few integration points. Their error in the gradient is nearly constant across the posterior, so it is measured
once at the mode, against many points, and added back as a linear `tilt`. What is left of the error is measured too.
Errors are in posterior deviations, rms over the dimensions: a gradient that is off by that much moves a mode as far.
"""

from functools import cached_property
from typing import Any

import numpy as np

from hulacli.models.base import Integrated, Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator, stream_key
from hulacli.samplers.base import Check, Kept, Phase, Restart, Sampler
from hulacli.samplers.mode import SEARCH_POINTS, climb, find_mode, with_prior
from hulacli.samplers.strata import Strata

_AIM, _TOLERATED = 0.1, 0.25
_MOST_POINTS, _MOST_ANCHOR_POINTS = 256, 2048
_FINER = 4


class Anchored(Sampler):
    """`tuning` holds `mode`, `root` (L, with L L' the inverse curvature), `reference`, `points`, `anchor_points`, `tilt`."""

    needs = Integrated

    @cached_property
    def strata(self) -> Strata:
        return Strata(self.posterior)

    @cached_property
    def _rules(self) -> dict[int, Rule]:
        return {}

    def rule(self, points: int | None = None) -> Rule:
        points = points or self.tuning["points"]
        if points not in self._rules:
            self._rules[points] = Rule(points, stream_key(self.seed, "lattice"), self.tuning["reference"])
        return self._rules[points]

    def _likelihood(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.posterior.log_likelihood(theta, self.rule())
        return value + self.tuning["tilt"] @ (theta - self.tuning["reference"]), gradient + self.tuning["tilt"]

    def density(self, theta: Array) -> tuple[float, Array]:
        """The log posterior that is sampled, and its gradient: a full pass."""
        return with_prior(self.posterior, self._likelihood)(theta)

    def _gradient(self, theta: Array, points: int) -> Array:
        return self.posterior.log_likelihood(theta, self.rule(points))[1]

    def _size(self, errors: Any) -> float:
        return float(np.sqrt(np.mean((np.array(errors) @ self.tuning["root"]) ** 2)))

    def phases(self) -> list[Phase]:
        return [("mode", self._find_mode), ("integration", self._anchor), ("curvature", self._measure_curvature)]

    def _find_mode(self) -> None:
        starts = self.problem.starts
        start = self.posterior.initial() if starts is None else starts[-1]
        mode, root = find_mode(self.posterior, self.strata, start, self.seed)
        self.tuning.update(mode=mode, root=root, reference=mode, tilt=np.zeros_like(mode))
        self.tuning.update(points=SEARCH_POINTS, anchor_points=SEARCH_POINTS, anchor_error=0.0)

    def _climb(self) -> None:
        self.tuning["mode"], _ = climb(self.density, self.tuning["mode"], self.tuning["root"], 0.03)

    def _anchor(self) -> None:
        if self.posterior.exact:
            self._climb()
            return
        tuning = self.tuning
        points = _FINER * SEARCH_POINTS
        tuning["tilt"] = self._gradient(tuning["mode"], points) - self._gradient(tuning["mode"], SEARCH_POINTS)
        self._climb()
        coarse = self._gradient(tuning["mode"], points)
        while True:
            fine = self._gradient(tuning["mode"], points := 2 * points)
            tuning.update(anchor_points=points, anchor_error=self._size(fine - coarse), anchor_gradient=fine)
            if tuning["anchor_error"] <= _AIM or points >= _MOST_ANCHOR_POINTS:
                break
            coarse = fine
        tuning["anchor"] = tuning["mode"]
        self._set_points(SEARCH_POINTS)
        direction = tuning["root"] @ generator(self.seed, "integration").standard_normal(len(fine))
        self.refine_rule([tuning["mode"] + direction, tuning["mode"] - direction])
        self._climb()

    def _set_points(self, points: int) -> None:
        tuning = self.tuning
        if points > tuning["anchor_points"] // 2:
            tuning["anchor_points"] = 2 * points
            tuning["anchor_gradient"] = self._gradient(tuning["anchor"], 2 * points)
        tuning.update(points=points, tilt=tuning["anchor_gradient"] - self._gradient(tuning["anchor"], points))

    def _drift(self, thetas: Any) -> float:
        """How much the rule's error at these points differs from its error at the anchor."""
        points = self.tuning["points"]
        errors = [
            self._gradient(theta, _FINER * points) - self._gradient(theta, points)
            for theta in (self.tuning["anchor"], *thetas)
        ]
        return self._size(np.array(errors[1:]) - errors[0])

    def refine_rule(self, thetas: Any) -> None:
        """Use more points until the rule is good at these values of theta."""
        while not self.posterior.exact and self.tuning["points"] < _MOST_POINTS and self._drift(thetas) > _AIM:
            self._set_points(2 * self.tuning["points"])

    def _measure_curvature(self) -> None:
        """The Hessian, by differences of full gradients along the directions of the root found so far."""
        mode, root, length = self.tuning["mode"], self.tuning["root"], 0.05
        gradient = self.density(mode)[1]
        slopes = np.array([gradient - self.density(mode + length * column)[1] for column in root.T]) @ root / length
        values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
        inverse = np.linalg.inv(root)
        self.tuning.update(gradient=gradient, curvature=inverse.T @ (vectors * values) @ vectors.T @ inverse)
        self.tuning["root"] = root @ vectors / np.sqrt(np.maximum(abs(values), 0.02))

    def start(self, chain: int, spread: float) -> Array:
        """An earlier run's draw, or else a point `spread` deviations from the mode in each direction."""
        if (starts := self.problem.starts) is not None:
            return starts[(chain + 1) * len(starts) // self.chains - 1]
        noise = generator(self.seed, "start", chain).standard_normal(self.posterior.dimension)
        return self.tuning["mode"] + self.tuning["root"] @ noise * spread * (self.settings.start != "mode")

    def integration_checks(self, kept: Kept) -> list[Check]:
        if self.posterior.exact:
            return []
        draws = kept.theta.reshape(-1, self.posterior.dimension)
        probes = int(np.clip(1_000_000 // self.posterior.size, 3, 16))
        drift = self._drift(draws[np.linspace(0, len(draws) - 1, probes).astype(int)])
        error, points = float(np.hypot(drift, self.tuning["anchor_error"])), self.tuning["points"]
        if drift > _TOLERATED and points < _MOST_POINTS:
            self._set_points(2 * points)
            self._measure_curvature()
            raise Restart(
                f"{points} integration points left an error of {error:.2f} posterior deviations, so they are doubled"
            )
        finding = (
            f"The integration error is about {error:.2f} posterior deviations, with {points} points a case anchored by "
            f"{self.tuning['anchor_points']}."
        )
        passed = error <= np.hypot(_TOLERATED, _AIM)
        advice = (
            ""
            if passed
            else "The covariance is probably close to singular: use fewer factors, or merge similar alternatives."
        )
        return [Check("integration_error", bool(passed), finding, advice, error)]

    def used(self) -> dict[str, Any]:
        return {} if self.posterior.exact else {key: self.tuning.get(key) for key in ("points", "anchor_points")}
