"""Picks a few members of a sample that stand for it better than random ones do."""

import numpy as np

from hulacli.numerics.arrays import Array

_MOST_CANDIDATES = 2048


def evenly_spaced(size: int, count: int) -> Array:
    """The middles of `count` equal runs of so many positions."""
    return ((np.arange(count) + 0.5) * size / count).astype(int)


def herd(sample: Array, count: int) -> Array:
    """The positions of up to `count` rows of [point, dimension], whose first three moments are near the sample's.

    This is kernel herding: each pick most reduces the distance between the moments, so the first few serve too.
    """
    size = min(len(sample), _MOST_CANDIDATES)
    candidates = evenly_spaced(len(sample), size)
    centred = sample[candidates] - sample.mean(axis=0)
    centred /= np.sqrt((centred**2).sum(axis=1).mean()) or 1.0
    kernel = 1 + centred @ centred.T
    kernel *= kernel * kernel
    wanted, excess, picks = kernel.mean(axis=1), kernel.diagonal() / 2, []
    for _ in range(min(count, size)):
        excess -= wanted
        picks.append(pick := int(excess.argmin()))
        excess += kernel[pick]
        excess[pick] = np.inf
    return candidates[picks]


def capped_shares(total: float, need: Array, caps: Array | float) -> Array:
    """`total` shared out in proportion to `need`. What would exceed a cap goes to the others."""
    shares, full = np.zeros(len(need)), np.zeros(len(need), bool)
    while not full.all():
        shares = np.where(full, caps, (total - np.sum(caps * full)) * need / need[~full].sum())
        if (full == (full := full | (shares >= caps))).all():
            break
    return np.minimum(shares, caps)
