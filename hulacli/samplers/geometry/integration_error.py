"""Chooses the integration rule, corrects its gradient, and checks what is left.

Sampling uses few points. Their error in the gradient is nearly constant across the posterior, so it is measured once
at a reference point, against many points, and added back. The correction is linear in the model's reparameterisation,
because the error turns with the posterior's ridge. How the error varies is its residual. A gradient that is off by so
many posterior deviations moves a mode as far.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hulacli.models.base import Versatile
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.base import Check
from hulacli.samplers.geometry.curvature_correction import fit_quadratic
from hulacli.samplers.geometry.mode import subsample_density
from hulacli.samplers.geometry.strata import proportional_sample
from hulacli.samplers.geometry.target import Target

# These are in posterior deviations, rms over the parameters. The error at the reference point moves every mean as far,
# and 0.12 costs a 90% interval 0.2% of its cover. The residual largely averages out, so more of it is allowed.
_REFERENCE_ERROR, _RESIDUAL_AIM, MOST_RESIDUAL = 0.12, 0.15, 0.3
# A residual of c along one direction changes its variance by the share c. That counts as an rms of this much times c.
ONE_DIRECTION = 0.65
# The last change in a region's log mass as its rule is made finer. The error that is left is a fraction of it.
_LEVEL_ERROR = 0.15
FINER = 4
_MOST_POINTS, _MOST_REFERENCE_POINTS = 256, 2048
_POWER_STEPS, _POWER_LENGTH = 3, 1.5
# The rules that an approximate likelihood tries, and the factor by which a dearer one has to lower the residual.
_APPROXIMATE_POINTS, _WORTHWHILE = (8, 16, 32), 1.33
_RESIDUAL_CASES, _LEVEL_PROBES = 80_000, 4
# A local correction that levels off so far out is short by about 0.3 in the log density, three deviations away.
_REACH, _REACH_POWER = 3.8, 1.25
_NOISY_POINTS, _FEWEST_CASES = 16, 4096


def _gradient(target: Target, theta: Array, points: int, fine: bool = True, units: Any = None) -> Array:
    """With so many points and, if it is to be `fine`, the model's best estimate. `units` are a weighted subsample."""
    rule = replace(target.rule(points), exact=True) if fine and target.posterior.approximate else target.rule(points)
    if units:
        return subsample_density(target.posterior, units[0], units[1], rule)(theta)[1]
    return target.posterior.log_likelihood(theta, rule)[1]


def _at_reference(target: Target, points: int, fine: bool = True) -> Array:
    rule = target.geometry.integration
    name = f"{points} exact" if (fine and target.posterior.approximate) or rule.exact else str(points)
    if (name := f"{name} {rule.integrator}") not in rule.reference_gradients:
        rule.reference_gradients[name] = _gradient(target, rule.reference, points, fine)
    return rule.reference_gradients[name]


def _reparameterised(target: Target, error: Array) -> Array:
    """An error in the gradient at the reference point, as the reparameterisation sees it."""
    return target.slopes(target.geometry.integration.reference, error)


def error_at_reference(target: Target, fine: int) -> Array:
    """What so many points add to the rule's gradient, in the reparameterisation."""
    return _reparameterised(
        target, _at_reference(target, fine) - _at_reference(target, target.geometry.integration.points, False)
    )


def _size(target: Target, theta: Array, error: Array) -> float:
    return float(np.sqrt(np.mean(target.variables.whiten(theta, error) ** 2)))


def _finer_points(target: Target) -> int:
    """What the residual is measured against. An exact likelihood's noise does not depend on the rule."""
    rule = target.geometry.integration
    if not target.posterior.approximate:
        return FINER * rule.points
    return max(rule.reference_points // 2, FINER * rule.points * rule.exact)


def _residual(target: Target, thetas: Sequence[Array] | Array, finer: dict[int, list[Array]], enough: float) -> float:
    """How much the rule's error at these points typically differs from its error at the reference point.

    That is an error in the curvature, so a subsample shows a bias in it as well, and overstates its noise. The
    subsample grows only while the residual is over `enough` by no more than that could explain.
    """
    posterior, cases = target.posterior, _RESIDUAL_CASES
    while 2 * cases < posterior.store.cases:
        units = proportional_sample(posterior, cases, generator(target.seed, "drift", cases))
        residual = _residual_of(target, thetas, finer, enough, units)
        # An approximation's error is mostly bias.
        noisy = target.geometry.integration.exact or not posterior.approximate
        if not enough < residual < noisy * enough * np.sqrt(posterior.store.cases / cases):
            return residual
        cases, finer = 3 * cases, {}
    return _residual_of(target, thetas, finer, enough, None)


def _leftovers(
    target: Target, thetas: Sequence[Array] | Array, finer: dict[int, list[Array]], units: Any
) -> tuple[Array, Callable[[Array, Array], Array]]:
    """What the correction leaves of the rule's error [point, x], and that as a function of theta and a finer gradient.

    `finer` keeps the finer gradients at the points, by number of points.
    """
    rule, fine = target.geometry.integration, _finer_points(target)
    if fine not in finer:
        places = [*thetas, *[rule.reference] * bool(units)]
        finer[fine] = parallel_map(lambda theta: _gradient(target, theta, fine, True, units), places)
    if units:
        at_reference = _reparameterised(
            target, finer[fine][-1] - _gradient(target, rule.reference, rule.points, False, units)
        )
    else:
        at_reference = error_at_reference(target, fine)

    def left(theta: Array, best: Array) -> Array:
        error = best - _gradient(target, theta, rule.points, False, units)
        return target.variables.whiten(theta, error - target.correction(theta, at_reference)[1])

    return np.array([left(theta, best) for theta, best in zip(thetas, finer[fine])]), left


def errors_at(target: Target, thetas: Array) -> Array:
    """What a finer rule would add to the gradient [point, x], without bias.

    A rule of many points has so little noise that a fresh share of the data serves at each theta.
    """
    posterior, rule = target.posterior, target.geometry.integration
    if (share := (_NOISY_POINTS / rule.points) ** 2) >= 1 or posterior.approximate:
        return _leftovers(target, thetas, {}, None)[0]

    def at(index: int) -> Array:
        random, theta = generator(target.seed, "errors", index), thetas[index]
        units = proportional_sample(posterior, int(max(share * posterior.store.cases, _FEWEST_CASES)), random)
        finer, own = (_gradient(target, theta, points, True, units) for points in (FINER * rule.points, rule.points))
        return target.variables.whiten(theta, finer - own - target.correction(theta)[1])

    return np.array(parallel_map(at, range(len(thetas))))


def _residual_of(
    target: Target, thetas: Sequence[Array] | Array, finer: dict[int, list[Array]], enough: float, units: Any
) -> float:
    """An rms could hide one bad direction. So unless it is over `enough` already, a power iteration finds the worst."""
    rule, fine = target.geometry.integration, _finer_points(target)
    errors, left = _leftovers(target, thetas, finer, units)
    if not (typical := float(np.median(np.sqrt(np.mean(errors**2, axis=1))))) <= enough:
        return typical
    variables, slope = target.variables, np.linalg.svd(errors, full_matrices=False).Vh[0]
    centre = variables.x(rule.reference)
    base = left(rule.reference, finer[fine][-1] if units else _at_reference(target, fine))
    for _ in range(_POWER_STEPS):
        theta = variables.theta(centre + _POWER_LENGTH * slope / max(np.linalg.norm(slope), 1e-300))
        slope = (left(theta, _gradient(target, theta, fine, True, units)) - base) / _POWER_LENGTH
    return max(ONE_DIRECTION * float(np.linalg.norm(slope)), typical)


def _residual_aim(target: Target) -> float:
    """Stricter while more points cost next to nothing. An ill-conditioned posterior needs several times the passes."""
    posterior, geometry = target.posterior, target.geometry
    cheap = posterior.store.cases * posterior.dimension * geometry.integration.points < 600_000
    return _RESIDUAL_AIM * (0.5 if cheap else 1.0) * (1.5 if geometry.ill_conditioned else geometry.integration.leeway)


def _set_points(target: Target, points: int) -> None:
    rule = target.geometry.integration
    rule.points = points
    rule.reference_points = max(rule.reference_points, _finer_points(target))
    rule.gradient_correction = error_at_reference(target, rule.reference_points)
    if rule.local:
        pull = target.variables.whiten(rule.reference, target.linear(rule.reference, rule.gradient_correction)[1])
        rule.reach = _REACH * float(np.linalg.norm(pull)) ** _REACH_POWER


def _refine_approximation(target: Target, probes: Sequence[Array] | Array) -> None:
    """Take the cheapest rule that is good enough.

    If none is, take the exact estimate, or where its value would be too noisy, correct a rule's curvature.
    """
    rule, finer, residuals = target.geometry.integration, dict[int, list[Array]](), {}
    noise, rule.curvature_corrections = rule.reference_error / 2, []  # the exact likelihood's is part of any residual
    rule.exact, aim = False, float(np.hypot(_residual_aim(target), noise))
    tried = () if target.gradients_only and rule.refinements else _APPROXIMATE_POINTS
    for rule.points in tried:
        residuals[rule.points] = _residual(target, probes, finer, aim)
        if residuals[rule.points] <= aim:
            _set_points(target, rule.points)
            return
    if target.gradients_only:
        rule.exact = True
        _set_points(target, rule.fewest_points)
        return
    cheapest, best = _APPROXIMATE_POINTS[0], _WORTHWHILE * min(residuals.values())
    for points in dict.fromkeys(
        [cheapest, next((points for points in residuals if residuals[points] <= best), cheapest)]
    ):
        rule.curvature_corrections = []
        _set_points(target, points)
        rule.curvature_corrections = [fit_quadratic(target, rule.gradient_correction)]
        if not (residual := _residual(target, probes, finer, 0)) < residuals[points]:
            rule.curvature_corrections = []
        elif residual <= np.hypot(_RESIDUAL_AIM, noise):
            return


def _rules_by_cost(target: Target) -> list[tuple[str, int]]:
    """The integrators and numbers of points that are left to try, the cheapest first."""
    posterior, rule = target.posterior, target.geometry.integration
    counts = [2**power for power in range(3, _MOST_POINTS.bit_length()) if 2**power >= rule.fewest_points]
    if not isinstance(posterior, Versatile):
        return [("", points) for points in counts]
    pairs = [(name, points) for name in posterior.integrators for points in counts]
    return sorted(pairs, key=lambda pair: posterior.nanoseconds(replace(target.rule(pair[1]), integrator=pair[0])))


def _choose_points(target: Target, probes: Sequence[Array] | Array) -> None:
    """Take the cheapest rule that is good enough, or else the best."""
    rule, residuals = target.geometry.integration, {}
    for rule.integrator, rule.points in _rules_by_cost(target):
        residual = residuals[rule.integrator, rule.points] = _residual(target, probes, {}, aim := _residual_aim(target))
        if residual <= aim:
            return
    rule.integrator, rule.points = min(residuals, key=lambda pair: np.nan_to_num(residuals[pair], nan=np.inf))


def _measure_reference(target: Target) -> None:
    rule = target.geometry.integration
    rule.reference_points, rule.reference_error = (8 if target.posterior.approximate else 2) * FINER, np.inf
    while not rule.reference_error <= _REFERENCE_ERROR and rule.reference_points < _MOST_REFERENCE_POINTS:
        rule.reference_points *= 2
        change = _at_reference(target, rule.reference_points) - _at_reference(target, rule.reference_points // 2)
        rule.reference_error = _size(target, rule.reference, change)


def fix_rule(target: Target, theta: Array, probes: Sequence[Array] | Array) -> None:
    """Fix the rule at theta, with enough points to be good at the probes too."""
    if target.posterior.exact:
        return
    rule = target.geometry.integration
    rule.reach = 0.0
    if theta is not rule.reference:
        rule.reference, rule.reference_gradients = theta, {}
    if target.posterior.approximate:
        _measure_reference(target)
        _refine_approximation(target, probes)
    else:
        _choose_points(target, probes)
        _measure_reference(target)
        _set_points(target, rule.points)


def value_left(target: Target, thetas: Array) -> float:
    """What the best rule would add to the log of the mass that these draws stand for.

    The reference point's points are enough for a gradient. What more of them add to the value is much the same at every
    draw.
    """
    if (posterior := target.posterior).exact:
        return 0.0

    def values(some: Array, points: int) -> Array:
        fine = replace(target.rule(points), exact=posterior.approximate)
        return np.array([posterior.log_likelihood(theta, fine)[0] + posterior.log_prior(theta)[0] for theta in some])

    finer = values(thetas, points := target.geometry.integration.reference_points)
    left = special.logsumexp(finer - [target.density(theta)[0] for theta in thetas]) - np.log(len(thetas))
    few, change = evenly_spaced(len(thetas), _LEVEL_PROBES), np.inf
    finer = finer[few]
    while abs(change) > _LEVEL_ERROR and points < _MOST_REFERENCE_POINTS:
        coarser, finer = finer, values(thetas[few], points := FINER * points)
        left += (change := np.mean(finer - coarser))
    return float(left)


def rule_used(target: Target) -> dict[str, Any]:
    if (posterior := target.posterior).exact:
        return {}
    rule, name = target.geometry.integration, "importance" if target.geometry.integration.exact else "ep"
    points, reference_points = rule.points, rule.reference_points
    if isinstance(posterior, Versatile) and len(rule.reference):
        name, points = rule.integrator, posterior.points(target.rule())
        reference_points = reference_points and posterior.points(target.rule(reference_points))
    return {"integrator": name, "points": points, "reference_points": reference_points or None}


def integration_checks(target: Target, theta: Array, may_refine: bool, known: float = 0.0) -> tuple[list[Check], str]:
    """For draws [chain, draw, dimension]. If the rule has been refined, the text says why the draws have to go.

    `known` is a residual that was measured otherwise.
    """
    if target.posterior.exact:
        return [], ""
    rule = target.geometry.integration
    residual, points = max(_residual(target, target.probes(theta), {}, MOST_RESIDUAL), known), rule.points
    error = float(np.hypot(residual, rule.reference_error))
    if residual > MOST_RESIDUAL and may_refine and points < _MOST_POINTS:
        if rule.exact or not target.posterior.approximate:
            rule.fewest_points, rule.refinements = 2 * points, rule.refinements + 1
            fix_rule(target, rule.reference, target.probes(theta))
            return [], f"the integration error was {error:.2f} deviations, so more points are taken"
        if not rule.refinements:
            rule.refinements += 1
            fix_rule(target, theta.mean(axis=(0, 1)), target.probes(theta))
            return [], f"the likelihood's approximation was off by {error:.2f} deviations, so it is corrected anew"
    used = rule_used(target)
    finding = (
        f"The integration error is about {error:.2f} posterior deviations, with {used['points']} points a case "
        f"corrected by {used['reference_points']}."
    )
    passed = error <= np.hypot(MOST_RESIDUAL, _REFERENCE_ERROR)
    advice = "Leave sampler.iterations unset, so that more points can be tried; failing that, use fewer factors."
    if target.posterior.approximate:
        advice = (
            "Leave sampler.iterations unset, so that it can be corrected; failing that, name fewer in model.random."
        )
    return [Check.of("integration_error", passed, finding, advice, error)], ""
