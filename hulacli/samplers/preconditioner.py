"""The step size tau and the preconditioner U of the Langevin methods, read from the config."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from hulacli.errors import InputError
from hulacli.models.base import PaperTuned
from hulacli.numerics.arrays import Array

# A Langevin step is stable while the largest eigenvalue of tau U times the curvature is below this.
STABILITY_LIMIT = 2.0


def step_value(step_size: float | str, size: int) -> float:
    """tau from a number or "c/n"."""
    return float(step_size.removesuffix("/n")) / size if isinstance(step_size, str) else step_size


def _read_matrix(path: Path) -> Array:
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False).astype(float)
        return np.loadtxt(path, delimiter=",", encoding="utf-8-sig")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"sampler.preconditioner: cannot read {path} as a matrix of numbers with no header: {error}"
        ) from None


def _in_user_units(given: Any, posterior: Any, coefficients: int) -> Array:
    """U, or its diagonal."""
    if given == "paper":
        if not isinstance(posterior, PaperTuned):
            raise InputError("sampler.preconditioner: the paper gives no U for this model. Use fisher, or your own.")
        return posterior.paper_preconditioner()
    if not isinstance(given, dict):
        return np.atleast_1d(_read_matrix(Path(given)) if isinstance(given, str) else np.array(given))
    # A block that is left out keeps the paper's values.
    diagonal = np.empty(posterior.dimension) if len(given) == 2 else _in_user_units("paper", posterior, coefficients)
    for key, part in (("coefficients", diagonal[:coefficients]), ("angles", diagonal[coefficients:])):
        if isinstance(given.get(key), list) and len(given[key]) != len(part):
            raise InputError(
                f"sampler.preconditioner.{key}: {len(given[key])} values, but the model has {len(part)} {key}."
            )
        part[:] = given.get(key, part)
    return diagonal


def fixed_preconditioner(given: Any, posterior: Any, to_user: Array, coefficients: int) -> Array:
    """U [dimension, dimension] in the sampler's units, from any `preconditioner` but `fisher`."""
    matrix, dimension = _in_user_units(given, posterior, coefficients), len(to_user)
    if matrix.shape not in ((dimension,), (dimension, dimension)):
        raise InputError(
            f"sampler.preconditioner: it has {' x '.join(map(str, matrix.shape))} entries, but the model has "
            f"{dimension} coordinates. `hula fit --dry-run` lists them in order."
        )
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    with np.errstate(all="ignore"):
        scale = np.sqrt(matrix.diagonal())
        shape = matrix / np.outer(scale, scale)
    if not (np.isfinite(shape).all() and np.allclose(shape, shape.T, atol=1e-6) and np.linalg.eigvalsh(shape)[0] > 0):
        raise InputError("sampler.preconditioner: the matrix has to be symmetric and positive definite.")
    root = linalg.solve_triangular(to_user, scale[:, None] * np.linalg.cholesky(shape))
    return root @ root.T


def square_root(matrix: Array) -> Array:
    """The symmetric root, which unlike others changes little when the matrix does. Negative eigenvalues count as 0."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def stiffness(drift: Array, curvature: Array) -> float:
    """The largest eigenvalue of A = tau U times a curvature."""
    root = square_root(drift)
    return float(np.linalg.eigvalsh(root.T @ curvature @ root)[-1])
