"""The numbers that a fit gives, beside those seen."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesdemog.posterior.core import Posterior
from bayesdemog.report.plots import canvas
from bayesdemog.report.plots.canvas import BLUE, INK


def draw_numbers(fit: Posterior, *, ax: Axes | None) -> Axes:
    """The totals or counts, over those that the rates give. Groups are added up."""
    assert fit.replay is not None
    table = fit.replay.groupby("time")[["seen", "expected", "lower", "upper"]].sum(min_count=1)
    return _draw(fit, table, "the model", ax)


def draw_abundance(fit: Posterior, *, ax: Axes | None) -> Axes:
    """The counts, over the true numbers that they and the rates point to."""
    assert fit.population is not None
    ends = fit.population["abundance"].quantile([0.5, 0.025, 0.975], "draw").T.to_pandas()
    table = ends.set_axis(["expected", "lower", "upper"], axis=1)
    return _draw(fit, table.assign(seen=fit.population["count"].values), "true numbers", ax)


def _draw(fit: Posterior, table: pd.DataFrame, name: str, ax: Axes | None) -> Axes:
    ax, times = canvas.axes(ax, 2.8), table.index
    band = ax.fill_between(times, table["lower"], table["upper"], color=BLUE, alpha=0.25, lw=0)
    (line,) = ax.plot(times, table["expected"], color=BLUE)
    (points,) = ax.plot(times, table["seen"], "o", color=INK, markersize=4, clip_on=False)
    highest = table[["seen", "expected"]].max(axis=None)
    ax.set_ylim(0, 1.05 * max(highest, min(table["upper"].max(), 2 * highest), 1))
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", useOffset=False)
    entries: list[tuple[Any, str]] = [((band, line), f"{name}, 95%"), (points, "seen")]
    canvas.legend(ax, entries)
    return canvas.finish(ax, fit, y="Individuals")
