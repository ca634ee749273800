"""What a kernel offers to the choice model: it turns utilities into probabilities and their gradients.

Alternatives are in the design's order, the base first. Utilities are [draw, tile, alternative, lane], as in tiles.py.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from hulacli.config.simulate import SimulateConfig
from hulacli.data.store.arrays import Block
from hulacli.models.choice.likelihood.sums import empty_lanes
from hulacli.models.choice.likelihood.tiles import Tiles
from hulacli.numerics.arrays import Array


class Errors(Protocol):
    """Those of simulated data, given by parameters with these `names`. The truth is divided by their `scale`."""

    names: list[str]
    scale: float

    def reported(self) -> dict[str, float]: ...

    def draw(self, cases: int, random: np.random.Generator) -> Array:
        """[case, J], less the base's."""


class Simulator(NamedTuple):
    """Makes a simulated probability a smooth function of the parameters.

    It has so many `points`, shifted by `keys` [draw, tile, lane], and makes its discrete choices at some typical
    `utilities` [tile, alternative, lane] and `values`.
    """

    points: int
    keys: Array
    utilities: Array
    values: Array


# In place of none, it tells a kernel that is not simulated that its terms need only be roughly right.
ROUGHLY = Simulator(0, np.zeros(0), np.zeros(0), np.zeros(0))


def new_terms(utilities: Array, values: Array, sloped: bool) -> tuple[Array, Array, Array]:
    """Room for a kernel's terms. Gradients that are not wanted have no rows."""
    draws, tiles, count, _ = utilities.shape
    return (
        empty_lanes(draws, tiles),
        empty_lanes(draws, tiles, count * sloped),
        empty_lanes(draws, tiles, values.shape[1] * sloped),
    )


class Kernel(Protocol):
    """`coordinates` names its own elements of theta, and `parameters` what is reported of them.

    Its probabilities depend on those through `values` [draw or 1, E].
    """

    coordinates: list[str]
    parameters: list[str]

    @property
    def derived(self) -> list[str]:
        """Further quantities, too many to keep the draws of."""

    def check(self, block: Block) -> None:
        """Refuse training cases that it cannot integrate."""

    def calibrate(self) -> dict[str, Any]:
        """Its entries in the model's state."""

    def describe(self) -> dict[str, str]: ...

    def report(self, draws: Array) -> Array:
        """From its coordinates [draw, coordinate] to its parameters."""

    def derive(self, draws: Array, size: int) -> Iterator[Array]:
        """The same for the `derived` quantities, so many at a time."""

    def correlations(self, draws: Array) -> Array:
        """[J, J]: the mean correlations of the errors less the base's. It is empty if it has none to show."""

    def prior(self, state: dict[str, Any]) -> "KernelPrior": ...

    def values(self, draws: Array) -> Array: ...

    def jacobian(self, coordinates: Array) -> Array:
        """[E, coordinate]."""

    def simulated(self, ranked: bool) -> bool:
        """Whether it needs a `Simulator` for choices, or for rankings."""

    def nanoseconds(self, points: int, whole: bool) -> float:
        """The rough cost of a case at a draw: of its outcome, or of the `whole` row of probabilities."""

    def terms(
        self, utilities: Array, tiles: Tiles, values: Array, simulator: Simulator | None, sloped: bool
    ) -> tuple[Array, Array, Array]:
        """The outcomes' log probabilities [draw, tile, lane].

        If they are to be `sloped`, also their gradients in the utilities and in the values [draw, tile, E, lane].
        """

    def log_probabilities(self, utilities: Array, tiles: Tiles, values: Array, simulator: Simulator | None) -> Array:
        """Shaped as the utilities. They are finite, and mean nothing for what is not on offer."""

    def errors(self, config: SimulateConfig, ranked: bool) -> Errors: ...


class KernelPrior(Protocol):
    """On its coordinates, which start at the `centre`."""

    centre: Array

    def log_density(self, coordinates: Array) -> tuple[float, Array]: ...

    def rivals(self, coordinates: Array) -> list[Array]:
        """Where the posterior might have other modes than one with these coordinates."""
