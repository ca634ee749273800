"""`hula-cv`'s gradients on an ill-conditioned posterior: from fixed batches of the data, taken in a cycle.

Control variates fail where the parameters roam far, as hundreds of weakly identified loadings do: the noise that is
left costs as many steps as the subsample saves. But the errors of batches that make up the whole sum to 0. In a cycle
they make a chain oscillate faster than it can follow, and do not heat it as random ones would. A cycle has to be short
beside the posterior's period, which is 2 pi, unless the batches agree so well that there is hardly any oscillation.

As with Kapitza's pendulum, the oscillation's mean kinetic energy adds to the potential, which draws a chain to where
the batches agree. That bias is measured, and taken off.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from hulacli.models.base import Rule, score_factors
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.base import Phase
from hulacli.samplers.geometry.integration_error import fix_rule
from hulacli.samplers.geometry.mode import SEARCH_POINTS, hyper_widths_of, subsample_density
from hulacli.samplers.geometry.preparation import suit_reparam
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.gradients import SPREAD_SHIFT, SUBSAMPLE_NOISE, Estimate, Gradients
from hulacli.samplers.integrated.langevin import Langevin
from hulacli.samplers.integrated.sketching import FINE_POINTS, Sketching
from hulacli.samplers.integrated.warm_up import WarmUp

# A cycle of up to SHORT_CYCLE leapfrog steps is too short to resonate with the stiffest directions.
SHORT_CYCLE, _LONGEST_CYCLE, _LEAPFROG = 6, 24, 0.3
# A standard normal's squares mix best with 1. Less lets a chain coast along the directions that the map leaves wide.
_FRICTION = 0.75
STEPS = Langevin(_LEAPFROG**2 / 2, float(np.exp(-_FRICTION * _LEAPFROG)))
# The deviation of the oscillation's energy over the posterior. Beyond it, too much of the bias would be left.
_MOST_OSCILLATION = 0.6
# The same for a longer cycle, which needs too faint a one to matter; and the share that it may add to the variances.
_FAINT_OSCILLATION, _FAINT_HEAT = 0.12, 0.005
_WORTH_LENGTHENING = 1.2
# A short cycle that oscillates less than it may gets longer steps, by up to this factor.
_LONGEST_STEPS = 1.25
# Past the first three windows, pilots go on only while their gradients are steeper than the map has them.
_WINDOWS, _SETTLED, _BEND_SLACK = (48, 96, 168, 240, 360, 480, 600), 1.3, 0.08
_FIRST_TRIAL_POINTS, _TRIAL_POINTS = 6, 24
# Pilots may have this many times the noise, which is measured at so many points.
_PILOT_NOISE, _NOISE_POINTS = 4.0, 4
# After burn-in. A step is so short that a draw from each would only add to the files and to the work on them.
_STEPS_A_DRAW = 3
_PIECE_VALUES = 2_500_000


def _balanced(features: Array, count: int) -> Array:
    """One of so many batches for each row [unit, feature], such that the batches' sums nearly agree.

    The rows go a round at a time, the most unusual first, each to the batch whose sum it does most to cancel.
    """
    features = features - features.mean(axis=0)
    order = np.argsort(-np.einsum("ij,ij->i", features, features), kind="stable")
    batches, totals = np.zeros(len(order), int), np.zeros((count, features.shape[1]), features.dtype)
    for start in range(0, len(order), count):
        rows = features[some := order[start : start + count]]
        batches[some] = linear_sum_assignment(rows @ totals.T)[1]
        totals[batches[some]] += rows
    return batches


def balanced_batches(target: Target, rule: Rule, count: int, points: Array) -> Array:
    """Each unit's batch. Within each stratum, they agree on how the scores change from x = 0 to these values of x."""
    posterior, variables = target.posterior, target.variables
    order, size = np.argsort(posterior.strata, kind="stable"), max(_PIECE_VALUES // posterior.dimension, 64 * count)

    def scores(units: Array, theta: Array) -> tuple[Array, Array]:
        return score_factors(posterior.subsample(units, np.ones(len(units)), rule), theta)

    places = [(variables.theta(x), variables.jacobian(x)) for x in (0 * points[0], *points)]
    maps = [(theta, (scores(order[:1], theta)[1] @ jacobian).astype(np.float32)) for theta, jacobian in places]

    def of_piece(start: int) -> Array:
        units = order[start : start + size]
        at_centre, *others = (scores(units, theta)[0] @ matrix for theta, matrix in maps)
        changes = np.nan_to_num(np.hstack([each - at_centre for each in others]), posinf=0, neginf=0)
        cuts = [0, *np.flatnonzero(np.diff(posterior.strata[units].astype(int))) + 1, len(units)]
        # The shift shares out the strata that are too small for a whole round.
        return np.concatenate([(_balanced(changes[a:b], count) + start + a) % count for a, b in pairwise(cuts)])

    batches = np.zeros(posterior.size, np.uint8)
    batches[order] = np.concatenate(parallel_map(of_piece, range(0, posterior.size, size)))
    return batches


def _summed(values: Array) -> Array:
    """The running sums over a cycle [batch, dimension], about their mean."""
    sums = np.cumsum(values - values.mean(axis=0), axis=0)
    return sums - sums.mean(axis=0)


class Cycle:
    """`batches` has each unit's, and `rule` integrates them. Each batch's error at x = 0 is taken off.

    Make a new one when the target's rule or its variables change.
    """

    def __init__(self, target: Target, rule: Rule, batches: Array) -> None:
        count, self._rule = int(batches.max()) + 1, rule
        self._target, self._units = target, [np.flatnonzero(batches == batch) for batch in range(count)]
        centre = target.variables.theta(np.zeros(target.posterior.dimension))
        at_centre = np.array([self._of_batch(centre, batch) for batch in range(count)])
        self._errors = [target.slopes(centre, error) for error in at_centre - at_centre.mean(axis=0)]

    def _of_batch(self, theta: Array, batch: int) -> Array:
        weights = np.full(len(self._units[batch]), float(len(self._units)))
        return subsample_density(self._target.posterior, self._units[batch], weights, self._rule)(theta)[1]

    def gradient(self, x: Array, number: int, missed: Callable[[Array], Array] = np.zeros_like) -> Array:
        """Estimates of the gradient of log p(x), whose mean over a cycle is exact. `missed` adds to that in theta."""
        target, batch = self._target, number % len(self._units)

        def likelihood(theta: Array) -> tuple[float, Array]:
            return 0.0, self._of_batch(theta, batch) - target.linear(theta, self._errors[batch])[1] + missed(theta)

        return target.variables.of(target.corrected(likelihood))(x)[1]

    def oscillation(self, points: Array) -> tuple[Array, Array]:
        """Its energy [point] and its bias [point, dimension] at these values of x, for STEPS."""

        def at(x: Array) -> tuple[float, Array]:
            gradients = np.array([self.gradient(x, batch) for batch in range(len(self._units))])
            momenta = _LEAPFROG * _summed(gradients)
            moves = _LEAPFROG * np.roll(_summed(momenta), 1, axis=0)
            moved = [self.gradient(x + move, batch) for batch, move in enumerate(moves)]
            return momenta.var(axis=0).sum() / 2, np.mean(moved - gradients, axis=0)

        energies, biases = zip(*parallel_map(at, list(points)))
        return np.array(energies), np.array(biases)


def _fitted_bias(points: Array, biases: Array) -> Array:
    """[2, dimension]: rows a and b for the bias a - (b . x) b, whose slope is along the mean's own direction."""
    mean = biases.mean(axis=0)
    direction = mean / max(np.linalg.norm(mean), 1e-300)
    along = points @ direction
    slope = (along - along.mean()) @ (biases @ direction) / len(along) / max(along.var(), 1.0)
    # Only a bias that narrows is met, and never so strongly that nothing would hold a chain.
    slope = np.clip(slope, -0.5 / max(along.var(), 1.0), 0)
    return np.array([mean - slope * along.mean() * direction, np.sqrt(-slope) * direction])


def plan(target: Target, rule: Rule, batches: Array, points: Array) -> tuple[Array, Array, Langevin]:
    """As many batches as oscillate mildly at these typical values of x, their bias under STEPS, and the steps to take.

    The energy grows at most as the cube of their number, and as the square of the leapfrog step.
    """
    may_grow = True
    while (count := int(batches.max()) + 1) > 1:
        energies, biases = Cycle(target, rule, batches).oscillation(points)
        deviation, heat = np.nan_to_num([energies.std(), 2 * energies.mean() / points.shape[1]], nan=np.inf) + 1e-12
        excess = max(deviation / _FAINT_OSCILLATION, heat / _FAINT_HEAT)
        wanted = min(int(count / np.cbrt(excess)), _LONGEST_CYCLE, len(batches))
        if max(count, wanted) <= SHORT_CYCLE:
            wanted = min(int(count / np.cbrt(deviation / _MOST_OSCILLATION)), count)
        elif wanted < count:
            wanted = max(wanted, SHORT_CYCLE)
        if count <= wanted and not (may_grow and wanted > _WORTH_LENGTHENING * count):
            factor = np.clip(np.sqrt(_MOST_OSCILLATION / deviation), 1, _LONGEST_STEPS if count <= SHORT_CYCLE else 1)
            steps = Langevin(float(STEPS.step * factor**2), float(STEPS.persistence**factor))
            return batches, _fitted_bias(points, biases), steps
        batches, may_grow = balanced_batches(target, rule, max(wanted, 1), points[[0, -1]]), False
    return batches, np.zeros((2, points.shape[1])), STEPS


class CyclicBatches(Gradients):
    @cached_property
    def _sketching(self) -> Sketching:
        return Sketching(self.target)

    @property
    def _rule(self) -> Rule:
        return self._sketching.rule if len(self.tuning.sample) else self.target.rule()

    @cached_property
    def _cycle(self) -> Cycle:
        return Cycle(self.target, self._rule, self.tuning.batches)

    def phases(self) -> Iterator[Phase]:
        yield "warm-up", self._warm_up

    def steps(self, iteration: int) -> range:
        first = iteration + (_STEPS_A_DRAW - 1) * max(iteration - self.sampler.burn_in, 0)
        return range(first, first + (1 if iteration < self.sampler.burn_in else _STEPS_A_DRAW))

    def estimate(self, x: Array, number: int, random: np.random.Generator) -> Estimate:
        tuning = self.tuning
        missed = partial(self._sketching.missed, counts=tuning.sample, random=random)
        gradient = self._cycle.gradient(x, number, missed if len(tuning.sample) else np.zeros_like)
        if len(bias := tuning.cycle_bias):
            gradient -= tuning.langevin.step / STEPS.step * (bias[0] - (bias[1] @ x) * bias[1])
        return gradient, None

    def surprises(self, x: Array, gradient: Array) -> Array:
        """A wide direction is no danger."""
        return np.minimum(super().surprises(x, gradient), gradient**2)

    def _choose_rule(self, points: Array, slack: float, plain: int) -> None:
        """A sketch, if it pays at these values of x with `slack` times the noise; otherwise so many `plain` points."""
        target, tuning, rule = self.target, self.tuning, self.target.geometry.integration
        # The noise falls on the loadings, and may move their spread by a quarter of what is tolerated.
        heat = min(SPREAD_SHIFT / np.sqrt(8 * target.posterior.dimension), SUBSAMPLE_NOISE[0])
        mean, largest = (2 * slack * share / tuning.langevin.reach for share in (heat, SUBSAMPLE_NOISE[1]))
        count = int(tuning.batches.max()) + 1 if len(tuning.batches) else SHORT_CYCLE
        points, units = points[evenly_spaced(len(points), _NOISE_POINTS)], target.posterior.size / count
        tuning.sample = self._sketching.counts(points, (mean, largest), units, target.rule(plain))
        rule.points = rule.fewest_points = FINE_POINTS if len(tuning.sample) else plain

    def _typical(self, latest: Array, count: int) -> Array:
        """Values of x, from the latest evidence if there is enough."""
        if len(latest) < count:
            return self.target.typical(count)
        return self.target.geometry.transport.points(latest[evenly_spaced(len(latest), count), 0])

    def _refit(self, warm_up: WarmUp, latest: Array) -> bool:
        """The map and the frictions. Says whether the map before had the gradients about as steep as they are."""
        target, transport = self.target, self.target.geometry.transport
        pairs = zip(transport.points(latest[:, 0]), latest[:, 1])
        steepness = np.mean([transport.pull_back(x, gradient)[1] ** 2 for x, gradient in pairs])
        warm_up.fit_transport(target, STEPS.reach / 2)
        # Hundreds of parameters drag on a spread. That keeps the map narrow there, and is all the friction it needs.
        transport, count = target.geometry.transport, len(hyper_widths_of(target.posterior))
        spreads = np.linalg.qr(transport.axes[len(transport.axes) - count :].T)[0]
        self.tuning.wide = (spreads * np.maximum((transport.points(warm_up.evidence[:, 0]) @ spreads).std(axis=0), 1)).T
        return bool(steepness < _SETTLED)

    def _warm_up(self) -> None:
        """Fit the map, the rule and the batches to the bulk of the posterior."""
        target, tuning, geometry, warm_up = self.target, self.tuning, self.target.geometry, self.new_warm_up()
        (tuning.step, tuning.persistence), tuning.safe_step, origin = STEPS[:2], STEPS.step, 0 * geometry.mode
        self._choose_rule(
            np.array([target.variables.x(theta) for theta in warm_up.thetas]), _PILOT_NOISE, SEARCH_POINTS
        )
        tuning.batches = balanced_batches(
            target, self._rule, min(SHORT_CYCLE, target.posterior.size), target.typical(2)
        )
        for window, length in enumerate(_WINDOWS):
            if window:  # a new reparameterisation keeps the map to first order, and has no use for the evidence
                geometry.mode, geometry.root = target.variables.theta(origin), target.variables.jacobian(origin)
                if suit_reparam(target, warm_up.thetas, _BEND_SLACK):
                    warm_up.evidence = np.zeros(0)
                del self._cycle
            if len(latest := self.run_pilots(warm_up, length)) and self._refit(warm_up, latest) and window >= 2:
                break
            if not window:
                typical = self._typical(latest, _FIRST_TRIAL_POINTS)
                tuning.batches = plan(target, self._rule, tuning.batches, typical)[0]
                self._choose_rule(typical, _PILOT_NOISE, SEARCH_POINTS)
        typical = self._typical(latest, _TRIAL_POINTS)
        if window > 2:
            tuning.batches = balanced_batches(target, self._rule, int(tuning.batches.max()) + 1, target.typical(2))
        tuning.batches, tuning.cycle_bias, steps = plan(target, self._rule, tuning.batches, typical)
        tuning.step, tuning.persistence, tuning.starts = steps.step, steps.persistence, warm_up.thetas
        # Under a pooled prior the fewest points have too much bias.
        self._choose_rule(typical, 1.0, SEARCH_POINTS << bool(len(hyper_widths_of(target.posterior))))
        fix_rule(target, target.variables.theta(origin), tuning.starts[:2])
        tuning.counts = np.array([round(np.bincount(tuning.batches).mean())])
        vars(self).pop("_cycle", None)
