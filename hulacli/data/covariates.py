"""A covariate of the config as columns of numbers: itself, or a dummy for each level but the first."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hulacli.data.expressions import Expression
from hulacli.data.frames import Frame
from hulacli.data.sources import Source
from hulacli.data.tables import Table
from hulacli.errors import InputError, listing
from hulacli.numerics.arrays import Array

MOST_LEVELS = 500


def as_expression(text: str, source: Source) -> str:
    """Put a column's name in backticks if it would not be read as one."""
    return f"`{text}`" if not text.isidentifier() and "`" not in text and source.find(text) else text


def text_levels(table: Table, columns: Iterable[str]) -> dict[str, list[str]]:
    """The sorted levels of those columns that hold text."""
    columns = list(dict.fromkeys(columns))
    text = {name for frame in (table.frames(columns) if columns else []) for name in columns if frame.is_text(name)}
    levels: dict[str, set[str]] = {name: set() for name in text}
    for frame in table.frames(sorted(text)) if text else []:
        for name in text:
            levels[name].update(frame.labels(name).levels)
            if len(levels[name]) > MOST_LEVELS:
                raise InputError(
                    f"{table.source.name}: the text column '{name}' has more than {MOST_LEVELS} levels, the limit for "
                    "a category. If it is an id, take it out of the model."
                )
    return {name: sorted(found) for name, found in levels.items()}


@dataclass(frozen=True)
class Covariate:
    """`levels` is None for a number."""

    name: str
    levels: list[str] | None = None

    @property
    def names(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={level}" for level in self.levels[1:]]

    def values(self, expression: Expression, frame: Frame, used: Array | None = None) -> Array:
        """[row, name], not finite where a value is missing. Only the rows in the mask `used` have to be valid."""
        if self.levels is None:
            return expression.numbers(frame)[:, None]
        labels = frame.labels(str(expression.bare_column))
        positions = labels.positions(self.levels)
        unseen = (positions == -2) & (True if used is None else used)
        if unseen.any():
            raise frame.fault(
                unseen,
                f"column '{expression.bare_column}' holds {labels.levels[labels.codes[unseen][0]]!r}, a level that the "
                f"training data did not have. Recode it as one of {listing(self.levels)}, or leave these rows out.",
            )
        return np.where(positions[:, None] < 0, np.nan, positions[:, None] == np.arange(1, len(self.levels)))


def check_rank(gram: Array, names: list[str], constant: Array, meaning: str) -> None:
    """Refuse covariates that are marked `constant` or that the Gram matrix shows to be collinear."""
    if constant.any():
        raise InputError(f"{listing(np.array(names)[constant])}: {meaning} Take it out of the model.")
    scale = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    involved = (abs(vectors[:, values < 1e-10]) > 1e-3).any(axis=1)
    if involved.any():
        raise InputError(
            f"These covariates are collinear, so the data cannot tell their coefficients apart: "
            f"{listing(np.array(names)[involved], 12)}. Take one of them out of the model."
        )
