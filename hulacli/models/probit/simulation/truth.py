"""The parameters from which a probit's data is simulated."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from hulacli.config.simulate import SimulateConfig
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.probit.inputs.design import Design
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

log = logging.getLogger("hulacli")

DRAWN_DEVIATION = 0.5


@dataclass(frozen=True)
class Truth:
    """`coefficients` [r] in reported order and `sigma` [J, J], with trace J; `drawn` names those left to chance."""

    design: Design
    coefficients: Array
    sigma: Array
    drawn: list[str]

    def reported(self) -> dict[str, float]:
        others, pairs = self.design.others, zip(*np.tril_indices(len(self.sigma)))
        sigma = {f"sigma[{others[j]},{others[i]}]": float(self.sigma[i, j]) for i, j in pairs}
        return dict(zip(self.design.coefficient_names, self.coefficients.tolist())) | sigma


def _in_order(given: dict[str, Any], others: list[str], key: str) -> list[Any]:
    if set(given) != set(others):
        raise InputError(f"simulate.{key}: give a value for each alternative but the base: {listing(others, 64)}.")
    return [given[name] for name in others]


def _factor_sigma(config: SimulateConfig, others: list[str], factors: int | None) -> Array:
    rows = [np.atleast_1d(row) for row in _in_order(config.loadings or {}, others, "loadings")]
    if len({len(row) for row in rows}) > 1:
        raise InputError("simulate.loadings: every alternative needs the same number of loadings, one for each factor.")
    if factors and len(rows[0]) > factors:
        log.warning(
            "Warning: the truth has %s factors and model.covariance %s, too few to fit it.", len(rows[0]), factors
        )
    loadings = np.array(rows)
    return loadings @ loadings.T + np.diag(np.square(_in_order(config.deviations or {}, others, "deviations")))


def _entry_sigma(given: dict[str, float], entries: dict[str, tuple[int, int]], size: int, factors: int | None) -> Array:
    sigma, seen = (np.eye(size) + 1) / 2, {}  # type: ignore[var-annotated]
    for name, value in given.items():
        row, column = sorted(entries[name])
        if seen.setdefault((row, column), value) != value:
            raise InputError(f"simulate.parameters.{name}: Sigma is symmetric, and its mirror image differs. Keep one.")
        sigma[row, column] = sigma[column, row] = value
    if given and factors and size > factors + 1:
        log.warning(
            "Warning: a factor covariance may be unable to fit this Sigma. Set model.covariance to full, or give "
            "simulate.loadings and simulate.deviations."
        )
    return sigma


def choose_truth(design: Design, config: SimulateConfig, factors: int | None, seed: int) -> Truth:
    """`factors` is that of the model to be fitted, None for a full covariance."""
    others, names, given = design.others, design.coefficient_names, config.parameters
    entries = {f"sigma[{a},{b}]": (i, j) for i, a in enumerate(others) for j, b in enumerate(others)}
    for name in given:
        if name not in names and name not in entries:
            hint = suggestion(name, [*names, *entries])
            raise InputError(
                f"simulate.parameters: the model has no parameter '{name}'.{hint} It has "
                f"{listing([*names, *entries])}; the base, {design.alternatives.names[0]}, has none."
            )
    given_entries = {name: value for name, value in given.items() if name in entries}
    if config.loadings is None:
        sigma = _entry_sigma(given_entries, entries, len(others), factors)
    elif given_entries:
        raise InputError("simulate: give Sigma either by `loadings` and `deviations` or by its entries, not both.")
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            sigma = _factor_sigma(config, others, factors)
    if not np.isfinite(sigma).all() or np.linalg.eigvalsh(sigma)[0] <= 1e-12 * np.trace(sigma):
        raise InputError(
            "simulate: Sigma is not positive definite. Raise its diagonal or lower the other entries; those left out "
            "are 1 on the diagonal and 0.5 elsewhere."
        )

    drawn = {name: generator(seed, "truth", name).normal(0, DRAWN_DEVIATION) for name in names if name not in given}
    variance = np.trace(sigma) / len(others)
    rescaled = abs(variance - 1) > 0.001  # less than that is the rounding of a Sigma that was meant to have trace J
    if rescaled:
        log.warning(
            "Warning: trace(Sigma) is %.4g, and fits report it as %s. The truth is the same model on that scale: "
            "Sigma divided by %.4g, and the coefficients by %.4g.",
            *(np.trace(sigma), len(others), variance, variance**0.5),
        )
    coefficients = np.array([drawn[name] if name in drawn else given[name] for name in names])
    return Truth(design, coefficients / (variance**0.5 if rescaled else 1), sigma / variance, list(drawn))
