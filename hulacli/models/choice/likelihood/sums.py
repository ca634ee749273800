"""Sums over draws, cases and people, in lanes. NumPy's calls would take longer than the work on small data."""

import math

import numpy as np

from hulacli.models.choice.blocks import lane_total, workspace
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import brief, kernel
from hulacli.numerics.lanes import WIDTH, as_lanes, splat, zeros
from hulacli.numerics.normal import at_least, exp, log


@brief
def _room(size: int) -> Array:
    room = np.empty(size + 16, np.float32)
    return room[-np.int64(room.ctypes.data) % 64 // 4 :][:size]


def empty_lanes(*shape: int) -> Array:
    """[*shape, lane], aligned so that no vector straddles a cache line."""
    size = math.prod(shape) * WIDTH
    return _room(size).reshape(*shape, WIDTH) if size else np.empty((*shape, WIDTH), np.float32)


@kernel
def add_logs(logs: Array, log_weights: Array, totals: Array) -> None:
    """Add exp(`logs` [draw, tile, column, lane] + `log_weights` [draw, tile or 1, lane]) to exp(`totals`)."""
    terms, weights, sums = as_lanes(logs), as_lanes(log_weights), as_lanes(totals)
    for tile in range(len(sums)):
        for k in range(sums.shape[1]):
            peak, own = sums[tile, k], tile % weights.shape[1]
            for draw in range(len(terms)):
                peak = at_least(terms[draw, tile, k] + weights[draw, own], peak)
            total = exp(sums[tile, k] - peak)
            for draw in range(len(terms)):
                total += exp(terms[draw, tile, k] + weights[draw, own] - peak)
            sums[tile, k] = peak + log(total) + 0.0 * total  # `log` alone would hide a NaN


@brief
def by_person(logs: Array, live: Array, starts: Array) -> Array:
    """[draw, group, lane]: the sums of [draw, tile, lane] over each person's cases.

    They are Kahan's, since plain float32 sums of a long history have errors that would stall a sampler.
    """
    totals = zeros((len(logs), len(starts) - 1, WIDTH), np.float32)
    for draw in range(len(logs)):
        for group in range(len(starts) - 1):
            total, lost = splat(0.0), splat(0.0)
            for tile in range(starts[group], starts[group + 1]):
                term = as_lanes(logs)[draw, tile] * as_lanes(live)[tile] - lost
                before, total = total, total + term
                lost = (total - before) - term
            as_lanes(totals)[draw, group] = total
    return totals


@brief
def normalised(logs: Array) -> tuple[Array, Array]:
    """For [draw, group, lane]: the log of the sum of exp(logs) over the draws, and each one's share of that."""
    totals, shares = zeros(logs.shape[1:], np.float32), zeros(logs.shape, np.float32)
    for group in range(logs.shape[1]):
        own, peak, total = as_lanes(logs)[:, group], splat(-np.inf), splat(0.0)
        for draw in range(len(logs)):
            peak = at_least(own[draw], peak)
        for draw in range(len(logs)):
            as_lanes(shares)[draw, group] = weight = exp(own[draw] - peak)
            total += weight
        as_lanes(totals)[group], rate = peak + log(total) + 0.0 * total, 1.0 / total
        for draw in range(len(logs)):
            as_lanes(shares)[draw, group] *= rate
    return totals, shares


@brief
def weighted_totals(logs: Array, rows: Array, weights: Array) -> Array:
    """Over people [group, lane]: the sum of their logs, and then those of their `rows` [group, row, lane]."""
    sums, totals = workspace(rows.shape[1]), zeros(1 + rows.shape[1])
    for group in range(len(rows)):
        for lane in range(WIDTH):
            totals[0] += np.float64(logs[group, lane]) * weights[group, lane]
        for row in range(len(sums)):
            as_lanes(sums)[row] += as_lanes(rows)[group, row] * as_lanes(weights)[group]
    for row in range(len(sums)):
        totals[row + 1] = lane_total(sums, row)
    return totals


def picked(shares: Array, uniforms: Array) -> Array:
    """Which component each lane picks, by shares [component, ...] that add up to 1."""
    return (np.cumsum(shares[:-1], axis=0) < uniforms).sum(axis=0)


@brief
def taken(values: Array, picks: Array) -> Array:
    """From [component, group, column, lane], that which each lane has picked [group, lane]."""
    found = np.empty_like(values[0])
    for group in range(len(picks)):
        for column in range(values.shape[2]):
            for lane in range(WIDTH):
                found[group, column, lane] = values[picks[group, lane], group, column, lane]
    return found
