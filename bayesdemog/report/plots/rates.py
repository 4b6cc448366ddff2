"""Plots of what was fitted: vital rates, candidates, effects, and the fit against its census."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayesdemog import analysis
from bayesdemog.core.arguments import one_of, whole_number
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.matrices.eigen import dominant_triple
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import chosen_rows
from bayesdemog.posterior.stages import uncrossed
from bayesdemog.report import subjects
from bayesdemog.report.plots import canvas
from bayesdemog.report.plots.canvas import BLUE, GREY, INK
from bayesdemog.simulation import predictive_check
from bayesdemog.simulation.checks import ALL_STAGES, C_HAT

_AXES = {
    "survival": "Survival",
    "growth": "Survivors that move forward",
    "shrinkage": "Survivors that move back",
    "fecundity": "Fecundity",
    "clonal": "Clonal fecundity",
}
_DIRECTIONS = {"growth": 1, "shrinkage": -1}
_SYMBOLS = {"survival": "S", "detection": "p", "growth": "ψ", "recovery": "r", "fidelity": "F"}
_LEAST_WEIGHT = 0.01
_MOST_CURVES = 4


def plot_vital_rate(
    fit: Posterior,
    *,
    rate: str = "survival",
    by: str = "stage",
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """One vital rate by stage: the raw data, the leading candidates and the averaged posterior.

    The area of a raw point grows with its sample size. Candidates are drawn at their maximum
    likelihood, thicker with more weight. With random effects the posterior is that of the typical
    year and site (for ``"clonal"``, their mean), and the raw data are those of all together.

    Parameters
    ----------
    fit
        The fit of one population.
    rate
        ``"survival"``, ``"fecundity"`` or ``"clonal"``; or ``"growth"`` or ``"shrinkage"``, the
        chance that a survivor ends in a later or an earlier stage.
    by
        For crossed states, ``"age"`` or ``"history"`` shows that factor, with a colour for each
        stage. States with under a thousandth of the stable population are left out.
    prob, ax
        The probability inside each interval, and the axes to draw on (by default, new ones).

    Returns
    -------
    The axes.
    """
    subjects.require(fit, Posterior, "a Fit")
    one_of(rate, [name for name in _AXES if name != "clonal" or name in fit.rates], "rate")
    crossing = fit.life_cycle.crossing
    one_of(by, ["stage", *([crossing.factor] if crossing else [])], "by")
    if by != "stage":
        return _by_level(fit, rate, prob, canvas.axes(ax))
    fit = uncrossed(fit)
    table = analysis.summarize(rate_draws(fit, rate), prob=prob)
    none = np.zeros(len(table))
    totals, sizes = _raw(fit.staged, chosen_rows(fit), rate) if fit.census else (none, none)
    if fit.joint and rate == "survival":  # raw counts would take the missed for dead
        sizes = 0 * sizes

    ax, at = canvas.axes(ax), np.arange(len(table))
    few = len(table) <= 30
    half = 0.3 if few else 0.5
    band = ax.bar(at, table["upper"] - table["lower"], 2 * half, table["lower"], alpha=0.25)
    for bar in band:
        bar.set(facecolor=BLUE, linewidth=0)
        bar.sticky_edges.y.clear()
    middle = ax.hlines(table["median"], at - half, at + half, color=BLUE, linewidth=2)
    entries: canvas.Entries = [((band[0], middle), f"averaged, {100 * prob:g}%")]
    if (seen := sizes > 0).any():
        areas = (8 + 50 * sizes[seen] / sizes.max()) * (1 if few else 0.3)
        style: dict[str, Any] = {"facecolors": "none", "edgecolors": INK, "zorder": 3}
        entries.append((ax.scatter(at[seen], totals[seen] / sizes[seen], areas, **style), "raw"))
    entries += _candidates(ax, fit, rate)
    canvas.name_ticks(ax, table.index)
    if rate in ("survival", *_DIRECTIONS):
        bottom, top = ax.get_ylim()
        margin = 0.04 * min(top - bottom, 1)
        ax.set_ylim(max(bottom, -margin), min(top, 1 + margin))
    return canvas.finish(ax, fit, entries, y=_AXES[rate])


def _by_level(fit: Posterior, rate: str, prob: float, ax: Axes) -> Axes:
    crossing, stages = fit.life_cycle.crossing, fit.life_cycle.layout.names
    assert crossing is not None
    table = analysis.summarize(rate_draws(fit, rate), prob=prob)
    stable = dominant_triple(subjects.one_population(fit).A.values.mean(axis=0))[1]
    shown, entries = (stable > 1e-3 * stable.sum()) & ~crossing.unborn[crossing.stage], []
    for index, stage in enumerate(used := np.unique(crossing.stage[shown])):
        states = shown & (crossing.stage == stage)
        at = crossing.level[states] + canvas.aside(index, len(used))
        line = "-" if crossing.factor == "age" else ""
        entries.append((canvas.series(ax, at, table[states], index, linestyle=line), stages[stage]))
    canvas.name_ticks(ax, crossing.levels)
    return canvas.finish(ax, fit, entries, y=_AXES[rate])


def rate_draws(fit: Posterior, rate: str) -> xr.DataArray:
    """Draws of a rate by ``from_stage``, for the headline population."""
    matrices = subjects.one_population(fit)
    if rate == "fecundity":
        return matrices.dataset["fecundity"]
    if rate == "clonal":
        return fit.rates["clonal"].mean(subjects.group_dims(fit.matrices))
    survival = matrices.U.sum("to_stage")
    if rate == "survival":
        return survival
    crossing = fit.life_cycle.crossing
    order = crossing.stage if crossing else np.arange(len(matrices.stages))
    moves = matrices.U * (np.sign(order[:, None] - order) == _DIRECTIONS[rate])
    return moves.sum("to_stage") / survival.where(survival > 0)


def _raw(records: StagedTransitions, rows: Flags, rate: str) -> tuple[Array, Array]:
    """Each stage's total, and the number of individuals that it is a total of."""
    cycle = records.cycle

    def tally(stage: Any, outcome: Any, weight: Any) -> Array:
        used = rows & (stage >= 0) & (np.nan_to_num(weight) > 0)
        parts = (outcome[used] * weight[used], weight[used])
        return np.array([np.bincount(stage[used], part, len(cycle.layout.names)) for part in parts])

    start, end, survival = records.start.stage, records.end.stage, records.survival
    if rate == "survival":
        known = np.isfinite(survival) * records.weight
        totals, sizes = tally(records.at_risk.stage, survival, known)
        seen = np.array(cycle.layout.names) != cycle.unseen_stage
        return totals, sizes * cycle.layout.followed * seen
    if rate in _DIRECTIONS:
        moved = np.sign(end - start) == _DIRECTIONS[rate]
        totals, sizes = tally(start, moved, survival * (end >= 0) * records.weight)
        return totals, sizes * cycle.layout.followed
    means, sizes, given = np.zeros((3, len(cycle.layout.names)))
    for path, offspring in zip(cycle.reproduction, records.offspring, strict=True):
        if path.clonal == (rate == "clonal"):
            given[list(offspring.fixed)] = 1
            total, size = (
                tally(offspring.state.stage, *offspring.by_stage(rows)) * offspring.parents
            )
            means += ExternalRates().rate(path.scale) * total / np.where(size > 0, size, 1)
            sizes = np.maximum(sizes, size)
    return means * sizes, sizes * (1 - given)


def _candidates(ax: Axes, fit: Posterior, rate: str) -> canvas.Entries:
    """Draw the leading candidates, and return their legend."""
    paths, curves = fit.life_cycle.reproduction, fit.curves
    kinds, scale = [rate], 1.0
    if rate in ("fecundity", "clonal"):
        if len(paths) != 1 or paths[0].clonal != (rate == "clonal"):
            return []  # the band is then a sum, which no single candidate estimates
        kinds, scale = ["fecundity", "breeding"], float(ExternalRates().rate(paths[0].scale))
    if curves.empty:
        return []
    keys = ["rate", "block", "candidate"]
    weights = fit.candidates.groupby(keys, sort=False)["weight"].sum().reset_index()
    curves = curves[curves["rate"].isin(kinds)].merge(weights[weights["weight"] >= 0.05], on=keys)
    places = {stage: place for place, stage in enumerate(fit.matrices.stages)}
    entries = []
    leaders = curves.groupby("candidate", sort=False)["weight"].max().nlargest(_MOST_CURVES)
    for index, name in enumerate(leaders.index):
        for _, curve in curves[curves["candidate"] == name].groupby("block", sort=False):
            (line,) = ax.plot(
                curve["stage"].map(places),
                curve["estimate"] * scale,
                linewidth=0.6 + 1.2 * curve["weight"].iloc[0],
                marker="." if len(curve) == 1 else "",
                **canvas.line_style(index + 1),
            )
        entries.append((line, name))
    return entries


def plot_weights(fit: Posterior, *, top: int = 3, ax: Axes | None = None) -> Axes:
    """The Akaike weights of each rate's leading candidates, summed over any covariates.

    Parameters
    ----------
    fit
        The fit of one population.
    top
        The most to show for a rate. Weights below 0.01 and lone candidates are left out.
    ax
        The axes to draw on; by default, new ones.

    Returns
    -------
    The axes.
    """
    subjects.require(fit, Posterior, "a Fit")
    subjects.one_population(fit)
    if fit.candidates.empty:
        raise InputError("Every rate of this fit is known, so it has no candidates.")
    by_rate = {
        f"{rate} ({block})": tried.groupby("candidate", sort=False)["weight"].sum()
        for (rate, block), tried in fit.candidates.groupby(["rate", "block"], sort=False)
    }
    rows: list[tuple[str, float]] = []
    for name, summed in ({n: w for n, w in by_rate.items() if len(w) > 1} or by_rate).items():
        leading = summed[summed >= _LEAST_WEIGHT].nlargest(whole_number(top, "top"))
        rows += [(name, np.nan), *leading.items()]
    labels, weights = zip(*rows, strict=True)

    ax, at = canvas.axes(ax, 0.9 + 0.19 * len(rows)), np.arange(len(rows))
    ax.barh(at, np.nan_to_num(weights), 0.7, color=BLUE)
    if fit.joint:
        labels = tuple(re.sub(r"\w+(?=\()", lambda m: _SYMBOLS.get(m[0], m[0]), n) for n in labels)
    short = [canvas.shortened(label, 48 if fit.joint else 36) for label in labels]
    ax.set_yticks(at, short, fontsize="small", **canvas.AS_TYPED)
    for label, weight in zip(ax.get_yticklabels(), weights, strict=True):
        label.set_fontweight("bold" if np.isnan(weight) else "normal")
    ax.tick_params(axis="y", length=0)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6))
    return canvas.finish(ax, fit, x="Akaike weight")


def plot_effects(
    fit: Posterior, *, effect: str = "time", prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each year's or site's effect on every rate, on its link scale.

    Parameters
    ----------
    fit, effect
        A fit with random effects, and which to draw: ``"time"`` or ``"site"``.
    prob, ax
        The probability inside each interval, and the axes to draw on (by default, new ones).

    Returns
    -------
    The axes.
    """
    subjects.require(fit, Posterior, "a Fit")
    one_of(effect, ("time", "site"), "effect")
    subjects.one_population(fit)
    effects, name = fit.effects, f"{effect}_effect"
    if effects is None or name not in effects or effect not in effects[name].dims:
        raise InputError(f'The fit has no {effect} effects. Fit with random=["{effect}"].')
    if fit.season:
        raise InputError(f"The effects are by season. Choose one with fit.sel({fit.season}=…).")
    parts, at = effects["part"].values, np.arange(effects.sizes[effect])

    ax, entries = canvas.axes(ax, 4.0), []
    ax.axhline(0, color=GREY, linewidth=0.8)
    for index, part in enumerate(parts):
        table = analysis.summarize(effects[name].sel(part=part), prob=prob)
        x = at + canvas.aside(index, len(parts))
        entries.append((canvas.series(ax, x, table, index), str(part)))
    canvas.name_ticks(ax, effects[effect].values)
    return canvas.finish(
        ax, fit, entries, y=f"{'Year' if effect == 'time' else 'Site'} effect, link scale"
    )


def plot_predictive_check(x: Posterior | pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Observed deaths, moves and offspring against what the fit predicts, by stage.

    Parameters
    ----------
    x
        A fit, or the table of `predictive_check`. Each departure from the predicted median is
        scaled so that the ends of its predictive interval are at ±1. Misfits are ringed.
    ax
        The axes to draw on; by default, new ones.

    Returns
    -------
    The axes.
    """
    table = predictive_check(x) if isinstance(x, Posterior) else x
    if not isinstance(table, pd.DataFrame) or "misfit" not in table or table.empty:
        raise InputError("This needs a Fit with estimated rates, or its predictive_check.")
    return draw_predictive_check(table, x, ax=ax)


def draw_predictive_check(
    table: pd.DataFrame, x: Posterior | pd.DataFrame, *, ax: Axes | None
) -> Axes:
    """The plot of a table made from ``x``. Only a fit knows the order of all its stages."""
    table = table[table.index.get_level_values(0) != C_HAT]  # which repeats the overall test
    gap = table["observed"] - table["predicted"]
    reach = (table["upper"].where(gap > 0, table["lower"]) - table["predicted"]).abs()
    # Counts are whole, so an interval can have no width.
    scaled = gap / reach.fillna(0).clip(lower=0.5)
    stages = table.index.unique("stage")
    if isinstance(x, Posterior):
        stages = pd.Index(
            [name for name in (ALL_STAGES, *x.life_cycle.layout.names) if name in stages]
        )
    quantities = table.index.unique("quantity")
    kinds = quantities.get_indexer(table.index.get_level_values(0))
    at = stages.get_indexer(table.index.get_level_values("stage"))
    at = at + canvas.aside(kinds, len(quantities))

    ax = canvas.axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    entries: canvas.Entries = [(ax.axhspan(-1, 1, color="#E8E8E8", zorder=0), "expected")]
    for index, quantity in enumerate(quantities):
        rows = kinds == index
        style, size = canvas.point_style(index), 5 if len(stages) <= 30 else 2.5
        entries.append((ax.plot(at[rows], scaled[rows], ls="", ms=size, **style)[0], quantity))
    if (misfit := table["misfit"].to_numpy()).any():
        rings = ax.scatter(at[misfit], scaled[misfit], 130, facecolors="none", edgecolors=INK)
        entries.append((rings, "misfit"))
    ax.set_ylim(min(scaled.min(), -1) * 1.2, max(scaled.max(), 1) * 1.2)
    canvas.name_ticks(ax, stages)
    return canvas.finish(ax, x, entries, y="Observed − predicted, scaled")
