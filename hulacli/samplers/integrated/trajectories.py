"""One Hamiltonian transition, under a unit metric."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.samplers.base import Check, Kept

_DIVERGENT_ENERGY = 1000.0
# The share of transitions that may diverge, which leaves out a tail.
MOST_DIVERGENT = 0.01


class Position(NamedTuple):
    """A point, its log density and gradient, and whatever else the caller wants to have back."""

    point: Array
    value: float
    gradient: Array
    payload: Array


class Transition(NamedTuple):
    """It `end`s where it began if it was rejected. `acceptance` is the mean rate over its leapfrog `steps`.

    `visited` has the likely positions on the way.
    """

    end: Position
    step: float
    steps: int
    acceptance: float
    diverged: bool
    visited: list[Position]


def transition(
    evaluate: Callable[[Array], Position], start: Position, step: float, steps: int, random: np.random.Generator
) -> Transition:
    position, momentum, rates, visited = start, random.standard_normal(len(start.point)), 0.0, list[Position]()
    energy = momentum @ momentum / 2 - start.value
    for taken in range(1, steps + 1):
        momentum = momentum + step / 2 * position.gradient
        position = evaluate(position.point + step * momentum)
        momentum = momentum + step / 2 * position.gradient
        if not abs(log_ratio := energy + position.value - momentum @ momentum / 2) < _DIVERGENT_ENERGY:
            return Transition(start, step, taken, rates / taken, True, visited)
        rates += math.exp(min(float(log_ratio), 0.0))
        if log_ratio > -2:
            visited.append(position)
    end = position if np.log(random.random()) < log_ratio else start
    return Transition(end, step, steps, rates / steps, False, visited)


def divergence_check(kept: Kept, method: str) -> Check:
    diverging = kept.statistics["diverging"]
    finding = f"{int(diverging.sum()):,} of {diverging.size:,} transitions diverged."
    advice = f"Part of the posterior may be unexplored. Use method {method} with sampler.target_acceptance: 0.99, "
    advice += "or simplify the model."
    return Check.of("divergences", diverging.mean() <= MOST_DIVERGENT, finding, advice, diverging.sum())
