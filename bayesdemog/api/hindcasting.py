"""`hindcast`: how a model would have done on its own census's past."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.api.fitting import check_option_names, fit
from bayesdemog.census import Census
from bayesdemog.core.arguments import several, whole_number
from bayesdemog.core.blocks import quietly
from bayesdemog.core.errors import InputError, Note, failures, listing, warn_serious
from bayesdemog.core.runtime import progress_bar, resolve_seed, stream
from bayesdemog.estimation.forecasts import FEWEST_INTERVALS
from bayesdemog.estimation.joint.settling import settle_detection
from bayesdemog.estimation.pipeline import require_inputs
from bayesdemog.evidence.recapture.following import has_histories
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.pva import viability
from bayesdemog.simulation.hindcasts import (
    Case,
    case_at,
    census_times,
    crps,
    hindcast_words,
    no_change,
)

_MOST_ORIGINS = 6
_RUNS, _DRAWS = 4000, 500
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
        Detection is not estimated, since the totals that were seen are the judge.

    Returns
    -------
    A row for each ``origin`` and ``year``, with the total at the ``start`` and that ``observed``;
    the forecast's ``median``, 95% limits (``lower``, ``upper``) and quartiles; whether the limits
    ``covered`` it; and the ``crps`` of the log total, beside ``crps_no_change`` for a random walk.
    Lower scores are better. ``attrs["notes"]`` sums them up.
    """
    require_inputs(census, cycle)
    check_option_names(fit_options)
    if has_histories(census) or fit_options.get("abundance"):
        raise InputError(
            "A hindcast is judged against the census's own totals, so it needs a complete census, "
            "and cannot go with encounter histories, detection or abundance.",
            key="census",
        )
    years, seed = whole_number(years, "years"), resolve_seed(seed)
    options, notes = _pooled({"draws": _DRAWS} | fit_options | {"detection": False})
    notes += settle_detection(census, cycle, False, (), None).notes
    cases, tables = _cases(census, origins, int(years / cycle.step + 1e-9)), []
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
    if cycle.reproduction and not fates["searched"].any():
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


def _cases(census: Census, origins: float | Sequence[float] | None, steps: int) -> list[Case]:
    if "time" not in census.transitions or steps < 1:
        what = "years must cover a step" if steps < 1 else "the census must be read with time="
        raise InputError(f"For a hindcast, {what}.", key="years" if steps < 1 else "census")
    times = census_times(census)
    if origins is None:
        usable = [
            case_at(census, t, steps) for t in times[FEWEST_INTERVALS + (len(times) > 8) : -1]
        ]
        cases = [case for case in usable if case]
        if not cases:
            raise InputError(
                f"A hindcast needs three intervals to fit and one more to forecast, at the same "
                f"sites, but {census.source} has only those from {listing(times[:-1])}.",
                key="census",
            )
        spread = np.linspace(0, len(cases) - 1, _MOST_ORIGINS).round().astype(int)
        return [cases[i] for i in np.unique(spread)]
    cases = []
    for origin in dict.fromkeys(several(origins) or [np.nan]):
        if origin not in times[1:-1].tolist() or not (case := case_at(census, origin, steps)):
            raise InputError(
                f"origins: no site has an interval on each side of {origin!r}. The times within "
                f"the census are {listing(times[1:-1], most=30)}.",
                key="origins",
            )
        cases.append(case)
    return cases


@quietly()
def _scored(case: Case, cycle: LifeCycle, options: dict[str, Any], seed: int) -> pd.DataFrame:
    fitted = fit(case.past, cycle, seed=seed, progress=False, **options)
    if failed := failures(fitted.notes):
        raise InputError(failed[0])
    years = max(int(np.ceil((len(case.times) - 1) * cycle.step - 1e-9)), 1)
    result = viability(
        fitted,
        start=case.past,
        years=years,
        threshold=1,
        runs=_RUNS,
        draws=_DRAWS,
        weights=fitted.life_cycle.followed.astype(float).tolist(),
        unseen={cycle.unseen_stage: 0} if cycle.unseen_stage else None,
        seed=seed,
        keep_trajectories=True,
        progress=False,
    )
    assert result.trajectories is not None
    steps, year = np.unique(
        (np.arange(years + 1) / cycle.step + 1e-9).astype(int), return_index=True
    )
    if not (shown := (steps > 0) & (steps < len(case.times))).any():
        raise InputError("Less than a year follows it.")
    steps, runs = steps[shown], result.trajectories.values[0][:, year[shown]]
    observed, guessed = case.totals[steps], no_change(case, _RUNS, stream(seed, "no change"))
    table = pd.DataFrame({"origin": case.times[0], "year": case.times[steps]})
    table = table.assign(start=case.totals[0], observed=observed)
    table = table.assign(**{name: np.quantile(runs, q, axis=0) for name, q in _LEVELS.items()})
    return table.assign(
        covered=table["observed"].between(table["lower"], table["upper"]),
        crps=crps(runs, observed),
        crps_no_change=crps(guessed[:, steps - 1], observed),
    )
