"""Finds coefficients that the likelihood would send to infinity, because they predict some choices perfectly."""

import numpy as np
from scipy import optimize

from hulacli.data.store.arrays import Block, Store
from hulacli.errors import listing
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.inputs.design import ChoiceSets, Design
from hulacli.models.choice.packing import in_full
from hulacli.numerics.arrays import Array

_MOST_COEFFICIENTS = 100
_SAMPLE_CONTRASTS, _MOST_ROUNDS = 2000, 30
# Stored designs are float32, so a margin this far below 0 is a tie.
_TIE = 1e-5
_ADVICE = "The prior, not the data, bounds the coefficients. Merge rare levels or take the covariate out of the model."


class Extremes:
    """Follows each covariate, on its own, until some case shows that it does not separate the choices.

    On ordinary data the first block shows that, and the others cost nothing.
    """

    def __init__(self, design: Design) -> None:
        self.design, count = design, len(design.listed)
        self._always = np.ones((len(design.attribute_names), 2), bool)  # the chosen one has the highest, the lowest
        dummies = {name for covariate, _ in design.characteristics if covariate.is_category for name in covariate.names}
        self._open = [
            position
            for position, name in enumerate(design.characteristic_names)
            if position >= design.spec.intercepts and name not in dummies
        ]
        # [characteristic, alternative, whether it was chosen]
        self._low = np.full((len(design.characteristic_names), count, 2), np.inf)
        self._high = -self._low
        # [level, alternative]: how often it was chosen, and how often passed over
        self._tables = {
            covariate.name: np.zeros((2, len(covariate.levels), count), int)
            for covariate, _ in design.characteristics
            if covariate.levels and covariate.is_category
        }

    def add(self, values: ChoiceSets, choice: Array) -> None:
        for position in np.flatnonzero(self._always.any(axis=1)):
            attribute = values.attributes[:, position]
            lead = (attribute[np.arange(len(choice)), choice, None] - attribute)[values.offered]
            self._always[position] &= [(lead >= 0).all(), (lead <= 0).all()]
        if not (self._open or self._tables):
            return
        contested = values.offered & (values.offered.sum(axis=1) > 1)[:, None]
        traits = values.characteristics[:, self._open]
        for k in range(contested.shape[1]):
            for chosen, cases in enumerate([contested[:, k] & (choice != k), contested[:, k] & (choice == k)]):
                place = (self._open, k, chosen)
                self._low[place] = np.minimum(self._low[place], traits[cases].min(axis=0, initial=np.inf))
                self._high[place] = np.maximum(self._high[place], traits[cases].max(axis=0, initial=-np.inf))
                for name, table in self._tables.items():
                    table[chosen, :, k] += np.bincount(values.levels[name][cases, 0], minlength=table.shape[1])
        self._open = [position for position in self._open if self._apart(position).any()]

    def _apart(self, position: int) -> Array:
        """[alternative]: whether a threshold of the characteristic tells its choosers from the rest."""
        low, high = self._low[position], self._high[position]
        if self.design.spec.intercepts:
            return (high[:, 0] <= low[:, 1]) | (high[:, 1] <= low[:, 0])
        return ((high[:, 0] <= 0) & (low[:, 1] >= 0)) | ((high[:, 1] <= 0) & (low[:, 0] >= 0))

    def findings(self, unseen: set[str]) -> list[str]:
        """`unseen` names the dummies that no training case has."""
        design, names = self.design, self.design.alternatives.names
        found = [
            f"no available alternative ever has a {'higher' if highest else 'lower'} {name} than the chosen one"
            for name, (highest, lowest) in zip(design.attribute_names, self._always)
            if (highest or lowest) and name not in unseen
        ]
        for position in self._open:
            low, high = self._low[position], self._high[position]
            for k in np.flatnonzero(self._apart(position) & np.isfinite(low).all(axis=1)):
                found.append(
                    f"'{names[k]}' is chosen only when {design.characteristic_names[position]} is "
                    f"{_span(low[k, 1], high[k, 1])}, and passed over only when it is {_span(low[k, 0], high[k, 0])}"
                )
        for covariate, _ in design.characteristics:
            if covariate.levels and covariate.is_category:
                passed, chosen = self._tables[covariate.name]
                for level, passes, choices in zip(covariate.levels, passed, chosen):
                    never = np.flatnonzero((choices == 0) & (passes > 0) & chosen.any(axis=0))
                    always = np.flatnonzero((passes == 0) & (choices > 0) & passed.any(axis=0))
                    if len(never) or len(always):
                        which = listing((f"'{names[k]}'" for k in (never if len(never) else always)), 3)
                        found.append(f"{covariate.name}={level} {'never' if len(never) else 'always'} chooses {which}")
        return found


def _span(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _pairs(block: Block, count: int) -> tuple[Array, ...]:
    """What the cases show: for each pair its case, the preferred alternative, and the one that was passed over."""
    if "rank" in block:  # a group's successors have the place that counts it in
        places = block["rank"].astype(np.int16)
        following = places + (places[:, :, None] == places[:, None]).sum(axis=2)
        return np.nonzero(following[:, :, None] == places[:, None])
    case, lower = np.nonzero(offers(block, count))
    return case, block["choice"][case], lower


def _contrasts(design: Design, block: Block) -> Array:
    """[pair, coefficient]: the regressors of the preferred alternative less the other's."""
    count, others = len(design.attribute_names), len(design.others)
    rows = in_full(block, count, others)["design"].astype(float)
    attributes = rows[:, : count * others].reshape(len(rows), count, others).transpose(0, 2, 1)
    regressors = np.concatenate([attributes, np.kron(rows[:, None, count * others :], np.eye(others))], axis=2)
    regressors = np.pad(regressors, [(0, 0), (1, 0), (0, 0)])
    case, upper, lower = _pairs(block, others + 1)
    contrasts = regressors[case, upper] - regressors[case, lower]
    return contrasts[contrasts.any(axis=1)]


def _misfits(design: Design, store: Store, coefficients: Array) -> Array:
    """Some cases in which the preferred alternative has the lower utility, or none if there is none."""
    count, others = len(design.attribute_names), len(design.others)
    to_utility = np.vstack(
        [np.kron(coefficients[:count, None], np.eye(others)), coefficients[count:].reshape(-1, others)]
    )
    for part in store.parts:
        block = {name: array[part] for name, array in store.arrays.items()}
        utility = np.pad(in_full(block, count, others)["design"] @ to_utility, [(0, 0), (1, 0)])
        (case, upper, lower), margin = _pairs(block, others + 1), np.zeros(len(utility))
        np.minimum.at(margin, case, utility[case, upper] - utility[case, lower])
        store.rest()
        if len(wrong := np.flatnonzero(margin < -_TIE)):
            return part.start + np.sort(wrong[np.argsort(margin[wrong])[:50]])
    return np.empty(0, int)


def _first_sample(store: Store, count: int) -> Array:
    """Evenly spaced cases, and one that chooses each alternative: without it, any intercept seems to separate."""
    wide = np.linspace(0, store.cases - 1, min(store.cases, 100 * count)).astype(int)
    each = wide[np.unique(store.take_from(store.arrays["choice"], wide), return_index=True)[1]]
    return np.union1d(each, np.linspace(0, store.cases - 1, min(store.cases, count)).astype(int))


def separating_combination(design: Design, store: Store) -> list[str]:
    """The coefficients of a direction that ranks no alternative above the choice, and some below it.

    A linear program looks for the sparsest in a sample; cases that contradict it join the sample until none does.
    """
    count = len(design.coefficient_names)
    if count > _MOST_COEFFICIENTS:
        return []
    contrasts = _contrasts(design, store.take(_first_sample(store, _SAMPLE_CONTRASTS // len(design.others))))
    if not len(contrasts):
        return []
    scale = np.sqrt((contrasts**2).mean(axis=0))
    scale[scale == 0] = 1
    for _ in range(_MOST_ROUNDS):
        split = np.hstack([contrasts / scale, -contrasts / scale])
        found = optimize.linprog(np.ones(2 * count), -split, np.zeros(len(split)), split.mean(axis=0)[None], [1])
        if not found.success:
            break
        direction = found.x[:count] - found.x[count:]
        direction /= abs(direction).max()
        misfits = _misfits(design, store, direction / scale)
        if not len(misfits):
            return [
                name
                for name, size in zip(design.coefficient_names, direction[design.reported_order])
                if abs(size) > 1e-6
            ]
        contrasts = np.vstack([contrasts, _contrasts(design, store.take(misfits))])
    return []


def separation_warnings(design: Design, store: Store, findings: list[str], all_chosen: bool) -> list[str]:
    """An alternative that is never chosen separates the data too, but has a warning of its own."""
    if not findings and all_chosen and (names := separating_combination(design, store)):
        findings = [f"a combination of {listing(names)} predicts some choices perfectly and contradicts none"]
    more = f"; and {len(findings) - 6:,} more like these" if len(findings) > 6 else ""
    return [f"Perfect separation: {'; '.join(findings[:6])}{more}. {_ADVICE}"] if findings else []
