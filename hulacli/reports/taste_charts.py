"""The report's pictures of how each taste is spread across people."""

import numpy as np
from markupsafe import Markup
from scipy import special

from hulacli.numerics.arrays import Array
from hulacli.reports.html import COLOURS
from hulacli.reports.svg import AXIS, Chart
from hulacli.runs.results import read_table
from hulacli.runs.run import Run

_BINS, _DRAWS, _REACH = 30, 200, 3.2


def _chart(name: str, means: Array, deviations: Array, own: Array) -> Markup:
    """`means` and `deviations` [draw] are the population's, and `own` [person] are each person's mean."""
    reach = _REACH * np.hypot(deviations.mean(), means.std())
    grid = np.linspace(means.mean() - reach, means.mean() + reach, 4 * _BINS + 1)
    scores = (grid - means[:, None]) / deviations[:, None]
    density, edges = np.gradient(special.ndtr(scores).mean(axis=0), grid), grid[::4]
    heights = np.histogram(own, edges)[0] / len(own) / (edges[1] - edges[0])
    top = 1.05 * max(density.max(), min(heights.max(), 3 * density.max()))
    positive = special.ndtr(means / deviations).mean()
    chart = Chart(
        (330, 190), (grid[0], grid[-1]), (0, top), name, f"above 0 for {positive:.0%} of people", y_ticks=False
    )
    chart.band(np.repeat(edges, 2)[1:-1], np.zeros(2 * _BINS), np.repeat(heights, 2), "#8b949e", 0.4)
    chart.line(grid, density, COLOURS[0], stroke_width=1.8)
    if grid[0] < 0 < grid[-1]:
        chart.line((0, 0), (0, top), AXIS, stroke_dasharray="4 4")
    return chart.html()


def taste_charts(run: Run) -> list[Markup]:
    charts = []
    for name in run.model.tastes:
        draws = read_table(run.folder / "draws.parquet", [name, f"sd[{name}]"])
        means, deviations = (column.to_numpy()[:: len(draws) // _DRAWS + 1] for column in draws.columns)
        charts.append(_chart(name, means, deviations, read_table(run.folder / "people.parquet", [name])[0].to_numpy()))
    return charts
