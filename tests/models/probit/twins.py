"""What the probit's kernels compute, in plain SciPy and float64."""

import numpy as np
from scipy import special, stats


def inequalities(mean, sigma, chosen, offered=None):
    """Bounds and covariance of e_k - e_chosen over the other available alternatives; the base is alternative 0."""
    mean, padded = np.r_[0.0, mean], np.pad(sigma, (1, 0))
    others = [k for k in range(len(mean)) if k != chosen and (offered is None or offered[k])]
    contrast = np.eye(len(mean))[others] - np.eye(len(mean))[chosen]
    return -contrast @ mean, contrast @ padded @ contrast.T


def exact_probability(mean, sigma, chosen, offered=None):
    bounds, covariance = inequalities(mean, sigma, chosen, offered)
    if not len(bounds):
        return 1.0
    return stats.multivariate_normal(cov=covariance, seed=0, abseps=1e-5, releps=1e-5).cdf(bounds)


def log_ghk(bounds, covariance, points):
    """GHK with the tightest inequality first, on tent-folded lattice points."""
    order = np.argsort(bounds / np.sqrt(np.diag(covariance)))
    factor = np.linalg.cholesky(covariance[np.ix_(order, order)])
    uniforms = np.clip(2 * abs(points.astype(float) % 1 - 0.5), 2.0**-23, 1 - 2.0**-23)
    draws, logs = np.zeros((len(points), len(bounds))), np.zeros(len(points))
    for i, bound in enumerate(bounds[order]):
        mass = special.log_ndtr((bound - draws @ factor[i]) / factor[i, i])
        draws[:, i], logs = special.ndtri_exp(mass + np.log(uniforms[:, i])), logs + mass
    return special.logsumexp(logs) - np.log(len(points))


def block_of(means, choice, offered=None):
    """A stored block with one attribute, whose values are the mean utilities [case, J] when its coefficient is 1."""
    offered = np.ones((len(means), means.shape[1] + 1), bool) if offered is None else offered
    bits = (offered.astype(np.uint64) << np.arange(offered.shape[1], dtype=np.uint64)).sum(axis=1, dtype=np.uint64)
    return {"design": means.astype(np.float32), "available": bits, "choice": np.asarray(choice, np.uint8)}


def random_sigma(size, random):
    root = random.normal(size=(size, size + 3)) + 0.5
    return root @ root.T * size / (root**2).sum()
