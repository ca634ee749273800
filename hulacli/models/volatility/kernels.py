"""The states of a stochastic volatility model: y_t = exp(h_t / 2) e_t, where x = h - mu is a stationary AR(1).

x has a tridiagonal prior precision Q, and `prior` is (mu, Q's diagonal at the two ends, its diagonal between them, the
entries next to the diagonal). A `series` [3, T] holds y^2, then c and b, which are fixed before sampling so that
exp(b h - c h^2 / 2) is close to each return's likelihood. Under that approximation x is normal with precision
Q + diag(c) = L L' and mean (L L')^-1 (b - c mu). The latents are z = L'(x - mean).

Given x, the data would pin sigma far more tightly than they really do, and a sampler would crawl. z is close to
standard normal whatever theta is, so theta moves almost as if the states had been integrated out. This approximates
nothing: the density below is that of the exact model.
"""

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, kernel


@allocating
def _factor(series: Array, prior: Array, first: int, stop: int, before: float, after: float) -> Array:
    """[3, state]: L's diagonal, the entries left of it, and L' times the mean, for the states from `first` to `stop`.

    They are conditional on the two states next to them, which are 0 at the ends of the series.
    """
    mu, end, inner, off = prior[0], prior[1], prior[2], prior[3]
    factor, root, solved = np.empty((3, stop - first)), np.inf, 0.0
    for t in range(first, stop):
        left = off / root
        root = np.sqrt((inner if 0 < t < series.shape[1] - 1 else end) + series[1, t] - left**2)
        pull = series[2, t] - series[1, t] * mu - off * (before * (t == first) + after * (t == stop - 1))
        solved = (pull - left * solved) / root
        factor[0, t - first], factor[1, t - first], factor[2, t - first] = root, left, solved
    return factor


@allocating
def _states(factor: Array, latents: Array) -> Array:
    states, later = np.empty(len(latents)), 0.0
    for t in range(len(latents) - 1, -1, -1):
        states[t] = (factor[2, t] + latents[t] - later) / factor[0, t]
        later = factor[1, t] * states[t]
    return states


@kernel
def approximation(series: Array, prior: Array) -> tuple[Array, Array]:
    """The mean and the variance of each h_t under the approximation."""
    length = series.shape[1]
    factor = _factor(series, prior, np.int64(0), length, 0.0, 0.0)
    variances, later = np.empty(length), 0.0
    for t in range(length - 1, -1, -1):
        variances[t] = (1 + later) / factor[0, t] ** 2
        later = factor[1, t] ** 2 * variances[t]
    return prior[0] + _states(factor, np.zeros(length)), variances


@kernel
def log_density(series: Array, prior: Array, latents: Array) -> tuple[float, Array]:
    """log p(y, z | theta) without its term log|Q| / 2, and its gradient in `prior`, by reverse differentiation."""
    length = len(latents)
    factor = _factor(series, prior, np.int64(0), length, 0.0, 0.0)
    states, gradient, value = _states(factor, latents), np.zeros(4), 0.0
    root, left, solved = factor[0], factor[1], factor[2]
    in_solved, running = np.empty(length), 0.0
    for t in range(length):
        x, own = states[t], 2 if 0 < t < length - 1 else 1
        around = (states[t - 1] if t else 0.0) + (states[t + 1] if t < length - 1 else 0.0)
        shock, pull = series[0, t] * np.exp(-prior[0] - x), prior[own] * x + prior[3] * around
        value -= (prior[0] + x + shock + x * pull) / 2 + np.log(root[t])
        gradient[0] += (shock - 1) / 2
        gradient[own] -= x * x / 2
        gradient[3] -= x * around / 2
        running = in_solved[t] = ((shock - 1) / 2 - pull - left[t] * running) / root[t]
    later_solved, later_root = 0.0, 0.0
    for t in range(length - 1, -1, -1):
        in_pull = (in_solved[t] + later_solved) / root[t]
        in_diagonal = (later_root - in_solved[t] * states[t] - 1 / root[t] - in_pull * solved[t]) / (2 * root[t])
        gradient[0] -= series[1, t] * in_pull
        gradient[2 if 0 < t < length - 1 else 1] += in_diagonal
        if t:
            in_left = -in_solved[t - 1] * states[t] - in_pull * solved[t - 1] - 2 * left[t] * in_diagonal
            gradient[3] += in_left / root[t - 1]
            later_solved, later_root = -in_pull * left[t], -in_left * left[t] / root[t - 1]
    return value, gradient


@kernel
def redraw(series: Array, prior: Array, latents: Array, edges: Array, normals: Array, exponentials: Array) -> int:
    """A Metropolis-Hastings step for each block of states between `edges`. Returns how many states moved.

    The proposal is the approximation given the block's neighbours, so only its error enters the acceptance ratio.
    """
    length, moved = len(latents), 0
    whole = _factor(series, prior, np.int64(0), length, 0.0, 0.0)
    states = _states(whole, latents)
    for block in range(len(edges) - 1):
        first, stop = edges[block], edges[block + 1]
        before, after = states[first - 1] if first else 0.0, states[stop] if stop < length else 0.0
        proposed, gain = _states(_factor(series, prior, first, stop, before, after), normals[first:stop]), 0.0
        for t in range(first, stop):
            new, old = prior[0] + proposed[t - first], prior[0] + states[t]
            gain += (new - old) * (series[1, t] * (new + old) / 2 - series[2, t] - 0.5)
            gain -= series[0, t] * (np.exp(-new) - np.exp(-old)) / 2
        if gain > -exponentials[block]:
            moved += stop - first
            for t in range(first, stop):
                states[t] = proposed[t - first]
    for t in range(length):
        later = whole[1, t + 1] * states[t + 1] if t < length - 1 else 0.0
        latents[t] = whole[0, t] * states[t] + later - whole[2, t]
    return moved
