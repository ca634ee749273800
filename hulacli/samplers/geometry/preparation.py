"""The phases that work out a geometry before sampling: the mode, the integration rule and the curvature."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hulacli.models.base import Reparameterised, Versatile
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.base import Phase, Sampler
from hulacli.samplers.geometry.curvature import UNITS_PER_PARAMETER, measure_curvature
from hulacli.samplers.geometry.integration_error import FINER, error_at_reference, fix_rule
from hulacli.samplers.geometry.mode import (
    SEARCH_POINTS,
    climb_in,
    find_modes,
    hyper_widths_of,
    score_root,
    slack_of,
    with_prior,
)
from hulacli.samplers.geometry.strata import Strata
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.geometry.transport_fit import MOST_BENT

_NEAR_ENOUGH = 0.5
# The normal at the mode reaches further than the posterior does, so the reparameterisation is suited to a narrower one.
_BEND_POINTS, _NARROWING = 24, 0.7
_MISFIT_POINTS, _LARGE_MISFIT = 3, 1.0
# With more parameters, a curvature that takes all the data costs more than the sampling that it would speed up.
_MOST_EXPANDED = 800
# With so many cases for each parameter, pooled loadings no longer follow their spread, and stay near the mode.
_CASES_PER_POOLED = 2500


def target_of(sampler: Sampler) -> Target:
    """A user's U refers to theta itself, so it rules out the model's reparameterisation."""
    reparameterised = isinstance(sampler.posterior, Reparameterised) and sampler.settings.preconditioner is None
    reparam = sampler.posterior.reparam(sampler.geometry.bend) if reparameterised else None
    return Target(sampler.posterior, sampler.geometry, reparam, sampler.seed, sampler.gradients_only)


def preparation(
    target: Target, starts: Array | None, with_rule: bool = True, unless_ill_conditioned: bool = False
) -> Iterator[Phase]:
    """The search begins at the last of any `starts`. Without `with_rule` the rule is left at its cheapest.

    `unless_ill_conditioned` leaves an ill-conditioned posterior at its mode, where neither the rule's error nor the
    curvature is typical.
    """
    yield "mode", lambda: _find_mode(target, target.posterior.initial() if starts is None else starts[-1])
    if not (unless_ill_conditioned and target.geometry.ill_conditioned):
        if with_rule:
            yield "integration", lambda: _choose_rule(target)
        yield "curvature", lambda: measure_curvature(target)


def _find_mode(target: Target, start: Array) -> None:
    geometry = target.geometry
    (geometry.mode, geometry.root, height), *others = find_modes(target.posterior, start, target.seed)
    geometry.other_modes = [other._replace(height=other.height - height) for other in others]
    name = target.posterior.integrators[0] if isinstance(target.posterior, Versatile) else ""
    geometry.integration = replace(
        geometry.integration, reference=geometry.mode, gradient_correction=0 * start, integrator=name
    )
    target.linearise(geometry.root)
    if target.reparam is not None:
        suit_reparam(target, _drawn(target, _BEND_POINTS, _NARROWING))
    size, posterior = len(start), target.posterior
    dear = size > max(_MOST_EXPANDED, posterior.size / UNITS_PER_PARAMETER)
    roaming = len(hyper_widths_of(posterior)) > 0 and posterior.store.cases < _CASES_PER_POOLED * size
    geometry.ill_conditioned = dear or roaming or (size > MOST_BENT and not _misfit(target) <= _LARGE_MISFIT)


def suit_reparam(target: Target, thetas: Array, slack: float = 0.0) -> bool:
    """To these typical points, unless it is within `slack` of that. Says whether it and the map have changed."""
    geometry, posterior = target.geometry, target.posterior
    if not isinstance(posterior, Reparameterised) or abs((bend := posterior.bend(thetas)) - geometry.bend) <= slack:
        return False
    geometry.bend, target.reparam = bend, posterior.reparam(bend)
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
        return float(np.sqrt(np.median(variables.transport.misfits(*variables.reparameterised(thetas, gradients)))))


def _approach(target: Target) -> None:
    """An approximation's curvature is off too, so a linear correction could lead astray. Climb the exact likelihood."""
    geometry, posterior, rule = target.geometry, target.posterior, replace(target.rule(), exact=True, roaming=True)
    density = with_prior(posterior, lambda theta: posterior.log_likelihood(theta, rule))
    root = score_root(posterior, Strata(posterior), geometry.mode, target.seed)
    geometry.mode, _ = climb_in(
        target.reparam, posterior, density, geometry.mode, root, 0.3, 20, 4 * slack_of(posterior)
    )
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
        # The cheap rule's mode can be many deviations out, so a first correction brings the reference point closer.
        if target.posterior.approximate:
            _approach(target)
        else:
            geometry.integration.gradient_correction = error_at_reference(target, FINER * SEARCH_POINTS)
            moved = target.correction(geometry.mode)[1] @ geometry.root
            if np.sqrt(np.mean(moved**2)) > _NEAR_ENOUGH:
                _climb(target)
        target.linearise(geometry.root)
        x = generator(target.seed, "integration").standard_normal(len(geometry.mode))
        fix_rule(target, geometry.mode, [target.variables.theta(x)])
    _climb(target)
