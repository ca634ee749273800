import numpy as np
import pytest

from hulacli.samplers.bias import inflation, width_check


@pytest.mark.parametrize(("width", "passes"), [(1.0, True), (1.2, False), (0.8, False)])
def test_the_check_measures_the_width_of_draws_from_a_skewed_density(width, passes):
    """The log of a Gamma(3) variable has the gradient 3 - exp(x)."""
    draws = np.log(np.random.default_rng(0).gamma(3, size=(4, 2000, 3)))
    draws = draws.mean() + width * (draws - draws.mean())
    check = width_check(*inflation(draws, lambda theta: 3 - np.exp(theta), 8000), 1.05, "Change it.")
    assert check.passed == passes
    assert check.value == pytest.approx(width, abs=4.5 * check.error + 0.02 * (width != 1))
