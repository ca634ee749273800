"""The Hessian at the mode, by differences of gradients along the directions of the root found so far.

On large data a subsample gives nearly all of it. What that misses lies in a few
directions: those that are weakly identified, or that a handful of cases inform. Lanczos's iteration finds them with a
full pass each, and ends only when full passes agree with the rest.
"""

from collections.abc import Callable

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.mode import Density, score_root, subsample_density
from hulacli.samplers.geometry.strata import Strata
from hulacli.samplers.geometry.target import Target

# The error that is allowed in the Hessian, in the posterior's units. It adds about its square to every variance.
MOST_ERROR = 0.12
_LENGTH = 0.03
# Where the mode is flatter than this share of what the scores say, the posterior seldom stays so for long.
_FLATTEST = 0.3
# With so many parameters, the products of this many scores for each are a cheaper guess, if the model is about right.
_MANY_PARAMETERS, _SCORES_EACH = 40, 2000
UNITS_PER_PARAMETER, _SUBSAMPLE_PASSES, _AGREEING_PASSES = 400, 3, 4


def _product(density: Density, size: int) -> Callable[[Array], Array]:
    """Multiplies a unit vector by the curvature at 0."""
    at_mode = density(np.zeros(size))[1]
    return lambda direction: (at_mode - density(_LENGTH * direction)[1]) / _LENGTH


def _symmetric(product: Callable[[Array], Array], size: int) -> Array:
    columns = np.array(parallel_map(product, list(np.eye(size))))
    return (columns + columns.T) / 2


def mended(guess: Array, product: Callable[[Array], Array], direction: Array, care: float = 1.0) -> Array:
    """A symmetric matrix of which there is a `guess`. Each product is taken along the error of the one before."""
    matrix, known, agreeing = guess.copy(), np.zeros((0, len(guess))), 0
    while agreeing < _AGREEING_PASSES and len(known) < len(guess):
        for _ in range(2):
            direction = direction - (known @ direction) @ known
            direction /= np.linalg.norm(direction)
        error = product(direction) - matrix @ direction
        half = error - (error @ direction) / 2 * direction - (known @ error) @ known / 2
        matrix += np.outer(half, direction) + np.outer(direction, half)
        agreeing = agreeing + 1 if care * np.linalg.norm(error - (known @ error) @ known) < MOST_ERROR else 0
        # The second term keeps a direction at hand when the error has none that is new.
        known, direction = np.vstack([known, direction]), error + 1e-3 * np.roll(direction, 1)
    return matrix


def measure_curvature(target: Target, care: float = 1.0) -> None:
    """The differences are taken in the reparameterisation. A straight line in theta would leave a bent ridge at once.

    Full passes have to agree `care` times as closely as usual.
    """
    geometry, posterior, size = target.geometry, target.posterior, target.posterior.dimension
    by_scores = posterior.exact and size >= _MANY_PARAMETERS and posterior.size >= UNITS_PER_PARAMETER * size
    if by_scores:
        geometry.root = score_root(posterior, Strata(posterior), geometry.mode, target.seed, each=_SCORES_EACH)
    target.linearise(geometry.root)
    variables, random = target.variables, generator(target.seed, "curvature")
    geometry.gradient = target.density(geometry.mode)[1]
    full = _product(variables.of(target.density), size)
    units = max(UNITS_PER_PARAMETER * size, posterior.size * min(_SUBSAMPLE_PASSES / size, 0.1))
    if by_scores:
        slopes = mended(np.eye(size), full, random.standard_normal(size), care)
    elif 3 * units <= posterior.size:
        strata = Strata(posterior)
        sample = target.corrected(
            subsample_density(posterior, *strata.draw(strata.allocate(units), random), target.rule())
        )
        # The reparameterisation's bends would turn the guess's error in the gradient into one in the curvature.
        missed = geometry.gradient - sample(geometry.mode)[1]
        guess = _product(variables.of(lambda theta: (0.0, sample(theta)[1] + missed)), size)
        # The first direction leans to those that the parameters' own deviations rest on.
        first = random.standard_normal(size) / np.linalg.norm(geometry.root, axis=1) @ geometry.root
        slopes = mended(_symmetric(guess, size), full, first, care)
    else:
        slopes = _symmetric(full, size)
    inverse = np.linalg.inv(geometry.root)
    of_reparam = _symmetric(_product(lambda x: variables.pull_back(x, geometry.gradient), size), size)
    geometry.curvature, (values, vectors) = inverse.T @ (slopes - of_reparam) @ inverse, np.linalg.eigh(slopes)
    geometry.root = geometry.root @ vectors / np.sqrt(np.maximum(abs(values), _FLATTEST))
    target.linearise(geometry.root)
