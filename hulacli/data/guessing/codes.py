"""Works out which code of the choice goes with which columns, as 1 may go with TRAIN_TT and TRAIN_CO.

The evidence is the fit of a conditional logit, which is quick, under each pairing of codes and names.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from hulacli.data.guessing.columns import AVAILABILITY_NAME, Column
from hulacli.data.guessing.wide_data import families, patterns
from hulacli.numerics.arrays import Array

_MOST_CODES, _MOST_CASES, _MOST_FAMILIES, _MOST_NAMINGS = 16, 5000, 8, 3
# The difference in log-likelihood that rules a pairing out.
_DECISIVE = 10.0
_UNAVAILABLE, _MOST_STEPS, _TOLERANCE = -15.0, 30, 0.05
_UNWELCOME = re.compile(r"price|cost|fare|time|dur|(?<![a-z])(p|tt|co)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Pairing:
    """`names` are those that the columns have, and `by_code` gives each code its name if the data bears that out.

    The `unsure` names could be exchanged as far as the choices show, and go by the order of the columns.
    """

    names: list[str]
    by_code: dict[str, str] | None = None
    unsure: Sequence[str] = ()


@dataclass(frozen=True)
class _Logit:
    """`values` [case, name, family] are standardised, and `offsets` [case, name] rule out what is unavailable."""

    values: Array
    offsets: Array
    codes: Array

    def fit(self, places: Array) -> tuple[float, Array]:
        """The highest log-likelihood and its slopes, if code k goes with the name at `places[k]`."""
        (cases, count, width), chosen = self.values.shape, places[self.codes]
        counts, picked = np.bincount(chosen, minlength=count), (np.arange(cases), chosen)
        observed, fixed = np.r_[self.values[picked].sum(axis=0), counts], self.offsets[picked].sum()

        def at(theta: Array) -> tuple[float, Array]:
            utility = self.values @ theta[:width] + theta[width:] + self.offsets
            weights = np.exp(utility - (tops := utility.max(axis=1, keepdims=True)))
            totals = weights.sum(axis=1, keepdims=True)
            return observed @ theta + fixed - (tops + np.log(totals)).sum(), weights / totals

        theta = np.r_[np.zeros(width), np.log(counts + 0.5)]
        height, shares = at(theta)
        for _ in range(_MOST_STEPS):  # Newton's, halved until they climb
            weighted = self.values * shares[:, :, None]
            means, across = np.hstack([weighted.sum(axis=1), shares]), weighted.sum(axis=0)
            own = np.tensordot(weighted, self.values, ([0, 1], [0, 1]))
            information = np.block([[own, across.T], [across, np.diag(shares.sum(axis=0))]]) - means.T @ means
            slope = observed - means.sum(axis=0)
            step = np.linalg.solve(information + 1e-6 * np.eye(len(theta)), slope)
            while step @ slope > _TOLERANCE and not (tried := at(theta + step))[0] > height:
                step /= 2
            if step @ slope <= _TOLERANCE:
                break
            theta, (height, shares) = theta + step, tried
        return height, theta[:width]

    def likeliest(self) -> Array:
        """A first guess: each code goes with the name whose columns it follows most."""
        relative = self.values - self.values.mean(axis=1, keepdims=True)
        relative = (relative - relative.mean(axis=0)) / (relative.std(axis=0) + 1e-9)
        strength = [(relative[self.codes == code].sum(axis=0) ** 2).sum(axis=1) for code in range(relative.shape[1])]
        return optimize.linear_sum_assignment(np.array(strength) / (np.bincount(self.codes)[:, None] + 1), True)[1]

    def exchanges(self, places: Array) -> dict[tuple[int, ...], float]:
        """The log-likelihood of each pairing that differs by two names."""
        heights = {}
        for first, second in itertools.combinations(range(len(places)), 2):
            rival = places.copy()
            rival[[first, second]] = places[[second, first]]
            heights[tuple(rival.tolist())] = self.fit(rival)[0]
        return heights

    def settle(self) -> tuple[Array, Array] | None:
        """The pairing, and a mask of the codes for which it rests on the order of the columns; None if in doubt."""
        order, guess = np.arange(self.values.shape[1]), self.likeliest()
        height, rivals = self.fit(order)[0], self.exchanges(order)
        close = np.array([rival for rival in rivals if rivals[rival] > height - _DECISIVE]).reshape(-1, len(order))
        places = max([guess, np.array(max(rivals, key=rivals.__getitem__))], key=lambda each: self.fit(each)[0])
        if (top := self.fit(places)[0]) < height + _DECISIVE:
            return (order, (close != order).any(axis=0)) if len(close) <= len(rivals) / 4 else None
        while (runner_up := max((rivals := self.exchanges(places)).values())) > top + 1:
            places, top = np.array(max(rivals, key=rivals.__getitem__)), runner_up
        return (places, order < 0) if runner_up <= top - _DECISIVE else None


def _namings(columns: list[Column], count: int) -> list[tuple[list[str], dict[str, list[Column]]]]:
    """Each set of so many names, with its families of columns. The fullest come first, then the shortest."""
    by_name = {column.name: column for column in columns if column.numeric}
    found: dict[frozenset[str], tuple[list[str], dict[str, list[Column]]]] = {}
    for pattern, members in patterns(by_name).items():
        if len(members) == count and not any(map(AVAILABILITY_NAME.search, members)):
            names, its = found.setdefault(frozenset(members), (list(members), {}))
            its[pattern] = [by_name[members[name]] for name in names]
    return sorted(found.values(), key=lambda each: (-len(each[1]), len("".join(each[0]))))[:_MOST_NAMINGS]


def first_place_fit(columns: list[Column], labels: list[str], first: Array) -> float:
    """The log-likelihood of a logit in which each row chose the label at `first`, with the labels' columns."""
    by_name, tables = {column.name: column for column in columns}, []
    for members in [each for each in families(by_name, labels).values() if len(each) == len(labels)][:_MOST_FAMILIES]:
        own = [by_name[members[label]] for label in labels]
        if all(x.numeric for x in own):
            tables.append(_scaled(np.column_stack([x.frame.numbers(x.name) for x in own])))
        elif all(x.could_be_covariate for x in own):
            codes = np.column_stack([x.frame.labels(x.name).positions(own[0].labels) for x in own])
            tables += [1.0 * (codes == code) for code in range(1, len(own[0].labels))]
    if not tables:
        return 0.0
    values = np.stack(tables, axis=2)[:_MOST_CASES]
    return _Logit(values, np.zeros(values.shape[:2]), first[:_MOST_CASES]).fit(np.arange(len(labels)))[0]


def _scaled(values: Array) -> Array:
    return np.nan_to_num((values - np.nanmean(values)) / (np.nanstd(values) or 1), posinf=0, neginf=0)


def pair_codes(choice: Column, codes: list[str], columns: list[Column]) -> Pairing | None:
    """None if no columns look as if they were named after so many alternatives. `codes` are in their natural order."""
    namings = _namings(columns, len(codes))
    positions = choice.frame.labels(choice.name).positions(codes)
    rows = np.flatnonzero(positions >= 0)
    rows = rows[:: len(rows) // _MOST_CASES + 1]
    if not namings or len(codes) > _MOST_CODES or len(np.unique(positions[rows])) < len(codes):
        return Pairing(namings[0][0]) if namings else None
    results = []
    for names, its in namings:
        tables = {key: np.column_stack([x.frame.numbers(x.name)[rows] for x in each]) for key, each in its.items()}
        flags = [tables.pop(key) for key in list(tables) if AVAILABILITY_NAME.search(key)]
        tables = {key: each for key, each in list(tables.items())[:_MOST_FAMILIES] if np.isfinite(each).any()}
        scaled = list(map(_scaled, tables.values()))
        if not scaled:
            continue
        offsets = _UNAVAILABLE * (flags[0] == 0) if flags else np.zeros_like(scaled[0])
        logit = _Logit(np.stack(scaled, axis=2), offsets, positions[rows])
        if settled := logit.settle():
            (places, unsure), (height, slopes) = settled, logit.fit(settled[0])
            # If people seem to seek out high prices, something other than the pairing explains the fit.
            strongest = int(abs(slopes).argmax())
            if slopes[strongest] < 0 or not _UNWELCOME.search(list(tables)[strongest].replace("{alt}", " ")):
                by_code = {code: names[place] for code, place in zip(codes, places)}
                results.append((height, Pairing(names, by_code, list(itertools.compress(names, unsure)))))
    return max(results, key=lambda each: each[0])[1] if results else Pairing(namings[0][0])
