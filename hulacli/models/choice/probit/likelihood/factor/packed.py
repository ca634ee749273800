"""`factor_kernel` for packed blocks, whose cases each have their own few alternatives (see packing.py)."""

import numpy as np

from hulacli.models.choice.blocks import workspace
from hulacli.models.choice.probit.likelihood.factor.integral import integrate, new_integral
from hulacli.models.choice.probit.likelihood.factor.kernel import (
    CHUNK,
    new_choice,
    set_gradients,
    set_problem,
    take_entries,
)
from hulacli.models.choice.probit.likelihood.factor.placement import Axes
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.lanes import WIDTH, as_lanes


@inlined
def _stand_in(slot: int) -> int:
    """An empty slot takes the first alternative's parameters. It is not on offer, so its gradients are 0."""
    return slot + 0 if slot else 1  # the sum makes an unsigned slot signed, as the 1 is


@inlined
def _load(
    design: Array, slots: Array, parameters: tuple[Array, Array, Array], lane: int, own: tuple[Array, ...]
) -> None:
    """Put one case's mean utilities, offers and errors in a lane."""
    (attribute, characteristic, errors), (means, offered, table), width = parameters, own, len(slots)
    for k in range(width):
        alternative, mean = _stand_in(slots[k]), 0.0
        for a in range(len(attribute)):
            mean += design[a * width + k] * attribute[a]
        for c in range(len(characteristic)):
            mean += design[len(attribute) * width + c] * characteristic[c, alternative - 1]
        means[k + 1, lane], offered[k + 1, lane] = mean, slots[k] > 0
        for i in range(errors.shape[1]):
            table[k + 1, i, lane] = errors[alternative, i]


@inlined
def _unload(
    design: Array,
    slots: Array,
    parameters: tuple[Array, Array, Array],
    lane: int,
    found: tuple[Array, ...],
    total: Array,
) -> None:
    """Add a lane's gradients to a `total` in the coefficients and the errors."""
    (attribute, characteristic, errors), (slopes, in_errors), width = parameters, found, len(slots)
    size, others, coefficients = errors.shape[1], len(errors) - 1, len(attribute) + characteristic.size
    for k in range(width):
        alternative = _stand_in(slots[k])
        for a in range(len(attribute)):
            total[a] += design[a * width + k] * slopes[k + 1, lane]
        for c in range(len(characteristic)):
            total[len(attribute) + c * others + alternative - 1] += (
                design[len(attribute) * width + c] * slopes[k + 1, lane]
            )
        for i in range(size):
            total[coefficients + alternative * size + i] += in_errors[(k + 1) * size + i, lane]


@kernel
def packed_kernel(
    data: tuple[Array, Array, Array],
    entries: tuple[Array, Array, Array, Array],
    parameters: tuple[Array, Array, Array],
    rule: tuple[Array, int, Axes],
    results: tuple[Array, Array, Array],
) -> None:
    """`data` has the slots too. The `results` are `factor_kernel`'s first three, with 0 in the base's errors."""
    (design, available, slots), (cases, targets, _, _), errors = data, entries, parameters[2]
    (points, key, axes), (log_probability, gradient, scores) = rule, results
    count, size, taped = slots.shape[1] + 1, errors.shape[1], len(gradient) + len(scores) > 0
    choice, work = new_choice(count, size, 0), new_integral(errors[:count], axes, min(len(points), CHUNK))
    means, offered, table = workspace(count), workspace(count), workspace(count * size).reshape(count, size, WIDTH)
    slopes, in_errors, row = workspace(count), workspace(count * size), choice.row
    for i in range(size):
        table[0, i, :] = errors[0, i]
    gradient[:], scores[:] = 0, 0
    for start in range(0, len(cases), WIDTH):
        take_entries(entries, key, start, size, choice, work)
        filled = min(WIDTH, len(cases) - start)
        for lane in range(WIDTH):
            entry = start + min(lane, filled - 1)
            case, row[0, lane] = cases[entry], 0
            _load(design[case], slots[case], parameters, lane, (means, offered, table))
            offered[0, lane] = available[case, 0] & np.uint64(1)
            for k in range(1, count):
                if slots[case, k - 1] == targets[entry] > 0:
                    row[0, lane] = k
        for k in range(count):
            choice.mean[k], choice.offered[k] = as_lanes(means)[k], as_lanes(offered)[k]
        _, deviation, problem = set_problem(errors, as_lanes(table), choice, work)
        as_lanes(row)[2], in_bound = integrate(points, problem, work, taped)
        if taped:
            found = deviation, problem[0], in_bound
            set_gradients(as_lanes(table), found, choice, work, as_lanes(slopes), as_lanes(in_errors))
        for lane in range(filled):
            case, log_probability[start + lane] = cases[start + lane], row[2, lane]
            if len(gradient):
                _unload(design[case], slots[case], parameters, lane, (slopes, in_errors), gradient)
            if len(scores):
                _unload(design[case], slots[case], parameters, lane, (slopes, in_errors), scores[start + lane])
