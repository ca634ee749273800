"""`hula-cv`'s step on any source of gradients, and the record that they tune together."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.base import Check, Diverged, Kept, Phase, Sampler
from hulacli.samplers.geometry.record import unset
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.langevin import Langevin, LangevinChain
from hulacli.samplers.integrated.warm_up import Visit, WarmUp, run_window

# The shares by which a subsample may raise the variance, on average and in the worst direction.
SUBSAMPLE_NOISE = (0.02, 0.15)
# A learnt spread feels the widths of all its parameters: a factor 1 + c in D dimensions can move it by c sqrt(2 D).
SPREAD_SHIFT = 0.35
LONGEST_STEP = 0.7
_PILOTS, _FIRST_SPREAD = 4, 0.6
# In posterior deviations, rms. No draw of a posterior that suits the method comes near it.
_FARTHEST = 30.0
# At the longest step, a gradient further than this from a standard normal's would throw a chain off, and is cut back:
# rms, and in any one direction, which in a large model the rms would hide.
_WILDEST_GRADIENT, _WILDEST_ENTRY = 1.5, 6.0

# A gradient in x, and what multiplies a vector by the covariance of its noise, if friction is to meet that.
Estimate = tuple[Array, Callable[[Array], Array] | None]


@dataclass
class HulaCvTuning:
    """`step`, `persistence` and `wide` are a `Langevin`'s where U is the identity, and `counts` sum to a step's units.

    `starts` [chain, dimension] is where pilot chains ended, if the chains are to go on from there.

    With control variates, `counts` has the subsample's size in each of the `strata`, and `damped` says whether the
    gradients' noise is met by friction.

    With cyclic `batches`, `cycle_bias` is taken off their gradients. Unless `sample` is empty,
    they have the model's sketch, and each step corrects that on so many units of each stratum.
    """

    step: float = 0.0
    persistence: float = 0.0
    safe_step: float = 0.0
    halvings: int = 0
    counts: Array = unset()
    starts: Array | None = None

    damped: bool = False
    curvature_care: float = 1.0
    misfit: float | None = None
    strata: Array | None = None

    batches: Array = unset()
    cycle_bias: Array = unset()
    sample: Array = unset()
    wide: Array = unset()

    @property
    def langevin(self) -> Langevin:
        """After the `halvings`. Cyclic batches keep their friction."""
        persistence = self.persistence ** (0.5 ** (self.halvings / 2) if len(self.batches) else 1)
        return Langevin(self.step / 2**self.halvings, persistence, self.wide)


class Gradients(ABC):
    def __init__(self, sampler: Sampler, target: Target) -> None:
        self.sampler, self.target, self.settings = sampler, target, sampler.settings
        self.tuning: HulaCvTuning = sampler.tuning

    @abstractmethod
    def phases(self) -> Iterator[Phase]:
        """Those that fill in the tuning."""

    def steps(self, iteration: int) -> range:
        """The numbers of those that make up an iteration."""
        return range(iteration, iteration + 1)

    @abstractmethod
    def estimate(self, x: Array, number: int, random: np.random.Generator) -> Estimate: ...

    def advance(self, state: LangevinChain, random: np.random.Generator, number: int) -> tuple[Array, bool]:
        """Returns the gradient where the chain was, and whether it was cut back."""
        langevin, x = self.tuning.langevin, state.point
        gradient, noise = self.estimate(x, number, random)
        squares = self.surprises(x, gradient) * langevin.step / LONGEST_STEP
        excess = max(np.sqrt(squares.mean()) / _WILDEST_GRADIENT, np.sqrt(squares.max()) / _WILDEST_ENTRY)
        if tamed := self.settings.preconditioner is None and excess > 1:
            gradient = (gradient + x) / excess - x
        state.point, state.momentum = langevin.move(x, state.momentum, gradient, noise, random.standard_normal(len(x)))
        state.theta = self.target.variables.theta(state.point)
        if not (np.isfinite(state.theta).all() and self._distance(state) < _FARTHEST):
            raise Diverged("a chain left the posterior")
        return gradient, tamed

    def _distance(self, state: LangevinChain) -> float:
        if self.settings.preconditioner is None:
            return float(np.sqrt(np.mean(state.point**2)))
        offset = state.theta - self.target.geometry.mode
        return float(np.sqrt(abs(offset @ self.target.geometry.curvature @ offset) / len(offset)))

    def new_warm_up(self) -> WarmUp:
        return WarmUp(np.array([self.target.variables.theta(_FIRST_SPREAD * x) for x in self.target.typical(_PILOTS)]))

    def run_pilots(self, warm_up: WarmUp, length: int) -> Array:
        """A window of so many steps. Returns its evidence. A pilot that diverges starts again."""

        def pilot(chain: int) -> Iterator[Visit]:
            random, theta = generator(self.target.seed, "pilot", warm_up.windows, chain), warm_up.thetas[chain]
            state = LangevinChain(theta, self.target.variables.x(theta), random.standard_normal(len(theta)))
            for number in range(length):
                x = state.point
                try:
                    gradient, tamed = self.advance(state, random, number)
                except (Diverged, np.linalg.LinAlgError):
                    theta, tamed = self.new_warm_up().thetas[chain], True
                    state = LangevinChain(theta, self.target.variables.x(theta), random.standard_normal(len(theta)))
                yield Visit(state.theta, [] if tamed else [(x, gradient)], self.tuning.step)

        return warm_up.add(self.target, run_window([pilot(chain) for chain in range(_PILOTS)]))

    def surprises(self, x: Array, gradient: Array) -> Array:
        """The squares by which a gradient is judged to be wild."""
        return (gradient + x) ** 2

    def renew(self) -> None:  # noqa: B027
        """Work out again what belongs to the integration rule, which has changed."""

    def checks(self, kept: Kept) -> list[Check]:
        """Of the gradients themselves. It may raise what `Sampler.review` may."""
        return []
