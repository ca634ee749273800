"""The ordered probit's likelihood and latents.

A stored row has `design` [p], which is centred and orthonormal, and `level`. theta holds the p coefficients, then the
coordinates of the cuts.
"""

from functools import partial

import numpy as np
from scipy import special

from hulacli.data.choices.weights import split_by_weight
from hulacli.data.store.arrays import Block, Store
from hulacli.models.ordered.cuts import Cuts, edges, in_lower_tail, log_mass
from hulacli.models.regression.posterior import ExactPosterior
from hulacli.numerics.arrays import Array

# Of each scaled coefficient, and of each cut at the mean covariates. The errors have a deviation of 1.
PRIOR_DEVIATION = 5.0


def bounds(cuts: Cuts, block: Block, theta: Array) -> tuple[Array, Array]:
    """[row]: between which values each error lies."""
    count, level = block["design"].shape[1], block["level"]
    mean, limits = block["design"] @ theta[:count], edges(cuts.at(theta[count:]))
    return limits[level] - mean, limits[level + 1] - mean


def terms(cuts: Cuts, block: Block, theta: Array) -> tuple[Array, Array]:
    count, level, ends = block["design"].shape[1], block["level"], bounds(cuts, block, theta)
    values = log_mass(*ends)
    below, above = (np.exp(-(end**2) / 2 - values)[:, None] / np.sqrt(2 * np.pi) for end in ends)
    of_edges = np.pad(cuts.jacobian(theta[count:]), [(1, 1), (0, 0)])
    return values, np.hstack([block["design"] * (below - above), above * of_edges[level + 1] - below * of_edges[level]])


class OrderedPosterior(ExactPosterior):
    """A row's latent says where its utility lies within its level.

    In an end level that is the distance from the cut, and in any other the share of the way from one cut to the next.
    The utility itself would confine the cuts to the room between two neighbouring rows, and give them no gradient.
    This way an error is linear in the coefficients and the cuts. The totals are the rows of each level, then the sums
    of products of [-design, the weights of the cuts, the distance].
    """

    def __init__(self, store: Store, cuts: Cuts, widening: float) -> None:
        self._cuts, self._count, self._levels = cuts, store.arrays["design"].shape[1], len(cuts.counts)
        super().__init__(store, partial(terms, cuts), np.r_[np.zeros(self._count), cuts.naive()])
        self._deviation = PRIOR_DEVIATION * widening
        self.strata = split_by_weight(store.arrays["level"], self.weights)

    def _natural(self, theta: Array) -> tuple[Array, Array]:
        """The coefficients and the cuts, and their Jacobian."""
        head, tail = theta[: self._count], theta[self._count :]
        jacobian = np.eye(len(theta))
        jacobian[self._count :, self._count :] = self._cuts.jacobian(tail)
        return np.concatenate([head, self._cuts.at(tail)]), jacobian

    def _on_gaps(self, values: Array | float) -> Array:
        """A vector like theta, with these values at the gaps and 0 elsewhere."""
        vector = np.zeros(self.dimension)
        vector[self._count :][self._cuts.gaps] = values
        return vector

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        """Normal for the coefficients, and for the cuts as far as they are in order."""
        (natural, jacobian), gaps = self._natural(theta), self._on_gaps(1.0)
        pull = natural / self._deviation**2
        return gaps @ theta - pull @ natural / 2, gaps - pull @ jacobian

    def _inner(self, level: Array) -> Array:
        return (level > 0) & (level < self._levels - 1)

    def draw(self, block: Block, theta: Array, random: np.random.Generator) -> Array:
        (lower, upper), level = bounds(self._cuts, block, theta), block["level"]
        sign, near, far = in_lower_tail(lower, upper)
        errors = sign * special.ndtri_exp(near + np.log1p(random.random(len(level)) * np.expm1(far - near)))
        return (errors - np.where(level == 0, upper, lower)) / np.where(self._inner(level), upper - lower, 1)

    def totals(self, block: Block, latents: Array) -> Array:
        level, each = block["level"].astype(int), np.arange(len(latents))
        inner, columns = self._inner(level), np.zeros((len(latents), self.dimension + 1))
        columns[:, : self._count], columns[:, -1] = -block["design"], latents * ~inner
        columns[each, self._count + np.maximum(level - 1, 0)] = 1 - latents * inner
        columns[each[inner], self._count + level[inner]] = latents[inner]
        return np.append(np.bincount(level, minlength=self._levels), columns.T @ columns)

    def _parts(self, totals: Array) -> tuple[Array, Array]:
        """The rows within each gap, as a vector like theta, and the products."""
        return self._on_gaps(totals[1 : self._levels - 1]), totals[self._levels :].reshape(self.dimension + 1, -1)

    def complete_density(self, theta: Array, totals: Array) -> tuple[float, Array]:
        (natural, jacobian), (rows, products) = self._natural(theta), self._parts(totals)
        pulls = products @ (point := np.append(natural, 1))
        return rows @ theta - pulls @ point / 2, rows - pulls[:-1] @ jacobian

    def coefficient_likelihood(self, theta: Array, totals: Array) -> tuple[Array, Array]:
        count, products = self._count, self._parts(totals)[1]
        return products[:count, :count], -products[:count, count:] @ np.append(self._cuts.at(theta[count:]), 1)

    def complete_information(self, theta: Array, latents: Array) -> Array:
        """The bend of a gap's exponential adds its number of rows, on average."""
        jacobian, (rows, products) = self._natural(theta)[1], self._parts(self.draw_totals(theta, latents, 0, 0))
        return jacobian.T @ products[:-1, :-1] @ jacobian + np.diag(rows)
