"""Gathers columns of draws such as `intercept[B]` and `sigma[B,C]` into arrays with named dimensions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

# A name with = is the level of a categorical, whose brackets are the user's text, as in `age=[20,30]`.
_INDEXED = re.compile(r"([^\[=]+)\[(.+)\]", re.DOTALL)


@dataclass(frozen=True)
class Variable:
    """`columns` has its entries, row by row, and `dimensions` the labels along each axis."""

    name: str
    columns: list[str]
    dimensions: dict[str, list[str]] = field(default_factory=dict)


def _by_alternative(names: Sequence[str], others: list[str]) -> list[Variable]:
    """Labels may hold commas and brackets, so names are built from the labels and looked up, never split."""
    positions, ending = range(len(others)), f"[{others[0]}]"
    sigma = [f"sigma[{others[min(i, j)]},{others[max(i, j)]}]" for i in positions for j in positions]
    candidates = [Variable("sigma", sigma, {"alternative": others, "other_alternative": others})]
    for stem in (name.removesuffix(ending) for name in names if name.endswith(ending)):
        if sum(name.startswith(f"{stem}[") for name in names) == len(others):  # else the base has an entry too
            candidates.append(Variable(stem, [f"{stem}[{other}]" for other in others], {"alternative": others}))
    left, found = set(names), []
    for candidate in candidates:
        if left.issuperset(candidate.columns):
            left.difference_update(candidate.columns)
            found.append(candidate)
    return found


def gather(names: Sequence[str], others: list[str]) -> list[Variable]:
    """Every name in one variable, in the order given. `others` are a choice model's non-base alternatives."""
    variables = _by_alternative(names, others) if others else []
    placed = {column for variable in variables for column in variable.columns}
    families: dict[str, dict[str, str]] = {}
    for name in (name for name in names if name not in placed):
        if indexed := _INDEXED.fullmatch(name):
            families.setdefault(indexed[1], {})[indexed[2]] = name
        else:
            variables.append(Variable(name, [name]))
    variables += [Variable(stem, list(each.values()), {f"{stem}_dim": list(each)}) for stem, each in families.items()]
    order = {name: position for position, name in enumerate(names)}
    return sorted(variables, key=lambda variable: order[variable.columns[0]])
