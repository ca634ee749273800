"""The conjugate step for the population's means and Omega, given everyone's tastes."""

import numpy as np

from hulacli.models.choice.likelihood.mixed import MixedLikelihood
from hulacli.models.choice.likelihood.people import Point
from hulacli.models.choice.prior import ChoicePrior
from hulacli.numerics.arrays import Array


class PopulationStep:
    """`directions` [dimension, K] move the means of the standardised tastes by 1, and no other index."""

    def __init__(self, likelihood: MixedLikelihood, prior: ChoicePrior) -> None:
        maps, self._omega, self._places = likelihood.maps, likelihood.tastes.omega, likelihood.maps.of_tastes
        self.directions = np.zeros((maps.dimension, likelihood.size))
        self.directions[: maps.count] = (
            np.linalg.inv(maps.to_stored)[:, likelihood.tastes.rows] / likelihood.tastes.scale
        )
        own = self.directions[: len(prior.mean)]
        self._mean, self._pulls, self._precision = prior.mean, own.T @ prior.precision, own.T @ prior.precision @ own

    def draw(self, point: Point, unit: Array, sums: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """The new theta, and how far the means have moved in d. The tastes are `unit` d from the old means.

        `sums` are those of [1, d] times its transpose.
        """
        people, precision = sums[0, 0], point.inverse.T @ point.inverse
        pull = precision @ unit @ sums[0, 1:] - self._pulls @ (point.theta[: len(self._mean)] - self._mean)
        root = self._omega.inverse(np.linalg.cholesky(people * precision + self._precision))
        shift = (root @ pull + random.standard_normal(len(pull))) @ root
        theta, centred = point.theta + self.directions @ shift, np.column_stack([-shift, unit])
        theta[self._places] = self._omega.draw(precision, centred @ sums @ centred.T, people, random)
        return theta, self._omega.inverse(unit) @ shift
