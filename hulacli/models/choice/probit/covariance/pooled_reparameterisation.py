"""A `ScaleReparam` for a pooled prior, with the coordinates of its spreads at the end of a point.

The data says so little about each loading and each log that they would lie in a funnel, narrow where their spread is
small. So a point holds them in units that follow that spread: the more often an alternative is chosen, the less so.
The likelihood follows the log of the spread's square plus the data's noise. So that is its coordinate above a knee.
Below, where the data can no longer tell the spread from 0, the coordinate is the log of the square.

The base wins at low values of the first factor, when its best rivals are those with low loadings and not typical ones.
The data pins down the intercept and the loading of those, so a point holds the others' level as the base meets it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hulacli.models.base import Reparameterisation
from hulacli.models.choice.probit.covariance.angles import Sphere
from hulacli.models.choice.probit.covariance.pooled_prior import FIRST_SPREAD, by_factor, mean_squares
from hulacli.numerics.arrays import Array

# Of a rival's utility given the factor, in units of s^2; and the factor's correlation with the best rival's utility.
# Poor guesses only cost speed.
_VARIANCE, _CORRELATION = 1.9, 0.87
# As a share of the prior's mean square, with one case for each alternative.
_KNEE = 0.8
# A choice adds about c spread^p to the precision of its alternative's loading, in units of the prior's; and of its log.
# These are (c, p). A loading shows only against the others', so its p is higher.
_OF_LOADING, _OF_LOG = (0.5, 4), (0.2, 2)


class _Kind(NamedTuple):
    """The `places` in a point, and their alternatives' `information`. They stretch about their mean by `weights`."""

    places: Array
    information: Array
    power: int
    weights: Array

    def stretch(self, log: float) -> tuple[Array, Array]:
        """Each one's unit at this log spread, and the slope of its log."""
        precisions = 1 + self.information * np.exp(self.power * log)
        first = 1 + self.information * FIRST_SPREAD**self.power
        return np.exp(log) / FIRST_SPREAD * (first / precisions) ** (1 / self.power), 1 / precisions

    def volume(self, units: Array) -> float:
        """The Jacobian of the stretch, over the product of the units."""
        return float(1 + self.weights @ (1 / units - 1))


class PooledReparam:
    """The arguments are as on `ScaleReparam`."""

    def __init__(
        self, reparam: Reparameterisation, sphere: Sphere, coefficients: int, intercepts: bool, counts: Array
    ) -> None:
        self._reparam, self._split = reparam, coefficients + len(sphere.upper)
        chosen, logs = counts[0, 1:], np.arange(self._split - sphere.size + 1, self._split)
        self._kinds = [
            _Kind(coefficients + own, _OF_LOADING[0] * chosen[sphere.rows[own]], _OF_LOADING[1], 0 * own + 1 / len(own))
            for own in by_factor(sphere)
        ]
        # The logs' mean is fixed already.
        self._kinds.append(_Kind(logs, _OF_LOG[0] * np.delete(chosen, chosen.argmax()), _OF_LOG[1], 0.0 * logs))
        self._intercepts = np.arange(sphere.size * intercepts)
        self._knees = mean_squares(sphere) * _KNEE / np.sqrt(1 + counts[0].mean())
        self._noises = np.array([(np.median(kind.information) + 0.1) ** (-2 / kind.power) for kind in self._kinds])
        quantiles, self._weights = -special.ndtri((counts[0] + 1) / (counts[1] + 2)), counts[0, 1:] + 1.0
        self._weights /= self._weights.sum()
        self._reach, self._low = self._weights @ quantiles[1:], _CORRELATION * quantiles[0]

    def _shear(self, inner: Array) -> tuple[Array, Array, Array]:
        """What the loadings' variance adds to an inner point, the slope of that, and its own gradient."""
        loadings, (added, slope, gradient) = self._kinds[0].places, np.zeros((3, self._split))
        gaps = inner[loadings] - self._weights @ inner[loadings]
        variance, gradient[loadings] = self._weights @ gaps**2, 2 * self._weights * gaps
        deviation = np.sqrt(_VARIANCE + variance * self._low**2)
        added[loadings] = self._reach * self._low * variance / deviation
        slope[loadings] = self._reach * self._low * (_VARIANCE + deviation**2) / (2 * deviation**3)
        added[self._intercepts] = self._reach * (np.sqrt(_VARIANCE) - _VARIANCE / deviation)
        slope[self._intercepts] = self._reach * _VARIANCE * self._low**2 / (2 * deviation**3)
        return added, slope, gradient

    def _logs(self, coordinates: Array) -> tuple[Array, Array, Array]:
        """The spreads' logs, their slopes, and the slopes of the logs of those."""
        ratios = self._knees / self._noises
        excess, growth = np.expm1(ratios * np.logaddexp(0, coordinates)), ratios * special.expit(coordinates)
        rates = growth * (1 + 1 / excess) / 2
        return np.log(self._noises * excess) / 2, rates, special.expit(-coordinates) - growth / excess

    def _coordinates(self, logs: Array) -> Array:
        squares = np.log1p(np.exp(2 * logs) / self._noises) * self._noises / self._knees
        return squares + np.log(-np.expm1(-squares))

    def _stretched(self, point: Array, logs: Array) -> Array:
        inner = point[: self._split].copy()
        for kind, log in zip(self._kinds, logs):
            inner[kind.places] += (kind.stretch(log)[0] - 1) * (point[kind.places] - kind.weights @ point[kind.places])
        return inner

    def point(self, theta: Array) -> Array:
        logs, point = theta[self._split :], self._reparam.point(theta)
        point = point - self._shear(point)[0]
        for kind, log in zip(self._kinds, logs):
            values, units = point[kind.places], kind.stretch(log)[0]
            centre = kind.weights @ (values / units) / kind.volume(units)
            point[kind.places] = centre + (values - centre) / units
        return np.r_[point, self._coordinates(logs)]

    def theta(self, point: Array) -> Array:
        inner = self._stretched(point, logs := self._logs(point[self._split :])[0])
        return np.r_[self._reparam.theta(inner + self._shear(inner)[0]), logs]

    def pull_back(self, point: Array, gradient: Array) -> tuple[float, Array]:
        logs, rates, bends = self._logs(point[self._split :])
        added, slope, of_variance = self._shear(inner := self._stretched(point, logs))
        log_volume, pulled = self._reparam.pull_back(inner + added, gradient[: self._split])
        pulled, in_logs = pulled + (pulled @ slope) * of_variance, gradient[self._split :].copy()
        for k, kind in enumerate(self._kinds):
            (units, slopes), own, values = kind.stretch(logs[k]), pulled[kind.places], point[kind.places]
            in_units = own * units * (values - kind.weights @ values) + 1 - kind.weights / units / kind.volume(units)
            in_logs[k] += slopes @ in_units
            pulled[kind.places] = units * own + kind.weights * ((1 - units) @ own)
            log_volume += np.log(units).sum() + np.log(kind.volume(units))
        in_coordinates = in_logs * rates + bends
        return log_volume + np.log(rates).sum(), np.r_[pulled, in_coordinates]

    def linear(self, theta: Array, slopes: Array) -> tuple[float, Array]:
        """In the inner reparameterisation, since the likelihood knows nothing of the spreads."""
        return self._reparam.linear(theta, slopes[: self._split])

    def slopes(self, theta: Array, gradient: Array) -> Array:
        return np.r_[self._reparam.slopes(theta, gradient), np.zeros(len(self._kinds))]
