"""The first stage of a control function (Petrin and Train, 2010).

Each instrumented attribute is regressed on all the instruments and the model's exogenous covariates. Only differences
within a case move a choice, so all are centred within it, and an instrument that moves every price alike is no use.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from hulacli.data.covariates.terms import collinear
from hulacli.errors import InputError, listing
from hulacli.models.choice.inputs.derived import control_name
from hulacli.models.choice.inputs.design import ChoiceSets, Design
from hulacli.numerics.arrays import Array

_MOST_COVARIATES, _PIECE_VALUES = 500, 2_000_000
# Markets are hashed into at most so many sums. Sums of independent markets are independent too.
_MOST_MARKETS = 65_536


def residuals(values: ChoiceSets, slopes: Array) -> Array:
    """[case, control, alternative], from the values of a `Design.with_instruments`, and `slopes` as in the state."""
    count, traits = values.attributes.shape[1], values.characteristics
    found = np.einsum("cak,am->cmk", values.attributes, slopes[:count])
    found[:, :, 1:] += np.einsum("ct,tjm->cmj", traits, slopes[count:].reshape(-1, found.shape[2] - 1, found.shape[1]))
    return found


def _rows(blocks: Iterable[ChoiceSets], width: int) -> Iterator[tuple[Array, Array]]:
    """The centred covariates [case, alternative, covariate] in the kernels' order, and the cases' weights."""
    for values in blocks:
        count = values.offered.shape[1]
        for start in range(0, len(values.cases), size := max(1, _PIECE_VALUES // (count * width))):
            offered = values.offered[span := slice(start, start + size)][:, :, None]
            traits = np.kron(values.characteristics[span, None], np.eye(count)[:, 1:]) * offered
            traits -= offered * traits.sum(axis=1, keepdims=True) / offered.sum(axis=1, keepdims=True)
            yield np.dstack([values.attributes[span].swapaxes(1, 2), traits]), values.cases.factors[span]


def _endogenous(design: Design) -> list[int]:
    """The positions of the instrumented attributes, and of those built on their columns, as a price's square is."""
    columns = {x.name: {name for y in each.values() for name in y.columns} for x, each in design.attributes}
    tainted = set[str]().union(*(columns[name] for name in design.spec.instruments or {}))
    tainted -= {name for _, expression in design.traits for name in expression.columns}
    own = [x for x, _ in design.attributes if columns[x.name] & tainted or x.name in (design.spec.instruments or {})]
    return [design.attribute_names.index(name) for covariate in own for name in covariate.names]


def _inverse(gram: Array) -> Array:
    """Collinear covariates are refused later, by name."""
    scale = np.outer(*[np.sqrt(np.diag(gram).clip(1e-150))] * 2)
    return np.linalg.pinv(gram / scale, rcond=1e-13, hermitian=True) / scale


def _strengths(gram: Array, slopes: Array, errors: Array, instruments: Array) -> list[float]:
    """Sanderson and Windmeijer's F for each attribute: what the instruments say of it, beyond the other attributes.

    `gram` is the regressors', `errors` [regressor, control, source] a root of the covariance of the `slopes`.
    """
    own, count, found = slopes[instruments], slopes.shape[1], []
    fitted = own.T @ _inverse(_inverse(gram)[np.ix_(instruments, instruments)]) @ own
    for weights in _inverse(fitted):
        root = np.einsum("zms,m->zs", errors[instruments], weights)
        found.append(float(own @ weights @ _inverse(root @ root.T) @ own @ weights / (len(own) - count + 1)))
    return found


def first_stage(design: Design, blocks: Callable[[Design], Iterable[ChoiceSets]]) -> dict[str, Any]:
    """Its entry in the model's state, from two passes over the training `blocks`.

    slopes   [covariate, control]: from the covariates of `design.with_instruments()` to the residuals
    moves    [control, coefficient, source]: what a standard normal source of the slopes' error adds to the
             coefficients, in reported order, for each unit of a control's coefficient
    markets  how many distinct sets of prices and instruments there were. Cases that saw one share its error
    """
    stage, names = design.with_instruments(), list(design.spec.instruments or {})
    attributes, count = len(design.attribute_names), len(stage.attribute_names)
    if (width := count + len(design.characteristic_names) * len(design.others)) > _MOST_COVARIATES:
        raise InputError(
            f"model.instruments: it allows {_MOST_COVARIATES} coefficients and instruments, not {width:,}."
        )
    if unusable := [name for name in names if name not in design.attribute_names]:
        raise InputError(f"model.instruments: '{unusable[0]}' has to be a number with one coefficient.")
    prices, controls = (
        [design.attribute_names.index(x) for x in each] for each in (names, list(map(control_name, names)))
    )
    regressors = np.setdiff1d(np.arange(width), _endogenous(design) + controls)
    instruments = np.flatnonzero((attributes <= regressors) & (regressors < count))
    gram = np.zeros((width, width))
    for rows, weights in _rows(blocks(stage), width):
        gram += np.tensordot(rows * weights[:, None, None], rows, ((0, 1), (0, 1)))
    own = gram[np.ix_(regressors, regressors)]
    if gram.any() and (idle := (collinear(own) | (np.diag(own) <= 0))[instruments]).any():
        raise InputError(
            f"model.instruments: {listing(np.array(stage.attribute_names[attributes:])[idle])} adds nothing to the "
            "model's covariates and the other instruments. An instrument has to differ between the alternatives and "
            "between the cases, and may not be in the model itself."
        )
    slopes = np.eye(width)[:, prices]
    slopes[regressors] = -(inverse := _inverse(own)) @ gram[regressors][:, prices]
    if gram.any() and (exact := np.diag(slopes.T @ gram @ slopes) < 1e-10 * gram[prices, prices]).any():
        raise InputError(
            f"model.instruments: the instruments and the other covariates explain all of '{names[exact.argmax()]}', so "
            "nothing is left to control for. An instrument may not be computed from it."
        )

    size = len(regressors) * len(names)
    sums, seen = np.zeros((buckets := min(_MOST_MARKETS, 2 * _PIECE_VALUES // size), size)), np.zeros(buckets, bool)
    for rows, weights in _rows(blocks(stage), width):
        shown = rows[:, :, [*prices, *range(attributes, count)]].reshape(len(rows), -1) + 0.0
        market = (pd.util.hash_pandas_object(pd.DataFrame(shown), index=False).to_numpy() % buckets).astype(int)
        scores = np.einsum("ckx,ckm,c->cxm", rows[:, :, regressors], rows @ slopes, weights)
        np.add.at(sums, market, scores.reshape(len(rows), -1))
        seen[market] = True
    markets = int(seen.sum())
    root = np.transpose(np.linalg.qr(sums[seen], mode="r")) * np.sqrt(markets / max(markets - 1, 1))
    errors = np.tensordot(inverse, root.reshape(len(regressors), len(names), -1), 1)

    # An error in the slopes puts some of the regressors into the residual, which the model's covariates then take up.
    covariates = np.eye(width)
    covariates[:, controls] = slopes
    covariates = np.delete(covariates, range(attributes, count), axis=1)[:, design.reported_order]
    taken = _inverse(covariates.T @ gram @ covariates) @ covariates.T @ gram[:, regressors]
    return {
        "slopes": slopes.tolist(),
        "moves": np.einsum("rx,xms->mrs", taken, errors).tolist(),
        "strengths": _strengths(own, slopes[regressors], errors, instruments),
        "markets": markets,
    }
