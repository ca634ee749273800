"""The passes over the raw data that turn a spec into a model's state and its stores."""

import re
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from hulacli.config.data import DataConfig
from hulacli.data.cells.frames import power_of_two_below
from hulacli.data.cells.spelling import MISSING_MARKS
from hulacli.data.checks.suspect_codes import stray_codes
from hulacli.data.choices.history import History
from hulacli.data.choices.layouts import MOST_ALTERNATIVES, Cases, Layout
from hulacli.data.choices.people import Split
from hulacli.data.choices.weights import check_weighed, normalise, weightless
from hulacli.data.covariates.expressions import Expression
from hulacli.data.covariates.factors import factor_levels
from hulacli.data.covariates.terms import as_expression, check_not_id, doubt_marks, text_levels
from hulacli.data.guessing.wide_data import mentions
from hulacli.data.store.arrays import Store, StoreWriter
from hulacli.data.tables.table import Table
from hulacli.errors import InputError, listing
from hulacli.models.choice.inputs.alternatives import AlternativeNames, name_for, names_by_code
from hulacli.models.choice.inputs.derived import (
    control_name,
    derived_names,
    earlier_choice,
    hidden_columns,
    with_derived,
)
from hulacli.models.choice.inputs.design import ChoiceSets, Design, subset
from hulacli.models.choice.inputs.first_stage import first_stage, residuals
from hulacli.models.choice.inputs.modifiers import modifier_state
from hulacli.models.choice.inputs.moments import Moments
from hulacli.models.choice.inputs.outside import (
    OutsideCells,
    check_chosen,
    check_ignored,
    labelled_outside,
    with_outside,
)
from hulacli.models.choice.inputs.persons import Persons
from hulacli.models.choice.packing import PackingWriter
from hulacli.models.choice.spec import FEW_ALTERNATIVES, FIRST_CHOICE, HABIT, MOST_PARAMETERS, ChoiceSpec
from hulacli.models.choice.tastes.links import Links, spread_names
from hulacli.numerics.arrays import Array

MOST_CASE_VALUES = 4000
_BLOCK_VALUES, _BLOCK_CASES, _SHIFT_CASES = 2**20, 16_384, 4096


def _pieces(design: Design, batches: Iterable[Cases]) -> Iterator[Cases]:
    """Small enough to expand in memory."""
    width = len(design.listed) * (len(design.attribute_names) + 1) + len(design.characteristic_names)
    # A power of two divides the batches of every format and layout, so blocks are the same in all of them.
    size = min(_BLOCK_CASES, power_of_two_below(_BLOCK_VALUES // width))
    for cases in batches:
        for start in range(0, len(cases), size):
            yield cases if len(cases) <= size else cases.between(start, start + size)


def history_of(design: Design, layout: Layout) -> History:
    for column in design.columns:  # in a survey without answers, only these show what {task} stands for
        layout.table.source.find(column)
    layout.history = layout.history or History(layout, design.alternatives)
    return layout.history


def cases_of(
    design: Design, layout: Layout, columns: list[str], choices: bool, input_order: bool = True, weights: bool = False
) -> Iterator[Cases]:
    """As `Layout.cases`, with the values of the derived attributes. A run's sample of cases has them already."""
    hidden = [x for name in design.derived for x in hidden_columns(name, not layout.config.long, len(design.listed))]
    if all(map(layout.table.source.find, hidden)):
        for column in hidden:  # so that none of their values is taken for one of data.missing_codes
            layout.table.source.take_as_id(column)
        yield from layout.cases(design.alternatives, columns + hidden, choices, input_order, weights)
        return
    history = history_of(design, layout) if design.spec.habit else None
    columns = list(dict.fromkeys(columns + design.columns))
    for cases in _pieces(design, layout.cases(design.alternatives, columns, choices, input_order, weights)):
        for name, earlier in {HABIT: history.last, FIRST_CHOICE: history.first}.items() if history else []:
            cases = with_derived(cases, name, earlier[cases.numbers])
        if design.stage:
            if not len(cases := (values := design.with_instruments().values(cases, layout.table)).cases):
                continue
            controls = residuals(values, np.array(design.stage["slopes"])) * values.offered[:, None]
            for place, name in enumerate(design.spec.instruments or {}):
                cases = with_derived(cases, control_name(name), controls[:, place])
        yield cases


def blocks(design: Design, layout: Layout, choices: bool, extra: list[str], input_order: bool) -> Iterator[ChoiceSets]:
    """The checked cases of a table, a block at a time. `extra` columns are read as well."""
    for cases in _pieces(design, cases_of(design, layout, design.columns + extra, choices, input_order)):
        if len((values := design.values(cases, layout.table)).cases):
            yield values


def _opening(design: Design, cases: Cases) -> Array:
    """[case]: a habit leaves each person's first out of the likelihood, since the choice before it is not known."""
    return earlier_choice(cases) < 0 if design.spec.habit else np.zeros(len(cases), bool)


def training_blocks(design: Design, layout: Layout, split: Split, extra: list[str]) -> Iterator[ChoiceSets]:
    """The cases of the likelihood."""
    for values in weighing_blocks(design, layout, extra + split.columns):
        if not (out := split.held(values.cases) | _opening(design, values.cases)).all():
            yield subset(values, ~out) if out.any() else values


def weighing_blocks(design: Design, layout: Layout, extra: list[str]) -> Iterator[ChoiceSets]:
    """With their choices, in any order, and without the cases that count for nothing."""
    for values in blocks(design, layout, True, extra, input_order=False):
        none = weightless(layout.table, values.cases.weights, len(values.cases))
        if not none.all():
            yield from (each for _, each in (subset(values, ~none) if none.any() else values).picks())


def _quoted(spec: ChoiceSpec, table: Table) -> ChoiceSpec:
    """With backticks around unusual column names. Every mistake that the header can show is found here."""

    def quoted(value: Any, key: str) -> Any:
        if isinstance(value, dict):
            return {name: quoted(each, f"{key}.{name}") for name, each in value.items()}
        if value is None:
            return None
        text = as_expression(value, table.source)
        for column in Expression(text, key, "{alt}" if key.startswith(by_alternative) else None).columns:
            if "{alt}" not in column:
                _require(table, column, key, _advice(text))
        return text

    by_alternative = ("model.attributes", "model.available", "model.instruments")
    keys = ("attributes", "characteristics", "available", "shifts", "scale", "membership", "instruments")
    return spec.model_copy(update={key: quoted(getattr(spec, key), f"model.{key}") for key in keys})


def _advice(expression: str) -> str:
    """For an expression that names a column that is not there."""
    if "{alt}" in expression:
        return " If only some alternatives have such a column, name each one's, as in {A: x_A, B: x_B}."
    return " If it is a label, put it in quotes." if re.search(r"[=!]=|\bin\s*\[", expression) else ""


def _require(table: Table, column: str, key: str, advice: str = "") -> None:
    found = table.source.find(column)  # a file that cannot be opened is not this key's fault
    try:
        table.source.require(column)
    except InputError as error:
        raise InputError(f"{key}: {error}{'' if found else advice}") from None


def _aliases(design: Design, table: Table) -> dict[str, str]:
    """A column that the config and the file spell in several ways is known by the config's first spelling.

    Otherwise a what-if could change it in one expression and not in another.
    """
    first: dict[str, str] = {}
    found = {column: first.setdefault(table.source.require(column), column) for column in design.columns}
    return {spelling: name for spelling, name in (first | found).items() if spelling != name}


def _check_columns(design: Design, train: Table, test: Table | None) -> None:
    for table in filter(None, (train, test)):
        for expression in [*design.expressions, *filter(None, [table.where])]:
            for column in expression.columns:
                _require(table, column, expression.key, _advice(expression.text))
    for key, columns in (("case", train.config.case_columns), ("person", [train.config.person])):
        for taken in set(columns) & {"predicted", *(f"p_{name}" for name in design.listed)}:
            raise InputError(f"data.{key}: predictions have a column '{taken}' of their own. Rename this one.")


def _check_answers(spec: ChoiceSpec, labels: Iterable[str], table: Table) -> None:
    """A code for no answer must not become an alternative. One that has columns of its own is none."""
    labels = [label for label in labels if name_for(label, names_by_code([spec.outside or ""])) is None]
    for label in [*stray_codes(labels), *(x for x in labels if x.lower() in MISSING_MARKS)]:
        if not any(mentions(column, label) for column in table.source.columns):
            raise InputError(
                f"{table.source.name}: the choices include {label}, which would be an alternative. If it "
                f"stands for no answer, set `data.missing_codes: [{label}]`. If it is one, list model.alternatives."
            )


def _check_habit(spec: ChoiceSpec, config: DataConfig) -> None:
    if not config.person:
        raise InputError("model.habit: it needs data.person, the column that says who chose.")
    for key in filter(partial(getattr, config), ("count", "quantity")):
        raise InputError(f"model.habit: it needs one choice after another, which data.{key} does not give.")
    if spec.has_tastes and config.holdout_share and config.holdout_by != "person":
        raise InputError(
            "model.habit: a random data.holdout of cases would leave gaps in the histories from which tastes are "
            "learnt. Use `holdout: last`, or add `holdout_by: person`."
        )


def _fill(spec: ChoiceSpec, layout: Layout) -> ChoiceSpec:
    """Fill in the defaults that depend on the data."""
    source, spec = layout.table.source, spec.model_copy(update={"outside": labelled_outside(spec, layout.table)})
    alternatives = with_outside(spec) or layout.observed_alternatives(spec.outside)
    if len(alternatives) > MOST_ALTERNATIVES:
        raise InputError(f"model.outside: with it there are more than {MOST_ALTERNATIVES:,} alternatives, the limit.")
    if len(alternatives) < 2:
        found = f"only one alternative ({listing(alternatives)})" if alternatives else "no choices"
        raise InputError(f"{source.name} has {found}. A choice needs two: check data.choice and data.where.")
    if not (spec.alternatives or layout.config.long or "{alt}" in layout.config.answers[0]):
        _check_answers(spec, alternatives, layout.table)
    spec = spec.model_copy(update={"alternatives": alternatives}).filled()
    spec.check_limits()
    return spec.model_copy(update={"base": spec.base or AlternativeNames(spec).base})


def _checked_design(
    spec: ChoiceSpec, levels: dict[str, list[str]], aliases: dict[str, str], factors: list[str], named: bool = True
) -> Design:
    """Until the levels are known, the coefficients cannot be `named`."""
    for name, each in levels.items():
        if len(each) < 2:
            raise InputError(f"{name}: constant, with the one level {listing(each)}. Take it out of the model.")
    naming = AlternativeNames(spec)
    kernel = spec.kernel(naming.alternatives.names[1:])
    others, own = len(naming.listed) - 1, len(kernel.coordinates)
    owners = {
        name: len(naming.texts(spec.attributes[name], f"model.attributes.{name}")) for name in spec.specific or []
    }
    attributes, traits = (
        sum((len(levels[name]) - 1 if name in levels else 1) * owners.get(name, 1) for name in names)
        for names in (spec.attributes, spec.characteristics)
    )
    attributes += len(derived_names(spec))
    attributes, traits = attributes + (naming.outside is not None and not spec.intercepts), traits + spec.intercepts
    if attributes + traits * others + own > MOST_PARAMETERS:
        raise InputError(
            f"The model has {attributes + traits * others:,} coefficients and {own:,} parameters of its errors; the "
            f"limit is {MOST_PARAMETERS:,} in all. Use fewer characteristics, category levels or factors."
        )
    if attributes * others + traits > MOST_CASE_VALUES:
        raise InputError(
            f"The model has {attributes:,} attributes for each of {others + 1} alternatives; the limit is "
            f"{MOST_CASE_VALUES:,} values for a case. Use fewer attributes, category levels or alternatives."
        )
    design = Design(spec, levels, aliases, factors)
    unnamed = spec.model_copy(update=dict.fromkeys(("random", "sign", "wtp_space", "shifts")))
    links = Links(design if named else Design(unnamed, levels))
    spreads = spread_names([links.labels[k] for k in links.random], spec.correlated is not False)
    if (count := len(links.names + links.shift_names) * (spec.classes or 1) + own + len(spreads)) > MOST_PARAMETERS:
        raise InputError(
            f"With model.{'classes' if spec.has_classes else 'random' if spreads else 'shifts'} there are {count:,} "
            f"parameters, over the limit of {MOST_PARAMETERS:,}. Use fewer covariates"
            f"{', or set model.correlated to false' * bool(spreads)}."
        )
    taken = ["chain", "draw", *kernel.coordinates, *kernel.parameters, *links.shift_names, *links.scale_names, *spreads]
    taken += [f"omega[{place + 1}]" for place in range(len(spreads))]
    if clashes := [name for name, times in Counter(links.names + taken).items() if times > 1]:
        raise InputError(
            f"model: the name {listing(clashes, 3)} would stand for two things. Rename a covariate, as in "
            "{new_name: column}, or an alternative, as in alternatives: {label: new_name}."
        )
    return design


def _shift(values: ChoiceSets, design: Design) -> Array:
    """A typical design row. A median is one of the values or close to one, so a constant column becomes exactly 0."""
    others, split = len(design.others), len(design.attribute_names) * len(design.others)
    rows = values.design()[:_SHIFT_CASES, : split + len(design.characteristic_names)]
    offered = values.offered[:_SHIFT_CASES]
    shift = np.median(rows, axis=0) * design.spec.intercepts
    if design.spec.intercepts:
        shift[split] = 0
        for j in range(others):
            if (both := offered[:, 0] & offered[:, j + 1]).any():
                shift[j:split:others] = np.median(rows[both, j:split:others], axis=0)
    return shift


@dataclass
class _Pass:
    """What writing the stores showed. `uses` has, for each category, [in or out, level]: how often it occurs."""

    moments: Moments
    inside: StoreWriter
    outside: StoreWriter
    uses: dict[str, Array]
    persons: Persons
    cells: OutsideCells
    openings: int


def _write(design: Design, levels: dict[str, list[str]], layout: Layout, split: Split, folder: Path) -> _Pass:
    for name in ("in", "out"):
        shutil.rmtree(folder / name, ignore_errors=True)
    inside, outside = (
        PackingWriter(folder / x, len(design.attribute_names), len(design.others)) for x in ("in", "out")
    )
    uses = {name: np.zeros((2, len(each)), int) for name, each in levels.items()}
    moments: Moments | None = None
    if design.spec.habit:
        design.shares = (chosen := history_of(design, layout).chosen) / max(chosen.sum(), 1)
    if design.instruments:
        design.stage = first_stage(design, lambda stage: training_blocks(stage, layout, split, []))
    persons, cells = Persons(design, layout.config, split.people), OutsideCells(design, layout.table)
    kernel, openings = design.spec.kernel(design.others), 0
    for values in weighing_blocks(design, layout, persons.columns + cells.columns):
        cells.add(values)
        openings += int((first := _opening(design, values.cases) & ~split.held(values.cases)).sum())
        if first.all():
            continue
        values = subset(values, ~first) if first.any() else values
        moments = moments or Moments(design, _shift(values, design))
        held = split.held(values.cases)
        for name, positions in values.levels.items():
            for part, found in enumerate([positions[~held], positions[held]]):
                uses[name][part] += np.bincount(found[found >= 0], minlength=len(levels[name]))
        block = values.block(moments.shift)
        if held.any():
            outside.append({name: array[held] for name, array in (block | persons.to_predict(values.cases)).items()})
            if held.all():
                continue
            values, block = subset(values, ~held), {name: array[~held] for name, array in block.items()}
        kernel.check(block)
        inside.append(block | persons.add(values))
        moments.add(values, block)
    check_weighed(table := layout.table, inside.cases, len(design.coefficient_names))
    if moments is None or not inside.cases:
        causes = f"{table.dropped:,} have a missing value, and {outside.cases:,} are held out"
        causes += f"; {openings:,} are a person's first, which model.habit leaves out" * bool(openings)
        raise InputError(f"{table.source.name}: no training case is left ({causes}).")
    moments.rescale(normalise(inside))
    return _Pass(moments, inside, outside, uses, persons, cells, openings)


def _used_levels(levels: list[str], uses: Array) -> list[str]:
    """Those that some case needs. The first, against which the others are measured, is one that training cases have."""
    reference = levels[int((uses[0] > 0).argmax())]
    return [reference, *(level for level, used in zip(levels, uses[0] + uses[1]) if used and level != reference)]


def read_state(spec: ChoiceSpec, train: Table, test: Table | None, folder: Path) -> dict[str, Any]:
    """Check the data and write the stores. The result is the part of a model's state that depends on the data."""
    config, layout = train.config, Layout(train)
    if not config.answers:
        raise InputError(
            "data.choice: name the column that holds the choice, or give data.rank, data.best or data.quantity."
        )
    if spec.habit:
        _check_habit(spec, config)
    for table in filter(None, (train, test)):
        needed: dict[str, Sequence[str | None]] = {"alternative": [config.alternative]}
        needed |= {key: [getattr(config, key)] for key in ("choice", "best", "worst") if not config.choice_pattern}
        needed |= {"case": config.case_columns} if table is train or config.long else {}
        needed |= {"person": [config.person or None]} if table is train or spec.has_tastes or spec.habit else {}
        needed |= {"order": [config.order]} if table is train or spec.habit else {}
        for key, columns in needed.items():
            for column in filter(None, columns):
                _require(table, column, f"data.{key}")
    asked, spec = spec, _fill(_quoted(spec, train), layout)
    if config.ranked_by and len(spec.alternatives or []) > FEW_ALTERNATIVES:
        raise InputError(
            f"data.{config.ranked_by}: it allows at most {FEW_ALTERNATIVES} alternatives. Use data.choice."
        )
    plain = _checked_design(spec, {}, {}, [], named=False)
    _check_columns(plain, train, test)
    aliases, rows = _aliases(plain, train), partial(layout.described_rows, plain.alternatives)
    levels, factors = plain.levels_from(
        partial(text_levels, train, read=rows), partial(factor_levels, train, read=rows), rows
    )
    factors = [aliases.get(column, column) for column in factors]
    design = _checked_design(spec, levels, aliases, factors)
    check_ignored(design, layout)
    train.watch(design.expressions)
    for covariate, expression in design.traits:
        if covariate.levels and config.long:
            check_not_id(train, design.categories_of(expression)[0], len(covariate.levels), layout.count())

    split = Split(layout, with_people=True)
    written = _write(design, levels, layout, split, folder)
    used = {name: _used_levels(each, written.uses[name]) for name, each in levels.items()}
    if used != levels:
        levels, design = used, _checked_design(spec, used, aliases, factors)
        written = _write(design, levels, layout, split, folder)
    if spec.outside_intercept is None and written.moments.repeats_lone_intercept():
        spec = spec.model_copy(update={"outside_intercept": False})
        written = _write(design := _checked_design(spec, levels, aliases, factors), levels, layout, split, folder)
    for covariate, each in design.covariates:
        for expression in list(each.values())[:1] if covariate.levels else []:
            doubt_marks(train, design.categories_of(expression)[0], levels[covariate.name])
    written.cells.check()
    moments = written.moments
    check_chosen(asked, design, moments.chosen + bool(config.rank or config.best))
    written.inside.close({"products": moments.products} | written.persons.groupings(train))
    unseen = [
        name
        for covariate, _ in design.covariates
        if covariate.levels
        for name, times in zip(covariate.names, cycle(written.uses[covariate.name][0, 1:]))
        if not times
    ]
    try:
        warnings = moments.check(Store(folder / "in", memory=0), set(unseen)) + spec.doubts()
    except InputError as error:
        raise InputError(f"{train.source.name}: {error}") from None
    if spec.habit and not spec.has_tastes:
        warnings.append("model.habit: a lasting taste passes for habit and inflates it. Add `random: [intercept]`.")
    if unseen:
        warnings.append(
            f"Only held-out cases have {listing(unseen)}, so its coefficients follow the prior. Merge rare levels."
        )
    widths = {covariate.name: train.suspects.ordinary_width(each.values()) for covariate, each in design.covariates}
    ordinary = moments.without_outliers(Store(folder / "in", memory=0), widths)
    people = written.persons.finish(folder, warnings)
    if layout.history:
        layout.history.save(folder / "model.npz")
    if test:
        test.earlier = folder / "model.npz"
    for values in weighing_blocks(design, Layout(test), written.persons.known_by) if test else []:
        written.outside.append(values.block(moments.shift) | written.persons.to_predict(values.cases))
    if test and written.persons.recognition:
        warnings += written.persons.recognition.warnings(test.source.name)
    if (test or config.holdout) and not written.outside.cases:
        warnings.append("No case is held out, so there are no out-of-sample scores.")
    written.outside.close()

    centre, scale = ordinary.centre_and_scale()
    return (
        people
        | ({"shares": design.shares.tolist(), "openings": written.openings} if spec.habit else {})
        | ({"first_stage": design.stage} if design.stage else {})
        | modifier_state(design, Store(folder / "in", memory=0))
        | {
            "taste_scale": ordinary.taste_scale([design.coefficient_names[k] for k in Links(design).sized]).tolist(),
            "spec": spec.model_dump(),
            "warnings": warnings,
            "levels": levels,
            "aliases": aliases,
            "blank": written.cells.blank,
            "factors": factors,
            "holdout": [split.holdout.share, split.holdout.seed, split.holdout.cases],
            "rows": written.inside.cases,
            "chosen": moments.chosen.tolist(),
            "offered": moments.offered.tolist(),
            "shift": moments.shift.tolist(),
            "centre": centre.tolist(),
            "scale": scale.tolist(),
        }
    )
