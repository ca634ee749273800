"""Short chains that go where the posterior does, and gather evidence for the transport map."""

from collections.abc import Callable

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.base import Diverged
from hulacli.samplers.geometry.mode import hyper_widths_of
from hulacli.samplers.geometry.preparation import suit_reparam
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.langevin import LangevinChain

_CHAINS, _FIRST_SPREAD, _BEND_SLACK = 4, 0.6, 0.08

# Takes a chain through an iteration. Gives the gradient where it was, and whether that was cut back.
Advance = Callable[[LangevinChain, np.random.Generator, int], tuple[Array, bool]]


class Pilots:
    def __init__(self, target: Target, advance: Advance) -> None:
        self._target, self._advance, self._rounds = target, advance, 0
        self._evidence = np.zeros((0, 2, target.posterior.dimension))
        self.states = [self._start(chain) for chain in range(_CHAINS)]

    def _start(self, chain: int) -> LangevinChain:
        x, momentum = generator(self._target.seed, "pilot", chain).standard_normal((2, self._evidence.shape[2]))
        return LangevinChain(self._target.variables.theta(_FIRST_SPREAD * x), _FIRST_SPREAD * x, momentum)

    def _run_one(self, chain: int, length: int) -> Array:
        """x and the gradient [iteration, 2, dimension], or NaN where the step went wrong."""
        state, rows = self.states[chain], np.full((length, *self._evidence.shape[1:]), np.nan)
        state.point = self._target.variables.x(state.theta)
        for iteration in range(length):
            x, random = state.point, generator(self._target.seed, "pilot", self._rounds, chain, iteration)
            try:
                with np.errstate(all="ignore"):
                    gradient, tamed = self._advance(state, random, iteration)
            except (Diverged, np.linalg.LinAlgError):
                self.states[chain] = state = self._start(chain)
                continue
            if not tamed:
                rows[iteration] = x, gradient
        return rows

    def run(self, length: int) -> Array:
        """Returns the reparameterisation's points and gradients [point, 2, dimension] along the way."""
        transport = self._target.geometry.transport
        found = np.concatenate(parallel_map(lambda chain: self._run_one(chain, length), range(_CHAINS)))
        points, gradients = found[~np.isnan(found[:, 0, 0])].transpose(1, 0, 2).copy()
        thetas = np.reshape([transport.theta(x) for x in points], points.shape)
        latest = np.stack([thetas, transport.push_forward(points, gradients)], axis=1)
        # The oldest points are the likeliest to date from before the chains had settled.
        self._evidence = np.concatenate([self._evidence[len(self._evidence) // 4 :], latest])
        self._rounds += 1
        return latest

    def steepness(self, latest: Array) -> float:
        """The mean square of these gradients in x, which is 1 for a standard normal."""
        transport = self._target.geometry.transport
        pairs = zip(transport.points(latest[:, 0]), latest[:, 1])
        return float(np.mean([transport.pull_back(x, gradient)[1] ** 2 for x, gradient in pairs]))

    def wide_spreads(self) -> Array:
        """Orthogonal directions in x that move the prior's spreads, each as long as the chains ranged along it, or 1.

        Hundreds of parameters drag on a spread. That keeps the map narrow there, and is all the friction that it needs.
        """
        transport, count = self._target.geometry.transport, len(hyper_widths_of(self._target.posterior))
        directions = np.linalg.qr(transport.axes[len(transport.axes) - count :].T)[0]
        return (directions * np.maximum((transport.points(self._evidence[:, 0]) @ directions).std(axis=0), 1)).T

    def suit_reparam(self) -> None:
        """To where the chains are. If that changes it, the map is kept to first order and the evidence is dropped."""
        target, geometry, origin = self._target, self._target.geometry, 0 * self.states[0].point
        geometry.mode, geometry.root = target.variables.theta(origin), target.variables.jacobian(origin)
        if suit_reparam(target, np.array([state.theta for state in self.states]), _BEND_SLACK):
            self._evidence = self._evidence[:0]

    def fit_transport(self, worth: float) -> None:
        """To all the evidence, each point of which is worth so much of an independent draw."""
        self._target.fit_transport(self._evidence[:, 0], self._evidence[:, 1], worth)
