"""Refusals that need a likelihood, for which the model without its tastes is enough."""

import copy
from typing import Any

import numpy as np

from hulacli.data.covariates.terms import collinear
from hulacli.data.store.arrays import Store
from hulacli.errors import InputError, listing
from hulacli.models.base import Rule
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.kernel import Kernel
from hulacli.models.choice.likelihood.people import Likelihood
from hulacli.models.choice.likelihood.terms import Terms
from hulacli.models.choice.parameters import Parameters
from hulacli.models.choice.posterior import ChoicePosterior
from hulacli.models.choice.tastes.links import Links
from hulacli.numerics.quasi_newton import climb, inverse_root
from hulacli.numerics.random import generator, stream_key

_MOST_CASES, _MOST_VALUES, _POINTS = 30_000, 5_000_000, 8
# In standard errors, which allow for people.
_AGAINST = 2.3
_MOST_SCREENED = 1000


def _without(keys: list[str], design: Design, kernel: Kernel, store: Store, state: dict[str, Any]) -> ChoicePosterior:
    """On the same columns, which may include some that only tastes call for."""
    plain, sizes = copy.copy(design), dict(zip(Links(design).sized, state["taste_scale"]))
    plain.spec = design.spec.model_copy(update=dict.fromkeys(["random", "classes", *keys]))
    state = state | {"taste_scale": [sizes[k] for k in Links(plain).sized]}
    maps = Parameters(plain, state, len(kernel.coordinates), own_last=False)
    return ChoicePosterior(Likelihood(Terms(maps, kernel)), store, state)


def check_modifiers(design: Design, kernel: Kernel, store: Store, state: dict[str, Any]) -> None:
    """Refuse shifts and scales whose scores repeat those of other parameters, in every training case."""
    # A scale also multiplies the spread of random tastes, which sets it apart from shifts of their means.
    posterior = _without(
        ["scale"] * bool(design.spec.random and not design.spec.wtp_space), design, kernel, store, state
    )
    maps, theta = posterior.maps, posterior.initial()
    if not maps.count < (size := maps.of_scale.stop) <= _MOST_SCREENED:
        return
    theta[: maps.count] += generator("screening").normal(0, 0.2, maps.count)
    gram, step = np.zeros((size, size)), min(_MOST_CASES, _MOST_VALUES // max(maps.dimension, maps.case_values))
    for start in range(0, store.cases, step):
        cases = np.arange(start, min(start + step, store.cases))
        sample = posterior.subsample(cases, np.ones(len(cases)), Rule(_POINTS, stream_key("screening"), theta))
        gram += (scores := sample.scores(theta)[:, :size]).T @ scores
        if not (involved := collinear(gram))[maps.count :].any():
            return
    shifts = len(maps.links.shifts)
    names = np.array(maps.names[:size])[involved][::-1]
    raise InputError(
        f"model.{'shifts' if involved[maps.count : maps.count + shifts].any() else 'scale'}: the data cannot tell "
        f"these apart: {listing(names, 8)}. Take out a shift, a scale or a covariate that repeats it."
    )


def check_price(design: Design, kernel: Kernel, store: Store, state: dict[str, Any]) -> None:
    """In money space with random tastes, the prior on willingness to pay holds the price's coefficient away from 0.

    So the draws would not show that the data contradicts its sign. A quick fit without the signs does.
    """
    posterior = _without(["sign", "wtp_space"], design, kernel, store, state)
    count = _MOST_VALUES // posterior.dimension
    cases = np.sort(generator("money").choice(store.cases, min(store.cases, count, _MOST_CASES), replace=False))
    theta, price = posterior.initial(), Links(design).price
    sample = posterior.subsample(cases, np.ones(len(cases)), Rule(_POINTS, stream_key("money"), theta))
    for _ in range(2):
        root = inverse_root((scores := sample.scores(theta)).T @ scores + np.eye(len(theta)))
        theta = climb(posterior.density(sample), theta, root, 0.05)[0]
    influences = sample.scores(theta) @ (root @ root[price])
    error = max(np.linalg.norm(np.bincount(store.arrays["person"][cases], influences)), np.linalg.norm(root[price]))
    if theta[price] > _AGAINST * error:
        raise InputError(
            f"model.wtp_space: the data contradicts the sign of {design.spec.wtp_space}: utility rises with it, by "
            f"{theta[price] / error:.1f} standard errors. Remove the key, and look for what the model lacks."
        )
