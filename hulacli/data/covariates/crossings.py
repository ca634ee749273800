"""A product of categories, such as `degree * job`, as one category whose levels are their combinations.

Its first level holds, a line each, the combinations that need no coefficient.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from hulacli.data.cells.frames import MISSING, UNKNOWN, Frame, Labels
from hulacli.data.cells.spelling import loose_form
from hulacli.numerics.arrays import Array

Cell = tuple[int, ...]


def _cells(positions: Sequence[Array]) -> tuple[list[Cell], Array]:
    """The distinct combinations of some columns' positions, and [row] which it has."""
    sizes = [int(each.max(initial=0)) + 3 for each in positions]
    keys, which = np.unique(np.ravel_multi_index([each + 2 for each in positions], sizes), return_inverse=True)
    return list(map(tuple, (np.transpose(np.unravel_index(keys, sizes)) - 2).tolist())), which


def shown_cells(
    read: Callable[[list[str]], Iterable[Frame]], levels: list[list[str]], columns: list[list[str]]
) -> set[Cell]:
    """The combinations in the data. `columns` has those of each alternative."""
    found, distinct = set[Cell](), set(map(tuple, columns))
    for frame in read(sorted(set().union(*distinct))):
        for own in distinct:
            positions = [frame.labels(column).positions(known) for column, known in zip(own, levels)]
            found.update(cell for cell in _cells(positions)[0] if min(cell) >= 0)
    return found


def crossed_levels(cells: set[Cell], levels: Sequence[list[str]], margins: Iterable[Sequence[int]]) -> list[str]:
    """A level for each combination that the model's other terms, which cover these `margins`, leave undetermined.

    As in treatment contrasts, those with a first level are the last to get one. A pair that is never shown gets none.
    """
    order = sorted(cells, key=lambda cell: (-cell.count(0), cell))
    table = np.array(order).reshape(len(order), len(levels))
    groups = [np.unique(table[:, list(margin)], axis=0, return_inverse=True)[1].ravel() for margin in margins]
    rows = np.column_stack([np.ones(len(order)), *(np.eye(each.max() + 1)[each] for each in groups)])
    spanned, baseline, own = np.empty((0, rows.shape[1])), [], []
    for cell, row in zip(order, rows):
        label, new = ":".join(each[k] for each, k in zip(levels, cell)), row - spanned @ row @ spanned
        if (size := np.linalg.norm(new)) > 1e-6:
            spanned = np.vstack([spanned, new / size])
            baseline.append(label)
        else:
            own.append(label)
    return ["\n".join(baseline), *own]


def crossed_labels(frame: Frame, columns: Sequence[str]) -> Labels:
    parts = [frame.labels(column) for column in columns]
    cells, which = _cells([each.codes for each in parts])
    labels = [":".join(each.levels[k] for each, k in zip(parts, cell)) if min(cell) >= 0 else "" for cell in cells]
    return Labels(np.where(np.array(labels) == "", MISSING, np.arange(len(labels)))[which], labels)


def crossed_positions(labels: Labels, levels: list[str]) -> Array:
    """[row]: the level, or MISSING, or UNKNOWN."""

    def form(label: str) -> tuple[str, ...]:
        return tuple(map(loose_form, label.split(":")))

    known = {form(label): position for position, level in enumerate(levels) for label in level.split("\n")}
    return labels.by_row((known.get(form(label), UNKNOWN) for label in labels.levels), MISSING)
