"""Recognises the exports that have to be reshaped: a row for each respondent, a design file, Qualtrics's fields."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hulacli.config.data import TASK, DataConfig, DesignFile
from hulacli.data.cells.spelling import folded, is_missing_mark, tidy
from hulacli.data.choices.marks import BLANK, NO
from hulacli.data.choices.person_columns import names_a_person
from hulacli.data.covariates.terms import in_order
from hulacli.data.guessing.columns import CHOICE_NAME, PURCHASE_NAME, Column
from hulacli.data.guessing.survey_answers import worst_for
from hulacli.data.guessing.wide_data import patterns
from hulacli.data.surveys.reshaped import place_in
from hulacli.data.surveys.tasks import FIELD, Tasks, matches, numbered
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError, listing

_QUESTION = re.compile(r"(q|c|t|cs|task|set|question|scenario)[\W_]*(\d+[\W_])?\{task\}", re.IGNORECASE)
_EXERCISE = re.compile(r"cbc|dce|conjoint|random|answer|response", re.IGNORECASE)
_DESIGN_TASK = re.compile(r"task|set|question|scenario|situation|screen|card", re.IGNORECASE)
_DESIGN_VERSION = re.compile(r"version|block|design", re.IGNORECASE)
_DESIGN_CONCEPTS = ("concept|alt|profile|option", "position", "item")
_MOST_FAMILIES, _MOST_LABELS = 8, 64

Family = dict[int, Column]


def _is_named(pattern: str) -> bool:
    return bool(CHOICE_NAME.search(pattern) or _EXERCISE.search(pattern))


def _families(columns: list[Column], choice: str | None) -> Iterator[tuple[str, Family]]:
    """Numbered columns of a few labels each, those named like answers first."""
    few = {x.name: x for x in columns if len(x.labels) <= _MOST_LABELS and (x.labels or x.is_empty) and x.whole}
    if choice:
        yield choice, {int(match[1]): few[name] for name in few for match in matches(choice, [name])}
        return
    found = numbered(name for name in few if not FIELD.fullmatch(tidy(name)))
    for pattern in sorted(found, key=lambda pattern: (not _is_named(pattern), -len(found[pattern]))):
        if not PURCHASE_NAME.search(pattern):
            yield pattern, {number: few[name] for number, name in sorted(found[pattern].items())}


def _answers(pattern: str, source: Source) -> dict[str, Any]:
    worst = worst_for(pattern, lambda other: bool(matches(other, source.columns)))
    return {"choice": None, "best": pattern, "worst": worst} if worst else {"choice": pattern}


def _qualtrics(source: Source, columns: list[Column], choice: str | None) -> tuple[dict[str, Any], list[str]] | None:
    fields = [match for name in source.columns if (match := FIELD.fullmatch(tidy(name))) and match[4]]
    if not fields or not any(source.find(match[0].rpartition(match[1])[0]) for match in fields):
        return None
    tasks, profiles = sorted({int(x[2]) for x in fields}), max(int(x[3]) for x in fields)

    def picks_one(column: Column) -> bool:
        """One other label may be "none of these"."""
        places = [place_in(x) for x in column.labels if not is_missing_mark(x) and not x.startswith("-")]
        inside = [place for place in places if 0 < place <= profiles]
        return len(inside) > 1 and len(places) - len(inside) < 2

    for pattern, members in _families(columns, choice):
        fitting = [number for number, column in members.items() if picks_one(column)]
        keys = _answers(pattern, source) | {"layout": "qualtrics"}
        if fitting == tasks or (choice and len(fitting) < len(tasks)):
            return keys, []
        if len(fitting) >= len(tasks):
            # The tasks' answers are worded alike, and tend to be numbered in a run.
            runs = [fitting[k : k + len(tasks)] for k in range(len(fitting) - len(tasks) + 1)]
            own = min(
                [tasks] * (set(tasks) <= set(fitting)) + runs,
                key=lambda x: (
                    len({y for k in x for y in members[k].labels if 0 < place_in(y) <= profiles}),
                    x[-1] - x[0],
                ),
            )
            doubt = (
                f"{listing(members[k].name for k in own)} are taken for the answers to tasks {listing(tasks)}. If "
                "others are, list their numbers in data.tasks."
            )
            return keys | {"tasks": own}, [doubt]
    raise InputError(
        f"{source.name} has Qualtrics's conjoint fields for {len(tasks)} tasks, but no numbered columns were found "
        'that name a profile in each. Name them, as in --choice "Q{task}"; rename them if they are not numbered.'
    )


def _recur(members: Family) -> bool:
    """Whether a row often gives one answer twice, as the flags of one choice and the places of a ranking never do."""
    labels = in_order(label for column in members.values() for label in column.labels)
    each = [
        np.where(np.isin(x.marks, (NO, BLANK)), -1, x.frame.labels(x.name).positions(labels)) for x in members.values()
    ]
    found = np.sort(each, axis=0)
    return bool(((found[1:] == found[:-1]) & (found[1:] >= 0)).any(axis=0).mean() > 0.05)


def _by_alternative(names: list[str]) -> dict[str, dict[str, str]]:
    """Of the columns of a task, the longest pattern first."""
    found = patterns(name for name in names if "{task}" in name)
    return {pattern: found[pattern] for pattern in sorted(found, key=len, reverse=True) if "{task}" in pattern}


def _by_task(source: Source, columns: list[Column], given: DataConfig) -> tuple[dict[str, Any], list[str]] | None:
    lone = any(CHOICE_NAME.search(x.name) and len(x.labels) > 1 and not re.search(r"\d", x.name) for x in columns)
    candidates = [
        (pattern, members)
        for pattern, members in _families(columns, given.choice)
        if given.choice or _is_named(pattern) or _QUESTION.fullmatch(pattern) or "best" in _answers(pattern, source)
        if given.choice or (len(members) > 1 and _recur(members) and (CHOICE_NAME.search(pattern) or not lone))
    ]
    others = {frozenset(each) for each in numbered(source.columns).values()}
    flagged = numbered(column.name for column in columns if column.is_flag)
    for pattern, members in candidates[:_MOST_FAMILIES]:
        # Other questions may be numbered on from the tasks.
        fewer = sorted((sorted(x) for x in others if x < set(members) and 2 * len(x) >= len(members) > 2), key=len)
        for tasks in [None, *fewer[-1:]] * (not source.design):
            names = Tasks(source, given.model_copy(update={"choice": pattern, "tasks": tasks})).columns
            found, own, flags = _by_alternative(names), pattern, [name for name in names if name in flagged]
            if members and all(column.is_flag for column in members.values()):
                own = next((x for x, parts in _by_alternative(flags).items() if pattern in parts.values()), pattern)
            keys = _answers(own, source)
            if sizes := [
                len(x) for each, x in found.items() if each not in keys.values() and pattern not in x.values()
            ]:
                doubt = "There are as many tasks as alternatives. Check that {task} and {alt} have not changed places."
                return keys | {"tasks": tasks}, [doubt] * (len(tasks or members) == max(sizes, key=sizes.count))
    for pattern, members in candidates:
        keys = _answers(pattern, source)
        if source.design:
            return keys, []
        if given.choice or (not lone and (_is_named(pattern) or "best" in keys) and len(members) > 2):
            return keys, [
                "Each row is a respondent, and no column says what a task showed. If a design file does, this is the "
                "wrong model: repeat `hula init` with --design FILE."
            ]
    return None


def _design(source: Source, design: Source, form: DataConfig) -> tuple[dict[str, Any], list[str]]:
    design.configure(form.model_copy(update={"sheet": None}))
    named = (
        x for words in _DESIGN_CONCEPTS[:: -1 if form.best else 1] for x in design.columns if re.search(words, x, re.I)
    )
    concept = next((name for name in named if not re.search(r"\d", name)), None)
    if not form.by_task and source.find(concept or ""):  # the answers have a row for each already
        concept = None
    match = {}
    for theirs in (name for name in design.columns if name != concept):
        word = _DESIGN_VERSION.search(theirs) or _DESIGN_TASK.search(theirs)
        alike = [x for x in source.columns if word and word[0].lower() in folded(x)]
        alike += [x for x in source.columns if names_a_person(theirs) and names_a_person(x)]
        if form.by_task and TASK not in match and _DESIGN_TASK.search(theirs) and not _DESIGN_VERSION.search(theirs):
            match[TASK] = theirs
        elif (ours := source.find(theirs) or next(iter(alike), None)) and ours not in match:
            match[ours] = theirs
    if not match:
        raise InputError(
            f"Cannot tell which columns pair {source.name} with {design.name}. Give them the same names in both, or "
            "write data.design.match yourself."
        )
    doubt = f"The design is matched by {listing(f'{ours} to {theirs}' for ours, theirs in match.items())}."
    return {"design": DesignFile(path=design.path, match=match), "alternative": concept}, [doubt]


def guess_form(source: Source, columns: list[Column], given: DataConfig) -> tuple[DataConfig, list[str]]:
    """The config with the keys of any such form, and what the user has to check. `columns` are a sample's."""
    found = None
    if not given.choice or given.by_task:
        found = _qualtrics(source, columns, given.choice) or _by_task(source, columns, given)
    keys, doubts = found or ({}, [])
    form = given.model_copy(update=keys)
    if source.design:
        keys, more = _design(source, source.design, form)
        return form.model_copy(update=keys), doubts + more
    return form, doubts
