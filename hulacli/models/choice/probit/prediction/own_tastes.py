"""A person's own tastes, as the Gaussian with the moments of their EP posterior over some draws.

A row has its mean and its packed Cholesky factor, in the whitened tastes of the posterior's centre.
"""

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.choice.probit.likelihood.panel.kernel import BY_INEQUALITY
from hulacli.models.choice.probit.likelihood.panel.people import Effort, Histories
from hulacli.models.choice.probit.prediction.averaging import Averager
from hulacli.numerics.arrays import Array


def unpacked(rows: Array, size: int) -> tuple[Array, Array]:
    """Means [row, K] and lower triangles [row, K, K]."""
    triangles = np.zeros((len(rows), size, size))
    triangles[:, *np.tril_indices(size)] = rows[:, size : size * (size + 3) // 2]
    return rows[:, :size], triangles


def population_rows(count: int, size: int) -> Array:
    return np.tile(np.r_[np.zeros(size), np.eye(size)[np.tril_indices(size)]].astype(np.float32), (count, 1))


def summarise(block: Block, predictor: Averager, count: int) -> tuple[Array, dict[str, Array]]:
    """Some people's rows of tastes.npy, and the means and deviations of their coefficients in the user's units."""
    histories = Histories(block, np.arange(len(block["choice"])))
    centre = predictor.centre
    parameters = predictor.parameters
    assert (tastes := parameters.tastes) is not None
    sites, size, draws = histories.sites(centre), len(tastes.names), predictor.best_draws(count)
    whiten = np.linalg.solve(tastes.from_stored @ centre.tastes, tastes.from_stored)
    to_user = (parameters.to_user @ np.linalg.inv(parameters.to_stored))[tastes.positions]
    maps = np.vstack([whiten, to_user])
    means, squares, own = 0.0, 0.0, 0.0
    for draw in draws:
        mean, moments = unpacked(histories.estimates(draw, sites, Effort(BY_INEQUALITY, 2))[:, 1:], size)
        covariance = moments + np.tril(moments, -1).mT + np.eye(size) - mean[:, :, None] * mean[:, None, :]
        slopes = maps @ draw.tastes
        gap = maps @ (draw.coefficients - centre.coefficients) + mean @ slopes.T
        means = means + gap / len(draws)
        squares = squares + slopes[:size] @ covariance @ slopes[:size].T + gap[:, :size, None] * gap[:, None, :size]
        own = own + ((slopes[size:] @ covariance) * slopes[size:]).sum(axis=2) + gap[:, size:] ** 2
    whitened, user = np.hsplit(np.asarray(means), 2)
    covariance = np.divide(squares, len(draws)) - whitened[:, :, None] * whitened[:, None, :] + 1e-6 * np.eye(size)
    rows = np.hstack([whitened, np.linalg.cholesky(covariance)[:, *np.tril_indices(size)]]).astype(np.float32)
    columns = zip(
        tastes.names, (user + to_user @ centre.coefficients).T, np.sqrt(np.divide(own, len(draws)) - user**2).T
    )
    return rows, {key: each for name, mean, sd in columns for key, each in ((name, mean), (f"sd[{name}]", sd))}
