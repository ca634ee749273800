"""The parameters from which a probit's data is simulated."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from hulacli.config.simulate import SimulateConfig
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.tastes.normal import random_names, spread_names
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

log = logging.getLogger("hulacli")

DRAWN_DEVIATION = 0.5


@dataclass(frozen=True)
class Truth:
    """`coefficients` [r] in reported order and `sigma` [J, J], with trace J; `drawn` names those left to chance.

    The `random` coefficients have `deviations` and `correlations` across people.
    """

    design: Design
    coefficients: Array
    sigma: Array
    drawn: list[str]
    random: list[str]
    deviations: Array
    correlations: Array

    @property
    def taste_root(self) -> Array:
        return self.deviations[:, None] * np.linalg.cholesky(self.correlations)

    def reported(self) -> dict[str, float]:
        others, pairs = self.design.others, zip(*np.tril_indices(len(self.sigma)))
        sigma = {f"sigma[{others[j]},{others[i]}]": float(self.sigma[i, j]) for i, j in pairs}
        names = self.design.coefficient_names + spread_names(self.random, self.design.spec.correlated is not False)[0]
        values = np.r_[self.coefficients, self.deviations, self.correlations[np.tril_indices(len(self.random), -1)]]
        return dict(zip(names, values.tolist())) | ({} if self.design.spec.covariance == "independent" else sigma)


def _correlations(given: dict[str, float], pairs: dict[str, tuple[int, int]], size: int) -> Array:
    correlations = np.eye(size)
    for name in given.keys() & pairs.keys():
        if correlations[pairs[name]] not in (0, given[name]):
            raise InputError(f"simulate.parameters.{name}: its mirror image differs. Keep one.")
        correlations[pairs[name]] = correlations[pairs[name][::-1]] = given[name]
    if size and np.linalg.eigvalsh(correlations)[0] <= 1e-12:
        raise InputError("simulate.parameters: no tastes can have these correlations. Those left out are 0.")
    return correlations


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
    random = random_names(design)
    deviations = [f"sd[{name}]" for name in random]
    places = list(enumerate(random)) if design.spec.correlated is not False else []
    pairs = {f"cor[{a},{b}]": (i, j) for i, a in places for j, b in places if i != j}
    for name in given:
        if name in deviations and given[name] < 0:
            raise InputError(f"simulate.parameters.{name}: a deviation cannot be negative.")
        if name not in (known := [*names, *deviations, *pairs, *entries]):
            hint = suggestion(name, known)
            raise InputError(
                f"simulate.parameters: the model has no parameter '{name}'.{hint} It has "
                f"{listing(known)}; the base, {design.alternatives.names[0]}, has none."
            )
    given_entries = {name: value for name, value in given.items() if name in entries}
    if design.spec.covariance == "independent" and (given_entries or config.loadings):
        log.warning("Warning: model.covariance is independent, so a fit cannot recover the Sigma that is given.")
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
    drawn |= {
        name: generator(seed, "truth", name).uniform(0.5, 1.5) * DRAWN_DEVIATION
        for name in deviations
        if name not in given
    }
    variance = np.trace(sigma) / len(others)
    rescaled = abs(variance - 1) > 0.001  # less than that is the rounding of a Sigma that was meant to have trace J
    if rescaled:
        log.warning(
            "Warning: trace(Sigma) is %.4g, and fits report it as %s. The truth is the same model on that scale: "
            "Sigma divided by %.4g, and the coefficients by %.4g.",
            *(np.trace(sigma), len(others), variance, variance**0.5),
        )
    values = np.array([(drawn | given)[name] for name in names + deviations]) / (variance**0.5 if rescaled else 1)
    tastes = random, values[len(names) :], _correlations(given, pairs, len(random))
    return Truth(design, values[: len(names)], sigma / variance, list(drawn), *tastes)
