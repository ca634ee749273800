"""Among many alternatives, parameters of one kind share a normal prior whose centre and spread are learnt.

Hundreds of fixed priors would add up. The data says little about each loading, so their prior spread would outweigh it
on the trace of Sigma. And each vague intercept multiplies the posterior by its own width, which grows with the scale.
Either moves every coefficient by many deviations.

Everything here is in units of s, the geometric mean of the own deviations d, which the data identifies far better than
the trace. The kinds are each factor's loadings, log d, the intercepts, and each characteristic's coefficients.
"""

import numpy as np

from hulacli.models.choice.probit.covariance.angles import Sphere
from hulacli.numerics.arrays import Array

# The squared spreads of loadings and of log d are exponential with these means. The angles end in the spreads' logs.
_MEAN_SQUARES = 0.2, 0.05
FIRST_SPREAD = 0.2
# A spread of coefficients has the density 1 / spread^2 on this grid. The floor keeps their posterior free of a funnel.
_GRID = np.geomspace(0.1, 30.0, 600)


def mean_squares(sphere: Sphere) -> Array:
    return np.repeat(_MEAN_SQUARES, [sphere.spreads - 1, 1])


def by_factor(sphere: Sphere) -> list[Array]:
    """Where in psi each factor's loadings are."""
    return [np.flatnonzero(sphere.columns == factor) for factor in range(sphere.spreads - 1)]


class PooledPrior:
    """theta has `count` coefficients, of which each row of `kinds` lists a kind.

    A lone coefficient and the centre of a kind are N(0, `deviation`^2). If that is None, their prior is left out.
    """

    def __init__(self, sphere: Sphere, count: int, kinds: Array, deviation: float | None) -> None:
        self._sphere, self._count, self._kinds, self._deviation = sphere, count, kinds, deviation
        self._loadings = by_factor(sphere)

    def start(self) -> Array:
        """Angles near Sigma = (I + 11') / 2. Equal loadings would be a saddle, so they differ a little."""
        sphere = self._sphere
        if not sphere.spreads:
            return np.zeros(0)
        ripples = 0.05 * np.cos(np.arange(len(sphere.rows)) ** 2.0) * (sphere.columns < sphere.spreads - 1)
        psi = np.isin(sphere.places, [0, sphere.spreads - 1]) + ripples
        return np.r_[sphere.angles_of(psi), np.full(sphere.spreads, np.log(FIRST_SPREAD))]

    def widths(self) -> Array:
        """The deviations of the spreads' logs, were all else known."""
        return np.full(self._sphere.spreads, (2 * self._sphere.size) ** -0.5)

    def unit(self, theta: Array) -> tuple[float, Array]:
        """s over its value for independent errors, and the gradient of its log."""
        if not (sphere := self._sphere).spreads:
            return 1.0, np.zeros(len(theta))
        covariance = sphere.at(theta[self._count :])
        own = covariance.point[-sphere.size :]
        in_angles = covariance.pull_back_point(np.r_[np.zeros(len(sphere.rows) - sphere.size), 1 / own / sphere.size])
        return float(np.exp(np.log(own).mean()) * np.sqrt(2)), np.r_[np.zeros(self._count), in_angles]

    def log_density(self, theta: Array) -> tuple[float, Array]:
        sphere, beta, angles = self._sphere, theta[: self._count], theta[self._count :]
        if not sphere.spreads:
            return self._of_coefficients(beta, np.sqrt(0.5))[:2]
        covariance, free = sphere.at(angles), len(sphere.rows) - sphere.size
        own, spreads = covariance.point[free:], np.exp(angles[-sphere.spreads :])
        logs, squares = np.log(own), spreads**2 / mean_squares(sphere)
        unit, in_spreads = np.exp(logs.mean()), 2 - 2 * squares
        value, in_beta, in_log_unit = self._of_coefficients(beta, unit)
        values, gradient = np.r_[covariance.point[:free] / unit, logs], np.zeros(len(covariance.point))
        for kind, places in enumerate([*self._loadings, np.arange(free, len(values))]):
            centre, spread = values[places].mean(), spreads[kind]
            gaps = (values[places] - centre) / spread
            value -= gaps @ gaps / 2 + (len(gaps) - 1) * np.log(spread)
            gradient[places], in_spreads[kind] = -gaps / spread, in_spreads[kind] + gaps @ gaps - len(gaps) + 1
            if kind < len(self._loadings):  # the first factor's centre is N(1, 1), and the others' N(0, 1)
                value -= (centre - (kind == 0)) ** 2 / 2
                gradient[places] -= (centre - (kind == 0)) / len(gaps)
        # The sphere's area is s^free prod(d) for each unit of volume in (loadings / s, log(d / s)).
        area, in_angles = sphere.log_area(angles[: -sphere.spreads])
        value += area - len(values) * logs.mean() + (np.log(squares) - squares).sum()
        in_log_unit -= gradient[:free] @ values[:free] + len(values)
        in_psi = np.r_[gradient[:free] / unit, (gradient[free:] + in_log_unit / sphere.size) / own]
        return float(value), np.r_[in_beta, np.r_[in_angles, in_spreads] + covariance.pull_back_point(in_psi)]

    def _of_coefficients(self, beta: Array, unit: float) -> tuple[float, Array, float]:
        """The log density, and its slopes in beta and in log s."""
        if self._deviation is None:
            return 0.0, np.zeros(len(beta)), 0.0
        values, precision, size = beta / unit, self._deviation**-2, self._kinds.shape[1]
        centres = values[self._kinds].mean(axis=1, keepdims=True)
        gaps, lone = values[self._kinds] - centres, np.delete(values, self._kinds)
        logs = -(gaps**2).sum(axis=1, keepdims=True) / (2 * _GRID**2) - size * np.log(_GRID)
        totals, gradient = np.logaddexp.reduce(logs, axis=1, keepdims=True), -precision * values
        gradient[self._kinds] = -gaps * (np.exp(logs - totals) @ _GRID**-2)[:, None] - precision * centres / size
        value = totals.sum() - precision * (lone @ lone + (centres**2).sum()) / 2 - len(beta) * np.log(unit)
        return float(value), gradient / unit, -float(gradient @ values) - len(beta)
