"""The density that the integrated methods sample: a posterior under its geometry's rule and reparameterisation."""

import numpy as np

from hulacli.models.base import Integrated, Reparameterisation, Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator, stream_key
from hulacli.samplers.geometry.mode import Density, climb_in, slack_of, with_prior
from hulacli.samplers.geometry.record import Geometry
from hulacli.samplers.geometry.transport import Variables, levelled
from hulacli.samplers.geometry.transport_fit import Evidence, fit_transport


class Target:
    """`gradients_only` is as on `Sampler`."""

    def __init__(
        self,
        posterior: Integrated,
        geometry: Geometry,
        reparam: Reparameterisation | None,
        seed: int,
        gradients_only: bool = False,
    ) -> None:
        self.posterior, self.geometry, self.reparam, self.seed = posterior, geometry, reparam, seed
        self.gradients_only, self._key = gradients_only, stream_key(seed, "lattice")

    def rule(self, points: int | None = None) -> Rule:
        fixed = self.geometry.integration
        return Rule(points or fixed.points, self._key, fixed.reference, fixed.exact, integrator=fixed.integrator)

    def point(self, theta: Array) -> Array:
        """In the reparameterisation."""
        return theta if self.reparam is None else self.reparam.point(theta)

    def theta(self, point: Array) -> Array:
        return point if self.reparam is None else self.reparam.theta(point)

    def pulled(self, point: Array, change: Array) -> Array:
        """What a change in the gradient in theta does to that at a point."""
        if self.reparam is None:
            return change
        return self.reparam.pull_back(point, change)[1] - self.reparam.pull_back(point, 0 * change)[1]

    def linear(self, theta: Array, slopes: Array) -> tuple[float, Array]:
        return (float(slopes @ theta), slopes) if self.reparam is None else self.reparam.linear(theta, slopes)

    def slopes(self, theta: Array, gradient: Array) -> Array:
        """Those with which `linear` has this gradient at theta."""
        return gradient if self.reparam is None else self.reparam.slopes(theta, gradient)

    def correction(self, theta: Array, slopes: Array | None = None) -> tuple[float, Array]:
        """The corrections' value, up to a constant, and their gradient in theta."""
        rule = self.geometry.integration
        slopes = rule.gradient_correction if slopes is None else slopes
        value, gradient = self.linear(theta, slopes)
        if rule.reach:
            value, rate = levelled(value - self.linear(rule.reference, slopes)[0], rule.reach)
            gradient = gradient * rate
        for added, slope in (quadratic(theta) for quadratic in rule.curvature_corrections):
            value, gradient = value + added, gradient + slope
        return value, gradient

    def corrected(self, likelihood: Density) -> Density:
        """The log posterior, from the rule's log-likelihood or an estimate of it."""

        def with_corrections(theta: Array) -> tuple[float, Array]:
            (value, gradient), (added, slope) = likelihood(theta), self.correction(theta)
            return value + added + self.geometry.integration.level, gradient + slope

        return with_prior(self.posterior, with_corrections)

    def density(self, theta: Array) -> tuple[float, Array]:
        """The log posterior that is sampled, and its gradient: a full pass."""
        return self.corrected(lambda point: self.posterior.log_likelihood(point, self.rule()))(theta)

    def climb(self) -> None:
        geometry = self.geometry
        geometry.mode, _ = climb_in(
            self.reparam, self.posterior, self.density, geometry.mode, geometry.root, 0.1, 200, slack_of(self.posterior)
        )

    @property
    def variables(self) -> Variables:
        return Variables(self.geometry.transport, self.reparam)

    def linearise(self, root: Array) -> None:
        """Go back to variables x with theta = mode + root x near the mode."""
        self.geometry.transport = Variables.affine(self.geometry.mode, root, self.reparam).transport

    def fit_transport(self, points: Array, gradients: Array, worth: float) -> None:
        """To points [point, dimension] of the reparameterisation, each worth that much of an independent draw."""
        geometry, evidence = self.geometry, Evidence(points, gradients, worth)
        guess = Variables.affine(geometry.mode, geometry.root, self.reparam).transport.axes
        geometry.transport = fit_transport(
            evidence, geometry.transport, guess, geometry.ill_conditioned and self.gradients_only
        )

    def typical(self, count: int) -> Array:
        """Values of x [point, dimension], were it standard normal. They are the same at every call."""
        return generator(self.seed, "probes").standard_normal((count, self.posterior.dimension))

    def probes(self, theta: Array) -> Array:
        """Evenly spaced draws of [chain, draw, dimension]: as many as full passes can be afforded for."""
        draws, count = theta.reshape(-1, theta.shape[2]), int(np.clip(1_000_000 // self.posterior.store.cases, 2, 16))
        return draws[len(draws) * np.arange(1, 2 * count, 2) // (2 * count)]
