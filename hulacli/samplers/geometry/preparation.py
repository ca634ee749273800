"""The phases that work out a geometry before sampling: the mode, the integration rule and the curvature."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hulacli.models.base import Charted, Versatile
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.base import Phase, Sampler
from hulacli.samplers.geometry.curvature import UNITS_PER_PARAMETER, measure_curvature
from hulacli.samplers.geometry.integration_error import FINER, anchor_at, error_at_anchor
from hulacli.samplers.geometry.mode import (
    SEARCH_POINTS,
    climb_in,
    find_modes,
    pinned_in,
    score_root,
    slack_of,
    with_prior,
)
from hulacli.samplers.geometry.record import AnchoredRule
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.geometry.transport_fit import MOST_BENT
from hulacli.samplers.integrated.strata import Strata

_NEAR_ENOUGH = 0.5
# The normal at the mode reaches further than the posterior does, so the chart is suited to a narrower one.
_BEND_POINTS, _NARROWING = 24, 0.7
_MISFIT_POINTS, _ROUGH_MISFIT = 3, 1.0
# With more parameters, a curvature that takes all the data costs more than the sampling that it would speed up.
_MOST_EXPANDED = 800
# With so many cases for each parameter, pooled loadings no longer follow their spread, and stay near the mode.
_CASES_PER_POOLED = 2500


def target_of(sampler: Sampler) -> Target:
    """A user's U refers to theta itself, so it rules out the model's chart."""
    charted = isinstance(sampler.posterior, Charted) and sampler.settings.preconditioner is None
    chart = sampler.posterior.chart(sampler.geometry.plain_chart, sampler.geometry.bend) if charted else None
    return Target(sampler.posterior, sampler.geometry, chart, sampler.seed, sampler.gradients_only)


def preparation(target: Target, starts: Array | None, anchor: bool = True, roughly: bool = False) -> Iterator[Phase]:
    """The search begins at the last of any `starts`. Without `anchor` the rule is left at its cheapest.

    `roughly` leaves a rough posterior at its mode, where neither the rule's error nor the curvature is typical.
    """
    yield "mode", lambda: _find_mode(target, target.posterior.initial() if starts is None else starts[-1])
    if not (roughly and target.geometry.rough):
        if anchor:
            yield "integration", lambda: _choose_rule(target)
        yield "curvature", lambda: measure_curvature(target)


def _find_mode(target: Target, start: Array) -> None:
    geometry = target.geometry
    (geometry.mode, geometry.root, height), *others = find_modes(target.posterior, start, target.seed)
    geometry.other_modes = [other._replace(height=other.height - height) for other in others]
    name = target.posterior.integrators[0] if isinstance(target.posterior, Versatile) else ""
    geometry.integration = AnchoredRule(geometry.mode, gradient_correction=np.zeros_like(start), integrator=name)
    target.linearise(geometry.root)
    if target.chart is not None:
        suit_chart(target, _drawn(target, _BEND_POINTS, _NARROWING))
    dear = len(start) > max(_MOST_EXPANDED, target.posterior.size / UNITS_PER_PARAMETER)
    few = target.posterior.store.cases < _CASES_PER_POOLED * len(start)
    geometry.rough = dear or (few and len(pinned_in(target.posterior)) > 0)
    geometry.rough = geometry.rough or (len(start) > MOST_BENT and not _misfit(target) <= _ROUGH_MISFIT)


def suit_chart(target: Target, thetas: Array, slack: float = 0.0) -> bool:
    """To these typical points, unless it is within `slack` of that. Says whether it and the map have changed."""
    geometry, posterior = target.geometry, target.posterior
    if not isinstance(posterior, Charted) or abs((bend := posterior.bend(thetas)) - geometry.bend) <= slack:
        return False
    geometry.bend, target.chart = bend, posterior.chart(geometry.plain_chart, bend)
    target.linearise(geometry.root)
    return True


def _drawn(target: Target, count: int, spread: float = 1.0) -> Array:
    """Thetas that the map draws."""
    points = generator(target.seed, "drawn", count).standard_normal((count, target.posterior.dimension))
    return np.array([target.variables.theta(spread * x) for x in points])


def _misfit(target: Target) -> float:
    """How far the gradients typically are from a standard normal's, rms."""
    thetas, variables = _drawn(target, _MISFIT_POINTS), target.variables
    gradients = np.array([target.density(theta)[1] for theta in thetas])
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.median(variables.transport.misfits(*variables.charted(thetas, gradients)))))


def _approach(target: Target) -> None:
    """An approximation's curvature is off too, so a linear correction could lead astray. Climb the exact likelihood."""
    geometry, posterior, rule = target.geometry, target.posterior, replace(target.rule(), exact=True, roaming=True)
    density = with_prior(posterior, lambda theta: posterior.log_likelihood(theta, rule))
    root = score_root(posterior, Strata(posterior), geometry.mode, target.seed)
    geometry.mode, _ = climb_in(target.chart, posterior, density, geometry.mode, root, 0.3, 20, 4 * slack_of(posterior))
    geometry.root = score_root(posterior, Strata(posterior), geometry.mode, target.seed)


def _climb(target: Target) -> None:
    """A ridge turns as the mode moves along it, so the root is made anew."""
    geometry, before = target.geometry, target.geometry.mode
    target.climb()
    if not target.posterior.approximate and not np.array_equal(before, geometry.mode):
        geometry.root = score_root(target.posterior, Strata(target.posterior), geometry.mode, target.seed)


def _choose_rule(target: Target) -> None:
    geometry = target.geometry
    if not target.posterior.exact:
        # The cheap rule's mode can be many deviations out, so a first correction brings the anchor closer.
        if target.posterior.approximate:
            _approach(target)
        else:
            geometry.integration.gradient_correction = error_at_anchor(target, FINER * SEARCH_POINTS)
            moved = target.correction(geometry.mode)[1] @ geometry.root
            if np.sqrt(np.mean(moved**2)) > _NEAR_ENOUGH:
                _climb(target)
        target.linearise(geometry.root)
        x = generator(target.seed, "integration").standard_normal(len(geometry.mode))
        anchor_at(target, geometry.mode, [target.variables.theta(x)])
    _climb(target)
