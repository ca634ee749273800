"""A `ScaleChart` for a pooled prior, with the coordinates of its spreads at the end of a point.

The data says so little about each loading and each log that they would lie in a funnel, narrow where their spread is
small. So a point holds them in units of that spread. The likelihood follows the spread's square, so its coordinate is
about that square above a knee, and the log of it below, where the data can no longer tell it from 0.

The base wins at low values of the first factor, when its best rivals are those with low loadings and not typical ones.
The data pins down the intercept and the loading of those, so a point holds the others' level as the base meets it.
"""

import numpy as np
from scipy import special

from hulacli.models.base import Chart
from hulacli.models.probit.covariance.angles import Sphere
from hulacli.models.probit.covariance.pooled_prior import FIRST_SPREAD, by_factor, mean_squares
from hulacli.numerics.arrays import Array

# Of a rival's utility given the factor, in units of s^2; and the factor's correlation with the best rival's utility.
# Poor guesses only cost speed.
_VARIANCE, _CORRELATION = 1.9, 0.87
# As a share of the prior's mean square, with one case for each alternative.
_KNEE = 0.8


class PooledChart:
    """The arguments are as on `ScaleChart`."""

    def __init__(self, chart: Chart, sphere: Sphere, coefficients: int, intercepts: bool, counts: Array) -> None:
        self._chart, self._split = chart, coefficients + len(sphere.upper)
        self._kinds = [coefficients + places for places in by_factor(sphere)]
        self._kinds.append(np.arange(self._split - sphere.size + 1, self._split))
        self._sizes = np.array([len(places) - 1 for places in self._kinds[:-1]] + [sphere.size - 1])
        self._intercepts = np.arange(sphere.size * intercepts)
        self._knees = mean_squares(sphere) * _KNEE / np.sqrt(1 + counts[0].mean())
        quantiles, self._weights = -special.ndtri((counts[0] + 1) / (counts[1] + 2)), counts[0, 1:] + 1.0
        self._weights /= self._weights.sum()
        self._reach, self._low = self._weights @ quantiles[1:], _CORRELATION * quantiles[0]

    def _shear(self, inner: Array) -> tuple[Array, Array, Array]:
        """What the loadings' variance adds to a point of the inner chart, the slope of that, and its own gradient."""
        loadings, (added, slope, gradient) = self._kinds[0], np.zeros((3, self._split))
        gaps = inner[loadings] - self._weights @ inner[loadings]
        variance, gradient[loadings] = self._weights @ gaps**2, 2 * self._weights * gaps
        deviation = np.sqrt(_VARIANCE + variance * self._low**2)
        added[loadings] = self._reach * self._low * variance / deviation
        slope[loadings] = self._reach * self._low * (_VARIANCE + deviation**2) / (2 * deviation**3)
        added[self._intercepts] = self._reach * (np.sqrt(_VARIANCE) - _VARIANCE / deviation)
        slope[self._intercepts] = self._reach * _VARIANCE * self._low**2 / (2 * deviation**3)
        return added, slope, gradient

    def _gaps(self, vector: Array, kind: int) -> Array:
        """From their mean, which for the logs is fixed already."""
        values = vector[self._kinds[kind]]
        return values if kind == len(self._kinds) - 1 else values - values.mean()

    def _logs(self, coordinates: Array) -> tuple[Array, Array]:
        """The spreads' logs, and their slopes."""
        squares = np.logaddexp(0, coordinates)
        return np.log(self._knees * squares) / 2, special.expit(coordinates) / (2 * squares)

    def _coordinates(self, logs: Array) -> Array:
        squares = np.exp(2 * logs) / self._knees
        return squares + np.log(-np.expm1(-squares))

    def _stretched(self, vector: Array, logs: Array, power: int) -> Array:
        """Each kind's gaps times a power of its spread. That is a symmetric matrix, so it serves gradients too."""
        result, factors = vector[: self._split].copy(), (np.exp(logs) / FIRST_SPREAD) ** power
        for kind, places in enumerate(self._kinds):
            result[places] += (factors[kind] - 1) * self._gaps(vector, kind)
        return result

    def _products(self, inner: Array, gradient: Array) -> Array:
        return np.array([self._gaps(inner, kind) @ gradient[places] for kind, places in enumerate(self._kinds)])

    def point(self, theta: Array) -> Array:
        logs, inner = theta[self._split :], self._chart.point(theta)
        return np.r_[self._stretched(inner - self._shear(inner)[0], logs, -1), self._coordinates(logs)]

    def theta(self, point: Array) -> Array:
        inner = self._stretched(point, logs := self._logs(point[self._split :])[0], 1)
        return np.r_[self._chart.theta(inner + self._shear(inner)[0]), logs]

    def pull_back(self, point: Array, gradient: Array) -> tuple[float, Array]:
        logs, rates = self._logs(coordinates := point[self._split :])
        added, slope, of_variance = self._shear(inner := self._stretched(point, logs, 1))
        log_volume, pulled = self._chart.pull_back(inner + added, gradient[: self._split])
        pulled = pulled + (pulled @ slope) * of_variance
        in_logs = gradient[self._split :] + self._products(inner, pulled) + self._sizes
        in_coordinates = (in_logs - 2) * rates + special.expit(-coordinates)
        log_volume += self._sizes @ logs + np.log(rates).sum()
        return log_volume, np.r_[self._stretched(pulled, logs, 1), in_coordinates]

    def linear(self, theta: Array, slopes: Array) -> tuple[float, Array]:
        logs, inner = theta[self._split :], self._chart.point(theta)
        coordinates, (added, slope, of_variance) = self._coordinates(logs), self._shear(inner)
        stretched, own = self._stretched(slopes, logs, -1), slopes[self._split :]
        gradient = self._chart.linear(theta, stretched - (stretched @ slope) * of_variance)[1]
        gradient[self._split :] = own / self._logs(coordinates)[1] - self._products(inner, stretched)
        return float(stretched @ (inner - added) + own @ coordinates), gradient
