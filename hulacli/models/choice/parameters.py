"""theta: the standardised coefficients and shifts of each class, the scale, and what the kernel and the tastes add."""

from typing import Any

import numpy as np
from scipy import linalg

from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.tastes.base import Tastes
from hulacli.models.choice.tastes.classes import Classes, class_labels
from hulacli.models.choice.tastes.links import Links
from hulacli.models.choice.tastes.normal import NormalTastes
from hulacli.numerics.arrays import Array

# Of a coefficient on a standardised covariate. The errors have a deviation of about 1, so this is weak.
PRIOR_DEVIATION = 5.0


class Parameters:
    """A standardised coefficient belongs to its covariate less `centre`, divided by `scale`. A log stays as it is.

    Both hold where the modifiers are at their mean, and those are standardised too.

    in_money    whether theta has willingness to pay. Without random tastes it has the coefficients in utility, whose
                prior does not pull at a weak price, and only what is reported is divided by the price's
    to_user     [r, r]: to the indices in the user's units, in reported order, but for what `_values` adds
    to_stored   [r, r]: to those of the stored design, which has `shift` taken off, in the kernels' order
    restored    [W]: what to add to the stored design. It can `restore` what a varying coefficient multiplies, and
                centres the covariate of a log that is the same for everyone
    uncentred   [r, log]: what the intercepts have to offset for a standardised unit of each other log's coefficient
    by_alternative  [kind, J]: where the intercepts, and each characteristic's coefficients, are among the r
    case_values about how many numbers a case takes when it is laid out in full
    sizes       [r]: the size of a covariate's differences, in money if it is; 1 unless it is random or has a sign
    tastes      the random coefficients or the classes, if there are any
    of_classes  [class, value]: where in theta each one's coefficients and shifts are
    of_scale, of_kernel, of_tastes  the same for the scale, the kernel's `own` coordinates, and the tastes'
    """

    def __init__(self, design: Design, state: dict[str, Any], own: int, own_last: bool, restore: bool = True) -> None:
        shift, centre, scale = (np.array(state[key]) for key in ("shift", "centre", "scale"))
        self.links = links = Links(design)
        self.size, self.shift, self.order = len(design.others), shift, design.reported_order
        self.attributes, self.count = len(design.attribute_names), len(design.coefficient_names)
        self.intercepts, self._lone_intercept = design.spec.intercepts, design.lone_intercept
        self.by_alternative = np.argsort(self.order)[self.attributes :].reshape(-1, self.size)
        self.case_values = (self.attributes + 1) * self.size + len(self.by_alternative) + 8
        logs, self.sizes = np.flatnonzero(links.signs), np.ones(self.count)
        self.sizes[links.sized] = state["taste_scale"]
        self.in_money = links.price is not None and len(links.random) > 0
        money = self.sizes[links.price] if self.in_money else 1.0
        self.sizes /= np.where(np.arange(self.count) == links.price, 1, money)

        scales = np.r_[scale[: self.attributes], np.repeat(scale[self.attributes :], self.size)] / money
        # What shifts the price of money space moves all the utility, and not its coefficient alone.
        varying = np.array([*links.random, *(k for k in links.shifts[:, 0] if k != links.price)], int)
        own_logs = np.array([k for k in logs if not (self.in_money and k == links.price)], int)
        self._steady, moving = np.setdiff1d(own_logs, varying), own_logs[np.isin(own_logs, varying)]
        offsets, units = self._moved(centre)[np.ix_(self.order, self.order)] - np.eye(self.count), scales[self.order]
        self._absorbed, self.uncentred = offsets[:, self._steady], units[:, None] * offsets[:, moving] / units[moving]
        self.sizes[self._steady], scales[self.order[logs]] = units[self._steady], 1
        kept = shift * restore * self._columns(np.r_[logs, varying])
        self.restored, centre = kept - centre * self._columns(self._steady), centre * ~self._columns(logs)
        self.to_user = (self._moved(-centre) / scales)[np.ix_(self.order, self.order)]
        self.to_stored = (self._moved(shift - kept - centre) / scales)[:, self.order]
        units = state.get("modifiers", {"centre": [], "unit": [], "typical": [[]]})
        self._centre, self.modifier_units, self.typical = (
            np.array(units[key]) for key in ("centre", "unit", "typical")
        )
        self.shift_units = 1 / scales[self.order[links.shifts[:, 0]]]

        self.tastes: Tastes | None = None
        if len(links.random):
            to_stored, spreads = self._moved(shift)[:, self.order], np.where(links.signs, 1, self.sizes)
            self.tastes = NormalTastes(design, links, to_stored, spreads[links.random], state["people"])
        elif design.spec.has_classes:
            self.tastes = Classes(design, links.membership, self.standardised(self.typical), self.modifier_units)
        width, classes = self.count + len(links.shifts), design.spec.classes or 1
        self.of_classes = np.arange(classes * width).reshape(classes, width)
        self.of_scale = slice(classes * width, start := classes * width + len(links.scale))
        size = len(self.tastes.coordinates) if self.tastes else 0
        first, tastes = (start + size, start) if own_last else (start, start + own)
        self.of_kernel, self.of_tastes = slice(first, first + own), slice(tastes, tastes + size)
        self.dimension = start + own + size

        # From a class's part of theta to its indices and shifts in the user's units, where the shifters are 0.
        (targets, shifters), shifts = links.shifts.T, np.arange(self.count, width)
        self._to_values = linalg.block_diag(self.to_user, np.diag(self.shift_units / self.modifier_units[shifters]))
        self._to_values[targets, shifts] = -self._centre[shifters] * self._to_values[shifts, shifts]
        # Which of those a factor on all the utility multiplies, and to which it adds its log.
        owners = np.r_[: self.count, targets]
        self._multiplied = (links.signs[owners] == 0) & (links.price is None)
        self._raised = np.isin(range(width), logs if links.price is None else links.price)
        # The same for the division by the price's coefficient, if theta is not in money and the report is.
        priced = links.price is not None and not self.in_money
        self._divided = (links.signs[owners] == 0) & priced
        self._lowered = np.isin(range(width), logs) & ~self._raised & priced

    def _columns(self, positions: Array) -> Array:
        """[W]: which of the stored design's columns are those of the attributes among these coefficients."""
        return np.isin(
            np.arange(len(self.shift)) // self.size, np.intersect1d(self.order[positions], range(self.attributes))
        )

    def standardised(self, modifiers: Array) -> Array:
        return (modifiers - self._centre) / self.modifier_units

    def regressors(self, rows: Array) -> Array:
        """X [..., J, r] of design rows [..., W], in the kernels' order. For a handful of rows only."""
        size, split = self.size, self.attributes * self.size
        attributes = np.swapaxes(rows[..., :split].reshape(*rows.shape[:-1], self.attributes, size), -1, -2)
        return np.concatenate([attributes, np.kron(rows[..., None, split:], np.eye(size))], axis=-1)

    def _moved(self, origin: Array) -> Array:
        """Takes coefficients to those of a design whose origin has moved: the intercepts absorb the difference."""
        matrix = np.eye(self.count)
        if self.intercepts:
            matrix[self.attributes : self.attributes + self.size] += self.regressors(origin)
        elif self._lone_intercept:
            matrix[0] += self.regressors(origin)[self._lone_intercept - 1]
        return matrix

    def _of_each_class(self, names: list[str]) -> list[str]:
        classes = class_labels(len(self.of_classes))
        return [f"{each}[{name}]" for each in classes for name in names] if len(classes) > 1 else names

    @property
    def names(self) -> list[str]:
        """Of what `report` gives."""
        own = self._of_each_class(self.links.names + self.links.shift_names) + self.links.scale_names
        return own + (self.tastes.parameters if self.tastes else [])

    def coordinates(self, of_kernel: list[str]) -> tuple[list[str], Array]:
        """As on `Model`, with the matrix that leads to them."""
        links, moved = self.links, (self._multiplied | self._raised) & bool(len(self.links.scale))
        moved[: self.count] |= self._absorbed.any(axis=1)
        words = np.select([self._divided | self._lowered, moved], ["utility", "centred"], "")
        own = [f"{word}[{name}]" if word else name for name, word in zip(links.labels + links.shift_names, words)]
        names = self._of_each_class(own) + links.scale_names + of_kernel
        names[self.of_tastes.start : self.of_tastes.start] = self.tastes.coordinates if self.tastes else []
        rest = np.r_[1 / self.modifier_units[links.scale], np.ones(self.dimension - self.of_scale.stop)]
        return names, linalg.block_diag(*[self._to_values] * len(self.of_classes), np.diag(rest))

    def centre(self, draws: Array) -> Array:
        """The theta that stands for the mean of these."""
        centre = draws.mean(axis=0)
        centre[self.of_tastes] = self.tastes.centre(draws[:, self.of_tastes]) if self.tastes else []
        return centre

    def _values(self, draws: Array) -> tuple[Array, Array, Array]:
        """Where the modifiers are 0: each class's values [draw, class, value], and the factors [draw, value] that the
        scale has put on them; then the scale's own coefficients.
        """
        scales = draws[:, self.of_scale] / self.modifier_units[self.links.scale]
        level = -scales @ self._centre[self.links.scale, None]
        factors = np.exp(level * self._multiplied)
        own = draws[:, : self.of_classes.size].reshape(len(draws), *self.of_classes.shape)
        values = np.stack([each @ self._to_values.T for each in own.swapaxes(0, 1)], axis=1)
        if len(steady := self._steady):
            values[:, :, : self.count] -= self.links.signs[steady] * np.exp(own[:, :, steady]) @ self._absorbed.T
        if self._divided.any() or self._lowered.any():
            price = own[:, :, self.links.price, None]
            values = values * np.exp(-price * self._divided) - price * self._lowered
        return values * factors[:, None] + (level * self._raised)[:, None], factors, scales

    def report(self, draws: Array) -> Array:
        """From theta [draw, dimension]: all but the kernel's parameters."""
        (values, factors, scales), links = self._values(draws), self.links
        signed = np.flatnonzero(links.signs * ~links.in_logs)
        values[:, :, signed] = links.signs[signed] * np.exp(values[:, :, signed])
        of_tastes = self.tastes.report(draws[:, self.of_tastes]) if self.tastes else draws[:, :0]
        of_tastes[:, : len(links.random)] *= factors[:, links.random]
        return np.hstack([values.reshape(len(draws), -1), scales, of_tastes])

    def coefficients(self, draws: Array, classes: Array, tastes: Array, modifiers: Array, places: Array) -> Array:
        """[row, place] in the user's units. A row has a theta, a class, what its tastes add, and its modifiers.

        Any of those may have one row for all.
        """
        values, factors, _ = self._values(draws)
        own = values[np.arange(len(draws)), classes]
        return self.links.coefficients(own, tastes * factors[:, self.links.random], modifiers, places)
