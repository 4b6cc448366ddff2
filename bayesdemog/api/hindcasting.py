"""`hindcast`: how a model would have done on its own census's past."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.analysis import stable_stage
from bayesdemog.api.fitting import fit, plan_fit
from bayesdemog.census import Census
from bayesdemog.core.arguments import several, whole_number
from bayesdemog.core.arrays import Array
from bayesdemog.core.blocks import quietly
from bayesdemog.core.errors import InputError, Note, failures, listing, warn_serious
from bayesdemog.core.runtime import progress_bar, resolve_seed, stream
from bayesdemog.estimation.counts.surveys import count_steps, counted_states
from bayesdemog.estimation.forecasts import FEWEST_INTERVALS
from bayesdemog.estimation.plan import Plan, require_inputs
from bayesdemog.evidence.abundance import FEWEST_COUNTS, in_total
from bayesdemog.evidence.recapture.following import has_histories
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.posterior.core import Posterior, last_season
from bayesdemog.pva import viability
from bayesdemog.simulation.hindcasts import (
    Case,
    case_at,
    census_times,
    counted_case_at,
    crps,
    hindcast_words,
    no_change,
)

_MOST_ORIGINS = 6
_RUNS, _DRAWS = 4000, 500
_MOST = 1e15  # individuals, so that a runaway forecast still fits an integer
_LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975}
_LEVELS |= {"lower_quartile": 0.25, "upper_quartile": 0.75}


def hindcast(
    census: Census,
    cycle: LifeCycle,
    *,
    years: int = 5,
    origins: float | Sequence[float] | None = None,
    seed: int | None = None,
    **fit_options: Any,
) -> pd.DataFrame:
    """Fit the census up to some earlier times, forecast its total, and compare with what happened.

    Each forecast is that of `viability` with its defaults. It sees nothing after its origin, not
    even the return of individuals that were then missing.

    Parameters
    ----------
    census, cycle
        As for `fit`. Only the sites that were censused throughout a forecast are used in it.
    years
        How far ahead to forecast.
    origins
        The times to forecast from. By default up to six, evenly spread among those that have
        three intervals behind them, or four in a long census.
    seed
        The same seed gives the same result.
    fit_options
        Passed on to `fit`. Sites and groups are pooled, since it is their total that is forecast.
        With detection, the forecast is of those that will be seen. With ``abundance``, it is of
        the counts.

    Returns
    -------
    A row for each ``origin`` and ``year``, with the total at the ``start`` and that ``observed``;
    the forecast's ``median``, 95% limits (``lower``, ``upper``) and quartiles; whether the limits
    ``covered`` it; and the ``crps`` of the log total, beside ``crps_no_change`` for a random walk.
    Lower scores are better. ``attrs["notes"]`` sums them up.
    """
    require_inputs(census, cycle)
    years, seed = whole_number(years, "years"), resolve_seed(seed)
    options, notes = _pooled({"draws": _DRAWS} | fit_options)
    plan = plan_fit(census, cycle, **options)
    # Every origin gets the same model, though its data alone might settle another.
    options |= {"detection": plan.options.detection, "closed": plan.options.closed}
    notes += [note for note in plan.notes if note.serious]
    cases, tables = hindcast_cases(census, plan, origins, years), []
    with progress_bar("Hindcasting", len(cases), show=options.pop("progress", True)) as advance:
        for case in cases:
            try:
                tables.append(_scored(case, cycle, options, seed))
            except InputError as error:
                text = f"No forecast was made from {case.times[0]:g}. {error}"
                if case is cases[-1] and not tables:
                    raise InputError(text, key=error.key) from None
                notes.append(Note(text, serious=True, code="origin-left-out"))
            advance()
    table = pd.concat(tables, ignore_index=True)
    fates = census.detail.fates
    if cycle.reproduction and not (plan.options.abundance or fates["searched"].any()):
        text = (
            "The census marks no recruits, so its totals are compared as they stand. That is fair "
            "only if every new individual was tagged."
        )
        notes.append(Note(text, serious=True, code="recruits-unmarked"))
    missed = table["covered"].mean() < 0.75
    table.attrs["notes"] = [Note(hindcast_words(table), serious=missed, code="hindcast"), *notes]
    warn_serious(table.attrs["notes"])
    return table


def _pooled(options: dict[str, Any]) -> tuple[dict[str, Any], list[Note]]:
    random = several(options.get("random"))
    if not options.pop("by", None) and "site" not in random:
        return options, []
    text = "The forecasts are of the total, so the groups and sites were pooled."
    pooled = options | {"random": [effect for effect in random if effect != "site"]}
    return pooled, [Note(text, code="hindcast-pooled")]


def hindcast_cases(
    census: Census, plan: Plan, origins: float | Sequence[float] | None, years: int
) -> list[Case]:
    """Those of the ``origins``, or else a few of all that have enough data behind them."""
    times, behind, case_from = _judge(census, plan, whole_number(years, "years"))
    if origins is None:
        if not (cases := [case for time in times[behind:-1] if (case := case_from(time))]):
            raise InputError(
                f"A hindcast needs three intervals to fit and one more to forecast, at the same "
                f"sites, but {census.source} has only those from {listing(times[:-1])}.",
                key="census",
            )
        spread = np.linspace(0, len(cases) - 1, _MOST_ORIGINS).round().astype(int)
        return [cases[i] for i in np.unique(spread)]
    cases = []
    for origin in dict.fromkeys(several(origins) or [np.nan]):
        if origin not in times[1:-1].tolist() or not (case := case_from(origin)):
            text = f"No site has an interval on each side of the origin {origin!r}."
            if plan.options.abundance:
                text = (
                    f"The origin {origin!r} needs a count of every site, as the last of at least "
                    f"{FEWEST_COUNTS}, with an interval of the census before it and a count after."
                )
            usable = listing((f"{time:g}" for time in times[1:-1] if case_from(time)), most=30)
            raise InputError(f"{text} Origins that can be used: {usable or 'none'}.", key="origins")
        cases.append(case)
    return cases


def _judge(
    census: Census, plan: Plan, years: int
) -> tuple[Array, int, Callable[[float], Case | None]]:
    """The times of the totals, how many must come before an origin, and each origin's case."""
    seasons = len(census.detail.account.season_names) or 1
    steps = int(years / plan.cycle.step + 1e-9)
    if "time" not in census.transitions or steps < 1:
        what = "years must cover a step" if steps < 1 else "the census must be read with time="
        raise InputError(f"For a hindcast, {what}.", key="years" if steps < 1 else "census")
    if plan.options.abundance:
        counts = in_total(plan.options.abundance)
        if len(counts.times) <= FEWEST_COUNTS:
            raise InputError(
                f"A hindcast needs {FEWEST_COUNTS} totals to fit and one more to forecast, but "
                f"{counts.source} has {len(counts.times)} times at which every site was counted. "
                "If only some sites have gaps, leave their counts out.",
                key="abundance",
            )
        counts.season = counts.season or last_season(census)
        at = count_steps(counts, census, plan.cycle)
        case_from = partial(counted_case_at, census, counts, at, ahead=steps // seasons)
        return counts.times, FEWEST_INTERVALS + (len(at) > 8), case_from
    if has_histories(census):
        raise InputError(
            "The individuals in encounter histories are those that were marked, so their numbers "
            "show the effort and not the population, and cannot judge a forecast. Give counts of "
            "the population with abundance.",
            key="census",
        )

    def of_census(origin: float) -> Case | None:
        case = case_at(census, origin, steps, missed=bool(plan.designs and plan.designs.joint))
        return case and case.in_years(seasons)

    times = census_times(census)
    return times, seasons * (FEWEST_INTERVALS + (len(times) > 8 * seasons)), of_census


@quietly()
def _scored(case: Case, cycle: LifeCycle, options: dict[str, Any], seed: int) -> pd.DataFrame:
    counts: dict[str, Any] = {"abundance": case.abundance}
    fitted = fit(case.past, cycle, seed=seed, progress=False, **options | counts)
    if failed := failures(fitted.notes):
        raise InputError(failed[0])
    step, sites = fitted.headline.step, fitted.matrices.dataset.indexes.get("site")
    years = max(int(np.ceil((len(case.times) - 1) * step - 1e-9)), 1)
    weights = fitted.life_cycle.followed.astype(float)
    if case.abundance:
        weights = counted_states(fitted.life_cycle, case.abundance)
    result = viability(
        fitted,
        start=case.past,
        site=None if sites is None else sites.tolist(),  # as a covariate of sites needs
        years=years,
        threshold=1,
        runs=_RUNS,
        draws=_DRAWS,
        weights=weights.tolist(),
        unseen={cycle.unseen_stage: 0} if cycle.unseen_stage and not case.abundance else None,
        seed=seed,
        keep_trajectories=True,
        progress=False,
    )
    assert result.trajectories is not None
    steps, year = np.unique((np.arange(years + 1) / step + 1e-9).astype(int), return_index=True)
    if not (shown := (steps > 0) & np.isin(steps, np.flatnonzero(~np.isnan(case.totals)))).any():
        raise InputError("Less than a year follows it.")
    steps, runs = steps[shown], result.trajectories.values[0][:, year[shown]]
    runs = _as_seen(fitted, runs, case.times[0], stream(seed, "seen"))
    observed, guessed = case.totals[steps], no_change(case, _RUNS, stream(seed, "no change"))
    table = pd.DataFrame({"origin": case.times[0], "year": case.times[steps]})
    table = table.assign(start=case.totals[0], observed=observed)
    table = table.assign(**{name: np.quantile(runs, q, axis=0) for name, q in _LEVELS.items()})
    return table.assign(
        covered=table["observed"].between(table["lower"], table["upper"]),
        crps=crps(runs, observed),
        crps_no_change=crps(guessed[:, steps - 1], observed),
    )


def _as_seen(fitted: Posterior, runs: Array, origin: float, rng: np.random.Generator) -> Array:
    """What a count or a search like the past ones would make of the true totals (run, year)."""
    if (population := fitted.population) is not None and (counts := fitted.options.abundance):
        known = None if counts.errors is None else counts.errors / counts.counts.clip(1)
        error = rng.choice(population["count_error"] if known is None else known, (len(runs), 1))
        return np.asarray(runs * np.exp(error * rng.standard_normal(runs.shape)))
    if "detection_by_occasion" not in fitted.rates:
        return runs
    chances = fitted.rates["detection_by_occasion"]
    if fitted.season:  # the forecasts are whole years from the origin, so all in its season
        years = (chances["occasion"].values - origin).round(4)
        chances = chances.isel(occasion=years % 1 == 0)
    # The share seen of a stable population, in a draw and at a search that are picked at random.
    stable = stable_stage(fitted.headline).mean(fitted.headline.dims).values
    stable = stable * fitted.life_cycle.followed
    shares = chances.values @ (stable / stable.sum())
    shares = rng.choice(shares[shares > 0], runs.shape)
    return np.asarray(rng.binomial(runs.clip(max=_MOST).round().astype(np.int64), shares), float)
