"""The log-likelihood's second derivatives from one pass, by Louis's (1982) identity.

Given the factors f and the chosen utility z, an alternative enters only through u = (z - mean - b . f) / d: a rival by
log Phi(u), and the chosen one by log(phi(u) / d). So the Hessian is the covariance of the points' scores, plus a small
block for each alternative.
"""

import numpy as np

from hulacli.models.choice.blocks import add_coefficient_gradient, lanes, write_rows
from hulacli.models.choice.probit.likelihood.factor.integral import Integral, integrate, locate, new_integral
from hulacli.models.choice.probit.likelihood.factor.integrator import Factor
from hulacli.models.choice.probit.likelihood.factor.kernel import Choice, new_choice, pose
from hulacli.models.choice.probit.likelihood.factor.placement import BEATEN, Axes, bend_at
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import kernel, subroutine
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, registers, splat, where
from hulacli.numerics.normal import at_least, at_most, exp
from hulacli.numerics.triangles import fill

_PIECE_VALUES = 2_000_000


@subroutine
def _locate(column: int, choice: Choice, work: Integral, levels: Lanes) -> Lanes:
    """Set `levels` to 1 and then a point's factors. Returns its x_0."""
    fill(levels, 0.0)
    levels[0] = splat(1.0)
    x = registers(work.at.axes, 1, 0)
    locate(work.features[column], work, x)
    for i in range(len(x)):
        for m in range(len(x) - 1):
            levels[m + 1] += choice.turn[m, i] * x[i]
    return x[0]


@kernel
def _visits(
    data: tuple[Array, Array],
    entries: tuple[Array, Array, Array, Array],
    parameters: tuple[Array, Array, Array],
    rule: tuple[Array, int, Axes],
    results: tuple[Array, Array, Array],
) -> None:
    """The arguments are `factor_kernel`'s, but for the results, each with WIDTH entries to spare.

    They are the points' scores [point, entry, parameter] and shares [entry, point], and the mean over the points of the
    second derivatives [entry, K (Q + 1)^2] in each alternative's mean, loadings and deviation.
    """
    (attribute, characteristic, errors), (points, key, axes), (scores, all_shares, all_blocks) = (
        parameters,
        rule,
        results,
    )
    (count, size), coefficients = errors.shape, len(attribute) + characteristic.size
    choice, work = new_choice(count, size, data[0].shape[1]), new_integral(errors, axes, len(points))
    totals, slopes, levels, shares = lanes(scores.shape[2]), lanes(count), lanes(size + 1), lanes(len(points))
    flat = lanes(count * (size + 1) ** 2)
    for start in range(0, len(entries[0]), WIDTH):
        own, deviation, problem = pose(data, entries, parameters, key, start, choice, work)
        integrate(points, problem, work, False)
        highest, total = work.logs[0], splat(0.0)
        for column in range(len(points)):
            highest = at_least(work.logs[column], highest)
        for column in range(len(points)):
            shares[column] = exp(work.logs[column] - highest)
            total += shares[column]
        fill(flat, 0.0)
        for column in range(len(points)):
            shares[column] = shares[column] / total
            utility = own - deviation * _locate(column, choice, work, levels)
            fill(totals, 0.0)
            for k in range(work.bounded, count):
                gap, chosen = utility - choice.mean[k], where(as_lanes(choice.row)[0] == k, 1.0, 0.0)
                for m in range(size - 1):
                    gap -= levels[m + 1] * errors[k, m]
                sharp = choice.offered[k] * (1 / errors[k, size - 1])
                levels[size] = u = at_most(gap * sharp, BEATEN)
                first = where(chosen > 0.0, 0.0 - u, work.ratios[column, k])
                second = where(chosen > 0.0, 1.0, bend_at(u, first))
                slopes[k], weight, corner = 0.0 - first * sharp, shares[column] * sharp * sharp, k * (size + 1) ** 2
                for i in range(size):
                    totals[coefficients + k * size + i] = slopes[k] * levels[i + 1]
                totals[coefficients + k * size + size - 1] -= chosen * sharp
                for i in range(size + 1):
                    for j in range(size + 1):
                        flat[corner + i * (size + 1) + j] -= weight * second * levels[i] * levels[j]
                    flat[corner + i * (size + 1) + size] += weight * first * levels[i]
                    flat[corner + size * (size + 1) + i] += weight * first * levels[i]
                flat[corner + (size + 1) ** 2 - 1] += weight * chosen
            add_coefficient_gradient(choice.design, slopes, len(attribute), totals)
            write_rows(scores[column], start, choice.rows, totals)
        write_rows(all_shares, start, choice.rows, shares)
        write_rows(all_blocks, start, choice.rows, flat)


def _piece(entries: Entries, point: Point, rule: Factor) -> tuple[Array, Array, Array]:
    """The gradient, the scores' covariance, and the blocks [J, A + C + Q, A + C + Q]."""
    cases, (count, size), others = len(entries.rows), point.factors.shape, point.size
    scores = np.empty((len(rule.points), cases + WIDTH, len(point.coefficients) + count * size), np.float32)
    shares, blocks = (np.empty((cases + WIDTH, x), np.float32) for x in (len(rule.points), count * (size + 1) ** 2))
    scores[:, cases:] = shares[cases:] = 0
    _visits(
        *entries.arguments,
        (point.attribute, point.characteristic, point.factors),
        rule.arguments,
        (scores, shares, blocks),
    )
    weights = np.pad(entries.weights, (0, WIDTH))
    means = np.einsum("er,rep->ep", shares, scores)
    scores -= means
    scores *= np.sqrt(shares.T * weights)[:, :, None]
    rows = scores.reshape(-1, scores.shape[2])

    design, split = entries.block["design"][entries.rows], len(point.attribute) * others
    own = blocks[:cases].reshape(cases, count, size + 1, size + 1)[:, 1:].transpose(1, 0, 2, 3)
    attributes = design[:, :split].reshape(cases, -1, others).transpose(2, 0, 1)
    regressors = np.concatenate([attributes, np.tile(design[:, split:], (others, 1, 1))], axis=2)
    weighted = (regressors * entries.weights[:, None]).mT
    mixed, of_errors = weighted @ own[:, :, 0, 1:], np.einsum("e,keij->kij", entries.weights, own[:, :, 1:, 1:])
    summed = np.block([[weighted @ (regressors * own[:, :, 0, :1]), mixed], [mixed.mT, of_errors]])
    return weights.astype(float) @ means, rows.T @ rows, summed


def derivatives(entries: Entries, point: Point, rule: Factor) -> tuple[Array, Array]:
    """The weighted gradient and Hessian in the coefficients and the table of errors, but for the base's row of it."""
    attributes, (count, size), split = len(point.attribute), point.factors.shape, len(point.coefficients)
    width, others = split + count * size, np.arange(point.size)[:, None]
    step = max(_PIECE_VALUES // (len(rule.points) * width), 64)
    places = np.hstack(
        [
            np.tile(np.arange(attributes), (point.size, 1)),
            attributes + others + point.size * np.arange(len(point.characteristic)),
            split + size * (others + 1) + np.arange(size),
        ]
    )
    gradient, hessian = np.zeros(width), np.zeros((width, width))
    for start in range(0, len(entries.rows), step):
        own, covariance, blocks = _piece(entries.take(slice(start, start + step)), point, rule)
        gradient += own
        hessian += covariance
        np.add.at(hessian, (places[:, :, None], places[:, None]), blocks)
    kept = np.r_[:split, split + size : width]
    return gradient[kept], hessian[np.ix_(kept, kept)]
