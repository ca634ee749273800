"""The report's sections about choices: tastes, correlations, shares, calibration and price curves."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from hulacli.analysis.calibration import calibration
from hulacli.analysis.curves import probability_curves
from hulacli.analysis.market import Market
from hulacli.errors import InputError
from hulacli.models.choice.demand import Demand
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.reports.html import COLOURS
from hulacli.reports.svg import AXIS, GRID, LETTER, Chart, element, label, picture, span_of, ticks
from hulacli.reports.worth_charts import class_rows, worth_sections
from hulacli.runs.lineups import attributes_of, relabelling_of
from hulacli.runs.results import read_table
from hulacli.runs.run import Run
from hulacli.runs.sample import demand_of, open_market

_LONGEST_NAME, _MOST_ANNOTATED, _MOST_MAPPED, _MOST_CURVES = 22, 14, 63, 12
_TASTE_BINS, _TASTE_DRAWS, _TASTE_PEOPLE = 30, 100, 4096


def _margin(names: list[str]) -> float:
    return 12 + LETTER * min(max(map(len, names)), _LONGEST_NAME)


def _shade(correlation: float) -> str:
    strong = np.array([0, 88, 150] if correlation > 0 else [190, 70, 0])
    return "#" + bytes(np.rint(250 + (strong - 250) * min(abs(correlation), 1)).astype(np.uint8)).hex()


def heat_map(names: list[str], correlations: Array) -> Markup:
    """The triangle below the diagonal."""
    rows, annotated, left = len(names) - 1, len(names) <= _MOST_ANNOTATED, _margin(names)
    cell = 46.0 if annotated else float(min(30, 860 // rows))
    parts = []
    for row in range(rows):
        x, y = left + (row + 0.5) * cell + 4, rows * cell + 8
        parts.append(label(names[row + 1], left - 6, (row + 0.5) * cell + 4, "end", _LONGEST_NAME))
        turn = f"rotate({-45 if annotated else -90} {x:.1f} {y:.1f})"
        parts.append(label(names[row], x, y, "end", _LONGEST_NAME, transform=turn))
        for column, value in enumerate(correlations[row + 1, : row + 1].tolist()):
            x, y, hint = left + column * cell, row * cell, f"{names[column]}, {names[row + 1]}: {value:.2f}"
            size = {"width": cell - 1, "height": cell - 1}
            parts.append(element("rect", element("title", hint), x=x, y=y, **size, fill=_shade(value)))
            if annotated:
                ink = "light" if abs(value) > 0.6 else "dark"
                parts.append(label(f"{value:.2f}", x + cell / 2, y + cell / 2 + 4, class_=ink))
    width = left + rows * cell + 4
    for step, value in enumerate([] if annotated else np.linspace(-1, 1, 9).tolist()):
        parts.append(element("rect", x=width - 330 + 36 * step, y=10, width=36, height=14, fill=_shade(value)))
        parts.append(label(f"{value:g}", width - 312 + 36 * step, 38))
    return picture(width, rows * cell + left + 4, parts, "correlations")


def share_chart(shares: pd.DataFrame) -> Markup:
    """A row for each alternative: the observed share as a bar with its interval, and the predicted one as a dot."""
    left, width, step = _margin(list(shares.index)), 560.0, 26.0 if len(shares) <= 12 else 15.0
    span, bottom = (0, 1.03 * shares[["upper", "predicted"]].max(axis=None)), 26 + step * len(shares)
    parts = [label("share: observed (bar) and predicted (dot)", left, 14, "start", class_="heading")]
    for value, text in ticks(span, 7).items():
        place = np.interp(value, span, (left, width - 16))
        parts += [element("path", d=f"M{place:.1f},24V{bottom}", stroke=GRID), label(text, place, bottom + 14)]
    for row, (name, share) in enumerate(shares.iterrows()):
        x, y = dict(zip(shares.columns, np.interp(share, span, (left, width - 16)))), 26 + step * (row + 0.5)
        hint = element("title", f"{name}: observed {share['observed']:.3f}, predicted {share['predicted']:.3f}")
        parts += [
            label(name, left - 6, y + 4, "end", _LONGEST_NAME),
            element("path", hint, d=f"M{left},{y}H{x['observed']:.1f}", stroke="#cfd6dd", stroke_width=0.7 * step),
            element("path", d=f"M{x['lower']:.1f},{y}H{x['upper']:.1f}", stroke="#333"),
            element("circle", hint, cx=x["predicted"], cy=y, r=3.5, fill=COLOURS[0]),
        ]
    return picture(width, bottom + 22, parts, "observed and predicted shares")


def calibration_chart(bins: pd.DataFrame) -> Markup:
    span = (0, min(1.0, 1.05 * bins[["predicted", "upper"]].max(axis=None)))
    chart = Chart((380, 360), span, span, "calibration: how often chosen", "predicted probability")
    chart.line(span, span, AXIS, stroke_dasharray="4 4")
    for _, row in bins.iterrows():
        chart.line([row["predicted"]] * 2, (row["lower"], row["upper"]), COLOURS[0])
        hint = f"predicted {row['predicted']:.3f}, observed {row['observed']:.3f}"
        chart.dot(row["predicted"], row["observed"], COLOURS[0], hint)
    return chart.html()


def _curve_chart(curve: pd.DataFrame) -> Markup:
    values, lower, mean, upper = (curve[key].to_numpy() for key in ("value", "lower", "estimate", "upper"))
    up = (0, min(1.0, max(1.05 * upper.max(), 1e-4)))
    chart = Chart((330, 200), span_of(values, 0), up, curve["alternative"].iloc[0], curve["column"].iloc[0])
    chart.band(values, lower, upper, COLOURS[0])
    chart.line(values, mean, COLOURS[0], stroke_width=1.8)
    return chart.html()


def _curves(market: Market, shares: pd.DataFrame, labelled: bool) -> dict[str, Any] | None:
    """Against the price or, if there is none, the first attribute that is a number. Unlabelled products share one."""
    price = market.price_term()
    for name in [price] if price else [term.name for term in market.demand.attributes]:
        levers = [x for x in market.own_levers(market.terms[name]) if np.nanstd(x.values(market.sets)) > 0]
        levers = levers[: None if labelled else 1]
        popular = sorted(levers, key=lambda lever: -shares["observed"][market.names[lever.users[0]]])[:_MOST_CURVES]
        if popular:
            table = probability_curves(market, [x for x in levers if x in popular], own=True, seconds=0.15)
            table = table if labelled else table.assign(alternative="a product, among typical ones", column=name)
            charts = [_curve_chart(curve) for _, curve in table.groupby("column", sort=False)]
            return {"title": "Price curves" if price else f"Curves for {name}", "charts": charts, "of": len(levers)}
    return None


def _taste_chart(name: str, population: Array, own: Array) -> Markup:
    """`population` has draws of a stranger's taste, and `own` [person] each person's mean."""
    span = span_of(np.quantile(population, [0.001, 0.999]))
    edges = np.linspace(*span, _TASTE_BINS + 1)
    density, heights = (np.histogram(each, edges)[0] / len(each) for each in (population, own))
    top, positive = 1.05 * max(density.max(), min(heights.max(), 3 * density.max())), np.mean(population > 0)
    chart = Chart((330, 190), span, (0, top), name, f"above 0 for {positive:.0%} of people", y_ticks=False)
    chart.band(np.repeat(edges, 2)[1:-1], np.zeros(2 * _TASTE_BINS), np.repeat(heights, 2), AXIS, 0.4)
    chart.line((edges[1:] + edges[:-1]) / 2, density, COLOURS[0], stroke_width=1.8)
    if edges[0] < 0 < edges[-1]:
        chart.line((0, 0), (0, top), AXIS, stroke_dasharray="4 4")
    return chart.html()


def _tastes(run: Run, demand: Demand) -> list[Markup]:
    if not demand.random or demand.classes > 1:
        return []
    count, places = len(demand.coefficients), np.array([list(demand.owners).index(name) for name in demand.random])
    population = np.vstack(list(demand.tastes(evenly_spaced(count, min(count, _TASTE_DRAWS)), _TASTE_PEOPLE, places)))
    people = read_table(run.folder / "people.parquet", demand.random)
    return [_taste_chart(name, each, people[name].to_numpy()) for name, each in zip(demand.random, population.T)]


def _taste_correlations(run: Run) -> Markup | None:
    means, maps = run.summary["mean"], run.choice_model("The report").maps
    labels = [maps.links.labels[k] for k in maps.links.random]
    matrix = np.array([[means.get(f"cor[{column},{row}]", np.nan) for column in labels] for row in labels])
    return heat_map(labels, matrix) if np.isfinite(matrix).any() else None


def _correlations(demand: Demand) -> Markup | None:
    names, correlations = demand.correlations()
    if len(names) > _MOST_MAPPED:  # evenly spaced in the order of how much they share with the others
        shown = np.argsort(correlations.sum(axis=1))[evenly_spaced(len(names), _MOST_MAPPED)]
        names, correlations = [names[position] for position in shown], correlations[np.ix_(shown, shown)]
    return heat_map(names, correlations) if len(names) > 1 else None


def choice_sections(run: Run) -> dict[str, Any]:
    """What report.html needs for a choice model. `gap` says why some of it is missing."""
    demand = demand_of(run)
    sections: dict[str, Any] = dict.fromkeys(("importance", "worths", "willingness", "fit", "curves", "gap"))
    sections |= {"base": demand.alternatives.names[0], "correlations": _correlations(demand)}
    sections |= {"alternatives": len(demand.listed), "tastes": _tastes(run, demand)}
    sections |= {"taste_correlations": _taste_correlations(run), "labelled": bool(relabelling_of(run).remedies)}
    sections["classes"] = demand.classes > 1 and class_rows(run.summary, demand.classes)
    try:
        market = open_market(run, demand=demand)
        found = calibration(market)
        charts = [share_chart(found.shares), calibration_chart(found.bins)]
        sections["fit"] = {"charts": charts, "cases": found.cases, "population": market.population}
        sections["curves"] = _curves(market, found.shares, sections["labelled"])
        if demand.random or not sections["labelled"]:
            sections |= worth_sections(run, market, attributes_of(run, market))
    except InputError as error:  # the data has gone, or an expression is undefined at the mean
        sections["gap"] = str(error)
    return sections
