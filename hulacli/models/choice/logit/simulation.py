"""The errors of a simulated logit."""

import numpy as np

from hulacli.config.simulate import SimulateConfig
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

_USUAL_LAMBDA = 0.6


class GumbelErrors:
    """`nests` has the positions of the alternatives under the name of each lambda."""

    def __init__(self, nests: dict[str, list[int]], count: int, config: SimulateConfig) -> None:
        self.names, self.scale, self._nests, self._count = list(nests), 1.0, nests, count
        self._lambdas = {name: config.parameters.get(name, _USUAL_LAMBDA) for name in nests}
        if config.loadings:
            raise InputError("simulate.loadings: they are the probit's. Remove them, and simulate.deviations.")
        for name, value in self._lambdas.items():
            if not 0 < value <= 1:
                raise InputError(f"simulate.parameters.{name}: it has to be above 0 and at most 1.")

    def reported(self) -> dict[str, float]:
        return self._lambdas

    def draw(self, cases: int, random: np.random.Generator) -> Array:
        """Within a nest they are lambda times their own Gumbel, plus lambda times the log of a positive stable
        variable, which Kanter's (1975) formula gives.
        """
        errors = random.gumbel(size=(cases, self._count))
        for name, members in self._nests.items():
            if (own := self._lambdas[name]) < 1:
                angle, rest = random.uniform(0, np.pi, (cases, 1)), 1 - own
                shared = own * np.log(np.sin(own * angle)) + rest * np.log(np.sin(rest * angle)) - np.log(np.sin(angle))
                errors[:, members] = own * errors[:, members] + shared + rest * random.gumbel(size=(cases, 1))
        return errors[:, 1:] - errors[:, :1]
