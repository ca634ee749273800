"""Finds covariates that are built from a person's own choices, such as the last choice or a loyalty index.

Such a covariate carries a choice into the person's other cases, which then cannot be used to predict it. Both tests
are linear regressions on the stored design. Neither needs the order of a person's cases, which may not be known.
"""

import numpy as np
from scipy import special

from hulacli.data.store.arrays import Store
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.packing import in_full
from hulacli.models.choice.spec import HABIT
from hulacli.models.pointwise import Feedback
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

_MOST_CASES, _MOST_VALUES, _ENOUGH_PEOPLE = 30_000, 4_000_000, 100
# A false alarm only swaps one valid score for another, so the test need not be strict.
_FALSE_ALARMS, _LEAST_CORRELATION = 1e-3, 0.2
# The share of a covariate's variance that rounding may leave unexplained.
_ROUNDING = 1e-3


def _residuals(values: Array, regressors: Array) -> Array:
    values, regressors = values - values.mean(axis=0), regressors - regressors.mean(axis=0)
    regressors /= np.maximum(np.linalg.norm(regressors, axis=0), 1e-30)
    return values - regressors @ np.linalg.lstsq(regressors.T @ regressors, regressors.T @ values, rcond=1e-9)[0]


def _sums(values: Array, person: Array) -> Array:
    np.add.at(sums := np.zeros((person.max() + 1, *values.shape[1:])), person, values)
    return sums


def _follows_choices(covariates: Array, surprises: Array, person: Array) -> Array:
    """[covariate]: whether its mean over a person's cases goes with what their own covariates leave of the choices.

    That is Mundlak's test of strict exogeneity, for each alternative and for all of them together.
    """
    sizes = np.bincount(person)
    means = _sums(covariates - covariates.mean(axis=0), person) / sizes[:, None, None]
    means /= np.maximum(covariates.std(axis=0).max(axis=1, keepdims=True), 1e-30)
    surprises = (_sums(surprises, person) / sizes[:, None])[:, None]
    products, *squares = (np.dstack([each, each.sum(axis=2)]) for each in (means * surprises, means**2, surprises**2))
    correlations = products.mean(axis=0) / np.sqrt(squares[0].mean(axis=0) * squares[1].mean(axis=0) + 1e-12)
    scores = products.sum(axis=0) / np.sqrt(len(sizes) * products.var(axis=0) + 1e-12)
    significant = abs(scores) > -special.ndtri(_FALSE_ALARMS / 2 / scores.size)
    strengths = (significant * abs(correlations)).max(axis=1)
    # One such covariate lends the others a little of its correlation.
    return strengths > max(_LEAST_CORRELATION, strengths.max() / 2)


def _sums_up_choices(covariates: Array, chosen: Array, person: Array) -> Array:
    """[covariate]: whether it is a person's count or share of choices, over all their cases or all but this one."""
    sizes, contrasts = np.bincount(person)[person, None], chosen[:, 1:] - chosen[:, :1]
    counts, columns = _sums(contrasts, person)[person], covariates.reshape(len(person), -1)
    summaries = np.hstack([counts, counts - contrasts, counts / sizes, (counts - contrasts) / np.maximum(sizes - 1, 1)])
    squares = _sums((columns - columns.mean(axis=0)) ** 2, person)
    # What only a few people have, their choices can match by chance.
    widespread = squares.sum(axis=0) ** 2 > 3 * contrasts.shape[1] * (squares**2).sum(axis=0)
    exact = (_residuals(columns, summaries) ** 2).sum(axis=0) < _ROUNDING * squares.sum(axis=0)
    return (widespread & exact).reshape(covariates.shape[1:]).any(axis=1)


def feedback_in(design: Design, store: Store, keys: Array) -> Feedback:
    """`keys` [case] tell the people of the store apart. Large data is judged by a sample of them."""
    names, count = design.attribute_names + design.characteristic_names, len(design.listed)
    _, person, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    people = generator("feedback").permutation(np.flatnonzero(sizes > 1))
    room = min(_MOST_CASES, _MOST_VALUES // (count * len(names)))
    people = people[: max(np.cumsum(sizes[people]).searchsorted(room), _ENOUGH_PEOPLE)]
    habit = [HABIT] * bool(design.spec.habit)
    if len(people) < 3:
        return Feedback(habit, [])
    cases, attributes = np.flatnonzero(np.isin(person, people)), len(design.attribute_names)
    block, person = in_full(store.take(cases), attributes, count - 1), np.unique(person[cases], return_inverse=True)[1]
    rows, chosen = block["design"].astype(float), np.eye(count)[block["choice"]]
    differences, traits = np.hsplit(rows, [attributes * (count - 1)])
    covariates = np.hstack([differences, traits.repeat(count - 1, axis=1)]).reshape(len(rows), -1, count - 1)
    surprises = _residuals(chosen[:, 1:], np.hstack([rows, offers(block, count)]))
    found = _follows_choices(covariates, surprises, person), _sums_up_choices(covariates, chosen, person)
    other, whole = ([x for x, flag in zip(names, flags) if flag and x not in design.derived] for flags in found)
    return Feedback(habit + other, whole)
