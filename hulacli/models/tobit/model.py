"""The tobit as a `Model`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator
from scipy import optimize, special

from hulacli.data.store.arrays import Block, Store
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.regression.model import IndependentRows, Regression, in_pieces, weighted_sums, write_stores
from hulacli.models.regression.pointwise import RowLikelihood
from hulacli.models.regression.rows import Reader, Rows, held_at_random, nothing_left
from hulacli.models.regression.scaling import Moments, Scaling
from hulacli.models.regression.spec import RegressionSpec
from hulacli.models.tobit.posterior import ABOVE, BELOW, INSIDE, TobitPosterior, terms
from hulacli.models.tobit.prediction import Predictor, row_scores
from hulacli.numerics.arrays import Array


class TobitSpec(RegressionSpec):
    type: Literal["tobit"]
    lower: float | None = None
    upper: float | None = None

    @model_validator(mode="after")
    def _has_limits(self) -> Self:
        if self.lower is None and self.upper is None:
            raise ValueError("say where the outcome is censored, with `lower`, `upper` or both, as in lower: 0")
        if self.limits[0] >= self.limits[1]:
            raise ValueError(f"`lower` ({self.lower:g}) has to be below `upper` ({self.upper:g})")
        return self

    @property
    def limits(self) -> tuple[float, float]:
        return -np.inf if self.lower is None else self.lower, np.inf if self.upper is None else self.upper

    def sides(self, y: Array) -> Array:
        """A limit such as 0.1 that has been through a float32 column still counts as the limit."""
        with np.errstate(over="ignore"):
            lower, upper = ((y == limit) | (y == float(np.float32(limit))) for limit in self.limits)
        return np.select([lower | (y < self.limits[0]), upper | (y > self.limits[1])], [BELOW, ABOVE]).astype(np.uint8)


def _naive_fit(spec: TobitSpec, inside: Moments, counts: Array) -> tuple[float, float]:
    """The latent's mean and deviation, by maximum likelihood with no covariates.

    They set the prior's scale, which the censored outcome's own deviation would make far too small.
    """
    centre, scale = inside.mean[-1], np.sqrt(inside.covariance[-1, -1])
    limits, censored = (np.array(spec.limits) - centre) / scale, counts[1:] > 0

    def loss(point: Array) -> float:
        mean, sigma = point[0], np.exp(point[1])
        masses = special.log_ndtr((np.array([1, -1]) * (limits - mean) / sigma)[censored])
        return (counts[0] * (point[1] + (1 + mean**2) / sigma**2 / 2) - counts[1:][censored] @ masses) / counts[0]

    options = {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 2000, "initial_simplex": [[0, 0], [1, 0], [0, 1]]}
    mean, log_sigma = optimize.minimize(loss, np.zeros(2), method="Nelder-Mead", options=options).x
    return centre + scale * mean, scale * np.exp(log_sigma)


def _beyond_limits(spec: TobitSpec, reader: Reader, rows: Rows) -> str:
    """A censored outcome cannot pass its limit, so the limit may be wrong or the value a code."""
    clipped = rows.y.clip(*spec.limits)
    if not (beyond := ~np.isclose(rows.y, clipped, atol=0)).any():
        return ""
    value = rows.y[beyond][0]
    finding = f"`{reader.outcome}` is {value:g}, beyond model.{'lower' if value < clipped[beyond][0] else 'upper'}"
    advice = "Correct the limit, or list the value in data.missing_codes."
    return str(rows.frame.fault(beyond, f"{finding}, and would count as censored there. {advice}"))


def _warnings(inside: Moments, counts: Array) -> list[str]:
    warnings = []
    if not counts[1:].any():
        warnings.append("No outcome is at a limit, so this is a plain linear regression. Check the limits.")
    try:
        inside.check_covariates()
    except InputError as error:
        warnings.append(
            "Some coefficients are informed by censored rows alone, and may rest largely on the prior. Among the "
            f"uncensored rows: {error}"
        )
    return warnings


class Tobit(IndependentRows, Regression):
    """The state adds `counts`, the training rows on each side."""

    Spec = TobitSpec

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        self.spec = TobitSpec.model_validate(state["spec"])
        self._limits = [self.scaling.outcome(limit) for limit in self.spec.limits]
        self._name_parameters([], [])

    @classmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        reader, held = Reader.learn(spec, train), held_at_random(train)
        moments, inside, counts, masses = Moments(reader), Moments(reader), np.zeros(3, int), np.zeros(3)
        beyond = ""
        for rows in reader.weighing_blocks(train):
            beyond = beyond or _beyond_limits(spec, reader, rows)
            rows = rows.take(~held(rows))
            sides = spec.sides(rows.y)
            moments.add(rows)
            inside.add(rows.take(sides == INSIDE))
            counts += np.bincount(sides, minlength=3)
            masses += np.bincount(sides, rows.factors, minlength=3)
        if beyond:
            train.doubt(reader.outcome.columns, beyond)
        if not moments.count:
            raise nothing_left(train)
        if not inside.count:
            raise InputError(
                f"{train.source.name}: every `{reader.outcome}` is censored. Check model.lower and model.upper."
            )
        moments.check_covariates()
        inside.check_outcome("uncensored rows")
        scaling = Scaling.learn(moments, *_naive_fit(spec, inside, masses))
        state = cls._state(reader, scaling, moments.count, _warnings(inside, counts), moments.prior_widening(train))
        model = cls(state | {"counts": counts.tolist()})
        write_stores(model.reader, model._block, train, held, test, folder)
        return model

    def _own_block(self, rows: Rows) -> Block:
        outcome = self.scaling.outcome(rows.y.clip(*self.spec.limits))
        return {"design": self.scaling.covariates(rows), "outcome": outcome, "side": self.spec.sides(rows.y)}

    def describe(self) -> dict[str, Any]:
        counts = self.state["counts"]
        limits = {f"at {limit:g}": count for limit, count in zip(self.spec.limits, counts[1:]) if np.isfinite(limit)}
        return super().describe() | {"rows": {"uncensored": counts[0], **limits}}

    def posterior(self, store: Store) -> TobitPosterior:
        return TobitPosterior(store, self.coefficients, self.state["widening"])

    def case_likelihood(self, draws: Array) -> RowLikelihood:
        def logs(block: Block, theta: Array) -> Array:
            return terms(block, theta)[0] - np.log(self.scaling.scale) * (block["side"] == INSIDE)

        limits = [limit for limit, count in zip(self.spec.limits, self.state["counts"][1:]) if count]
        scored = "the outcome's density" + " censored at " * bool(limits) + " and ".join(map(repr, limits))
        return RowLikelihood(scored, self.reader, self._block, logs, draws)

    def _scorer(self, draws: Array) -> Callable[[Block, int], Array]:
        mean, deviation = self.scaling.scaled_naive
        naive = Predictor(np.array([[mean, np.log(deviation)]]), *self._limits)
        fitted = Predictor(draws, *self._limits)
        return partial(weighted_sums, scores=partial(row_scores, fitted, naive, self.scaling.scale), size=fitted.piece)

    def _predictor(self, draws: Array) -> Callable[[Rows], dict[str, Any]]:
        predictor, scaling = Predictor(draws, *self._limits), self.scaling

        def columns(rows: Rows) -> dict[str, Any]:
            found = in_pieces(predictor.expectations, scaling.covariates(rows), predictor.piece).T
            predicted, latent = scaling.centre + scaling.scale * found[:2]
            masses = zip(("p_lower", "p_upper"), found[2:], self._limits)
            means = {"predicted": predicted.clip(*self.spec.limits), "latent": latent}
            return means | {name: mass for name, mass, limit in masses if np.isfinite(limit)}

        return columns
