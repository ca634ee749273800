"""Recognises wide data: the choice, and the columns whose names differ only by an alternative."""

import re
from collections.abc import Iterable

import numpy as np

from hulacli.data.cells.spelling import folded, is_number
from hulacli.data.choices.marks import YES
from hulacli.data.choices.wide_choices import flagged_labels
from hulacli.data.covariates.terms import in_order
from hulacli.data.guessing.columns import ALTERNATIVE_NAME, CHOICE_NAME, Column, Roles, ranked_roles
from hulacli.data.surveys.tasks import TASK_WORD
from hulacli.data.tables.sources import Source
from hulacli.errors import InputError, listing

# Between words, between a word and a number, and before a capital in a name that is not all capitals.
_BOUNDARY = re.compile(r"(?<=[\W_])(?=[^\W_])|(?<=[^\W\d_])(?=\d)|(?<=[a-z])(?=[A-Z])|(?<=^[A-Z])(?=[A-Z].*[a-z])")
_SUFFIX = re.compile(r"(?<=[^\W_])(?=[\W_])|(?<=[a-z])(?=[A-Z])")
_TASK_AT_AN_END = re.compile(
    rf"((?:{TASK_WORD})?\{{task\}}[\W_]?)?(.+?)([\W_]?(?:{TASK_WORD})?\{{task\}})?", re.IGNORECASE
)
_ORDINALS = {
    word: str(place + 1)
    for words in ("first second third fourth fifth sixth", "1st 2nd 3rd 4th 5th 6th")
    for place, word in enumerate(words.split())
}
_PLACE_NAME = re.compile("|".join(["rank|order|pref|place|choice|pick", *_ORDINALS]), re.IGNORECASE)


def families(names: Iterable[str], labels: list[str]) -> dict[str, dict[str, str]]:
    """Columns whose names differ only by an alternative: for each pattern such as price_{alt}, the column by label."""
    found: dict[str, tuple[str, dict[str, str]]] = {}
    for label in labels:
        for name in names:
            for match in mentions(name, label):
                pattern = name[: match.start()] + "{alt}" + name[match.end() :]
                found.setdefault(folded(pattern), (pattern, {}))[1].setdefault(label, name)
    return {pattern: members for pattern, members in found.values() if len(set(members.values())) > 1}


def mentions(name: str, label: str) -> list[re.Match[str]]:
    """Where a column's name has an alternative's label."""
    words = r"[\W_]?".join(map(re.escape, re.split(r"[\W_]+", label)))
    spelt = f"{words.removesuffix('e')}ing|{re.escape(label)}|{words}"
    spelt = rf"(?<!\d){re.escape(label)}(?!\d)" if is_number(label) else spelt
    return list(re.finditer(spelt, name, re.IGNORECASE)) if re.search(r"[^\W_]", label) else []


def patterns(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """The same when the labels are not known: the columns that share a first or a last part, by their other part."""
    found: dict[str, dict[str, str]] = {}
    for name in names:
        head, core, tail = match.groups("") if (match := _TASK_AT_AN_END.fullmatch(name)) else ("", name, "")
        for cut in (match.start() for match in _BOUNDARY.finditer(core)):
            found.setdefault(head + core[:cut] + "{alt}" + tail, {})[core[cut:]] = name
        for cut in (match.start() for match in _SUFFIX.finditer(core)):
            found.setdefault(head + "{alt}" + core[cut:] + tail, {})[core[:cut]] = name
    return {pattern: members for pattern, members in found.items() if len(members) > 1}


def _flag_roles(columns: list[Column], pattern: str, flags: list[Column], given: bool) -> Roles | None:
    """Unless their name says so, flags that are set once in each row may as well be the dummies of a category."""
    ticks = np.sum([flag.marks == YES for flag in flags], axis=0)
    unmarked, names = float((ticks == 0).mean()), [flag.name for flag in flags]
    if not given and ((ticks > 1).mean() > 0.01 or unmarked > 0.8):
        return None
    roles = Roles(pattern, flags=names)
    if not (given or CHOICE_NAME.search(pattern.replace("{alt}", "").strip("_. "))):
        others = patterns(column.name for column in columns if not column.is_flag)
        labels = set(patterns(names)[pattern])
        if unmarked > 0.01 or not any(set(each) <= labels and len(each) + 1 >= len(labels) for each in others.values()):
            return None
        roles.doubts.append(f"The flags '{pattern}' are taken for the choice. If that is wrong, use --choice.")
    roles.note_unmarked(unmarked)
    return roles


def _flags(source: Source, columns: list[Column], choice: str | None) -> Roles | None:
    by_name = {column.name: column for column in columns}
    if choice:
        names = [source.require(choice.replace("{alt}", label)) for label in flagged_labels(source, choice)]
        return _flag_roles(columns, choice, [by_name[name] for name in names if name in by_name], given=True)
    found = patterns(column.name for column in columns if column.is_flag or column.distinct == 1)
    for pattern in sorted(
        found, key=lambda pattern: (not CHOICE_NAME.search(pattern), -len(found[pattern]), -len(pattern))
    ):
        if roles := _flag_roles(columns, pattern, [by_name[name] for name in found[pattern].values()], given=False):
            return roles
    return None


def _places(columns: list[Column]) -> Roles | None:
    """If columns for the first place, the second and so on name different alternatives in every row."""
    named = {column.name: column for column in columns if len(column.labels) > 2 and _PLACE_NAME.search(column.name)}
    for pattern, members in [*patterns(named).items(), ("{alt}", {name: name for name in named})]:
        numbered = {_ORDINALS.get(key.lower(), key): named[name] for key, name in members.items()}
        own = [numbered[key] for place in range(len(numbered)) if (key := str(place + 1)) in numbered]
        if len(own) == len(members) > 1 and len(labels := in_order(x for each in own for x in each.labels)) >= len(own):
            found = np.sort([each.frame.labels(each.name).positions(labels) for each in own], axis=0)
            if not ((found[1:] == found[:-1]) & (found[1:] >= 0)).any() and len(labels) < 2 * len(own[0].labels):
                return Roles(pattern, flags=[each.name for each in own], ranked=True, placed=True)
    return None


def _ranks(columns: list[Column]) -> Roles | None:
    """If some columns hold 1, 2, 3, ... once each in every row, as far as they are not empty."""
    numeric = {column.name: column for column in columns if column.numeric and column.labels}
    for pattern, members in patterns(numeric).items():
        values = np.sort([numeric[name].frame.numbers(name) for name in members.values()], axis=0).T
        counted = ((np.arange(1, len(members) + 1) == values) | np.isnan(values)).all(axis=1) & (values[:, 1] == 2)
        if len(members) > 2 and counted.mean() >= 0.9:
            return ranked_roles(pattern, flags=list(members.values()))
    return None


def wide_roles(source: Source, columns: list[Column], choice: str | None) -> Roles:
    if choice and "{alt}" not in choice:
        return Roles(choice)
    names = [column.name for column in columns]

    def evidence(column: Column) -> float:
        named = 3 * bool(CHOICE_NAME.search(column.name)) + bool(ALTERNATIVE_NAME.search(column.name))
        covered = max(map(len, families(names, column.labels).values()), default=0) / max(len(column.labels), 2)
        score = named + covered * (1.5 if column.numeric else 4) + 0.5 * (not column.numeric)
        return score - 2 * column.is_flag * (not named) - 0.1 * (column.is_flag or len(column.labels) < 2)

    # Data that is sorted by choice may show only one label in the sample.
    flagged = _flags(source, columns, choice)
    candidates = [each for each in columns if each.labels and each.whole]
    candidates = [each for each in candidates if not (flagged and (each.is_flag or each.name in flagged.flags))]
    scores = list(map(evidence, candidates))
    if flagged and (choice or max(scores, default=0) < 4):
        return flagged
    best = candidates[int(np.argmax(scores))].name if scores else ""
    for ranks in filter(None, (_ranks(columns), _places(columns))):
        if max(scores, default=0) < 3 or best in ranks.flags:
            return ranks
    if not scores or max(scores) <= 0 or (max(scores) < 1 and scores.count(max(scores)) > 1):
        raise InputError(
            f"Cannot tell which column of {source.name} holds the choice. Name it with --choice; the columns are "
            f"{listing(source.columns, 20)}."
        )
    roles = Roles(best)
    if max(scores) < 2.5:
        roles.doubts.append(f"Little suggests that '{roles.choice}' is the choice. If it is not, use --choice.")
    return roles
