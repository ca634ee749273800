"""The prior of any tastes under any kernel. Every class has the same."""

from typing import Any

import numpy as np
from scipy import linalg

from hulacli.models.choice.kernel import Kernel
from hulacli.models.choice.parameters import PRIOR_DEVIATION, Parameters
from hulacli.numerics.arrays import Array

# Of the log of a standardised coefficient, of a shift in that, and of the log of a scale: a factor of 50 either way.
LOG_DEVIATION = 2.0
MANY_ALTERNATIVES = 20


class ChoicePrior:
    """The coefficients and shifts are normal.

    Among many alternatives, independent priors on the intercepts would all pull at the base, which moves every one of
    them. So there they have a common centre, and about it the `spreads` of pooling.py or else half the variance.
    Where a covariate cannot be centred, the intercepts have to offset its mean, so their prior is as much wider.
    """

    def __init__(self, maps: Parameters, kernel: Kernel, state: dict[str, Any]) -> None:
        self._maps, self.of_kernel, links = maps, kernel.prior(state), maps.links
        logs, variance = links.signs != 0, state["spec"]["prior"]["coefficient_variance"]
        precision = np.eye(maps.count) / PRIOR_DEVIATION**2
        spreads = state.get("spreads", np.full(len(maps.by_alternative), PRIOR_DEVIATION / 2**0.5))
        for own, spread in zip(maps.by_alternative, spreads) if maps.size + 1 >= MANY_ALTERNATIVES else []:
            common = 1 / (maps.size + 2 * (spread / PRIOR_DEVIATION) ** 2)
            precision[np.ix_(own, own)] = (np.eye(maps.size) - common) / spread**2
        if maps.uncentred.any():
            precision = np.linalg.inv(np.linalg.inv(precision) + PRIOR_DEVIATION**2 * maps.uncentred @ maps.uncentred.T)
        if variance:
            precision = maps.to_user.T @ maps.to_user / variance
        precision[logs, logs] = LOG_DEVIATION**-2
        of_shifts = np.where(logs[links.shifts[:, 0]], LOG_DEVIATION, PRIOR_DEVIATION) ** -2
        self.precision = linalg.block_diag(precision, np.diag(of_shifts))
        self.mean = np.r_[-np.log(maps.sizes) * logs, 0 * of_shifts]

    def initial(self) -> Array:
        maps, theta = self._maps, np.zeros(self._maps.dimension)
        theta[maps.of_classes], theta[maps.of_kernel] = self.mean, self.of_kernel.centre
        theta[maps.of_tastes] = maps.tastes.initial() if maps.tastes else []
        return theta

    def log_density(self, theta: Array) -> tuple[float, Array]:
        maps, gradient, gaps = self._maps, np.empty(len(theta)), theta[self._maps.of_classes] - self.mean
        gradient[maps.of_classes] = pulls = -gaps @ self.precision
        gradient[maps.of_scale] = -theta[maps.of_scale] / LOG_DEVIATION**2
        value, gradient[maps.of_kernel] = self.of_kernel.log_density(theta[maps.of_kernel])
        if maps.tastes:
            of_tastes, gradient[maps.of_tastes] = maps.tastes.log_prior(theta[maps.of_tastes])
            value += of_tastes
        return float(value + (np.vdot(gaps, pulls) + theta[maps.of_scale] @ gradient[maps.of_scale]) / 2), gradient
