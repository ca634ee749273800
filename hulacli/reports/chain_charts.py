"""The report's trace and rank plots."""

import numpy as np
import pandas as pd
from markupsafe import Markup

from hulacli.numerics.arrays import Array
from hulacli.reports.html import COLOURS
from hulacli.reports.svg import Chart, label, span_of

MOST_CHAINS = len(COLOURS)
_PARAMETERS, _TRACE_POINTS, _RANK_BINS = 6, 250, 20


def traced_parameters(summary: pd.DataFrame) -> list[str]:
    """Those that mix worst, then the first of each family of names."""
    free = summary[summary["sd"] > 1e-12 * summary["mean"].abs()]
    worst = [*free["r_hat"].nlargest(1).index, *free["ess_bulk"].nsmallest(2).index]
    firsts = free.index[~free.index.str.replace(r"\[.*", "", regex=True).duplicated()]
    return list(dict.fromkeys([*worst, *firsts, *free.index]))[:_PARAMETERS]


def trace_chart(name: str, draws: Array) -> Markup:
    """`draws` is [chain, draw]."""
    kept = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_POINTS))
    shown = draws[:MOST_CHAINS, kept]
    chart = Chart((620, 170), (0, max(draws.shape[1], 12)), span_of(shown), name, "draw")
    for chain, colour in zip(shown, COLOURS):
        chart.line(kept, chain, colour, stroke_width=0.8, opacity=0.8)
    return chart.html()


def rank_chart(draws: Array) -> Markup:
    """A histogram for each chain of its draws' ranks among all the chains'. A lone chain is compared in halves."""
    unit = "chain" if len(draws) > 1 or draws.shape[1] < 2 else "half"
    if unit == "half":
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1)
    ranks = (pd.Series(draws.ravel()).rank().to_numpy().reshape(draws.shape) - 0.5) / draws.size
    counts = np.array([np.histogram(chain, _RANK_BINS, (0, 1))[0] for chain in ranks[:MOST_CHAINS]])
    scale, edges = 0.9 / counts.max(), np.repeat(np.linspace(0, 100, _RANK_BINS + 1), 2)[1:-1]
    chart = Chart((390, 170), (0, 100), (0, len(counts)), "ranks", "percentile among all draws", y_ticks=False)
    for chain, (heights, colour) in enumerate(zip(counts, COLOURS)):
        floor = len(counts) - 1 - chain
        chart.band(edges, np.full(len(edges), floor), floor + np.repeat(heights, 2) * scale, colour, 0.7)
        chart.line((0, 100), [floor + heights.mean() * scale] * 2, "#333", stroke_dasharray="3 3", stroke_width=0.7)
        chart.parts.append(label(f"{unit} {chain}", chart.left - 6, chart.y(floor + 0.4) + 4, "end"))
    return chart.html()
