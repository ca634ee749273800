"""Sums over the training cases: what scales the coefficients, and what shows that the data cannot identify them."""

import numpy as np

from hulacli.data.covariates import check_rank
from hulacli.errors import InputError, listing
from hulacli.models.probit.design import Design, Values
from hulacli.numerics.arrays import Array

_HARDLY_CHOSEN = 20


class Moments:
    """`products` [W, W] is the sum of w w' over stored design rows w.

    `gram` is X'X, in the kernels' order of coefficients, once each case is centred over its available alternatives.
    """

    def __init__(self, design: Design, shift: Array) -> None:
        self.design, self.shift = design, shift
        count, width, coefficients = len(design.listed), len(shift), len(design.coefficient_names)
        self.chosen, self.offered = np.zeros(count, int), np.zeros(count, int)
        self.sums, self.products = np.zeros(width), np.zeros((width, width))
        self.gram = np.zeros((coefficients, coefficients))
        self.split = len(design.attribute_names) * len(design.others)

    def add(self, values: Values, block: dict[str, Array]) -> None:
        stored = block["design"].astype(float)
        self.chosen += np.bincount(block["choice"], minlength=len(self.chosen))
        self.offered += values.offered.sum(axis=0)
        self.sums += stored.sum(axis=0)
        self.products += stored.T @ stored

        count, others = len(self.design.attribute_names), len(self.design.others)
        traits = values.characteristics - self.shift[self.split :]
        offered, sizes = values.offered[:, 1:], values.offered.sum(axis=1)
        self.gram[:count, :count] += np.tensordot(values.attributes, values.attributes, [(0, 2), (0, 2)])
        cross = np.tensordot(traits, values.attributes[:, :, 1:], (0, 0)).transpose(1, 0, 2)
        self.gram[:count, count:] += cross.reshape(count, traits.shape[1] * others)
        self.gram[count:, :count] = self.gram[:count, count:].T
        if offered.all() and (sizes > others).all():
            self.gram[count:, count:] += np.kron(traits.T @ traits, np.eye(others) - 1 / (others + 1))
            return
        for j in range(others):
            weights = offered[:, j, None] * ((np.arange(others) == j) - offered / sizes[:, None])
            for c in range(traits.shape[1]):
                self.gram[count + c * others + j, count:] += (traits.T @ (weights * traits[:, c, None])).ravel()

    def centre_and_scale(self) -> tuple[Array, Array]:
        """The mean of each design column [W] (0 without intercepts), and the scale of each attribute and characteristic.

        The scale of a dummy is 1, so that a rare level does not get a very wide prior.
        """
        design, cases = self.design, self.chosen.sum()
        mean = self.sums / cases * design.spec.intercepts
        if design.spec.intercepts:
            mean[self.split] = 0
        variance = np.diag(self.products) / cases - mean**2
        by_attribute = variance[: self.split].reshape(-1, len(design.others)).mean(axis=1)
        scale = np.sqrt(np.maximum(np.r_[by_attribute, variance[self.split :]], 0))
        covariates = [covariate for covariate, _ in (*design.attributes, *design.characteristics)]
        dummies = {name for covariate in covariates if covariate.levels for name in covariate.names}
        names = design.attribute_names + design.characteristic_names
        return mean + self.shift, np.where([name in dummies for name in names], 1.0, scale)

    def check(self) -> list[str]:
        """Raise if some coefficients cannot be estimated, and return warnings about those that barely can."""
        design, names = self.design, np.array(self.design.alternatives.names)
        if (self.offered == 0).any():
            never = listing(names[self.offered == 0])
            raise InputError(f"{never}: never available in the training cases. Take it out of model.alternatives.")
        gram = self.gram[np.ix_(design.reported_order, design.reported_order)]
        meaning = (
            "constant after differencing, so it cannot affect a choice. An attribute has to differ between "
            "alternatives, and a characteristic between cases."
        )
        check_rank(gram, design.coefficient_names, np.diag(gram) <= 0, meaning)
        warnings = [
            f"'{name}' is {f'chosen only {times} times' if times else 'never chosen'}, so its parameters rest largely "
            "on the prior. Consider merging it with another alternative or leaving it out."
            for name, times in zip(names, self.chosen)
            if times < min(_HARDLY_CHOSEN, self.chosen.sum() / len(names) / 4)
        ]
        if not design.attribute_names and len(design.others) > 1:
            warnings.append(
                "No attribute varies by alternative, so only the prior identifies Sigma. Probabilities are sound; "
                "do not interpret the sigma parameters or the substitution that they imply."
            )
        return warnings
