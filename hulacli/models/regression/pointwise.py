"""Independent rows as a `CaseLikelihood`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from hulacli.data.store.arrays import Block
from hulacli.data.tables.table import Table
from hulacli.models.pointwise import CaseTerms
from hulacli.models.regression.rows import Reader, Rows, held_at_random
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced


@dataclass
class RowLikelihood:
    """`stored` makes a block of some rows, and `logs` their log-likelihoods at a theta, in the user's units."""

    scored: str
    reader: Reader
    stored: Callable[[Rows], Block]
    logs: Callable[[Block, Array], Array]
    draws: Array
    by_person: bool = False

    @cached_property
    def centre(self) -> Array:
        return self.draws.mean(axis=0)

    def representatives(self, count: int) -> list[Array]:
        some = self.draws[evenly_spaced(len(self.draws), min(count, len(self.draws)))]
        return list(some + self.centre - some.mean(axis=0))

    def training_blocks(self, table: Table) -> Iterator[Block]:
        held = held_at_random(table)
        for rows in self.reader.weighing_blocks(table):
            yield {**self.stored(rows := rows.take(~held(rows))), "number": rows.numbers}

    def terms(self, block: Block) -> CaseTerms:
        return lambda theta, points, key: self.logs(block, theta)

    def corrections(self, block: Block) -> float:
        return 0.0

    def nanoseconds(self, points: int) -> float:
        return 150 + 3 * len(self.centre)
