"""The variables of `scale`, `shifts` and `membership`: their units, and whether the data identifies their effects."""

from typing import Any

import numpy as np

from hulacli.data.choices.weights import weights_in
from hulacli.data.covariates.terms import collinear
from hulacli.data.store.arrays import Store
from hulacli.errors import InputError, listing
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.tastes.links import Links
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced

# So many rows stand for the population in class shares and pictures of tastes.
_TYPICAL = 1024
# In a variable's units. An exponential that is reported further from the data than this is 0 or overflows.
_FURTHEST_ORIGIN = 50


def _typical(values: Array, weights: Array) -> list[list[float]]:
    """Rows of equal weight, picked evenly along their sorted order."""
    some = evenly_spaced(len(values), min(len(values), 200 * _TYPICAL))
    order = some[np.lexsort(values[some].T)]
    totals = np.cumsum(weights[order])
    return values[order[totals.searchsorted((np.arange(_TYPICAL) + 0.5) / _TYPICAL * totals[-1])]].tolist()


def _check_membership(design: Design, store: Store) -> None:
    columns = design.modifier_columns(design.spec.membership)
    for part in store.parts if len(columns) else []:
        values, person = store.arrays["modifiers"][part][:, columns], store.arrays["person"][part]
        if (varies := (np.diff(values, axis=0) != 0)[np.diff(person) == 0].any(axis=0)).any():
            raise InputError(
                f"model.membership: '{design.modifier_names[columns[varies.argmax()]]}' varies between the cases of "
                "one person, who belongs to one class. Use one value for each person, or move it to model.shifts."
            )


def _check_origins(design: Design, centre: Array, unit: Array) -> None:
    links = Links(design)
    exponentiated = links.shifts[(links.signs * ~links.in_logs)[links.shifts[:, 0]] != 0, 1]
    for key, columns in (("scale", links.scale), ("shifts", exponentiated)):
        for z in columns[abs(centre[columns]) > _FURTHEST_ORIGIN * unit[columns]]:
            raise InputError(
                f"model.{key}: coefficients are reported where '{design.modifier_names[z]}' is 0, which is too far "
                f"from its values. Subtract a typical one, such as {centre[z]:.6g}, in its expression."
            )


def modifier_state(design: Design, store: Store) -> dict[str, Any]:
    """Entries for the model's state, from the training cases.

    A variable's unit is its deviation or, if it has two values, the step between them, so that a rare group does not
    get a very wide prior.
    """
    if not design.modifier_names:
        return {}
    values, weights = store.arrays["modifiers"], weights_in(store.arrays)
    low, high, centre = values.min(axis=0), values.max(axis=0), weights @ values / weights.sum()
    covariance = sum((x := values[part] - centre).T * weights[part] @ x for part in store.parts) / weights.sum()
    for key, variables in design.spec.modifier_groups.items():
        names = np.array(design.modifier_names)[own := design.modifier_columns(variables)]
        if (constant := (low == high)[own]).any():
            raise InputError(
                f"model.{key}: {listing(names[constant])} is the same in all the training cases, so its effect cannot "
                "be estimated. Take it out, or check data.where."
            )
        if (dependent := collinear(covariance[np.ix_(own, own)])).any():
            raise InputError(f"model.{key}: {listing(names[dependent])} add up to a constant. Take one of them out.")
    _check_membership(design, store)
    variance = np.diag(covariance)
    unit = np.where(variance > 0.999 * (high - centre) * (centre - low), high - low, np.sqrt(variance))
    _check_origins(design, centre, unit)
    firsts = store.starts[:-1] if design.spec.membership else slice(None)
    typical = _typical(values[firsts], weights[firsts])
    return {"modifiers": {"centre": centre.tolist(), "unit": unit.tolist(), "typical": typical}}
