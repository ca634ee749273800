"""`hula-cv` on a rough posterior: pilot chains find its bulk, and a `Rota` gives the gradients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.samplers.geometry.integration_error import anchor_at
from hulacli.samplers.geometry.lean import mean_lean
from hulacli.samplers.geometry.mode import pinned_in
from hulacli.samplers.geometry.record import unset
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated import rota
from hulacli.samplers.integrated.dealing import deal
from hulacli.samplers.integrated.pilots import Advance, Pilots

# Past the first three rounds, pilots go on only while their gradients are steeper than the map has them.
_SETTLING_TURNS, _SETTLED, _SHAKEN_POINTS = (8, 16, 28, 40, 60, 80, 100), 1.3, 24


@dataclass
class TurnPlan:
    """`hands` and `push` are a rota's, and `lean` is added to its gradients.

    `starts` [chain, dimension] is where the pilot chains ended.
    """

    starts: Array | None = None
    hands: Array = unset()
    push: Array | None = None
    lean: Array = unset()


class InTurn:
    def __init__(self, target: Target, plan: TurnPlan) -> None:
        self._target, self._plan = target, plan

    @cached_property
    def _rota(self) -> rota.Rota:
        return rota.Rota(self._target, self._plan.hands)

    def gradient(self, x: Array, iteration: int, step: float) -> Array:
        gradient, plan = self._rota.gradient(x, iteration), self._plan
        if plan.push is not None:
            gradient += plan.lean - step / rota.STEPS.step * rota.push_at(plan.push, x)
        return gradient

    def settle(self, advance: Advance) -> None:
        """Fit the map, the rule and the plan to pilot chains, which `advance` takes through the rota's steps."""
        target, plan, pilots = self._target, self._plan, Pilots(self._target, advance)
        parts = min(rota.MOST_PARTS, target.posterior.size)
        plan.hands = deal(target, parts, target.typical(2))
        for index, turns in enumerate(_SETTLING_TURNS):
            if index:
                pilots.suit_chart()
                del self._rota
            if len(latest := pilots.run(turns * parts)):
                settled = pilots.steepness(latest) < _SETTLED
                pilots.fit_transport(rota.STEPS.reach / 2)
                if settled and index >= 2:
                    break
        if index > 2:
            plan.hands = deal(target, parts, target.typical(2))
        plan.starts = np.array([state.theta for state in pilots.states])
        if len(pinned_in(target.posterior)):  # the fewest points lean too far
            target.geometry.integration.fewest_points *= 2
        anchor_at(target, target.variables.theta(0 * plan.starts[0]), plan.starts[:2])
        typical = target.typical(_SHAKEN_POINTS)
        if len(latest) >= _SHAKEN_POINTS:
            typical = target.geometry.transport.points(latest[evenly_spaced(len(latest), _SHAKEN_POINTS), 0])
        plan.hands, plan.push = rota.plan(target, plan.hands, typical)
        plan.lean = mean_lean(target, np.array([target.variables.theta(x) for x in typical]))
        vars(self).pop("_rota", None)
