"""One Hamiltonian transition: along a trajectory of a given length, or along one that ends at a U-turn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hulacli.numerics.arrays import Array

_DIVERGENT_ENERGY = 1000.0


class Position(NamedTuple):
    """A point, its log density and gradient, and whatever else the caller wants to have back."""

    point: Array
    value: float
    gradient: Array
    payload: Array


class _Edge(NamedTuple):
    position: Position
    momentum: Array


class _Stretch(NamedTuple):
    """Part of a trajectory, from the end nearer its origin to the far one."""

    near: _Edge
    far: _Edge
    momentum_sum: Array
    log_weight: float
    sample: Position


@dataclass
class Transition:
    """Leapfrog steps of length `step` under a unit metric.

    The last four fields are tallies; `visited` has the likely positions.
    """

    evaluate: Callable[[Array], Position]
    step: float
    random: np.random.Generator
    steps: int = 0
    acceptance_sum: float = 0.0
    diverged: bool = False
    visited: list[Position] = field(default_factory=list)

    @property
    def acceptance(self) -> float:
        return self.acceptance_sum / self.steps

    def _launch(self, position: Position) -> _Edge:
        edge = _Edge(position, self.random.standard_normal(len(position.point)))
        self._energy = edge.momentum @ edge.momentum / 2 - position.value
        return edge

    def for_steps(self, position: Position, steps: int) -> Position:
        """The end of so many steps, if Metropolis's test accepts it."""
        edge, log_weight = self._launch(position), 0.0
        for _ in range(steps):
            if (last := self._leapfrog(edge, 1.0)) is None:
                return position
            edge, log_weight = last.far, last.log_weight
        return edge.position if np.log(self.random.random()) < log_weight else position

    def until_turn(self, position: Position, doublings: int) -> Position:
        """The No-U-Turn sampler, with multinomial sampling along the trajectory."""
        edge = self._launch(position)
        whole, heading = _Stretch(edge, edge, edge.momentum, 0.0, position), 1.0
        for depth in range(doublings):
            if self.random.random() < 0.5:
                whole, heading = whole._replace(near=whole.far, far=whole.near), -heading
            added = self._extend(whole.far, heading, depth)
            if added is None:
                break
            # Favouring the new half is valid, and moves further.
            whole, turned = self._join(whole, added, added.log_weight - whole.log_weight)
            if turned:
                break
        return whole.sample

    def _leapfrog(self, edge: _Edge, heading: float) -> _Stretch | None:
        step = heading * self.step
        momentum = edge.momentum + step / 2 * edge.position.gradient
        position = self.evaluate(edge.position.point + step * momentum)
        with np.errstate(all="ignore"):
            momentum = momentum + step / 2 * position.gradient
            log_weight = self._energy + position.value - momentum @ momentum / 2
        self.steps += 1
        if not abs(log_weight) < _DIVERGENT_ENERGY:
            self.diverged = True
            return None
        self.acceptance_sum += math.exp(min(log_weight, 0.0))
        if log_weight > -2:
            self.visited.append(position)
        edge = _Edge(position, momentum)
        return _Stretch(edge, edge, momentum, log_weight, position)

    def _extend(self, edge: _Edge, heading: float, depth: int) -> _Stretch | None:
        """2^depth steps onwards, or None if they diverge or turn back on themselves."""
        if depth == 0:
            return self._leapfrog(edge, heading)
        first = self._extend(edge, heading, depth - 1)
        second = first and self._extend(first.far, heading, depth - 1)
        if first is None or second is None:
            return None
        joined, turned = self._join(first, second, -np.logaddexp(0, first.log_weight - second.log_weight))
        return None if turned else joined

    def _join(self, first: _Stretch, second: _Stretch, log_chance: float) -> tuple[_Stretch, bool]:
        sample = second.sample if self.random.random() < math.exp(min(log_chance, 0.0)) else first.sample
        total = first.momentum_sum + second.momentum_sum
        # The two spans across the seam catch a trajectory that has come full circle.
        spans = (
            (total, first.near, second.far),
            (first.momentum_sum + second.near.momentum, first.near, second.near),
            (second.momentum_sum + first.far.momentum, first.far, second.far),
        )
        turned = any(span @ one.momentum <= 0 or span @ other.momentum <= 0 for span, one, other in spans)
        log_weight = np.logaddexp(first.log_weight, second.log_weight)
        return _Stretch(first.near, second.far, total, log_weight, sample), turned
