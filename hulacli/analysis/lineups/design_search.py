"""The design of one product that maximises its share or its profit, with its rivals as they are.

Designs are screened on a few draws, and the best of them compared on all. Under any kernel, a person's log odds of
buying the product are a function of its utility alone. That is tabulated for each draw, and is a line for the logit.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from hulacli.analysis.effects import Effects
from hulacli.analysis.lineups.attributes import GROUPS_ADVICE
from hulacli.analysis.lineups.lineup import LineUp, by_person, summary
from hulacli.data.cells.frames import Frame
from hulacli.data.covariates.expressions import Expression
from hulacli.errors import InputError, listing, suggestion
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

# Up to so many designs are all tried, counting each once for every kind of person.
_EXHAUSTIVE, _STARTS, _BEAM = 250_000, 2000, 100
_SCREEN_DRAWS, _FEWEST_SCREENED, _FINALISTS, _SHOWN = 8, 4096, 1000, 10
# The table's step, and its knots on either side of the best rival's utility.
_STEP, _SIDE = 0.5, 10
_PIECE_VALUES, _MOST_VALUES, _MOST_NANOSECONDS = 60_000, 30_000_000, 6e11


class Search:
    """A design is a row [attribute] of positions among the levels. `show` is told how far the work has come."""

    def __init__(
        self,
        lineup: LineUp,
        product: str,
        varied: Sequence[str],
        money: tuple[str, Expression] | None,
        show: Callable[[int, int], None],
    ) -> None:
        """`money` is the field of the price, and the cost of a unit."""
        self._lineup, self._money, self._show, attributes = lineup, money, show, lineup.attributes
        if product not in (names := [lineup.names[k] for k in lineup.positions]):
            hint = suggestion(product, names) or f" They are {listing(names, 12)}."
            raise InputError(f"--search: '{product}' is not one of the line-up's products.{hint}")
        self._name, self._product = product, names.index(product)
        self._position = lineup.positions[self._product]
        asked = [attributes.named(name, "--vary") for name in varied]
        self._levels = {name: attributes.options(name, self._position) for name in asked or attributes.members}
        if bare := [name for name in asked if not self._levels[name]]:
            raise InputError(f"--vary: {product} has no {listing(bare)}.")
        self._levels = {name: levels for name, levels in self._levels.items() if levels}
        if not self._levels:
            raise InputError(f"--search: {product} has no attribute to vary.")
        self._sizes = np.array([len(levels) for levels in self._levels.values()])
        self._kinds = lineup.kinds([field for name in self._levels for field in attributes.members[name]])
        # Few people leave more noise in each draw.
        self._screen_draws = max(_SCREEN_DRAWS, _FEWEST_SCREENED // len(lineup.people))
        self._most = _MOST_VALUES // len(self._kinds) // lineup.market.sets.attributes.shape[1]
        if lineup.draws.nanoseconds * (2 * _SIDE + 1) > _MOST_NANOSECONDS:
            raise InputError(
                "--search: among so many alternatives with a covariance it would take too long. Use a logit."
            )

    def _rows(self, designs: Array) -> dict[str, Array]:
        return {name: np.array(list(x.values()))[own] for (name, x), own in zip(self._levels.items(), designs.T)}

    def _products(self, designs: Array) -> Frame:
        same = self._lineup.products.take(np.full(len(designs), self._product))
        return self._lineup.attributes.at_levels(same, self._rows(designs))

    def _margins(self, designs: Array) -> Array:
        """[design]: what a sale counts for."""
        if self._money is None:
            return np.ones(len(designs))
        (price, cost), lineup, frame = self._money, self._lineup, self._products(designs)
        groups = {
            x: lineup.attributes.labels(x, frame) for x in cost.columns if x in lineup.attributes.relabelling.groups
        }
        frame.columns.update({name: pa.array(labels) for name, labels in groups.items()})
        if not np.isfinite(margins := frame.numbers(price) - cost.numbers(frame)).all():
            raise InputError(
                f"--cost: `{cost}` or the price is missing or not finite for some designs of {self._name}. "
                "Where a column does not apply, use fill(column, 0)."
            )
        return margins

    def _exact(self, turn: int, utilities: Array, own: Array) -> Array:
        """[version, person, alternative]: the probabilities, if the product has these utilities [version, person]."""
        versions = np.repeat(utilities[None].astype(np.float32), len(own), axis=0)
        versions[:, :, self._position] = own
        return self._lineup.draws.probabilities(turn, versions)

    def _tabulated(self, turn: int, coefficients: Array, changes: Array) -> Array:
        """[design]: the share at one draw."""
        draws, position, weights = self._lineup.draws, self._position, self._lineup.weights(turn).astype(np.float32)
        utilities, slopes = draws.utilities(coefficients), (draws.parts(coefficients)[0] / _STEP).astype(np.float32)
        rivals = self._lineup.market.sets.offered & (np.arange(utilities.shape[1]) != position)
        first, knots = np.where(rivals, utilities, -np.inf).max(axis=1) - _SIDE * _STEP, np.arange(2 * _SIDE + 1)
        table = self._exact(turn, utilities, first + _STEP * knots[:, None])
        halves = np.log(table[:, :, position] / (table @ rivals[0].astype(table.dtype))).T / 2
        rates = np.diff(halves).astype(np.float32).ravel()
        heights, straight = (
            (halves[:, :-1] - np.diff(halves) * knots[:-1]).astype(np.float32).ravel(),
            np.ptp(rates) < 1e-4,
        )
        origins, total = ((utilities[:, position] - first) / _STEP).astype(np.float32), np.zeros(changes.shape[1])
        for kind, own in zip(self._kinds, changes):
            size, starts, tastes = max(_PIECE_VALUES // len(kind), 1), kind * 2 * _SIDE, slopes[kind].T.copy()
            for start in range(0, len(own), size):
                places = own[start : start + size] @ tastes
                places += origins[kind]
                cells = starts if straight else places.clip(0, 2 * _SIDE - 1).astype(np.intp) + starts
                places *= rates.take(cells)
                places += heights.take(cells)
                total[start : start + size] += np.tanh(places, out=places) @ weights[kind]
        return (1 + total) / 2

    def _values(self, designs: Array, count: int | None, done: float, part: float) -> Array:
        """[draw, design]: the share or the profit, or minus infinity. It is a `part` of the work, after that `done`."""
        found, size = [], max(self._most, 1)
        for start in range(0, len(designs), size):
            changes = self._lineup.changes(
                self._product, self._rows(some := designs[start : start + size]), self._kinds
            )
            unknown, changes = np.isnan(changes).any(axis=(0, 2)), np.nan_to_num(changes)
            unknown |= self._lineup.attributes.misapplied(self._products(some), self._levels, self._position)

            def at(turn: int, coefficients: Array, changes: Array = changes, start: int = start) -> Array:
                seen = start + changes.shape[1] * turn / (count or self._lineup.draws.count)
                self._show(int(100 * (done + part * seen / len(designs))), 100)
                return self._tabulated(turn, coefficients, changes)

            found.append(np.where(unknown, -np.inf, self._lineup.over_draws(at, count) * self._margins(some)))
        return np.hstack(found)

    def _climbed(self) -> tuple[Array, Array]:
        """The designs that a beam search tries, and their values."""
        seen, part = dict[tuple[int, ...], float](), 0.2
        fresh = np.unique(generator("designs").integers(self._sizes, size=(_STARTS, len(self._sizes))), axis=0)
        while len(fresh):
            values = self._values(fresh, self._screen_draws, 0.5 - 2.5 * part, part / 2).mean(axis=0)
            seen.update(zip(map(tuple, fresh.tolist()), values))
            beam, part = sorted(seen, key=seen.__getitem__)[-_BEAM:], 0.8 * part
            near = {
                (*x[:k], level, *x[k + 1 :])
                for x in beam
                for k, size in enumerate(self._sizes)
                for level in range(size)
            }
            fresh = np.array(sorted(near - seen.keys()))
        return np.array(list(seen)), np.array(list(seen.values()))

    def _shares(self, designs: Array) -> Array:
        """[draw, design], without the table."""
        lineup = self._lineup
        own = by_person(lineup.changes(self._product, self._rows(designs), self._kinds), self._kinds)

        def at(turn: int, coefficients: Array) -> Array:
            utilities, moves = (
                lineup.draws.utilities(coefficients),
                np.einsum("pda,pa->dp", own, lineup.draws.parts(coefficients)[0]),
            )
            return self._exact(turn, utilities, utilities[:, self._position] + moves)[
                :, :, self._position
            ] @ lineup.weights(turn)

        return lineup.over_draws(at)

    def _warnings(self, best: Array, value: float) -> list[str]:
        attributes, design, found = self._lineup.attributes, self._products(best[None]), []
        levels = {name: attributes.labels(name, design)[0] for name in attributes.members}
        pairs = attributes.never_together(levels, self._position)
        apart = [f"{x}={levels[x]} with {y}={levels[y]}" for x, y in pairs if {x, y} & set(self._levels)]
        if apart:
            found.append(
                f"No product that was shown had {listing(apart, 3)}, as the best design has. If they are dummies of "
                f"one attribute, {GROUPS_ADVICE}"
            )
        return found + ["Even the best design makes a loss. Check that --cost is in the price's units."] * bool(
            value < 0
        )

    def best(self) -> Effects:
        count, goal = math.prod(self._sizes.tolist()), "profit" if self._money else "share"
        if count * len(self._kinds) <= _EXHAUSTIVE or count <= _STARTS:
            designs, method = (
                np.indices(self._sizes.tolist()).reshape(len(self._sizes), -1).T,
                f"All {count:,} designs were tried.",
            )
            values = (
                self._values(designs, self._screen_draws, 0, 0.5).mean(axis=0)
                if count > _FINALISTS
                else np.zeros(count)
            )
        else:
            designs, values = self._climbed()
            method = (
                f"Of {count:,} designs, a beam search tried {len(designs):,}: {_STARTS:,} at random, then every change "
                f"of one attribute in the best {_BEAM} until those stayed the best. It may have missed a better one."
            )
        finalists = designs[np.argsort(-values, kind="stable")[:_FINALISTS]]
        draws = self._values(finalists, None, 0.5, 0.5)
        means, chances = draws.mean(axis=0), np.bincount(draws.argmax(axis=1), minlength=len(finalists)) / len(draws)
        if not len(top := np.argsort(-means, kind="stable")[: min(_SHOWN, np.isfinite(means).sum())]):
            raise InputError(
                f"--search: every design of {self._name} has a combination that the training data did not."
            )
        shares, attributes = self._shares(finalists[top]), self._lineup.attributes
        table = pd.DataFrame({name: attributes.values(name, rows) for name, rows in self._rows(finalists[top]).items()})
        figures = summary(shares * self._margins(finalists[top])).assign(
            share=shares.mean(axis=0), probability_best=chances[top]
        )
        table = (
            table.rename(columns={x: f"{x}_" for x in figures})
            .join(figures)
            .sort_values("estimate", ascending=False, kind="stable")
        )
        among = f", among the {_FINALISTS:,} that led a first screening" * (len(designs) > _FINALISTS)
        notes = [f"{method} The first is the best with probability {chances[top[table.index[0]]]:.2f}{among}."]
        notes += ["Profit is for each person: the price less the cost, times the share."] * bool(self._money)
        notes += ["Designs with a combination that the model never saw are left out."] * bool(
            np.isinf(np.r_[values, means]).any()
        )
        warnings = self._warnings(finalists[top[table.index[0]]], table["estimate"].iloc[0])
        title = f"The designs of {self._name} with the highest {goal}"
        return Effects(
            "designs",
            title,
            table.reset_index(drop=True),
            len(self._lineup.people),
            [*notes, self._lineup.note()],
            warnings,
        )
