"""What is reported of Sigma: its entries or, among many alternatives, its loadings and own variances."""

import numpy as np

from hulacli.models.choice.probit.covariance.angles import Independent, Sphere
from hulacli.models.choice.spec import FEW_ALTERNATIVES
from hulacli.numerics.arrays import Array


def sigma_names(others: list[str]) -> list[str]:
    return [f"sigma[{others[j]},{others[i]}]" for i, j in zip(*np.tril_indices(len(others)))]


def is_compact(sphere: Sphere) -> bool:
    """Whether the draws hold loadings and variances in place of Sigma's entries."""
    return sphere.size >= FEW_ALTERNATIVES and bool(sphere.factors)


def error_names(others: list[str], sphere: Sphere) -> list[str]:
    """Those that the draws hold."""
    if not is_compact(sphere):
        return [] if isinstance(sphere, Independent) else sigma_names(others)
    loadings = zip(sphere.rows[: -sphere.size], sphere.columns)
    names = [f"loading[{others[j]}{f',{m + 1}' * (sphere.factors != 1)}]" for j, m in loadings]
    return [*names, *(f"variance[{name}]" for name in others)]


def reported(sphere: Sphere, angles: Array) -> Array:
    """[draw, name] for the names that the draws hold."""
    if isinstance(sphere, Independent):
        return angles
    if not is_compact(sphere):
        return sphere.sigmas(angles)[:, *np.tril_indices(sphere.size)]
    points = sphere.points(angles)
    points[:, -sphere.size :] **= 2
    # A factor's sign is not identified. The first one is turned so that its loadings have a positive sum.
    points[:, : sphere.size] *= np.where(points[:, : sphere.size].sum(axis=1, keepdims=True) < 0, -1, 1)
    return points


def sigma_entries(tables: Array, span: slice) -> Array:
    """[draw, entry] for a span of `sigma_names`, from the factor tables of some draws."""
    rows, columns = (index[span] + 1 for index in np.tril_indices(tables.shape[1] - 1))
    entries = sum(tables[:, rows, m] * tables[:, columns, m] for m in range(tables.shape[2] - 1))
    return entries + tables[:, rows, -1] ** 2 * (rows == columns)
