"""The report's opening sections, for a client: importances, part-worths, willingness to pay and latent classes."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from hulacli.analysis.lineups.attributes import Attributes
from hulacli.analysis.lineups.importance import ALTERNATIVE, PartWorths
from hulacli.analysis.market import Market
from hulacli.analysis.willingness import willingness_to_pay
from hulacli.errors import InputError
from hulacli.reports import text
from hulacli.reports.html import COLOURS
from hulacli.reports.svg import AXIS, GRID, LETTER, element, label, picture, span_of, ticks
from hulacli.runs.lineups import people_of
from hulacli.runs.run import Run

# Every fit pays for the report, so it takes fewer draws and people than `hula effects`.
_DRAWS, _PEOPLE = 120, 1024
_LONGEST_NAME, _MOST_ROWS, _MOST_NUMBERS = 30, 60, 7


def _chart(blocks: dict[str, pd.DataFrame], title: str, form: str = "", bars: bool = False) -> Markup:
    """Estimates and intervals on one axis. Each block has a heading, and an index of names."""
    every = pd.concat(blocks.values())
    left = 24 + LETTER * min(max(map(len, [*every.index, *blocks])), _LONGEST_NAME)
    span, right = span_of(np.append(every[["lower", "upper"]], 0), 0.0 if bars else 0.03), left + 520
    parts, y, spread = [], 8.0, np.ptp(span) / (10 if np.ptp(span) >= 100 else 1)
    for heading, rows in blocks.items():
        parts += [label(heading, 0, (y := y + 24 * bool(heading)) + 4, "start", _LONGEST_NAME, class_="heading")]
        for name, ends in zip(rows.index, rows[["lower", "estimate", "upper"]].to_numpy()):
            (low, middle, high), y = np.interp(ends, span, (left, right)), y + 20
            figures = [
                format(x, form) if form else text.number(x * (abs(x) > 1e-6 * spread) + 0.0, spread) for x in ends
            ]
            hint, bar = element("title", f"{name}: {figures[0]} to {figures[2]}"), f"M{left},{y}H{middle:.1f}"
            parts += [element("path", d=bar, stroke="#b9d7ea", stroke_width=14)] * bars + [
                label(name, left - 8, y + 4, "end", _LONGEST_NAME),
                element("path", hint, d=f"M{low:.1f},{y}H{high:.1f}", stroke=COLOURS[0], stroke_width=2),
                element("circle", hint, cx=middle, cy=y, r=3.5, fill=COLOURS[0]),
                label(figures[1], right + 60, y + 4, "end", class_="dark"),
            ]
    for value, name in ticks(span, 8).items():
        x, name = np.interp(value, span, (left, right)), format(value, form) if form else name
        line = element("path", d=f"M{x:.1f},16V{y + 12}", stroke=GRID if value else AXIS)
        parts = [line, label(name, x, 10), label(name, x, y + 26), *parts]
    return picture(right + 64, y + 32, parts, title)


def _thinned(name: str, levels: pd.DataFrame, attributes: Attributes) -> pd.DataFrame:
    """A few values of a number stand for the rest. Alternatives have no order but that of their worths."""
    if name == ALTERNATIVE:
        levels = levels.sort_values("estimate", ascending=False)
    number = name in attributes.fields and attributes.shown.holds_plain_numbers(name)
    most = _MOST_NUMBERS if number else _MOST_ROWS
    levels = levels.iloc[np.unique(np.linspace(0, len(levels) - 1, most).round().astype(int))].set_index("level")
    return levels.rename(lambda x: f"{float(x):.4g}" if "." in x and len(x) > 8 else x) if number else levels


def worth_sections(run: Run, market: Market, attributes: Attributes) -> dict[str, Any]:
    """Each has a `chart` and `notes`. One that the model cannot give is left out."""
    sections: dict[str, Any] = {}
    with suppress(InputError):
        worths = PartWorths(attributes, people_of(run, market, _PEOPLE), _DRAWS)
        found, levels = worths.importances(), worths.table().groupby("attribute")
        if len(table := found.table.set_index("attribute")[:_MOST_ROWS]) > 1:
            sections["importance"] = {
                "chart": _chart({"": table}, "importances", ".0%", True),
                "notes": found.notes + found.warnings,
            }
        blocks = {name: _thinned(name, levels.get_group(name), attributes) for name in table.index}
        sections["worths"] = {"chart": _chart(blocks, "part-worths")}
    with suppress(InputError):
        found = willingness_to_pay(market, None, _DRAWS, _PEOPLE)
        table = found.table[np.isfinite(found.table[["lower", "upper"]]).all(axis=1)][:_MOST_ROWS]
        if len(table):
            names = [", ".join(filter(None, each)) for each in zip(table["coefficient"], table["alternative"])]
            chart = _chart({"": table.set_axis(names)}, "willingness to pay")
            wrong = found.table["wrong_sign"].max() if "wrong_sign" in table else 0
            sections["willingness"] = {"chart": chart, "notes": found.notes[:2] + found.warnings, "wrong": wrong}
    return sections


def class_rows(summary: pd.DataFrame, count: int) -> list[list[str]]:
    """A column for each class: its size, its coefficients, and what raises its odds against the first."""
    labels = [f"class{k + 1}" for k in range(count)]

    def cell(name: str, form: str = "") -> str:
        if name not in summary.index:
            return ""
        mean, half = summary["mean"][name], (summary["q97.5"][name] - summary["q2.5"][name]) / 2
        return " ±".join(format(x, form) if form else text.number(x, 10 * half) for x in (mean, half))

    def within(stem: str) -> list[str]:
        return [name[len(stem) : -1] for name in summary.index if name.startswith(stem)]

    rows = [["", *labels], ["size", *(cell(f"share[{each}]", ".0%") for each in labels)]]
    rows += [[name, *(cell(f"{each}[{name}]") for each in labels)] for name in within("class1[")[:_MOST_ROWS]]
    odds = within("membership[class2,")
    return rows + [[f"log odds for {x}", *(cell(f"membership[{each},{x}]") for each in labels)] for x in odds]
