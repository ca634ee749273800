"""What a kernel offers to the choice model: it turns utilities into probabilities and their gradients.

Alternatives are in the design's order, the base first. A `block` is some stored cases (see blocks.py), which may have
their person's `key`. A `draw` is one value of the parameters, in whatever form the kernel likes.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from hulacli.config.simulate import SimulateConfig
from hulacli.data.store.arrays import Block, Store
from hulacli.models.base import Posterior
from hulacli.models.choice.tastes.known import Known
from hulacli.models.pointwise import CaseTerms
from hulacli.numerics.arrays import Array


class Probabilities(Protocol):
    """The probabilities of some cases, as a smooth function of the draw."""

    def log_probabilities(self, draw: Any) -> Array:
        """[case, alternative]; minus infinity for an alternative that is unavailable or was not asked for."""

    def responses(self, draw: Any, directions: Array) -> tuple[Array, Array]:
        """The probabilities, and their derivatives [case, direction, alternative] along [case, direction, W]."""


class Predictor(Protocol):
    """A kernel with the posterior's draws. The `known` people have their own tastes, and others the population's.

    `centre` is the draw at the posterior mean. `points` says how finely to integrate, if there is anything to. A
    case's `number` shifts its points, so that the errors cancel in a sum. Costs are formulas, not measurements, so that
    results do not depend on the machine.
    """

    centre: Any
    known: Known | None

    def representatives(self, count: int) -> Sequence[Any]:
        """Up to so many draws that stand for the posterior, and whose mean is the centre."""

    def log_probabilities(self, block: Block) -> Array:
        """[case, alternative]: the posterior predictive ones."""

    def probabilities(self, block: Block, wanted: Array | None, numbers: Array | None, points: int) -> Probabilities:
        """Of those `wanted` [case, alternative], or of all. Without numbers, known people's tastes vary by draw."""

    def individuals(
        self, block: Block, wanted: Array, numbers: Array, points: int
    ) -> Callable[[Any, int], tuple[Array, Array]]:
        """As on `Demand`."""

    def nanoseconds(self, points: int, slopes: bool) -> float:
        """The rough cost of one case's probabilities at one draw."""

    def correlations(self) -> Array:
        """[J, J]: the mean correlations of the errors less the base's. It is empty if they are fixed."""

    def training_totals(self, block: Block, first: int, scorer: Any) -> Array:
        """The `Scorer`'s totals for a part of a store. A person's case is predicted from their other cases."""

    def left_out(self, block: Block, by_person: bool, forward: bool) -> tuple[CaseTerms, Callable[[], Array | float]]:
        """A `CaseLikelihood`'s terms, and what gives their corrections."""

    def left_out_nanoseconds(self, points: int, by_person: bool) -> float: ...

    def people(self, block: Block, draws: int) -> tuple[Array, Array, Array]:
        """For whole people: their rows of tastes.npy, and their coefficients' means and deviations, from some draws."""


class Errors(Protocol):
    """Those of simulated data, given by parameters with these `names`. The truth is divided by their `scale`."""

    names: list[str]
    scale: float

    def reported(self) -> dict[str, float]: ...

    def draw(self, cases: int, random: np.random.Generator) -> Array:
        """[case, J], less the base's."""


class Kernel(Protocol):
    """`coordinates` names its own elements of theta, and `parameters` what is reported of them."""

    coordinates: list[str]
    parameters: list[str]

    @property
    def derived(self) -> list[str]:
        """Further quantities, too many to keep the draws of."""

    def check(self, block: Block) -> None:
        """Refuse training cases that it cannot integrate."""

    def calibrate(self) -> dict[str, Any]:
        """Its entries in the model's state."""

    def describe(self) -> dict[str, str]: ...

    def report(self, draws: Array) -> Array:
        """From its coordinates [draw, coordinate] to its parameters."""

    def derive(self, draws: Array, size: int) -> Iterator[Array]:
        """The same for the `derived` quantities, so many at a time."""

    def maps(self, design: Any, state: dict[str, Any]) -> Any:
        """The design's `Parameters`, with whatever it adds for the next two methods."""

    def posterior(self, maps: Any, store: Store, state: dict[str, Any]) -> Posterior: ...

    def predictor(self, maps: Any, draws: Array, cases: int, known: Known | None) -> Predictor:
        """From theta [draw, dimension], fitted to so many cases."""

    def errors(self, config: SimulateConfig) -> Errors: ...
