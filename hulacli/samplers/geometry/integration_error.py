"""Chooses the integration rule, corrects its gradient, and checks what is left.

Sampling uses few points. Their error in the gradient is nearly constant across the posterior, so it is measured once
at an anchor, against many points, and added back. The correction is linear in the model's chart, because the error
turns with the posterior's ridge. How the error varies is its drift. A gradient that is off by so many posterior
deviations moves a mode as far.
"""

from collections.abc import Sequence

import numpy as np

from hulacli.models.base import Approximated
from hulacli.numerics.arrays import Array
from hulacli.samplers import tolerances
from hulacli.samplers.base import Check
from hulacli.samplers.geometry.target import Target

FINER = 4
_MOST_POINTS, _MOST_ANCHOR_POINTS, _MOST_AVERAGED = 256, 2048, 30


def _gradient(target: Target, theta: Array, points: int, fine: bool = True) -> Array:
    """Under the rule with so many points or, if it is to be `fine`, under the best estimate that the model has."""
    posterior, rule = target.posterior, target.rule(points)
    exact = fine and isinstance(posterior, Approximated)
    return (posterior.exact_likelihood if exact else posterior.log_likelihood)(theta, rule)[1]  # type: ignore[attr-defined]


def _at_anchor(target: Target, points: int, fine: bool = True) -> Array:
    rule = target.geometry.integration
    name = f"{points} exact" if fine and isinstance(target.posterior, Approximated) else str(points)
    if name not in rule.anchor_gradients:
        rule.anchor_gradients[name] = _gradient(target, rule.reference, points, fine)
    return rule.anchor_gradients[name]


def error_at_anchor(target: Target, fine: int) -> Array:
    """What so many points add to the rule's gradient, in the chart."""
    rule, chart = target.geometry.integration, target.chart
    error = _at_anchor(target, fine) - _at_anchor(target, rule.points, fine=False)
    if chart is None:
        return error
    point = chart.point(rule.reference)
    return chart.pull_back(point, error)[1] - chart.pull_back(point, np.zeros_like(error))[1]


def _size(target: Target, theta: Array, error: Array) -> float:
    return float(np.sqrt(np.mean(target.variables.whiten(theta, error) ** 2)))


def _drift(target: Target, thetas: Sequence[Array] | Array) -> float:
    """How much the rule's error at these points typically differs from its error at the anchor."""
    points = target.geometry.integration.points
    known, sizes = error_at_anchor(target, FINER * points), []
    for theta in thetas:
        error = _gradient(target, theta, FINER * points) - _gradient(target, theta, points, fine=False)
        sizes.append(_size(target, theta, error - target.correction(theta, known)[1]))
    return float(np.median(sizes))


def _drift_aim(target: Target) -> float:
    """Stricter while more points cost next to nothing, and where an rms could hide one bad direction.

    Levelling takes out part of the drift between modes, and a run that jumps needs several times the passes.
    """
    posterior, geometry = target.posterior, target.geometry
    cheap = posterior.store.cases * posterior.dimension * geometry.integration.points < 600_000
    aim = tolerances.DRIFT_AIM * min(0.5 if cheap else 1.0, np.sqrt(_MOST_AVERAGED / posterior.dimension))
    return aim * (1.5 if geometry.reflections else 1)


def _set_points(target: Target, points: int) -> None:
    rule = target.geometry.integration
    rule.points, rule.anchor_points = points, max(rule.anchor_points, FINER * points)
    rule.gradient_correction = error_at_anchor(target, rule.anchor_points)


def anchor_at(target: Target, theta: Array, probes: Sequence[Array] | Array) -> None:
    """Fix the rule at theta, with enough points to be good at the probes too."""
    if target.posterior.exact:
        return
    rule = target.geometry.integration
    rule.reference, rule.anchor_gradients, rule.anchor_points, rule.anchor_error = theta, {}, 8 * FINER, np.inf
    while not rule.anchor_error <= tolerances.ANCHOR_ERROR and rule.anchor_points < _MOST_ANCHOR_POINTS:
        rule.anchor_points *= 2
        change = _at_anchor(target, rule.anchor_points) - _at_anchor(target, rule.anchor_points // 2)
        rule.anchor_error = _size(target, theta, change)
    _set_points(target, rule.fewest_points)
    while rule.points < _MOST_POINTS and _drift(target, probes) > _drift_aim(target):
        _set_points(target, 2 * rule.points)


def integration_checks(target: Target, theta: Array, may_refine: bool) -> tuple[list[Check], str]:
    """For draws [chain, draw, dimension]. If the rule has been refined, the text says why the draws have to go."""
    if target.posterior.exact:
        return [], ""
    rule = target.geometry.integration
    drift, points = _drift(target, target.probes(theta)), rule.points
    error = float(np.hypot(drift, rule.anchor_error))
    if drift > tolerances.DRIFT and points < _MOST_POINTS and may_refine:
        rule.fewest_points = 2 * points
        _set_points(target, 2 * points)
        return [], f"{points} integration points left an error of {error:.2f} deviations, so they are doubled"
    finding = (
        f"The integration error is about {error:.2f} posterior deviations, with {points} points a case anchored by "
        f"{rule.anchor_points}."
    )
    passed = error <= np.hypot(tolerances.DRIFT, tolerances.ANCHOR_ERROR)
    advice = "Leave sampler.iterations unset, so that more points can be tried; failing that, use fewer factors."
    return [Check.of("integration_error", passed, finding, advice, error)], ""
