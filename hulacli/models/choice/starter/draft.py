"""The guesses for a config, and their trial on all the data."""

import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hulacli.config.data import DataConfig
from hulacli.data.tables.sources import Source
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.choice.inputs.reading import read_state
from hulacli.models.choice.spec import PerAlternative
from hulacli.models.registry import DEFAULT_TYPE, model_class

_MOST_ATTRIBUTES = 30
# How often the meaningless cells of "none of these" may pass for attributes.
BY_CHANCE = 0.01
# If more cases than this share lack an attribute, it is the attribute that is left out.
_MOST_DROPPED = 0.1


@dataclass(frozen=True)
class Draft:
    """`left_out` has the lines that stay comments, each with the reason. `doubts` say what the user has to check,
    and `refusals` what a fit will ask about.

    Alternatives are `unlabelled` if they are only places on a screen, and so get no intercepts and no Sigma. They are
    `unpaired` if it is not known which columns are whose. `amounts` are the attributes that have one slope.
    """

    data: DataConfig
    alternatives: list[str] | dict[str, str]
    outside: str | None = None
    unlabelled: bool = False
    unpaired: bool = False
    available: PerAlternative | None = None
    attributes: dict[str, PerAlternative] = field(default_factory=dict)
    amounts: list[str] = field(default_factory=list)
    left_out: dict[str, tuple[PerAlternative, str]] = field(default_factory=dict)
    characteristics: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    dropped: int = 0
    warnings: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)

    def doubting(self, doubt: str) -> "Draft":
        return replace(self, doubts=[*self.doubts, doubt])


def checked(draft: Draft, source: Source, scratch: Path) -> Draft:
    """The draft, if a fit would take it: as it is, or once a few incomplete cases are dropped."""
    keys = {key: getattr(draft, key) for key in ("alternatives", "outside", "attributes", "available")}
    keys["intercepts"] = not (draft.unlabelled and draft.attributes)
    spec: Any = model_class(DEFAULT_TYPE).Spec.model_validate(keys)
    table = Table(source, draft.data.model_copy(update={"missing": "drop"}), scratch)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        state = read_state(spec, table, None, Path(folder))
    cases, amounts = state["rows"], [name for name in draft.attributes if name not in state["levels"]]
    if draft.attributes and table.dropped - draft.dropped > _MOST_DROPPED * (cases + table.dropped):
        raise InputError(f"{table.dropped:,} cases lack it; if that marks an unavailable alternative, set `available`.")
    return replace(draft, amounts=amounts, dropped=table.dropped, warnings=table.warnings(), refusals=table.doubts())


def pruned(draft: Draft, source: Source, scratch: Path) -> Draft:
    """Without the guesses that fail. They are tried one by one only if they fail together."""
    try:
        if len(draft.attributes) <= _MOST_ATTRIBUTES:
            return checked(draft, source, scratch)
    except InputError:
        pass
    try:
        kept = checked(replace(draft, attributes={}), source, scratch)
    except InputError:
        if not draft.available:
            raise
        kept = checked(replace(draft, attributes={}, available=None), source, scratch)
        reason = "left out, because it rules out a chosen alternative or every one"
        kept = replace(kept, left_out=kept.left_out | {"": (draft.available, reason)})
    for position, (name, value) in enumerate(draft.attributes.items()):
        try:
            if position >= _MOST_ATTRIBUTES:
                raise InputError("not tried.")
            kept = checked(replace(kept, attributes=kept.attributes | {name: value}), source, scratch)
        except InputError as error:
            reason = str(error).removeprefix(source.name).lstrip(":, ").split(". ")[0].rstrip(".")
            kept = replace(kept, left_out=kept.left_out | {name: (value, reason)})
    return kept
