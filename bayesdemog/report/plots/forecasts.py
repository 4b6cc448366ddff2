"""Plots through time: past numbers, forecasts, the risk of quasi-extinction, and actions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesdemog import analysis
from bayesdemog.core.arguments import one_of
from bayesdemog.core.errors import InputError
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva import CountViability, Viability
from bayesdemog.pva.display import leading
from bayesdemog.pva.inputs.scenarios import BASELINE
from bayesdemog.report import subjects
from bayesdemog.report.plots import canvas
from bayesdemog.report.plots.canvas import BLUE, INK, RED

_MOST_CURVES = 8
_MEASURES = {  # the prefix of the band's columns, and the axis
    "risk_change": ("risk_change_", "Change in risk from the baseline"),
    "risk": ("", "Risk of quasi-extinction"),
    "growth_rate_change": ("growth_rate_change_", "Change in λ from the baseline"),
}
_COLUMNS = {"origin", "year", "start", "observed", "median", "lower", "upper", "covered"}


def plot_projection(
    x: Viability | xr.DataArray, *, scenario: str = BASELINE, ax: Axes | None = None
) -> Axes:
    """A fan of future totals: the median, the middle half and the outer interval.

    Parameters
    ----------
    x
        A result of `viability`, whose fan has every kind of chance in it, or of `project`, whose
        fan has only the uncertainty in the rates. Wide fans get a logarithmic axis.
    scenario
        The scenario of a viability result to draw.
    ax
        The axes to draw on; by default, new ones.

    Returns
    -------
    The axes.
    """
    subjects.require(x, (Viability, xr.DataArray), "the result of viability or project")
    if isinstance(x, Viability):
        one_of(scenario, x.extinction["scenario"].values.tolist(), "scenario")
        fan, prob, time = x.abundance.loc[scenario], x.settings["prob"], "Years from now"
    else:
        if set(x.dims) - {"draw", "stage"} != {"step"}:
            raise InputError("This needs the result of project for one site and year. Use .sel().")
        total = x.sum("stage") if "stage" in x.dims else x
        fan, prob, time = analysis.summarize(total), 0.95, "Steps from now"
        half = analysis.summarize(total, prob=0.5)
        fan["lower_quartile"], fan["upper_quartile"] = half["lower"], half["upper"]

    ax = canvas.axes(ax)
    entries: canvas.Entries = [(ax.plot(fan["median"], color=BLUE)[0], "median")]
    for end, alpha, words in (("_quartile", 0.35, "50%"), ("", 0.15, f"{100 * prob:g}%")):
        low, high = fan[f"lower{end}"], fan[f"upper{end}"]
        if low.notna().any():
            entries.append((canvas.band(ax, fan.index, low, high, alpha), words))
    if isinstance(x, Viability):
        entries.append((ax.axhline(x.settings["threshold"], color=RED, ls="--"), "threshold"))
    highest = fan[["median", "upper"]].max(axis=None)
    if highest > 20 * fan["median"].iloc[0]:
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.set_ylim(top=1.5 * highest)
    ax.yaxis.set_major_formatter(canvas.plain_number)
    ax.set_ylim(bottom=0)
    _time_axis(ax)
    return canvas.finish(ax, x, entries, x=time, y="Population")


def plot_extinction(
    x: Viability | CountViability, *, band: str | None = BASELINE, ax: Axes | None = None
) -> Axes:
    """The cumulative risk of quasi-extinction under the baseline and up to eight best scenarios.

    Parameters
    ----------
    x
        A result of `viability` or `count_viability`.
    band
        The scenario whose credible band is shaded, or None.
    ax
        The axes to draw on; by default, new ones.

    Returns
    -------
    The axes.
    """
    subjects.require(x, (Viability, CountViability), "the result of viability or count_viability")
    curves = {BASELINE: x.curve}
    if isinstance(x, Viability):
        curves = {name: x.curve.loc[name] for name in x.curve.index.unique("scenario")}
    if band is not None:
        one_of(band, list(curves), "band")
    shown = [*leading(x.ranking, _MOST_CURVES), band] if isinstance(x, Viability) else curves
    curves = {name: curve for name, curve in curves.items() if name in shown}

    ax = canvas.axes(ax, canvas.HEIGHT + 0.1 * len(curves))
    entries: canvas.Entries = []
    for index, (name, curve) in enumerate(curves.items()):
        style = canvas.line_style(index)
        entries.append((ax.plot(curve["risk"], linewidth=1.8, **style)[0], name))
        if name == band and curve["lower"].notna().any():
            low, high = curve["lower"], curve["upper"]
            shade = canvas.band(ax, curve.index, low, high, 0.15, style["color"])
            entries.append((shade, f"its {100 * x.settings['prob']:g}% band"))
    top = min(max(ax.dataLim.ymax, 0.05), 1)
    ax.set_ylim(-0.02 * top, 1.02 * top)
    canvas.percent_axis(ax.yaxis)
    _time_axis(ax)
    risk = f"Risk of falling below {x.settings['threshold']:,.12g}"
    return canvas.finish(ax, x, entries, x="Years from now", y=risk)


def plot_scenarios(x: Viability, *, measure: str = "risk_change", ax: Axes | None = None) -> Axes:
    """The scenarios side by side, with credible bands, the lowest risk first.

    Parameters
    ----------
    x
        A result of `viability`.
    measure
        ``"risk_change"`` or ``"growth_rate_change"``, taken from the baseline draw by draw; or
        ``"risk"``, whose bands overlap even where one scenario is surely better.
    ax
        The axes to draw on; by default, new ones.

    Returns
    -------
    The axes.
    """
    subjects.require(x, Viability, "the result of viability")
    one_of(measure, list(_MEASURES), "measure")
    prefix, label = _MEASURES[measure]
    table = x.ranking.drop(BASELINE) if prefix else x.ranking
    if table.empty:
        raise InputError('There is only the baseline. Give scenarios, or use measure="risk".')
    table = table.assign(lower=table[f"{prefix}lower"], upper=table[f"{prefix}upper"])
    ax = canvas.interval_rows(ax, table, centre=measure)
    if measure.startswith("risk"):
        canvas.percent_axis(ax.xaxis)
    return canvas.finish(ax, x, x=label)


def _time_axis(ax: Axes) -> None:
    ax.margins(x=0)
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])


def plot_hindcast(result: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each origin's forecasts, one to several years ahead, beside the totals that followed.

    Parameters
    ----------
    result
        The table from `hindcast`.
    ax
        The axes to draw on; by default, new ones.

    Returns
    -------
    The axes. Each origin has a stretch of its own, which begins with the total at the origin.
    """
    if not isinstance(result, pd.DataFrame) or not set(result) >= _COLUMNS:
        raise InputError("This needs the table that hindcast returns.")
    ax, at, ticks = canvas.axes(ax), 0, {}
    entries: dict[str, Any] = {}
    for origin, rows in result.groupby("origin"):
        x, start = np.arange(at, at + len(rows) + 1), rows["start"].iloc[0]
        median, lower, upper = ([start, *rows[name]] for name in ("median", "lower", "upper"))
        entries["forecast"] = ax.plot(x, median, color=BLUE)[0]
        entries["95% limits"] = canvas.band(ax, x, lower, upper, 0.18)
        (entries["no change"],) = ax.plot(x, [start] * len(x), ":", color=INK, linewidth=1)
        covered = rows["covered"].to_numpy()
        for name, colour, chosen in ("observed", INK, covered), ("missed", RED, ~covered):
            if chosen.any():
                totals = rows["observed"][chosen]
                (entries[name],) = ax.plot(x[1:][chosen], totals, "o", color=colour, markersize=4)
        ticks[at], at = f"{origin:g}", at + len(rows) + 2
    ax.set_xticks(list(ticks), list(ticks.values()))
    if result["upper"].max() > 5 * result["start"].max():
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        totals = result[["start", "lower", "observed", "upper"]].to_numpy()
        ax.set_ylim(totals.min() / 1.5, totals.max() * 1.5)
    else:
        ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(canvas.plain_number)
    legend = [(artist, name) for name, artist in entries.items()]
    label = "Origin of the forecast, and each year after it"
    return canvas.finish(ax, result, legend, x=label, y="Population")


def draw_numbers(fit: Posterior, *, ax: Axes | None) -> Axes:
    """The totals or counts, over those that the rates give. Groups are added up."""
    assert fit.replay is not None
    columns = fit.replay.groupby("time")[["seen", "expected", "lower", "upper"]]
    table = columns.sum(skipna=False)  # a year in which a site was not counted has no total
    return _over_counts(fit, table, "the model", ax)


def draw_abundance(fit: Posterior, *, ax: Axes | None) -> Axes:
    """The counts, over the true numbers that they and the rates point to."""
    population = fit.whole_population
    assert population is not None
    ends = population["abundance"].quantile([0.5, 0.025, 0.975], "draw").T.to_pandas()
    table = ends.set_axis(["expected", "lower", "upper"], axis=1)
    return _over_counts(fit, table.assign(seen=population["count"].values), "true numbers", ax)


def _over_counts(fit: Posterior, table: pd.DataFrame, name: str, ax: Axes | None) -> Axes:
    ax, times = canvas.axes(ax, 2.8), table.index
    band = canvas.band(ax, times, table["lower"], table["upper"], 0.25)
    (line,) = ax.plot(times, table["expected"], color=BLUE)
    (points,) = ax.plot(times, table["seen"], "o", color=INK, markersize=4, clip_on=False)
    highest = table[["seen", "expected"]].max(axis=None)
    ax.set_ylim(0, 1.05 * max(highest, min(table["upper"].max(), 2 * highest), 1))
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", useOffset=False)
    entries: canvas.Entries = [((band, line), f"{name}, 95%"), (points, "seen")]
    return canvas.finish(ax, fit, entries, y="Individuals")
