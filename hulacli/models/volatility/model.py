"""Stochastic volatility as a `Model`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa

from hulacli.config.section import Section
from hulacli.data.store.arrays import Store, StoreWriter
from hulacli.data.store.cluster import spread
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.base import Model, PredictOptions
from hulacli.models.regression.model import spaced
from hulacli.models.regression.rows import Reader, Rows, case_columns, held_at_end
from hulacli.models.regression.spec import RegressionSpec
from hulacli.models.volatility.approximation import fit_series
from hulacli.models.volatility.filtering import paths
from hulacli.models.volatility.parameters import MU_DEVIATION, PHI_BETA, SIGMA_SCALE, Parameters
from hulacli.models.volatility.posterior import VolatilityPosterior
from hulacli.numerics.arrays import Array

_SHORTEST = 20
_MANY_ZEROS, _MOST_ZEROS = 0.02, 0.2
# What filtering one return costs, in predictions of one row of a regression.
_FILTER_COST = 40
_DRAWS_AT_ONCE = 16


class VolatilitySpec(Section):
    type: Literal["stochastic-volatility"]
    outcome: str


def _joined(blocks: list[Rows]) -> Array:
    return np.concatenate([np.empty(0), *(rows.y for rows in blocks)])


def _check_returns(returns: Array, name: str) -> list[str]:
    """Refuse a series that the model cannot describe, and return warnings about one that it describes badly."""
    if len(returns) < _SHORTEST:
        raise InputError(f"model.outcome: `{name}` has {len(returns)} training returns; it needs at least {_SHORTEST}.")
    if np.ptp(returns) == 0:
        raise InputError(f"model.outcome: `{name}` is the same in every training row. Check the column.")
    zeros, warnings = np.mean(returns == 0), []
    finding = (
        f"{zeros:.0%} of `{name}` is exactly 0, which the model can only explain by a volatility near 0. Leave out "
        f'days without trading, with data.where: "{name} != 0".'
    )
    if zeros > _MOST_ZEROS:
        raise InputError(f"model.outcome: {finding}")
    if zeros > _MANY_ZEROS:
        warnings.append(finding)
    centred = returns - returns.mean()
    if (memory := centred[1:] @ centred[:-1] / (centred @ centred)) > max(0.5, 4 / np.sqrt(len(returns))):
        warnings.append(f"`{name}` has an autocorrelation of {memory:.2f}. The model is for returns, not for prices.")
    elif abs(returns.mean()) > max(0.2, 4 / np.sqrt(len(returns))) * returns.std():
        warnings.append(
            f"`{name}` has a mean of {returns.mean():.4g}, but the model takes it as 0. Subtract it in model.outcome."
        )
    return warnings


class StochasticVolatility(Model):
    """The state has `scale`, the root mean square of the training returns, and `centre`, `length` and `start`.

    A store has the scaled `returns`, and as a constant the `history` that comes before them.
    """

    Spec = VolatilitySpec

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        self.reader, self.scale = Reader(RegressionSpec(**state["spec"]), {}), state["scale"]
        self.maps = Parameters(state["centre"], state["length"])
        self.parameters, self.coordinates = ["mu", "phi", "sigma"], ["standardised_mu", "atanh_phi", "log_sigma"]
        self.to_user, self.coefficients = np.eye(3), 0

    @classmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        reader, held = Reader.learn(RegressionSpec(**spec.model_dump()), train), held_at_end(train)
        blocks = list(reader.blocks(train))
        returns = _joined([rows.take(~held(rows)) for rows in blocks])
        later = _joined(list(reader.blocks(test))) if test else _joined(blocks)[len(returns) :]
        warnings, scale = _check_returns(returns, str(reader.outcome)), float(np.sqrt(np.mean(returns**2)))
        series, maps, start = fit_series((returns / scale) ** 2)
        training, outside = StoreWriter(folder / "in"), StoreWriter(folder / "out")
        training.append({"returns": returns / scale})
        training.close({"series": series, "history": np.empty(0)})
        outside.append({"returns": later / scale})
        outside.close({"history": np.empty(0) if test else returns / scale})
        state = {"spec": {"type": spec.type, "outcome": reader.spec.outcome}, "warnings": warnings, "scale": scale}
        return cls(state | {"centre": maps.centre, "length": maps.length, "start": start.tolist()})

    def describe(self) -> dict[str, Any]:
        return {
            "outcome": str(self.reader.outcome),
            "mu prior": f"N({2 * np.log(self.scale):.4g}, {MU_DEVIATION:g}^2)",
            "phi prior": f"(1 + phi) / 2 ~ Beta({PHI_BETA[0]:g}, {PHI_BETA[1]:g})",
            "sigma prior": f"half-normal with scale {SIGMA_SCALE:g}",
        }

    def posterior(self, store: Store) -> VolatilityPosterior:
        return VolatilityPosterior(store, self.maps, np.array(self.state["start"]))

    def report(self, draws: Array) -> Array:
        return self.maps.natural(draws) + [2 * np.log(self.scale), 0, 0]

    def _paths(self, returns: Array, draws: Array, smooth: bool) -> Array:
        """`paths`, averaged over the posterior."""
        natural = self.maps.natural(spaced(draws, _FILTER_COST * self.maps.length))
        logs, means = np.full(len(returns), -np.inf), np.zeros((3, len(returns)))
        for start in range(0, len(natural), _DRAWS_AT_ONCE):
            for each in spread(partial(paths, returns, smooth), list(natural[start : start + _DRAWS_AT_ONCE])):
                logs, means = np.logaddexp(logs, each[0]), means + each[1:]
        return np.vstack([logs - np.log(len(natural)), means / len(natural)])

    def _scores(self, returns: Array, logs: Array) -> dict[str, Any]:
        """The naive forecast is normal with the training returns' mean square, which is 1 once they are scaled."""
        naive, to_user = -(np.log(2 * np.pi) + np.mean(returns**2)) / 2, np.log(self.scale)
        return {
            "cases": len(logs),
            "log_score": float(logs.mean() - to_user),
            "naive_log_score": float(naive - to_user),
        }

    def score(self, store: Store, draws: Array) -> dict[str, Any]:
        returns = store.arrays["returns"]
        logs = self._paths(np.r_[store.constant("history"), returns], draws, smooth=False)[0]
        return self._scores(returns, logs[-len(returns) :])

    def predict(self, table: Table, draws: Array, options: PredictOptions) -> Iterator[pa.Table]:
        case, held = case_columns(table), held_at_end(table) if options.held_out else None
        blocks = list(self.reader.blocks(table, extra=case))
        returns = _joined(blocks) / self.scale
        blocks = [rows.take(held(rows)) for rows in blocks] if held else blocks
        if not (count := sum(map(len, blocks))):
            return
        # One step beyond each row: the forecast that was made for it, and the one that it leads to.
        logs, forecast, mean, square = self._paths(np.append(returns, np.nan), draws, smooth=True)[:, -count - 1 :]
        if options.scores is not None:
            options.scores.update(self._scores(returns[-count:], logs[:-1]))
        columns = {
            "volatility": mean,
            "volatility_sd": np.sqrt(np.maximum(square - mean**2, 0)),
            "forecast": np.sqrt(forecast),
            "next_forecast": np.sqrt(forecast[1:]),
        }
        start = 0
        for rows in filter(len, blocks):
            span = slice(start, start := start + len(rows))
            yield rows.labelled(case, {name: self.scale * values[span] for name, values in columns.items()})
