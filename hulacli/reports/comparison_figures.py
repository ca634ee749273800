"""The paper's three figures for any runs: traces, effective sample sizes and price curves."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from matplotlib.ticker import LogLocator

from hulacli.analysis.comparison import Comparison
from hulacli.reports.figures import legend_labels, new_figure
from hulacli.reports.html import COLOURS

Saved = TypeVar("Saved")

_WIDTH = 10.0
_MOST_LABELS, _MOST_CURVES, _CURVES_ACROSS = 70, 20, 5
_DASHES, _MARKERS = ("-", "--", ":", "-."), "os^Dv"


def _colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def _legend(figure: Any, drawn: dict[str, Any]) -> None:
    labels = legend_labels(drawn)
    figure.legend(list(drawn.values()), labels, loc="outside upper center", ncols=min(len(drawn), 6), markerscale=1.5)


def _traces(figure: Any, comparison: Comparison) -> None:
    names, drawn = list(comparison.reference.traces), {}
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0]):
        for position, run in enumerate(comparison.runs):
            if name in run.traces:
                (drawn[run.name],) = axes.plot(run.traces[name], color=_colour(position), linewidth=0.9)
        axes.set(title=name, xlabel="iteration", xscale="log")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter("")
        axes.locator_params(axis="x", numticks=5)
    _legend(figure, drawn)


def _efficiency(figure: Any, comparison: Comparison) -> None:
    reference, drawn = comparison.reference, {}
    names = reference.parameters.index
    titles = {
        "relative_ess_per_iteration": f"ESS per iteration, relative to {reference.name} (the paper's estimator)",
        "ess_per_second": "Bulk ESS per second",
    }
    panels = figure.subplots(2, 1, sharex=True)
    for (column, title), axes in zip(titles.items(), panels):
        for position, run in enumerate(comparison.runs):
            values = run.parameters[column].reindex(names).to_numpy()
            if np.isfinite(values).any():
                marker = _MARKERS[position % len(_MARKERS)]
                (drawn[run.name],) = axes.plot(values, marker, color=_colour(position), markersize=3.5)
        axes.set(title=title, yscale="log" if axes.lines else "linear")
        axes.yaxis.set_major_formatter("{x:g}")
        low, high = axes.get_ylim()
        if high < 100 * low:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_minor_formatter("")
        axes.grid(axis="y", color="#e4e7eb")
    if len(names) <= _MOST_LABELS:
        panels[1].set_xticks(range(len(names)), names, rotation=90, fontsize=7)
    else:
        panels[1].set_xlabel("parameter, in the order of the table")
    _legend(figure, drawn)


def _curve_columns(comparison: Comparison) -> list[str]:
    curves = comparison.reference.curves
    return list(curves["column"].unique()[:_MOST_CURVES]) if len(curves) else []


def _curves(figure: Any, comparison: Comparison) -> None:
    columns, drawn = _curve_columns(comparison), {}
    across = min(len(columns), _CURVES_ACROSS)
    for place, column in enumerate(columns, 1):
        axes = figure.add_subplot(-(-len(columns) // across), across, place)
        for position, run in enumerate(comparison.runs):
            curve = run.curves[run.curves["column"] == column] if len(run.curves) else run.curves
            if len(curve):
                dashes, colour = _DASHES[position % len(_DASHES)], _colour(position)
                (drawn[run.name],) = axes.plot(curve["value"], curve["estimate"], dashes, color=colour, linewidth=1.3)
                axes.set(title=curve["alternative"].iloc[0], xlabel=column)
                if run is comparison.reference:
                    axes.fill_between(curve["value"], curve["lower"], curve["upper"], color=colour, alpha=0.15, lw=0)
    figure.supylabel("probability", fontsize=9)
    _legend(figure, drawn)


def figures(comparison: Comparison, save: Callable[[Any, str], Saved]) -> dict[str, Saved]:
    """Draw those of `traces`, `efficiency` and `curves` that the runs allow, and `save` each with that name."""
    curve_rows = -(-len(_curve_columns(comparison)) // _CURVES_ACROSS)
    wanted = {"traces": (_traces, 3.0)}
    if comparison.reference.parameters.index.isin(
        [name for run in comparison.runs for name in run.parameters["ess_per_second"].dropna().index]
    ).any():
        wanted["efficiency"] = _efficiency, 5.5
    if curve_rows:
        wanted["curves"] = _curves, 0.5 + 2.2 * curve_rows
    saved = {}
    for name, (draw, height) in wanted.items():
        with new_figure(_WIDTH, height) as figure:
            draw(figure, comparison)
            saved[name] = save(figure, name)
    return saved
