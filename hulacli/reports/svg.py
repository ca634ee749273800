"""Small inline SVG charts. Every fit writes a report, and importing matplotlib would take longer than all of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from hulacli.numerics.arrays import Array

Span = tuple[float, float]
GRID, AXIS = "#e6e9ed", "#8b949e"
LETTER = 6.5


def element(tag: str, content: Any = "", **attributes: Any) -> Markup:
    """Content and attributes are escaped. An underscore in an attribute's name is a hyphen, or at its end nothing."""
    texts = {key: f"{value:.1f}" if isinstance(value, float) else value for key, value in attributes.items()}
    pairs = "".join(f' {key.strip("_").replace("_", "-")}="{escape(text)}"' for key, text in texts.items())
    return Markup(f"<{tag}{pairs}>{escape(content)}</{tag}>")


def picture(width: float, height: float, parts: Sequence[Markup], description: str) -> Markup:
    size = {"width": round(width), "height": round(height), "viewBox": f"0 0 {width:.0f} {height:.0f}"}
    return element("svg", Markup().join(parts), **size, role="img", aria_label=description)


def label(text: str, x: float, y: float, anchor: str = "middle", letters: int = 60, **attributes: Any) -> Markup:
    """A text that is too long is cut in the middle, since names often differ at the end, and given whole on hover."""
    content: Any = text
    if len(text) > letters:
        content = element("title", text) + f"{text[: letters // 2]}…{text[-((letters - 1) // 2) :]}"
    return element("text", content, x=x, y=y, text_anchor=anchor, **attributes)


def ticks(span: Span, most: int = 5) -> dict[float, str]:
    """Round numbers inside the span, and their labels."""
    rough = (span[1] - span[0]) / most
    power = int(np.floor(np.log10(rough)))
    factor = next(factor for factor in (1, 2, 5, 10) if factor * 10.0**power >= rough * 0.999)
    step, decimals = factor * 10.0**power, max(0, -power - (factor == 10))
    values = np.arange(np.ceil(span[0] / step - 1e-9), np.floor(span[1] / step + 1e-9) + 1) * step + 0.0
    return {value: f"{value:,.{decimals}f}" if -7 < power < 7 else f"{value:.3g}" for value in values.tolist()}


def span_of(values: Any, margin: float = 0.04) -> Span:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    room = (high - low) * margin if high - low > 1e-12 * abs(high) else abs(high) / 10 or 1.0
    return low - room, high + room


class Chart:
    """Axes over the spans `across` and `up`. With no `y_ticks` the caller labels the vertical axis."""

    def __init__(self, size: Span, across: Span, up: Span, title: str, x_label: str, y_ticks: bool = True) -> None:
        (self.width, self.height), self.across, self.up, self.title = size, across, up, title
        self.left, self.right, self.top, self.bottom = 54.0, self.width - 16.0, 26.0, self.height - 38.0
        letters = int((self.right - self.left) / LETTER)
        self.parts = [
            label(title, self.left, 14, "start", letters - 4, class_="heading"),
            label(x_label, (self.left + self.right) / 2, self.height - 6, letters=letters),
        ]
        for value, text in ticks(up).items() if y_ticks else []:
            self.line(across, (value, value), GRID)
            self.parts.append(label(text, self.left - 6, self.y(value) + 4, "end"))
        self.line(across, (up[0], up[0]), AXIS)
        for value, text in ticks(across, int((self.right - self.left) / 42)).items():
            x = self.x(value)
            self.parts.append(element("path", d=f"M{x:.1f},{self.bottom}v4", stroke=AXIS))
            self.parts.append(label(text, x, self.bottom + 16))

    def x(self, values: Any) -> Any:
        return np.interp(values, self.across, (self.left, self.right))

    def y(self, values: Any) -> Any:
        return np.interp(values, self.up, (self.bottom, self.top))

    def _points(self, xs: Any, ys: Any) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(self.x(xs).tolist(), self.y(ys).tolist()))

    def line(self, xs: Any, ys: Any, colour: str, **attributes: Any) -> None:
        self.parts.append(element("polyline", points=self._points(xs, ys), fill="none", stroke=colour, **attributes))

    def band(self, xs: Array, lower: Array, upper: Array, colour: str, opacity: float = 0.2) -> None:
        points = self._points(np.r_[xs, xs[::-1]], np.r_[lower, upper[::-1]])
        self.parts.append(element("polygon", points=points, fill=colour, opacity=opacity))

    def dot(self, x: float, y: float, colour: str, hint: str) -> None:
        self.parts.append(element("circle", element("title", hint), cx=self.x(x), cy=self.y(y), r=3.5, fill=colour))

    def html(self) -> Markup:
        return picture(self.width, self.height, self.parts, self.title)


def interval_bar(lower: float, middle: float, upper: float, span: Span, colour: str) -> Markup:
    """For a table cell: an interval beside a line at zero."""
    zero, low, mid, high = np.interp([0, lower, middle, upper], span, (5, 195))
    parts = [
        element("path", d=f"M{zero:.1f},0v18", stroke=AXIS),
        element("path", d=f"M{low:.1f},9H{high:.1f}", stroke=colour, stroke_width=2),
        element("circle", cx=mid, cy=9, r=3, fill=colour),
    ]
    return picture(200, 18, parts, "mean and 95% interval")
