"""theta = (standardised coefficients, angles), and its maps to the user's units and to the kernels."""

import numpy as np

from hulacli.models.probit.covariance.angles import Covariance, Sphere
from hulacli.models.probit.inputs.design import Design
from hulacli.models.probit.likelihood.ghk import Ghk
from hulacli.models.probit.likelihood.integrator import Integrator, Point
from hulacli.numerics.arrays import Array


class Parameters:
    """A standardised coefficient belongs to its covariate less `centre`, divided by `scale`.

    to_user     [r, r]: to the coefficients in the user's units, in reported order
    to_stored   [r, r]: to the coefficients of the stored design, which has `shift` taken off, in the kernels' order
    integrator  the one that every probability of this model comes from
    """

    def __init__(self, design: Design, sphere: Sphere, shift: Array, centre: Array, scale: Array) -> None:
        self.sphere, self.shift, self.order = sphere, shift, design.reported_order
        self.attributes, self.count = len(design.attribute_names), len(design.coefficient_names)
        self.intercepts = design.spec.intercepts
        self.integrator: type[Integrator] = Ghk
        scales = np.r_[scale[: self.attributes], np.repeat(scale[self.attributes :], sphere.size)]
        self.to_user = (self._moved(-centre) / scales)[np.ix_(self.order, self.order)]
        self.to_stored = (self._moved(shift - centre) / scales)[:, self.order]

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
        return matrix

    def at(self, theta: Array) -> tuple[Point, Covariance]:
        covariance = self.sphere.at(theta[self.count :])
        return Point(self.to_stored @ theta[: self.count], covariance.sigma, self.attributes), covariance

    def gradient(self, covariance: Covariance, in_coefficients: Array, in_sigma: Array) -> Array:
        """The gradient in theta, from those in the stored coefficients [..., r] and in Sigma [..., J, J]."""
        return np.concatenate([in_coefficients @ self.to_stored, covariance.pull_back(in_sigma)], axis=-1)
