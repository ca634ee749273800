"""What a model offers to the leave-one-out score: each training case's log-likelihood, a draw at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from hulacli.data.store.arrays import Block, Store
from hulacli.data.tables.table import Table
from hulacli.numerics.arrays import Array

# From a draw, a number of integration points and the stream of their shifts, to log-likelihoods [case].
CaseTerms = Callable[[Any, int, int], Array]


class CaseLikelihood(Protocol):
    """A fitted model.

    scored     in words, what the likelihood is of. Scores of different things cannot be ranked
    by_person  whether a case is predicted from its person's other cases
    centre     the draw at the posterior mean
    """

    scored: str
    by_person: bool
    centre: Any

    def representatives(self, count: int) -> Sequence[Any]:
        """Up to so many draws, whose mean is the centre."""

    def training_blocks(self, table: Table) -> Iterator[Block]:
        """The training cases of the data, each with its `number` in it, and with data.person its person's `key`."""

    def terms(self, block: Block) -> CaseTerms:
        """If they go `by_person`, the block has all the cases of its people, each `person` in one stretch."""

    def corrections(self, block: Block) -> Array | float:
        """[case]: what has to be added to the terms at the centre, if they are an approximation. It may be costly."""

    def nanoseconds(self, points: int) -> float:
        """The rough cost of one case at one draw."""


class Feedback(NamedTuple):
    """Covariates that follow a person's choices in `other` cases, and those that sum up their `whole` history."""

    other: list[str]
    whole: list[str]


@runtime_checkable
class PanelLikelihood(Protocol):
    """A `CaseLikelihood` whose cases may belong to people."""

    def feedback(self, store: Store, keys: Array) -> Feedback:
        """In the training blocks. `keys` [case] tell the people apart."""

    def forward(self) -> CaseLikelihood:
        """The same, with terms that add up to each person's likelihood: that of each case given the earlier ones."""


@runtime_checkable
class Pointwise(Protocol):
    def case_likelihood(self, draws: Array) -> CaseLikelihood:
        """From theta [draw, dimension]."""
