"""Plots of the population as a whole: its growth, its structure and what they depend on."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayesdemog import analysis
from bayesdemog.analysis.inputs import MatrixLike, StageValues, stage_vector
from bayesdemog.analysis.stochastic.growth import long_run_growth
from bayesdemog.core.arguments import one_of, whole_number
from bayesdemog.core.arrays import by_group
from bayesdemog.core.blocks import chance_words
from bayesdemog.core.errors import InputError
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import chosen_rows
from bayesdemog.report import subjects
from bayesdemog.report.plots import canvas
from bayesdemog.report.plots.canvas import BLUE, INK, RED

_CELL = ("quantity", "to_stage", "from_stage")
_COMPARED = {"quantity", "method", "classes", "own", "median", "lower", "upper"}
_QUANTITIES = {
    "growth_rate": "Growth rate λ",
    "damping_ratio": "Damping ratio",
    "longevity": "Longevity of newborns (steps)",
    "elasticity_reproduction": "Elasticity to reproduction",
    "elasticity_small": "Elasticity to the smallest third",
    "elasticity_large": "Elasticity to the largest third",
}
_APART = 1.06  # methods are set this factor apart, so that their intervals do not overlap


def plot_growth_rate(x: MatrixLike, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """The posterior of λ against 1; with groups, an interval for each.

    Parameters
    ----------
    x
        A fit, `Matrices`, or the result of `growth_rate` or `stochastic_growth_rate`. A fit of
        three intervals or more shows long-run growth, and its ``matrices`` show their own λ.
    prob, ax
        The probability inside each interval, and the axes to draw on (by default, new ones).

    Returns
    -------
    The axes.
    """
    label = "Growth rate λ per step"
    if isinstance(x, xr.DataArray) and "from_stage" not in x.dims:
        growth = x
    else:
        matrices = subjects.headline(x)
        growth = long_run_growth(x) if isinstance(x, Posterior) else analysis.growth_rate(matrices)
        growth = growth.assign_attrs(notes=[*growth.attrs.get("notes", ()), *matrices.notes])
        label = f"{label} of {matrices.step:g} years" if matrices.step != 1 else "Growth rate λ"
        if isinstance(x, Posterior) and x.allows_for_years:
            label = f"Long-run g{label[1:]}"
    if local := isinstance(x, Posterior) and x.local:
        label = f"Local {label[0].lower()}{label[1:]}"
    table = analysis.summarize(growth, prob=prob)
    if growth.dims != ("draw",) or not table["upper"].item() - table["lower"].item() > 1e-9:
        names = [subjects.group_name(labels) for labels, _ in by_group(growth)]
        ax = canvas.interval_rows(ax, table.set_axis(names), line=1)
        return canvas.finish(ax, growth, x=label)
    withheld = local or (isinstance(x, Posterior) and not subjects.has_verdict(x, {}))
    sides = ("below 1", "above 1") if withheld else ("declining", "growing")
    ax = canvas.axes(ax, 2.8)
    entries = _posterior(ax, growth.values[np.isfinite(growth.values)], table.iloc[0], prob, sides)
    return canvas.finish(ax, growth, entries, x=label)


def _posterior(
    ax: Axes, draws: np.ndarray, summary: pd.Series, prob: float, sides: tuple[str, str]
) -> canvas.Entries:
    below, above = sides
    low, high = np.quantile(draws, [0.001, 0.999])
    width = (high - low) / np.clip(np.sqrt(len(draws)), 5, 45)
    # One edge falls on 1, so that no bar is both decline and growth.
    edges = 1 + width * np.arange((low - 1) // width, (high - 1) // width + 2)
    counts = np.histogram(draws, edges)[0]
    heights = counts / counts.max()
    falling, decline = edges[:-1] < 1 - width / 2, float((draws < 1).mean())
    entries: canvas.Entries = [
        (ax.stairs(heights * side, edges, fill=True, color=colour, alpha=alpha, linewidth=0), words)
        for side, colour, alpha, words in (
            (falling, RED, 0.8, f"{below}: {chance_words(decline)}"),
            (~falling, BLUE, 0.45, f"{above}: {chance_words(1 - decline)}"),
        )
    ]
    ax.vlines(1, -0.14, 1.03, color=INK, linewidth=1, linestyle="--")
    (bar,) = ax.plot(summary[["lower", "upper"]], [-0.07] * 2, color=INK, linewidth=2)
    ax.plot(summary["median"], -0.07, "o", color=INK)
    ax.set(ylim=(-0.14, 1.03), yticks=[])
    ax.spines["left"].set_visible(False)
    ax.locator_params(axis="x", nbins=6)
    return [*entries, (bar, f"{100 * prob:g}% interval")]


def plot_elasticity_ranking(
    x: MatrixLike, *, top: int = 10, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The largest elasticities of λ to vital rates, with intervals.

    Parameters
    ----------
    x
        A fit or matrices of one population. The rates are each stage's survival, reproduction and
        moves, as in `vital_rate_elasticity`; for matrices that are not split, the entries.
    top
        How many to show.
    prob, ax
        The probability inside each interval, and the axes to draw on (by default, new ones).

    Returns
    -------
    The axes.
    """
    matrices = subjects.one_population(x)
    table = subjects.ranked_rates(matrices, prob).head(whole_number(top, "top"))
    return canvas.finish(canvas.interval_rows(ax, table), matrices, x="Elasticity of λ")


def plot_stage_structure(
    x: MatrixLike,
    *,
    observed: StageValues | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The stable stage distribution against the observed one.

    Parameters
    ----------
    x
        A fit, `Matrices` or square array of one population.
    observed
        Individuals by stage, as a sequence or a mapping. A fit's default is everyone followed in
        its census; stages that it does not follow are then left out of both distributions.
    prob, ax
        The probability inside each interval, and the axes to draw on (by default, new ones).

    Returns
    -------
    The axes.
    """
    matrices = subjects.one_population(x)
    stable, stages = analysis.stable_stage(matrices), matrices.stages
    if observed is None and isinstance(x, Posterior) and (crossing := x.life_cycle.crossing):
        stable, stages = analysis.sum_over(stable, crossing.factor), list(x.life_cycle.layout.names)
        stable = stable.sel(stage=stages)
    shown, numbers = np.ones(len(stages), bool), None
    if observed is not None:
        numbers = stage_vector(observed, stages, "observed")
    elif (
        isinstance(x, Posterior) and x.census and x.life_cycle.layout.followed.any() and not x.joint
    ):
        records, rows = x.staged, chosen_rows(x)
        start, shown = records.start.stage[rows], records.cycle.layout.followed
        numbers = np.bincount(start + 1, records.weight[rows], len(stages) + 1)[1:][shown]
    stable = stable.isel(stage=shown)
    table = analysis.summarize(stable / stable.sum("stage"), prob=prob)

    ax, at = canvas.axes(ax), np.arange(len(table))
    size = 5 if len(table) <= 30 else 2.5
    entries = [(canvas.series(ax, at, table, 0, markersize=size, linewidth=size / 2.5), "stable")]
    if numbers is not None and numbers.any():
        bars = ax.bar(at, numbers / numbers.sum(), color="#CCCCCC", zorder=0)
        entries.append((bars, "observed"))
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.03))
    canvas.percent_axis(ax.yaxis)
    canvas.name_ticks(ax, table.index)
    among = "individuals" if shown.all() else "those followed"
    return canvas.finish(ax, matrices, entries, y=f"Share of {among}")


def plot_ltre(
    contributions: xr.Dataset, *, top: int = 12, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The largest contributions in a life table response experiment, over all its groups.

    Parameters
    ----------
    contributions, top
        The result of `ltre`, and how many of its contributions to show.
    prob, ax
        The probability inside each interval, and the axes to draw on (by default, new ones).

    Returns
    -------
    The axes.
    """
    subjects.require(contributions, xr.Dataset, "the result of ltre")
    causes = [name for name, array in contributions.items() if "from_stage" in array.dims]
    if not causes:
        raise InputError("This needs the result of ltre, with contributions by stage.")
    table = subjects.largest_first(analysis.summarize(contributions[causes], prob=prob))
    table = table.dropna(subset="median").head(whole_number(top, "top"))
    labels = []
    for row in table.index.to_frame().to_dict("records"):
        rate, to, source = (row.pop(name, "") for name in _CELL)
        cause = f"{source} to {to}" if to else subjects.rate_words(rate, source)
        labels.append(": ".join([*map(str, row.values()), cause]))
    ax = canvas.interval_rows(ax, table.set_axis(labels))
    what = "variance of" if "variance" in contributions else "difference in"
    what = "slope of" if "slope" in contributions else what
    return canvas.finish(ax, contributions, x=f"Contribution to the {what} λ")


def plot_classes(
    comparison: pd.DataFrame, *, quantity: str = "growth_rate", ax: Axes | None = None
) -> Axes:
    """One quantity against the number of classes, a line for each method.

    Parameters
    ----------
    comparison
        The table of `compare_classes`. The life cycle's own classes get hollow marks.
    quantity
        Which of its quantities to draw.
    ax
        The axes to draw on; by default, new ones.

    Returns
    -------
    The axes.
    """
    if not isinstance(comparison, pd.DataFrame) or _COMPARED - set(comparison.columns):
        raise InputError("plot_classes draws the table that compare_classes returns.")
    one_of(quantity, list(comparison["quantity"].unique()), "quantity")
    table, ax = comparison[comparison["quantity"] == quantity], canvas.axes(ax)
    entries: canvas.Entries = []
    methods = list(table["method"].unique())
    for index, method in enumerate(methods):
        rows = table[table["method"] == method]
        x, fitted = rows["classes"] * _APART ** (index - (len(methods) - 1) / 2), rows["own"]
        entries.append((canvas.series(ax, x[~fitted], rows[~fitted], index, linestyle="-"), method))
        canvas.series(ax, x[fitted], rows[fitted], index, markersize=6, markerfacecolor="white")
    if table["own"].any():
        key = ax.plot([], [], "o", color=canvas.INK, markerfacecolor="white")
        entries.append((key[0], "the life cycle's own classes"))
    if quantity == "growth_rate" and table["lower"].min() < 1 < table["upper"].max():
        ax.axhline(1, color=canvas.GREY, linewidth=0.8, zorder=0)
    ticks = table["classes"][~table["own"]].unique()
    ax.set_xscale("log")
    ax.set_xticks(ticks, [str(tick) for tick in ticks])
    ax.minorticks_off()
    return canvas.finish(
        ax, comparison, entries, x="Size classes", y=_QUANTITIES.get(quantity, quantity)
    )
