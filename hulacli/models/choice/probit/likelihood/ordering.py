"""The order in which GHK takes a case's inequalities. Each lane has its own, and what is not on offer comes last."""

import numpy as np

from hulacli.data.choices.ranks import NO_PLACE
from hulacli.models.choice.probit.likelihood.walks import UNBOUNDED
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined
from hulacli.numerics.lanes import Lanes, absolute, as_lanes, splat, to_integers, where
from hulacli.numerics.moves import take
from hulacli.numerics.normal import at_least


@inlined
def set_offsets(offsets: Array, row: int, values: Lanes) -> None:
    as_lanes(offsets)[row] = to_integers(values)


@inlined
def by_tightness(mean: Lanes, offered: Lanes, target: Lanes, sharpness: Array, scratch: Lanes, order: Lanes) -> None:
    """Set `order` [slot] by the standardised bounds; `sharpness` [y, k] is 1 / sd(e_k - e_y)."""
    tightness, offsets = scratch
    count, own = len(mean), pick(mean, target)
    set_offsets(offsets, 0, target * count)
    for k in range(count):
        bound = where(offered[k] > 0.0, (own - mean[k]) * take(sharpness, offsets, 0, k), UNBOUNDED)
        tightness[k] = where(target == k, np.inf, bound)
    _sort(tightness, order)


@inlined
def by_place(mean: Lanes, places: Lanes, target: Lanes, keys: Lanes, order: Lanes, opens: Lanes) -> None:
    """The same for a ranking. A tied group begins with its weakest, who bounds the next, or the last with its best."""
    last = splat(0.0)
    for k in range(len(mean)):
        last = where(places[k] < NO_PLACE, at_least(places[k], last), last)
    for k in range(len(mean)):
        within = where(places[k] == last, -0.4, 0.4) * mean[k] / (1.0 + absolute(mean[k]))
        keys[k] = where(target == k, np.inf, places[k] + within)
    _sort(keys, order)
    above = splat(0.0)
    for i in range(len(order)):
        place = pick(places, order[i])
        opens[i], above = where(place < NO_PLACE, where(place > above, 1.0, 0.0), 0.0), place


@inlined
def _sort(tightness: Lanes, order: Lanes) -> None:
    count = len(tightness)
    for k in range(count):
        ahead = splat(0.0)
        for other in range(k):
            ahead += where(tightness[other] > tightness[k], 0.0, 1.0)
        for other in range(k + 1, count):
            ahead += where(tightness[other] < tightness[k], 1.0, 0.0)
        for slot in range(len(order)):
            order[slot] = where(ahead == slot, k, order[slot])


@inlined
def pick(values: Lanes, index: Lanes) -> Lanes:
    """`values[index]`, with an index of its own in each lane."""
    picked = values[0]
    for k in range(1, len(values)):
        picked = where(index == k, values[k], picked)
    return picked
