"""The Hessian at the mode, by differences of gradients along the directions of the root found so far.

On large data a subsample gives nearly all of it. What that misses lies in a few directions: those that are weakly
identified, or that a handful of cases inform. Lanczos's iteration finds them with a full pass each, and ends only when
full passes agree with the rest.
"""

from collections.abc import Callable

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map
from hulacli.samplers import tolerances
from hulacli.samplers.geometry.mode import Density, subsample_density
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.strata import Strata

_LENGTH = 0.03
_UNITS_PER_PARAMETER, _SUBSAMPLE_PASSES, _AGREEING_PASSES = 400, 3, 3


def _product(density: Density, mode: Array, root: Array, at_mode: Array) -> Callable[[Array], Array]:
    """Multiplies a unit vector by the whitened curvature."""
    return lambda direction: (at_mode - density(mode + root @ (_LENGTH * direction))[1]) @ root / _LENGTH


def _symmetric(product: Callable[[Array], Array], size: int) -> Array:
    columns = np.array(parallel_map(product, list(np.eye(size))))
    return (columns + columns.T) / 2


def mended(guess: Array, product: Callable[[Array], Array], direction: Array) -> Array:
    """A symmetric matrix of which there is a `guess`. Each product is taken along the error of the one before."""
    matrix, known, agreeing = guess.copy(), np.zeros((0, len(guess))), 0
    while agreeing < _AGREEING_PASSES and len(known) < len(guess):
        for _ in range(2):
            direction = direction - (known @ direction) @ known
            direction /= np.linalg.norm(direction)
        error = product(direction) - matrix @ direction
        half = error - (error @ direction) / 2 * direction - (known @ error) @ known / 2
        matrix += np.outer(half, direction) + np.outer(direction, half)
        agreeing = agreeing + 1 if np.linalg.norm(error - (known @ error) @ known) < tolerances.CURVATURE else 0
        # The second term keeps a direction at hand when the error has none that is new.
        known, direction = np.vstack([known, direction]), error + 1e-3 * np.roll(direction, 1)
    return matrix


def measure_curvature(target: Target) -> None:
    geometry, posterior, size = target.geometry, target.posterior, target.posterior.dimension
    mode, root, geometry.gradient = geometry.mode, geometry.root, target.density(geometry.mode)[1]
    units = max(_UNITS_PER_PARAMETER * size, posterior.size * min(_SUBSAMPLE_PASSES / size, 0.1))
    random = generator(target.seed, "curvature")
    full = _product(target.density, mode, root, geometry.gradient)
    if 3 * units > posterior.size:
        slopes = _symmetric(full, size)
    else:
        strata = Strata(posterior)
        sample = target.corrected(
            subsample_density(posterior, *strata.draw(strata.allocate(units), random), target.rule())
        )
        slopes = mended(
            _symmetric(_product(sample, mode, root, sample(mode)[1]), size), full, random.standard_normal(size)
        )
    (values, vectors), inverse = np.linalg.eigh(slopes), np.linalg.inv(root)
    geometry.curvature = inverse.T @ (vectors * values) @ vectors.T @ inverse
    geometry.root = root @ vectors / np.sqrt(np.maximum(abs(values), 0.02))
    target.linearise(geometry.root)
