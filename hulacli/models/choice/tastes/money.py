"""Whether people mind the price, in money space with random tastes.

There the prior on willingness to pay holds the price's coefficient away from 0, so the draws would not show that the
data contradicts its sign. A quick fit without the tastes and the signs does.
"""

from typing import Any

import numpy as np

from hulacli.data.store.arrays import Store
from hulacli.errors import InputError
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


def check_price(design: Design, kernel: Kernel, store: Store, state: dict[str, Any]) -> None:
    spec = design.spec.model_copy(update=dict.fromkeys(("random", "sign", "wtp_space")))
    free = Design(spec, state["levels"], state["aliases"], state["factors"])
    maps = Parameters(free, state | {"taste_scale": []}, len(kernel.coordinates), own_last=False)
    posterior, count = ChoicePosterior(Likelihood(Terms(maps, kernel)), store, state), _MOST_VALUES // maps.dimension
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
