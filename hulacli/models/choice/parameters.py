"""theta: the standardised coefficients, and the coordinates of the kernel and of the tastes."""

from typing import Any

import numpy as np

from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.tastes.base import Tastes
from hulacli.models.choice.tastes.normal import NormalTastes
from hulacli.numerics.arrays import Array

# Of a coefficient on a standardised covariate. The errors have a deviation of about 1, so this is weak.
PRIOR_DEVIATION = 5.0


class Parameters:
    """A standardised coefficient belongs to its covariate less `centre`, divided by `scale`.

    to_user     [r, r]: to the coefficients in the user's units, in reported order
    to_stored   [r, r]: to the coefficients of the stored design, which has `shift` taken off, in the kernels' order
    by_alternative  [kind, J]: where the intercepts, and each characteristic's coefficients, are in theta
    tastes      the random coefficients, if any are
    of_kernel, of_tastes  where in theta the kernel's `own` coordinates are, and the tastes'
    """

    def __init__(self, design: Design, state: dict[str, Any], own: int, own_last: bool) -> None:
        shift, centre, scale = (np.array(state[key]) for key in ("shift", "centre", "scale"))
        self.size, self.shift, self.order = len(design.others), shift, design.reported_order
        self.attributes, self.count = len(design.attribute_names), len(design.coefficient_names)
        self.intercepts, self._lone_intercept = design.spec.intercepts, design.lone_intercept
        scales = np.r_[scale[: self.attributes], np.repeat(scale[self.attributes :], self.size)]
        self.to_user = (self._moved(-centre) / scales)[np.ix_(self.order, self.order)]
        self.to_stored = (self._moved(shift - centre) / scales)[:, self.order]
        self.by_alternative = np.argsort(self.order)[self.attributes :].reshape(-1, self.size)
        self.tastes: Tastes | None = None
        if design.spec.random:
            self.tastes = NormalTastes(
                design, self._moved(shift)[:, self.order], np.array(state["taste_scale"]), state["people"]
            )
        size = len(self.tastes.coordinates) if self.tastes else 0
        first, tastes = (self.count + size, self.count) if own_last else (self.count, self.count + own)
        self.of_kernel, self.of_tastes = slice(first, first + own), slice(tastes, tastes + size)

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
