"""A fit's main findings: as a table, as text, and for ArviZ."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog import analysis
from bayesdemog.analysis.stochastic.ages import growth_through_years
from bayesdemog.core.arrays import Array
from bayesdemog.core.blocks import quietly
from bayesdemog.core.errors import Note, counted, failures
from bayesdemog.core.printing import chance_words, note_lines
from bayesdemog.core.runtime import stream
from bayesdemog.estimation.joint.fitting import CHANCES
from bayesdemog.estimation.joint.integration import realised_growth
from bayesdemog.evidence.grid import INTERACTION
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import TYPICAL, select
from bayesdemog.report.subjects import is_exact
from bayesdemog.tables.values import label

_WIDTH = 100
_MOST_CHANCES = 16
_MOST_TOTALS = 10
_NEW_YEARS = 200  # for each draw of long-run growth
_LONG_RUN: WeakKeyDictionary[Posterior, xr.DataArray] = WeakKeyDictionary()


def long_run_growth(fit: Posterior) -> xr.DataArray:
    """Draws of the growth rate that is the finding, for each group.

    With year effects it is the stochastic growth rate over new years, at the typical site, and
    comes from at most a thousand draws. A fit that pools its years is shifted to allow for others.
    """
    growth = _over_new_years(fit) if fit.has_years else analysis.growth_rate(fit.headline)
    if fit.departures is None or "year_shift" not in fit.departures:
        return growth
    shift = fit.departures["year_shift"].variable[: len(growth)]
    return growth.copy(data=growth * np.exp(shift)).rename("stochastic_growth_rate")


def _over_new_years(fit: Posterior) -> xr.DataArray:
    if fit not in _LONG_RUN:
        assert fit.process is not None
        template = fit.headline.A.isel(to_stage=0, from_stage=0, drop=True)
        count = int(np.clip(2e7 // (_NEW_YEARS * fit.headline.A[0].size), 200, 1000))
        count = 250 if "duration" in fit.headline.dataset else count  # each year is solved for
        growth = template.isel(draw=slice(count)).copy().rename("stochastic_growth_rate")
        for place in np.ndindex(growth.shape[1:]):
            labels = {
                d: growth[d].values[i].item() for d, i in zip(growth.dims[1:], place, strict=True)
            }
            own = select(fit, labels)  # type: ignore[arg-type]
            own = select(own, {"site": TYPICAL}) if "site" in own.matrices.dims else own
            growth[:, *place] = _simulated_growth(own, len(growth))
        if fit.census is None and not np.ptp(fit.headline.A.values, axis=0).any():
            growth[:] = growth.mean()  # the draws differ only in the luck of their years
        _LONG_RUN[fit] = growth
    return _LONG_RUN[fit]


def trend(fit: Posterior) -> xr.DataArray:
    """Draws of the growth in numbers. They are NaN where the fit can give no verdict."""
    if fit.options.immigration:
        return realised_growth(fit)
    growth = long_run_growth(fit).copy()
    for place in np.ndindex(growth.shape[1:]):
        labels = {d: growth[d].values[i] for d, i in zip(growth.dims[1:], place, strict=True)}
        if fit.apparent or gap_words(fit, labels) or not fit.life_cycle.reproduction:  # type: ignore[arg-type]
            growth[:, *place] = np.nan
    return growth


def _simulated_growth(fit: Posterior, draws: int) -> Array:
    rng = stream(fit.seed, "long-run growth")
    batches = np.array_split(np.arange(draws), -(-draws // 100))
    years = (fit.new_years(_NEW_YEARS, rng, chosen, balanced=True) for chosen in batches)
    return np.concatenate([growth_through_years(matrices) for matrices in years])


def matrix_summary(matrices: Matrices, prob: float) -> pd.DataFrame:
    """The main quantities of any matrices."""
    growth = analysis.growth_rate(matrices)
    with quietly():  # the notes stay with the table
        quantities = {"growth_rate": growth}
        if matrices.step != 1:
            quantities["annual_growth_rate"] = growth ** (1 / matrices.step)
        quantities["damping_ratio"] = analysis.damping_ratio(matrices)
        if matrices.is_split:
            quantities["net_reproductive_rate"] = analysis.net_reproductive_rate(matrices)
            quantities["generation_time"] = analysis.generation_time(matrices)
        return analysis.summarize(xr.Dataset(quantities), prob=prob)


def summary(fit: Posterior, matrices: Matrices, prob: float) -> pd.DataFrame:
    """The main quantities of ``matrices``, which are the fit's headline or some of its draws."""
    table = matrix_summary(matrices, prob)
    with quietly():
        others = [long_run_growth(fit)] if fit.allows_for_years else []
        others += [] if fit.abundance is None else [realised_growth(fit)]
        for other in others:
            notes = table.attrs
            table = pd.concat([table, analysis.summarize(other.to_dataset(), prob=prob)])
            table.attrs = notes
    if failures(fit.notes):
        table[:] = np.nan
    return table


def describe(fit: Posterior, where: str = "fit.notes and the report") -> str:
    """A fit as text, which says ``where`` its lesser notes are.

    One that did not converge shows no number.
    """
    matrices, notes = fit.headline, fit.notes
    candidates, covariates = fit.candidates, fit.covariates
    if failures(notes):
        return "\n".join(
            ["The fit did not converge, so no estimate is shown.", *_note_lines(notes, where)]
        )
    growth, variation = long_run_growth(fit), fit.variation_of("time", "site", INTERACTION)
    name = ("Long-run local λ" if fit.local else "Long-run λ") if fit.allows_for_years else "λ"
    name = "Local λ" if fit.local and not fit.allows_for_years else name
    groups = [dim for dim in matrices.dims if dim != "draw"]
    lines = []
    for place in np.ndindex(*(matrices.sizes[dim] for dim in groups)):
        draws = growth.isel(dict(zip(groups, place, strict=True)))
        labels = {dim: draws[dim].item() for dim in groups}
        gap = gap_words(fit, labels)
        verdict = bool(fit.life_cycle.reproduction) and not (fit.local or gap)
        line = "".join(f"{dim} {value}: " for dim, value in labels.items()) + name
        line += _finding(draws.values, matrices.step, verdict=verdict)
        lines.append(line + f"; no verdict, since the totals disagree: {gap}" * bool(gap))
    if fit.allows_for_years and not (fit.has_years or groups):
        pooled = _interval(analysis.growth_rate(matrices).values)
        lines.append(f"In the years studied alone, λ = {pooled}")
    lines += _open_population(fit)
    lines += _replay_lines(fit)
    lines += _chances(fit) if fit.joint else []
    if variation is not None and not groups:
        lines += ["", "Standard deviations, on each rate's link scale"]
        for effect in variation["effect"].values:
            for rate in variation["rate"].values:
                sd = variation.sel(effect=effect, rate=rate).values
                lines.append(f"  {rate} by {effect}: {_interval(sd, 2)}")
    if covariates is not None and not (groups or fit.season):
        lines += ["", "Summed weights of covariates"]
        for (rate, block), rows in covariates.groupby(["rate", "block"], sort=False):
            weights = ", ".join(f"{row.covariate} {row.weight:.2f}" for row in rows.itertuples())
            lines.append(f"  {rate} ({block}): {weights}")
    lines += _note_lines(notes, where)
    if not (groups or fit.season) and len(candidates):
        lines += ["", "Leading candidates"]
        for (rate, block), rows in candidates.groupby(["rate", "block"], sort=False):
            summed = rows.groupby("candidate", sort=False)["weight"].sum()
            best = summed[summed >= 0.05].nlargest(3)
            weights = ", ".join(f"{name} {weight:.2f}" for name, weight in best.items())
            lines.append(f"  {rate} ({block}): {weights}")
    return "\n".join([*lines, "", size_words(fit)])


def size_words(fit: Posterior) -> str:
    """The stages of a fit, and its draws if they differ."""
    stages = counted(len(fit.matrices.stages), "state" if fit.life_cycle.crossing else "stage")
    if is_exact(fit):
        return stages
    return f"{stages}, {counted(fit.matrices.sizes['draw'], 'draw')}, seed {fit.seed}"


def _open_population(fit: Posterior) -> list[str]:
    """What is known of the numbers themselves, where individuals may come and go."""
    if fit.apparent:
        return ["Survival is apparent, so this does not tell whether numbers are falling."]
    if fit.abundance is None:
        return []
    growth, opened = realised_growth(fit).values, bool(fit.options.immigration)
    verdict = opened and not gap_words(fit, {})
    lines = ["Realised λ" + _finding(growth, fit.headline.step, verdict=verdict)]
    if opened:
        lines.append(f"Immigrants a step = {_interval(fit.rates['immigration'].values, 1)}")
    return lines


def mean_rate(fit: Posterior, name: str) -> xr.DataArray:
    """Draws of one of a fit's rates, averaged over the years and sites of its effects."""
    return fit.rates[name].mean([dim for dim in fit.options.random if dim in fit.rates[name].dims])


def _chances(fit: Posterior) -> list[str]:
    """Survival and the chances of being found, if they are few. Years are averaged."""
    lines = []
    for name in (name for name in ("survival", *CHANCES) if name in fit.rates):
        draws = mean_rate(fit, name)
        dims = [dim for dim in draws.dims if dim != "draw"]
        for place in np.ndindex(*(draws.sizes[dim] for dim in dims)):
            own = draws.isel(dict(zip(dims, place, strict=True)))
            labels = ", ".join(str(own[dim].item()) for dim in dims)
            if np.ptp(own.values) > 1e-9:
                lines.append(f"  {name}{f' ({labels})' * bool(dims)}: {_interval(own.values)}")
    return ["", "Rates", *lines] if 0 < len(lines) <= _MOST_CHANCES else []


def _note_lines(notes: Sequence[Note], where: str) -> list[str]:
    return ["", "Notes", *note_lines(notes, where)] if notes else []


def gap_words(fit: Posterior, labels: Mapping[str, Any]) -> str:
    """How the totals of one group disagree with the model; nothing if they agree."""
    if (rows := fit.replay) is None:
        return ""
    for dim in labels.keys() & set(rows.columns[: rows.columns.get_loc("time")]):
        rows = rows[rows[dim] == labels[dim]]
    return str(rows["gap"].iloc[0])


def replay_words(fit: Posterior) -> str:
    """What the totals of the replay are of."""
    if fit.abundance is not None:
        return "Counts"
    searched = fit.fitted_census.detail.fates["searched"].any()
    return "Marked individuals met again" if fit.joint and not searched else "Totals"


def _replay_lines(fit: Posterior) -> list[str]:
    """The totals seen and replayed: at a few times or, with groups, at each one's last."""
    if (table := fit.replay) is None:
        return []
    table = table.dropna(subset="seen")
    if groups := list(table.columns[: table.columns.get_loc("time")]):
        table = table.groupby(groups, sort=False).tail(1).iloc[:_MOST_TOTALS]
    else:
        table = table.iloc[np.unique(np.linspace(0, len(table) - 1, _MOST_TOTALS).round())]
    rows = {name: table[name].map(label) for name in groups}
    rows["time"] = table["time"].round(2).map(label)
    rows |= {
        "seen": table["seen"].map("{:,.0f}".format),
        "model": table["expected"].map("{:,.0f}".format),
    }
    text = pd.DataFrame(rows).T.to_string(header=False, line_width=_WIDTH)
    return ["", f"{replay_words(fit)}, seen and replayed by the model", textwrap.indent(text, "  ")]


def _interval(draws: np.ndarray, digits: int = 3) -> str:
    median, lower, upper = (f"{q:.{digits}f}" for q in np.quantile(draws, [0.5, 0.025, 0.975]))
    return f"{median} (95% interval {lower} to {upper})"


def _finding(draws: np.ndarray, step: float, *, verdict: bool) -> str:
    if np.ptp(draws) < 1e-12 and len(draws) > 1:
        yearly = f" per step of {step:g} years, or {draws[0] ** (1 / step):.3f} per year"
        return f" = {draws[0]:.3f}{yearly * (step != 1)}, with the rates taken as exact"
    words = f" = {_interval(draws)}"
    if step != 1:
        words += f" per step of {step:g} years, or {_interval(draws ** (1 / step))} per year"
    return words + f"; probability of decline {chance_words((draws < 1).mean())}" * verdict


def datatree(matrices: Matrices, rates: xr.Dataset, variation: xr.DataArray | None) -> xr.DataTree:
    rates = rates.drop_dims("occasion", errors="ignore")
    rates = rates if variation is None else rates.assign(variation=variation)
    draws = rates.assign(growth_rate=analysis.growth_rate(matrices))
    if len(matrices.stages) > 1:
        draws["damping_ratio"] = analysis.damping_ratio(matrices)
    count = draws.sizes["draw"]
    chains = next(n for n in (4, 2, 1) if count % n == 0)
    cut = xr.Dataset(
        {
            name: (("chain", *array.dims), array.values.reshape(chains, -1, *array.shape[1:]))
            for name, array in draws.data_vars.items()
        },
        {**draws.coords, "chain": np.arange(chains), "draw": np.arange(count // chains)},
    )
    first = [name for name in ("growth_rate", "damping_ratio") if name in cut]
    # A panel for every cell of growth is more than ArviZ's plots will draw, so it stands apart.
    posterior = cut[[*first, *rates.drop_vars("growth").data_vars]]
    return xr.DataTree.from_dict({"posterior": posterior, "posterior_growth": cut[["growth"]]})
