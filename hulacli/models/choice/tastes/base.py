"""What a distribution of tastes offers to the choice model."""

from typing import NamedTuple, Protocol

from hulacli.numerics.arrays import Array


class Mixture(NamedTuple):
    """Tastes that some people might have, at each of some draws of the parameters.

    People are in groups of lanes, as in `Tiles`. An axis of length 1 holds for all.

    classes      [component]: whose coefficients it starts from
    offsets      [draw, component, group, K, lane]: what it adds to the indices of the random coefficients
    log_weights  [draw, component, group, lane]: how likely it is
    """

    classes: Array
    offsets: Array
    log_weights: Array


class Tastes(Protocol):
    """Turns standard normals, one for each random coefficient, into people's coefficients.

    `coordinates` names its own elements of theta, `parameters` what is reported of them, and `names` the coefficients
    of which each person has their own.
    """

    names: list[str]
    coordinates: list[str]
    parameters: list[str]

    def describe(self) -> dict[str, str]: ...

    def initial(self) -> Array: ...

    def log_prior(self, coordinates: Array) -> tuple[float, Array]: ...

    def report(self, draws: Array) -> Array:
        """From its coordinates [draw, coordinate] to its parameters."""

    def centre(self, draws: Array) -> Array:
        """The coordinates that stand for the mean of the draws."""

    def mixture(
        self, draws: Array, normals: Array, modifiers: Array, own: Array | None = None, first: int = 0
    ) -> Mixture:
        """From its coordinates [draw, coordinate], normals shaped as the offsets, and modifiers [group, Z, lane].

        Known people have their `own` rows of tastes.npy [group, value, lane]. If those hold draws, they
        are taken in turn from the `first`.
        """
