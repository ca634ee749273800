"""The coefficient table as Markdown or LaTeX. Users' names stay text."""

import re

import pandas as pd

from hulacli.reports.text import coefficient_rows, table

_HEADINGS = {"ess": "ESS", "r_hat": "R-hat"}
_LATEX = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}


def _rows(summary: pd.DataFrame) -> list[list[str]]:
    header, *rows = coefficient_rows(summary)
    return [
        [_HEADINGS.get(cell, cell) for cell in header],
        *([re.sub(r"\s", " ", name), *rest] for name, *rest in rows),
    ]


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text)


def markdown(summary: pd.DataFrame, note: str = "") -> str:
    rows = [[_markdown_text(name), *rest] for name, *rest in _rows(summary)]
    rows.insert(1, [":---", *["---:"] * (len(rows[0]) - 1)])
    below = f"\n\n{_markdown_text(note)}" if note else ""
    return table([[f"| {name}", *(cell for each in rest for cell in ("|", each)), "|"] for name, *rest in rows]) + below


def _latex_text(text: str) -> str:
    text = re.sub(r"([-,'])(?=\1)", r"\1{}", "".join(_LATEX.get(character, character) for character in text))
    # After the \\ that ends a row, LaTeX would take these for its arguments.
    return f"{{}}{text}" if text.lstrip().startswith(("[", "*")) else text


def _latex_number(text: str) -> str:
    if text == "-":
        return "--"
    return "$" + re.sub(r"e([-+]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", text) + "$"


def latex(summary: pd.DataFrame, note: str = "") -> str:
    """A `tabular` that needs no package."""
    header, *rows = _rows(summary)
    cells = [list(map(_latex_text, header)), *([_latex_text(name), *map(_latex_number, rest)] for name, *rest in rows)]
    top, *lines = (" & ".join(row) + r" \\" for row in cells)
    opening = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    below = [rf"\multicolumn{{{len(header)}}}{{l}}{{{_latex_text(note)}}} \\"] if note else []
    return "\n".join([opening, r"\hline", top, r"\hline", *lines, r"\hline", *below, r"\end{tabular}"])
