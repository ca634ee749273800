"""Each group's Gaussian algebra, from its sums.

With scaled covariates X [row, p], of which Z [row, q] have random coefficients, a group's outcomes are
y = X beta + Z L z + sigma e, where z and e are standard normal and L is lower triangular. With W = [X, y], a stored
group has `rows`, `products` W'W, `cross` Z'W and `gram` Z'Z. theta is beta, then L by rows, then log sigma.

Given y, z is normal with precision A = I + L'Z'Z L / sigma^2 and mean A^-1 L'Z'(y - X beta) / sigma^2.
"""

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, kernel

_LOG_2_PI = float(np.log(2 * np.pi))


@allocating
def _unpack(theta: Array, size: int, width: int) -> tuple[Array, Array, float]:
    """The vector that takes W to the residuals, L, and 1 / sigma^2."""
    residual, loadings, position = np.ones(width), np.zeros((size, size)), width - 1
    for j in range(width - 1):
        residual[j] = -theta[j]
    for a in range(size):
        for b in range(a + 1):
            loadings[a, b] = theta[position]
            position += 1
    return residual, loadings, np.exp(-2 * theta[-1])


@kernel
def conditionals(gram: Array, cross: Array, theta: Array) -> tuple[Array, Array, Array]:
    """Each group's z given its outcomes: the mean [group, q], and K [group, q, q] for which K'K is the covariance.

    The third result [group] is what the random coefficients add to the log-likelihood of the regression without them.
    """
    groups, size, width = cross.shape
    residual, loadings, precision = _unpack(theta, size, width)
    means, roots, gains = np.zeros((groups, size)), np.zeros((groups, size, size)), np.zeros(groups)
    loaded, factor, sums, pull = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for g in range(groups):
        for a in range(size):
            sums[a] = 0.0
            for j in range(width):
                sums[a] += cross[g, a, j] * residual[j] * precision
            for b in range(size):
                loaded[a, b] = 0.0
                for c in range(b, size):
                    loaded[a, b] += gram[g, a, c] * loadings[c, b] * precision
        for a in range(size):  # row a of A's Cholesky factor, and of its inverse K
            pull[a] = 0.0
            for c in range(a, size):
                pull[a] += loadings[c, a] * sums[c]
            for b in range(a + 1):
                entry = 1.0 if a == b else 0.0
                for c in range(a, size):
                    entry += loadings[c, a] * loaded[c, b]
                for c in range(b):
                    entry -= factor[a, c] * factor[b, c]
                factor[a, b] = np.sqrt(entry) if a == b else entry * roots[g, b, b]
            roots[g, a, a] = 1 / factor[a, a]
            for b in range(a):
                for c in range(b, a):
                    roots[g, a, b] -= factor[a, c] * roots[g, c, b] * roots[g, a, a]
            whitened = 0.0
            for b in range(a + 1):
                whitened += roots[g, a, b] * pull[b]
            for b in range(a + 1):
                means[g, b] += roots[g, a, b] * whitened
            gains[g] += whitened**2 / 2 - np.log(factor[a, a])
    return means, roots, gains


@kernel
def expected_scores(sums: tuple[Array, ...], theta: Array, means: Array, roots: Array) -> tuple[Array, Array]:
    """Each group's log-likelihood with L = 0, and its gradient with the L in theta, by Fisher's identity."""
    rows, products, cross, gram = sums
    groups, size, width = cross.shape
    residual, loadings, precision = _unpack(theta, size, width)
    values, scores = np.empty(groups), np.empty((groups, len(theta)))
    deviation, pull, moment = np.zeros(size), np.zeros(size), np.zeros((size, size))
    for g in range(groups):
        for a in range(size):  # the means of L z and of L z z', and Z'(y - X beta)
            deviation[a], pull[a] = 0.0, 0.0
            for j in range(width):
                pull[a] += cross[g, a, j] * residual[j]
            for c in range(a + 1):
                deviation[a] += loadings[a, c] * means[g, c]
            for b in range(size):
                moment[a, b] = deviation[a] * means[g, b]
                for c in range(a + 1):
                    for d in range(max(b, c), size):
                        moment[a, b] += loadings[a, c] * roots[g, d, c] * roots[g, d, b]
        plain, squares, position = 0.0, 0.0, width - 1
        for j in range(width):
            total = 0.0
            for k in range(width):
                total += products[g, j, k] * residual[k]
            plain += total * residual[j]
            for a in range(size):
                total -= cross[g, a, j] * deviation[a]
            squares += total * residual[j]
            if j < width - 1:
                scores[g, j] = total * precision
        for a in range(size):
            for b in range(a + 1):
                total = pull[a] * means[g, b]
                for c in range(size):
                    total -= gram[g, a, c] * moment[c, b]
                squares -= total * loadings[a, b]
                scores[g, position] = total * precision
                position += 1
        scores[g, position] = squares * precision - rows[g]
        values[g] = -rows[g] * (theta[-1] + _LOG_2_PI / 2) - plain * precision / 2
    return values, scores
