"""How the likelihood of a sample responds to moves of the utilities, under any kernel and any tastes."""

import numpy as np
from scipy import special

from hulacli.analysis.misfit.sample import Sample
from hulacli.models.base import Rule
from hulacli.models.choice.likelihood.mixed import MixedLikelihood
from hulacli.models.choice.likelihood.people import ClassLikelihood, Likelihood
from hulacli.models.choice.likelihood.terms import Terms
from hulacli.models.choice.likelihood.tiles import Tiles, in_lanes, in_rows
from hulacli.models.choice.model import ChoiceModel
from hulacli.models.choice.parameters import Parameters
from hulacli.models.choice.tastes.classes import Classes
from hulacli.models.choice.tastes.normal import NormalTastes
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.numerics.threads import parallel_map

# Draws of a person's tastes, or else points of a simulated probability.
_POINTS = 64
_MOST_CASES, _MOST_VALUES = 20_000, 5_000_000
# The deviation of a trial error, in utility. Any size gives a score of mean 0, and a small one would be rounding.
_TRIAL_ERROR = 0.3


def _likelihood(model: ChoiceModel) -> Likelihood:
    """The general one, which a linear probit does not otherwise use."""
    own_last = model.maps.of_kernel.start > model.maps.of_tastes.start
    terms = Terms(maps := Parameters(model.design, model.state, len(model.kernel.coordinates), own_last), model.kernel)
    if isinstance(maps.tastes, NormalTastes):
        return MixedLikelihood(terms, maps.tastes)
    return ClassLikelihood(terms, maps.tastes) if isinstance(maps.tastes, Classes) else Likelihood(terms)


def affordable_cases(model: ChoiceModel) -> int:
    draws, count = _POINTS if model.spec.random else len(model.maps.of_classes), model.maps.size + 1
    gradients = draws * max(count, count**2 // 4 * model.kernel.simulated(ranked=False))
    return min(_MOST_CASES, _MOST_VALUES // max(gradients, count * model.maps.attributes, model.maps.dimension))


class Residuals:
    """At theta. A *unit* is a person if tastes differ, and otherwise a case.

    slopes     [case, taste, alternative]: the gradient of its log probability in the utilities
    shares     [case, taste]: how likely each of some tastes is, given all its person's choices
    predicted  [case, alternative]: the probabilities, given only their earlier choices
    units      [unit]: its first case, and `fitted` [unit, dimension] its score in theta
    """

    def __init__(self, model: ChoiceModel, theta: Array, sample: Sample) -> None:
        likelihood, rule = _likelihood(model), Rule(_POINTS, stream_key("check"), theta)
        self.sample, self._kernel, cases, by_person = sample, model.kernel, len(sample.offered), bool(model.tastes)
        self._tiles = tiles = Tiles.of(sample.block, likelihood.maps, np.arange(cases), by_person)
        point, stand_ins, terms = likelihood.at(theta), likelihood.stand_ins(tiles, theta), likelihood.terms
        self.units = sample.starts if by_person else np.arange(cases)
        rows = in_rows(likelihood.people(point, tiles, stand_ins, rule)[1], len(self.units))
        self.fitted = likelihood.pull_back(point, rows, theta)

        self._tastes = tastes = likelihood.components(point, tiles, stand_ins, rule)
        self._simulator = likelihood.simulator(tiles, stand_ins, rule)
        self._utilities = terms.utilities(tiles, tastes.indices, tastes.offsets)
        self._logs, slopes, _ = self._terms(self._utilities, True)
        self.slopes = self._by_case(slopes).reshape(cases, len(slopes), -1) * sample.offered[:, None]
        self.slopes[:, :, 0] = -self.slopes[:, :, 1:].sum(axis=2)
        logs = self._by_case(self._logs)
        weights = np.broadcast_to(tastes.log_weights, (len(slopes), tiles.groups, slopes.shape[-1]))
        before = in_rows(weights.swapaxes(0, 1), len(self.units))[sample.block["person"]]
        self.shares = special.softmax(before + sample.totals(logs), axis=1)
        self._mean_slopes = np.einsum("cd,cdk->ck", self.shares, self.slopes)

        forward = in_lanes(special.log_softmax(before + sample.earlier(logs), axis=1), tiles.rows).swapaxes(0, 1)
        simulator = terms.any_simulator(tiles, theta, len(slopes), max(_POINTS // len(slopes), 2))
        logs = terms.log_probabilities(tiles, tastes._replace(log_weights=forward), simulator)
        self.predicted = special.softmax(tiles.by_case(logs), axis=1)

    def _terms(self, utilities: Array, sloped: bool) -> tuple[Array, Array, Array]:
        return self._kernel.terms(utilities, self._tiles, self._tastes.values, self._simulator, sloped)

    def _by_case(self, values: Array) -> Array:
        """[case, the rest] from [taste, tile, ..., lane]."""
        return self._tiles.by_case(values.swapaxes(0, 1).reshape(values.shape[1], -1, values.shape[-1]))

    def of_term(self, term: Array) -> Array:
        """[case]: the score of a coefficient on a further attribute [case, alternative]."""
        return np.einsum("ck,ck->c", self._mean_slopes, term)

    def evidence(self, term: Array, fitted: Array | float = 0.0) -> float:
        """The mean square of a term in the choices, beyond a `fitted` one, as a share of that expected; at most 1.

        If it bears on choices so rare that the sample has none, its scores all agree, and understate their variance.
        """
        weights, chances = self.sample.weights[:, None], self.predicted
        term, other = (x - (chances * x).sum(axis=1, keepdims=True) for x in (term, fitted))
        term -= other * np.sum(weights * chances * term * other) / max(np.sum(weights * chances * other**2), 1e-300)
        found, expected = (float(np.sum(weights * each * term**2)) for each in (self.sample.chosen, chances))
        return found / max(found, expected, 1e-300)

    def of_taste(self, term: Array) -> Array:
        """That of the variance across people of such a coefficient, from how a person's cases agree with each other."""
        own = np.einsum("cdk,ck->cd", self.slopes, term)
        return np.einsum("cd,cd,cd->c", self.shares, own, self.sample.earlier(own))

    def of_error(self, term: Array) -> Array:
        """The same for one that is drawn anew in each case (McFadden and Train, 2000), by a second difference."""
        size = np.sqrt(np.mean(np.ptp(term, axis=1) ** 2)) or 1.0
        move = in_lanes(np.clip(term * _TRIAL_ERROR / size, -1, 1), self._tiles.rows)
        sides = parallel_map(lambda x: np.exp(self._terms(self._utilities + x, False)[0] - self._logs), [move, -move])
        return np.einsum("cd,cd->c", self.shares, self._by_case(np.add(*sides) - 2))
