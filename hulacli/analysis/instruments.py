"""What a control function's first stage adds to the intervals, and whether its instruments are strong enough."""

import numpy as np

from hulacli.models.choice.inputs.derived import control_name
from hulacli.models.choice.model import ChoiceModel
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.base import Check

# Staiger and Stock's rule. Below it the estimate leans towards the uninstrumented one, and its interval is too short.
_LEAST_F, _FEWEST_MARKETS = 10, 30
_STEP = 1e-4


def with_first_stage_error(model: ChoiceModel, theta: Array, seed: int) -> Array:
    """Draws [chain, draw, dimension], each moved as it would be by a draw of the first stage's slopes."""
    maps, draws, moves = model.maps, theta.reshape(-1, theta.shape[2]).copy(), np.array(model.design.stage["moves"])
    controls = [model.design.coefficient_names.index(control_name(name)) for name in model.spec.instruments or {}]
    normals = generator(seed, "first stage").standard_normal((len(draws), moves.shape[2]))
    errors, centre = (normals - normals.mean(axis=0)) @ moves.mT, maps.centre(draws)
    middling = np.zeros((1, len(maps.links.random))), maps.typical.mean(axis=0, keepdims=True), np.arange(maps.count)
    for label, own in enumerate(maps.of_classes[:, : maps.count]):
        steps = _STEP * np.eye(maps.dimension)[own]
        ahead, behind, each = (
            maps.coefficients(x, np.array([label]), *middling) for x in (centre + steps, centre - steps, draws)
        )
        changes = np.einsum("dm,mdr->dr", each[:, controls], errors)
        draws[:, own] += np.linalg.solve((ahead - behind).T / (2 * _STEP), changes.T).T
    return draws.reshape(theta.shape)


def instrument_checks(model: ChoiceModel) -> list[Check]:
    checks, markets = [], model.design.stage["markets"]
    for name, strength in zip(model.spec.instruments or {}, model.design.stage["strengths"]):
        finding = (
            f"The instruments of {name} have a first-stage F of {strength:,.1f}; it should be at least {_LEAST_F}."
        )
        advice = f"They are weak, so the effect of {name} is not identified. Find stronger ones, or more markets."
        checks.append(Check.of("instruments", strength >= _LEAST_F, finding, advice, strength))
    if markets < _FEWEST_MARKETS:
        finding = f"The first stage rests on only {markets} distinct sets of prices and instruments."
        checks.append(
            Check("markets", True, finding, "So its F may be too high, and the intervals too narrow.", markets)
        )
    return checks
