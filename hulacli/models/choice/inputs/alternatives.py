"""The alternatives of a spec: their names and codes, the base, and the outside alternative."""

from hulacli.data.cells.spelling import loose_form
from hulacli.data.choices.alternatives import Alternatives
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.spec import ChoiceSpec, PerAlternative


def names_by_code(given: list[str] | dict[str, str] | None) -> dict[str, str]:
    return dict(given) if isinstance(given, dict) else dict(zip(given or [], given or []))


def name_for(label: str, names: dict[str, str]) -> str | None:
    """The alternative that a config means by a name or a code."""
    for form in (str, loose_form):
        for spellings in (zip(names.values(), names.values()), names.items()):
            if len(found := [name for spelling, name in spellings if form(spelling) == form(label)]) == 1:
                return found[0]
    return None


class AlternativeNames:
    """`listed` has the names in the user's order, and `alternatives` has the base moved to the front."""

    def __init__(self, spec: ChoiceSpec) -> None:
        self._names = names = names_by_code(spec.alternatives)
        self.listed = list(names.values())
        self.outside = None if spec.outside is None else self.name(spec.outside, "model.outside")
        eligible = [name for name in self.listed if spec.intercepts or name != self.outside]
        self.base = self.name(spec.base, "model.base") if spec.base else eligible[0]
        if self.base not in eligible:
            raise InputError(
                f"model.base: with `intercepts: false` the outside alternative, '{self.base}', is the one that has an "
                "intercept, so it cannot be the base. Remove model.base, or name another."
            )
        codes = sorted(names, key=lambda code: names[code] != self.base)
        ordered = [names[code] for code in codes]
        self.alternatives = Alternatives(ordered, codes, None if self.outside is None else ordered.index(self.outside))

    def name(self, label: str, key: str) -> str:
        if (name := label if label in self.listed else name_for(label, self._names)) is None:
            hint = suggestion(label, self.listed) or f" They are {listing(self.listed, 12)}."
            raise InputError(f"{key}: '{label}' is not one of the alternatives.{hint}")
        return name

    def texts(self, value: PerAlternative, key: str) -> dict[str, str]:
        """The expression of each alternative that has one, by name. One for them all leaves out the outside one."""
        if isinstance(value, str):
            return {name: value for name in self.listed if name != self.outside}
        by_name: dict[str, str] = {}
        for label, text in value.items():
            if (name := self.name(label, key)) in by_name:
                raise InputError(f"{key}: the alternative '{name}' is given twice. Keep one of the two.")
            by_name[name] = text
        return by_name
