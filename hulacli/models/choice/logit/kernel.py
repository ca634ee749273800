"""The logit as a `Kernel`: Gumbel errors of scale 1, which go together within a nest.

A nest's lambda is Phi of its coordinate, whose standard normal prior makes lambda uniform.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from hulacli.config.simulate import SimulateConfig
from hulacli.data.choices.ranks import NO_PLACE
from hulacli.data.store.arrays import Block, Store
from hulacli.errors import InputError
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.kernel import Simulator, new_terms
from hulacli.models.choice.likelihood.sums import empty_lanes
from hulacli.models.choice.likelihood.tiles import Tiles
from hulacli.models.choice.logit.simulation import GumbelErrors
from hulacli.models.choice.logit.terms import Nests, set_log_probabilities, set_terms
from hulacli.numerics.arrays import Array

_LEAST_LAMBDA, _ONE = 1e-6, np.ones((1, 1), np.float32)


class _StandardNormal:
    def __init__(self, size: int) -> None:
        self.centre = np.full(size, 0.5)

    def log_density(self, coordinates: Array) -> tuple[float, Array]:
        return float(-coordinates @ coordinates / 2), -coordinates

    def rivals(self, coordinates: Array) -> list[Array]:
        return []


class LogitKernel:
    """`nests` has the positions of each one's alternatives, out of `count`. Its values are the lambdas."""

    def __init__(self, nests: dict[str, list[int]], count: int) -> None:
        self._named, self._count, self.derived = nests, count, list[str]()
        self.coordinates, self.parameters = ([f"{word}[{name}]" for name in nests] for word in ("nest", "lambda"))
        alone = sorted(set(range(count)).difference(*nests.values()))
        members = [*nests.values(), *[alone] * bool(alone)]
        self._nests = Nests(np.concatenate(members), np.cumsum([0, *map(len, members)]))

    def check(self, block: Block) -> None:
        if self._named and "rank" in block and "worst" not in block:
            places = np.sort(block["rank"], axis=1)
            last = np.where(places == NO_PLACE, 0, places).max(axis=1, keepdims=True)
            if ((places[:, 1:] == places[:, :-1]) & (places[:, 1:] < last)).any():
                raise InputError(
                    "data.rank: with model.nests, only the last place of a ranking may be tied. Remove model.nests."
                )

    def check_nests(self, store: Store) -> None:
        for name, members in self._named.items():
            masks = (offers({"available": store.arrays["available"][part]}, self._count) for part in store.parts)
            if not any(mask[:, members].sum(axis=1).max() > 1 for mask in masks):
                raise InputError(
                    f"model.nests.{name}: no training case offers two of its alternatives, so its lambda cannot be "
                    "estimated. Remove it."
                )

    def calibrate(self) -> dict[str, Any]:
        return {}

    def describe(self) -> dict[str, str]:
        return {"errors": "Gumbel" + f", in the nests {', '.join(self._named)}" * bool(self._named)}

    def report(self, draws: Array) -> Array:
        return special.ndtr(draws)

    values = report

    def derive(self, draws: Array, size: int) -> Iterator[Array]:
        return iter(())

    def correlations(self, draws: Array) -> Array:
        return np.zeros((0, 0))

    def prior(self, state: dict[str, Any]) -> _StandardNormal:
        return _StandardNormal(len(self._named))

    def jacobian(self, coordinates: Array) -> Array:
        return np.diag(np.exp(-(coordinates**2) / 2) / np.sqrt(2 * np.pi))

    def simulated(self, ranked: bool) -> bool:
        return False

    def nanoseconds(self, points: int, whole: bool) -> float:
        return 2.0 + self._count + 3 * len(self._named)

    def _lambdas(self, values: Array) -> Array:
        if not self._named:
            return _ONE
        lambdas = np.ones((len(values), len(self._nests.edges) - 1), np.float32)
        lambdas[:, : values.shape[1]] = np.maximum(values, _LEAST_LAMBDA)
        return lambdas

    def terms(
        self, utilities: Array, tiles: Tiles, values: Array, simulator: Simulator | None, sloped: bool
    ) -> tuple[Array, Array, Array]:
        terms = new_terms(utilities, values, sloped)
        places = tiles.places if tiles.ranked and tiles.choice.shape[1] == 1 else None
        set_terms(utilities, (tiles.offered, tiles.choice), places, self._nests, self._lambdas(values), terms)
        return terms

    def log_probabilities(self, utilities: Array, tiles: Tiles, values: Array, simulator: Simulator | None) -> Array:
        set_log_probabilities(
            utilities, tiles.offered, self._nests, self._lambdas(values), logs := empty_lanes(*utilities.shape[:-1])
        )
        return logs

    def errors(self, config: SimulateConfig, ranked: bool) -> GumbelErrors:
        if ranked and self._named:
            raise InputError("data.rank: `hula simulate` draws no rankings with model.nests. Use data.choice.")
        return GumbelErrors(dict(zip(self.parameters, self._named.values())), self._count, config)
