"""The numbers that a fit gives, beside those seen."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesdemog.posterior.core import Posterior
from bayesdemog.report.plots import canvas
from bayesdemog.report.plots.canvas import BLUE, INK


def draw_numbers(fit: Posterior, *, ax: Axes | None) -> Axes:
    """The totals or counts, over those of the model. Groups are added up."""
    assert fit.replay is not None
    table = fit.replay.groupby("time")[["seen", "expected", "lower", "upper"]].sum(min_count=1)
    ax, times = canvas.axes(ax, 2.8), table.index
    band = ax.fill_between(times, table["lower"], table["upper"], color=BLUE, alpha=0.25, lw=0)
    (line,) = ax.plot(times, table["expected"], color=BLUE)
    (points,) = ax.plot(times, table["seen"], "o", color=INK, markersize=4, clip_on=False)
    highest = table[["seen", "expected"]].max(axis=None)
    ax.set_ylim(0, 1.05 * max(highest, min(table["upper"].max(), 2 * highest), 1))
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", useOffset=False)
    entries: list[tuple[Any, str]] = [((band, line), "the model, 95%"), (points, "seen")]
    canvas.legend(ax, entries)
    return canvas.finish(ax, fit, y="Individuals")
