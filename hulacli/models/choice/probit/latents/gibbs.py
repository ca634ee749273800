"""The Gibbs kernel: Geweke's one-at-a-time sweep over the latent utilities, with the sums that gradients need."""

import numpy as np

from hulacli.models.choice.blocks import gather, gather_offers, lanes, mean_utilities, scatter, workspace
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, splat, where, zeros
from hulacli.numerics.moves import TILE, add_products
from hulacli.numerics.normal import at_least, at_most, draw_below, mass_below
from hulacli.numerics.random import set_case_key, uniform

_FAR = 1e12


@inlined
def _sweep(
    case: tuple[Lanes, Lanes, Lanes], utility: Lanes, error: Lanes, rivals: Lanes, conditional: Array, stream: Lanes
) -> None:
    """Redraw each utility given the others. The chosen one is bounded below by its best rival, and bounds the rest."""
    mean, offered, chosen = case
    keys, counter = stream
    others = len(error)
    winner, later = splat(0.0), splat(-_FAR)
    for j in range(others - 1, -1, -1):
        rivals[j] = later
        later = at_least(later, where(offered[j + 1] > 0.0, utility[j], -_FAR))
        winner = where(chosen == j + 1, utility[j], winner)
    earlier = where(offered[0] > 0.0, 0.0, -_FAR)
    for j in range(others):
        centre = mean[j + 1]
        for k in range(others):
            centre += error[k] * conditional[j, k]
        deviation = conditional[j, others]
        mine, open_ = chosen == j + 1, offered[j + 1] > 0.0
        room = where(mine, centre - at_least(earlier, rivals[j]), where(open_, winner - centre, _FAR))
        bound = at_most(room * (1 / deviation), 12.0)
        scaled, depth, mass, _ = mass_below(bound)
        draw = draw_below(bound, uniform(keys, counter + j), scaled, depth, mass)
        drawn = centre + where(mine, -deviation, deviation) * draw
        utility[j], error[j] = drawn, drawn - mean[j + 1]
        winner = where(mine, drawn, winner)
        earlier = at_least(earlier, where(open_, drawn, -_FAR))


@inlined
def _add_products(error: Lanes, design: Lanes, live: Lanes, sums: Array) -> None:
    width = len(design) + len(error)
    for j in range(len(error)):
        mine = error[j] * live
        for column in range(len(design)):
            add_products(sums, j * width + column, mine, design[column])
        for k in range(j + 1):
            add_products(sums, j * width + len(design) + k, mine, error[k])


@kernel
def gibbs(
    data: tuple[Array, Array, Array],
    cases: Array,
    latents: Array,
    parameters: tuple[Array, Array, Array],
    key: int,
    sweeps: int,
) -> Array:
    """Sweep the `latents` [case, J] of the listed cases in place.

    data        design, available and choice, as blocks.py describes them
    parameters  attribute [A], characteristic [C, J], and conditional [J, J + 1]: row j holds the regression of
                error j on the other errors, then its residual deviation

    Returns [J, W + J]: the sum of e w' for errors e and design rows w, beside the sum of e e'.
    """
    design_table, available, choice = data
    attribute, characteristic, conditional = parameters
    others, columns = len(conditional), design_table.shape[1]
    row, sums = workspace(2), workspace(others * (columns + others)).reshape(-1, TILE)
    design, mean, offered = lanes(columns), lanes(others + 1), lanes(others + 1)
    utility, error, rivals = lanes(others), lanes(others), lanes(others)
    keys, offsets = zeros((2, WIDTH), np.uint32), zeros((1, WIDTH), np.int64)

    for start in range(0, len(cases), WIDTH):
        gather(design_table, cases, start, offsets, design)
        gather(latents, cases, start, offsets, utility)
        gather_offers(available, cases, start, keys, offered)
        for lane in range(WIDTH):
            case = cases[min(start + lane, len(cases) - 1)]
            row[0, lane], row[1, lane] = choice[case], start + lane < len(cases)
            set_case_key(keys, lane, key, case)
        chosen, live = as_lanes(row)[0], as_lanes(row)[1]
        mean_utilities(design, attribute, characteristic, mean)
        for j in range(others):
            error[j] = utility[j] - mean[j + 1]
        for sweep in range(sweeps):
            _sweep((mean, offered, chosen), utility, error, rivals, conditional, (as_lanes(keys), sweep * others))
        _add_products(error, design, live, sums)
        scatter(latents, offsets, utility)

    totals = zeros((others, columns + others))
    for j in range(others):
        for column in range(columns + j + 1):
            for value in sums[j * (columns + others) + column]:
                totals[j, column] += value
        for k in range(j):
            totals[k, columns + j] = totals[j, columns + k]
    return totals
