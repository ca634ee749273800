"""The passes over the raw data that turn a spec into a model's state and its stores."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hulacli.data.covariates import as_expression, text_levels
from hulacli.data.layouts import Layout
from hulacli.data.store import StoreWriter
from hulacli.data.tables import Holdout, Table
from hulacli.errors import InputError, listing
from hulacli.models.probit.covariance import Sphere
from hulacli.models.probit.design import Design, Values, subset
from hulacli.models.probit.moments import Moments
from hulacli.models.probit.prior import calibrate
from hulacli.models.probit.spec import Factors, ProbitSpec

MOST_PARAMETERS = 2000
_LARGEST_FULL_BY_DEFAULT = 4
_BLOCK_VALUES = 2_000_000


def blocks(design: Design, layout: Layout, choices: bool, extra: list[str], input_order: bool) -> Iterator[Values]:
    """The checked cases of a table, in blocks small enough to expand in memory. `extra` columns are read as well."""
    width = len(design.listed) * (len(design.attribute_names) + 1) + len(design.characteristic_names)
    size = max(256, _BLOCK_VALUES // width)
    for cases in layout.cases(design.alternatives, design.columns + extra, choices, input_order):
        for start in range(0, len(cases), size):
            piece = cases if len(cases) <= size else cases.take(np.arange(start, min(start + size, len(cases))))
            values = design.values(piece, layout.table)
            if len(values.cases):
                yield values


def _fill(spec: ProbitSpec, layout: Layout) -> ProbitSpec:
    """Fill in the defaults that depend on the data."""
    source = layout.table.source
    alternatives = spec.alternatives or layout.observed_alternatives()
    if len(alternatives) < 2:
        raise InputError(f"{source.name} has only one alternative ({listing(alternatives)}). A choice needs two.")
    covariance = spec.covariance or ("full" if len(alternatives) <= _LARGEST_FULL_BY_DEFAULT else Factors(factors=1))
    if isinstance(covariance, Factors) and covariance.factors >= len(alternatives):
        raise InputError(
            f"model.covariance: {len(alternatives)} alternatives allow at most {len(alternatives) - 1} factors."
        )

    def quoted(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: quoted(each) for key, each in value.items()}
        return value and as_expression(value, source)

    filled = {key: quoted(getattr(spec, key)) for key in ("attributes", "characteristics", "available")}
    first = next(iter(alternatives.values() if isinstance(alternatives, dict) else alternatives))
    return spec.model_copy(
        update=filled | {"alternatives": alternatives, "base": spec.base or first, "covariance": covariance}
    )


def _levels(design: Design, table: Table) -> dict[str, list[str]]:
    """The levels of each covariate that is made of text columns alone."""
    expressions = {covariate.name: list(each.values()) for covariate, each in design.attributes}
    expressions |= {covariate.name: [expression] for covariate, expression in design.characteristics}
    bare = {
        name: [str(expression.bare_column) for expression in each]
        for name, each in expressions.items()
        if each and all(expression.bare_column for expression in each)
    }
    found = text_levels(table, [column for columns in bare.values() for column in columns])
    levels = {
        name: sorted({level for column in columns for level in found[column]})
        for name, columns in bare.items()
        if all(column in found for column in columns)
    }
    for name, each in levels.items():
        if len(each) < 2:
            raise InputError(f"{name}: constant, with the one level {listing(each)}. Take it out of the model.")
    return levels


def sphere_of(spec: ProbitSpec) -> Sphere:
    return Sphere(
        len(spec.alternatives or []) - 1, spec.covariance.factors if isinstance(spec.covariance, Factors) else None
    )


def _check_size(design: Design) -> None:
    names, angles = design.coefficient_names, sphere_of(design.spec).angles
    if len(names) + angles > MOST_PARAMETERS:
        raise InputError(
            f"The model has {len(names):,} coefficients and {angles:,} covariance parameters; the limit is "
            f"{MOST_PARAMETERS:,} in all. Use fewer characteristics, category levels or factors."
        )
    if clashes := {
        name for name in names if names.count(name) > 1 or name in ("chain", "draw") or name.startswith("angle[")
    }:
        raise InputError(f"model: the name {listing(sorted(clashes))} is taken. Rename it, as in {{new_name: column}}.")


def learn_state(spec: ProbitSpec, train: Table, test: Table | None, folder: Path) -> dict[str, Any]:
    config, layout = train.config, Layout(train)
    if not config.choice:
        raise InputError("data.choice: name the column that holds the choice.")
    for column in filter(None, (config.choice, config.case, config.alternative)):
        train.source.require(column)
    spec = _fill(spec, layout)
    plain = Design(spec, {})
    for table in filter(None, (train, test)):
        for column in plain.columns:
            table.source.require(column)
    levels = _levels(plain, train)
    design = Design(spec, levels)
    _check_size(design)

    holdout = Holdout(config.holdout or 0, config.holdout_seed, layout.count() if config.holdout else 0)
    inside, outside = StoreWriter(folder / "in"), StoreWriter(folder / "out")
    moments: Moments | None = None
    for values in blocks(design, layout, choices=True, extra=[], input_order=False):
        if moments is None:
            # The median is one of the values or close to one, so a constant column becomes exactly 0.
            shift = np.median(values.design()[:4096], axis=0) * spec.intercepts
            shift[len(design.attribute_names) * len(design.others) :][: spec.intercepts] = 0
            moments = Moments(design, shift)
        if (held := holdout.mask(values.cases.numbers)).any():
            outside.append(subset(values, held).block(moments.shift))
            if held.all():
                continue
            values = subset(values, ~held)
        block = values.block(moments.shift)
        inside.append(block)
        moments.add(values, block)
    if moments is None or not inside.cases:
        raise InputError(f"{train.source.name}: no training case is left ({train.dropped:,} have a missing value).")
    warnings = moments.check()
    for values in blocks(design, Layout(test), choices=True, extra=[], input_order=False) if test else []:
        outside.append(values.block(moments.shift))
    inside.close({"products": moments.products})
    outside.close()

    centre, scale = moments.centre_and_scale()
    return {
        "spec": spec.model_dump(),
        "warnings": warnings,
        "levels": levels,
        "holdout": [holdout.share, holdout.seed, holdout.cases],
        "chosen": moments.chosen.tolist(),
        "shift": moments.shift.tolist(),
        "centre": centre.tolist(),
        "scale": scale.tolist(),
        "angle_prior": calibrate(sphere_of(spec)).table.tolist(),
    }
