"""Metropolis jumps between two modes, by an oblique reflection that swaps them.

A reflection is its own inverse and keeps volumes, so a jump is accepted with the plain ratio of the densities.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hulacli.errors import RunError, listing
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map
from hulacli.samplers import tolerances
from hulacli.samplers.base import Check, Problem
from hulacli.samplers.geometry.integration_error import anchor_at
from hulacli.samplers.geometry.mode import Density, Mode, climb, rival_starts, with_prior
from hulacli.samplers.geometry.record import Reflection
from hulacli.samplers.geometry.reparameterisation import Reparameterisation
from hulacli.samplers.geometry.target import Target

_MOST_STEPS = 20
# A rough fit and then a good one: the draws, the integration points, and the log ratio that a tenth of jumps must beat.
_STAGES = ((8, 8, -15.0), (30, 32, -3.0))
# A mode that is closer than this, or beyond a shallower valley in the log density, is reached without jumps.
_FEWEST_DEVIATIONS, _SHALLOWEST = 2.8, 2.0
# The share of burn-in's draws that has to lie beyond a reflection for it to be kept.
_SMALLEST_MODE, _LEVELLING_DRAWS = 0.01, 80


def _turned(reflection: Reflection, density: Density, points: Array, root: Array) -> Reflection:
    """With the direction that takes the points to the highest density."""
    normal, depths = reflection.normal, 2 * (reflection.offset - points @ reflection.normal)

    def shifted(shift: Array) -> Reflection:
        return reflection._replace(direction=reflection.direction + (shift - normal @ shift * normal) / depths.mean())

    def mean_landing(shift: Array) -> tuple[float, Array]:
        trial = shifted(shift)
        values, gradients = zip(*parallel_map(density, [trial(point) for point in points]))
        gradient = depths @ gradients / depths.sum()
        return float(np.mean(values)), gradient - normal @ gradient * normal

    return shifted(climb(mean_landing, np.zeros(len(normal)), root, 0.1, _MOST_STEPS)[0])


def find_reflection(
    density_near: Callable[[Array, int], Density], points: Array, ends: tuple[Array, Array], root: Array
) -> Reflection | None:
    """A reflection from draws [point, dimension] around the first end, a mode, to any distinct mode near the second.

    `density_near` gives a density that is accurate around a point, with so many integration points. `root` root' is
    about the draws' covariance.
    """
    normal = (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0])
    reflection = Reflection(normal, float(normal @ (ends[0] + ends[1]) / 2), normal)
    points = points[points @ normal < reflection.offset]  # some may have crossed already
    depths = reflection.offset - points @ normal
    if len(points) < _STAGES[0][0] or 2 * depths.mean() < _FEWEST_DEVIATIONS * depths.std():
        return None
    for count, effort, hopeless in _STAGES:
        some, centre = points[:: len(points) // count + 1], points.mean(axis=0)
        here, there = density_near(centre, effort), density_near(reflection(centre), effort)
        try:
            reflection = _turned(reflection, there, some, root)
        except RunError:  # the density is not finite there
            return None
        ways = ((here(point), here((point + reflection(point)) / 2), there(reflection(point))) for point in some)
        left, midway, landed = np.array([[value for value, _ in way] for way in ways]).T
        ratio, valley = np.quantile(landed - left, 0.9), np.median(np.minimum(left, landed) - midway)
        if not (ratio > hopeless and valley > _SHALLOWEST):
            return None
    return reflection


def fit_reflections(target: Target, points: Array) -> None:
    """From draws [point, dimension] of the chart."""
    posterior, geometry = target.posterior, target.geometry
    if (chart := target.chart) is None:
        return

    def density_near(place: Array, effort: int) -> Density:
        rule = replace(target.rule(), points=effort, reference=chart.theta(place))
        in_theta = with_prior(posterior, lambda theta: posterior.log_likelihood(theta, rule))

        def density(point: Array) -> tuple[float, Array]:
            value, gradient = in_theta(chart.theta(point))
            log_volume, in_point = chart.pull_back(point, gradient)
            return value + log_volume, in_point

        return density

    mode, root, *_ = Reparameterisation.affine(geometry.mode, geometry.root, chart).transport
    guesses, centre = map(chart.point, rival_starts(posterior, geometry.mode)), points.mean(axis=0)
    geometry.reflections = list(filter(None, (find_reflection(density_near, points, (mode, x), root) for x in guesses)))
    if geometry.reflections:  # a rule that is made for one mode would hide the others
        middle = np.mean([centre, *(reflection(centre) for reflection in geometry.reflections)], axis=0)
        anchor_at(target, chart.theta(middle), [chart.theta(centre)])


def level_modes(target: Target, thetas: Array, points: Array) -> None:
    """Keep the reflections that the chains have used, given their recent draws as thetas and as points of the chart.

    The rule's error sets the shares of two modes, so the gradient correction is changed to make it the same in both.
    """
    geometry, rule = target.geometry, target.geometry.integration

    def mean_error(draws: Array) -> float:
        def error(theta: Array) -> float:
            fine = replace(target.rule(), points=rule.anchor_points, reference=theta)
            value = target.posterior.log_likelihood(theta, fine)[0] + target.posterior.log_prior(theta)[0]
            return value - target.density(theta)[0]

        return float(np.mean(parallel_map(error, list(draws[:: len(draws) // _LEVELLING_DRAWS + 1]))))

    sides = [(reflection, points @ reflection.normal > reflection.offset) for reflection in geometry.reflections]
    sides = [(reflection, beyond) for reflection, beyond in sides if _SMALLEST_MODE < beyond.mean() < 1]
    geometry.reflections = [reflection for reflection, _ in sides]
    for _, beyond in [] if target.posterior.exact else sides:
        across = points[beyond].mean(axis=0) - points[~beyond].mean(axis=0)
        gap = mean_error(thetas[beyond]) - mean_error(thetas[~beyond])
        rule.gradient_correction = rule.gradient_correction + gap * across / (across @ across)


def missed_modes(others: list[Mode], problem: Problem, theta: Array) -> list[Check]:
    """A caveat if the search found other modes, with some mass, that the draws [chain, draw, dimension] miss."""
    if not others:
        return []
    draws = theta.reshape(-1, theta.shape[2])
    reported, missed = problem.report(draws[:: len(draws) // 2000 + 1]), []
    for mode in others:
        other = problem.report(mode.theta[None])[0]
        if ((other < reported.min(axis=0)) | (other > reported.max(axis=0))).any():
            distance = abs(other - reported.mean(axis=0)) / np.maximum(reported.std(axis=0), 1e-300)
            missed.append((np.exp(mode.height), distance))
    odds = sum(mass for mass, _ in missed)
    if (share := odds / (1 + odds)) < tolerances.MISSED_MODES:
        return []
    distance = missed[0][1]
    names = [problem.parameters[position] for position in np.argsort(-distance) if distance[position] > 3]
    finding = (
        f"The posterior has more than one mode. The draws miss some, which hold roughly {share:.0%} "
        f"of its mass and differ most in {listing(names or [problem.parameters[distance.argmax()]], 4)}."
    )
    advice = "The intervals of those parameters are too narrow. A more flexible covariance may join the modes."
    return [Check("other_modes", True, finding, advice, share)]
