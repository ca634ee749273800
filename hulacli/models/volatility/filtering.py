"""Filters and smooths the log variance on a grid, for given mu, phi and sigma.

The state is one number and every density is smooth, so the trapezoid rule is accurate to many digits once the points
are closer than sigma. Unlike a particle filter, it gives the same answer every time.
"""

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import kernel

_REACH = 8.0
_CHUNK_VALUES = 1_000_000
# Keeps a return that is far beyond anything the model expects from dividing by 0.
_FLOOR = 1e-280


@kernel
def _forward(likelihood: Array, targets: Array, weights: Array, belief: Array) -> Array:
    """[T + 1, point]: the distribution of each state given the returns before it. `belief` is the first."""
    beliefs = np.zeros((len(likelihood) + 1, len(belief)))
    for point in range(len(belief)):
        beliefs[0, point] = belief[point]
    for t in range(len(likelihood)):
        evidence = 0.0
        for point in range(len(belief)):
            evidence += (beliefs[t, point] + _FLOOR) * likelihood[t, point]
        for point in range(len(belief)):
            mass, row = (beliefs[t, point] + _FLOOR) * likelihood[t, point] / evidence, beliefs[t + 1, targets[point] :]
            for step in range(weights.shape[1] if mass > 1e-100 else 0):
                row[step] += mass * weights[point, step]
    return beliefs


@kernel
def _backward(likelihood: Array, targets: Array, weights: Array, later: Array) -> Array:
    """[T + 1, point]: the likelihood, up to a factor, of the returns from each one on. `later` is the last."""
    futures = np.zeros((len(likelihood) + 1, len(later)))
    for point in range(len(later)):
        futures[-1, point] = later[point]
    for t in range(len(likelihood) - 1, -1, -1):
        total = 0.0
        for point in range(len(later)):
            mass, row = _FLOOR, futures[t + 1, targets[point] :]
            for step in range(weights.shape[1]):
                mass += row[step] * weights[point, step]
            futures[t, point] = mass * likelihood[t, point]
            total += futures[t, point]
        for point in range(len(later)):
            futures[t, point] /= total
    return futures


class _Grid:
    """From point i the state moves to point `targets[i]` + j with probability `weights[i, j]`."""

    def __init__(self, mu: float, phi: float, sigma: float) -> None:
        spacing, deviation = min(0.7 * sigma, 0.4), sigma / np.sqrt(1 - phi**2)
        half = int(np.ceil(_REACH * deviation / spacing))
        states, band = spacing * np.arange(-half, half + 1), min(2 * int(_REACH * sigma / spacing) + 1, 2 * half + 1)
        self.targets = (np.round(phi * states / spacing).astype(int) + half - band // 2).clip(0, len(states) - band)
        weights = np.exp(
            -(((states[self.targets[:, None] + np.arange(band)] - phi * states[:, None]) / sigma) ** 2) / 2
        )
        stationary = np.exp(-((states / deviation) ** 2) / 2)
        self.weights, self.stationary = weights / weights.sum(axis=1, keepdims=True), stationary / stationary.sum()
        self.log_variance = mu + states

    def likelihood(self, returns: Array) -> tuple[Array, Array]:
        """[T, point] with each row's largest entry 1, and the logs of those entries. A return of NaN says nothing."""
        logs = -(np.log(2 * np.pi) + self.log_variance + returns[:, None] ** 2 * np.exp(-self.log_variance)) / 2
        logs[np.isnan(returns)] = 0
        top = logs.max(axis=1)
        return np.exp(np.maximum(logs - top[:, None], -600)), top


def paths(returns: Array, smooth: bool, natural: Array) -> Array:
    """[4, T] for `natural` = (mu, phi, sigma), from a stationary start.

    The log density and the variance of each return given those before it; then, if `smooth`, the means of exp(h / 2)
    and of exp(h) given all the returns.
    """
    grid, result = _Grid(*natural), np.zeros((4, len(returns)))
    size, variance = max(1, _CHUNK_VALUES // len(grid.targets)), np.exp(grid.log_variance)
    chunks, firsts = [slice(start, start + size) for start in range(0, len(returns), size)], [grid.stationary]
    for chunk in chunks:
        likelihood, top = grid.likelihood(returns[chunk])
        beliefs = _forward(likelihood, grid.targets, grid.weights, firsts[-1])
        firsts.append(beliefs[-1].copy())
        result[0, chunk] = top + np.log(np.einsum("tp,tp->t", beliefs[:-1] + _FLOOR, likelihood))
        result[1, chunk] = beliefs[:-1] @ variance
    later = np.ones(len(variance))
    # Filtering each chunk again costs less than keeping every belief of a long series.
    for chunk, first in list(zip(chunks, firsts))[::-1] if smooth else []:
        likelihood, _ = grid.likelihood(returns[chunk])
        futures = _backward(likelihood, grid.targets, grid.weights, later)
        joint = (_forward(likelihood, grid.targets, grid.weights, first)[:-1] + _FLOOR) * futures[:-1]
        result[2:, chunk], later = np.array([np.sqrt(variance), variance]) @ joint.T / joint.sum(axis=1), futures[0]
    return result
