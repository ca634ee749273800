"""The prior on a full covariance: an inverse Wishart, rescaled to trace J, with E[Sigma] = (I + 11') / 2.

Its density on the sphere has a closed form, so unlike a factor model's it needs no fitted stand-in. Independent angles
would depend on the order of the alternatives, and would let Sigma come closer to singular.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from hulacli.models.choice.probit.covariance.angles import Sphere
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

EXTRA_DEGREES = 3


@dataclass(frozen=True)
class WishartPrior:
    """It has J + 3 degrees of freedom and the scale matrix I + s 11', where `table` is [[s]]."""

    sphere: Sphere
    table: Array

    @classmethod
    def calibrated(cls, sphere: Sphere) -> "WishartPrior":
        size = sphere.size
        if size == 1:
            return cls(sphere, np.zeros((1, 1)))
        normal = generator("angle prior").standard_normal((max(2000, 200_000 // size**2), size, size + EXTRA_DEGREES))
        inverses = np.linalg.inv(normal @ normal.transpose(0, 2, 1))
        # Every axis serves as the direction of 1, which the scale matrix stretches by 1 + s J.
        along = inverses.diagonal(axis1=1, axis2=2)
        across = along.sum(axis=1, keepdims=True) - along

        def excess(strength: float) -> float:
            stretched = (1 + strength * size) * along
            return float(np.mean(stretched / (stretched + across)) - (size + 1) / (2 * size))

        return cls(sphere, np.array([[optimize.brentq(excess, 0.1, 10)]]))

    @property
    def centre(self) -> Array:
        sphere = self.sphere
        return sphere.angles_of(np.linalg.cholesky(np.eye(sphere.size) + 1)[sphere.rows, sphere.columns])

    def log_density(self, angles: Array) -> tuple[float, Array]:
        """|Sigma|^-(v + J + 1)/2 tr(S Sigma^-1)^-vJ/2 times the Jacobians from Sigma to the angles."""
        sphere, size = self.sphere, self.sphere.size
        covariance, degrees = sphere.at(angles), size + EXTRA_DEGREES
        diagonal = covariance.root.diagonal()
        if not diagonal.min() > 1e-30:
            return -np.inf, np.full(len(angles), np.nan)
        inverse = np.linalg.inv(covariance.root)
        sums = inverse.sum(axis=1)
        whitened = inverse @ inverse.T + self.table[0, 0] * np.outer(sums, sums)
        powers, trace = -(degrees + 1 + np.arange(size)), whitened.trace()
        in_root = degrees * size / trace * inverse.T @ whitened + np.diag(powers / diagonal)

        log_area, area_gradient = sphere.log_area(angles)
        value = powers @ np.log(diagonal) - degrees * size / 2 * np.log(trace) + log_area
        return float(value), covariance.pull_back_root(in_root) + area_gradient
