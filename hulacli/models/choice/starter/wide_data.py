"""Guesses the names of the alternatives, the outside one and the covariates of wide data."""

import re
from dataclasses import replace

from hulacli.data.cells.spelling import folded, is_number
from hulacli.data.covariates.terms import as_expression, in_order
from hulacli.data.guessing.codes import pair_codes
from hulacli.data.guessing.columns import AVAILABILITY_NAME, CHOICE_NAME, OUTSIDE_NAME, Column, Roles
from hulacli.data.guessing.wide_data import families, mentions
from hulacli.data.surveys.tasks import TASK_WORD
from hulacli.data.tables.sources import Source
from hulacli.errors import listing
from hulacli.models.choice.inputs.alternatives import names_by_code
from hulacli.models.choice.spec import PerAlternative
from hulacli.models.choice.starter.draft import Draft

_TASK_PART = re.compile(rf"({TASK_WORD})?\{{task\}}", re.IGNORECASE)
_NO_ANSWER = re.compile(r"0|-\d+|9[789]+")
# A code such as 0 or 99 that has no columns is "none of these" if it is commoner than this, and else no answer.
_MOST_UNANSWERED = 0.02


def _families(columns: dict[str, Column], labels: list[str]) -> dict[str, dict[str, str]]:
    """The fullest first. Where an alternative has parts, such as time_bus_wait, their total stands for it."""
    found = families(columns, labels)
    for pattern, members in found.items():
        for label in labels if len(members) == len(labels) - 1 else []:
            total = re.escape(pattern.replace("{alt}", label)) + r"[\W_]?tot(al)?"
            for name in (name for name in columns if re.fullmatch(total, name, re.IGNORECASE)):
                members.setdefault(label, name)
    return dict(sorted(found.items(), key=lambda pair: -len(pair[1])))


def _bare(columns: dict[str, Column], labels: list[str]) -> list[str]:
    """The alternatives that have no column with anything in it, if the others have a whole family."""
    found = _families(columns, labels).values()
    described = {label for members in found for label, name in members.items() if not columns[name].is_void}
    whole = any(described <= set(members) for members in found)
    return [label for label in labels if label not in described] if whole else labels


def _is_miscounted(columns: dict[str, Column], labels: list[str]) -> bool:
    """As when the codes run from 0 to 2, and the columns from price_1 to price_3."""
    numbered = []
    for pattern in families(columns, labels):
        spelt = re.compile(r"(\d+)".join(map(re.escape, pattern.split("{alt}"))), re.IGNORECASE)
        numbered.append({match[1] for name in columns if (match := spelt.fullmatch(name))})
    return any(len(each) == len(labels) for each in numbered) and set(labels) not in numbered


def _without_columns(draft: Draft, choice: Column, label: str, source: Source) -> Draft:
    """Deals with the one label that no column is named after."""
    share = (choice.frame.labels(choice.name).positions([label]) == 0).mean()
    if not _NO_ANSWER.fullmatch(label) or share > _MOST_UNANSWERED:
        doubt = f"No column describes '{label}', so it is taken to be \"none of these\"."
        return replace(draft if OUTSIDE_NAME.match(label) else draft.doubting(doubt), outside=label)
    where = f"{as_expression(choice.name, source)} != {label}"
    kept = {code: name for code, name in names_by_code(draft.alternatives).items() if code != label}
    return replace(
        draft.doubting(f"'{choice.name}' is {label} in a few rows, which are taken as unanswered and left out."),
        data=draft.data.model_copy(update={"where": where}),
        alternatives=kept if isinstance(draft.alternatives, dict) else list(kept),
    )


def _shortened(columns: dict[str, Column], labels: list[str]) -> dict[str, str]:
    """A name for each label, if columns such as party_1 have only a word of labels such as Candidate 1."""
    for end in (-1, 0):
        words = {label: (re.findall(r"\d+|[^\W\d_]+", label) or [label])[end] for label in labels}
        words = {label: word for label, word in words.items() if word != label and (len(word) == 1 or word.isdigit())}
        found = [each for each in families(columns, list(words.values())).values() if len(each) == len(words)]
        distinct = len({*words.values(), *labels}) == len(words) + len(labels)
        if found and distinct and not _is_miscounted(columns, list(words.values())):
            return {label: words.get(label, label) for label in labels}
    return {}


def with_names(draft: Draft, roles: Roles, source: Source) -> Draft:
    """With the alternatives named as the columns name them, and with the outside one."""
    columns, labels = {column.name: column for column in roles.others}, list(draft.alternatives)
    labels = [label for label in labels if label != draft.outside]
    choice, bare = Column(roles.choice, roles.sample), _bare(columns, labels)
    if roles.placed and bare == labels:
        return replace(draft, alternatives=_shortened(columns, labels) or labels)
    if roles.shown:
        return draft
    if roles.flags:
        return replace(draft, outside=bare[0]) if len(bare) == 1 and not draft.outside else draft
    if bare == labels and (short := _shortened(columns, labels)):
        draft = replace(draft, alternatives=short)
        bare = _bare(columns, list(short.values()))
        return _without_columns(draft, choice, bare[0], source) if len(bare) == 1 else draft
    miscounted = _is_miscounted(columns, labels)
    if not bare and not miscounted:
        return draft
    if len(bare) == 1 and not miscounted and (is_number(bare[0]) or OUTSIDE_NAME.match(bare[0])):
        return _without_columns(draft, choice, bare[0], source)
    odd = [label for label in labels if _NO_ANSWER.fullmatch(label) or OUTSIDE_NAME.match(label)][:1]
    attempts = [in_order(labels), *(in_order(set(labels) - set(odd)) for _ in odd if len(labels) > 2)]
    pairings = [found for codes in attempts if (found := pair_codes(choice, codes, roles.others))]
    for by_code, unsure in ((pairing.by_code, pairing.unsure) for pairing in pairings if pairing.by_code):
        # A label that some column is named after cannot stand for another.
        if all(is_number(code) or code in bare or mentions(name, code) for code, name in by_code.items()):
            named = replace(draft, alternatives={label: by_code.get(label, label) for label in labels})
            pairs = listing((f"{code} is {name}" for code, name in by_code.items()), 20)
            doubt = f"The codes are named by the columns that the choices follow: {pairs}."
            if unsure:
                doubt += f" The choices cannot tell {listing(unsure, 20)} apart, which go by the columns' order."
            named = named.doubting(doubt)
            return named if len(by_code) == len(labels) else _without_columns(named, choice, odd[0], source)
    if pairings and (miscounted or len(bare) == len(labels)):
        names = pairings[0].names
        return replace(draft, unpaired=True).doubting(
            f"The data does not show which value of '{roles.choice}' goes with which of {listing(names, 20)}, so their "
            f"columns are not used. Name them, as in alternatives: {{{in_order(labels)[0]}: {names[0]}, ...}}, and "
            "add attributes."
        )
    return draft


def with_wide_columns(draft: Draft, roles: Roles, source: Source) -> tuple[Draft, dict[str, list[Column]]]:
    """Also, for each attribute, its sampled values for each alternative but the outside one."""
    columns = {column.name: column for column in roles.others}
    labels = list(names_by_code(draft.alternatives).values())
    inside = [label for label in labels if label != draft.outside]
    available, attributes, left_out, used, values = None, dict[str, PerAlternative](), {}, set[str](), {}
    partial: dict[str, set[str]] = {}
    for pattern, members in {} if draft.unpaired else _families(columns, inside).items():
        if used & set(members.values()):
            continue
        used.update(members.values())
        members = {label: column for label, column in members.items() if not columns[column].is_empty} or members
        name = re.sub(r"[\W_]+", "_", _TASK_PART.sub("_", pattern).replace("{alt}", "_")).strip("_").lower() or "value"
        while name in attributes:
            name += "_"
        each = {label: as_expression(column, source) for label, column in members.items()}
        value: PerAlternative = each
        complete = len(members) == len(inside)
        flags = all(columns[column].is_flag for column in members.values())
        offers = flags and AVAILABILITY_NAME.search(name) and not available
        if offers and draft.outside and (own := source.find(pattern.replace("{alt}", draft.outside))) in columns:
            each[draft.outside] = as_expression(str(own), source)
        elif complete and all(folded(pattern.replace("{alt}", label)) == folded(members[label]) for label in members):
            value = pattern if re.fullmatch(r"([^\W\d]|\{\w+\})([\w.]|\{\w+\})*", pattern) else f"`{pattern}`"
        if offers:
            available = value
        elif flags and (CHOICE_NAME.search(name) or name == folded(roles.choice)):
            continue  # the choice again, as dummies
        else:
            partial[name] = set() if complete else set(inside) - set(members)
            attributes[name], values[name] = value, [columns[column] for column in members.values()]
    rest = [name for name, column in columns.items() if name not in used and column.could_be_covariate]
    strays = [name for name in rest if any(mentions(name, label) for label in labels if len(label) > 2)]
    for name, lacking in partial.items():
        if any(mentions(stray, label) for stray in strays for label in lacking):  # which may be its missing part
            left_out[name] = (attributes.pop(name), "an alternative that is not named would get 0")
        elif lacking:
            draft = draft.doubting(f"{name}: taken not to apply to {listing(sorted(lacking))}, and so as 0 there.")
    if strays and not draft.unpaired:
        draft = draft.doubting(f"No attribute was made of {listing(strays, 8)}, which may describe one alternative.")
    return replace(draft, available=available, attributes=attributes, left_out=left_out, characteristics=rest), values
