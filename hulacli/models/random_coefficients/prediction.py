"""The posterior predictive distribution of grouped rows, in scaled units. kernels.py has the notation."""

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.random_coefficients.kernels import conditionals
from hulacli.numerics.arrays import Array


def loadings_of(entries: Array) -> Array:
    """L [..., q, q] from its entries by rows."""
    size = int(np.sqrt(2 * entries.shape[-1]))
    matrices = np.zeros((*entries.shape[:-1], size, size))
    matrices[..., *np.tril_indices(size)] = entries
    return matrices


def moments(draws: Array, basis: Array, piece: tuple[Array, Array, Array, Array]) -> Array:
    """[row, 3]: the predictive mean, its deviation, and the mean without the group's own coefficients.

    `piece` has X, each row's group, and the groups' training `gram` and `cross`.
    """
    design, member, gram, cross = piece
    count, random = len(basis), design @ basis
    population = design @ draws[:, :count].mean(axis=0)
    offsets, squares = np.zeros(len(design)), np.zeros(len(design))
    for theta in draws:
        means, roots, _ = conditionals(gram, cross, theta)
        loaded = random @ loadings_of(theta[count:-1])
        offset = design @ theta[:count] - population + np.einsum("rb,rb->r", loaded, means[member])
        unknown = np.einsum("rab,rb->ra", roots[member], loaded)
        offsets += offset / len(draws)
        squares += (offset**2 + np.einsum("ra,ra->r", unknown, unknown) + np.exp(2 * theta[-1])) / len(draws)
    return np.c_[population + offsets, np.sqrt(squares - offsets**2), population]


def _normal(rows: Array, squares: Array, log_sigma: float) -> Array:
    return -rows * (log_sigma + np.log(2 * np.pi) / 2) - squares * np.exp(-2 * log_sigma) / 2


def part_scores(block: Block, first: int, draws: Array, naive: tuple[float, float], scale: float) -> Array:
    """A group's rows are scored jointly, given its training rows. In the training store, those are the same rows."""
    rows, products, gram, cross = (block[name] for name in ("rows", "products", "gram", "cross"))
    known = block.get("known_gram", gram), block.get("known_cross", cross)
    both, count, flat = (known[0] + gram, known[1] + cross), cross.shape[2] - 1, products.reshape(len(rows), -1)
    logs, deviations = np.full(len(rows), -np.inf), np.zeros(gram.shape[:2])
    for theta in draws:
        residual = np.append(-theta[:count], 1)
        means, _, gains = conditionals(*known, theta)
        plain = _normal(rows, flat @ np.outer(residual, residual).ravel(), theta[-1])
        logs = np.logaddexp(logs, plain + conditionals(*both, theta)[2] - gains)
        deviations += means @ loadings_of(theta[count:-1]).T / len(draws)
    residual = np.append(-draws[:, :count].mean(axis=0), 1)
    errors = residual @ products.sum(axis=0) @ residual - 2 * np.vdot(deviations, cross @ residual)
    errors += np.einsum("ga,gab,gb->", deviations, gram, deviations)
    naive_errors = (products[:, -1, -1] - 2 * naive[0] * block["outcomes"] + rows * naive[0] ** 2).sum()
    densities = np.array([(logs - np.log(len(draws))).sum(), _normal(rows.sum(), naive_errors, np.log(naive[1]))])
    return np.r_[rows.sum(), densities - rows.sum() * np.log(scale), errors, naive_errors]
