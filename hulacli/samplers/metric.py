"""Learns a dense metric from the positions and gradients of burn-in, pooled over the chains."""

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.samplers.base import State


def clear_window(state: State) -> None:
    size = 2 * len(state["theta"]) + 1
    state["window"] = np.zeros((size, size))


def add_to_window(state: State, offset: Array, gradient: Array) -> None:
    """`offset` is theta less any fixed point near it."""
    row = np.concatenate([[1.0], offset, gradient])
    state["window"] += np.outer(row, row)


def window_covariances(states: list[State], root: Array, doubt: float) -> tuple[Array, Array]:
    """Of position and of gradient where `root` root' is the identity, shrunk towards it as if by `doubt` more draws."""
    sums = np.sum([state["window"] for state in states], axis=0)
    count, size = sums[0, 0], len(root)
    scatter = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / count
    inverse = np.linalg.inv(root)
    whitened = inverse @ scatter[:size, :size] @ inverse.T, root.T @ scatter[size:, size:] @ root
    position, gradient = ((each + doubt * np.eye(size)) / (count + doubt) for each in whitened)
    return position, gradient


def matrix_power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


def updated_root(states: list[State], root: Array) -> Array:
    """The geometric mean of the draws' covariance and the inverse of the gradients'.

    For a Gaussian it is exact after few draws, because the sampling errors of the two cancel.
    """
    position, gradient = window_covariances(states, root, doubt=len(root) / 4 + 2)
    half = matrix_power(gradient, 0.5)
    return root @ matrix_power(gradient, -0.5) @ matrix_power(half @ position @ half, 0.25)
