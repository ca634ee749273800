"""A commented config for a table, made of the guesses that pass the same checks as a fit."""

import re
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hulacli.config.data import DataConfig
from hulacli.data.covariates import as_expression
from hulacli.data.grouping import id_keys
from hulacli.data.guessing import AVAILABILITY_NAME, CHOICE_NAME, Roles, Within, describes_cases, families, guess_roles
from hulacli.data.layouts import Layout
from hulacli.data.people import MOST_CASES_EACH, People
from hulacli.data.sources import Source
from hulacli.data.spelling import folded, is_number
from hulacli.data.tables import Table
from hulacli.errors import InputError
from hulacli.models.probit.inputs.reading import read_state
from hulacli.models.probit.spec import PerAlternative, ProbitSpec

_MOST_ATTRIBUTES = _MOST_SUGGESTIONS = 30
# If more cases than this share lack an attribute, it is the attribute that is left out.
_MOST_DROPPED = 0.1


@dataclass(frozen=True)
class _Draft:
    """`left_out` has the lines that stay comments, each with the reason."""

    data: DataConfig
    alternatives: list[str]
    available: PerAlternative | None = None
    attributes: dict[str, PerAlternative] = field(default_factory=dict)
    left_out: dict[str, tuple[PerAlternative, str]] = field(default_factory=dict)
    characteristics: list[str] = field(default_factory=list)
    dropped: int = 0


def _with_long_columns(draft: _Draft, roles: Roles, source: Source) -> _Draft:
    assert roles.case is not None
    varying = [column for column in roles.others if column.pairs_with(roles.case) > roles.case.distinct]
    flags = [column.name for column in varying if column.is_flag and AVAILABILITY_NAME.search(column.name)]
    attributes: dict[str, PerAlternative] = {
        column.name: as_expression(column.name, source)
        for column in varying
        if column.numeric and describes_cases(column) and column.name not in flags[:1]
    }
    words = {column.name for column in varying if not column.numeric and describes_cases(column)}
    left_out = {name: (as_expression(name, source), "a category") for name in sorted(words)}
    steady = [column for column in roles.others if not any(column is other for other in varying)]
    return replace(
        draft,
        available=as_expression(flags[0], source) if flags else None,
        attributes=attributes,
        left_out=dict(left_out),
        characteristics=[column.name for column in steady if describes_cases(column)],
    )


def _with_wide_columns(draft: _Draft, roles: Roles, source: Source) -> _Draft:
    columns = {column.name: column for column in roles.others}
    available, attributes, left_out, used = None, dict[str, PerAlternative](), {}, set[str]()
    for pattern, members in sorted(families(columns, draft.alternatives).items(), key=lambda pair: -len(pair[1])):
        if used & set(members.values()):
            continue
        used.update(members.values())
        name = re.sub(r"[\W_]+", "_", pattern.replace("{alt}", "_")).strip("_").lower() or "value"
        while name in attributes or name in left_out:
            name += "_"
        value: PerAlternative = {label: as_expression(column, source) for label, column in members.items()}
        complete = len(members) == len(draft.alternatives)
        if complete and all(folded(pattern.replace("{alt}", label)) == folded(members[label]) for label in members):
            value = pattern if re.fullmatch(r"([^\W\d]|\{alt\})([\w.]|\{alt\})*", pattern) else f"`{pattern}`"
        flags = all(columns[column].is_flag for column in members.values())
        if flags and AVAILABILITY_NAME.search(name) and not available:
            available = value
        elif flags and (CHOICE_NAME.search(name) or name == folded(roles.choice.name)):
            continue  # the choice again, as dummies
        elif not complete:
            left_out[name] = (value, "an alternative that is not named would get 0")
        elif not any(columns[column].numeric for column in members.values()):
            left_out[name] = (value, "a category")
        else:
            attributes[name] = value
    steady = [name for name, column in columns.items() if name not in used and describes_cases(column)]
    return replace(draft, available=available, attributes=attributes, left_out=left_out, characteristics=steady)


def _checked(draft: _Draft, source: Source, scratch: Path) -> _Draft:
    """The draft, if a fit would take it: as it is, or once a few incomplete cases are dropped."""
    spec = ProbitSpec.model_validate(
        {"alternatives": draft.alternatives, "attributes": draft.attributes}
        | ({"available": draft.available} if draft.available else {})
    )
    table = Table(source, draft.data.model_copy(update={"missing": "drop"}), scratch)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        cases = sum(read_state(spec, table, None, Path(folder))["chosen"])
    if draft.attributes and table.dropped - draft.dropped > _MOST_DROPPED * (cases + table.dropped):
        raise InputError(f"{table.dropped:,} cases lack it; if that marks an unavailable alternative, set `available`.")
    return replace(draft, dropped=table.dropped)


def _pruned(draft: _Draft, source: Source, scratch: Path) -> _Draft:
    """Without the guesses that fail. They are tried one by one only if they fail together."""
    try:
        if len(draft.attributes) <= _MOST_ATTRIBUTES:
            return _checked(draft, source, scratch)
    except InputError:
        pass
    try:
        kept = _checked(replace(draft, attributes={}), source, scratch)
    except InputError:
        if not draft.available:
            raise
        kept = _checked(replace(draft, attributes={}, available=None), source, scratch)
        reason = "left out, because it rules out a chosen alternative or every one"
        kept = replace(kept, left_out=kept.left_out | {"": (draft.available, reason)})
    for position, (name, value) in enumerate(draft.attributes.items()):
        try:
            if position >= _MOST_ATTRIBUTES:
                raise InputError("not tried.")
            kept = _checked(replace(kept, attributes=kept.attributes | {name: value}), source, scratch)
        except InputError as error:
            reason = str(error).removeprefix(source.name).lstrip(":, ").split(". ")[0].rstrip(".")
            kept = replace(kept, left_out=kept.left_out | {name: (value, reason)})
    return kept


def _yaml(value: Any) -> str:
    """On one line, and in quotes unless it is plainly a word."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if re.fullmatch(r"[\w/][\w./-]*", value) and value.lower() not in (
        "null",
        "yes",
        "no",
        "on",
        "off",
        "true",
        "false",
    ):
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=2**30).strip()


def _line(text: str, comment: str = "") -> str:
    return f"{text:<34}  # {''.join(filter(str.isprintable, comment))}" if comment else text


def _data_lines(draft: _Draft, path: str, doubtful: str | None) -> list[str]:
    data, long = draft.data, bool(draft.data.alternative)
    lines = ["data:", f"  path: {_yaml(path)}"]
    meaning = "marks the chosen row of each case" if long else "the chosen alternative; each row is a case"
    lines.append(_line(f"  choice: {_yaml(data.choice)}", meaning))
    if data.case:
        lines.append(
            _line(f"  case: {_yaml(data.case)}", "the rows of one choice" if long else "copied to predictions")
        )
    if long:
        lines.append(_line(f"  alternative: {_yaml(data.alternative)}", "an absent row is an unavailable alternative"))
    elif len(draft.alternatives) == 2:
        lines.append("  # If each row is an alternative instead, name the `case` and `alternative` columns.")
    if data.person:
        lines.append(_line(f"  person: {_yaml(data.person)}", "who chose; the intervals allow for repeated choices"))
    elif doubtful:
        lines.append(_line(f"  # person: {_yaml(doubtful)}", "left out, because some cases have none, or two"))
    else:
        lines.append(_line("  # person: household", "who chose, if anyone chose more than once"))
    if draft.dropped:
        lines.append(_line("  missing: drop", f"cases with a missing value, now {draft.dropped:,}, are left out"))
    lines += [f"  {key}: {_yaml(value)}" for key in ("encoding", "decimal", "sheet") if (value := getattr(data, key))]
    return [
        *lines,
        _line("  # where: year >= 2020", "keep only some rows"),
        _line("  # categorical: [region]", "columns whose numbers are codes, not amounts"),
        _line("  # holdout: 0.2", "a random share of cases, for out-of-sample scores"),
    ]


def _model_lines(draft: _Draft) -> list[str]:
    lines = [
        "model:",
        _line(f"  alternatives: {_yaml(draft.alternatives)}", "most chosen first; the first is the base"),
    ]
    if not draft.data.alternative and not draft.attributes and all(map(is_number, draft.alternatives)):
        lines.append("  # To use {alt}, name the codes as the columns do, as in alternatives: {1: CAR, 2: TRAIN}.")
    left_out = dict(draft.left_out)
    if draft.available:
        lines.append(_line(f"  available: {_yaml(draft.available)}", "0 where an alternative is not on offer"))
    elif "" in left_out:
        value, reason = left_out.pop("")
        lines.append(_line(f"  # available: {_yaml(value)}", reason))
    elif not draft.data.alternative:
        lines.append(_line('  # available: "{alt}_AV"', "if some alternatives are not always on offer"))
    lines.append(_line("  attributes:", "vary by alternative; one coefficient each"))
    lines += [f"    {_yaml(name)}: {_yaml(value)}" for name, value in draft.attributes.items()]
    lines += [_line(f"    # {_yaml(name)}: {_yaml(value)}", reason) for name, (value, reason) in left_out.items()]
    if not draft.attributes:
        lines.append(_line('    # log_price: "log(price_{alt})"', "none was found, and Sigma needs one"))
    traits = [name for name in draft.characteristics if not AVAILABILITY_NAME.search(name)]
    suggested = _yaml(traits[:_MOST_SUGGESTIONS] or ["income"])
    return [
        *lines,
        "  # Characteristics vary by case, and get a coefficient for each alternative but the base:",
        f"  # characteristics: {suggested}",
        _line("  # covariance: full", "or {factors: 1}, the default above 4 alternatives"),
        *[_line("  # random: all", "gives each person their own coefficients")] * bool(draft.data.person),
    ]


def _names_everyone(table: Table) -> bool:
    """Whether each case has one person."""
    layout, column = Layout(table), str(table.config.person)
    try:
        people = People(layout, column)
        for groups in layout.index.groups([column], input_order=False) if table.config.alternative else []:
            pairs = np.unique([groups.member, id_keys(groups.frame, column)], axis=1)
            if pairs.shape[1] > len(groups.numbers):
                return False
    except InputError:
        return False
    return bool(people.cases.max() <= MOST_CASES_EACH)


def starter_config(source: Source, path: str, given: DataConfig, scratch: Path) -> str:
    """`path` is how the config is to name the data. `given` has what the user said about it."""
    source.configure(given)
    doubtful = None
    roles = guess_roles(source, given.choice)
    columns = {"choice": roles.choice, "case": roles.case, "alternative": roles.alternative, "person": roles.person}
    data = given.model_copy(update={key: column.name for key, column in columns.items() if column})
    if isinstance(roles.case, Within):
        data = data.model_copy(update={"case": [roles.case.people.name, roles.case.name]})
    elif data.person and not _names_everyone(Table(source, data, scratch)):
        data, doubtful = data.model_copy(update={"person": None}), data.person
    try:
        alternatives = Layout(Table(source, data, scratch)).observed_alternatives()
        if len(alternatives) < 2:
            raise InputError("A choice needs two alternatives, and there are fewer.")
        draft = (_with_long_columns if roles.alternative else _with_wide_columns)(
            _Draft(data, alternatives), roles, source
        )
        draft = _pruned(draft, source, scratch)
    except InputError as error:
        guessed = f"'{data.choice}' was taken for the choice; if that is wrong, name the column with --choice."
        raise InputError(str(error) if given.choice else f"{error}\n{guessed}") from None
    lines = [
        "# A starting point, guessed from the columns. Check it with `hula fit --dry-run`.",
        *_data_lines(draft, path, doubtful),
        *_model_lines(draft),
        "# sampler:",
        _line("#   seed: 1", "for the same draws every time"),
    ]
    return "\n".join(lines) + "\n"
