"""The kernel that goes through people a group at a time. A person's cases are consecutive rows with one `person`.

data        design, available and choice, as blocks.py describes them
parameters  attribute [A], characteristic [C, J], the errors' loadings [factor, J] and own variances [J + 1], and the
            tastes' loadings [K, A] and [K, J]
ranks       the alternatives' places, if the cases are rankings
sites       [case, 2 J], or more for rankings with ties: where EP starts
results     the people's weights, and rows for them: log p, E[v], E[v v'] - I, then the gradients in the coefficients
            and in Sigma, where the row has room. With weights there is one row, for their weighted sum
"""

import numpy as np

from hulacli.models.choice.blocks import gather, workspace
from hulacli.models.choice.probit.likelihood.panel.group import (
    ROW,
    Group,
    add_to_coefficients,
    add_to_sigma,
    fold,
    load,
    new_group,
    next_people,
    write_cases,
)
from hulacli.models.choice.probit.likelihood.panel.importance import by_sampling, new_draws
from hulacli.models.choice.probit.likelihood.panel.orthants import new_orthant
from hulacli.models.choice.probit.likelihood.panel.propagation import by_inequality, finish, new_case, propagate
from hulacli.models.choice.probit.likelihood.panel.rankings import add_ranking, load_ranking
from hulacli.models.choice.probit.likelihood.panel.whole_cases import by_case, new_cavities, write_cavities
from hulacli.models.choice.probit.likelihood.rankings import new_ranked_walk
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import kernel, subroutine
from hulacli.numerics.lanes import WIDTH, as_lanes, zeros
from hulacli.numerics.triangles import copy, fill, packed

SITES, CAVITIES, BY_INEQUALITY, BY_CASE, BY_SAMPLING = range(5)


@subroutine
def _prepare(
    group: Group,
    slots: int,
    span: int,
    data: tuple[Array, ...],
    parameters: tuple[Array, ...],
    sites: Array,
    ranks: Array | None,
) -> None:
    others = group.bounds.shape[1]
    for slot in range(slots):
        if ranks is None:
            load(group, slot, span, data, parameters)
        else:
            load_ranking(group, slot, span, data[0], ranks, parameters)
        gather(sites, group.places[ROW], 0, group.offsets, group.sites[slot])
        for j in range(others):
            group.sites[slot, j] *= group.active[slot, j]
            group.sites[slot, others + j] *= group.active[slot, j]
            if ranks is None:
                group.tightness[slot, j] = group.sites[slot, j] + group.active[slot, j] * 1e-20


@subroutine
def _write_people(table: Array, shared: int, first: int, people: int, span: int, results: tuple[Array, Array]) -> None:
    """The first `shared` rows of the table are the same in all of a person's lanes. The others add up."""
    weights, rows = results
    for k in range(len(table)):
        for person in range(people):
            total = 0.0
            for lane in range(person * span, person * span + (1 if k < shared else span)):
                total += table[k, lane]
            if len(weights):
                rows[0, k] += weights[first + person] * total
            else:
                rows[first + person, k] = total


@kernel
def people_kernel(
    task: int,
    data: tuple[Array, Array, Array],
    person: Array,
    ranks: Array | None,
    parameters: tuple[Array, ...],
    sites: Array,
    rule: tuple[int, Array, Array, Array, int, Array],
    wanted: tuple[int, int],
    results: tuple[Array, Array],
    by_row: Array,
) -> None:
    """`rule` is the sweeps, lattices for v and for GHK, permutations of the draws, a key, and the cases' numbers.

    `wanted` has the lengths of the two gradients, 0 for none. SITES and CAVITIES fill `by_row` [case, value] instead.
    """
    sweeps, for_tastes, for_cases, shuffles, key, numbers = rule
    (factors, others), size, places = parameters[2].shape, len(parameters[4]), zeros((3, WIDTH), np.int64)
    start, most = np.int64(0), 1
    while start < len(person):
        start, _, _, slots = next_people(person, start, places)
        most = max(most, slots)
    count, ranked = sites.shape[1] // 2, np.int64(ranks is not None)
    group = new_group(most, count, size, factors + 1, data[0].shape[1], others + 1, ranked)
    case, orthant, ranked = new_case(count, size, factors + 1), new_orthant(others), new_ranked_walk(ranks, others)
    cavities, shared = new_cavities(most * (task == BY_CASE), size), 1 + size + packed(size)
    table = workspace(shared + wanted[0] + wanted[1])
    row, start, first = as_lanes(table), np.int64(0), np.int64(0)
    while start < len(person):
        start, people, span, slots = next_people(person, start, group.places)
        _prepare(group, slots, span, data, parameters, sites, ranks)
        propagate(group, slots, span, case, sweeps)
        if task == SITES:
            for slot in range(slots):
                write_cases(group, slot, span, group.sites[slot], by_row)
            continue
        if task == CAVITIES:
            write_cavities(group, slots, span, case, cavities.precision, by_row)
            continue
        fill(row, 0.0)
        if task == BY_SAMPLING:
            scratch = case, orthant, new_draws(shuffles.shape[1], slots, others, size)
            row[0] = by_sampling(group, slots, span, scratch, (for_tastes, for_cases, shuffles, key, numbers), ranked)
            finish(group, case)
        else:
            if task == BY_CASE:
                row[0] = by_case(group, slots, span, (case, cavities, orthant), (for_cases, key, numbers), ranked)
            else:
                row[0] = by_inequality(group, slots, case)
            fold(row[:1], span, group.table)
            row[0] += finish(group, case)
        copy(group.moments, row[1:])
        for slot in range(slots):
            if ranks is not None:
                add_ranking(group, slot, span, data[0], len(parameters[0]), wanted[0], row[shared:])
                continue
            if wanted[0]:
                add_to_coefficients(group, slot, span, data[0], len(parameters[0]), row[shared:])
            if wanted[1]:
                add_to_sigma(group, slot, row[shared + wanted[0] :])
        _write_people(table, shared, first, people, span, results)
        first += people
