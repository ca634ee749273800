"""A posterior known by quadrature: a binary probit with an intercept and a price."""

import numpy as np
from scipy import special

from tests.support import choice_config, simulate_choices

PRIOR_VARIANCE = 4.0


def binary_problem(cases, sampler, price=-1.0):
    table = simulate_choices(cases, 2, price=price)
    return table, choice_config(table, sampler | {"seed": 1}, prior={"coefficient_variance": PRIOR_VARIANCE})


def quadrature(table, power=1.0):
    """Means and deviations of (intercept, log_price). A `power` other than 1 on the likelihood gives a wrong target."""
    gaps, signs = np.log(table["price_B"] / table["price_A"]).to_numpy(), np.where(table["brand"] == "B", 1.0, -1.0)
    mean, deviation = np.array([0.0, -1.0]), np.array([0.4, 0.8])
    for _ in range(4):  # each grid is laid over what the one before found
        grid = np.reshape(np.meshgrid(*(mean + deviation * np.linspace(-7, 7, 29)[:, None]).T), (2, -1)).T
        logs = [
            power * special.log_ndtr(signs * (a + b * gaps)).sum() - (a**2 + b**2) / 2 / PRIOR_VARIANCE for a, b in grid
        ]
        weights = special.softmax(logs)
        mean = weights @ grid
        deviation = np.maximum(np.sqrt(weights @ (grid - mean) ** 2), deviation / 6)
    return mean, deviation


def errors(run, mean, deviation):
    """How far the run's means, and its variances, are from these, in Monte Carlo standard errors."""
    offsets = (run.draws[["intercept[B]", "log_price"]].to_numpy() - mean) / deviation
    centred = offsets - offsets.mean(axis=0)
    batches = [np.array([part.mean(axis=0) for part in np.array_split(each, 32)]) for each in (offsets, centred**2 - 1)]
    return [abs(each.mean(axis=0) / each.std(axis=0, ddof=1)).max() * np.sqrt(32) for each in batches]
