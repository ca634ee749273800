"""Plain-text tables and paragraphs for the terminal."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hulacli.analysis.diagnosis import Diagnosis

_WIDTH = 100
_MOST_ROWS, _LARGEST_FAMILY, _MOST_SIGMAS = 120, 63, 15
_VARIANCE = re.compile(r"sigma\[(.*),\1\]", re.DOTALL)


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Columns side by side: the first few flush left, the numbers flush right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = (
        "  ".join(
            cell.ljust(width) if i < text_columns else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths))
        )
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def paragraph(text: str, first: str = "") -> str:
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=" " * len(first), **options)


def number(value: float, spread: float) -> str:
    """With as many decimals as show three digits of `spread`."""
    if not np.isfinite(value):
        return "-"
    decimals = 2 - int(np.floor(np.log10(spread))) if 0 < spread < np.inf else 3
    return f"{value:.{max(decimals, 0)}f}" if -7 < decimals < 9 else f"{value:.3e}"


def coefficient_rows(summary: pd.DataFrame) -> list[list[str]]:
    rows = [["parameter", "mean", "sd", "2.5%", "97.5%", "ess", "r_hat"]]
    for name, row in summary.iterrows():
        estimates = [number(row[column], row["sd"]) for column in ("mean", "sd", "q2.5", "q97.5")]
        rows.append([str(name), *estimates, number(row["ess_bulk"], 100), number(row["r_hat"], 0.1)])
    return rows


def _digest(name: str, family: pd.DataFrame) -> str:
    means, deviations = family["mean"], family["sd"]
    spread = max(deviations.median(), 1e-4)
    return paragraph(
        f"{len(family):,} {name}: from {number(means.min(), spread)} for {means.idxmin()} to "
        f"{number(means.max(), spread)} for {means.idxmax()}, with a median sd of {number(spread, spread)}."
    )


def coefficients(summary: pd.DataFrame) -> str:
    """A row for each parameter, but a sentence for each family that has too many, such as the entries of Sigma."""
    families, digests = summary.index.str.replace(r"\[.*", "", regex=True), dict[str, str]()
    for name, family in summary.groupby(families, sort=False):
        if name == "sigma" and len(family) > _MOST_SIGMAS:
            variance = np.array([bool(_VARIANCE.fullmatch(each)) for each in family.index])
            digests[name] = _digest("variances", family[variance]) + "\n" + _digest("covariances", family[~variance])
        elif len(family) > _LARGEST_FAMILY:
            digests[str(name)] = _digest(f"of {name}", family)
    listed = summary[~families.isin(digests)][:_MOST_ROWS]
    rest = [f"summary.csv has all {len(summary):,} rows."] * (len(listed) < len(summary))
    return "\n".join([table(coefficient_rows(listed)), *digests.values(), *rest])


def score_rows(scores: dict[str, dict[str, Any]]) -> list[list[str]]:
    keys = [key for key in next(iter(scores.values())) if key != "cases"]
    keys = sorted(keys, key=lambda key: (keys.index(key.removeprefix("naive_")), key.startswith("naive_")))
    rows = [["sample", "cases", *("naive" if key.startswith("naive_") else key.replace("_", "-") for key in keys)]]
    return rows + [
        [part, f"{values['cases']:,}", *(f"{values[key]:.4f}" for key in keys)] for part, values in scores.items()
    ]


def verdict(diagnosis: Diagnosis) -> str:
    return "\n".join(
        [*(paragraph(warning, "Warning: ") for warning in diagnosis.warnings), paragraph(diagnosis.verdict)]
    )


def checks(diagnosis: Diagnosis) -> str:
    marks = [("ok    " if not check.advice else "note  ") if check.passed else "FAIL  " for check in diagnosis.checks]
    return "\n".join(paragraph(check.finding, mark) for check, mark in zip(diagnosis.checks, marks))


def understanding(facts: dict[str, Any]) -> str:
    """What `hula fit --dry-run` prints."""
    cases = facts["cases"]
    lines = [f"cases: {cases['in']:,}" + (f", and {cases['out']:,} held out" if "out" in cases else "")]
    lines += [f"rows filtered out: {facts['filtered_rows']:,}"] * bool(facts["filtered_rows"])
    for name, value in facts["model"].items():
        if isinstance(value, dict):
            rows = [
                [f"  {key}", f"{each:.4f}" if isinstance(each, float) else str(each)] for key, each in value.items()
            ]
            lines += [f"{name}:", table(rows)]
        else:
            lines.append(f"{name}: {value}")
    lines.append(paragraph(", ".join(facts["parameters"]), f"parameters ({len(facts['parameters'])}): "))
    lines.append(f"order of a preconditioner's {len(facts['coordinates'])} entries:")
    lines.append(table([[f"{position:5}", name] for position, name in enumerate(facts["coordinates"], 1)], 2))
    lines.append(paragraph(f"{facts['method']} ({facts['method_reason']})", "method: "))
    return "\n".join(lines + [paragraph(warning, "Warning: ") for warning in facts["warnings"]])
