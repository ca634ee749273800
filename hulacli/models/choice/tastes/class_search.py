"""Finds the modes of a latent class model from many starts, and keeps the classes' labels to those of the best.

The search is part of reading the data, and has its own random stream. So every seed samples the same modes.
"""

from typing import Any

import numpy as np

from hulacli.errors import InputError
from hulacli.models.base import Rule
from hulacli.models.choice.likelihood.people import ClassLikelihood
from hulacli.models.choice.likelihood.sums import by_person, normalised
from hulacli.models.choice.parameters import Parameters
from hulacli.models.choice.posterior import ChoicePosterior, ChoiceSubsample
from hulacli.models.choice.tastes.classes import Classes
from hulacli.numerics.arrays import Array
from hulacli.numerics.quasi_newton import climb, inverse_root
from hulacli.numerics.random import generator, stream_key
from hulacli.numerics.threads import parallel_map

_MOST_CASES, _FEWEST_PEOPLE, _POINTS = 30_000, 1000, 8
# For each class. Every start takes a few steps, and the better third of them go on to the top.
_STARTS, _FIRST_STEPS, _STEPS = 16, 25, 300
# Modes further behind than this, in log density, hold no mass.
_HOPELESS, _MOST_MODES = 20.0, 8
# A class needs so many people, and their choices have to tell it from each other class by so much, in log odds.
_FEWEST_MEMBERS, _LEAST_CONTRAST = 3.0, 0.05


def _permuted(maps: Parameters, theta: Array, order: Array) -> Array:
    assert isinstance(maps.tastes, Classes)
    moved, odds = theta.copy(), maps.tastes.odds(theta[maps.of_tastes])[order]
    moved[maps.of_classes], moved[maps.of_tastes] = theta[maps.of_classes[order]], (odds[1:] - odds[0]).ravel()
    return moved


def relabelled(maps: Parameters, theta: Array, mode: Array, weights: Array) -> Array:
    """With its classes in the order that is nearest to the mode's. `weights` [value] go on the squared gaps."""
    costs = (mode[maps.of_classes][:, None] - theta[maps.of_classes]) ** 2 @ weights
    if (costs.argmin(axis=1) == np.arange(len(costs))).all():
        return theta
    from scipy.optimize import linear_sum_assignment

    return _permuted(maps, theta, linear_sum_assignment(costs)[1])


def _check_classes(likelihood: ClassLikelihood, sample: ChoiceSubsample, theta: Array, share: float) -> None:
    """`share` is the sample's of all the people."""
    count = len(likelihood.classes.labels)
    members, contrasts = np.zeros(count), np.zeros((count, count))
    for tiles, weights, stand_ins in map(sample.batch, sample.starts):
        tastes = likelihood.components(likelihood.at(theta), tiles, stand_ins, sample.rule)
        logs = likelihood.terms.logs(tiles, tastes, likelihood.simulator(tiles, stand_ins, sample.rule))
        logs = by_person(logs, tiles.live, tiles.starts)
        members += (normalised(logs + tastes.log_weights)[1] * weights).sum(axis=(1, 2))
        contrasts += ((logs[:, None] - logs) ** 2 * weights).sum(axis=(2, 3))
    advice = f"The data holds fewer than {count}. Lower model.classes."
    if members.min() < _FEWEST_MEMBERS:
        people = f"{members.min() / share:.1f} of the {members.sum() / share:,.0f} people"
        raise InputError(f"model.classes: one class stays empty, with {people} at the best fit. {advice}")
    if (contrasts + np.diag(np.full(count, np.inf))).min() < _LEAST_CONTRAST**2 * members.sum():
        raise InputError(f"model.classes: one class stays empty, in that the best fit only repeats another. {advice}")


def class_state(posterior: ChoicePosterior) -> dict[str, Any]:
    """Entries for the model's state: the `modes`, with the largest class of the best first, and the `class_weights`."""
    maps, likelihood, random = posterior.maps, posterior.likelihood, generator("classes")
    assert isinstance(likelihood, ClassLikelihood)
    count = min(posterior.size, max(_MOST_CASES * posterior.size // posterior.store.cases, _FEWEST_PEOPLE))
    people, pooled = np.sort(random.choice(posterior.size, count, replace=False)), posterior.initial()
    sample = posterior.subsample(people, np.ones(count), Rule(_POINTS, stream_key("classes"), pooled))
    density = posterior.density(sample)

    def climbed(theta: Array, steps: int) -> tuple[float, Array]:
        scores = sample.scores(theta)
        theta = climb(density, theta, inverse_root(scores.T @ scores + np.eye(len(theta))), 0.01, steps)[0]
        return density(theta)[0], theta

    # Classes that start alike stay alike. One person's information about them says how far people might differ.
    pooled, classes = climbed(pooled, _FIRST_STEPS)[1], len(maps.of_classes)
    scores = sample.scores(pooled)[:, maps.of_classes].sum(axis=1)
    information = scores.T @ scores / count + 0.1 * np.eye(scores.shape[1])
    starts, root = np.tile(pooled, (_STARTS * classes, 1)), inverse_root(information)
    noise = random.standard_normal((len(starts), *maps.of_classes.shape)) * random.uniform(0.5, 3, (len(starts), 1, 1))
    starts[:, maps.of_classes] += noise @ root.T
    found = sorted(parallel_map(lambda start: climbed(start, _FIRST_STEPS), list(starts)), key=lambda pair: -pair[0])
    found = parallel_map(lambda pair: climbed(pair[1], _STEPS), found[: len(found) // 3])
    (height, best), *others = sorted(found, key=lambda pair: -pair[0])
    _check_classes(likelihood, sample, best, count / posterior.size)

    shares, weights = likelihood.classes.report(best[None, maps.of_tastes])[0, :classes], information.diagonal()
    modes = [_permuted(maps, best, np.argsort(-shares, kind="stable"))]
    for theta in (relabelled(maps, x, modes[0], weights) for value, x in others if value > height - _HOPELESS):
        if all(((theta - mode)[maps.of_classes] ** 2 @ weights).sum() * count > len(theta) for mode in modes):
            modes.append(theta)
    return {"modes": np.array(modes[:_MOST_MODES]).tolist(), "class_weights": weights.tolist()}
