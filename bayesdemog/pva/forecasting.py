"""What a fit's process means for a simulation: new years, density and true numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.analysis.inputs import Label, MatrixLike
from bayesdemog.analysis.stochastic.environments import Environments
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, Note, counted
from bayesdemog.estimation.forecasts import (
    FEWEST_INTERVALS,
    Forecast,
    counted_stages,
    forecasts,
    intervals_of,
    numbers_by_year,
    with_stated_persistence,
    with_year_effects,
)
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import chosen_labels, select
from bayesdemog.pva.engine.environment import Environment
from bayesdemog.pva.inputs.setting import Counted
from bayesdemog.pva.inputs.sites import Sites, site_notes

_LARGER = 1.1  # times the last count: a start above it is told that it has more room
_FOLLOWS = 0.7  # the correlation from which a covariate seems to stand for the numbers
_CHOICE_DIFFERS = 0.03  # in risk: about three times the noise of the trial without density
DIFFERS, _DIFFERS_MUCH = 0.05, 0.2  # between the risks with and without density dependence


def settle_years(
    x: MatrixLike, environments: Environments, *, uncertainty: bool, progress: bool
) -> tuple[MatrixLike, Environments, list[Note]]:
    """What to simulate, and its environments, with ``"auto"`` settled."""
    if not is_automatic(environments):
        return x, environments, []
    if not isinstance(x, Posterior):
        return x, "observed", []
    notes: list[Note] = []
    if "time" not in x.matrices.dataset.coords:
        x, notes = with_fitted_years(x, progress=progress)
    fresh = x.has_years and (uncertainty or not x.has_year_effects)
    text = "With uncertainty=False the rates go on as fitted, so their trend is taken to last."
    notes += [Note(text, code="density-not-fitted")] * (x.has_year_effects and not uncertainty)
    return x, "new" if fresh else "observed", notes


def is_automatic(environments: Environments) -> bool:
    return isinstance(environments, str) and environments == "auto"


def with_fitted_years(fit: Posterior, *, progress: bool) -> tuple[Posterior, list[Note]]:
    """The same model with year effects, if its census allows them."""
    if not len(fit.candidates) or (intervals := intervals_of(fit)) < FEWEST_INTERVALS:
        return fit, []
    try:
        fit = with_year_effects(fit, progress=progress)
    except InputError as error:
        text = f"Year effects could not be fitted, so the rates are used as they are. {error}"
        return fit, [Note(text, serious=True, code="years-not-fitted")]
    text = (
        f"Year effects were fitted to the {intervals} intervals, and new years drawn from them. "
        'environments="observed" keeps the rates as they were fitted.'
    )
    return fit, [Note(text, code="years-fitted")]


def one_population(fit: Posterior, site: Label | None) -> Posterior:
    """The fit at ``site``, and at the only label of any other dimension but ``time``."""
    while dims := [dim for dim in fit.matrices.dims if dim not in ("draw", "time")]:
        first = fit.matrices.dataset[dims[0]].values[0].item()
        fit = select(fit, {dims[0]: site if dims[0] == "site" and site is not None else first})
    return fit


def usable_density(
    x: MatrixLike, density: str | None, *, asked: bool
) -> tuple[str | None, list[Note]]:
    """The fitted density that can be used. It is refused only if it was ``asked`` for."""
    if density != "fitted" or not isinstance(x, Posterior):
        return density, []
    if x.population is None and x.apparent:
        text = "Those that were seen are not the whole population"
    elif x.population is None and x.census and not _is_open(x):
        text = "Nobody is seen to join the census"
    else:
        return density, []
    text += ", so no density dependence is fitted."
    if asked:
        raise InputError(f"{text} Name a covariate that holds the numbers.", key="density")
    return None, [Note(text, code="density-not-fitted")]


def with_stated_years(environment: Environment, fit: Posterior) -> Environment:
    """New years that follow each other as the life cycle says, with no persistence fitted."""
    if not (environment.new_years and fit.life_cycle.layout.varying):
        return environment
    if fit.life_cycle.autocorrelation and not fit.has_year_effects:
        return replace(environment, in_order=True)
    persistence = with_stated_persistence(fit, np.zeros(environment.draws))
    return replace(environment, persistence=persistence)


def counted_of(
    x: MatrixLike, sites: Sites, *, immigration: bool, varying_years: bool
) -> tuple[Counted | None, list[Note]]:
    """What a fit's counts add to each step, for all its draws."""
    if not isinstance(x, Posterior) or (population := sites.population(x)) is None:
        text = (
            "Survival is apparent, so in the simulation individuals leave and nobody arrives. If "
            "others immigrate, this risk is too high. Fit with abundance and immigration=True"
        )
        if isinstance(x, Posterior) and x.options.abundance:
            text = (
                "The fit's counts are not of just this population, so the simulation has none of "
                "their immigrants or yearly swings. For those, give Abundance each site's counts"
            )
        told = isinstance(x, Posterior) and (x.apparent or x.options.abundance is not None)
        return None, [Note(f"{text}.", serious=True, code="no-immigrants")] * told
    notes = []
    if x.options.immigration:
        arriving = population["immigration"].mean("draw").sum()
        text = (
            f"About {arriving:,.1f} immigrants arrive in each step, as in the study, however few "
            "the residents are. So the risk holds only while their source lasts. "
            "immigration=False shows it without them."
            if immigration
            else "Immigrants are left out, but those who leave still count as dead."
        )
        notes.append(Note(text, serious=immigration, code="immigrants"))
    variance = (population["year_error"].values ** 2).mean(axis=1) * varying_years
    if "time" in x.matrices.dims:  # the rates' own years are simulated, and are part of it
        growth = dominant_root(x.matrices.A.transpose("draw", "time", ...).values)
        fitted = growth.var(axis=1, ddof=1) / growth.mean(axis=1) ** 2
        variance = variance - fitted.reshape(len(fitted), -1).mean(axis=1)
    return Counted(population["arrivals"].values * immigration, np.sqrt(variance.clip(0))), notes


def site_forecasts(
    fits: Sequence[Posterior],
    sites: Sites,
    density: str | None,
    starts: Array,
    draws: Index,
    *,
    as_counted: bool,
) -> tuple[list[tuple[Forecast, Forecast]], list[Note]]:
    """Each site's `forecasts`. The ``starts`` are ``as_counted`` if they are the last census's."""
    if density == "fitted" and any(c.name == "density" for c in fits[0].options.covariates):
        density = "density"
    totals, pairs, notes = starts @ counted_stages(fits[0]), [], dict[str, list[Note]]()
    typical = totals[totals > 0].mean() if totals.any() else 1
    places = zip(fits, sites.models or [None], sites.names or [""], totals, strict=True)
    for fit, site, name, total in places:
        last = _last_total(fit, site, several=len(fits) > 1)
        numbers = (total if as_counted else max(total, last)) or last or typical
        pairs.append(forecasts(fit, draws, density, numbers))
        text = (
            f"The start ({total:,.0f}) is above the last count ({last:,.0f}), so it is taken to "
            "cover a larger area. If it does not, give a ceiling and density=False."
        )
        larger = density == "fitted" and not as_counted and total > _LARGER * last > 0
        notes[name] = [Note(text, code="larger-area")] if larger else []
    text = (
        f'Rates follow "{density}" by its fitted slopes, and improve no further below the lowest '
        "value seen. density=False leaves that out."
    )
    if density == "fitted":
        text = (
            "The forecast weighs whether the population is regulated or drifts, by its own years "
            "and by what other populations did. With density=False the rates go on as fitted."
        )
    return pairs, [*site_notes(notes), *[Note(text, code="density-fitted")] * bool(density)]


def unused_density_notes(fit: Posterior, density: str | None) -> list[Note]:
    """Name the covariates that seem to hold the numbers, but are not fed back."""
    if fit.process is None or not fit.options.covariates:
        return []
    notes, table = [], numbers_by_year(fit)
    relative = table.sum(axis=1) / (table.notna() * table.mean()).sum(axis=1)
    numbers = relative.reindex(fit.process["time"].values).fillna(1.0).to_numpy()
    for covariate in fit.options.covariates:
        name = covariate.name
        if covariate.labels or name == density or (name, density) == ("density", "fitted"):
            continue
        terms = fit.process["terms"].sel(term=name)
        values = terms.mean([dim for dim in terms.dims if dim != "time"]).values
        if np.ptp(values) and np.ptp(numbers) and np.corrcoef(values, numbers)[0, 1] > _FOLLOWS:
            text = f'The covariate "{name}" rises and falls with the numbers, but '
            text += "regulation stands in for it" if density == "fitted" else "is not fed back"
            text += f'. If it counts the population, give density="{name}".'
            notes.append(Note(text, serious=density is None, code="density-covariate"))
    return notes


def comparison_notes(
    names: Sequence[str], with_density: Array, without: Array, years: int
) -> list[Note]:
    """Show both risks where they differ much: the baseline's, or else a scenario's."""
    gaps, notes = np.abs(with_density - without), []
    widest = int(gaps.argmax())
    for at in [0, *[widest] * bool(gaps[widest] >= _DIFFERS_MUCH > gaps[0])]:
        case = f'With "{names[at]}"' if at else "If nothing is done"
        text = (
            f"{case}, the risk within {counted(years, 'year')} is {with_density[at]:.0%}. That "
            "allows for the numbers being regulated, and for the trend seen not lasting. Without "
            f"density dependence, and with the trend lasting, it is {without[at]:.0%}. The data "
            "cannot rule out either, so weigh both."
        )
        if gaps[at] >= DIFFERS:
            notes.append(
                Note(text, serious=bool(gaps[at] >= _DIFFERS_MUCH), code="density-matters")
            )
    return notes


def choice_notes(names: Sequence[str], with_density: Array, without: Array) -> list[Note]:
    """Say so if the best scenario hangs on the fitted density dependence."""
    chosen, other = int(with_density.argmin()), int(without.argmin())
    if without[chosen] - without[other] < _CHOICE_DIFFERS:
        return []
    text = (
        f'"{names[chosen]}" is best only with the fitted density dependence. Without it, '
        f'"{names[other]}" is, with a risk of {without[other]:.0%} against {without[chosen]:.0%}. '
        "If there is room for many more than were counted, give a ceiling and density=False."
    )
    return [Note(text, serious=True, code="density-changes-choice")]


def _is_open(fit: Posterior) -> bool:
    """Whether newcomers are seen, so that the years' growth is known and not only their deaths."""
    if len((census := fit.fitted_census).recruits):
        return True
    if "time" not in census.transitions:
        return False
    rows, each = census.transitions, census.individuals()
    keys = [rows[key] for key in ("site", "time") if key in rows]
    present, lived = (
        numbers.groupby(keys).sum() for numbers in (each, each * rows["survived"].fillna(True))
    )
    survivors = (lived.groupby(level="site") if len(keys) > 1 else lived).shift()
    return bool((present > survivors).sum() > len(present) / 4)


def _last_total(fit: Posterior, site: Label | None, *, several: bool) -> float:
    """The last count of a site, or of all. It is 0 for one of ``several`` that has no count."""
    site = chosen_labels(fit).get("site", site)
    if (population := fit.population) is not None:
        last = population["abundance"].isel(time=-1).mean("draw")
        counts = last.to_series() if last.ndim else pd.Series([last.item()])
    else:
        census, chosen = fit.fitted_census, chosen_labels(fit)
        rows, before = census.detail.latest, census.transitions
        before = before[before["time"] == before["time"].max()]
        if not len(census.recruits) and len(rows) <= before["survived"].sum():
            rows = before  # a table of fates ends with only the survivors
        for name in chosen.keys() & set(rows) - {"site"}:
            rows = rows[rows[name].isin([chosen[name]])]
        counts = census.individuals(rows=rows).groupby(rows.get("site", np.zeros(len(rows)))).sum()
    if site is None and not several:
        return float(counts.sum())
    return float(counts.rename(index=str).get(str(site), 0 if several else counts.mean()))
