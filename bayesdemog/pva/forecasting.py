"""What a fit's process means for a simulation: new years, density and true numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesdemog.analysis.inputs import Label, MatrixLike
from bayesdemog.analysis.stochastic.environments import Environments
from bayesdemog.census import Census
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.estimation.forecasts import (
    FEWEST_INTERVALS,
    Forecast,
    forecast,
    intervals_of,
    numbers_by_year,
    relative_density,
    with_stated_persistence,
    with_year_effects,
)
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import chosen_labels, select
from bayesdemog.pva.engine.environment import Environment
from bayesdemog.pva.inputs.setting import Counted
from bayesdemog.pva.inputs.sites import Sites, site_notes
from bayesdemog.pva.rates import WholeYears

_WIDER = 10.0  # times the most seen: from here on, a start has the census's usual density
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
    if x.joint and x.population is None:
        text = "Those that were seen are not the whole population"
    elif isinstance(x, WholeYears):
        text = "The numbers differ between the seasons of each year"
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


def _forecast_of(
    fit: Posterior,
    density: str | None,
    start: Array,
    census: Census | None,
    site: Label | None,
    area: float,
) -> tuple[Forecast, list[Note]]:
    """The forecast of one population that begins at ``start``, which may be a ``census``'s.

    It covers ``area`` times the ground that the census does.
    """
    if density == "fitted" and any(c.name == "density" for c in fit.options.covariates):
        density = "density"
    notes, source = (
        [],
        "the census's numbers" if fit.population is None else "the estimated numbers",
    )
    if density == "fitted" and not _is_open(fit):
        text = "The census's numbers hardly vary, or nobody joins it"
        if fit.population is not None:
            text = "The estimated numbers hardly vary, or are of other years than the rates"
        text += ", so they say nothing of density, and no density dependence was fitted."
        density, notes = None, [Note(text, code="density-not-fitted")]
    result = forecast(fit, density, area * _usual_numbers(fit, census, site))
    if (feedback := result.feedback) is None:
        return result, notes
    total, most = float(start @ feedback.counted), max(feedback.numbers[1], _last_total(fit))
    if density == "fitted" and census is None and total > most:
        # By degrees, so that a slightly larger start never has a much lower risk.
        crowded = (most / feedback.centre) ** max(1 - np.log(total / most) / np.log(_WIDER), 0)
        larger = total / (feedback.centre * crowded)
        text = (
            f"The start ({total:,.0f}) is above any count of the census, so it is taken to cover "
            f"{larger:,.2f} times the area. If it does not, give a ceiling and density=False."
        )
        notes.append(Note(text, code="larger-area"))
        feedback = feedback.scaled(larger)
    shares = listing(f"{rate} in {share:.0%}" for rate, share in feedback.shares.items())
    source = source if density == "fitted" else f'"{density}"'
    seen = "The intervals began with numbers of {:,.0f} to {:,.0f}".format(*feedback.numbers)
    if density == "fitted" and (site is not None or "site" in chosen_labels(fit)):
        seen = "A site's mean count is taken as its usual density, with the swings of the total"
    text = (
        f"Rates depend on density, as fitted to {source}: {shares} of the draws. {seen}, and below "
        "those the rates improve no further. density=False leaves it out."
    )
    return replace(result, feedback=feedback), [*notes, Note(text, code="density-fitted")]


def site_forecasts(
    fits: Sequence[Posterior],
    sites: Sites,
    density: str | None,
    starts: Array,
    census: Census | None,
) -> tuple[list[Forecast], list[Note]]:
    """Each site's forecast, in which density is that of its own numbers."""
    totals, areas = starts @ fits[0].life_cycle.followed, np.ones(len(fits))
    if len(fits) > 1 and not sites.dimension and "site" not in fits[0].fitted_census.transitions:
        # The census has no numbers by site, so each is taken to be as crowded as its last count.
        usual = totals[totals > 0].mean() if totals.any() else _last_total(fits[0])
        areas = np.where(totals > 0, totals, usual) / max(_last_total(fits[0]), 1)
    forecasts, notes = [], {}
    for at, (fit, site) in enumerate(zip(fits, sites.models or [None], strict=True)):
        found, notes[sites.names[at] if sites.names else ""] = _forecast_of(
            fit, density, starts[at], census, site, areas[at]
        )
        forecasts.append(found)
    return forecasts, site_notes(notes)


def unused_density_notes(fit: Posterior, density: str | None) -> list[Note]:
    """Name the covariates that seem to hold the numbers, but are not fed back."""
    if fit.process is None or not fit.options.covariates:
        return []
    notes, numbers = [], relative_density(fit)
    for covariate in fit.options.covariates:
        name = covariate.name
        if covariate.labels or name == density or (name, density) == ("density", "fitted"):
            continue
        terms = fit.process["terms"].sel(term=name)
        values = terms.mean([dim for dim in terms.dims if dim != "time"]).values
        if np.ptp(values) and np.ptp(numbers) and np.corrcoef(values, numbers)[0, 1] > _FOLLOWS:
            text = f'The covariate "{name}" rises and falls with the numbers, but '
            text += "those stand in for it" if density == "fitted" else "is not fed back"
            text += f'. If it counts the population, give density="{name}".'
            notes.append(Note(text, serious=density is None, code="density-covariate"))
    return notes


def comparison_notes(with_density: float, without: float, years: int) -> list[Note]:
    """Show both risks where they differ much."""
    if abs(with_density - without) < DIFFERS:
        return []
    text = (
        f"If nothing is done, the risk within {counted(years, 'year')} is {with_density:.0%} with "
        f"the fitted density dependence, and {without:.0%} without it. A short census can show "
        "density dependence that is not there, so weigh both."
    )
    return [
        Note(text, serious=abs(with_density - without) >= _DIFFERS_MUCH, code="density-matters")
    ]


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
    """Whether the numbers vary and newcomers are among them, so that they can stand for density."""
    if np.ptp(np.log(relative_density(fit))) <= 0.02:
        return False
    census = fit.fitted_census
    if fit.population is not None or len(census.recruits):
        return True
    rows, each = census.transitions, census.individuals()
    keys = [rows[key] for key in ("site", "time") if key in rows]
    present, lived = (
        numbers.groupby(keys).sum() for numbers in (each, each * rows["survived"].fillna(True))
    )
    survivors = (lived.groupby(level="site") if len(keys) > 1 else lived).shift()
    return bool((present > survivors).sum() > len(present) / 4)


def _usual_numbers(fit: Posterior, census: Census | None, site: Label | None) -> float:
    """The mean numbers of the sites that are simulated."""
    means = numbers_by_year(fit).mean().rename(index=str)
    site = chosen_labels(fit).get("site", site)
    if site is not None:
        return float(means.get(str(site), means.mean()))
    if census is not None and "site" in census.detail.latest:
        counted_sites = means.index.isin(census.detail.latest["site"].astype(str))
        return float(means[counted_sites].sum() or means.sum())
    return float(means.sum())


def _last_total(fit: Posterior) -> int:
    if (population := fit.whole_population) is not None:
        return round(population["abundance"].isel(time=-1).mean().item())
    census = fit.fitted_census
    return int(census.individuals(rows=census.detail.latest).sum())
