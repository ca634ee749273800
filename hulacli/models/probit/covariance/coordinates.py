"""Coordinates in which a factor model's posterior is closer to Gaussian than in the angles.

Fixing trace(Sigma) ties the scale of everything to the variances of rare alternatives, which the data hardly identify.
Here the scale is fixed by the popular alternatives instead: with s the geometric mean of d, weighted by how often each
alternative is chosen, a point is (beta / s, B / s, log(d / s) for all but the most chosen).

The data also pins down each share, which is about Phi((intercept - a common level) / spread), the spread being that of
the alternative's utility less its best rival's. So an intercept has to follow its spread round a bend, and the point
holds it less Phi^-1(share) times the spread.
"""

import numpy as np
from scipy import special

from hulacli.models.probit.covariance.angles import Sphere
from hulacli.numerics.arrays import Array

# What the best rival and the covariates add to the variance, in units of s^2. A poor guess only costs speed.
_RIVAL_VARIANCE = 1.5


class ScaleChart:
    """`coefficients` is their number, any `intercepts` being the first J.

    `chosen` and `offered` [alternative] count cases, with the base first.
    """

    def __init__(self, sphere: Sphere, coefficients: int, intercepts: bool, chosen: Array, offered: Array) -> None:
        self._sphere, self._count, self._weights = sphere, coefficients, (chosen[1:] + 1) / (chosen[1:] + 1).sum()
        self._free = np.arange(sphere.size) != chosen[1:].argmax()
        # Takes the free log deviations to all J of them.
        self._to_logs = np.eye(sphere.size)[:, self._free]
        self._to_logs[~self._free] = -self._weights[self._free] / self._weights[~self._free]
        # Takes loadings to their differences from those of a typical rival.
        self._to_gaps = np.eye(sphere.size) - chosen[1:] / chosen.sum()
        # Takes the spreads to what is held back of each coefficient.
        quantiles = special.ndtri((chosen[1:] + 1) / (offered[1:] + 2))
        self._shear = np.eye(coefficients, sphere.size) * quantiles * intercepts

    def _spreads(self, psi: Array) -> tuple[Array, Array]:
        """[J], and the differences in loadings [J, factor] that are part of them."""
        gaps = self._to_gaps @ self._sphere.roots(psi)[:, : self._sphere.factors]
        return np.sqrt((gaps**2).sum(axis=1) + psi[-self._sphere.size :] ** 2 + _RIVAL_VARIANCE), gaps

    def _through_spreads(self, in_coefficients: Array, psi: Array, spreads: Array, gaps: Array) -> Array:
        """The gradient in psi of `in_coefficients` times what is held back of the coefficients."""
        sphere, pulls = self._sphere, in_coefficients @ self._shear / spreads
        in_loadings = self._to_gaps.T @ (pulls[:, None] * gaps)
        places = sphere.rows[: -sphere.size], sphere.columns[: -sphere.size]
        return np.concatenate([in_loadings[places], pulls * psi[-sphere.size :]])

    def point(self, theta: Array) -> Array:
        sphere = self._sphere
        psi = sphere.at(theta[self._count :]).root[sphere.rows, sphere.columns]
        logs = np.log(psi[-sphere.size :])
        psi /= (scale := np.exp(self._weights @ logs))
        coefficients = theta[: self._count] / scale - self._shear @ self._spreads(psi)[0]
        return np.r_[coefficients, psi[: -sphere.size], (logs - np.log(scale))[self._free]]

    def _unscaled(self, point: Array) -> tuple[Array, Array, float]:
        """psi / s, its log deviations, and s."""
        split = len(point) - self._sphere.size + 1
        logs = self._to_logs @ point[split:]
        psi = np.concatenate([point[self._count : split], np.exp(logs)])
        return psi, logs, np.sqrt(self._sphere.size / (psi @ psi))

    def theta(self, point: Array) -> Array:
        psi, _, scale = self._unscaled(point)
        coefficients = point[: self._count] + self._shear @ self._spreads(psi)[0]
        return np.concatenate([scale * coefficients, self._sphere.angles_of(psi)])

    def pull_back(self, point: Array, gradient: Array) -> tuple[float, Array]:
        sphere, count, size = self._sphere, self._count, self._sphere.size
        psi, logs, scale = self._unscaled(point)
        (spreads, gaps), angles = self._spreads(psi), sphere.angles_of(psi)
        log_area, area_gradient = sphere.log_area(angles)
        in_coefficients = scale * gradient[:count]
        in_psi = scale * sphere.at(angles).push_gradient(gradient[count:] - area_gradient)
        in_psi -= psi / (psi @ psi) * (in_coefficients @ (point[:count] + self._shear @ spreads) + count + len(psi))
        in_psi += self._through_spreads(in_coefficients, psi, spreads, gaps)
        in_logs = (in_psi[-size:] * psi[-size:] + 1) @ self._to_logs
        log_volume = (count + len(psi)) * np.log(scale) + logs.sum() - log_area
        return log_volume, np.concatenate([in_coefficients, in_psi[:-size], in_logs])

    def linear(self, theta: Array, slopes: Array) -> tuple[float, Array]:
        sphere, count, size = self._sphere, self._count, self._sphere.size
        covariance, split = sphere.at(theta[count:]), len(slopes) - size + 1
        psi = covariance.root[sphere.rows, sphere.columns]
        psi /= (scale := np.exp(self._weights @ np.log(psi[-size:])))
        (spreads, gaps), in_logs = self._spreads(psi), np.zeros(size)
        in_logs[self._free], coefficients = slopes[split:], slopes[:count] @ theta[:count] / scale
        value = coefficients - slopes[:count] @ self._shear @ spreads
        value += slopes[count:split] @ psi[:-size] + in_logs @ np.log(psi[-size:])
        in_psi = np.concatenate([slopes[count:split], in_logs / psi[-size:]])
        in_psi -= self._through_spreads(slopes[:count], psi, spreads, gaps)
        in_psi[-size:] -= (coefficients + in_psi @ psi) * self._weights / psi[-size:]
        return value, np.concatenate([slopes[:count], covariance.pull_back_root(sphere.roots(in_psi))]) / scale


class PartialChart:
    """A chart of the elements of theta at `places`, in that order. The others stay as they are."""

    def __init__(self, chart: ScaleChart, places: Array) -> None:
        self._chart, self._places = chart, places

    def _with(self, whole: Array, part: Array) -> Array:
        whole = whole.copy()
        whole[self._places] = part
        return whole

    def point(self, theta: Array) -> Array:
        return self._with(theta, self._chart.point(theta[self._places]))

    def theta(self, point: Array) -> Array:
        return self._with(point, self._chart.theta(point[self._places]))

    def pull_back(self, point: Array, gradient: Array) -> tuple[float, Array]:
        log_volume, pulled = self._chart.pull_back(point[self._places], gradient[self._places])
        return log_volume, self._with(gradient, pulled)

    def linear(self, theta: Array, slopes: Array) -> tuple[float, Array]:
        value, gradient = self._chart.linear(theta[self._places], slopes[self._places])
        return value + slopes @ self._with(theta, 0 * gradient), self._with(slopes, gradient)
