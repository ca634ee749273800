"""The ordered probit's keys, and its outcome as a position among ordered levels."""

from collections import Counter
from typing import Any, Literal

import numpy as np
import pyarrow as pa
from pydantic import field_validator

from hulacli.config.section import check_distinct
from hulacli.data.cells.frames import CODES, MISSING, UNKNOWN, Frame, Labels
from hulacli.data.cells.spelling import MISSING_MARKS, is_number, loose_form
from hulacli.data.checks.suspect_codes import APART, stray_codes
from hulacli.data.covariates.expressions import Expression
from hulacli.data.covariates.terms import as_expression, in_order
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.regression.rows import Reader
from hulacli.models.regression.spec import RegressionSpec
from hulacli.numerics.arrays import Array

MOST_LEVELS = 101


class OrderedSpec(RegressionSpec):
    type: Literal["ordered-probit"]
    levels: list[str] | None = None
    intercept: bool = False

    @field_validator("intercept")
    @classmethod
    def _no_intercept(cls, value: bool) -> bool:
        if value:
            raise ValueError("an ordered probit has cuts in place of an intercept. Remove this key")
        return value

    @field_validator("levels")
    @classmethod
    def _ordered(cls, value: list[str]) -> list[str]:
        check_distinct(map(loose_form, value))
        if not 2 <= len(value) <= MOST_LEVELS:
            raise ValueError(f"list from 2 to {MOST_LEVELS} levels, the lowest first")
        return value

    @property
    def constant(self) -> bool:
        return True


def _labels(outcome: Expression, frame: Frame) -> Labels:
    if outcome.bare_column:
        return frame.labels(outcome.bare_column)
    return Frame({"": pa.array(outcome.numbers(frame))}, frame.rows, frame.locate, True).labels("")


def observed_levels(spec: OrderedSpec, table: Table) -> list[str]:
    """Only numbers say what their order is. The codes of value labels do not: 9 may stand for "don't know" there."""
    outcome, found = Expression(as_expression(spec.outcome, table.source), "model.outcome"), Counter[str]()
    for frame in table.frames(outcome.columns):
        found.update(level for level in _labels(outcome, frame).levels if level.lower() not in MISSING_MARKS)
        if len(found) > MOST_LEVELS:
            raise InputError(
                f"model.outcome: `{outcome}` has more than {MOST_LEVELS} different values, the limit for levels. Check "
                "that it is the right column, or group its values."
            )
    if not all(map(is_number, found)):
        raise InputError(
            f"model.levels: `{outcome}` holds labels ({listing(found, 12)}), whose order hula does not guess. List "
            "them from the lowest to the highest."
        )
    if len(levels := in_order(found)) < 2:
        raise InputError(f"model.outcome: `{outcome}` has {'only one value' if levels else 'no value'}. It needs two.")
    gaps = np.diff(numbers := np.array(levels, float))
    far = [levels[end] for end in (0, -1) if gaps[end] > APART * (np.ptp(numbers) - gaps[end]) > 0]
    if stray := ", ".join(stray_codes(levels) or far):
        raise InputError(
            f"model.outcome: `{outcome}` holds {stray}, apart from its other values ({listing(levels, 12)}). If that "
            f"stands for a missing value, set `data.missing_codes: [{stray}]`. If it is a level, list model.levels."
        )
    return levels


class LevelReader(Reader):
    """y counts the levels from 0. x is led by a constant, against which the covariates are centred."""

    spec: Any

    def _outcomes(self, frame: Frame) -> Array:
        labels, levels, codes = _labels(self.outcome, frame), self.spec.levels, f"{self.outcome.bare_column}{CODES}"
        found = labels.positions(levels)
        if codes in frame.columns:
            found = np.where(found == UNKNOWN, frame.labels(codes).positions(levels), found)
        found[(found == UNKNOWN) & (labels.positions(MISSING_MARKS) >= 0)] = MISSING
        if (unknown := found == UNKNOWN).any():
            label = labels.levels[labels.codes[unknown.argmax()]]
            raise frame.fault(
                unknown,
                f"`{self.outcome}` is {label[:60]!r}, which is not one of the levels ({listing(levels, 12)})."
                f"{suggestion(label, levels)} Correct it, add it to model.levels, or filter with data.where.",
            )
        return np.where(found == MISSING, np.nan, found)
