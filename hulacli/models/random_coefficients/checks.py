"""Whether the groups can tell the random coefficients from each other and from the noise."""

import numpy as np

from hulacli.data.store.arrays import Block, Store
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

_FEW_GROUPS = 5


def _part_sums(block: Block, first: int) -> tuple[Array, Array, float]:
    """The Gram matrix of the map from Sigma's entries to the groups' Z Sigma Z'.

    Then what is left of W'W, and of the number of rows, once each group's own coefficients are fitted.
    """
    gram = block["gram"] / block["rows"][:, None, None]
    a, b = np.tril_indices(gram.shape[1])
    products = np.tensordot(gram, gram, (0, 0))
    seen = products[a[:, None], a, b[:, None], b] + products[a[:, None], b, b[:, None], a]
    values, vectors = np.linalg.eigh(block["gram"])
    used = values > 1e-10 * values[:, -1:]
    explained = (vectors.mT @ block["cross"])[used] / np.sqrt(values[used])[:, None]
    return seen, block["products"].sum(axis=0) - explained.T @ explained, block["rows"].sum() - used.sum()


def check_groups(store: Store, group: str, rows: int) -> list[str]:
    """Refuse groups that cannot, and return warnings about those that hardly can."""
    if store.cases == 1:
        raise InputError(f"model.group: '{group}' has one training group. Random coefficients need several.")
    if store.cases == rows:
        raise InputError(
            f"model.group: every row has a '{group}' of its own, so the groups' coefficients cannot be told from the "
            "noise. Name a column that rows share."
        )
    seen, within, spare = (np.sum(each, axis=0) for each in zip(*store.map(_part_sums)))
    values, vectors = np.linalg.eigh(within[:-1, :-1])
    used, size = values > 1e-10 * rows, store.arrays["gram"].shape[1]
    noise = within[-1, -1] - np.sum((within[-1, :-1] @ vectors[:, used]) ** 2 / values[used])
    if spare > used.sum() and noise < 1e-11 * rows:
        raise InputError(
            f"model.outcome: it has no noise within a '{group}', so sigma cannot be estimated. Check that it varies "
            "between a group's rows, and that no covariate is made from it."
        )
    warnings = []
    if store.cases < _FEW_GROUPS + size:
        warnings.append(f"With {store.cases} groups, the sd and corr parameters rest largely on the prior.")
    if not spare:
        warnings.append(
            f"No group has more rows than its {size} random coefficients, so the data may not tell the sd parameters "
            "from sigma."
        )
    if np.linalg.cond(seen) > 1e10:
        warnings.append(
            "Only the prior identifies some sd and corr parameters, because a random covariate does not vary within "
            "groups. Consider taking it out of model.random."
        )
    return warnings
