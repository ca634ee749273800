import numba
import numpy as np
import pytest
from scipy import special, stats

from hulacli.numerics.lanes import WIDTH, as_lanes
from hulacli.numerics.normal import draw_below, draw_slope, log, mass_below
from hulacli.numerics.random import set_case_key, uniform


@numba.njit
def evaluate(bounds, uniforms):
    results = np.zeros((4, *bounds.shape), np.float32)
    out = as_lanes(results)
    for i in range(len(bounds)):
        bound, chance = as_lanes(bounds)[i], as_lanes(uniforms)[i]
        scaled, depth, mass, out[1, i] = mass_below(bound)
        out[0, i], out[2, i] = log(scaled) - depth, draw_below(bound, chance, scaled, depth, mass)
        out[3, i] = draw_slope(out[2, i], chance, bound)
    return results


@pytest.mark.parametrize(("low", "high", "slope_error"), [(-4, 8, 3e-4), (-14, -4, 1e-3), (-45, -14, 1e-2)])
def test_normal_functions_equal_scipy(low, high, slope_error):
    random = np.random.default_rng(0)
    bounds = random.uniform(low, high, (500, WIDTH)).astype(np.float32)
    uniforms = random.uniform(1e-6, 0.999, bounds.shape).astype(np.float32)
    log_mass, ratio, draw, slope = evaluate(bounds, uniforms)
    bounds, uniforms = bounds.astype(float), uniforms.astype(float)
    exact = special.ndtri_exp(special.log_ndtr(bounds) + np.log(uniforms))
    np.testing.assert_allclose(log_mass, special.log_ndtr(bounds), rtol=3e-7, atol=2e-6)
    np.testing.assert_allclose(ratio, np.exp(stats.norm.logpdf(bounds) - special.log_ndtr(bounds)), rtol=2e-5)
    np.testing.assert_allclose(draw, exact, rtol=1e-5, atol=3e-5)
    np.testing.assert_allclose(slope, uniforms * np.exp((exact**2 - bounds**2) / 2), atol=slope_error)


@numba.njit
def streams(key, blocks, length):
    keys, numbers = np.zeros((2, WIDTH), np.uint32), np.zeros((length, blocks, WIDTH), np.float32)
    for block in range(blocks):
        for lane in range(WIDTH):
            set_case_key(keys, lane, key, block * WIDTH + lane)
        for counter in range(length):
            as_lanes(numbers)[counter, block] = uniform(as_lanes(keys), counter)
    return numbers.reshape(length, -1)


def test_streams_are_uniform_and_unrelated_across_counters_cases_and_keys():
    numbers, other = streams(7, 2000, 4), streams(8, 2000, 4)
    assert 0 < numbers.min() < numbers.max() < 1
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef([*numbers, np.roll(numbers[0], 1), other[0]])
    assert abs(correlations - np.eye(6)).max() < 4 / np.sqrt(numbers.shape[1])
