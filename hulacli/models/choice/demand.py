"""What a model of discrete choices offers to effects and reports.

Alternatives are in the model's own order throughout, `Demand.alternatives`; `Demand.listed` is the user's.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from hulacli.data.choices.alternatives import Alternatives
from hulacli.data.choices.layouts import Cases
from hulacli.data.tables.table import Table
from hulacli.numerics.arrays import Array


@dataclass(frozen=True)
class Term:
    """A covariate of the config, and the raw columns that it reads for each alternative that has it.

    If it has `levels`, then `categories` are the columns that hold them; any others make a number that multiplies them.
    """

    name: str
    columns: dict[int, list[str]]
    levels: list[str] | None = None
    categories: Sequence[str] = ()


class ChoiceSets(Protocol):
    """Cases with their covariates evaluated. `offered` is [case, alternative]."""

    @property
    def cases(self) -> Cases: ...

    @property
    def offered(self) -> Array: ...

    def design(self) -> Array:
        """[case, W]: the mean utilities are linear in it."""


class Probabilities(Protocol):
    """The probabilities of some choice sets, as a smooth function of the draw."""

    def log_probabilities(self, draw: Any) -> Array:
        """[case, alternative]; minus infinity for an alternative that is unavailable or was not asked for."""

    def responses(self, draw: Any, directions: Array) -> tuple[Array, Array]:
        """The probabilities, and their derivatives [case, direction, alternative] along [case, direction, W]."""


class Demand(Protocol):
    """A fitted choice model.

    aliases       the name by which a raw column is known, for its other spellings
    centre        the draw at the posterior mean
    compared      the raw columns of expressions that may jump
    coefficients  [draw, coefficient] in the user's units
    owners        for each coefficient by name, the alternatives in whose utilities it appears
    places        for each attribute and characteristic by name, the positions of its coefficients
    random        the coefficients of which each person has their own
    person        the column that names a training person, if cases that have it get that person's own tastes
    """

    alternatives: Alternatives
    listed: list[str]
    attributes: list[Term]
    characteristics: list[Term]
    availability: Term
    aliases: dict[str, str]
    centre: Any
    compared: set[str]
    coefficients: Array
    owners: dict[str, list[int]]
    places: dict[str, list[int]]
    random: list[str]
    person: str | None

    def doubts(self, sets: ChoiceSets, name: str) -> list[str]:
        """Warnings about the ids of the people in the new data called `name`."""

    def population(self) -> "Demand":
        """The same, with everyone a stranger."""

    def tastes(self, draws: Array, count: int, places: Array) -> Iterator[Array]:
        """At each of these positions among the draws: some coefficients [person, place] of `count` people.

        They come in mirrored pairs and keep their places in the population, over which any stretch of them is spread.
        """

    def individuals(self, sets: ChoiceSets, points: int, only: Array) -> Callable[[Any, int], tuple[Array, Array]]:
        """From a draw and a key, which picks one person's tastes at random for each case, to what that person has.

        That is their coefficients [case, coefficient], and the log probabilities of the alternatives in `only`.
        """

    def representatives(self, count: int) -> Sequence[Any]:
        """Draws that stand for the posterior."""

    def choice_sets(
        self, cases: Cases, table: Table, withdrawn: Sequence[int] = (), offered: Array | None = None
    ) -> ChoiceSets:
        """Evaluate and check. `table` says whether a case with a missing value is an error or is dropped.

        `offered` [case, alternative] stands in for the availability in the data.
        """

    def subset(self, sets: ChoiceSets, positions: Array) -> ChoiceSets: ...

    def integrator(
        self, sets: ChoiceSets, points: int, alike: bool = False, only: Array | None = None
    ) -> Probabilities:
        """With `alike` every case has the same points; otherwise their errors cancel in a sum.

        With `alike`, a known person's tastes are also drawn anew with each draw, and not averaged over.
        `only` is a mask [case, alternative] of the probabilities that are wanted.
        """

    def nanoseconds(self, points: int, slopes: bool) -> float:
        """The rough cost of one case at one draw. It is a formula, so that results do not depend on the machine."""

    def regressors(self, design: Array, positions: Array) -> Array:
        """[case, coefficient] for one alternative of each case, up to a vector common to all its alternatives."""

    def correlations(self) -> tuple[list[str], Array]:
        """The alternatives but the base, and the mean correlations of their errors less the base's; none if fixed."""


@runtime_checkable
class ChoiceModel(Protocol):
    def demand(self, draws: Array) -> Demand:
        """From theta [draw, dimension]."""


def readers(demand: Demand) -> dict[str, list[int]]:
    """Each raw column that the model needs, and the alternatives that it bears on."""
    found: dict[str, set[int]] = {}
    for term in (*demand.attributes, *demand.characteristics, demand.availability):
        for position, columns in term.columns.items():
            for column in columns:
                found.setdefault(column, set()).add(position)
    return {column: sorted(positions) for column, positions in found.items()}


def categorical_columns(demand: Demand) -> set[str]:
    return {column for term in (*demand.attributes, *demand.characteristics) for column in term.categories}
