"""Among many alternatives, the intercepts share a normal prior whose spread is estimated, as does each other kind.

Where each alternative is seldom chosen, vague priors would let them fit the noise, which inflates every coefficient.
The estimate is part of reading the data, and has its own random stream. So every seed samples the same posterior.
"""

from typing import Any

import numpy as np

from hulacli.data.choices.weights import weights_in
from hulacli.data.store.arrays import Block, Store
from hulacli.models.base import Rule
from hulacli.models.choice.blocks import offers
from hulacli.models.choice.packing import in_full, in_small_parts
from hulacli.models.choice.parameters import Parameters
from hulacli.models.choice.posterior import ChoicePosterior
from hulacli.numerics.arrays import Array
from hulacli.numerics.quasi_newton import climb
from hulacli.numerics.random import generator, stream_key

_CASES_EACH, _FEWEST_CASES, _POINTS = 15, 5000, 8
_MOST_ROUNDS, _SETTLED, _STEPS = 12, 0.02, 25
_PROBES, _PROBE_LENGTH = 4, 0.02


def _sums(block: Block, first: int, maps: Parameters) -> Array:
    """[attribute + 1, alternative]: of each one's lead over the mean of those on offer, and then of the weights."""
    split, offered = maps.attributes * maps.size, offers(block, maps.size + 1)
    values = in_full(block, maps.attributes, maps.size)["design"][:, :split] + maps.shift[:split].astype(np.float32)
    values, weights = values.reshape(len(offered), -1, maps.size), weights_in(block)[:, None] * offered
    means = np.einsum("caj,cj->ca", values, offered[:, 1:]) / offered.sum(axis=1, keepdims=True)
    sums = np.pad(np.einsum("caj,cj->aj", values, weights[:, 1:]), ((0, 0), (1, 0))) - means.T @ weights
    return np.vstack([sums, weights.sum(axis=0)])


def offered_centre(maps: Parameters, store: Store) -> Array:
    """[attribute * J]: the mean differences from the base, from the cases that offer each alternative.

    Few cases may offer it beside the base. The noise of those would go into its intercept, and a pooled prior would
    then shrink the attribute's coefficient.
    """
    sums = np.sum(in_small_parts(store, maps.case_values).map(_sums, maps), axis=0)
    means = sums[:-1] / sums[-1]
    return (means[:, 1:] - means[:, :1]).ravel()


def estimated_spreads(posterior: ChoicePosterior, state: dict[str, Any]) -> Array:
    """[kind]: the deviations that make a sample likeliest, by MacKay's (1992) iteration on Laplace's approximation.

    One imagined coefficient of size 1 keeps each away from 0.
    """
    maps, kinds, random = posterior.maps, posterior.maps.by_alternative, generator("pooling")
    share = min(max(_CASES_EACH * maps.size, _FEWEST_CASES) / posterior.store.cases, 1)
    units = np.sort(random.choice(posterior.size, max(int(share * posterior.size), 2), replace=False))
    theta, spreads = posterior.initial(), np.ones(len(kinds))
    sample = posterior.subsample(units, np.ones(len(units)), Rule(_POINTS, stream_key("pooling"), theta))
    rows, matrix = sample.score_factors(theta)
    sizes = np.einsum("ur,ur->r", rows, rows) @ matrix**2 + 1
    probes = np.zeros((_PROBES, len(theta)))
    probes[:, kinds] = random.choice([-_PROBE_LENGTH, _PROBE_LENGTH], (_PROBES, *kinds.shape))
    for _ in range(_MOST_ROUNDS):
        trial = ChoicePosterior(posterior.likelihood, posterior.store, state | {"spreads": spreads})
        theta = climb(trial.density(sample), theta, np.diag(sizes**-0.5), 0.02, _STEPS)[0]
        # Random signs give the curvature's diagonal.
        here = sample.log_likelihood(theta)[1]
        bends = np.mean([(here - sample.log_likelihood(theta + x)[1]) * x for x in probes], axis=0)
        information = np.maximum(bends[kinds] / _PROBE_LENGTH**2, 0)
        sizes[kinds] = information + spreads[:, None] ** -2
        squares, determined = maps.size * theta[kinds].var(axis=1), (information / sizes[kinds]).sum(axis=1)
        before, spreads = spreads, np.sqrt((squares + 1) / (determined + 1))
        if abs(spreads / before - 1).max() < _SETTLED:
            break
    return spreads
