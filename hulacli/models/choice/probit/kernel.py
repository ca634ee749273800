"""The probit as a `Kernel`: normal errors, whose covariance Sigma is a point of a sphere."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hulacli.config.simulate import SimulateConfig
from hulacli.data.store.arrays import Block
from hulacli.errors import InputError
from hulacli.models.choice.kernel import ROUGHLY, Simulator, new_terms
from hulacli.models.choice.likelihood.tiles import Tiles
from hulacli.models.choice.probit.covariance import reporting
from hulacli.models.choice.probit.covariance.angles import Independent, Sphere
from hulacli.models.choice.probit.covariance.factor_prior import Prior, calibrate, restore_prior
from hulacli.models.choice.probit.covariance.rivals import reversed_loadings
from hulacli.models.choice.probit.likelihood.ghk_tiles import ghk_terms
from hulacli.models.choice.probit.likelihood.independent import (
    hermite_rule,
    independent_log_probabilities,
    independent_terms,
)
from hulacli.models.choice.probit.likelihood.panel.people import inequalities
from hulacli.models.choice.probit.simulation import NormalErrors
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.lattice import lattice

if TYPE_CHECKING:
    from hulacli.models.choice.probit.model import ProbitSpec

_MOST_INEQUALITIES, _CORRELATION_DRAWS = 128, 200


class _AnglePrior:
    def __init__(self, sphere: Sphere, prior: Prior) -> None:
        self.angles, self.centre, self.log_density = prior, prior.centre, prior.log_density
        self.rivals = partial(reversed_loadings, sphere, prior)


class ProbitKernel:
    def __init__(self, sphere: Sphere, others: list[str], spec: "ProbitSpec") -> None:
        self.sphere, self._others, self._spec = sphere, others, spec
        self.coordinates = [f"angle[{a + 1}]" for a in range(sphere.angles - sphere.spreads)]
        self.coordinates += [f"log_spread[{k + 1}]" for k in range(sphere.spreads)]
        self.parameters = reporting.error_names(others, sphere)

    @cached_property
    def derived(self) -> list[str]:
        return reporting.sigma_names(self._others) if reporting.is_compact(self.sphere) else []

    def check(self, block: Block) -> None:
        if self._spec.propagated and (most := inequalities(block, self.sphere.size)) > _MOST_INEQUALITIES:
            raise InputError(
                f"data.rank: with model.random and this covariance, a case may say at most {_MOST_INEQUALITIES} times "
                f"that one alternative is just above another, and ties make one say so {most:,} times. Use the logit."
            )

    def calibrate(self) -> dict[str, Any]:
        return {"angle_prior": calibrate(self.sphere).table.tolist(), "propagated": self._spec.propagated}

    def describe(self) -> dict[str, str]:
        kind = "independent" if isinstance(self.sphere, Independent) else "full"
        facts = {"covariance": f"{factors} factor{'s' * (factors > 1)}" if (factors := self.sphere.factors) else kind}
        if self.sphere.pooled and not self._spec.prior.coefficient_variance:
            facts["coefficient prior"] = "pooled over the alternatives, with a learnt centre and spread"
        return facts

    def report(self, draws: Array) -> Array:
        return reporting.reported(self.sphere, draws)

    def derive(self, draws: Array, size: int) -> Iterator[Array]:
        tables = self.sphere.factor_table(self.sphere.points(draws))
        for start in range(0, len(self.derived), size):
            yield reporting.sigma_entries(tables, slice(start, start + size))

    def correlations(self, draws: Array) -> Array:
        if isinstance(self.sphere, Independent):
            return np.zeros((0, 0))
        total = np.zeros((self.sphere.size,) * 2)
        for draw in draws[evenly_spaced(len(draws), min(len(draws), _CORRELATION_DRAWS))]:
            deviations = np.sqrt((sigma := self.sphere.at(draw).sigma).diagonal())
            total += sigma / deviations / deviations[:, None]
        return total / total[0, 0]

    def prior(self, state: dict[str, Any]) -> _AnglePrior:
        return _AnglePrior(self.sphere, restore_prior(self.sphere, np.array(state["angle_prior"], float)))

    def values(self, draws: Array) -> Array:
        """The entries of Sigma, unless it is fixed."""
        return self.sphere.sigmas(draws).reshape(len(draws), -1) if self.sphere.angles else draws

    def jacobian(self, coordinates: Array) -> Array:
        if not self.sphere.angles:
            return np.zeros((0, 0))
        units = np.eye(self.sphere.size**2).reshape(-1, self.sphere.size, self.sphere.size)
        return self.sphere.at(coordinates).pull_back((units + units.mT) / 2)

    def simulated(self, ranked: bool) -> bool:
        return self.sphere.size > 1 and (ranked or bool(self.sphere.angles))

    def nanoseconds(self, points: int, whole: bool) -> float:
        others = self.sphere.size
        each = others * (3 * points + others / 2 if self.sphere.angles else 12 if others > 1 else 3)
        return each * (1 if not whole else others + 1 if self.sphere.angles else 2)

    def _sigmas(self, values: Array) -> Array:
        size = self.sphere.size
        return (values.reshape(-1, size, size) if self.sphere.angles else (np.eye(size)[None] + 1) / 2).astype(
            np.float32
        )

    def terms(
        self, utilities: Array, tiles: Tiles, values: Array, simulator: Simulator | None, sloped: bool
    ) -> tuple[Array, Array, Array]:
        terms = new_terms(utilities, values, sloped)
        if simulator is None or simulator is ROUGHLY:
            rule = hermite_rule(utilities.shape[2], rough=simulator is ROUGHLY)
            independent_terms(utilities, tiles.offered, tiles.choice, rule, *terms[:2])
        else:
            padded = np.pad(sigma := self._sigmas(simulator.values)[0], (1, 0))
            sharpness = np.maximum(padded.diagonal() + padded.diagonal()[:, None] - 2 * padded, 1e-12) ** -0.5
            points = lattice(simulator.points, max(tiles.most_offered - 1, 1)), simulator.keys
            cases, places = (tiles.offered, tiles.choice), tiles.places if tiles.ranked else None
            ghk_terms(
                utilities, self._sigmas(values), cases, places, (simulator.utilities, sigma, sharpness), points, terms
            )
        return terms

    def log_probabilities(self, utilities: Array, tiles: Tiles, values: Array, simulator: Simulator | None) -> Array:
        logs = np.empty_like(utilities)
        if simulator is None and self.sphere.size > 1:
            independent_log_probabilities(utilities, tiles.offered, logs)
            return logs
        for k in range(utilities.shape[2]):
            choice = np.where(tiles.offered[:, k] > 0, k, tiles.offered.argmax(axis=1))[:, None].astype(np.float32)
            own = replace(tiles, choice=choice, places=tiles.places[:, :0])
            logs[:, :, k] = self.terms(utilities, own, values, simulator, False)[0]
        return logs

    def errors(self, config: SimulateConfig, ranked: bool) -> NormalErrors:
        return NormalErrors(self.sphere, self._others, config)
