"""Posteriors whose people have tastes of their own, with those as the latents of the paper's algorithm."""

from typing import Any

from hulacli.data.store.arrays import Store
from hulacli.models.choice.likelihood.gibbs import PopulationStep
from hulacli.models.choice.likelihood.mixed import MixedLikelihood
from hulacli.models.choice.likelihood.residuals import ResidualTarget
from hulacli.models.choice.posterior import ChoicePosterior
from hulacli.numerics.arrays import Array


class MixedPosterior(ChoicePosterior):
    likelihood: MixedLikelihood

    def __init__(self, likelihood: MixedLikelihood, store: Store, state: dict[str, Any]) -> None:
        super().__init__(likelihood, store, state)
        self._target: tuple[Array, ResidualTarget] | None = None

    def centre(self, draws: Array) -> Array:
        return self.maps.centre(draws)

    def residual_target(self, reference: Array) -> ResidualTarget:
        with self._lock:
            if self._target is None or self._target[0] is not reference:
                self._target = (
                    reference,
                    ResidualTarget(
                        self.likelihood,
                        self.store,
                        lambda part: self.part(part).tiles,
                        reference,
                        PopulationStep(self.likelihood, self.prior),
                    ),
                )
            return self._target[1]
