"""`hula-cv` on an ill-conditioned posterior: pilot chains find its bulk, and a `Rota` gives the gradients."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from hulacli.models.base import Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.samplers.base import Kept, Phase
from hulacli.samplers.geometry.integration_bias import integration_bias
from hulacli.samplers.geometry.integration_error import fix_rule
from hulacli.samplers.geometry.mode import SEARCH_POINTS, hyper_widths_of
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated import rota
from hulacli.samplers.integrated.dealing import deal
from hulacli.samplers.integrated.gradients import SPREAD_SHIFT, SUBSAMPLE_NOISE, Estimate, Gradients, HulaCvTuning
from hulacli.samplers.integrated.pilots import Advance, Pilots
from hulacli.samplers.integrated.sketching import FINE_POINTS, Sketching

# Past the first three rounds, pilots go on only while their gradients are steeper than the map has them.
_SETTLING_STEPS, _SETTLED = (48, 96, 168, 240, 360, 480, 600), 1.3
_FIRST_SHAKEN_POINTS, _SHAKEN_POINTS = 6, 24
# Pilots may have this many times the noise, which is measured at so many points.
_PILOT_NOISE, _NOISE_POINTS = 4.0, 4
# After burn-in. A leap is so short that a draw from each would only add to the files and to the work on them.
_LEAPS_A_DRAW = 3


class InTurn(Gradients):
    def __init__(self, target: Target, tuning: HulaCvTuning, burn_in: int) -> None:
        self._target, self.tuning, self._burn_in, self._sketching = target, tuning, burn_in, Sketching(target)

    @property
    def _rule(self) -> Rule:
        return self._sketching.rule if len(self.tuning.sample) else self._target.rule()

    @cached_property
    def _rota(self) -> rota.Rota:
        return rota.Rota(self._target, self._rule, self.tuning.hands)

    def phases(self, advance: Advance) -> Iterator[Phase]:
        yield "pilot", lambda: self._settle(advance)

    def leaps(self, iteration: int) -> range:
        first = iteration + (_LEAPS_A_DRAW - 1) * max(iteration - self._burn_in, 0)
        return range(first, first + (1 if iteration < self._burn_in else _LEAPS_A_DRAW))

    def estimate(self, x: Array, leap: int, random: np.random.Generator) -> Estimate:
        tuning = self.tuning
        missed = partial(self._sketching.missed, counts=tuning.sample, random=random)
        gradient = self._rota.gradient(x, leap, missed if len(tuning.sample) else np.zeros_like)
        if tuning.push is not None:
            gradient += tuning.rule_bias - tuning.step / rota.STEPS.step * rota.push_at(tuning.push, x)
        return gradient, None

    def surprises(self, x: Array, gradient: Array) -> Array:
        """A wide direction is no danger."""
        return np.minimum(super().surprises(x, gradient), gradient**2)

    def halve_step(self) -> None:
        """The friction stays as it is."""
        super().halve_step()
        self.tuning.persistence **= 0.5**0.5

    def renew(self, kept: Kept) -> None:
        self.tuning.rule_bias = integration_bias(self._target, kept.theta)

    def rule_bias(self) -> Array:
        return self.tuning.rule_bias

    def _choose_rule(self, points: Array, slack: float, plain: int) -> None:
        """A sketch, if it pays at these values of x with `slack` times the noise; otherwise so many `plain` points."""
        target, tuning, rule = self._target, self.tuning, self._target.geometry.integration
        # The noise falls on the loadings, and may move their spread by a quarter of what is tolerated.
        heat = min(SPREAD_SHIFT / np.sqrt(8 * target.posterior.dimension), SUBSAMPLE_NOISE[0])
        mean, largest = (2 * slack * share / tuning.langevin.reach for share in (heat, SUBSAMPLE_NOISE[1]))
        parts = int(tuning.hands.max()) + 1 if len(tuning.hands) else rota.BRISK_PARTS
        points, units = points[evenly_spaced(len(points), _NOISE_POINTS)], target.posterior.size / parts
        tuning.sample = self._sketching.counts(points, (mean, largest), units, target.rule(plain))
        rule.points = rule.fewest_points = FINE_POINTS if len(tuning.sample) else plain

    def _typical(self, latest: Array, count: int) -> Array:
        """Values of x, from the pilots' latest points if there are enough."""
        if len(latest) < count:
            return self._target.typical(count)
        return self._target.geometry.transport.points(latest[evenly_spaced(len(latest), count), 0])

    def _settle(self, advance: Advance) -> None:
        """Fit the map, the rule and the parts to pilot chains, which `advance` takes through the rota's steps."""
        target, tuning, pilots = self._target, self.tuning, Pilots(self._target, advance)
        (tuning.step, tuning.persistence), tuning.safe_step = rota.STEPS[:2], rota.STEPS.step
        self._choose_rule(np.array([state.point for state in pilots.states]), _PILOT_NOISE, SEARCH_POINTS)
        tuning.hands = deal(target, self._rule, min(rota.BRISK_PARTS, target.posterior.size), target.typical(2))
        for index, length in enumerate(_SETTLING_STEPS):
            if index:
                pilots.suit_reparam()
                del self._rota
            if len(latest := pilots.run(length)):
                settled = pilots.steepness(latest) < _SETTLED
                pilots.fit_transport(rota.STEPS.reach / 2)
                tuning.wide = pilots.wide_spreads()
                if settled and index >= 2:
                    break
            if not index:
                typical = self._typical(latest, _FIRST_SHAKEN_POINTS)
                tuning.hands = rota.plan(target, self._rule, tuning.hands, typical).hands
                self._choose_rule(typical, _PILOT_NOISE, SEARCH_POINTS)
        typical = self._typical(latest, _SHAKEN_POINTS)
        if index > 2:
            tuning.hands = deal(target, self._rule, int(tuning.hands.max()) + 1, target.typical(2))
        tuning.hands, tuning.push, steps = rota.plan(target, self._rule, tuning.hands, typical)
        tuning.step, tuning.persistence = steps[:2]
        # Under a pooled prior the fewest points bias too far.
        self._choose_rule(typical, 1.0, SEARCH_POINTS << bool(len(hyper_widths_of(target.posterior))))
        tuning.starts = np.array([state.theta for state in pilots.states])
        fix_rule(target, target.variables.theta(0 * tuning.starts[0]), tuning.starts[:2])
        tuning.rule_bias = integration_bias(target, np.array([target.variables.theta(x) for x in typical]))
        tuning.counts = np.array([round(np.bincount(tuning.hands).mean())])
        vars(self).pop("_rota", None)
