"""The parameters from which choices are simulated."""

import numpy as np

from hulacli.config.simulate import SimulateConfig
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.tastes.normal import random_names, spread_names
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

DRAWN_DEVIATION = 0.5


def _correlations(given: dict[str, float], pairs: dict[str, tuple[int, int]], size: int) -> Array:
    correlations = np.eye(size)
    for name in given.keys() & pairs.keys():
        if correlations[pairs[name]] not in (0, given[name]):
            raise InputError(f"simulate.parameters.{name}: its mirror image differs. Keep one.")
        correlations[pairs[name]] = correlations[pairs[name][::-1]] = given[name]
    if size and np.linalg.eigvalsh(correlations)[0] <= 1e-12:
        raise InputError("simulate.parameters: no tastes can have these correlations. Those left out are 0.")
    return correlations


class Truth:
    """`coefficients` [r] are in reported order, and the `random` ones vary. `drawn` names those left to chance."""

    def __init__(self, design: Design, config: SimulateConfig, seed: int) -> None:
        names, given, correlated = design.coefficient_names, config.parameters, design.spec.correlated is not False
        self.errors, self.random = design.spec.kernel(design.others).errors(config), random_names(design)
        deviations, places = [f"sd[{name}]" for name in self.random], list(enumerate(self.random)) * correlated
        pairs = {f"cor[{a},{b}]": (i, j) for i, a in places for j, b in places if i != j}
        for name in given:
            if name in deviations and given[name] < 0:
                raise InputError(f"simulate.parameters.{name}: a deviation cannot be negative.")
            if name not in (known := [*names, *deviations, *pairs, *self.errors.names]):
                raise InputError(
                    f"simulate.parameters: the model has no parameter '{name}'.{suggestion(name, known)} It has "
                    f"{listing(known)}; the base, {design.alternatives.names[0]}, has none."
                )
        drawn = {name: generator(seed, "truth", name).normal(0, DRAWN_DEVIATION) for name in names}
        drawn |= {name: generator(seed, "truth", name).uniform(0.5, 1.5) * DRAWN_DEVIATION for name in deviations}
        values = np.array([given.get(name, value) for name, value in drawn.items()]) / self.errors.scale
        self.drawn, self.coefficients = [name for name in drawn if name not in given], values[: len(names)]
        correlations = _correlations(given, pairs, len(self.random))
        self._root = values[len(names) :, None] * np.linalg.cholesky(correlations)
        values = np.r_[values, correlations[np.tril_indices(len(self.random), -1)]]
        self.reported = dict(zip(names + spread_names(self.random, correlated)[0], values.tolist()))
        self.reported |= self.errors.reported()

    def tastes(self, people: int, random: np.random.Generator) -> Array:
        """[person, random coefficient]: what each has beyond the population's."""
        return random.standard_normal((people, len(self.random))) @ self._root.T
