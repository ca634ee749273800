"""The normal distribution in float32 lanes, with no library calls and no underflow in the tail.

The polynomials are fitted to SciPy's functions when this module is imported, and compiled in as constants.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined
from hulacli.numerics.lanes import Lanes, absolute, bits_of, from_bits, from_integers, splat, sqrt, where

_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
_LOG_2 = math.log(2)
# Adding 1.5 * 2^23 leaves the nearest integer in the low bits, here with the offset that an exponent has.
_ROUNDER = 12582912.0 + 127
_QUANTILE_KNEE = 2.0


def _fit(function: Callable[[Array], Array], low: float, high: float, degree: int) -> tuple[float, ...]:
    """Coefficients, highest power first, of the polynomial through the Chebyshev nodes of [low, high]."""
    series = Chebyshev.interpolate(function, degree, domain=[low, high]).convert(kind=Polynomial)
    return tuple(float(np.float32(coefficient)) for coefficient in series.coef[::-1])


def _fit_ratio(
    function: Callable[[Array], Array], x: Array, degree: int, more: int = 0
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Numerator and denominator of a rational fit at x, by least squares reweighted towards the relative error.

    The denominator has so many `more` degrees.
    """
    y, powers, below = function(x), np.vander(x, degree + more + 1), (1 + abs(x)) ** (more * (degree + more))
    for _ in range(8):
        system = np.hstack([powers[:, more:] / y[:, None], -powers[:, :-1]]) / below[:, None]
        solution = np.append(np.linalg.lstsq(system, 1 / below)[0], 1.0).astype(np.float32)
        below = powers @ solution[degree + 1 :]
    return tuple(solution[: degree + 1].tolist()), tuple(solution[degree + 1 :].tolist())


def _scaled_tail(t: Array) -> Array:
    """Phi(-t) exp(t^2 / 2)."""
    return special.erfcx(t / math.sqrt(2)) / 2


def _scaled_quantile(centred: Array) -> Array:
    """Phi^-1(p) / (p - q) / r, where q = 1 - p, r = sqrt(knee - log(4pq)) and centred = sqrt(knee) / r - 1/2."""
    root = math.sqrt(_QUANTILE_KNEE) / (centred + 0.5)
    depth = root**2 - _QUANTILE_KNEE
    gap = np.sqrt(-np.expm1(-depth))
    return -special.ndtri_exp(-depth - np.log(2 + 2 * gap)) / gap / root


_EXP2 = _fit(np.exp2, -0.5, 0.5, 5)
_LOG1P_OVER_X = _fit(lambda x: np.log1p(x) / x, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 7)
_TAIL_ABOVE, _TAIL_BELOW = _fit_ratio(_scaled_tail, 3 * np.tan(np.linspace(0, 1.55, 400)) ** 2, 4, 1)
_QUANTILE_ABOVE, _QUANTILE_BELOW = _fit_ratio(
    _scaled_quantile, 0.005 + 0.495 * np.cos(np.linspace(0.01, np.pi, 400)), 6
)


@inlined
def _horner(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    value = splat(coefficients[0])
    for power in range(1, len(coefficients)):
        value = value * x + coefficients[power]
    return value


@inlined
def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Horner's rule in x^2 over pairs of coefficients, of which there is an even number: half the latency."""
    value, square = x * coefficients[0] + coefficients[1], x * x
    for power in range(2, len(coefficients), 2):
        value = value * square + (x * coefficients[power] + coefficients[power + 1])
    return value


@inlined
def at_least(x: Lanes, least: Lanes) -> Lanes:
    """The larger of the two. NaN in `x` stays NaN."""
    return where(x < least, least, x)


@inlined
def at_most(x: Lanes, most: Lanes) -> Lanes:
    """The smaller of the two. NaN in `x` stays NaN."""
    return where(x > most, most, x)


@inlined
def _exp2(x: Lanes) -> Lanes:
    power = at_least(x, -80.0)
    rounded = power + _ROUNDER
    return _horner(power - (rounded - _ROUNDER), _EXP2) * from_bits(bits_of(rounded) << 23)


@inlined
def exp(x: Lanes) -> Lanes:
    """exp(x) for x < 88. It levels off at 2^-80, which keeps slow denormal numbers out of later products."""
    return _exp2(x * (1 / _LOG_2))


@inlined
def log(x: Lanes) -> Lanes:
    """log(x) for finite x > 0."""
    moved = bits_of(x) + (0x3F800000 - 0x3F3504F3)  # so that the mantissa lies in [sqrt(1/2), sqrt(2))
    excess = from_bits((moved & 0x007FFFFF) + 0x3F3504F3) - 1.0
    return from_integers((moved >> 23) - 127) * _LOG_2 + excess * _polynomial(excess, _LOG1P_OVER_X)


@inlined
def mass_below(bound: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Phi(bound) as `scaled * exp(-depth)`, in which neither part underflows.

    Returns scaled, depth, Phi(bound) itself and the ratio phi(bound) / Phi(bound).
    """
    size = at_most(absolute(bound), 1e7)
    square, tail = bound * bound, _horner(size, _TAIL_ABOVE) / _horner(size, _TAIL_BELOW)
    bell = _exp2(square * (-0.5 / _LOG_2))
    negative = bound < 0.0
    scaled = where(negative, tail, 1.0 - tail * bell)
    ratio = _DENSITY_AT_ZERO * where(negative, 1.0, bell) / scaled
    return scaled, where(negative, 0.5 * square, 0.0), where(negative, tail * bell, scaled), ratio


@inlined
def draw_below(bound: Lanes, uniform: Lanes, scaled: Lanes, depth: Lanes, mass: Lanes) -> Lanes:
    """Phi^-1(uniform * Phi(bound)): a standard normal draw given that it lies below the bound."""
    lower = uniform * mass
    upper = 1.0 - lower
    root = sqrt(_QUANTILE_KNEE + depth - log(4.0 * uniform * scaled * upper))
    centred = math.sqrt(_QUANTILE_KNEE) / root - 0.5
    draw = (lower - upper) * root * _horner(centred, _QUANTILE_ABOVE) / _horner(centred, _QUANTILE_BELOW)
    return at_most(draw, bound)


@inlined
def draw_slope(draw: Lanes, uniform: Lanes, bound: Lanes) -> Lanes:
    """The derivative of `draw_below` in its bound, uniform * phi(bound) / phi(draw), which lies in [0, 1]."""
    return at_most(uniform * exp(at_most(0.5 * (draw - bound) * (draw + bound), 40.0)), 1.0)
