"""What `hula-cv` needs of a source of gradients, and the record that they tune together."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.samplers.base import Check, Kept, Phase
from hulacli.samplers.geometry.record import unset
from hulacli.samplers.integrated.langevin import Langevin
from hulacli.samplers.integrated.pilots import Advance

# The shares by which a subsample may raise the variance, on average and in the worst direction.
SUBSAMPLE_NOISE = (0.02, 0.15)
# A learnt spread feels the widths of all its parameters: a factor 1 + c in D dimensions can move it by c sqrt(2 D).
SPREAD_SHIFT = 0.35
LONGEST_STEP = 0.7

# A gradient in x, and what multiplies a vector by the covariance of its noise, if friction is to meet that.
Estimate = tuple[Array, Callable[[Array], Array] | None]


@dataclass
class HulaCvTuning:
    """`step`, `persistence` and `wide` are a `Langevin`'s where U is the identity, and `counts` sum to a step's units.

    `starts` [chain, dimension] is where pilot chains ended, if the chains are to go on from there.

    With control variates, `counts` has the subsample's size in each of the `strata`, and `damped` says whether the
    gradients' noise is met by friction.

    With parts in turn, `hands` and `push` are a rota's, and `rule_bias` is added to its gradients. Unless `sample` is
    empty, the rota has the model's sketch, and each step corrects that on so many units of each stratum.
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

    hands: Array = unset()
    push: Array | None = None
    rule_bias: Array = unset()
    sample: Array = unset()
    wide: Array = unset()

    @property
    def langevin(self) -> Langevin:
        return Langevin(self.step, self.persistence, self.wide)


class Gradients(ABC):
    tuning: HulaCvTuning

    @abstractmethod
    def phases(self, advance: Advance) -> Iterator[Phase]:
        """Those that fill in the tuning. `advance` takes a pilot chain through a step."""

    def leaps(self, iteration: int) -> range:
        """The steps that make up an iteration, by number."""
        return range(iteration, iteration + 1)

    @abstractmethod
    def estimate(self, x: Array, leap: int, random: np.random.Generator) -> Estimate: ...

    def surprises(self, x: Array, gradient: Array) -> Array:
        """The squares by which a gradient is judged to be wild."""
        return (gradient + x) ** 2

    def halve_step(self) -> None:
        self.tuning.step /= 2

    @abstractmethod
    def renew(self, kept: Kept) -> None:
        """Work out again what belongs to the integration rule, which has changed."""

    def checks(self, kept: Kept) -> list[Check]:
        """Of the gradients themselves. It may raise what `Sampler.review` may."""
        return []

    def rule_bias(self) -> Array | float:
        """What it adds to the rule's gradient in x."""
        return 0.0
