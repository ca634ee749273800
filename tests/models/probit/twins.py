"""What the probit's kernels compute, in plain SciPy and float64."""

import itertools

import numpy as np
from scipy import special, stats

from hulacli.models.choice.blocks import offer_bits


def _below(bounds, covariance, error):
    normal = stats.multivariate_normal(cov=covariance, seed=0)
    normal.abseps, normal.releps = error, 1e-5  # older SciPy does not take them as arguments
    return normal.cdf(bounds)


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
    return _below(bounds, covariance, 1e-5)


def ranking_probability(mean, sigma, places):
    """The sum over the strict orders that agree with it. A place of 255 is an unavailable alternative's."""
    mean, padded, total = np.r_[0.0, mean], np.pad(sigma, (1, 0)), 0.0
    groups = [np.flatnonzero(places == place) for place in np.unique(places) if place != 255]
    for orders in itertools.product(*map(itertools.permutations, groups[:-1])):
        chain = [k for order in orders for k in order]
        pairs = [*itertools.pairwise(chain), *((chain[-1], k) for k in groups[-1] if chain)]
        if not pairs:
            return 1.0
        contrast = np.array([np.eye(len(mean))[lower] - np.eye(len(mean))[upper] for upper, lower in pairs])
        total += _below(-contrast @ mean, contrast @ padded @ contrast.T, 2e-6)
    return total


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
    return {
        "design": means.astype(np.float32, order="C"),
        "available": offer_bits(offered),
        "choice": np.asarray(choice, np.min_scalar_type(offered.shape[1] - 1)),
    }


def random_sigma(size, random):
    root = random.normal(size=(size, size + 3)) + 0.5
    return root @ root.T * size / (root**2).sum()


def bivariate_cdf(first, second, correlation):
    """By Owen's T, for bounds that are not exactly 0."""
    root = np.sqrt(1 - correlation**2)
    value = (special.ndtr(first) + special.ndtr(second)) / 2 - (first * second < 0) / 2
    value -= special.owens_t(first, (second / first - correlation) / root)
    return value - special.owens_t(second, (first / second - correlation) / root)


def three_way_probability(means, sigma, chosen, offered=(True, True, True)):
    """Of one of three alternatives, for mean utilities [point, 2]."""
    others = [k for k in range(3) if k != chosen and offered[k]]
    contrast = (np.eye(3)[others] - np.eye(3)[chosen])[:, 1:]
    covariance = contrast @ sigma @ contrast.T
    deviations = np.sqrt(covariance.diagonal())
    bounds = (-means @ contrast.T / deviations).T
    if len(others) < 2:
        return special.ndtr(bounds).prod(axis=0)
    return np.maximum(bivariate_cdf(*bounds, covariance[0, 1] / deviations.prod()), 1e-16)


class TasteGrid:
    """Quadrature over two random coefficients, intercept[B] and log_price, given the reported parameters by name."""

    def __init__(self, values, side=61):
        axis = np.linspace(-6, 6, side) + 0.0123
        nodes = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
        self.log_weights = -(nodes**2).sum(axis=1) / 2 + np.log((axis[1] - axis[0]) ** 2 / 2 / np.pi)
        correlation = values["cor[intercept[B],log_price]"]
        self.intercept = values["intercept[B]"] + values["sd[intercept[B]]"] * nodes[:, 0]
        self.slope = values["log_price"] + values["sd[log_price]"] * (
            nodes @ [correlation, np.sqrt(1 - correlation**2)]
        )
        pairs = ("B,B", "B,C", "B,C", "C,C")
        self.sigma = np.reshape(
            [values.get(f"sigma[{pair}]", 1 if pair[0] == pair[2] else 0.5) for pair in pairs], (2, 2)
        )
        self.other_intercept = values["intercept[C]"]

    def probability(self, row, name):
        gaps = np.log([row.price_B / row.price_A, row.price_C / row.price_A])
        means = np.outer(self.slope, gaps) + np.c_[self.intercept, np.full(len(self.slope), self.other_intercept)]
        offered = [getattr(row, f"open_{each}", 1) for each in "ABC"]
        return three_way_probability(means, self.sigma, "ABC".index(name), offered)

    def log_joint(self, cases):
        return self.log_weights + sum(np.log(self.probability(row, row.brand)) for row in cases.itertuples())
