"""Whether the cases are a panel that the config does not declare."""

from dataclasses import dataclass

import numpy as np

from hulacli.data.choices.person_columns import names_a_person
from hulacli.data.store.arrays import Store
from hulacli.models.base import Integrated, Rule
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import stream_key
from hulacli.samplers.base import Check

# For a column named like a person: the factor on a variance that matters, and how many standard errors make it sure.
# Robust intervals are right for independent cases too, so a false alarm costs little.
_DESIGN_EFFECT, _FAIRLY_SURE = 1.1, 4.0
# For any other column: the correlation of two cases' scores, and the standard errors.
_AGREEMENT, _SURE = 0.1, 6.0
_SCORED_CASES = 20_000


@dataclass(frozen=True, order=True)
class Panel:
    """The `column` is `certain` to name people if it is named so and is known for every case.

    `design_effect` is Kish's, from the `correlation` of the scores within its groups.
    """

    certain: bool
    design_effect: float
    correlation: float
    column: str

    def check(self) -> Check:
        finding = (
            f"The data looks like a panel: cases that share a value of '{self.column}' agree far more than chance (a "
            f"correlation of up to {self.correlation:.2f})."
        )
        if self.certain:
            advice = (
                f"So the intervals are robust to clustering by {self.column}. To give each person their own tastes, "
                f"set `data.person: {self.column}` and model.random; `data.person: false` turns this off."
            )
        else:
            advice = (
                f"If that column says who chose, the intervals are too narrow: set `data.person: {self.column}`. If it "
                "does not, `data.person: false` ends this note."
            )
        return Check("panel", True, finding, advice, self.correlation)


def people_in(store: Store, column: str) -> Array:
    """[case]: a number for its person, or -1. The column is the config's, or one that `undeclared_panel` found."""
    if store.has("groupings"):
        return store.constant("groupings")[store.constant("grouping_names").tolist().index(column)]
    return store.arrays["person"]


def _agreement(scores: Array, groups: Array) -> tuple[Array, Array, Array]:
    """For each parameter: the correlation of scores within a group, its z-score, and that between neighbouring groups.

    Neighbours agree too if the column measures something that the model leaves out. Neighbouring ids do not.
    """
    order = np.argsort(groups, kind="stable")
    starts, scores = np.flatnonzero(np.diff(groups[order], prepend=-1)), (scores - scores.mean(axis=0))[order]
    sizes = np.diff(starts, append=len(order))[:, None]
    sums, squares, fourths = (np.add.reduceat(scores**power, starts) for power in (1, 2, 4))
    pairs, total = ((sums**2 - squares) / (sizes - 1)).sum(axis=0), squares.sum(axis=0) + 1e-300
    chance = np.sqrt((2 * (squares**2 - fourths) / (sizes - 1) ** 2).sum(axis=0)) + 1e-300
    shared = np.minimum(sizes[1:], sizes[:-1])
    between = (shared * (sums / sizes)[1:] * (sums / sizes)[:-1]).sum(axis=0) / max(shared.sum(), 1) * len(order)
    return pairs / total, pairs / chance, between / total


def undeclared_panel(posterior: Integrated, theta: Array, coefficients: int, seed: int) -> Panel | None:
    """Of the store's groupings within which the model's errors agree far beyond chance, the one that matters most."""
    store, found, picks = posterior.store, [], {}
    cases, rule = store.constant("grouping_cases"), Rule(8, stream_key(seed, "lattice"), theta)
    for name, groups in zip(store.constant("grouping_names").tolist(), store.constant("groupings")):
        sizes = np.bincount(groups + 1)
        sizes[0], sizes[sizes == 1] = 0, 0
        kept = (sizes > 0) & (np.cumsum(sizes) - sizes < max(_SCORED_CASES, min(30 * sizes.max(), 10 * _SCORED_CASES)))
        if kept.sum() > 2:
            picks[name] = groups, kept[groups + 1], sizes @ sizes / len(cases) - 1
    if not picks:
        return None
    scored = np.flatnonzero(np.any([kept for _, kept, _ in picks.values()], axis=0))
    pieces = np.array_split(cases[scored], len(scored) * len(theta) // 2_000_000 + 1)
    samples = (posterior.subsample(piece, np.ones(len(piece)), rule) for piece in pieces)
    scores = np.vstack([sample.scores(theta)[:, :coefficients].astype(np.float32) for sample in samples])
    for name, (groups, kept, others) in picks.items():
        within, z, between = _agreement(scores[kept[scored]].astype(float), groups[kept])
        if named := names_a_person(name):
            strong = (1 + max(others, 1) * within > _DESIGN_EFFECT) & (z > _FAIRLY_SURE)
        else:
            strong = (within - between.clip(0) > _AGREEMENT) & (between < within / 2) & (z > _SURE)
        if strong.any():
            correlation = float(within[strong].max())
            found.append(Panel(named and len(cases) == store.cases, 1 + others * correlation, correlation, name))
    return max(found, default=None)
