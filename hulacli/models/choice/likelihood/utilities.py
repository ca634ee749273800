"""From indices to mean utilities, and from gradients in the utilities back to those in the indices.

A vector of `indices` has those of the stored design's r coefficients, that of a factor on all the utility, and then the
slopes of any of these on the modifiers. `offsets` [draw or 1, group or 1, K, lane] are what people's tastes add.
"""

from typing import NamedTuple

from hulacli.models.choice.blocks import lanes
from hulacli.models.choice.tastes.links import LARGEST_LOG
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.lanes import Lanes, as_lanes, splat
from hulacli.numerics.normal import at_most, exp
from hulacli.numerics.triangles import dot, fill


class Layout(NamedTuple):
    """`signs` [r + 1] are as in `Links`. An offset adds to the index in `tastes`, and a slope times the modifier in
    `sources` to that in `targets`.
    """

    attributes: int
    signs: Array
    tastes: Array
    targets: Array
    sources: Array


@inlined
def _set_coefficients(indices: Array, offsets: Lanes, modifiers: Lanes, layout: Layout, coefficients: Lanes) -> None:
    for k in range(len(coefficients)):
        coefficients[k] = splat(indices[k])
    for k in range(len(offsets)):
        coefficients[layout.tastes[k]] += offsets[k]
    for k in range(len(layout.targets)):
        coefficients[layout.targets[k]] += modifiers[layout.sources[k]] * indices[len(coefficients) + k]
    for k in range(len(coefficients)):
        if layout.signs[k]:
            coefficients[k] = layout.signs[k] * exp(at_most(coefficients[k], LARGEST_LOG))


@kernel
def set_utilities(
    cases: tuple[Array, Array, Array], indices: Array, offsets: Array, layout: Layout, utilities: Array
) -> None:
    """Fill `utilities` [draw, tile, alternative, lane]. `cases` are the tiles' starts, design and modifiers."""
    starts, design, modifiers = cases[0], as_lanes(cases[1]), as_lanes(cases[2])
    coefficients, count, others = lanes(len(layout.signs)), layout.attributes, utilities.shape[2] - 1
    alike = len(utilities) == 1 and not offsets.shape[2]
    for group in range(len(starts) - 1):
        for draw in range(len(utilities)):
            own = as_lanes(offsets)[draw % len(offsets), group % offsets.shape[1]]
            for tile in range(starts[group], starts[group + 1]):
                if tile == (0 if alike else starts[group]) or len(layout.targets):
                    _set_coefficients(indices[draw], own, modifiers[tile], layout, coefficients)
                row, mean = design[tile], as_lanes(utilities)[draw, tile]
                mean[0] = splat(0.0)
                for j in range(others):
                    total = splat(0.0)
                    for a in range(count):
                        total += row[a * others + j] * coefficients[a]
                    for c in range(len(row) - count * others):
                        total += row[count * others + c] * coefficients[count + c * others + j]
                    mean[j + 1] = total * coefficients[-1]


@kernel
def set_scores(
    cases: tuple[Array, Array, Array, Array],
    indices: Array,
    offsets: Array,
    layout: Layout,
    terms: tuple[Array, Array, Array],
    scores: Array,
) -> None:
    """Fill `scores` [draw, group, index + E, lane] with each person's gradient in the indices and the kernel's values.

    `cases` end in the tiles' `live`. `terms` are the utilities, and the kernel's gradients in them and in its values.
    """
    starts, design, modifiers, live = cases[0], as_lanes(cases[1]), as_lanes(cases[2]), as_lanes(cases[3])
    size, count, others = len(layout.signs), layout.attributes, terms[0].shape[2] - 1
    coefficients, pulls, slopes = lanes(size), lanes(size), lanes(others)
    alike = len(scores) == 1 and not offsets.shape[2]
    for group in range(len(starts) - 1):
        for draw in range(len(scores)):
            own = as_lanes(offsets)[draw % len(offsets), group % offsets.shape[1]]
            totals = as_lanes(scores)[draw, group]
            fill(totals, 0.0)
            for tile in range(starts[group], starts[group + 1]):
                if tile == (0 if alike else starts[group]) or len(layout.targets):
                    _set_coefficients(indices[draw], own, modifiers[tile], layout, coefficients)
                row, given, factor = design[tile], as_lanes(terms[1])[draw, tile], coefficients[-1] * live[tile]
                for j in range(others):
                    slopes[j] = given[j + 1] * factor
                for a in range(count):
                    pulls[a] = dot(slopes, row[a * others :])
                for c in range(len(row) - count * others):
                    for j in range(others):
                        pulls[count + c * others + j] = row[count * others + c] * slopes[j]
                for k in range(size - 1):
                    if layout.signs[k]:
                        pulls[k] *= coefficients[k]
                    totals[k] += pulls[k]
                if layout.signs[-1]:
                    pulls[-1] = dot(given, as_lanes(terms[0])[draw, tile]) * live[tile]
                    totals[size - 1] += pulls[-1]
                for k in range(len(layout.targets)):
                    totals[size + k] += pulls[layout.targets[k]] * modifiers[tile, layout.sources[k]]
                for k in range(terms[2].shape[2]):
                    totals[indices.shape[1] + k] += as_lanes(terms[2])[draw, tile, k] * live[tile]
