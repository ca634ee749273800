"""Writes a draft as commented YAML."""

import re
import textwrap
from typing import Any

import yaml

from hulacli.config.data import DataConfig
from hulacli.data.guessing.columns import AVAILABILITY_NAME
from hulacli.models.choice.starter.draft import Draft

_MOST_SUGGESTIONS = 30
_PRICE_NAME = re.compile(r"price|cost|fare|(?<![a-z])(fee|p|co)(?![a-z])", re.IGNORECASE)
_RESERVED = ("null", "yes", "no", "on", "off", "true", "false")


def _yaml(value: Any) -> str:
    """On one line, and in quotes unless it is plainly a word."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if isinstance(value, int):
        return str(value)
    if re.fullmatch(r"[\w/][\w./-]*", value) and value.lower() not in _RESERVED:
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=2**30).strip()


def _line(text: str, comment: str = "") -> str:
    return f"{text:<34}  # {''.join(filter(str.isprintable, comment))}" if comment else text


def _answer_lines(data: DataConfig) -> list[str]:
    choice = "a flag for each alternative" if data.choice_pattern else "the chosen alternative"
    rows = "a respondent, and {task} the task's number" if data.by_task else "a case"
    by_concept = data.long and bool(data.case)
    meanings = {
        "choice": "says which row of each case is chosen" if by_concept else f"{choice}; each row is {rows}",
        "rank": "the alternative in each place, the best first" if isinstance(data.rank, list) else "smallest is best",
        "best": "with the worst, a ranking in which the others are tied",
        "worst": "",
        "would_buy": "on a no, `outside` stands above the choice",
        "quantity": "so many choices of each row",
        "tasks": "what {task} stands for in the first task, the second, ...",
    }
    return [_line(f"  {key}: {_yaml(value)}", text) for key, text in meanings.items() if (value := getattr(data, key))]


def _data_lines(draft: Draft, paths: list[str], doubtful: str | None) -> list[str]:
    data, long = draft.data, draft.data.long
    lines = ["data:", f"  path: {_yaml(paths[0])}", *_answer_lines(data)]
    if data.design:
        lines += [_line("  design:", "what each task showed"), f"    path: {_yaml(paths[1])}"]
        lines.append(_line(f"    match: {_yaml(data.design.match)}", "this file's column, or `task`: the design's"))
    if data.case:
        lines.append(
            _line(f"  case: {_yaml(data.case)}", "the rows of one choice" if long else "copied to predictions")
        )
    if data.alternative:
        lines.append(_line(f"  alternative: {_yaml(data.alternative)}", "an absent row is an unavailable alternative"))
    elif data.layout == "qualtrics":
        lines.append(_line("  layout: qualtrics", "the attributes are in the fields F-1-1, F-1-1-1, ..."))
    elif long:
        lines.append(_line("  layout: long", "the rows of a case are alternatives 1, 2, ..."))
    if data.person:
        lines.append(_line(f"  person: {_yaml(data.person)}", "who chose; the intervals allow for repeated choices"))
    elif doubtful:
        lines.append(_line(f"  # person: {_yaml(doubtful)}", "left out, because some cases have none, or two"))
    else:
        lines.append(_line("  # person: household", "who chose, if anyone chose more than once"))
    if draft.dropped:
        lines.append(_line("  missing: drop", f"cases with a missing value, now {draft.dropped:,}, are left out"))
    lines += [f"  {key}: {_yaml(value)}" for key in ("encoding", "decimal", "sheet") if (value := getattr(data, key))]
    lines += ["  keep_totals: true"] * bool(data.keep_totals)
    return [
        *lines,
        _line(f"  where: {_yaml(data.where)}" if data.where else "  # where: year >= 2020", "keep only some rows"),
        _line("  # weight: survey_weight", "sampling weights"),
        _line(
            f"  categorical: {_yaml(data.categorical)}" if data.categorical else "  # categorical: [region]",
            "columns whose numbers are codes, not amounts",
        ),
        _line("  # holdout: 0.2", "a random share of cases, for out-of-sample scores"),
    ]


def _model_lines(draft: Draft) -> list[str]:
    lines = [
        "model:",
        _line("  # type: multinomial-logit", "in place of the probit; it takes no `covariance` key"),
        _line(
            f"  alternatives: {_yaml(draft.alternatives)}",
            "" if draft.unlabelled else "most chosen first; the first is the base",
        ),
    ]
    if draft.outside:
        lines.append(_line(f"  outside: {_yaml(draft.outside)}", '"none of these": it has no attributes'))
    if draft.unlabelled:
        lines.append(_line("  intercepts: false", "the alternatives seem to be only places in a list"))
    left_out = dict(draft.left_out)
    if draft.available:
        lines.append(_line(f"  available: {_yaml(draft.available)}", "0 where an alternative is not on offer"))
    elif "" in left_out:
        value, reason = left_out.pop("")
        lines.append(_line(f"  # available: {_yaml(value)}", reason))
    elif not draft.data.long:
        lines.append(_line('  # available: "{alt}_AV"', "if some alternatives are not always on offer"))
    lines.append(_line("  attributes:", "vary by alternative; one coefficient each"))
    lines += [f"    {_yaml(name)}: {_yaml(value)}" for name, value in draft.attributes.items()]
    lines += [_line(f"    # {_yaml(name)}: {_yaml(value)}", reason) for name, (value, reason) in left_out.items()]
    if not draft.attributes:
        lines.append(_line('    # log_price: "log(price_{alt})"', "none was found, and Sigma needs one"))
    traits = [name for name in draft.characteristics if not AVAILABILITY_NAME.search(name)]
    suggested = _yaml(traits[:_MOST_SUGGESTIONS] or ["income"])
    price = min(filter(_PRICE_NAME.search, draft.amounts), key=lambda name: name.count("_"), default=None)
    tastes = [_line("  # random: all", "gives each person their own coefficients")]
    tastes += (
        [_line(f"  # sign: {_yaml({price: 'negative'})}", "with it, a log-normal one: nobody likes to pay")]
        if price
        else []
    )
    return [
        *lines,
        "  # Characteristics vary by case, and get a coefficient for each alternative but the base:",
        f"  # characteristics: {suggested}",
        _line("  covariance: independent", "for the same reason as `intercepts`")
        if draft.unlabelled
        else _line("  # covariance: full", "or {factors: 1}, the default above 4 alternatives"),
        *tastes * bool(draft.data.person),
    ]


def config_text(draft: Draft, paths: list[str], doubtful: str | None) -> str:
    """`doubtful` is a column that is named like the person, but cannot be one."""
    doubts = ("".join(filter(str.isprintable, doubt)) for doubt in draft.doubts)
    lines = [
        "# A starting point, guessed from the columns. Check it with `hula fit --dry-run`.",
        *(textwrap.fill(doubt, 110, initial_indent="# CHECK: ", subsequent_indent="#   ") for doubt in doubts),
        *_data_lines(draft, paths, doubtful),
        *_model_lines(draft),
        "# sampler:",
        _line("#   seed: 1", "for the same draws every time"),
    ]
    return "\n".join(lines) + "\n"
