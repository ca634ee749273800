"""The errors of a simulated probit."""

import logging
from typing import Any

import numpy as np

from hulacli.config.simulate import SimulateConfig
from hulacli.errors import InputError, listing
from hulacli.models.choice.probit.covariance.angles import Independent, Sphere
from hulacli.models.choice.probit.covariance.reporting import sigma_names
from hulacli.numerics.arrays import Array

log = logging.getLogger("hulacli")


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


class NormalErrors:
    """`sphere` is that of the model to be fitted. Sigma gets the trace J."""

    def __init__(self, sphere: Sphere, others: list[str], config: SimulateConfig) -> None:
        entries = {f"sigma[{a},{b}]": (i, j) for i, a in enumerate(others) for j, b in enumerate(others)}
        given = {name: value for name, value in config.parameters.items() if name in entries}
        self.names, self._reported = list(entries), [] if isinstance(sphere, Independent) else sigma_names(others)
        if isinstance(sphere, Independent) and (given or config.loadings):
            log.warning("Warning: model.covariance is independent, so a fit cannot recover the Sigma that is given.")
        if config.loadings is None:
            sigma = _entry_sigma(given, entries, len(others), sphere.factors)
        elif given:
            raise InputError("simulate: give Sigma either by `loadings` and `deviations` or by its entries, not both.")
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                sigma = _factor_sigma(config, others, sphere.factors)
        if not np.isfinite(sigma).all() or np.linalg.eigvalsh(sigma)[0] <= 1e-12 * np.trace(sigma):
            raise InputError(
                "simulate: Sigma is not positive definite. Raise its diagonal or lower the other entries; those left "
                "out are 1 on the diagonal and 0.5 elsewhere."
            )
        variance = np.trace(sigma) / len(others)
        self._sigma, self.scale = sigma / variance, 1.0
        if abs(variance - 1) > 0.001:  # less than that is the rounding of a Sigma that was meant to have trace J
            self.scale = variance**0.5
            log.warning(
                "Warning: trace(Sigma) is %.4g, and fits report it as %s. The truth is the same model on that scale: "
                "Sigma divided by %.4g, and the coefficients by %.4g.",
                *(np.trace(sigma), len(others), variance, self.scale),
            )

    def reported(self) -> dict[str, float]:
        return dict(zip(self._reported, self._sigma[np.tril_indices(len(self._sigma))].tolist()))

    def draw(self, cases: int, random: np.random.Generator) -> Array:
        return random.standard_normal((cases, len(self._sigma))) @ np.linalg.cholesky(self._sigma).T
