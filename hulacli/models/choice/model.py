"""The multinomial probit as a `Model`."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pyarrow as pa
from scipy import linalg

from hulacli.data.choices.layouts import Layout
from hulacli.data.choices.people import Split
from hulacli.data.store.arrays import Store
from hulacli.data.store.cluster import spread
from hulacli.data.tables.table import Table
from hulacli.models.base import ROW, Model, PredictOptions
from hulacli.models.choice.inputs.design import Design, Values, subset
from hulacli.models.choice.inputs.outside import offer_notes
from hulacli.models.choice.inputs.reading import blocks, learn_state, sphere_of
from hulacli.models.choice.prediction.demand import ProbitDemand
from hulacli.models.choice.prediction.intervals import probability_intervals
from hulacli.models.choice.prediction.people import PeoplePredictor
from hulacli.models.choice.prediction.pointwise import ProbitLikelihood
from hulacli.models.choice.prediction.scenario import ChoicePredictOptions, Scenario
from hulacli.models.choice.prediction.scoring import Scorer, scores_of, store_scores
from hulacli.models.choice.probit.covariance import reporting
from hulacli.models.choice.probit.covariance.angles import Independent
from hulacli.models.choice.probit.covariance.factor_prior import restore_prior
from hulacli.models.choice.probit.parameters import Parameters
from hulacli.models.choice.probit.people.posterior import PanelPosterior
from hulacli.models.choice.probit.posterior import DEFAULT_PRIOR_DEVIATION, ProbitPosterior
from hulacli.models.choice.probit.predictor import Predictor, probabilities_of
from hulacli.models.choice.spec import ProbitSpec
from hulacli.models.choice.tastes.known import Known, write_people
from hulacli.models.choice.tastes.omega import PRIOR_SCALE
from hulacli.numerics.arrays import Array

log = logging.getLogger("hulacli")

_PIECE = 2048


class Probit(Model):
    Spec, takes_weights = ProbitSpec, True

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        self.spec = ProbitSpec.model_validate(state["spec"])
        self.design = Design(self.spec, state["levels"], state["aliases"], state["factors"])
        self.sphere = sphere_of(self.spec)
        self.chosen = np.array(state["chosen"])
        self._rows = state["rows"]
        self.maps = Parameters(self.design, self.sphere, state)
        tastes, others = self.maps.tastes, self.design.others
        self.coefficients, self.tastes = self.maps.count, tastes.names if tastes else []
        self.clustered_by = state.get("panel") or (None if tastes else state.get("person"))
        own = [f"angle[{a + 1}]" for a in range(self.sphere.angles - self.sphere.spreads)]
        own += [f"log_spread[{k + 1}]" for k in range(self.sphere.spreads)]
        self.coordinates = self.design.coefficient_names + own
        self.coordinates[self.maps.omega.start : self.maps.omega.start] = tastes.coordinates if tastes else []
        self.to_user = linalg.block_diag(self.maps.to_user, np.eye(len(self.coordinates) - self.coefficients))
        of_errors = reporting.error_names(others, self.sphere)
        self.parameters = self.design.coefficient_names + (tastes.parameters if tastes else []) + of_errors

    @classmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        return cls(learn_state(spec, train, test, folder))

    def describe(self) -> dict[str, Any]:
        def shares(counts: Any) -> dict[str, float]:
            by_name = dict(zip(self.design.alternatives.names, counts))
            return {name: float(by_name[name] / self.chosen.sum()) for name in self.design.listed}

        factors, variance, offered = self.sphere.factors, self.spec.prior.coefficient_variance, self.state["offered"]
        facts: dict[str, Any] = {
            "shares": shares(self.chosen),
            "on offer": "every alternative, in every case" if min(offered) == self.chosen.sum() else shares(offered),
            "base": self.design.alternatives.names[0],
            "covariance": f"{factors} factor{'s' * (factors > 1)}"
            if factors
            else "independent"
            if isinstance(self.sphere, Independent)
            else "full",
            "coefficient prior": f"N(0, {variance:g})"
            if variance
            else "pooled over the alternatives, with a learnt centre and spread"
            if self.sphere.pooled
            else f"N(0, {DEFAULT_PRIOR_DEVIATION:g}^2) on standardised covariates",
        }
        if (outside := self.design.alternatives.outside) is not None:
            facts["outside"] = self.design.alternatives.names[outside]
        if "people" in self.state:
            facts["people"] = f"{self.state['people']:,}, " + (
                f"by {self.state['person']}" if "person" in self.state else "one a case"
            )
        if self.tastes:
            facts["random"] = ", ".join(self.tastes) + (" (uncorrelated)" if self.spec.correlated is False else "")
            facts["prior of their deviations"] = f"half-t with scale {PRIOR_SCALE:g}, on standardised covariates"
        return facts

    def posterior(self, store: Store) -> ProbitPosterior | PanelPosterior:
        prior = restore_prior(self.sphere, np.array(self.state["angle_prior"], float))
        counts = np.array([self.chosen, self.state["offered"]])
        pooled = ProbitPosterior(self.maps, store, prior, self.spec.prior.coefficient_variance, counts)
        return PanelPosterior(pooled) if self.tastes else pooled

    def report(self, draws: Array) -> Array:
        reported = np.empty((len(draws), len(self.parameters)))
        reported[:, : self.coefficients] = draws[:, : self.coefficients] @ self.maps.to_user.T
        for start in range(0, len(draws), 1024):
            angles, omegas = (draws[start : start + 1024, part] for part in (self.maps.angles, self.maps.omega))
            spreads = [self.maps.tastes.report(omegas)] if self.maps.tastes else []
            reported[start : start + 1024, self.coefficients :] = np.hstack(
                [*spreads, reporting.reported(self.sphere, angles)]
            )
        return reported

    def derived(self) -> list[str]:
        return reporting.sigma_names(self.design.others) if reporting.is_compact(self.sphere) else []

    def derive(self, draws: Array, size: int) -> Iterator[Array]:
        tables = self.sphere.factor_table(self.sphere.points(draws[:, self.maps.angles]))
        for start in range(0, self.sphere.size * (self.sphere.size + 1) // 2 * reporting.is_compact(self.sphere), size):
            yield reporting.sigma_entries(tables, slice(start, start + size))

    def predictor(self, draws: Array) -> Predictor:
        return Predictor(self.maps, draws, round(self.chosen.sum()))

    def _people(self, draws: Array, population: bool = False) -> PeoplePredictor:
        if population or not (self.tastes and "person" in self.state):
            return PeoplePredictor(self.predictor(draws))
        return PeoplePredictor(self.predictor(draws), Known(self.folder, len(self.tastes)), self.state["person"])

    def demand(self, draws: Array) -> ProbitDemand:
        return ProbitDemand(self.design, self._people(draws), draws)

    def case_likelihood(self, draws: Array) -> ProbitLikelihood:
        return ProbitLikelihood(self.design, self.predictor(draws), draws, self.state)

    def write_people(self, store: Store, draws: Array, people: Path, tastes: Path) -> None:
        write_people(store, self.predictor(draws), list(self.tastes), people, tastes)

    def score(self, store: Store, draws: Array) -> dict[str, Any]:
        return store_scores(store, Scorer(self._people(draws), self.chosen, self._rows), self.design)

    def predict(self, table: Table, draws: Array, options: PredictOptions) -> Iterator[pa.Table]:
        design, config, layout = self.design, table.config, Layout(table)
        case = config.case_columns if config.long or all(map(table.source.find, config.case_columns)) else []
        person = [config.person] if config.person and table.source.find(config.person) else []
        asked = options if isinstance(options, ChoicePredictOptions) else ChoicePredictOptions()
        people, totals = self._people(draws, asked.population), np.zeros(6)
        recognition = people.recognition()
        scorer, robust = Scorer(people, self.chosen, self._rows), asked.robust_draws if asked.intervals else None
        demand = ProbitDemand(design, people, draws) if robust is None else self.demand(robust)
        scenario = Scenario(demand, not config.long, asked.changes, asked.withdrawn, self.state["ranges"])
        split = Split(layout, self.state["holdout"][2]) if options.held_out else None
        table.notes += offer_notes(design, layout, self.state)
        if (blank := self.state["blank"]) not in scenario.withdrawn:
            layout.check_blank(design.alternatives, blank)
        for values in blocks(design, layout, options.scores is not None, case + person + scenario.columns, True):
            if split and not len((values := subset(values, split.held(values.cases))).cases):
                continue
            ids, keys = (
                values.cases.ids(case) | (values.cases.ids(person) if person else {}),
                people.keys(values.cases),
            )
            if recognition:
                recognition.add(values.cases)
            if scenario.touched:
                values = cast(Values, scenario.choice_sets(values, table))
            block = people.with_tastes(values.block(self.maps.shift) | keys)
            starts = range(0, len(values.cases), _PIECE)
            pieces = [{name: array[start : start + _PIECE] for name, array in block.items()} for start in starts]
            logs = np.vstack(spread(people.log_probabilities, pieces))
            if options.scores is not None:
                totals += scorer.totals(logs, block)
                options.scores.update(scores_of(totals))
            columns = ids | self._columns(logs)
            if asked.intervals:
                logs = logs if robust is None else np.vstack(spread(demand.people.log_probabilities, pieces))
                columns |= self._bounds(*probability_intervals(demand, values, probabilities_of(logs)))
            yield pa.table(columns | {ROW: values.cases.frame.rows[values.cases.first_rows]})
        table.notes += scenario.extrapolation.warnings("The what-if")
        if recognition:
            counts = f"{recognition.known:,} of {recognition.cases:,}"
            log.info("%s cases are by training people, who get their own tastes.", counts)
            for warning in [] if split else recognition.warnings(table.source.name):
                log.warning("Warning: %s", warning)

    def _columns(self, logs: Array) -> dict[str, Any]:
        names, probabilities = self.design.alternatives.names, probabilities_of(logs)
        columns = {f"p_{name}": probabilities[:, names.index(name)] for name in self.design.listed}
        return columns | {"predicted": pa.array(names).take(logs.argmax(axis=1))}

    def _bounds(self, lower: Array, upper: Array) -> dict[str, Array]:
        position, ends = self.design.alternatives.names.index, {"lower": lower, "upper": upper}
        return {f"{end}_{name}": ends[end][:, position(name)] for name in self.design.listed for end in ends}
