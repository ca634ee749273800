"""Which coefficients are signed, in money, shifted or random, and what they are called.

Every coefficient has an *index*, which is linear in the parameters, the shifters and a person's tastes. The coefficient
is that index or, if it has a sign, plus or minus its exponential. In money space the price's index is the log of a
factor on all the utility, in which the price counts for -1.
"""

from collections.abc import Iterable

import numpy as np

from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.spec import HABIT
from hulacli.numerics.arrays import Array

MOST_RANDOM = 64
# No index that a posterior reaches is as large, and float32 can still multiply two of its exponentials.
LARGEST_LOG = 25.0
# One that is reported holds where the scale's variables are 0, which may be far from the data.
_LARGEST_REPORTED_LOG = 150.0


def _named(design: Design, asked: Iterable[str] | None, key: str, intercepts: bool = True) -> list[str]:
    """The coefficients that some names stand for, in reported order; for None, all the intercepts and attributes."""
    spec = design.spec
    terms = {"intercept": design.coefficient_names[: len(design.others)]} if spec.intercepts else {}
    terms |= {covariate.name: covariate.names for covariate, _ in design.attributes}
    terms = {name: each for name, each in terms.items() if intercepts or name in (HABIT, *spec.attributes)}
    known = {name: [name] for names in terms.values() for name in names} | terms
    for name in asked or []:
        if name in spec.characteristics:
            advice = " Make `intercept` random." * (key == "random")
            raise InputError(f"model.{key}: '{name}' is a characteristic, which shifts the intercepts.{advice}")
        if name == "intercept" and intercepts and name not in terms:
            raise InputError(f"model.{key}: the model has no intercepts, since model.intercepts is false.")
        if name not in known:
            hint = suggestion(name, known) or f" It can name {listing(terms, 12) or 'nothing here'}."
            what = "neither `intercept` nor" if intercepts else "not"
            raise InputError(f"model.{key}: '{name}' is {what} one of model.attributes.{hint}")
    every = [name for name in terms if name in ("intercept", HABIT, *spec.attributes)]
    wanted = {each for name in (every if asked is None else asked) for each in known[name]}
    return [name for name in design.coefficient_names if name in wanted]


def random_names(design: Design) -> list[str]:
    """The coefficients that `model.random` stands for."""
    asked = design.spec.random or []
    names = _named(design, None if asked == "all" else asked, "random")
    if asked and not names:
        raise InputError("model.random: the model has no intercept or attribute that could be random.")
    if len(names) > MOST_RANDOM:
        raise InputError(
            f"model.random: that makes {len(names)} random coefficients, counting each intercept and each level; the "
            f"limit is {MOST_RANDOM}. Name fewer."
        )
    return names


def spread_names(labels: list[str], correlated: bool) -> list[str]:
    """What is reported of the covariance of these indices."""
    pairs = list(zip(*np.tril_indices(len(labels), -1))) if correlated else []
    return [f"sd[{name}]" for name in labels] + [f"cor[{labels[j]},{labels[k]}]" for k, j in pairs]


class Links:
    """Positions count the coefficients in reported order, and columns the design's modifiers.

    signs       [coefficient]: 1 or -1 if its index is a log, and otherwise 0
    price       in money space, the position of the price
    random      the positions of the random coefficients
    shifts      [shift, 2]: a position, and the column that shifts it
    scale, membership   the columns of those keys
    labels      the names of the indices, and `names` those of what is reported of each: a fixed sign undoes the log
    """

    def __init__(self, design: Design) -> None:
        spec, names, columns = design.spec, design.coefficient_names, design.modifier_columns
        self.signs, self.price = np.zeros(len(names)), None
        # The sign of a single coefficient goes before that of its attribute, whichever is listed first.
        for name, sign in sorted((spec.sign or {}).items(), key=lambda item: item[0] in names):
            for each in _named(design, [name], "sign", intercepts=False):
                self.signs[names.index(each)] = -1 if sign == "negative" else 1
        if spec.wtp_space:
            price, *others = _named(design, [spec.wtp_space], "wtp_space", intercepts=False)
            if others or any(x.levels and price in x.names for x, _ in design.attributes):
                raise InputError(f"model.wtp_space: '{spec.wtp_space}' has to be a number with one coefficient.")
            if self.signs[names.index(price)] > 0:
                raise InputError(f"model.sign: '{price}' is the price of model.wtp_space, so it is negative.")
            self.price = names.index(price)
            self.signs[self.price] = -1
        self.random = np.array([names.index(name) for name in random_names(design)], int)
        shifts = {
            (names.index(each), column)
            for name, shifters in (spec.shifts or {}).items()
            for each in _named(design, [name], "shifts")
            for column in columns(shifters)
        }
        self.shifts = np.array(sorted(shifts), int).reshape(-1, 2)
        self.scale, self.membership = columns(spec.scale), columns(spec.membership)

        plain = [name if self.price in (None, k) else f"wtp[{name}]" for k, name in enumerate(names)]
        self.labels = [f"log[{name}]" if sign else name for name, sign in zip(plain, self.signs)]
        places = np.arange(len(names))
        self.in_logs = (np.isin(places, self.random) | (places == self.price)) & (self.signs != 0)
        self.names = np.where(self.in_logs, self.labels, plain).tolist()
        self.shift_names = [f"shift[{names[k]},{design.modifier_names[z]}]" for k, z in self.shifts]
        self.scale_names = [f"scale[{design.modifier_names[z]}]" for z in self.scale]

    @property
    def sized(self) -> Array:
        """The positions of the coefficients whose prior needs the size of their covariate."""
        return np.union1d(self.random, np.flatnonzero(self.signs))

    def reached(self, positions: Array) -> Array:
        """Those of the coefficients that change when these indices do."""
        return np.arange(len(self.signs)) if self.price in positions else np.unique(positions)

    @property
    def personal(self) -> Array:
        """Those of which each person has their own, with the price if they are in money."""
        own = self.reached(self.random)
        return own if self.price is None else np.union1d(own, self.price)

    def coefficients(self, values: Array, tastes: Array, modifiers: Array, places: Array) -> Array:
        """[row, place]: the coefficients in utility, where the scale's variables are 0.

        `values` [row or 1, value] has the indices and then the shifts. `tastes` [row, random coefficient] add to them.
        """
        count, wanted = len(self.signs), np.r_[places, [] if self.price is None else [self.price]].astype(int)
        indices = values[:, wanted] + tastes @ (self.random[:, None] == wanted)
        indices = indices + (values[:, count:] * modifiers[:, self.shifts[:, 1]]) @ (self.shifts[:, :1] == wanted)
        logs = np.flatnonzero(signs := self.signs[wanted])
        indices[:, logs] = signs[logs] * np.exp(np.minimum(indices[:, logs], _LARGEST_REPORTED_LOG))
        if self.price is None:
            return indices
        return np.where(places == self.price, -1, indices[:, :-1]) * -indices[:, -1:]
