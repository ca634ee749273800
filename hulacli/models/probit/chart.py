"""Coordinates in which a factor model's posterior is closer to Gaussian than in the angles.

Fixing trace(Sigma) ties the scale of everything to the variances of rare alternatives, which the data hardly identify.
Here the scale is fixed by the popular alternatives instead: with s the geometric mean of d, weighted by how often each
alternative is chosen, a point is (beta / s, B / s, log(d / s) for all but the most chosen).
"""

import numpy as np

from hulacli.models.probit.covariance import Sphere
from hulacli.numerics.arrays import Array


class ScaleChart:
    """`coefficients` is their number, and `chosen` [J] counts the choices of the non-base alternatives."""

    def __init__(self, sphere: Sphere, coefficients: int, chosen: Array) -> None:
        self._sphere, self._count, self._weights = sphere, coefficients, (chosen + 1) / (chosen + 1).sum()
        self._free = np.arange(sphere.size) != chosen.argmax()
        # Takes the free log deviations to all J of them.
        self._to_logs = np.eye(sphere.size)[:, self._free]
        self._to_logs[~self._free] = -self._weights[self._free] / self._weights[~self._free]

    def point(self, theta: Array) -> Array:
        sphere = self._sphere
        psi = sphere.at(theta[self._count :]).root[sphere.rows, sphere.columns]
        logs = np.log(psi[-sphere.size :])
        scale = self._weights @ logs
        return np.r_[np.r_[theta[: self._count], psi[: -sphere.size]] / np.exp(scale), (logs - scale)[self._free]]

    def _unscaled(self, point: Array) -> tuple[Array, Array, float]:
        """psi / s, its log deviations, and s."""
        split = len(point) - self._sphere.size + 1
        logs = self._to_logs @ point[split:]
        psi = np.concatenate([point[self._count : split], np.exp(logs)])
        return psi, logs, np.sqrt(self._sphere.size / (psi @ psi))

    def theta(self, point: Array) -> Array:
        psi, _, scale = self._unscaled(point)
        return np.concatenate([scale * point[: self._count], self._sphere.angles_of(psi)])

    def pull_back(self, point: Array, gradient: Array) -> tuple[float, Array]:
        sphere, count = self._sphere, self._count
        psi, logs, scale = self._unscaled(point)
        angles = sphere.angles_of(psi)
        log_area, area_gradient = sphere.log_area(angles)
        in_psi = scale * sphere.at(angles).push_gradient(gradient[count:] - area_gradient)
        in_psi -= psi / (psi @ psi) * (scale * gradient[:count] @ point[:count] + count + len(psi))
        in_logs = (in_psi[-sphere.size :] * psi[-sphere.size :] + 1) @ self._to_logs
        log_volume = (count + len(psi)) * np.log(scale) + logs.sum() - log_area
        return log_volume, np.concatenate([scale * gradient[:count], in_psi[: -sphere.size], in_logs])
