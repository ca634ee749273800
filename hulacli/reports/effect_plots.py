"""Effects as pictures."""

import logging
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hulacli.analysis.effects import Effects
from hulacli.analysis.pricing.optimum import Optimum
from hulacli.reports.figures import legend_labels, new_figure, save_figure
from hulacli.reports.html import COLOURS

_MOST_PANELS, _MOST_ANNOTATED, _MOST_ROWS = 64, 14, 200


def _panels(figure: Any, count: int, width: float, height: float, **options: Any) -> list[Any]:
    if count > _MOST_PANELS:
        logging.getLogger("hulacli").warning("The plot has the first %d of %d panels.", _MOST_PANELS, count)
    count = min(count, _MOST_PANELS)
    across = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    down = -(-count // across)
    figure.set_size_inches(max(6, across * width + 0.8), down * height + 0.6)
    axes = list(figure.subplots(down, across, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _intervals(axes: Any, rows: pd.DataFrame, names: list[str], offset: float = 0, colour: str = COLOURS[0]) -> Any:
    """`rows` has an index of positions among `names`."""
    axes.hlines(rows.index + offset, rows["lower"], rows["upper"], color=colour)
    axes.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=5)
    return axes.plot(rows["estimate"], rows.index + offset, "o", color=colour, markersize=4)[0]


def _elasticities(figure: Any, table: pd.DataFrame) -> None:
    from matplotlib.colors import AsinhNorm

    columns, names = list(table["column"].unique()), list(table["alternative"].unique())
    values, halves = (
        each.to_numpy().reshape(len(columns), -1) for each in (table["estimate"], (table["upper"] - table["lower"]) / 2)
    )
    annotated = len(names) <= _MOST_ANNOTATED and len(columns) <= 3 * _MOST_ANNOTATED
    across, down = (0.7, 0.45) if annotated else (0.16, 0.16)
    figure.set_size_inches(max(6.5, 2.5 + across * len(names)), min(60, 2 + down * len(columns)))
    axes, reach = figure.subplots(), float(np.nan_to_num(abs(values)).max()) or 1.0
    # Own elasticities dwarf the others, which a linear scale would leave white.
    scale = AsinhNorm(reach / 10, -reach, reach)
    image = axes.imshow(values, cmap="RdBu", norm=scale, aspect="auto")
    turn = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if annotated else {"rotation": 90}
    axes.set_xticks(range(len(names)), names, **turn)
    axes.set_yticks(range(len(columns)), columns)
    axes.set(xlabel="share of", ylabel="column that rises")
    for (row, place), value in np.ndenumerate(values) if annotated else []:
        label, colour = f"{value:.2f}\n±{halves[row, place]:.2f}", "white" if abs(value) > reach / 3 else "black"
        axes.text(place, row, label if np.isfinite(value) else "", ha="center", va="center", color=colour, size=8)
    if not annotated:
        figure.colorbar(image, shrink=0.5, format="%.2g", ticks=reach * np.array([-1, -0.3, -0.1, 0, 0.1, 0.3, 1]))


def _marginal_effects(figure: Any, table: pd.DataFrame) -> None:
    columns, names = table.groupby("column", sort=False), list(table["alternative"].unique())
    for axes, (name, rows) in zip(_panels(figure, len(columns), 3, 0.8 + 0.18 * len(names), sharey=True), columns):
        _intervals(axes, rows.reset_index(), names)
        axes.set_title(name)


def _willingness(figure: Any, table: pd.DataFrame) -> None:
    if len(table) > _MOST_ROWS:
        logging.getLogger("hulacli").warning("The plot has the first %d of %d rows.", _MOST_ROWS, len(table))
    ends = table[:_MOST_ROWS][["estimate", "lower", "upper"]]
    # An unbounded interval runs well beyond all the others.
    far = 2 * np.nan_to_num(abs(ends.to_numpy()), posinf=0).max() or 1.0
    table = table[:_MOST_ROWS].assign(lower=ends["lower"].clip(-far, far), upper=ends["upper"].clip(-far, far))
    names = [
        name if not owner or name.endswith(f"[{owner}]") else f"{name}, {owner}"
        for name, owner in zip(table["coefficient"], table["alternative"])
    ]
    _intervals(_panels(figure, 1, 6, 0.8 + 0.22 * len(names))[0], table, names)


def _listed(figure: Any, table: pd.DataFrame) -> None:
    keys = table.iloc[:, : list(table).index("estimate")].astype(object).fillna("-")
    names = [", ".join(map(str, row)) for row in keys.itertuples(False)]
    _intervals(_panels(figure, 1, 6, 0.8 + 0.22 * len(names))[0], table, names)


def _what_if(figure: Any, table: pd.DataFrame) -> None:
    names = list(table["alternative"].unique())
    by_position = table.set_index(table["alternative"].map(names.index).rename(None))
    rows = dict(iter(by_position.groupby("quantity", sort=False)))
    keys = [key for key in ("change", "diversion", "long_run_change") if key in rows]
    shares, *others = _panels(figure, 1 + len(keys), 2.8, 1.2 + 0.26 * len(names), sharey=True)
    marks = [
        _intervals(shares, rows["before"], names, -0.15, COLOURS[7]),
        _intervals(shares, rows["after"], names, 0.15),
    ]
    shares.set_title("share")
    figure.legend(marks, ["before", "after"], loc="outside lower left", ncols=2)
    for axes, key in zip(others, keys):
        _intervals(axes, rows[key], names)
        axes.set_title(key)


def _curves(figure: Any, table: pd.DataFrame) -> None:
    columns = table.groupby("column", sort=False)
    size = (6, 3.8) if len(columns) == 1 else (3, 2.4)
    for axes, (name, rows) in zip(_panels(figure, len(columns), *size), columns):
        curves = rows.groupby("alternative", sort=False)
        moving = set(curves["estimate"].agg(np.ptp).nlargest(len(COLOURS) - 1).index)
        lines: dict[str, Any] = {}
        for alternative, curve in curves:
            if alternative not in moving:
                axes.plot(curve["value"], curve["estimate"], color="0.8", linewidth=0.6, zorder=0)
                continue
            colour = COLOURS[len(lines)]
            (lines[alternative],) = axes.plot(curve["value"], curve["estimate"], color=colour)
            axes.fill_between(curve["value"], curve["lower"], curve["upper"], color=colour, alpha=0.2, linewidth=0)
        axes.set(xlabel=name, ylabel="probability", ylim=(0, None))
        axes.locator_params(axis="x", nbins=5)
        if len(lines) == 1:
            axes.set_title(next(iter(lines)))
        else:
            axes.legend(list(lines.values()), legend_labels(lines), loc="upper left", bbox_to_anchor=(1, 1))


def _profit_curves(figure: Any, optimum: Optimum) -> None:
    prices, curves = optimum.table.query("quantity == 'price'"), optimum.curves().groupby("alternative", sort=False)
    if len(curves) < len(prices):
        logging.getLogger("hulacli").warning("The plot has the first %d of %d prices.", len(curves), len(prices))
    size = (6, 3.8) if len(curves) == 1 else (3, 2.6)
    for axes, (name, curve), price in zip(_panels(figure, len(curves), *size), curves, prices.itertuples()):
        axes.plot(curve["value"], curve["estimate"], color=COLOURS[0])
        axes.fill_between(curve["value"], curve["lower"], curve["upper"], color=COLOURS[0], alpha=0.2, linewidth=0)
        axes.axvspan(price.lower, price.upper, color=COLOURS[1], alpha=0.15, linewidth=0)
        marks = [
            axes.axvline(price.estimate, color=COLOURS[1]),
            axes.axvline(price.current, color="0.5", linestyle=":"),
        ]
        axes.set(xlabel=f"price of {name}", ylabel="its seller's profit for each case")
        axes.locator_params(axis="x", nbins=5)
    figure.legend(marks, ["best price", "current mean price"], loc="outside lower left", ncols=2)


_PLOTS = {
    "elasticities": _elasticities,
    "marginal_effects": _marginal_effects,
    "willingness_to_pay": _willingness,
    "what_if": _what_if,
    "curves": _curves,
}


def plot_effects(effects: Effects, path: str | Path) -> None:
    with new_figure(6, 4) as figure:
        if isinstance(effects, Optimum):
            _profit_curves(figure, effects)
        else:
            _PLOTS.get(effects.kind, _listed)(figure, effects.table)
        bare = any(axes.images and not axes.texts for axes in figure.axes)  # a heat map too large for figures
        title = effects.title + ("" if bare else " (95%\N{NO-BREAK SPACE}intervals)")
        figure.suptitle(textwrap.fill(title, int(figure.get_figwidth() * 12)), size=10)
        save_figure(figure, path)
