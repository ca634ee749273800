"""Sampling weights and counts.

As read, they are an array [case, 2] of the two. A store has `count`, and `weight`, which is their product: the factor
on the case's log-likelihood.
"""

import numpy as np

from hulacli.data.cells.frames import Frame
from hulacli.data.covariates.expressions import Expression
from hulacli.data.covariates.terms import expression_of
from hulacli.data.store.arrays import Block, Store, StoreWriter
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

_LARGEST = {"weight": 1e30, "count": 1e9}
# Times the mean. Cases that weigh more than each of these are subsampled on their own.
_HEAVY = (2.5, 8.0, 30.0)


class Weighing:
    """Reads a table's weights and counts. Unless they are `required`, it may lack their columns, and is not watched."""

    def __init__(self, table: Table, required: bool = False) -> None:
        self._table, self._expressions = table, dict[str, Expression]()
        for key in (key for key in _LARGEST if getattr(table.config, key)):
            expression = expression_of(getattr(table.config, key), f"data.{key}", table.source)
            absent = [column for column in expression.columns if not table.source.find(column)]
            if absent and required:
                table.source.require(absent[0], f"data.{key}")
            if absent:
                table.notes.append(f"{table.source.name} has no column '{absent[0]}', so every case has a {key} of 1.")
            else:
                self._expressions[key] = expression
        table.watch(self._expressions.values() if required else [])
        self.columns = [column for each in self._expressions.values() for column in each.columns]

    def read(self, frame: Frame, rows: Array | None = None) -> Array | None:
        """NaN marks a case that is to be dropped. In long data `rows` [case, alternative] has each case's, or -1."""
        if not self._expressions:
            return None
        found = np.ones((len(frame if rows is None else rows), 2))
        for key, expression in self._expressions.items():
            found[:, int(key == "count")] = self._checked(key, expression, frame, rows)
        return found

    def _checked(self, key: str, expression: Expression, frame: Frame, rows: Array | None) -> Array:
        used = np.ones(len(frame), bool) if rows is None else np.bincount(rows[rows >= 0], minlength=len(frame)) > 0
        values = expression.numbers(frame, used)
        self._table.check_missing(frame, used & np.isnan(values), f"the {key} `{expression}` is missing")
        negative = "negative. If that stands for a missing value, list it in data.missing_codes"
        faults = {negative: values < 0, f"over {_LARGEST[key]:g}, the limit": values > _LARGEST[key]}
        if key == "count":
            faults["not a whole number. Use data.weight for sampling weights"] = abs(values - values.round()) > 1e-6
        for finding, wrong in faults.items():
            if (wrong := wrong & used).any():
                cells = frame.cells(expression.columns, int(wrong.argmax()))
                raise frame.fault(wrong, f"the {key} `{expression}` ({cells}) is {finding}.")
        values = values.round() if key == "count" else values
        if rows is None:
            return values
        each = values[np.where(rows < 0, rows.max(axis=1, keepdims=True), rows)]
        if (varies := np.ptp(each, axis=1) > 0).any():
            case = int(varies.argmax())
            raise frame.fault(
                rows[case][rows[case] >= 0],
                f"the {key} `{expression}` varies within a case, from {each[case].min():g} to {each[case].max():g}. "
                "It has to be the same in all the rows of one.",
            )
        return each.max(axis=1)


def stored_weights(weights: Array | None) -> dict[str, Array]:
    return {} if weights is None else {"weight": weights.prod(axis=1), "count": weights[:, 1]}


def factors_of(weights: Array | None, cases: int) -> Array:
    """[case]: what it counts for in a mean."""
    return np.ones(cases) if weights is None else weights.prod(axis=1)


def weights_in(block: Block, name: str = "weight") -> Array:
    """[case]: a stored block's `weight` or `count`, which is 1 if it has none."""
    return block[name] if name in block else np.ones(len(next(iter(block.values()))))


def counted(store: Store) -> int:
    return int(store.arrays["count"].sum()) if "count" in store.arrays else store.cases


def weightless(table: Table, weights: Array | None, cases: int) -> Array:
    """[case]: which count for nothing. They are tallied in the table."""
    none = factors_of(weights, cases) == 0
    table.weightless += int(none.sum())
    return none


def check_weighed(table: Table, cases: int, coefficients: int = 0) -> None:
    """Blame the weights, and not the covariates, if they leave too few training cases for the coefficients."""
    if table.weightless and cases <= min(coefficients, table.weightless):
        keys = " times ".join(f"data.{key}" for key in (*_LARGEST, "quantity") if getattr(table.config, key))
        which = f"all the training cases but {cases:,}" if cases else "every training case"
        raise InputError(f"{table.source.name}: {keys} is 0 for {which}. Check that it is the right column.")


def normalise(writer: StoreWriter) -> float:
    """Give the sampling weights a mean of 1. Returns the factor that did so."""
    if not writer.has("weight"):
        return 1.0
    counted, weighed = (sum(piece.sum() for piece in writer.pieces(name)) for name in ("count", "weight"))
    # Fewer digits keep the weights' original scale out of the last ones.
    writer.rewrite("weight", lambda piece: (piece * (counted / weighed)).astype(np.float32).astype(float))
    return float(counted / weighed)


def split_by_weight(strata: Array, weights: Array | None) -> Array:
    """Strata in which the heavy units are apart from the light."""
    if weights is None:
        return strata
    classes = np.searchsorted(weights.mean() * np.array(_HEAVY), weights).astype(np.uint16)
    return strata.astype(np.uint16) * (len(_HEAVY) + 1) + classes
