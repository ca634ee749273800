"""The terms that a model might lack, each with its score, its picture and the keys that would add it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from hulacli.analysis.misfit.residuals import Residuals
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.spec import PerAlternative
from hulacli.numerics.arrays import Array

_BINS, _MOST_PAIRED, _MOST_FACTORS = 8, 8, 3
_STEPS, _KINKS = np.arange(1, 20) / 20, (0.25, 0.5, 0.75)
# A step leaves a column without elasticities, so it has to do clearly better than a smooth bend.
_STEP_MERIT = 0.8
# A column or a call, which needs no parentheses.
_ONE_VALUE = re.compile(r"[\w{}]+(\([^()]*\))?")

# The names of some groups, and [case, alternative] the group of each, or -1.
Groups = tuple[list[str], Array]


@dataclass(frozen=True)
class Candidate:
    """`scores` are [case]. Those of a `variance` count only if positive. `across` says what the `groups` are.

    If the remedy adds another term than the one that is tested, its scores are `added`. Their variance is divided by
    the `evidence`, as `Residuals` gives it.
    """

    kind: str
    coefficient: str | None
    finding: str
    remedy: dict[str, Any]
    scores: Array
    across: str
    groups: Callable[[], Groups]
    variance: bool = False
    merit: float = 1.0
    added: Array | None = None
    evidence: float = 1.0


def _binned(values: Array) -> Groups:
    """By the quantiles of those that are not NaN."""
    known = values[np.isfinite(values)]
    edges = np.unique(np.quantile(known, np.arange(_BINS) / _BINS, method="lower"))
    groups = np.where(np.isfinite(values), edges.searchsorted(values, side="right") - 1, -1)
    ends = ([f"{end(values[groups == k]) + 0.0:.3g}" for end in (np.min, np.max)] for k in range(len(edges)))
    return [" to ".join(dict.fromkeys(each)) for each in ends], groups


def _habit(design: Design, found: Residuals, own: dict[str, Any]) -> Iterator[Candidate]:
    sample, names = found.sample, design.alternatives.names
    if sample.last is None or design.spec.habit:
        return
    term = last = sample.last[:, None] == np.arange(len(names))
    if not design.spec.has_tastes:
        # Tastes make any other choice of a person's as telling as their last, and only a habit sets the last apart.
        rest = sample.totals(sample.chosen) - sample.chosen
        term = (last - rest / np.maximum(rest.sum(axis=1, keepdims=True), 1)) * (sample.last >= 0)[:, None]
    scores = found.of_term(term)
    yield Candidate(
        "habit",
        None,
        f"People repeat their last choice {'more' if sample.weights @ scores > 0 else 'less'} often than predicted.",
        own | ({"data.order": sample.order} if sample.order else {}) | {"model.habit": True},
        scores,
        "chosen last time",
        lambda: (names, np.where(last, np.arange(len(names)), -1)),
        added=found.of_term(last),
        evidence=found.evidence(last),
    )


def _rewritten(given: PerAlternative, form: str) -> PerAlternative:
    if not isinstance(given, str):
        return {name: str(_rewritten(text, form)) for name, text in given.items()}
    return (form.replace("({})", "{}") if _ONE_VALUE.fullmatch(given) else form).format(given)


def _added(attributes: dict[str, PerAlternative], name: str, value: PerAlternative) -> dict[str, Any]:
    """All of them anew, if they may have been given as a list, which takes no key, or the name would split a key."""
    listed = all(isinstance(text, str) and text.strip("`") == key for key, text in attributes.items())
    if listed or "." in name:
        return {"model.attributes": attributes | {name: value}}
    return {f"model.attributes.{name}": value}


def _rounded(values: Array, quantiles: Any) -> list[float]:
    """Round numbers near some quantiles, with values on both sides."""
    spread = np.ptp(np.quantile(values, [0.05, 0.95])) or np.ptp(values)
    knots = np.unique(np.quantile(values, quantiles).round(-int(np.floor(np.log10(spread / 6)))))
    return [knot + 0.0 for knot in knots.tolist() if values.min() < knot <= values.max()]


def _shapes(design: Design, found: Residuals) -> Iterator[Candidate]:
    taken = {*design.spec.attributes, *design.spec.characteristics}
    for name, values in found.sample.numbers.items():
        if len(np.unique(known := values[np.isfinite(values)])) < 3:
            continue
        forms = [("squared", "is curved", "({}) ** 2", values**2)]
        for knot in _rounded(known, _KINKS):
            form = f"max({{}}, {knot:.12g})"
            forms.append(("kink", f"changes its slope near {knot:.12g}", form, np.maximum(values, knot)))
        for knot in _rounded(known, _STEPS):
            forms.append(("step", f"jumps near {knot:.12g}", f"({{}}) < {knot:.12g}", values < knot))
        for label, words, form, term in forms:
            new = next(x for k in range(1, len(taken) + 2) if (x := f"{name}_{label}{k if k > 1 else ''}") not in taken)
            yield Candidate(
                "shape",
                name,
                f"Utility is not a straight line in {name}: it {words}.",
                _added(design.spec.attributes, new, _rewritten(design.spec.attributes[name], form)),
                found.of_term(own := np.nan_to_num(term * 1.0)),
                name,
                partial(_binned, values),
                merit=_STEP_MERIT if label == "step" else 1.0,
                evidence=found.evidence(own, np.nan_to_num(values)),
            )


def _leaning(found: Residuals, terms: list[Array], panel: bool) -> Groups:
    """How far the person's earlier choices favour each alternative's terms, or else how unusual those are."""
    sample, index = found.sample, np.zeros(found.predicted.shape)
    for term in terms:
        term = term - (found.predicted * term).sum(axis=1, keepdims=True)
        term /= term.std() or 1.0
        index += term * sample.earlier((term * sample.chosen).sum(axis=1))[:, None] if panel else term**2
    later = sample.earlier(np.ones(len(index)))[:, None] > 0 if panel else True
    return _binned(np.where(sample.offered & later, index.round(9), np.nan))


def _tastes(design: Design, found: Residuals, own: dict[str, Any], random: list[str]) -> Iterator[Candidate]:
    """`random` has the coefficients that vary already. Without repeated choices an intercept's spread is more error."""
    spec, sample, count = design.spec, found.sample, len(design.listed)
    panel, columns = len(sample.starts) < len(sample.offered), {}
    if panel and spec.intercepts:
        units = (np.broadcast_to(each, sample.offered.shape) for each in np.eye(count)[1:])
        columns["intercept"] = dict(zip(design.coefficient_names, units))
    for covariate, _ in design.attributes:
        if covariate.name in spec.attributes:
            columns[covariate.name] = {
                x: sample.attributes[:, design.attribute_names.index(x)] for x in covariate.names
            }
    for name, each in columns.items():
        if terms := [term for coefficient, term in each.items() if spec.has_classes or coefficient not in random]:
            what = "liking for each alternative" if name == "intercept" else f"taste for {name}"
            more = {"model.random": [*(spec.random or []), name]}
            yield Candidate(
                "tastes",
                name,
                f"People differ in their {what} more than the model allows.",
                own | ({"model.classes": (spec.classes or 1) + 1} if spec.has_classes else more),
                np.sum([(found.of_taste if panel else found.of_error)(term) for term in terms], axis=0),
                "lean of earlier choices" if panel else f"how unusual its {name} is",
                partial(_leaning, found, terms, panel),
                variance=True,
            )


def _closer(design: Design, pair: list[str]) -> dict[str, Any]:
    """The keys that let two alternatives be closer substitutes, if there are any."""
    keys = design.spec.model_dump()
    if "nests" not in keys:
        factors = keys["covariance"]["factors"] if isinstance(keys["covariance"], dict) else 0
        if keys["covariance"] == "full" or factors >= _MOST_FACTORS:
            return {}
        return {"model.covariance": "full" if len(design.listed) <= 4 else {"factors": factors + 1}}
    nests = {name: list(map(design.name_of, members)) for name, members in (keys["nests"] or {}).items()}
    joined = [name for name, members in nests.items() if set(members) & set(pair)]
    members = list(dict.fromkeys([*(x for name in joined for x in nests[name]), *pair]))
    if len(members) == len(design.listed) or members in nests.values():
        return {}
    others = {name: each for name, each in nests.items() if name not in joined}
    return {"model.nests": others | {joined[0] if joined else "_".join(pair): members}}


def _rivalry(found: Residuals, pair: list[int]) -> Groups:
    """For each of the two, the other's share of what it leaves."""
    index, own = np.full(found.predicted.shape, np.nan), found.predicted[:, pair]
    index[:, pair] = np.where(found.sample.offered[:, pair], own[:, ::-1] / np.maximum(1 - own, 1e-9), np.nan)
    return _binned(index.round(3))


def _substitutes(design: Design, found: Residuals) -> Iterator[Candidate]:
    sample, names = found.sample, design.alternatives.names
    popular = np.sort(np.argsort(-sample.weights @ sample.chosen, kind="stable")[:_MOST_PAIRED]).tolist()
    for pair in map(list, combinations(popular, 2)) if len(names) > 2 else []:
        if remedy := _closer(design, named := [names[k] for k in pair]):
            yield Candidate(
                "substitution",
                None,
                f"{named[0]} and {named[1]} are closer substitutes than the model allows.",
                remedy,
                found.of_error(np.isin(range(len(names)), pair) * sample.offered * 1.0),
                "pull of the other of the two",
                partial(_rivalry, found, pair),
                variance=True,
            )


def candidates(design: Design, found: Residuals, random: list[str], declared: bool) -> list[Candidate]:
    """The sample's people may not have been `declared` in the config."""
    own = {"data.person": found.sample.person} if found.sample.person and not declared else {}
    kinds = _habit(design, found, own), _shapes(design, found), _tastes(design, found, own, random)
    return [each for kind in (*kinds, _substitutes(design, found)) for each in kind]
