"""Picks a few points of a sample that stand for it better than random ones do."""

import numpy as np

from hulacli.numerics.arrays import Array

_MOST_CANDIDATES = 2048


def herd(sample: Array, count: int) -> Array:
    """The positions of up to `count` rows of [point, dimension], whose first three moments are near the sample's.

    This is kernel herding: each pick most reduces the distance between the moments, so the first few serve too.
    """
    size = min(len(sample), _MOST_CANDIDATES)
    candidates = ((np.arange(size) + 0.5) * len(sample) / size).astype(int)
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
