"""Rank-normalised R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Buerkner, 2021).

They are computed for thousands of parameters at once. Every array is [parameter, chain, draw].
"""

import numpy as np
from scipy import fft, special

from hulacli.numerics.arrays import Array


def halves(draws: Array) -> Array:
    """Each chain as two, so that a trend shows as a disagreement. The middle one of an odd number is left out."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def normal_scores(draws: Array) -> Array:
    """The normal quantiles of each parameter's ranks. Equal values share their mean rank."""
    pooled = draws.reshape(len(draws), -1)
    order, count = np.argsort(pooled, axis=1), pooled.shape[1]
    table, scores = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4)), np.empty_like(pooled)
    for row, positions in enumerate(order):
        ordered = pooled[row, positions]
        edges = np.r_[0, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1, count]
        tied = len(edges) <= count
        scores[row, positions] = np.repeat(table[edges[:-1] + edges[1:] - 1], np.diff(edges)) if tied else table[::2]
    return scores.reshape(draws.shape)


def r_hat(chains: Array) -> Array:
    count, within = chains.shape[2], chains.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((count - 1) / count + chains.mean(axis=2).var(axis=1, ddof=1) / within)


def effective_size(chains: Array) -> Array:
    """By Geyer's initial monotone sequence of the sums of neighbouring autocorrelations."""
    count, total, means = chains.shape[2], chains[0].size, chains.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * count, real=True)
    spectra = fft.rfft(chains - means, length)
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=1), length)[:, :count] / count
    overall = covariances[:, :1] + means.var(axis=1, ddof=1)
    correlations = 1 - (covariances[:, :1] * count / (count - 1) - covariances) / overall
    correlations[:, 0] = 1
    pairs = correlations[:, : 2 * max((count - 1) // 2, 1)].reshape(len(chains), -1, 2)
    sums, each = pairs.sum(axis=2), np.arange(len(chains))
    last = np.column_stack([sums[:, :-1] <= 0, np.ones(len(sums), bool)]).argmax(axis=1)
    kept = np.where(np.arange(sums.shape[1]) < last[:, None], np.minimum.accumulate(sums, axis=1), 0)
    rest = np.where(sums[each, last] >= 0, pairs[each, last, 0], np.maximum(pairs[each, last, 0], 0))
    return np.where(overall[:, 0] > 0, total / np.maximum(2 * kept.sum(axis=1) - 1 + rest, 1 / np.log10(total)), total)
