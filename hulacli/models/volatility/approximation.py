"""Fits the Gaussian stand-ins for the returns' likelihoods (see kernels.py), and a theta to start from.

They decide how fast the chains mix, and have no effect on what the chains converge to.
"""

import numpy as np
from scipy import optimize

from hulacli.models.volatility.kernels import approximation, log_density
from hulacli.models.volatility.parameters import Parameters
from hulacli.numerics.arrays import Array

_MOST_STEPS = 200
_BOUNDS = [(-30, 30), (-3, 6), (-6, 1.5)]


def _settle(series: Array, means: Array, prior: Array, averaged: bool) -> None:
    """Match each stand-in's slope and curvature to the likelihood's, at its state's mean or `averaged` around it."""
    variances = np.zeros(len(means))
    for _ in range(_MOST_STEPS):
        series[1] = series[0] * np.exp(variances / 2 - means) / 2
        series[2] = series[1] * (means + 1) - 0.5
        wanted, spread = approximation(series, prior)
        change = abs(wanted - means).max() + averaged * abs(spread - variances).max()
        means += (wanted - means).clip(-1, 1) / (1 + averaged)
        variances += averaged * (spread - variances) / 2
        if change < 1e-4:
            return


def fit_series(squares: Array) -> tuple[Array, Parameters, Array]:
    """The kernels' `series`, the parameters centred on Laplace's estimate of mu, and that estimate as theta."""
    series, means, zeros = np.vstack([squares] * 3), np.log1p(squares), np.zeros(len(squares))
    parameters = Parameters(float(np.log(np.median(squares) / 0.455)), len(squares))

    def loss(theta: Array) -> float:
        prior = parameters.state_prior(theta)
        _settle(series, means, prior, averaged=False)
        return -(log_density(series, prior, zeros)[0] + prior[4] + parameters.log_prior(theta))

    simplex = np.array([0, 1.5, -1.2]) + np.eye(4, 3)
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.05, "maxfev": 300}
    theta = optimize.minimize(loss, simplex[-1], method="Nelder-Mead", bounds=_BOUNDS, options=options).x
    _settle(series, means, parameters.state_prior(theta), averaged=True)
    return series, Parameters(float(parameters.natural(theta)[0]), len(squares)), np.r_[0, theta[1:]]
