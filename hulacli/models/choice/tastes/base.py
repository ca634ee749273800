"""What a distribution of tastes offers to the choice model."""

from typing import Protocol

from hulacli.numerics.arrays import Array


class Tastes(Protocol):
    """Turns standard normals, one for each of the `names`, into a person's coefficients.

    `coordinates` names its own elements of theta, and `parameters` what is reported of them.
    """

    names: list[str]
    coordinates: list[str]
    parameters: list[str]

    def describe(self) -> dict[str, str]: ...

    def report(self, draws: Array) -> Array:
        """From its coordinates [draw, coordinate] to its parameters."""

    def coefficients(self, population: Array, coordinates: Array, normals: Array, places: Array) -> Array:
        """[person, place], in the user's units, from the `population`'s coefficients and normals [person, name]."""
