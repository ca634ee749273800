"""Whether anybody trades a random coefficient's covariate off against anything else.

If some people always take the most of it and all the others always the least, as where nobody switches brand, the
likelihood rises for ever with the spread of that taste.
"""

import numpy as np

from hulacli.errors import InputError, listing
from hulacli.models.choice.inputs.design import ChoiceSets, Design
from hulacli.numerics.arrays import Array

# People of each kind with two telling cases or more. Fewer could be chance, and the prior bounds what they say.
_FEWEST = 5


class Switching:
    """For each taste that nobody has traded off yet, [2, person]: their cases with the most of it, and the least."""

    def __init__(self, design: Design, tastes: list[str], people: int) -> None:
        self._design, self._counts = design, {name: np.zeros((2, people), np.int32) for name in tastes}

    def _covariate(self, values: ChoiceSets, name: str) -> Array:
        """[case, alternative]."""
        if name in self._design.attribute_names:
            return values.attributes[:, self._design.attribute_names.index(name)]
        own = np.arange(values.offered.shape[1]) == 1 + self._design.coefficient_names.index(name)
        return np.broadcast_to(own, values.offered.shape)

    def add(self, values: ChoiceSets, people: Array) -> None:
        for name, counts in list(self._counts.items()):
            shown = np.where(values.offered, self._covariate(values, name), np.nan)
            chosen = shown[np.arange(len(shown)), values.cases.choice]
            below, above = chosen < np.nanmax(shown, axis=1), chosen > np.nanmin(shown, axis=1)
            np.add.at(counts[0], people[above], 1)
            np.add.at(counts[1], people[below], 1)
            if counts.all(axis=0).any():
                del self._counts[name]

    def check(self) -> None:
        if names := [name for name, counts in self._counts.items() if ((counts > 1).sum(axis=1) >= _FEWEST).all()]:
            raise InputError(
                f"model.random: the spread of tastes for {listing(names, 4)} is not identified, because nobody ever "
                "switches: each person always takes it, or never does. Take it out of model.random. data.person alone "
                "still gives robust intervals."
            )
