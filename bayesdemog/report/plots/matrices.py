"""Pictures of a matrix: heat maps with their uncertainty, a kernel, and the life-cycle graph."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from bayesdemog import analysis
from bayesdemog.analysis.inputs import MatrixLike
from bayesdemog.core.arguments import one_of
from bayesdemog.core.blocks import rounded
from bayesdemog.core.errors import InputError
from bayesdemog.lifecycle.layout import Block
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.stages import uncrossed
from bayesdemog.report import subjects
from bayesdemog.report.plots import canvas

_PARTS = {
    "A": "Matrix entry",
    "U": "Survival and growth",
    "F": "Offspring",
    "C": "Clonal offspring",
}
_MOST_WRITTEN = 5  # stages whose cells have room for an interval in figures
_FAINTEST = 1e-3
_LEAST = 0.01
_MOST_ARCS = 120  # of each kind
_TURN = np.linspace(0, np.pi, 31)


def plot_matrix(
    x: MatrixLike, *, part: str = "A", prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """A matrix as a heat map, on a logarithmic scale.

    Up to five stages, each cell gives its median and interval in figures. With more, a cell is
    shaded by its lower limit at the left, its median in the middle and its upper limit at the
    right, so a cell of one shade is well known. Entries that are exactly zero are blank.

    Parameters
    ----------
    x
        A fit, `Matrices` or square array of one population.
    part
        Which matrix to draw: ``"A"``, ``"U"``, ``"F"`` or ``"C"``.
    prob, ax
        The probability inside each interval, and the axes to draw on (by default, new ones).

    Returns
    -------
    The axes.
    """
    one_of(part, list(_PARTS), "part")
    matrices = subjects.one_population(x)
    ax = _heat_map(ax, getattr(matrices, part), prob, _PARTS[part], logarithmic=True)
    return canvas.finish(ax, matrices, x="From", y="To")


def plot_elasticity(x: MatrixLike, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """The elasticities of λ to the matrix's entries, drawn as in `plot_matrix`.

    Parameters
    ----------
    x, prob, ax
        These are as in `plot_matrix`.

    Returns
    -------
    The axes.
    """
    matrices = subjects.one_population(x)
    ax = _heat_map(ax, analysis.elasticity(matrices), prob, "Elasticity of λ", logarithmic=False)
    return canvas.finish(ax, matrices, x="From", y="To")


def _heat_map(
    ax: Axes | None, draws: xr.DataArray, prob: float, label: str, *, logarithmic: bool
) -> Axes:
    stages = draws["from_stage"].values
    table, n = analysis.summarize(draws, prob=prob), len(stages)
    median = table["median"].to_numpy().reshape(n, n)
    lower, upper = (
        table[end].fillna(table["median"]).to_numpy().reshape(n, n) for end in ("lower", "upper")
    )
    striped = n > _MOST_WRITTEN and bool((upper > lower).any())
    shades = np.stack([lower, median, median, upper] if striped else [median], axis=-1)
    top = np.nanmax(shades, initial=0) or 1.0
    logarithmic |= n > 30  # or one wide end class would leave all the others pale
    floor = min(_FAINTEST, top / (100 if n <= 30 else 10_000)) if logarithmic else 0.0
    norm = LogNorm(floor, top) if logarithmic else PowerNorm(0.5, 0, top)
    shades = np.where(upper[..., None] > 0, shades.clip(min=floor), np.nan).reshape(n, -1)

    ax, extent = canvas.axes(ax, 4.6), (-0.5, n - 0.5, n - 0.5, -0.5)
    image = ax.imshow(shades, "YlGnBu", norm, aspect="auto", interpolation="nearest", extent=extent)
    if n <= 30:
        for lines in (ax.hlines, ax.vlines):
            lines(np.arange(n - 1) + 0.5, -0.5, n - 0.5, color="white", linewidth=24 / max(n, 10))
    if n <= _MOST_WRITTEN:
        for i, j in np.argwhere(upper > 0):
            middle, low, high = rounded(median[i, j], lower[i, j], upper[i, j], most=3)
            colour = "white" if norm(max(median[i, j], floor)) > 0.62 else canvas.INK
            style: dict[str, Any] = {"ha": "center", "color": colour}
            ax.text(j, i, middle, va="bottom" if low else "center", fontsize="small", **style)
            if low:
                between = "–" if n <= 3 else "–\n"
                ax.text(j, i + 0.03, low + between + high, va="top", fontsize="x-small", **style)
    _colour_bar(ax, image, label + ("\nin each cell: lower, median, upper" if striped else ""))
    canvas.name_ticks(ax, stages, "x", room=0.75)
    canvas.name_ticks(ax, stages, "y", room=0.9)
    return ax


def _colour_bar(ax: Axes, image: Any, label: str) -> None:
    bar = ax.figure.colorbar(image, ax=ax, format=FuncFormatter(canvas.plain_number), aspect=30)
    bar.minorticks_off()
    bar.ax.tick_params(labelsize="small")
    bar.set_label(label, fontsize="small", **canvas.AS_TYPED)


def plot_kernel(
    fit: Posterior, *, part: str = "A", block: str | None = None, ax: Axes | None = None
) -> Axes:
    """The posterior mean of a matrix as a density over size.

    Each entry is divided by the width of the class that it leads to, on the scale of the
    `SizeClasses`. Open classes end at the smallest and largest sizes seen.

    Parameters
    ----------
    fit
        The fit of one population.
    part
        Which matrix to draw: ``"A"``, ``"U"``, ``"F"`` or ``"C"``.
    block
        Which size classes, by their column; by default those with the most classes.
    ax
        The axes to draw on; by default, new ones.

    Returns
    -------
    The axes.
    """
    subjects.require(fit, Posterior, "a Fit")
    one_of(part, list(_PARTS), "part")
    fit = uncrossed(fit)
    blocks = {b.label: b for b in fit.life_cycle.layout.blocks if b.sizes}
    if not blocks:
        raise InputError("A kernel needs SizeClasses, and this fit has none. Use plot_matrix.")
    block = max(blocks, key=lambda name: len(blocks[name].stages)) if block is None else block
    one_of(block, list(blocks), "block")
    chosen, matrices = blocks[block], subjects.one_population(fit)
    sizes = chosen.sizes
    assert sizes is not None
    scaled = _scaled_breaks(fit, chosen)
    edges = sizes._from_scale(scaled)
    mean = getattr(matrices, part).mean("draw").values[np.ix_(chosen.stages, chosen.stages)]

    ax, density = canvas.axes(ax, 4.4), mean / np.diff(scaled)[:, None]
    norm = PowerNorm(0.5, 0, density.max() or 1)
    mesh = ax.pcolormesh(edges, edges, density, cmap="YlGnBu", norm=norm, rasterized=True)
    ax.plot(edges, edges, color=canvas.GREY, linewidth=0.8, linestyle="--")
    for axis, set_scale in ((ax.xaxis, ax.set_xscale), (ax.yaxis, ax.set_yscale)):
        if sizes.scale == "log":
            set_scale("log")
            if edges[-1] / edges[0] < 100:
                axis.get_major_locator().set_params(subs=(1, 2, 5))  # type: ignore[call-arg]
        axis.set_major_formatter(canvas.plain_number)
    ax.minorticks_off()
    unit = "size" if sizes.scale == "linear" else f"{sizes.scale} size"
    _colour_bar(ax, mesh, f"{_PARTS[part]} per unit of {unit}")
    return canvas.finish(ax, fit, x=f"{sizes.column} now", y=f"{sizes.column} a step later")


def _scaled_breaks(fit: Posterior, block: Block) -> np.ndarray:
    """The class limits on the block's scale, all finite."""
    records, sizes = fit.staged, block.sizes
    assert sizes is not None
    states = (records.start, records.end, records.recruits)
    seen = np.concatenate([state.size[np.isin(state.stage, block.stages)] for state in states])
    with np.errstate(all="ignore"):
        breaks, seen = sizes._to_scale(np.array(sizes.breaks, float)), sizes._to_scale(seen)
    inner = breaks[np.isfinite(breaks)]
    known = np.r_[inner, seen[np.isfinite(seen)]]
    least = np.diff(inner).min() / 2 if len(inner) > 1 else 0.1
    if not np.isfinite(breaks[0]):
        breaks[0] = min(known.min(), breaks[1] - least)
    if not np.isfinite(breaks[-1]):
        breaks[-1] = max(known.max(), breaks[-2] + least)
    return breaks


def plot_life_cycle(x: MatrixLike, *, ax: Axes | None = None) -> Axes:
    """The life-cycle graph of the mean matrix.

    Arcs on the right lead to later stages and those on the left to earlier ones; a ring is staying
    in a stage. Thicker arcs are larger entries, up to 1. Moves below 0.01 are left out, but for
    each stage's likeliest way forward; so are shares of a stage's offspring below 1%. At most the
    120 largest arcs of each kind are drawn.

    Parameters
    ----------
    x
        A fit, `Matrices` or square array of one population.
    ax
        The axes to draw on; by default, new ones.

    Returns
    -------
    The axes.
    """
    matrices = subjects.one_population(x)
    n = len(matrices.stages)
    kinds = (
        {"U": "survival", "F": "offspring", "C": "clones"} if matrices.is_split else {"A": "flow"}
    )
    ax, entries = canvas.axes(ax, float(np.clip(1.4 + 0.3 * n, 2.8, 8.5))), []
    for index, (part, words) in enumerate(kinds.items()):
        mean = getattr(matrices, part).mean(matrices.dims).values
        shown = mean > 0
        if part in "UA":
            forward = np.tril(mean, -1)
            shown &= (mean >= _LEAST) | (forward == forward.max(axis=0)) & (forward > 0)
        else:
            shown &= mean >= _LEAST * mean.sum(axis=0)
        style = canvas.line_style(index)
        for i, j in sorted(np.argwhere(shown), key=lambda at: -mean[*at])[:_MOST_ARCS]:
            _arc(ax, j, i, n, 0.4 + 2.6 * min(mean[i, j], 1) ** 0.5, 1 + 0.15 * index, style)
        if shown.any():
            entries.append((Line2D([], [], **style), words))
    ax.plot(np.zeros(n), range(n), "o", color=canvas.INK, markersize=min(7, 240 / n), zorder=4)
    ax.set(xlim=(-1.4, 1.4), ylim=(n - 0.5, -0.5), xticks=[])
    canvas.name_ticks(ax, matrices.stages, "y")
    ax.grid(axis="y", color="#E8E8E8")
    ax.set_axisbelow(True)
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "bottom"]].set_visible(False)
    return canvas.finish(ax, matrices, entries)


def _arc(
    ax: Axes, source: int, to: int, stages: int, width: float, bulge: float, style: dict[str, Any]
) -> None:
    colour, small = style["color"], min(1, 20 / stages)
    if source == to:
        ring: dict[str, Any] = {"mfc": "none", "mew": width * small, "ms": 15 * bulge**3 * small}
        ax.plot(0, source, "o", color=colour, **ring)
        return
    reach = np.sign(to - source) * bulge * (abs(to - source) / stages) ** 0.6
    y = source + (to - source) * (1 - np.cos(_TURN)) / 2
    ax.plot(reach * np.sin(_TURN), y, linewidth=width * small**0.5, alpha=0.8, **style)
    head = "v" if to > source else "^"
    ax.plot(reach, (source + to) / 2, head, color=colour, markersize=(4 + 1.5 * width) * small)
