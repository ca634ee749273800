"""The draws of Sigma in the form that their integrator takes, and which integrator that is."""

from typing import ClassVar

import numpy as np

from hulacli.models.choice.probit.covariance.angles import Sphere
from hulacli.models.choice.probit.likelihood.factor.integrator import Factor
from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Integrator
from hulacli.models.choice.probit.parameters import ProbitParameters
from hulacli.numerics.arrays import Array

# An own deviation below this makes the factor integrand too much of a step. Sigma's diagonal averages 1.
_SHARP = 0.25


class Sigmas:
    """Of angles [draw, angle]. `centre` stands for their mean."""

    factored: ClassVar[bool] = False
    integrator: ClassVar[type[Integrator]] = Ghk

    def __init__(self, sphere: Sphere, angles: Array) -> None:
        self._sphere, self._angles = sphere, angles
        pieces = np.array_split(angles, -(-len(angles) // 512))
        self.centre = np.sum([sphere.sigmas(piece).sum(axis=0) for piece in pieces], axis=0) / len(angles)

    def recentred(self, chosen: Array) -> Array:
        """Some draws, moved so that their mean is that of all. A congruence keeps every Sigma positive definite."""
        sigmas = self._sphere.sigmas(self._angles[chosen])
        move = np.linalg.cholesky(self.centre) @ np.linalg.inv(np.linalg.cholesky(sigmas.mean(axis=0)))
        return move @ sigmas @ move.T


class FactorTables:
    """The same as factor tables. The centre has the mean loadings, and Sigma's mean diagonal."""

    factored: ClassVar[bool] = True
    integrator: ClassVar[type[Integrator]] = Factor

    def __init__(self, sphere: Sphere, angles: Array) -> None:
        tables = self._tables = sphere.factor_table(sphere.points(angles))
        # A factor's sign is not identified.
        tables[:, :, :-1] *= np.where((tables[:, :, :-1] * tables[0, :, :-1]).sum(axis=1, keepdims=True) < 0, -1, 1)
        self._mean = tables.mean(axis=0)
        self.centre = self._mean.copy()
        self.centre[:, -1] = np.sqrt(self._mean[:, -1] ** 2 + tables.var(axis=0).sum(axis=1))

    @property
    def sharp(self) -> bool:
        return bool(np.quantile(self._tables[:, 1:, -1].min(axis=1), 0.1) < _SHARP)

    def recentred(self, chosen: Array) -> Array:
        tables = self._tables[chosen]
        mean = tables.mean(axis=0)
        tables[:, :, :-1] += self._mean[:, :-1] - mean[:, :-1]
        tables[:, 1:, -1] *= self._mean[1:, -1] / mean[1:, -1]
        return tables


def errors_of(parameters: ProbitParameters, angles: Array) -> Sigmas | FactorTables:
    if Factor.name in parameters.integrators:
        tables = FactorTables(parameters.sphere, angles)
        if not (tables.sharp and Ghk.name in parameters.integrators):
            return tables
    return Sigmas(parameters.sphere, angles)
