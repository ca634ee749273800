"""The probit as a `Kernel`: normal errors, whose covariance Sigma is a point of a sphere."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hulacli.config.simulate import SimulateConfig
from hulacli.data.store.arrays import Block, Store
from hulacli.errors import InputError
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.probit.covariance import reporting
from hulacli.models.choice.probit.covariance.angles import Independent, Sphere
from hulacli.models.choice.probit.covariance.factor_prior import calibrate, restore_prior
from hulacli.models.choice.probit.likelihood.panel.people import inequalities
from hulacli.models.choice.probit.parameters import ProbitParameters
from hulacli.models.choice.probit.people.posterior import PanelPosterior
from hulacli.models.choice.probit.posterior import ProbitPosterior
from hulacli.models.choice.probit.prediction.averaging import Averager
from hulacli.models.choice.probit.prediction.predictor import ProbitPredictor
from hulacli.models.choice.probit.simulation import NormalErrors
from hulacli.models.choice.spec import ChoiceSpec
from hulacli.models.choice.tastes.known import Known
from hulacli.numerics.arrays import Array

_MOST_INEQUALITIES = 128


class ProbitKernel:
    def __init__(self, sphere: Sphere, others: list[str], spec: ChoiceSpec) -> None:
        self.sphere, self._others, self._spec = sphere, others, spec
        self.coordinates = [f"angle[{a + 1}]" for a in range(sphere.angles - sphere.spreads)]
        self.coordinates += [f"log_spread[{k + 1}]" for k in range(sphere.spreads)]
        self.parameters = reporting.error_names(others, sphere)

    @cached_property
    def derived(self) -> list[str]:
        return reporting.sigma_names(self._others) if reporting.is_compact(self.sphere) else []

    def check(self, block: Block) -> None:
        if self._spec.random and (most := inequalities(block, self.sphere.size)) > _MOST_INEQUALITIES:
            raise InputError(
                f"data.rank: with model.random, a case may say at most {_MOST_INEQUALITIES} times that one alternative "
                f"is just above another, and ties make one say so {most:,} times. Remove model.random."
            )

    def calibrate(self) -> dict[str, Any]:
        return {"angle_prior": calibrate(self.sphere).table.tolist()}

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

    def maps(self, design: Design, state: dict[str, Any]) -> ProbitParameters:
        return ProbitParameters(design, self.sphere, state)

    def posterior(
        self, maps: ProbitParameters, store: Store, state: dict[str, Any]
    ) -> ProbitPosterior | PanelPosterior:
        prior = restore_prior(self.sphere, np.array(state["angle_prior"], float))
        counts = np.array([state["chosen"], state["offered"]])
        fixed = ProbitPosterior(maps, store, prior, self._spec.prior.coefficient_variance, counts)
        return PanelPosterior(fixed) if maps.tastes else fixed

    def predictor(self, maps: ProbitParameters, draws: Array, cases: int, known: Known | None) -> ProbitPredictor:
        return ProbitPredictor(Averager(maps, draws, cases), known)

    def errors(self, config: SimulateConfig) -> NormalErrors:
        return NormalErrors(self.sphere, self._others, config)
