"""Random coefficients, whose indices are normal over people."""

import numpy as np

from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.tastes.base import Mixture
from hulacli.models.choice.tastes.links import Links, spread_names
from hulacli.models.choice.tastes.omega import PRIOR_SCALE, Omega
from hulacli.numerics.arrays import Array


class NormalTastes:
    """A person's random indices are the population's plus u / `scale`, with u ~ N(0, Omega).

    A known person's row has draws of L^-1 u, for the L and the population's means at the posterior mean.

    positions   [K]: theirs among the reported coefficients
    rows        [K]: theirs among the stored coefficients
    directions  [r, K]: what a unit of u adds to the stored coefficients
    """

    def __init__(self, design: Design, links: Links, user_to_stored: Array, scale: Array, people: int) -> None:
        self.positions, self.scale = links.random, scale
        self.names = [design.coefficient_names[k] for k in links.personal]
        self.omega = Omega(len(scale), design.spec.correlated is not False, people)
        self.rows, self.directions = design.reported_order[self.positions], user_to_stored[:, self.positions] / scale
        # From stored coefficients to the u that would give their random ones.
        self.from_stored = np.linalg.solve(self.directions[self.rows], np.eye(len(user_to_stored))[self.rows])
        self._labels = [links.labels[k] for k in links.random]
        self.parameters = spread_names(self._labels, self.omega.correlated)
        self.coordinates = [f"omega[{place + 1}]" for place in range(len(self.parameters))]

    def describe(self) -> dict[str, str]:
        return {
            "random": ", ".join(self._labels) + " (uncorrelated)" * (not self.omega.correlated),
            "prior of their deviations": f"half-t with scale {PRIOR_SCALE:g}, on standardised covariates",
        }

    def initial(self) -> Array:
        return self.omega.initial()

    def log_prior(self, coordinates: Array) -> tuple[float, Array]:
        return self.omega.log_prior(coordinates)[:2]

    def report(self, draws: Array) -> Array:
        """Deviations in the user's units, then correlations, from Omega's coordinates [draw, coordinate]."""
        roots = self.omega.roots(draws)
        deviations = np.linalg.norm(roots, axis=2)
        roots /= deviations[:, :, None]
        pairs = np.tril_indices(self.omega.size * self.omega.correlated, -1)
        return np.hstack([deviations / self.scale, (roots @ roots.mT)[:, *pairs]])

    def centre(self, draws: Array) -> Array:
        """Those of the mean of Omega, which is less nearly singular than Omega at the mean of the coordinates."""
        roots = self.omega.roots(draws[:: len(draws) // 1000 + 1])
        return self.omega.coordinates(np.linalg.cholesky((roots @ roots.mT).mean(axis=0)))

    def mixture(
        self, draws: Array, normals: Array, modifiers: Array, own: Array | None = None, first: int = 0
    ) -> Mixture:
        count = normals.shape[1]
        if own is not None:
            stored = own.reshape(len(own), -1, self.omega.size, own.shape[2]).swapaxes(0, 1)
            normals = stored[(first + np.arange(len(draws) * count).reshape(-1, count)) % len(stored)]
        roots = (self.omega.roots(draws) / self.scale[:, None]).astype(normals.dtype)
        return Mixture(np.zeros(count, int), roots[:, None, None] @ normals, np.full((1, count, 1, 1), -np.log(count)))
