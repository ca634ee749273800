"""A design, a kernel and tastes as a `Model`."""

import logging
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from hulacli.data.choices.layouts import Layout
from hulacli.data.choices.people import Split
from hulacli.data.store.arrays import Store
from hulacli.data.store.cluster import spread
from hulacli.data.tables.table import Table
from hulacli.models.base import ROW, Model, PredictOptions
from hulacli.models.choice.demand import Demand
from hulacli.models.choice.inputs.derived import earlier_choice
from hulacli.models.choice.inputs.design import Design, subset
from hulacli.models.choice.inputs.outside import offer_notes
from hulacli.models.choice.inputs.reading import blocks, read_state
from hulacli.models.choice.latents import ClassPosterior, MixedPosterior
from hulacli.models.choice.likelihood.mixed import MixedLikelihood
from hulacli.models.choice.likelihood.people import ClassLikelihood, Likelihood
from hulacli.models.choice.likelihood.terms import Terms
from hulacli.models.choice.packing import in_small_parts
from hulacli.models.choice.parameters import PRIOR_DEVIATION, Parameters
from hulacli.models.choice.pooling import estimated_spreads, offered_centre
from hulacli.models.choice.posterior import ChoicePosterior
from hulacli.models.choice.prediction.base import Predictor
from hulacli.models.choice.prediction.intervals import probability_intervals
from hulacli.models.choice.prediction.pointwise import ChoiceLikelihood
from hulacli.models.choice.prediction.predictor import TastePredictor
from hulacli.models.choice.prediction.scenario import ChoicePredictOptions, Scenario
from hulacli.models.choice.prediction.scoring import Scorer, scores_of, store_scores
from hulacli.models.choice.prior import MANY_ALTERNATIVES
from hulacli.models.choice.screening import check_modifiers, check_price
from hulacli.models.choice.spec import ChoiceSpec
from hulacli.models.choice.tastes.class_search import class_state, relabelled
from hulacli.models.choice.tastes.classes import Classes
from hulacli.models.choice.tastes.known import Known, write_people
from hulacli.models.choice.tastes.normal import NormalTastes
from hulacli.numerics.arrays import Array

log = logging.getLogger("hulacli")

_PIECE = 2048


def probabilities_of(logs: Array) -> Array:
    """Never 0 for an available alternative, however far in the tail."""
    return np.where(np.isneginf(logs), 0.0, np.maximum(np.exp(logs), 1e-300))


class ChoiceModel(Model):
    """A kernel's subclass needs only its `Spec`."""

    Spec: ClassVar[type[ChoiceSpec]]
    takes_weights = True

    def __init__(self, state: dict[str, Any]) -> None:
        super().__init__(state)
        self.spec, self.chosen = self.Spec.model_validate(state["spec"]), np.array(state["chosen"])
        self.design = design = Design(self.spec, state["levels"], state["aliases"], state["factors"])
        design.shares, design.stage = np.array(state.get("shares", design.shares)), state.get("first_stage", {})
        self.kernel = self.spec.kernel(design.others)
        self.maps = maps = self._parameters()
        self.coefficients, self.tastes = maps.of_classes.size, maps.tastes.names if maps.tastes else []
        self.clustered_by = state.get("panel") or (None if maps.tastes else state.get("person"))
        self.parameters = maps.names + self.kernel.parameters
        self.coordinates, self.to_user = maps.coordinates(self.kernel.coordinates)
        self.signed = {
            place: design.coefficient_names[k]
            for k in np.flatnonzero(maps.links.signs)
            for place in maps.of_classes[:, k]
        }

    @property
    def robust_to(self) -> str:
        return " and to ".join(filter(None, [super().robust_to, "the first stage's error" * bool(self.design.stage)]))

    def _parameters(self) -> Parameters:
        return Parameters(self.design, self.state, len(self.kernel.coordinates), own_last=False)

    @property
    def _pooled(self) -> bool:
        """Whether its prior is `ChoicePrior`, with spreads that are to be estimated."""
        many = self.maps.size + 1 >= MANY_ALTERNATIVES and len(self.maps.by_alternative) > 0
        fixed = self.spec.has_classes or self.spec.prior.coefficient_variance
        return many and not fixed and type(self.maps) is Parameters

    def _crowding(self) -> list[str]:
        """A warning if the coefficients that are not pooled inflate the others by about half a standard error."""
        spec, maps, cases = self.spec, self.maps, self.chosen.sum()
        vague, offered = maps.of_classes.size - maps.by_alternative.size * self._pooled, sum(self.state["offered"])
        own = {"classes": spec.has_classes, "shifts.intercept": "intercept" in (spec.shifts or {})}
        keys = [f"model.{key}" for key, given in (own | {"specific": spec.specific}).items() if given]
        weak = type(maps) is Parameters and not spec.prior.coefficient_variance
        return [
            f"With {' and '.join(keys)} there are {vague:,} coefficients with vague priors, for {cases:,.0f} cases "
            "that offer few alternatives each. That may inflate every coefficient. Fit fewer, or set model.prior."
        ] * bool(keys and weak and maps.size + 1 >= MANY_ALTERNATIVES and 2 * vague > offered / cases**0.5)

    @cached_property
    def _terms(self) -> Terms:
        return Terms(self.maps, self.kernel)

    def _likelihood(self) -> Likelihood:
        if isinstance(tastes := self.maps.tastes, NormalTastes):
            return MixedLikelihood(self._terms, tastes)
        return ClassLikelihood(self._terms, tastes) if isinstance(tastes, Classes) else Likelihood(self._terms)

    @classmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        model = cls(read_state(spec, train, test, folder))
        model.state |= model.kernel.calibrate()
        store = Store(folder / "in", memory=0)
        if model.spec.shifts or model.spec.scale:
            check_modifiers(model.design, model.kernel, store, model.state)
        if model.maps.in_money:
            check_price(model.design, model.kernel, store, model.state)
        if model._pooled:
            if model.spec.intercepts and min(model.state["offered"]) < 0.999 * model.chosen.sum():
                centre = offered_centre(model.maps, store).tolist()
                model = cls(model.state | {"centre": centre + model.state["centre"][len(centre) :]})
            model.state["spreads"] = estimated_spreads(model.posterior(store), model.state).tolist()
        model.state["warnings"] += model._crowding()
        if model.spec.has_classes:
            model.state |= class_state(model.posterior(store))
        return model

    def describe(self) -> dict[str, Any]:
        def shares(counts: Any) -> dict[str, float]:
            by_name = dict(zip(self.design.alternatives.names, counts))
            return {name: float(by_name[name] / self.chosen.sum()) for name in self.design.listed}

        variance, offered = self.spec.prior.coefficient_variance, self.state["offered"]
        facts: dict[str, Any] = {
            "shares": shares(self.chosen),
            "on offer": "every alternative, in every case" if min(offered) == self.chosen.sum() else shares(offered),
            "base": self.design.alternatives.names[0],
            **self.kernel.describe(),
        }
        usual = f"N(0, {variance:g})" if variance else f"N(0, {PRIOR_DEVIATION:g}^2) on standardised covariates"
        facts.setdefault("coefficient prior", usual + ", and pooled over the alternatives" * ("spreads" in self.state))
        if (outside := self.design.alternatives.outside) is not None:
            facts["outside"] = self.design.alternatives.names[outside]
        if "people" in self.state:
            facts["people"] = f"{self.state['people']:,}, " + (
                f"by {self.state['person']}" if "person" in self.state else "one a case"
            )
        if self.spec.habit:
            facts["habit"] = f"{self.state['openings']:,} first cases are conditioned on, and not counted"
        return facts | (self.maps.tastes.describe() if self.maps.tastes else {})

    def posterior(self, store: Store) -> Any:
        if isinstance(likelihood := self._likelihood(), MixedLikelihood):
            return MixedPosterior(likelihood, store, self.state)
        return (ClassPosterior if self.maps.tastes else ChoicePosterior)(likelihood, store, self.state)

    def relabelled(self, theta: Array) -> Array:
        if not self.spec.has_classes:
            return theta
        return relabelled(self.maps, theta, np.array(self.state["modes"][0]), np.array(self.state["class_weights"]))

    def report(self, draws: Array) -> Array:
        reported = np.empty((len(draws), len(self.parameters)))
        for start in range(0, len(draws), 1024):
            some = draws[start : start + 1024]
            reported[start : start + 1024] = np.hstack(
                [self.maps.report(some), self.kernel.report(some[:, self.maps.of_kernel])]
            )
        return reported

    def derived(self) -> list[str]:
        return self.kernel.derived

    def derive(self, draws: Array, size: int) -> Iterator[Array]:
        return self.kernel.derive(draws[:, self.maps.of_kernel], size)

    def predictor(self, draws: Array, population: bool = False) -> Predictor:
        own = self.tastes and "person" in self.state and not population
        return self._predictor(draws, Known(self.folder, self.state["person"]) if own else None)

    def _predictor(self, draws: Array, known: Known | None) -> Predictor:
        return TastePredictor(self._likelihood(), draws, self.state["rows"], self.state.get("people", 1), known)

    def demand(self, draws: Array, population: bool = False) -> Demand:
        """From theta [draw, dimension]."""
        return Demand(self.design, self.maps, self.kernel, self.predictor(draws, population), draws)

    def case_likelihood(self, draws: Array) -> ChoiceLikelihood:
        return ChoiceLikelihood(self.design, self.demand(draws, population=True), self.state)

    def write_people(self, store: Store, draws: Array, people: Path, tastes: Path) -> None:
        summarise = self.predictor(draws, population=True).people
        write_people(store, summarise, len(self.tastes), self.maps.case_values, people, tastes)

    def score(self, store: Store, draws: Array) -> dict[str, Any]:
        if isinstance(predictor := self.predictor(draws), TastePredictor):
            store = in_small_parts(store, self.maps.case_values)
        return store_scores(store, predictor, Scorer(self.chosen, self.state["rows"]), self.design)

    def predict(self, table: Table, draws: Array, options: PredictOptions) -> Iterator[pa.Table]:
        design, config, layout = self.design, table.config, Layout(table)
        case = config.case_columns if config.long or all(map(table.source.find, config.case_columns)) else []
        person = [config.person] if config.person and table.source.find(config.person) else []
        asked = options if isinstance(options, ChoicePredictOptions) else ChoicePredictOptions()
        own, totals, unknown = self.demand(draws, asked.population), np.zeros(6), 0
        recognition = own.predictor.known and own.predictor.known.recognition()
        scorer, robust = Scorer(self.chosen, self.state["rows"]), asked.robust_draws if asked.intervals else None
        demand = own if robust is None else self.demand(robust, asked.population)
        scenario = Scenario(demand, not config.long, asked.changes, asked.withdrawn, self.state["ranges"])
        split = Split(layout, self.state["holdout"][2]) if options.held_out else None
        table.notes += offer_notes(design, layout, self.state)
        if (blank := self.state["blank"]) not in scenario.withdrawn:
            layout.check_blank(design.alternatives, blank)
        for values in blocks(design, layout, options.scores is not None, case + person + scenario.columns, True):
            if split and not len((values := subset(values, split.held(values.cases))).cases):
                continue
            ids = values.cases.ids(case) | (values.cases.ids(person) if person else {})
            unknown += int((earlier_choice(values.cases) < 0).sum()) if self.spec.habit else 0
            if recognition:
                recognition.add(values.cases)
            if scenario.touched:
                values = scenario.choice_sets(values, table)
            block = own.block(values)
            starts = range(0, len(values.cases), _PIECE)
            pieces = [{name: array[start : start + _PIECE] for name, array in block.items()} for start in starts]
            logs = np.vstack(spread(own.predictor.log_probabilities, pieces))
            if options.scores is not None:
                for which, picks in values.picks():
                    totals += scorer.totals(logs[which], block if picks is values else own.block(picks))
                options.scores.update(scores_of(totals))
            columns = ids | self._columns(logs)
            if asked.intervals:
                logs = logs if robust is None else np.vstack(spread(demand.predictor.log_probabilities, pieces))
                columns |= self._bounds(*probability_intervals(demand, values, probabilities_of(logs)))
            yield pa.table(columns | {ROW: values.cases.frame.rows[values.cases.first_rows]})
        table.notes += scenario.extrapolation.warnings("The what-if")
        if unknown:
            table.notes.append(f"{unknown:,} cases follow no known choice, so their habit is at the training shares.")
        for note in own.held_fixed if scenario.touched else []:
            log.info("%s", note)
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
