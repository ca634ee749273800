"""Matplotlib figures in one style, whose labels stay text, as files or as part of a page."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from markupsafe import Markup

from hulacli.errors import InputError
from hulacli.runs.files import replacing

_UNDATED: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "svg.hashsalt": "hula",
}


def figure_format(path: str | Path) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _UNDATED:
        raise InputError(f"Cannot tell the format of {path}. End its name in .png, .svg or .pdf.")
    return kind


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Any]:
    """A figure of this size in inches. Draw it and save it inside the block, where `$` is not mathematics."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("once", "Glyph .* missing")
        yield Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, path: str | Path) -> None:
    kind = figure_format(path)
    with replacing(Path(path)) as partial:
        figure.savefig(partial, format=kind, dpi=150, metadata=_UNDATED[kind])


def figure_html(figure: Any, description: str) -> Markup:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata=_UNDATED["svg"])
    encoded = base64.b64encode(image.getvalue()).decode()
    return Markup('<img src="data:image/svg+xml;base64,{}" alt="{}">').format(encoded, description)


def legend_labels(names: Iterable[str]) -> list[str]:
    """Matplotlib may hide a label that begins with an underscore."""
    return [f" {name}" for name in names]
