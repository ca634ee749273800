"""The warm-up of `hmc` and `hula-cv`: pilot chains run for a window, and the transport map is fitted to what they saw.

A method supplies the pilots' transitions, and tunes what else it needs between windows.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.record import unset
from hulacli.samplers.geometry.target import Target

# An interrupt waits for so long.
_SLICE_SECONDS = 1.0
_MOST_POINTS = 6000


class Visit(NamedTuple):
    """An iteration of a pilot: where it ended, pairs of an x that it saw and the gradient there, and its step size."""

    theta: Array
    seen: list[tuple[Array, Array]]
    step: float


def run_window(pilots: Sequence[Iterator[Visit]]) -> list[list[Visit]]:
    visits: list[list[Visit]] = [[] for _ in pilots]

    def has_more(pilot: int) -> bool:
        deadline = time.monotonic() + _SLICE_SECONDS
        with np.errstate(all="ignore"):
            for visit in pilots[pilot]:
                visits[pilot].append(visit)
                if time.monotonic() > deadline:
                    return True
        return False

    running = list(range(len(pilots)))
    while running:
        running = list(compress(running, parallel_map(has_more, running)))
    return visits


@dataclass
class WarmUp:
    """The pilots are at `thetas` [pilot, dimension], after so many `windows`.

    `evidence` [point, 2, dimension] has points of the model's reparameterisation, and the gradients there.
    """

    thetas: Array = unset()
    evidence: Array = unset()
    windows: int = 0

    def add(self, target: Target, visits: list[list[Visit]]) -> Array:
        """Take in a window, and return its evidence."""
        transport, shape = target.geometry.transport, (-1, 2, target.posterior.dimension)
        seen = np.reshape([pair for own in visits for visit in own for pair in visit.seen], shape)
        points, gradients = seen[:, 0].copy(), seen[:, 1].copy()
        places = np.reshape([transport.theta(x) for x in points], points.shape)
        latest = np.stack([places, transport.push_forward(points, gradients)], axis=1)
        # The oldest points are the likeliest to date from before the chains had settled.
        earlier = self.evidence[len(self.evidence) // 4 :].reshape(shape)
        self.evidence = np.concatenate([earlier, latest])[-_MOST_POINTS:]
        self.thetas, self.windows = np.array([own[-1].theta for own in visits]), self.windows + 1
        return latest

    def fit_transport(self, target: Target, worth: float) -> None:
        """To all the evidence, each point of which is worth so much of an independent draw."""
        target.fit_transport(self.evidence[:, 0], self.evidence[:, 1], worth)
