"""Effects as tables for the terminal."""

import re

import numpy as np
import pandas as pd

from hulacli.analysis.effects import Effects, Segmented
from hulacli.analysis.pricing.optimum import GAINS, Optimum
from hulacli.errors import listing
from hulacli.reports import text

_MOST_ACROSS, _LARGEST = 12, 4
_PLUS_OR_MINUS = "± is half the width of the 95% interval; CSV and JSON have its two ends."


def _cells(rows: pd.DataFrame) -> list[str]:
    """`estimate ±half`, all with the decimals that show two digits of a typical half-width."""
    halves = (rows["upper"] - rows["lower"]) / 2
    spread = 10 * (halves[halves > 0].median() if (halves > 0).any() else np.nan)
    return [
        f"{text.number(value + 0.0, spread)} ±{text.number(half, spread)}" if np.isfinite(value) else "-"
        for value, half in zip(rows["estimate"], halves)
    ]


def _wrapped(rows: list[list[str]], width: int) -> str:
    """A table cut into blocks of columns that fit, each with the first column."""
    sizes = [max(map(len, column)) + 2 for column in zip(*rows)]
    blocks: list[list[int]] = [[0]]
    for position in range(1, len(sizes)):
        if len(blocks[-1]) > 1 and sum(sizes[k] for k in [*blocks[-1], position]) - 2 > width:
            blocks.append([0])
        blocks[-1].append(position)
    return "\n\n".join(text.table([[row[k] for k in block] for row in rows]) for block in blocks)


def _matrix(table: pd.DataFrame, width: int) -> str:
    names, columns = list(table["alternative"].unique()), table.groupby("column", sort=False)
    if len(names) <= _MOST_ACROSS:
        return _wrapped([["column", *names], *([name, *_cells(rows)] for name, rows in columns)], width)
    lines = [["column", *["alternative", "effect"] * _LARGEST]]
    for name, rows in columns:
        top = rows.loc[rows["estimate"].abs().fillna(0).nlargest(_LARGEST).index]
        lines.append([name, *(cell for pair in zip(top["alternative"], _cells(top)) for cell in pair)])
    while len(lines[0]) > 3 and len(text.table(lines).partition("\n")[0]) > width:
        lines = [line[:-2] for line in lines]
    return f"{text.table(lines)}\n\nThese are each column's largest effects; CSV and JSON have all {len(names)}."


def _what_if(table: pd.DataFrame, width: int) -> str:
    columns = {key: dict(zip(rows["alternative"], _cells(rows))) for key, rows in table.groupby("quantity", sort=False)}
    rows = [[name, *(cells.get(name, "") for cells in columns.values())] for name in columns["before"]]
    return _wrapped([["alternative", *columns], *rows], width)


def _curves(table: pd.DataFrame, width: int) -> str:
    blocks = []
    for name, rows in table.groupby("column", sort=False):
        cells = {alternative: _cells(curve) for alternative, curve in rows.groupby("alternative", sort=False)}
        grid = rows["value"][: len(rows) // len(cells)]
        labels = [text.number(value, np.ptp(grid)) for value in grid]
        blocks.append(_wrapped([[name, *cells], *map(list, zip(labels, *cells.values()))], width))
    return "\n\n".join(blocks)


def _willingness(table: pd.DataFrame) -> str:
    keys = ["coefficient", "alternative"] if table["alternative"].any() else ["coefficient"]
    across = [key for key in table if re.fullmatch(r"q\d+", key)] + ["mean"] * ("mean" in table)
    rows = [[*keys, "median", "2.5%", "97.5%", *across, *["wrong_sign"] * bool(across)]]
    for _, row in table.iterrows():
        figures = [
            str(row[key]) if np.isinf(row[key]) else text.number(row[key], row["upper"] - row["lower"])
            for key in ("estimate", "lower", "upper", *across)
        ]
        rows.append([*row[keys], *figures, *([f"{row['wrong_sign']:.1%}"] if across else [])])
    return text.table(rows, len(keys))


def _optimum(optimum: Optimum) -> str:
    keys = ["current", "estimate", "lower", "upper"]
    rows = [["", "alternative", "current", "estimate", "2.5%", "97.5%"]]
    for quantity, group in optimum.table.groupby("quantity", sort=False):
        # Two digits of a typical interval's width, and three or four of a typical estimate.
        size = group["estimate"].abs().median()
        spread = np.clip(10 * (group["upper"] - group["lower"]).median(), size / 10, size)
        for place, row in enumerate(group.to_dict("records")):
            figures = [text.number(row[key], spread) for key in keys]
            rows.append(["" if place else quantity, row["alternative"], *figures])
    sellers = [["seller of", "current", "profit", "gain", "2.5%", "97.5%"]]
    for firm in optimum.firms:
        figures = [text.number(firm[key], spread) for key in ("current", "estimate", *GAINS)]
        sellers.append([listing(firm["alternatives"], 4), *figures])
    return f"{text.table(rows, 2)}\n\n{text.table(sellers)}"


def _listed(table: pd.DataFrame) -> str:
    """The columns before the estimate name a row."""
    count, spread = list(table).index("estimate"), 10 * (table["upper"] - table["lower"]).median()
    rows = [[{"lower": "2.5%", "upper": "97.5%"}.get(key, key) for key in table]]
    for row in table.itertuples(index=False):
        names = ["-" if pd.isna(x) else f"{x:.10g}" if isinstance(x, float) else str(x) for x in row[:count]]
        figures = [text.number(x, min(spread, table["estimate"].abs().max())) for x in row[count : count + 3]]
        rows.append([*names, *figures, *(f"{x:.3f}" for x in row[count + 3 :])])
    return text.table(rows, count)


def _body(effects: Effects, width: int) -> str:
    if isinstance(effects, Segmented):
        return "\n\n".join(f"{effects.by} = {value}\n{_body(part, width)}" for value, part in effects.parts.items())
    if isinstance(effects, Optimum):
        return _optimum(effects)
    if effects.kind in _WITH_HALVES:
        return _WITH_HALVES[effects.kind](effects.table, width)
    return (_willingness if effects.kind == "willingness_to_pay" else _listed)(effects.table)


_WITH_HALVES = {"what_if": _what_if, "curves": _curves, "elasticities": _matrix, "marginal_effects": _matrix}


def effects_text(effects: Effects, width: int) -> str:
    notes = [_PLUS_OR_MINUS] * (effects.kind in _WITH_HALVES) + effects.notes
    return "\n\n".join([text.paragraph(effects.title), _body(effects, width), "\n".join(map(text.paragraph, notes))])
