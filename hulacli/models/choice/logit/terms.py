"""The logit's probabilities and their gradients, on tiles.

A plain logit is one nest with a lambda of 1, and so are the alternatives that are in no nest. Within nest n, shares are
in proportion to exp(v / lambda_n). The nest's own utility is lambda_n times the log of their sum.
"""

import math
from typing import NamedTuple

from hulacli.models.choice.blocks import lanes
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, inlined, kernel, subroutine
from hulacli.numerics.lanes import Lanes, any_lane, as_lanes, splat, where
from hulacli.numerics.normal import at_least, at_most, exp, log
from hulacli.numerics.triangles import fill

_NEVER = -1e30
# The trapezoid rule for a tie begins so far down, in logs, and its steps are at most so long.
_LOWEST_NODE, _LONGEST_STEP = -13.0, 0.5


class Nests(NamedTuple):
    """Nest n has the alternatives `order[edges[n] : edges[n + 1]]`."""

    order: Array
    edges: Array


class _Choice(NamedTuple):
    """One choice `among` some alternatives, of which one is `chosen`; both are 1 or 0.

    Within its nest, an alternative has the log weight `gaps` and the weight `weights`. A nest has their `totals`, the
    `logs` of those, and its log probability `upper`.
    """

    among: Lanes
    chosen: Lanes
    gaps: Lanes
    weights: Lanes
    totals: Lanes
    logs: Lanes
    upper: Lanes


@allocating
def _new_choice(count: int, nests: int) -> _Choice:
    return _Choice(lanes(count), lanes(count), lanes(count), lanes(count), lanes(nests), lanes(nests), lanes(nests))


@inlined
def _set_shares(utilities: Lanes, sign: float, nests: Nests, lambdas: Array, choice: _Choice) -> Lanes:
    """For the utilities times `sign`. Returns the log of the denominator."""
    top = splat(_NEVER)
    for n in range(len(lambdas)):
        members, rate = nests.order[nests.edges[n] : nests.edges[n + 1]], splat(1 / lambdas[n])
        peak, total = splat(_NEVER), splat(0.0)
        for k in members:
            peak = where(choice.among[k] > 0.0, at_least(utilities[k] * sign, peak), peak)
        for k in members:
            choice.gaps[k] = where(choice.among[k] > 0.0, (utilities[k] * sign - peak) * rate, 0.0)
            choice.weights[k] = choice.among[k] * exp(choice.gaps[k])
            total += choice.weights[k]
        choice.totals[n] = at_least(total, 0.5)
        choice.logs[n] = log(choice.totals[n])
        choice.upper[n] = peak + choice.logs[n] * lambdas[n]
        top = at_least(choice.upper[n], top)
    if len(lambdas) == 1:
        choice.upper[0] = splat(0.0)
        return top
    total = splat(0.0)
    for n in range(len(lambdas)):
        choice.upper[n] -= top
        total += exp(choice.upper[n])
    total = log(total)
    for n in range(len(lambdas)):
        choice.upper[n] -= total
    return top + total


@inlined
def _add_choice(
    utilities: Lanes, sign: float, nests: Nests, lambdas: Array, choice: _Choice, slopes: Lanes, in_lambdas: Lanes
) -> Lanes:
    """The log probability, which is 0 where nothing is chosen. Its gradients are added to the last two."""
    _set_shares(utilities, sign, nests, lambdas, choice)
    found, made = splat(0.0), splat(0.0)
    for k in range(len(utilities)):
        made += choice.chosen[k]
    for n in range(len(lambdas)):
        members, rate = nests.order[nests.edges[n] : nests.edges[n + 1]], 1 / lambdas[n]
        inside, within = splat(0.0), splat(0.0)
        for k in members:
            inside, within = inside + choice.chosen[k], within + choice.chosen[k] * choice.gaps[k]
        within -= inside * choice.logs[n]
        found += within + inside * choice.upper[n]
        if not len(slopes):
            continue
        in_nest, mean = inside * (1 - rate) - (made * exp(choice.upper[n]) if len(lambdas) > 1 else made), splat(0.0)
        each = in_nest * sign / choice.totals[n]
        for k in members:
            slopes[k] += choice.chosen[k] * (rate * sign) + each * choice.weights[k]
        if n < len(in_lambdas):
            for k in members:
                mean += choice.weights[k] * choice.gaps[k]
            in_lambdas[n] += in_nest * (choice.logs[n] - mean / choice.totals[n]) - within * rate
    return found


@subroutine
def _add_tie(utilities: Lanes, nests: Nests, lambdas: Array, choice: _Choice, slopes: Lanes, scratch: Lanes) -> Lanes:
    """The same for a plain logit, where several are `chosen`, in any order, ahead of those that are `among`.

    Let exp(-x) be the best of those in units of their total. Each of the chosen beats it with the probability
    1 - exp(-exp(x + its log odds against them)), and x has the density exp(x - exp(x)).
    """
    rest, count, made = _set_shares(utilities, 1.0, nests, lambdas, choice), len(utilities), splat(0.0)
    pulls, means = scratch[:count], scratch[count:]
    step, peak, total = min(_LONGEST_STEP, count**-0.5), splat(_NEVER), splat(0.0)
    fill(means, 0.0)
    for node in range(int((math.log(2 * count + 20) - _LOWEST_NODE) / step) + 1):
        x = _LOWEST_NODE + node * step
        height = splat(x - math.exp(x))
        for k in range(count):
            if any_lane(choice.chosen[k] > 0.0):
                power = at_most(utilities[k] - rest + x, 4.0)
                odds = exp(power)
                missed = exp(0.0 - odds)
                beaten, small = 1.0 - missed, odds < 0.1
                height += choice.chosen[k] * where(small, power - odds * (0.5 - odds * (1 / 24)), log(beaten))
                pulls[k] = where(small, 1.0 - odds * (0.5 - odds * (1 / 12)), odds * missed / beaten)
        higher = at_least(height, peak)
        kept, weight, peak = exp(peak - higher), exp(height - higher), higher
        total = total * kept + weight
        for k in range(count):
            means[k] = means[k] * kept + weight * where(choice.chosen[k] > 0.0, pulls[k], 0.0)
    pull = splat(0.0)
    for k in range(count):
        made, pull = made + choice.chosen[k], pull + means[k] / total
    for k in range(len(slopes)):
        slopes[k] += means[k] / total - pull * choice.weights[k] / choice.totals[0]
    return where(made > 0.0, peak + log(total * step), 0.0)


@inlined
def _set_stage(offered: Lanes, places: Lanes, place: int, choice: _Choice) -> Lanes:
    """The choice of those in this place of a ranking, unless they are the last. Returns how many they are."""
    below, sharing = splat(0.0), splat(0.0)
    for k in range(len(offered)):
        choice.among[k] = where(places[k] > place, offered[k], 0.0)
        below += choice.among[k]
    for k in range(len(offered)):
        choice.chosen[k] = where((places[k] == place) & (below > 0.0), 1.0, 0.0)
        sharing += choice.chosen[k]
    return sharing


@kernel
def set_terms(
    utilities: Array,
    cases: tuple[Array, Array],
    places: Array | None,
    nests: Nests,
    lambdas: Array,
    terms: tuple[Array, Array, Array],
) -> None:
    """Fill a `Kernel`'s terms. `cases` are the tiles' offered and choice, and `lambdas` is [draw or 1, nest].

    With `places`, each place is a choice from what is left. The worst is a choice with the utilities negated.
    """
    offered, picks, count = as_lanes(cases[0]), as_lanes(cases[1]), utilities.shape[2]
    choice, scratch = _new_choice(count, lambdas.shape[1]), lanes(2 * count)
    for draw in range(len(utilities)):
        own = lambdas[draw % len(lambdas)]
        for tile in range(len(offered)):
            mean, found = as_lanes(utilities)[draw, tile], splat(0.0)
            slopes, in_lambdas = as_lanes(terms[1])[draw, tile], as_lanes(terms[2])[draw, tile]
            fill(slopes, 0.0)
            fill(in_lambdas, 0.0)
            if places is None:
                for stage in range(picks.shape[1]):
                    for k in range(count):
                        choice.among[k] = offered[tile, k] - choice.chosen[k] * stage
                        choice.chosen[k] = where(picks[tile, stage] == k, 1.0, 0.0)
                    found += _add_choice(mean, 1.0 - 2 * stage, nests, own, choice, slopes, in_lambdas)
            else:
                for place in range(count - 1):
                    sharing = _set_stage(offered[tile], as_lanes(places)[tile], place, choice)
                    if any_lane(sharing > 1.0):
                        found += _add_tie(mean, nests, own, choice, slopes, scratch)
                    elif any_lane(sharing > 0.0):
                        for k in range(count):
                            choice.among[k] += choice.chosen[k]
                        found += _add_choice(mean, 1.0, nests, own, choice, slopes, in_lambdas)
            as_lanes(terms[0])[draw, tile] = found


@kernel
def set_log_probabilities(utilities: Array, offered: Array, nests: Nests, lambdas: Array, logs: Array) -> None:
    """Those of what is not on offer mean nothing."""
    count = utilities.shape[2]
    choice = _new_choice(count, lambdas.shape[1])
    for draw in range(len(utilities)):
        for tile in range(len(offered)):
            for k in range(count):
                choice.among[k] = as_lanes(offered)[tile, k]
            _set_shares(as_lanes(utilities)[draw, tile], 1.0, nests, lambdas[draw % len(lambdas)], choice)
            for n in range(lambdas.shape[1]):
                for k in nests.order[nests.edges[n] : nests.edges[n + 1]]:
                    as_lanes(logs)[draw, tile, k] = choice.gaps[k] - choice.logs[n] + choice.upper[n]
