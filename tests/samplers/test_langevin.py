"""The unadjusted step, on normal distributions with noisy gradients."""

import numpy as np
import pytest

from hulacli.samplers.integrated.langevin import Langevin

VARIANCES = np.array([0.4, 1.0, 1.0, 4.0])
WIDE = np.array([[0, 0, 1.0, 2], [1, 0, 0, 0]])


def errors(langevin, deviations, damped):
    """How far the chain's variances are from the truth, in Monte Carlo standard errors, and as shares of it."""
    random, x, momentum, squares = np.random.default_rng(0), np.zeros(4), np.zeros(4), []
    for noise, normal in random.standard_normal((16_000, 2, 4)):
        size = deviations(x)
        product = (lambda vector, size=size: size**2 * vector) if damped else None
        x, momentum = langevin.move(x, momentum, size * noise - x / VARIANCES, product, normal)
        squares.append(x**2 / VARIANCES - 1)
    batches = np.reshape(squares, (40, -1, 4)).mean(axis=1)
    return batches.mean(axis=0) / batches.std(axis=0, ddof=1) * np.sqrt(40), batches.mean(axis=0)


@pytest.mark.parametrize("langevin", [Langevin(0.7, 0), Langevin(0.3, 0.5), Langevin(0.3, 0.5, WIDE)])
def test_exact_gradients_give_the_exact_width_with_long_steps(langevin):
    assert abs(errors(langevin, lambda x: 0 * x, damped=False)[0]).max() < 4.5


def test_momentum_lasts_longer_along_a_wide_direction_and_no_other():
    along, across = WIDE[0], np.array([1, 1, 2, -1.0])
    _, momentum = Langevin(0.3, 0.5, WIDE).move(np.zeros(4), along + across, np.zeros(4), None, np.zeros(4))
    np.testing.assert_allclose(momentum, 0.5 ** (1 / 5) * along + 0.5 * across)


@pytest.mark.parametrize(
    "deviations", [lambda x: np.array([0, 0.8, 2, 1]), lambda x: np.array([0, 0.8, 0.5 * x[2] ** 2, 0.1 * x[3] ** 2])]
)
def test_friction_takes_out_noise_that_would_widen_the_draws_even_if_it_grows_in_the_tails(deviations):
    assert abs(errors(Langevin(0.3, 0.6), deviations, damped=True)[0]).max() < 4.5
    with np.errstate(all="ignore"):
        assert not errors(Langevin(0.3, 0.6), deviations, damped=False)[1][1] < 0.25
