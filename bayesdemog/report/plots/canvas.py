"""What all plots share: colours, axes, labels that stay as typed, and their image in a page."""

import base64
import io
import math
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesdemog.analysis.inputs import carried_notes
from bayesdemog.core.blocks import Picture
from bayesdemog.core.errors import InputError

# Okabe and Ito's colours, which colour-blind readers can tell apart. Shape repeats the colour.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREY, INK = COLOURS[0], COLOURS[1], "#777777", "#222222"
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")
WIDTH, HEIGHT = 5.4, 3.6  # inches
_FITTED = "fitted to its plot"
type Entries = list[tuple[Any, str]]  # of a legend: what was drawn, and its name
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
# The browser sets the text, so that it can be in any script; the salt makes the bytes repeat.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "bayesdemog", "font.size": 10.5}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def axes(ax: Axes | None, height: float = HEIGHT) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(WIDTH, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")
    elif ax.figure.get_gid() == _FITTED:
        ax.figure.figure.set_figheight(height)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def detached_axes() -> Axes:
    """Axes that pyplot does not know of, whose figure takes the height that a plot asks for."""
    return Figure((WIDTH, HEIGHT), layout="constrained", gid=_FITTED).subplots()


def finish(
    ax: Axes, source: Any, entries: Entries | None = None, *, x: str = "", y: str = ""
) -> Axes:
    """Add the legend and labels, and say at the top if what is shown did not converge."""
    if entries:
        _legend(ax, entries)
    ax.set_xlabel(x, **AS_TYPED)
    ax.set_ylabel(y, **AS_TYPED)
    if carried_notes(source):
        ax.set_title("The fit did not converge", loc="left", color=RED, weight="bold")
    return ax


def band(ax: Axes, x: Any, lower: Any, upper: Any, alpha: float, colour: str = BLUE) -> Any:
    return ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0)


def series(ax: Axes, x: Any, table: pd.DataFrame, index: int, **style: Any) -> Any:
    """Medians with upright intervals, in the colour and marker of the series ``index``."""
    style = {"linestyle": "", "linewidth": 1, "markersize": 4, **point_style(index), **style}
    ax.vlines(x, table["lower"], table["upper"], style["color"], linewidth=style["linewidth"])
    return ax.plot(x, table["median"], **style)[0]


def aside(index: Any, count: int) -> Any:
    """The offset that sets one of ``count`` series beside the others."""
    return 0.6 * ((index + 0.5) / count - 0.5)


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def point_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def shortened(name: object, most: int = 30) -> str:
    text = str(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2 - 1) :]}"


def _legend(ax: Axes, entries: Entries) -> None:
    """A legend inside the top of the axes, which are stretched so that it hides no data."""
    handles, labels = [handle for handle, _ in entries], [shortened(n, 50) for _, n in entries]
    widths = np.array([5 * len(label) + 32 for label in labels])
    columns = max(
        count
        for count in range(1, len(labels) + 1)
        if count == 1 or sum(map(max, np.array_split(widths, count))) <= _points(ax, "x")
    )
    box = ax.legend(
        handles,
        labels,
        loc="upper left",
        ncols=columns,
        fontsize="small",
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1.0,
        handletextpad=0.5,
    )
    for text in box.get_texts():
        text.set(**AS_TYPED)
    turned = any(label.get_rotation() for label in ax.get_xticklabels())  # they take height
    height = _points(ax, "y") * (0.8 if turned else 1.05)
    share = min((math.ceil(len(labels) / columns) * 13.5 + 4) / height, 0.6)
    bottom, top = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if min(bottom, top) <= tick <= max(bottom, top)]
    if len(ticks) < len(ax.get_yticks()):
        ax.set_yticks(ticks)
    ax.spines["left"].set_bounds(bottom, top)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array([bottom, top]))
    ax.set_ylim(bottom, scale.inverted().transform(np.array([low + (high - low) / (1 - share)]))[0])


def _points(ax: Axes, axis: str) -> float:
    """The length of an axis before layout."""
    return float((ax.bbox.width if axis == "x" else ax.bbox.height) * 72 / ax.figure.dpi)


def name_ticks(ax: Axes, names: Iterable[object], axis: str = "x", *, room: float = 1.0) -> None:
    """Names at 0, 1, …, turned and thinned until they fit ``room`` of the axis."""
    labels, length = [shortened(name) for name in names], _points(ax, axis) * room
    every = math.ceil(len(labels) / max(length // (11.5 if len(labels) <= 30 else 26), 1))
    places, labels = range(0, len(labels), every), labels[::every]
    style = {"fontsize": "small", **AS_TYPED}
    if axis == "y":
        ax.set_yticks(places, labels, **style)
        return
    if 5.2 * (max(map(len, labels)) + 0.5) * len(labels) > length * 1.08:
        upright = length / len(labels) < 16
        style |= {"rotation": 90, "va": "center"} if upright else {"rotation": 50}
        style |= {"ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, labels, **style)


def interval_rows(
    ax: Axes | None, table: pd.DataFrame, *, line: float = 0, centre: str = "median"
) -> Axes:
    """A point and its interval for each row, the first at the top, against a reference line."""
    ax, rows = axes(ax, min(1.1 + 0.32 * len(table), 9.0)), np.arange(len(table))
    ax.axvline(line, color=GREY, linewidth=0.8)
    ax.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=2)
    ax.plot(table[centre], rows, "o", color=BLUE, markersize=5.5, markeredgecolor="white")
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=5)
    if len(table) * 21 > _points(ax, "y") * 1.15:
        name_ticks(ax, table.index, "y")
    else:
        ax.set_yticks(rows, list(map(_two_lines, table.index)), fontsize="small", **AS_TYPED)
    return ax


def _two_lines(label: object) -> str:
    """A long label broken near its middle, but not inside a quoted name."""
    text = str(label)
    spaces = [found.start() for found in re.finditer("“[^”]*”| ", text) if found[0] == " "]
    if len(text) <= 32 or not spaces:
        return shortened(text, 32)
    at = min(spaces, key=lambda space: abs(2 * space - len(text)))
    return f"{shortened(text[:at], 36)}\n{shortened(text[at + 1 :], 36)}"


def percent_axis(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%".replace("-", "−"))


def plain_number(value: float, _: object = None) -> str:
    """A tick label that needs no mathematical type."""
    return f"{value:,.0f}" if 1000 <= value < 1e7 else f"{value:.3g}"


def picture(caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Picture:
    """A plot as an SVG image that owes nothing to the user's Matplotlib settings."""
    text = io.StringIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = plot(*arguments, ax=detached_axes(), **options).figure
        figure.savefig(text, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    image = base64.b64encode(_NOT_XML.sub("", text.getvalue()).encode(errors="replace"))
    return Picture(f"data:image/svg+xml;base64,{image.decode()}", caption)
