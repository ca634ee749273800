"""Sums over the training cases: what scales the coefficients, and what shows that the data cannot identify them."""

import copy
from typing import Self

import numpy as np

from hulacli.data.choices.weights import weights_in
from hulacli.data.covariates.terms import check_rank, collinear
from hulacli.data.store.arrays import Block, Store
from hulacli.errors import InputError, listing
from hulacli.models.choice.inputs.design import ChoiceSets, Design
from hulacli.models.choice.inputs.separation import Extremes, separation_warnings
from hulacli.models.choice.packing import in_full
from hulacli.numerics.arrays import Array

_HARDLY_CHOSEN = 20
_PIECE_VALUES = 2_000_000
_MOST_WARNINGS = 6


def _how_often(times: int) -> str:
    return f"chosen only {times} times" if times > 1 else "chosen only once" if times else "never chosen"


def _rarely_chosen(names: Array, times: Array, enough: float) -> list[str]:
    rare = [k for k in range(len(names)) if times[k] < enough]
    if len(rare) > _MOST_WARNINGS:
        often = f"chosen fewer than {np.ceil(enough):.0f} times" if enough > 1 else _how_often(0)
        which = listing((f"'{names[k]}' ({times[k]})" for k in sorted(rare, key=lambda k: times[k])), _MOST_WARNINGS)
        return [
            f"{len(rare):,} alternatives are {often}, so their parameters rest "
            f"largely on the prior: {which}. Consider merging them with others or leaving them out."
        ]
    return [
        f"'{names[k]}' is {_how_often(times[k])}, so its parameters rest largely "
        "on the prior. Consider merging it with another alternative or leaving it out."
        for k in rare
    ]


def _ordinary_sums(block: Block, first: int, attributes: int, others: int, limits: Array) -> Array:
    stored = in_full(block, attributes, others)["design"].astype(float)
    stored[abs(stored) > limits] = 0
    return np.array([weights_in(block) @ stored, weights_in(block) @ stored**2])


class Moments:
    """`products` [W, W] is the sum of w w' over stored design rows w. Every sum is by the cases' weights.

    `chosen` counts first places. `preferred` counts, unweighted, where each alternative is ahead of another or alone.
    """

    def __init__(self, design: Design, shift: Array) -> None:
        self.design, self.shift, self.extremes = design, shift, Extremes(design)
        count, width, coefficients = len(design.listed), len(shift), len(design.coefficient_names)
        self.chosen, self.offered, self.preferred = np.zeros((3, count))
        self.sums, self.products = np.zeros(width), np.zeros((width, width))
        self.split = len(design.attribute_names) * len(design.others)
        # What `gram` needs beyond the products, from the cases that do not offer everything.
        self._partial_products = np.zeros((width, width))
        self._partial_traits = np.zeros((count - 1, width - self.split, width - self.split))
        self._partial_means = np.zeros((coefficients, coefficients))

    def add(self, values: ChoiceSets, block: dict[str, Array]) -> None:
        stored, weights = block["design"].astype(float), weights_in(block)
        if "rank" in block:
            first = block["rank"] == 0
            self.chosen += weights / first.sum(axis=1) @ first
            ahead = first | (block["rank"] < (block["rank"] * values.offered).max(axis=1, keepdims=True))
            self.preferred += weights_in(block, "count") @ ahead
        else:
            self.chosen += np.bincount(block["choice"], weights, len(self.chosen))
            self.preferred += np.bincount(block["choice"], block.get("count"), len(self.chosen))
            self.extremes.add(values, block["choice"])
        complete = values.offered.all()
        self.offered += weights.sum() if complete else weights @ values.offered
        self.sums += weights @ stored
        if "weight" in block:
            stored *= np.sqrt(weights)[:, None]
        self.products += stored.T @ stored
        if complete:
            return
        partial, size = np.flatnonzero(~values.offered.all(axis=1)), _PIECE_VALUES // len(self._partial_means)
        for start in range(0, len(partial), size):
            cases = partial[start : start + size]
            self._add_partial(stored[cases], values.offered[cases])

    def _add_partial(self, stored: Array, offered: Array) -> None:
        traits, others = stored[:, self.split :], offered[:, 1:]
        self._partial_products += stored.T @ stored
        for j, present in enumerate(others.T):
            self._partial_traits[j] += traits[present].T @ traits[present]
        attributes = stored[:, : self.split].reshape(len(stored), len(self.design.attribute_names), others.shape[1])
        totals = np.hstack([attributes.sum(axis=2), (traits[:, :, None] * others[:, None, :]).reshape(len(stored), -1)])
        totals /= np.sqrt(offered.sum(axis=1))[:, None]
        self._partial_means += totals.T @ totals

    def rescale(self, factor: float) -> None:
        """As if every weight had been multiplied by it."""
        partial = self._partial_products, self._partial_traits, self._partial_means
        for sums in (self.chosen, self.offered, self.sums, self.products, *partial):
            sums *= factor

    def gram(self) -> tuple[Array, Array]:
        """X'X in the kernels' order with each case centred over what it offers, and the diagonal without that."""
        count, others, split = len(self.design.attribute_names), len(self.design.others), self.split
        traits, full = len(self.shift) - split, self.products - self._partial_products

        def blocks(products: Array) -> tuple[Array, Array]:
            among = products[:split, :split].reshape(count, others, count, others)
            return among, products[:split, split:].reshape(count, others, traits).transpose(0, 2, 1)

        (among, across), (full_among, full_across) = blocks(self.products), blocks(full)
        cross = (across - full_across.sum(axis=2, keepdims=True) / (others + 1)).reshape(count, traits * others)
        within = np.einsum("jcd,jk->cjdk", self._partial_traits + full[split:, split:], np.eye(others))
        within = within.reshape(traits * others, traits * others)
        own = np.einsum("ajbj->ab", among)
        top = [own - full_among.sum(axis=(1, 3)) / (others + 1), cross]
        bottom = [cross.T, within - np.kron(full[split:, split:], np.ones((others, others))) / (others + 1)]
        gram = np.block([top, bottom])
        return gram - self._partial_means, np.r_[np.diag(own), np.diag(within)]

    def without_outliers(self, store: Store, widths: dict[str, float]) -> Self:
        """For the priors' scales alone. `widths` has the range of each covariate's ordinary values, by name."""
        design, others = self.design, len(self.design.others)
        by_name = {name: widths[covariate.name] for covariate, _ in design.covariates for name in covariate.names}
        limits = [by_name[name] for name in design.attribute_names for _ in range(others)]
        limits += [by_name.get(name, np.inf) for name in design.characteristic_names]
        if np.isinf(limits).all():
            return self
        ordinary = copy.copy(self)
        parts = store.map(_ordinary_sums, len(design.attribute_names), others, 2 * np.array(limits))
        ordinary.sums, squares = np.sum(parts, axis=0)
        ordinary.products = np.diag(squares)
        return ordinary

    def repeats_lone_intercept(self) -> bool:
        """As dummies for every brand do, which are all 0 for the outside alternative alone."""
        if self.design.lone_intercept is None:
            return False
        gram = self.gram()[0]
        return bool(gram[0, 0] > 0 and collinear(gram)[0] and len(gram) > 1)

    def centre_and_scale(self) -> tuple[Array, Array]:
        """The mean of each design column [W], where an intercept can absorb it, and the scale of each covariate.

        The scale of a dummy is 1, and the levels that a number multiplies share one, so that a rare level does not get
        a very wide prior.
        """
        design, cases, others = self.design, self.chosen.sum(), len(self.design.others)
        mean = self.sums / cases
        if design.spec.intercepts:
            mean[self.split] = 0
        else:
            columns = np.arange(len(mean))
            mean *= (columns % others + 1 == design.lone_intercept) & (others <= columns) & (columns < self.split)
        variance = np.diag(self.products) / cases - mean**2
        by_attribute = variance[: self.split].reshape(-1, others).mean(axis=1)
        scale = np.sqrt(np.maximum(np.r_[by_attribute, variance[self.split :]], 0))
        places = {name: place for place, name in enumerate(design.attribute_names + design.characteristic_names)}
        for covariate, _ in design.covariates:
            if covariate.levels and covariate.names[0] in places:
                own = [places[name] for name in covariate.names]
                scale[own] = (covariate.multiplied and scale[own].max()) or 1.0
        if design.lone_intercept:
            scale[0] = 1.0
        return mean + self.shift, scale

    def taste_scale(self, names: list[str]) -> Array:
        """For these coefficients: the root mean square of a number's differences from the base, and otherwise 1."""
        design, cases = self.design, self.chosen.sum()
        squares = (np.diag(self.products) + 2 * self.shift * self.sums) / cases + self.shift**2
        sizes = dict(
            zip(design.attribute_names, np.sqrt(squares[: self.split].reshape(-1, len(design.others)).mean(axis=1)))
        )
        numbers = {
            name: (max(map(sizes.__getitem__, covariate.names)) or 1.0) if covariate.multiplied else sizes[name]
            for covariate, _ in design.attributes
            for name in covariate.names
            if covariate.name in design.spec.attributes and not covariate.is_category
        }
        return np.array([numbers.get(name, 1.0) for name in names])

    def check(self, store: Store, unseen: set[str]) -> list[str]:
        """Raise if some coefficients cannot be estimated, and return warnings about those that barely can.

        `unseen` names the dummies that only held-out cases have.
        """
        design, names = self.design, np.array(self.design.alternatives.names)
        if (self.offered == 0).any():
            never = listing(names[self.offered == 0])
            raise InputError(f"{never}: never available in the training cases. List the others in model.alternatives.")
        count, others = len(design.attribute_names), len(design.others)
        gram, uncentred = self.gram()
        sizes = abs(self.shift[: self.split]).reshape(count, others).max(axis=1)
        sizes = np.r_[sizes, np.repeat(abs(self.shift[self.split :]), others)]
        # Rounding leaves a constant with a little variation: from the centring, and from taking off its shift.
        constant = np.diag(gram) <= 1e-11 * uncentred + self.chosen.sum() * (1e-10 * sizes) ** 2
        owners = np.r_[design.attribute_names, np.repeat(design.characteristic_names, others)][design.reported_order]
        seen = np.array([owner not in unseen for owner in owners])
        order = design.reported_order[seen]
        meaning = (
            "constant after differencing, so it cannot affect a choice. An attribute has to differ between "
            "alternatives by more than a constant; what varies only between cases is a characteristic. Move it to "
            "model.characteristics if so, or else take it out of the model."
        )
        # With intercepts, what an attribute differs by throughout has gone into its shift.
        if len(repeats := [k for k in order if k < count and constant[k] and sizes[k] > 0]):
            differs = self.shift[: self.split].reshape(count, others)[repeats].any(axis=0)
            intercepts = listing(f"intercept[{name}]" for name in names[1:][differs])
            raise InputError(
                f"{listing(design.attribute_names[k] for k in repeats)}: the same for each alternative in every case, "
                f"so the intercepts already stand for it ({intercepts}). Take it out, or set `model.intercepts: false`."
            )
        estimated = np.array(design.coefficient_names)[seen].tolist()
        check_rank(gram[np.ix_(order, order)], estimated, constant[order], meaning)
        warnings = _rarely_chosen(
            names, self.preferred.astype(int), min(_HARDLY_CHOSEN, self.chosen.sum() / len(names) / 4)
        )
        findings = [] if "rank" in store.arrays else self.extremes.findings(unseen)
        return warnings + separation_warnings(design, store, findings, bool(self.preferred.all()))
