"""From theta to the point that the probit's kernels take. Its own coordinates are the angles."""

from typing import Any

import numpy as np

from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.parameters import Parameters
from hulacli.models.choice.probit.covariance.angles import Covariance, Independent, Sphere
from hulacli.models.choice.probit.likelihood.factor.integrator import Factor
from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Integrator, Point
from hulacli.models.choice.spec import FEW_ALTERNATIVES
from hulacli.models.choice.tastes.normal import NormalTastes
from hulacli.numerics.arrays import Array

# With fewer alternatives, or with more factors among few alternatives, GHK is the quicker.
_FEWEST_FOR_FACTOR, _MOST_FACTORS = 4, 2


def _integrators(sphere: Sphere, random: bool) -> list[type[Integrator]]:
    if random or sphere.size + 1 < _FEWEST_FOR_FACTOR or not (sphere.factors or isinstance(sphere, Independent)):
        return [Ghk]
    if sphere.size + 1 > FEW_ALTERNATIVES:
        return [Factor]
    return [Factor, Ghk] if (sphere.factors or 0) <= _MOST_FACTORS else [Ghk]


class ProbitParameters(Parameters):
    """`integrators` are those that suit the model, by name, the likely best first."""

    tastes: NormalTastes | None

    def __init__(self, design: Design, sphere: Sphere, state: dict[str, Any]) -> None:
        super().__init__(design, state, sphere.angles, bool(sphere.spreads), restore=False)
        self.sphere = sphere
        self.integrators = {each.name: each for each in _integrators(sphere, bool(design.spec.random))}

    def taste_root(self, theta: Array) -> Array:
        """L [K, K], the Cholesky factor of Omega."""
        return np.zeros((0, 0)) if self.tastes is None else self.tastes.omega.roots(theta[None, self.of_tastes])[0]

    def point(self, coefficients: Array, errors: Array, root: Array, factored: bool) -> Point:
        """From the stored coefficients, the errors as a `Point` takes them, and L."""
        tastes = None if self.tastes is None else self.tastes.directions @ root
        return Point(coefficients, errors, self.attributes, tastes, factored)

    def at(self, theta: Array) -> tuple[Point, Covariance]:
        covariance, coefficients = self.sphere.at(theta[self.of_kernel]), self.to_stored @ theta[: self.count]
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
