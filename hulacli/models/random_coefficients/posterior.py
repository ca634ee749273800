"""The posterior of random coefficients. kernels.py has the notation.

L's diagonal is free to be negative. Only L L' is reported, and a variance near 0 is then an ordinary point of a smooth
posterior rather than the end of a long tail.
"""

import numpy as np

from hulacli.data.store.arrays import Block, Store
from hulacli.models.random_coefficients.kernels import conditionals, expected_scores
from hulacli.models.regression.posterior import LinearPosterior
from hulacli.numerics.arrays import Array


def terms(block: Block, theta: Array) -> tuple[Array, Array]:
    theta = np.ascontiguousarray(theta)
    means, roots, gains = conditionals(block["gram"], block["cross"], theta)
    sums = tuple(block[name] for name in ("rows", "products", "cross", "gram"))
    values, scores = expected_scores(sums, theta, means, roots)
    return values + gains, scores


class GroupedPosterior(LinearPosterior):
    """A unit is a group, and its latents are z. Given them, L's entries are coefficients on the regressors Z_a z_b."""

    def __init__(self, store: Store, rows: int) -> None:
        _, size, width = store.arrays["cross"].shape
        self._entries, self.latent_shape = np.tril_indices(size), (size,)
        guess = np.r_[np.zeros(width - 1), np.eye(size)[self._entries] / 2, -0.5]
        super().__init__(store, terms, width - 1, guess, rows, widening=1.0)
        self.strata = store.arrays["stratum"]
        # From [X, y, the regressors with latents] to the order of theta, with y last.
        order = np.r_[: width - 1, width : len(guess), width - 1]
        self._order = np.ix_(order, order)

    def draw(self, block: Block, theta: Array, random: np.random.Generator) -> Array:
        means, roots, _ = conditionals(block["gram"], block["cross"], np.ascontiguousarray(theta))
        return means + np.einsum("gab,ga->gb", roots, random.standard_normal(means.shape))

    def totals(self, block: Block, latents: Array) -> Array:
        rows, columns = self._entries
        latents = latents[:, columns]
        cross = np.einsum("gm,gmw->mw", latents, block["cross"][:, rows])
        gram = np.einsum("gm,gn,gmn->mn", latents, latents, block["gram"][:, rows[:, None], rows])
        sums = np.vstack([np.hstack([block["products"].sum(axis=0), cross.T]), np.hstack([cross, gram])])
        return np.append(block["rows"].sum(), sums[self._order])
