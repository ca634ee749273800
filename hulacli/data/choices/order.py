"""The column of data.order, which says when a case took place."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hulacli.data.cells.frames import Frame
from hulacli.numerics.arrays import Array


def times_of(frame: Frame, column: str | None) -> Array:
    """[row], from numbers or ISO dates. Without a column all are tied, and ties follow input order."""
    if column is None:
        return np.zeros(len(frame))
    if frame.holds_numbers(column):
        times = replace(frame, watcher=None).numbers(column)
    else:
        labels = frame.labels(column)
        dates = pd.to_datetime(pd.Series(labels.levels), format="ISO8601", errors="coerce", utc=True)
        times = labels.by_row((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), np.nan)
    if (unknown := ~np.isfinite(times)).any():
        raise frame.fault(
            unknown,
            f"data.order needs numbers, or dates such as 2024-03-31 ({frame.cells([column], int(unknown.argmax()))}). "
            "Correct it, or leave such cases out with data.where.",
        )
    return times
