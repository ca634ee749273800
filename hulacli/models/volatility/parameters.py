"""From theta to mu, phi and sigma, and their prior, for returns scaled to a mean square of 1.

theta is (a standardised mu, atanh phi, log sigma). The data say less about mu the nearer phi is to 1, so mu is measured
in units of its deviation given phi and sigma, which takes the funnel out of the posterior. The functions here take
theta [..., 3], real or complex, so that a complex step gives their derivatives exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hulacli.numerics.arrays import Array

MU_DEVIATION = 10.0
PHI_BETA = 5.0, 1.5
SIGMA_SCALE = 1.0
_STEPS = 1e-30j * np.eye(3)


def with_slopes(function: Callable[[Array], Array], theta: Array) -> tuple[Array, Array]:
    """A function's values [...] and their derivatives [3, ...]."""
    values = function(theta + _STEPS)
    return values[0].real.copy(), values.imag * 1e30


@dataclass(frozen=True)
class Parameters:
    """`centre` is a first estimate of mu, and `length` the number of training returns."""

    centre: float
    length: int

    def _parts(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """mu, 1 - phi, sigma^2, and mu's unit."""
        gap, variance = 2 / (1 + np.exp(2 * theta[..., 1])), np.exp(2 * theta[..., 2])
        of_mean = variance / (gap * ((self.length - 2) * gap + 2)) + 2 / self.length
        unit = (1 / of_mean + MU_DEVIATION**-2) ** -0.5
        return self.centre + unit * theta[..., 0], gap, variance, unit

    def natural(self, theta: Array) -> Array:
        """[..., 3]: mu, phi, sigma."""
        mu, gap, variance, _ = self._parts(theta)
        return np.stack([mu, 1 - gap, np.sqrt(variance)], axis=-1)

    def state_prior(self, theta: Array) -> Array:
        """[..., 5]: the kernels' `prior`, then log|Q| / 2."""
        mu, gap, variance, _ = self._parts(theta)
        half_log = np.log(gap * (2 - gap)) / 2 - self.length * theta[..., 2]
        return np.array([mu, 1 / variance, (1 + (1 - gap) ** 2) / variance, (gap - 1) / variance, half_log]).T

    def log_prior(self, theta: Array) -> Array:
        """mu is normal, (1 + phi) / 2 is beta and sigma is half-normal; with the Jacobian."""
        mu, gap, variance, unit = self._parts(theta)
        of_phi = PHI_BETA[0] * np.log(2 - gap) + PHI_BETA[1] * np.log(gap)
        return np.log(unit) - (mu / MU_DEVIATION) ** 2 / 2 + of_phi + theta[..., 2] - variance / SIGMA_SCALE**2 / 2
