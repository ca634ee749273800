"""Posterior predictive probabilities: integrals averaged over draws, each paired with a share of one lattice's points.

Every case uses the same points, and how many points and draws it gets depends only on the case and on the run. So its
prediction does not depend on its position or on the other rows.
"""

import copy
from functools import cached_property

import numpy as np
from scipy import special

from hulacli.data.store.arrays import Block
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.probit.covariance.draws import errors_of
from hulacli.models.choice.probit.likelihood.factor.integrator import Factor, SharedPoints
from hulacli.models.choice.probit.likelihood.integrator import Entries, Integrator, Point
from hulacli.models.choice.probit.parameters import ProbitParameters
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced, herd
from hulacli.numerics.lattice import lattice
from hulacli.numerics.random import generator

_FEWEST_POINTS, _MOST_POINTS = 32, 4096
_POINTS_PER_UNIT_OF_PROBABILITY = 1024
_MOST_POINTS_PER_DRAW, _FEWEST_POINTS_PER_DRAW = 16, 4
_MOST_DRAWS, _MOST_HERDED = 4096, 512
# With D draws whose mean is exact, a utility of posterior variance v leaves an error of about 0.3 v / sqrt(D).
_ROOT_DRAWS_PER_VARIANCE, _WIDE_VARIANCE = 500, 0.1
# Beyond so many alternatives, a case's integrals share their points. These are for one factor.
_FEWEST_SHARING, _SHARED_POINTS, _SHARED_POINTS_PER_DRAW = 16, 256, 32


def _power_of_two(least: Array | float) -> Array:
    return 2 ** np.ceil(np.log2(np.maximum(least, 1))).astype(int)


def _draws_needed(likely: Array, variances: Array) -> Array:
    return _power_of_two(np.minimum((_ROOT_DRAWS_PER_VARIANCE * variances * np.minimum(5 * likely, 1)) ** 2, 1e9))


class Averager:
    """Predicts from theta [draw, dimension]. `cases` is the size of the training data.

    `integrator` is for single probabilities, and `whole` for all of a case's. With random coefficients a
    block needs `tastes`, which are the population's unless this predictor is `for_known`.
    """

    def __init__(self, parameters: ProbitParameters, draws: Array, cases: int) -> None:
        self.parameters, self.count = parameters, parameters.sphere.size + 1
        self._draws, self._coefficients = draws, draws[:, : parameters.count] @ parameters.to_stored.T
        self._angles, pieces = draws[:, parameters.of_kernel], -(-len(draws) // 512)
        omegas = ((roots := self._roots(piece)) @ roots.mT for piece in np.array_split(draws, pieces))
        self._root = np.linalg.cholesky(np.sum([omega.sum(axis=0) for omega in omegas], axis=0) / len(draws))
        self.errors = errors_of(parameters, self._angles)
        self.integrator, self._known = self.errors.integrator, False
        self.centre = parameters.point(
            self._coefficients.mean(axis=0), self.errors.centre, self._root, self.errors.factored
        )
        self.whole = SharedPoints if self.integrator is Factor and self.count > _FEWEST_SHARING else self.integrator
        # Few cases leave a wide posterior, which takes more draws to average over.
        points = _power_of_two(np.clip(2e6 / cases, _FEWEST_POINTS, _MOST_POINTS))
        self.draws = int(points // np.clip(_MOST_POINTS // points, _FEWEST_POINTS_PER_DRAW, _MOST_POINTS_PER_DRAW))
        # Among many alternatives most are improbable, and need few points for the same absolute error.
        self.fewest = int(max(_FEWEST_POINTS, min(points, 2 ** np.floor(np.log2(4 * _MOST_POINTS / self.count)))))
        self._rules: dict[tuple[int, int], list[tuple[Point, Integrator]]] = {}
        self._most_draws = min(_MOST_DRAWS, int(_power_of_two(len(draws))))

    @cached_property
    def _covariances(self) -> Array:
        """[2, J, A + C, A + C]: of the coefficients in each utility, over the posterior and then across people."""
        parameters, size, tastes = self.parameters, self.count - 1, self.centre.tastes.T
        deviations = self._coefficients - self.centre.coefficients
        if self._known and parameters.tastes:
            deviations = deviations - deviations @ (parameters.tastes.directions @ parameters.tastes.from_stored).T
            tastes = 0 * tastes
        places = [
            np.r_[: parameters.attributes, parameters.attributes + j : parameters.count : size] for j in range(size)
        ]
        return np.array(
            [
                [x[:, own].T @ x[:, own] / count for own in places]
                for x, count in ((deviations, len(deviations)), (tastes, 1))
            ]
        )

    def _roots(self, draws: Array) -> Array:
        tastes = self.parameters.tastes
        return (
            np.zeros((len(draws), 0, 0)) if tastes is None else tastes.omega.roots(draws[:, self.parameters.of_tastes])
        )

    def for_known(self) -> "Averager":
        """For people whose tastes are as own_tastes.py has them."""
        other = copy.copy(self)
        other._known, other._rules = True, {}
        vars(other).pop("_covariances", None)
        return other

    @cached_property
    def _herded(self) -> Array:
        return herd(self._draws, _MOST_HERDED)

    def representatives(self, count: int) -> list[Point]:
        """Evenly spaced draws, whose quantiles stand for the posterior's."""
        return self._recentred(evenly_spaced(len(self._angles), min(count, len(self._angles))))

    def _recentred(self, chosen: Array) -> list[Point]:
        """Some draws, moved so that their mean is that of all the draws: that removes most of their error."""
        coefficients, errors = self._coefficients[chosen], self.errors.recentred(chosen)
        coefficients = coefficients + self.centre.coefficients - coefficients.mean(axis=0)
        roots = self._roots(self._draws[chosen])
        roots = self._root @ np.linalg.inv(np.linalg.cholesky((roots @ roots.mT).mean(axis=0))) @ roots
        points = [
            self.parameters.point(*each, self.errors.factored) for each in zip(coefficients, errors, np.tril(roots))
        ]
        return [self.parameters.held(point, self.centre) for point in points] if self._known else points

    def best_draws(self, count: int) -> list[Point]:
        """Up to so many draws, whose moments stand for the posterior's."""
        few = count <= len(self._herded)
        return self._recentred(self._herded[:count]) if few else self.representatives(count)

    def _rule(self, points: int, draws: int) -> list[tuple[Point, Integrator]]:
        if (points, draws) not in self._rules:
            size = self.integrator.dimensions(self.centre)
            shifted = (lattice(points, size) + generator("prediction").random(size, np.float32)) % 1
            chosen = self.best_draws(draws)  # there may be fewer, and every point has to go to one of them
            self._rules[points, draws] = [
                (point, self.whole(shifted[index :: len(chosen) if self.count > 2 else points].copy(), 0, self.centre))
                for index, point in enumerate(chosen)
            ]
        return self._rules[points, draws]

    def _utility_variances(self, design: Array) -> Array:
        """[case, alternative]: the posterior variance of its mean utility, over that across people.

        A rare level or a far price makes it large.
        """
        size, variances = self.count - 1, np.zeros((len(design), self.count))
        split = self.parameters.attributes * size
        for j, (covariance, across) in enumerate(zip(*self._covariances)):
            own = np.hstack([design[:, j:split:size], design[:, split:]]).astype(float)
            noise = 1 + ((own @ across) * own).sum(axis=1) if across.any() else 1
            variances[:, j + 1] = ((own @ covariance) * own).sum(axis=1) / noise
        return variances

    def wide(self, block: Block) -> bool:
        """Whether each probability of most of these cases takes thousands of draws of its own."""
        if self.whole is SharedPoints or "slots" in block:
            return False
        some = block["design"][:: len(block["design"]) // 256 + 1]
        return bool(np.median(self._utility_variances(some).max(axis=1)) > _WIDE_VARIANCE)

    def _log_mean(self, block: Block, rows: Array, alternatives: Array, points: int, draws: int) -> Array:
        return self.whole.log_mean(Entries.of(block, rows, alternatives), self._rule(points, draws))

    def _own_efforts(self, logs: Array, variances: Array) -> tuple[Array, Array]:
        """Both errors are roughly in proportion to the probability, so likely alternatives get more points and draws.

        Under a wide posterior the first pass cannot tell which those are.
        """
        likely = np.where(variances > _WIDE_VARIANCE, 1.0, np.exp(logs))
        draws = _draws_needed(likely, variances)
        points = _power_of_two(likely * _POINTS_PER_UNIT_OF_PROBABILITY * (0, 0.25, 0.5, 1)[min(self.count - 2, 3)])
        draws = np.minimum(np.maximum(draws, points // 128), self._most_draws)
        return np.maximum(points, draws * _FEWEST_POINTS_PER_DRAW), draws

    def _shared_efforts(self, logs: Array, variances: Array, rows: Array) -> tuple[Array, Array]:
        """The same for all of a case's entries: what the most doubtful of them needs."""
        # The first pass had too few draws to reach the posterior's tails, where a faint alternative may be likely.
        likely = special.ndtr(special.ndtri_exp(np.minimum(logs, 0)) + np.sqrt(variances) + variances)
        np.maximum.at(needs := np.zeros(rows.max(initial=0) + 1, int), rows, _draws_needed(likely, variances))
        draws = np.minimum(needs, self._most_draws)[rows]
        # The lattice's errors cancel only between draws that are alike.
        return np.maximum(draws * _SHARED_POINTS_PER_DRAW, (draws > 4) * 4 * _SHARED_POINTS), draws

    def log_probabilities(self, block: Block) -> Array:
        """[case, alternative], with the base first, and minus infinity for an unavailable alternative."""
        rows, alternatives = np.nonzero(offers(block, self.count))
        first = self.fewest, min(self.draws, self.fewest // _FEWEST_POINTS_PER_DRAW, self._most_draws)
        if shared := self.whole is SharedPoints:
            fewest = _SHARED_POINTS << 2 * max(SharedPoints.dimensions(self.centre) - 2, 0)
            first = max(fewest, first[1] * _SHARED_POINTS_PER_DRAW), first[1]
        logs, variances = self._log_mean(block, rows, alternatives, *first), self._utility_variances(block["design"])
        if shared:
            points, draws = self._shared_efforts(logs, variances[rows, alternatives], rows)
        else:
            points, draws = self._own_efforts(logs, variances.max(axis=1)[rows])
        tiers = np.maximum(points, first[0]) * (2 * _MOST_DRAWS) + np.maximum(draws, first[1])
        for code in np.unique(tiers):
            if (effort := divmod(int(code), 2 * _MOST_DRAWS)) != first:
                tier = tiers == code
                logs[tier] = self._log_mean(block, rows[tier], alternatives[tier], *effort)
        table = np.full((len(block["available"]), self.count), -np.inf)
        table[rows, alternatives] = logs
        table -= table.max(axis=1, keepdims=True)
        return table - np.log(np.exp(table).sum(axis=1, keepdims=True))
