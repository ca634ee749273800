"""Gradients from fixed parts of the data, taken in turn.

Control variates fail where the parameters roam far, as hundreds of weakly identified loadings do: the noise that is
left costs as many steps as the subsample saves. But the errors of parts that make up the whole sum to 0. Taken in turn
they shake a chain faster than it can follow, and do not heat it as random ones would. A turn through all the parts has
to be short beside the posterior's period, which is 2 pi.
"""

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.samplers.geometry.mode import subsample_density
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.langevin import Langevin
from hulacli.samplers.integrated.strata import Strata

# A turn lasts PARTS leaps, or 0.8. At 1.3 the loadings of 200 alternatives resonate, and come out a fifth too wide.
PARTS, _LEAP = 4, 0.28
# Some directions stay much wider than any linear map has them, and little friction lets a chain coast along those.
_FRICTION = 0.5
STEPS = Langevin(_LEAP**2 / 2, float(np.exp(-_FRICTION * _LEAP)))


class Rota:
    """Each part's error at x = 0 is taken off. Make a new one when the target's rule or its variables change."""

    def __init__(self, target: Target, strata: Strata) -> None:
        self._target, self._strata = target, strata
        at_centre = np.array([self._of_part(np.zeros(target.posterior.dimension), part) for part in range(PARTS)])
        self._errors = at_centre - at_centre.mean(axis=0)

    def _of_part(self, x: Array, part: int) -> Array:
        target, cases = self._target, self._strata.dealt(part, PARTS)
        likelihood = subsample_density(target.posterior, cases, np.full(len(cases), float(PARTS)), target.rule())
        return target.variables.of(target.corrected(likelihood))(x)[1]

    def gradient(self, x: Array, iteration: int) -> Array:
        """Estimates of the gradient of log p(x). The mean of any PARTS in a row is exact."""
        return self._of_part(x, iteration % PARTS) - self._errors[iteration % PARTS]
