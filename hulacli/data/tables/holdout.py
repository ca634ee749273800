"""The split into training and held-out cases."""

from dataclasses import dataclass

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key


@dataclass(frozen=True)
class Holdout:
    """Holds out exactly round(share * cases) of the cases, at random, without keeping a list of them."""

    share: float
    seed: int
    cases: int

    def mask(self, numbers: Array) -> Array:
        """Which of the cases with these numbers, counted from 0, are held out."""
        if not self.share:
            return np.zeros(len(numbers), bool)
        position = self._shuffle(numbers.astype(np.uint64))
        while (outside := position >= self.cases).any():
            position[outside] = self._shuffle(position[outside])
        return position < round(self.share * self.cases)

    def _shuffle(self, numbers: Array) -> Array:
        """A Feistel network: a keyed permutation of the integers below the next power of four."""
        half = (self.cases.bit_length() + 1) // 2
        left, right = numbers >> half, numbers & ((1 << half) - 1)
        for turn in range(6):
            mixed = (right + stream_key(self.seed, "holdout", turn)) * 0x9E3779B97F4A7C15
            left, right = right, left ^ ((mixed ^ (mixed >> 32)) * 0xBF58476D1CE4E5B9 >> (64 - half))
        return (left << half) | right
