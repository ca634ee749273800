"""The multinomial probit as a `Model`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pyarrow as pa
from scipy import linalg

from hulacli.data.cluster import spread
from hulacli.data.holdout import Holdout
from hulacli.data.layouts import Layout
from hulacli.data.store import Store
from hulacli.data.tables import Table
from hulacli.models.base import Model, PredictOptions
from hulacli.models.intervals import probability_intervals
from hulacli.models.probit.covariance.factor_prior import restore_prior
from hulacli.models.probit.inputs.design import Design, Values, subset
from hulacli.models.probit.inputs.reading import blocks, learn_state, sphere_of
from hulacli.models.probit.parameters import Parameters
from hulacli.models.probit.posterior import DEFAULT_PRIOR_DEVIATION, ProbitPosterior
from hulacli.models.probit.prediction.demand import ProbitDemand
from hulacli.models.probit.prediction.predictor import Predictor, probabilities_of
from hulacli.models.probit.prediction.scoring import Scorer, part_totals, scores_of
from hulacli.models.probit.spec import ProbitSpec
from hulacli.models.scenario import ChoicePredictOptions, Scenario
from hulacli.numerics.arrays import Array

_PIECE = 2048


class Probit(Model):
    Spec = ProbitSpec

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        self.spec = ProbitSpec.model_validate(state["spec"])
        self.design, self.sphere = Design(self.spec, state["levels"], state["aliases"]), sphere_of(self.spec)
        self.chosen = np.array(state["chosen"])
        origin = (np.array(state[key]) for key in ("shift", "centre", "scale"))
        self.maps = Parameters(self.design, self.sphere, *origin)
        self.coefficients = self.maps.count
        self.to_user = linalg.block_diag(self.maps.to_user, np.eye(self.sphere.angles))
        self.coordinates = self.design.coefficient_names + [f"angle[{a + 1}]" for a in range(self.sphere.angles)]
        self._pairs, others = np.tril_indices(self.sphere.size), self.design.others
        sigmas = [f"sigma[{others[j]},{others[i]}]" for i, j in zip(*self._pairs)]
        self.parameters = self.design.coefficient_names + sigmas

    @classmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        return cls(learn_state(spec, train, test, folder))

    def describe(self) -> dict[str, Any]:
        def shares(counts: Any) -> dict[str, float]:
            by_name = dict(zip(self.design.alternatives.names, counts))
            return {name: float(by_name[name] / self.chosen.sum()) for name in self.design.listed}

        factors, variance, offered = self.sphere.factors, self.spec.prior.coefficient_variance, self.state["offered"]
        return {
            "shares": shares(self.chosen),
            "on offer": "every alternative, in every case" if min(offered) == self.chosen.sum() else shares(offered),
            "base": self.design.alternatives.names[0],
            "covariance": f"{factors} factor{'s' * (factors > 1)}" if factors else "full",
            "coefficient prior": f"N(0, {variance:g})"
            if variance
            else f"N(0, {DEFAULT_PRIOR_DEVIATION:g}^2) on standardised covariates",
        }

    def posterior(self, store: Store) -> ProbitPosterior:
        prior = restore_prior(self.sphere, np.array(self.state["angle_prior"], float))
        counts = np.array([self.chosen, self.state["offered"]])
        return ProbitPosterior(self.maps, store, prior, self.spec.prior.coefficient_variance, counts)

    def report(self, draws: Array) -> Array:
        reported = np.empty((len(draws), len(self.parameters)))
        reported[:, : self.coefficients] = draws[:, : self.coefficients] @ self.maps.to_user.T
        for start in range(0, len(draws), 1024):
            sigmas = self.sphere.sigmas(draws[start : start + 1024, self.coefficients :])
            reported[start : start + 1024, self.coefficients :] = sigmas[:, *self._pairs]
        return reported

    def predictor(self, draws: Array) -> Predictor:
        return Predictor(self.maps, draws, int(self.chosen.sum()))

    def demand(self, draws: Array) -> ProbitDemand:
        return ProbitDemand(self.design, self.maps, self.predictor(draws), draws)

    def score(self, store: Store, draws: Array) -> dict[str, Any]:
        return scores_of(np.sum(store.map(part_totals, Scorer(self.predictor(draws), self.chosen)), axis=0))

    def predict(self, table: Table, draws: Array, options: PredictOptions) -> Iterator[pa.Table]:
        design, case = self.design, table.config.case
        case = case if case and (table.config.alternative or table.source.find(case)) else None
        scorer, totals = Scorer(self.predictor(draws), self.chosen), np.zeros(5)
        names = design.alternatives.names
        asked = options if isinstance(options, ChoicePredictOptions) else ChoicePredictOptions()
        demand = ProbitDemand(design, self.maps, scorer.predictor, draws)
        scenario = Scenario(demand, not table.config.alternative, asked.changes, asked.withdrawn)
        extra = [*filter(None, [case]), *scenario.columns]
        for values in blocks(design, Layout(table), options.scores is not None, extra, input_order=True):
            if options.held_out:
                values = subset(values, Holdout(*self.state["holdout"]).mask(values.cases.numbers))
                if not len(values.cases):
                    continue
            ids = values.cases.ids(case)
            if scenario.touched:
                values = cast(Values, scenario.choice_sets(values, table))
            block = values.block(self.maps.shift)
            starts = range(0, len(values.cases), _PIECE)
            pieces = [{name: array[start : start + _PIECE] for name, array in block.items()} for start in starts]
            logs = np.vstack(spread(scorer.predictor.log_probabilities, pieces))
            if options.scores is not None:
                totals += scorer.totals(logs, block["choice"])
                options.scores.update(scores_of(totals))
            probabilities = probabilities_of(logs)
            columns = {f"p_{name}": probabilities[:, names.index(name)] for name in design.listed}
            predicted = pa.array(names).take(logs.argmax(axis=1))
            columns = {case or "row": ids, **columns, "predicted": predicted}
            if asked.intervals:
                lower, upper = probability_intervals(demand, values, probabilities)
                for name in design.listed:
                    columns |= {f"lower_{name}": lower[:, names.index(name)]}
                    columns |= {f"upper_{name}": upper[:, names.index(name)]}
            yield pa.table(columns)
