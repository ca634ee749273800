"""A model's sketch as a control variate: the sketch on many units, and what it misses on a fresh sample of a few.

The sum is unbiased for the rule's gradient, however poor the sketch. A poor one needs a larger sample, or is not used.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hulacli.models.base import Rule, Sketched, score_factors
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.geometry.mode import subsample_density
from hulacli.samplers.geometry.strata import Strata
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.control_variates import Noise

# The sample's weights magnify the noise of the rule's own points, so it takes many.
FINE_POINTS = 64
# A sketch has to bring the cost of a step below this share.
_WORTHWHILE = 0.7


class Sketching:
    def __init__(self, target: Target) -> None:
        self._target = target

    @cached_property
    def _strata(self) -> Strata:
        return Strata(self._target.posterior)

    @property
    def rule(self) -> Rule:
        assert isinstance(posterior := self._target.posterior, Sketched)
        return replace(self._target.rule(), integrator=posterior.sketch)

    def missed(self, theta: Array, counts: Array, random: np.random.Generator) -> Array:
        """An estimate of the rule's gradient less the sketch's, from so many units of each stratum."""
        target, units = self._target, self._strata.draw(counts, random)
        own, sketched = (subsample_density(target.posterior, *units, x)(theta)[1] for x in (target.rule(), self.rule))
        return own - sketched

    def _noise(self, points: Array, fine: Rule) -> Noise:
        posterior, variables = self._target.posterior, self._target.variables

        def remainders(x: Array, units: Array) -> Array:
            samples = (posterior.subsample(units, np.ones(len(units)), rule) for rule in (fine, self.rule))
            (rows, matrix), (sketched, _) = (score_factors(sample, variables.theta(x)) for sample in samples)
            return (rows - sketched) @ (matrix @ variables.jacobian(x)).astype(rows.dtype)

        return Noise.measured(remainders, points, self._strata, generator(self._target.seed, "sketch"))

    def counts(self, points: Array, variances: tuple[float, float], units: float, plain: Rule) -> Array:
        """The sample that keeps the noise's mean and largest variance so low at these values of x.

        It is empty if there is no sketch, or if a step on so many `units` would be as quick under the `plain` rule.
        """
        posterior, none = self._target.posterior, np.zeros(0, int)
        if not (isinstance(posterior, Sketched) and posterior.sketch):
            return none
        fine = replace(plain, points=max(plain.points, FINE_POINTS))
        sketched = posterior.nanoseconds(self.rule)
        most = (
            units * (_WORTHWHILE * posterior.nanoseconds(plain) - sketched) / (posterior.nanoseconds(fine) + sketched)
        )
        if most < (fewest := self._strata.allocate(0).sum()):
            return none
        noise = self._noise(points, fine)
        if not all(np.isfinite(each).all() for each in noise.remainders):
            return none
        counts = noise.allocate(noise.needed(fewest, *variances))
        return counts if counts.sum() <= most else none
