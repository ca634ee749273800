"""Recognises the answers that are more than a choice: a best and a worst, "would you buy it?", and quantities."""

import re
from collections.abc import Callable

import numpy as np

from hulacli.data.cells.spelling import loose_form
from hulacli.data.choices.answers import purchase_marks
from hulacli.data.choices.marks import NO, OTHER, YES
from hulacli.data.covariates.terms import as_expression
from hulacli.data.guessing.columns import ALTERNATIVE_NAME, CHOICE_NAME, PURCHASE_NAME, Column, Roles
from hulacli.data.guessing.long_data import alternative_candidates, case_candidates, counts_rows
from hulacli.data.guessing.wide_data import families, patterns
from hulacli.data.tables.sources import Source

# The last is Sawtooth's.
_OPPOSITES = {"best": "worst", "Best": "Worst", "BEST": "WORST", "most": "least", "Most": "Least", "MOST": "LEAST"}
_OPPOSITES |= {"{task}_b": "{task}_w"}
_QUANTITY_NAME = re.compile(r"quant|qty|units|volume|chips|points|alloc|^(count|n|times)$", re.IGNORECASE)
_POSITION_NAME = re.compile(r"pos|order|slot|place|concept|^alt", re.IGNORECASE)


def worst_for(best: str, exists: Callable[[str], object]) -> str | None:
    """The name of the worst, if this is named like the best."""
    names = (best.replace(word, opposite) for word, opposite in _OPPOSITES.items() if word in best)
    return next(filter(exists, names), None)


def best_and_worst(columns: list[Column]) -> tuple[str, str] | None:
    """Two columns, or two patterns of flags, unless another is named like the choice."""
    few = {column.name: column for column in columns if column.labels and column.whole}
    pairs = {name: worst for name in few if (worst := worst_for(name, few.__contains__))}
    if not pairs or any(CHOICE_NAME.search(x) and x not in (*pairs, *pairs.values()) for x in few):
        return None
    flags = patterns(name for name in pairs if few[name].is_flag)
    best = max(flags, key=lambda pattern: (len(flags[pattern]), len(pattern)), default=next(iter(pairs)))
    return (best, worst) if (worst := worst_for(best, bool)) else None


def with_worst(roles: Roles, worst: str) -> None:
    """The roles were found for the best."""
    own = re.compile(".+".join(map(re.escape, worst.split("{alt}"))), re.IGNORECASE)
    roles.keys |= {"choice": None, "best": roles.choice, "worst": worst}
    roles.others = [column for column in roles.others if not own.fullmatch(column.name)]
    if roles.unseen:  # those cases were skipped
        roles.unseen, roles.doubts = None, []
    without_places(roles)


def without_places(roles: Roles) -> None:
    """The alternatives of a best and a worst are the items, and not their places on the screen."""
    if roles.long and (case := roles.case):
        told = list(alternative_candidates([*filter(None, [roles.alternative]), *roles.others], case))
        places = [x for x in told if _POSITION_NAME.search(x.name) and counts_rows(x, case)]
        items = [x for x in told if x not in places and ALTERNATIVE_NAME.search(x.name)]
        if items and roles.alternative in (None, *places) and "alternative" not in roles.keys:
            roles.alternative = items[0]
        roles.others = [column for column in roles.others if column not in (*places, roles.alternative)]


def scored_best_worst(columns: list[Column], choice: str | None) -> Roles | None:
    """If a column of long data has one 1 and one -1 in each case, and otherwise 0."""
    for column in (
        x for x in columns if choice in (None, x.name) and set(map(loose_form, x.labels)) == {"-1", "0", "1"}
    ):
        values = column.frame.numbers(column.name)
        for case in case_candidates(columns):
            once = [np.bincount(case.codes, values == score) == 1 for score in (1, -1)]
            items = [x for x in alternative_candidates(columns, case) if x is not column]
            if items and np.all(once, axis=0).mean() > 0.9:
                doubt = f"'{column.name}' is taken to be 1 for the best and -1 for the worst."
                return Roles(
                    column.name, True, case, items[0], doubts=[doubt], ranked=True, keys={"rank": f"-`{column.name}`"}
                )
    return None


def shown_items(roles: Roles, source: Source) -> str | None:
    """For wide data with columns such as item_1 that list the alternatives on offer: an expression for those."""
    chosen = roles.sample.labels(roles.choice)
    listing = {x.name: x for x in roles.others if set(x.labels) & set(chosen.levels)}
    for members in patterns(listing).values():
        there = [roles.sample.labels(name).positions(chosen.levels) == chosen.codes for name in members.values()]
        if len(chosen.levels) > len(members) and np.any(there, axis=0)[chosen.codes >= 0].mean() > 0.99:
            roles.others = [column for column in roles.others if column.name not in members.values()]
            return " or ".join(f"{as_expression(name, source)} == '{{alt}}'" for name in members.values())
    return None


def with_purchase(roles: Roles, source: Source) -> None:
    """Finds the second answer of a dual response."""
    for column in (each for each in roles.others if PURCHASE_NAME.search(each.name) and len(each.labels) > 1):
        marks, text = purchase_marks(column.frame, column.name), column.name
        if set(map(loose_form, column.labels)) == {"1", "2"}:
            text = f"{as_expression(column.name, source)} == 1"
        elif OTHER in marks or YES not in marks or NO not in marks:
            continue
        roles.keys["would_buy"] = text
        roles.others = [each for each in roles.others if each is not column]
        roles.doubts.append(
            f'`{text}` is taken to say whether the choice would be bought, rather than "none of these". If it does '
            "not, correct or remove data.would_buy."
        )
        return


def quantity_roles(columns: list[Column], choice: str | None) -> Roles | None:
    """If a column of long data holds counts, of which a case has several, and some are 0 or their sum is fixed."""
    named = [x for x in columns if x.name == choice or (not choice and _QUANTITY_NAME.search(x.name))]
    named += [x for x in columns if not choice and CHOICE_NAME.search(x.name)]
    names = [column.name for column in columns]
    for column in (each for each in named if each.numeric and each.whole and not families(names, each.labels)):
        values = np.nan_to_num(column.frame.numbers(column.name))
        for case in case_candidates(columns) if values.min() >= 0 and values.max() > 1 else []:
            totals, several = np.bincount(case.codes, values), np.bincount(case.codes, values > 0) > 1
            fixed = (totals == totals[0]).mean() > 0.9 and _QUANTITY_NAME.search(column.name)
            if column.name in case.parts or column.pairs_with(case) < 1.1 * case.distinct or several.mean() < 0.1:
                continue
            for label in alternative_candidates(columns, case) if fixed or values.min() == 0 else []:
                if label is not column and ALTERNATIVE_NAME.search(label.name):
                    doubt = f"'{column.name}' is taken for how many times each row was chosen, and not for a rating."
                    keys = {"choice": None, "quantity": column.name}
                    return Roles(column.name, True, case, label, doubts=[doubt], keys=keys)
    return None
