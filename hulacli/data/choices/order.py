"""The column of data.order, which says when a case took place."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hulacli.data.cells.frames import Frame
from hulacli.numerics.arrays import Array

_YEAR_LAST = r"^(\d\d?)[./-](\d\d?)[./-](\d{4})"


def _seconds(dates: "pd.Series[str]") -> Array:
    parsed = pd.to_datetime(dates, format="ISO8601", errors="coerce", utc=True)
    return (parsed - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


def times_of(frame: Frame, column: str | None) -> Array:
    """[row], from numbers or dates. Without a column all are tied, and ties follow input order."""
    if column is None:
        return np.zeros(len(frame))
    if frame.holds_numbers(column):
        times = replace(frame, watcher=None).numbers(column)
    else:
        labels = frame.labels(column)
        dates = pd.Series(labels.levels, dtype=str)
        readings = (_seconds(dates.str.replace(_YEAR_LAST, x, regex=True)) for x in (r"\3-\1-\2", r"\3-\2-\1"))
        times, other = sorted((labels.by_row(x, np.nan) for x in readings), key=lambda x: np.isnan(x).sum())
        if np.isfinite(other).all() and (unsure := times != other).any():
            raise frame.fault(
                unsure,
                f"data.order: nothing shows whether the day or the month comes first "
                f"({frame.cells([column], int(unsure.argmax()))}). Write the dates like 2024-03-31.",
            )
    if (unknown := ~np.isfinite(times)).any():
        raise frame.fault(
            unknown,
            f"data.order needs numbers, or dates such as 2024-03-31 ({frame.cells([column], int(unknown.argmax()))}). "
            "Correct it, or leave such cases out with data.where.",
        )
    return times
