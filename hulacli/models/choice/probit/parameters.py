"""theta = (standardised coefficients, angles, Omega's coordinates), and its maps to the user and the kernels."""

from typing import Any

import numpy as np

from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.probit.covariance.angles import Covariance, Independent, Sphere
from hulacli.models.choice.probit.likelihood.factor.integrator import Factor
from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Integrator, Point
from hulacli.models.choice.spec import FEW_ALTERNATIVES
from hulacli.models.choice.tastes.normal import Tastes
from hulacli.numerics.arrays import Array

# With fewer alternatives, or with more factors among few alternatives, GHK is the quicker.
_FEWEST_FOR_FACTOR, _MOST_FACTORS = 4, 2


def _integrators(sphere: Sphere, random: bool) -> list[type[Integrator]]:
    if random or sphere.size + 1 < _FEWEST_FOR_FACTOR or not (sphere.factors or isinstance(sphere, Independent)):
        return [Ghk]
    if sphere.size + 1 > FEW_ALTERNATIVES:
        return [Factor]
    return [Factor, Ghk] if (sphere.factors or 0) <= _MOST_FACTORS else [Ghk]


class Parameters:
    """A standardised coefficient belongs to its covariate less `centre`, divided by `scale`.

    to_user     [r, r]: to the coefficients in the user's units, in reported order
    to_stored   [r, r]: to the coefficients of the stored design, which has `shift` taken off, in the kernels' order
    by_alternative  [kind, J]: where the intercepts, and each characteristic's coefficients, are in theta
    tastes      the random coefficients, if any are
    angles, omega  where in theta they are. The angles come first, unless they end in spreads, which have to be last
    integrators those that suit the model, by name, the likely best first
    """

    def __init__(self, design: Design, sphere: Sphere, state: dict[str, Any]) -> None:
        shift, centre, scale = (np.array(state[key]) for key in ("shift", "centre", "scale"))
        self.sphere, self.shift, self.order = sphere, shift, design.reported_order
        self.attributes, self.count = len(design.attribute_names), len(design.coefficient_names)
        self.intercepts, self._lone_intercept = design.spec.intercepts, design.lone_intercept
        self.integrators = {each.name: each for each in _integrators(sphere, bool(design.spec.random))}
        scales = np.r_[scale[: self.attributes], np.repeat(scale[self.attributes :], sphere.size)]
        self.to_user = (self._moved(-centre) / scales)[np.ix_(self.order, self.order)]
        self.to_stored = (self._moved(shift - centre) / scales)[:, self.order]
        self.by_alternative = np.argsort(self.order)[self.attributes :].reshape(-1, sphere.size)
        self.tastes = None
        if design.spec.random:
            self.tastes = Tastes(
                design, self._moved(shift)[:, self.order], np.array(state["taste_scale"]), state["people"]
            )
        size = self.tastes.omega.dimension if self.tastes else 0
        first, omega = (self.count + size, self.count) if sphere.spreads else (self.count, self.count + sphere.angles)
        self.angles, self.omega = slice(first, first + sphere.angles), slice(omega, omega + size)

    def regressors(self, rows: Array) -> Array:
        """X [..., J, r] of design rows [..., W], in the kernels' order. For a handful of rows only."""
        size, split = self.sphere.size, self.attributes * self.sphere.size
        attributes = np.swapaxes(rows[..., :split].reshape(*rows.shape[:-1], self.attributes, size), -1, -2)
        return np.concatenate([attributes, np.kron(rows[..., None, split:], np.eye(size))], axis=-1)

    def _moved(self, origin: Array) -> Array:
        """Takes coefficients to those of a design whose origin has moved: the intercepts absorb the difference."""
        matrix = np.eye(self.count)
        if self.intercepts:
            matrix[self.attributes : self.attributes + self.sphere.size] += self.regressors(origin)
        elif self._lone_intercept:
            matrix[0] += self.regressors(origin)[self._lone_intercept - 1]
        return matrix

    def taste_root(self, theta: Array) -> Array:
        """L [K, K], the Cholesky factor of Omega."""
        return np.zeros((0, 0)) if self.tastes is None else self.tastes.omega.roots(theta[None, self.omega])[0]

    def point(self, coefficients: Array, errors: Array, root: Array, factored: bool) -> Point:
        """From the stored coefficients, the errors as a `Point` takes them, and L."""
        tastes = None if self.tastes is None else self.tastes.directions @ root
        return Point(coefficients, errors, self.attributes, tastes, factored)

    def at(self, theta: Array) -> tuple[Point, Covariance]:
        covariance, coefficients = self.sphere.at(theta[self.angles]), self.to_stored @ theta[: self.count]
        errors = covariance.sigma if (table := covariance.factors) is None else table
        return self.point(coefficients, errors, self.taste_root(theta), table is not None), covariance

    def held(self, point: Point, centre: Point) -> Point:
        """For a known person, whose tastes are measured from the centre's and do not follow the population's."""
        assert self.tastes is not None
        move = self.tastes.directions @ self.tastes.from_stored @ (centre.coefficients - point.coefficients)
        return Point(point.coefficients + move, point.given, self.attributes, centre.tastes, point.factored)

    def gradient(self, in_coefficients: Array, in_angles: Array) -> Array:
        """The gradient in theta, from those in the stored coefficients [..., r] and in the angles."""
        return np.concatenate([in_coefficients @ self.to_stored, in_angles], axis=-1)
