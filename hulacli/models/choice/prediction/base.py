"""What predictions, scores and effects ask of a fitted choice model.

A `block` is some stored cases (see blocks.py), which may have their person's `key`. A `draw` is one value of the
parameters, in whatever form the predictor likes.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from hulacli.data.store.arrays import Block
from hulacli.models.choice.tastes.known import Known
from hulacli.models.pointwise import CaseTerms
from hulacli.numerics.arrays import Array


class Probabilities(Protocol):
    """The probabilities of some cases, as a smooth function of the draw."""

    def log_probabilities(self, draw: Any) -> Array:
        """[case, alternative]; minus infinity for an alternative that is unavailable or was not asked for."""

    def responses(self, draw: Any, directions: Array) -> tuple[Array, Array]:
        """The probabilities, and their derivatives [case, direction, alternative] along [case, direction, W + Z]."""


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

    def own_tastes(self, rows: Array) -> Array:
        """[person, draw, K]: a power of two of draws of random tastes, whitened, from rows of tastes.npy."""

    def nanoseconds(self, points: int, slopes: bool) -> float:
        """The rough cost of one case's probabilities at one draw."""

    def training_totals(self, block: Block, first: int, scorer: Any) -> Array:
        """The `Scorer`'s totals for a part of a store. A person's case is predicted from their other cases."""

    def left_out(self, block: Block, by_person: bool, forward: bool) -> tuple[CaseTerms, Callable[[], Array | float]]:
        """A `CaseLikelihood`'s terms, and what gives their corrections."""

    def left_out_nanoseconds(self, points: int, by_person: bool) -> float: ...

    def people(self, block: Block, draws: int) -> tuple[Array, dict[str, Array]]:
        """For whole people, from some draws: their rows of tastes.npy, and their columns of people.parquet."""
