"""The units that samplers work in: an outcome with a deviation of 1, and covariates with X'X = n I.

In them no coefficient is much above 1, however the covariates are scaled or correlated, so one weak prior suits all.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg

from hulacli.data.covariates.terms import check_rank
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.regression.rows import Reader, Rows
from hulacli.numerics.arrays import Array


class Moments:
    """The count, the total weight, and the weighted mean and covariance of the rows [x, y] added so far."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.count, self._mass, size = reader, 0, 0.0, len(reader.names) + 1
        self._shift, self._sums, self._products = np.zeros(size), np.zeros(size), np.zeros((size, size))

    def add(self, rows: Rows) -> None:
        values = np.c_[rows.x, rows.y]
        if len(rows) and not self.count:
            self._shift = np.median(values[:4095], axis=0)  # makes a constant column exactly 0
        values -= self._shift
        weighted = values if rows.weights is None else values * rows.factors[:, None]
        self.count, self._mass = self.count + len(rows), self._mass + rows.factors.sum()
        self._sums += weighted.sum(axis=0)
        self._products += weighted.T @ values

    @property
    def mean(self) -> Array:
        return self._shift + self._sums / self._mass

    @property
    def covariance(self) -> Array:
        return self._products / self._mass - np.outer(self._sums, self._sums) / self._mass**2

    @property
    def centre(self) -> Array:
        """What can be taken off each column without changing the model: its mean, if there is an intercept."""
        return np.r_[0, self.mean[1:]] * self.reader.spec.constant

    @property
    def gram(self) -> Array:
        """The mean products about `centre`."""
        return self.covariance + np.outer(self.mean - self.centre, self.mean - self.centre)

    def prior_widening(self, table: Table) -> float:
        """How much outliers that data.as_is lets in have inflated a covariate's deviation, and so narrowed a prior."""
        deviations = dict(zip(self.reader.names, np.sqrt(self.covariance.diagonal().clip(0))))
        numbers = [(name, each) for name, (covariate, each) in self.reader.covariates.items() if not covariate.levels]
        return max([1.0, *(4 * deviations[name] / table.suspects.ordinary_width([each]) for name, each in numbers)])

    def check_covariates(self) -> None:
        gram = self.gram[:-1, :-1]
        meaning = "the same in every training row (held-out rows do not count). Take it out of the model."
        check_rank(gram, self.reader.names, gram.diagonal() <= 0, meaning)

    def check_outcome(self, rows: str) -> None:
        """Refuse an outcome with no noise, for which sigma has no posterior. `rows` says which rows these are."""
        outcome, gram = self.reader.outcome, self.gram
        if self.covariance[-1, -1] <= 0:
            raise InputError(f"model.outcome: `{outcome}` is the same in all {self.count:,} {rows}. Check the column.")
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        shape = gram / np.outer(scale, scale)
        if 1 - shape[-1, :-1] @ np.linalg.lstsq(shape[:-1, :-1], shape[-1, :-1])[0] < 1e-11:
            raise InputError(
                f"model.outcome: the covariates fit `{outcome}` exactly in the {self.count:,} {rows}, which leaves no "
                "noise to model. Take out any covariate that is made from the outcome, or use more rows."
            )


@dataclass(frozen=True)
class Scaling:
    """The scaled covariates are x `whitener`, and the scaled outcome is (y - `centre`) / `scale`.

    `whitener` is upper triangular. `naive` is the mean and deviation of the outcome with no covariates.
    """

    whitener: Array
    centre: float
    scale: float
    naive: tuple[float, float]

    @classmethod
    def learn(cls, moments: Moments, mean: float, deviation: float) -> Self:
        whitener = linalg.solve_triangular(linalg.cholesky(moments.gram[:-1, :-1]), np.eye(len(moments.reader.names)))
        whitener[0] -= moments.centre[:-1] @ whitener
        centre = mean * moments.reader.spec.intercept
        return cls(whitener, float(centre), float(np.hypot(deviation, mean - centre)), (float(mean), float(deviation)))

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        return cls(np.array(state["whitener"]), state["centre"], state["scale"], tuple(state["naive"]))

    def state(self) -> dict[str, Any]:
        return vars(self) | {"whitener": self.whitener.tolist(), "naive": list(self.naive)}

    def covariates(self, rows: Rows) -> Array:
        return rows.x @ self.whitener

    def outcome(self, y: Any) -> Any:
        return (y - self.centre) / self.scale

    @property
    def scaled_naive(self) -> tuple[float, float]:
        return self.outcome(self.naive[0]), self.naive[1] / self.scale
