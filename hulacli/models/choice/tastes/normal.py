"""Which coefficients are random, and how a person's tastes move the coefficients of the stored design."""

import numpy as np

from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.tastes.omega import PRIOR_SCALE, Omega
from hulacli.numerics.arrays import Array

MOST_RANDOM = 32


def random_names(design: Design) -> list[str]:
    """The coefficients that `model.random` stands for, in reported order."""
    spec, asked = design.spec, design.spec.random or []
    terms = {"intercept": design.coefficient_names[: len(design.others)]} if spec.intercepts else {}
    terms |= {covariate.name: covariate.names for covariate, _ in design.attributes}
    known = {name: [name] for names in terms.values() for name in names} | terms
    for name in [] if asked == "all" else asked:
        if name in spec.characteristics:
            raise InputError(
                f"model.random: '{name}' is a characteristic, which shifts the intercepts. Make `intercept` random."
            )
        if name == "intercept" and name not in terms:
            raise InputError("model.random: the model has no intercepts, since model.intercepts is false.")
        if name not in known:
            hint = suggestion(name, known) or f" It can name {listing(terms, 12)}."
            raise InputError(f"model.random: '{name}' is neither `intercept` nor one of model.attributes.{hint}")
    wanted = {each for name in (terms if asked == "all" else asked) for each in known[name]}
    if asked and not wanted:
        raise InputError("model.random: the model has no intercept or attribute that could be random.")
    if len(wanted) > MOST_RANDOM:
        raise InputError(
            f"model.random: that makes {len(wanted)} random coefficients, counting each intercept and each level; the "
            f"limit is {MOST_RANDOM}. Name fewer."
        )
    return [name for name in design.coefficient_names if name in wanted]


def spread_names(names: list[str], correlated: bool) -> tuple[list[str], list[str]]:
    """What is reported of Omega, and its coordinates."""
    pairs = list(zip(*np.tril_indices(len(names), -1))) if correlated else []
    reported = [f"sd[{name}]" for name in names] + [f"cor[{names[j]},{names[k]}]" for k, j in pairs]
    return reported, [f"omega[{place + 1}]" for place in range(len(reported))]


class NormalTastes:
    """A person's random coefficients are the population's plus u / `scale`, with u ~ N(0, Omega).

    positions   [K]: theirs among the reported coefficients
    rows        [K]: theirs among the stored coefficients
    directions  [r, K]: what a unit of u adds to the stored coefficients
    """

    def __init__(self, design: Design, user_to_stored: Array, scale: Array, people: int) -> None:
        self.names, self.scale = random_names(design), scale
        self.omega = Omega(len(self.names), design.spec.correlated is not False, people)
        self.positions = np.array([design.coefficient_names.index(name) for name in self.names])
        self.rows, self.directions = design.reported_order[self.positions], user_to_stored[:, self.positions] / scale
        # From stored coefficients to the u that would give their random ones.
        self.from_stored = np.linalg.solve(self.directions[self.rows], np.eye(len(user_to_stored))[self.rows])
        self.parameters, self.coordinates = spread_names(self.names, self.omega.correlated)

    def describe(self) -> dict[str, str]:
        return {
            "random": ", ".join(self.names) + " (uncorrelated)" * (not self.omega.correlated),
            "prior of their deviations": f"half-t with scale {PRIOR_SCALE:g}, on standardised covariates",
        }

    def coefficients(self, population: Array, coordinates: Array, normals: Array, places: Array) -> Array:
        slopes = np.zeros((len(population), len(self.names)))
        slopes[self.positions] = self.omega.roots(coordinates[None])[0] / self.scale[:, None]
        return population[places] + normals @ slopes[places].T

    def report(self, draws: Array) -> Array:
        """Deviations in the user's units, then correlations, from Omega's coordinates [draw, coordinate]."""
        roots = self.omega.roots(draws)
        deviations = np.linalg.norm(roots, axis=2)
        roots /= deviations[:, :, None]
        pairs = np.tril_indices(len(self.names) * self.omega.correlated, -1)
        return np.hstack([deviations / self.scale, (roots @ roots.mT)[:, *pairs]])
