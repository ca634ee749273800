"""Where a factor covariance may have other modes."""

import numpy as np

from hulacli.models.choice.probit.covariance.angles import Sphere
from hulacli.models.choice.probit.covariance.factor_prior import Prior
from hulacli.numerics.arrays import Array

_UNLIKELY_TWIN = 6.0


def reversed_loadings(sphere: Sphere, prior: Prior, angles: Array) -> list[Array]:
    """The angles with one alternative's loadings reversed, for each in turn, the largest first.

    A large loading cannot pass through 0 without ruining the fit, so each pattern of signs can hold a mode.
    Nor can one alone leave a cluster, so one start reverses all those below the widest gap in their sizes.
    Reversing them all changes only the prior, so each start has its likelier sign, and that twin is a start too.
    """
    if not sphere.factors or sphere.size < 3:
        return []
    root = sphere.at(angles).root
    sizes = np.linalg.norm(root[:, : sphere.factors], axis=1)
    order = np.argsort(-sizes)
    groups = list(order[:, None])
    if sphere.size >= 4:
        groups.insert(3, order[2 + np.diff(sizes[order])[1:-1].argmin() :])

    def reversed_in(rows: Array) -> Array:
        flipped = root.copy()
        flipped[rows, : sphere.factors] *= -1
        return sphere.angles_of(flipped[sphere.rows, sphere.columns])

    def height(start: Array) -> float:
        return prior.log_density(start)[0]

    starts = [max(reversed_in(rows), reversed_in(np.setdiff1d(order, rows)), key=height) for rows in groups]
    return [twin, *starts] if height(twin := reversed_in(order)) > height(angles) - _UNLIKELY_TWIN else starts
