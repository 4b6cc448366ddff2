"""What a census's totals did after an earlier time, and how well a forecast of them scores."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.census.past import as_known_at
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import counted
from bayesdemog.evidence.abundance import FEWEST_COUNTS, Abundance, some_counts

_UNEVEN = 1.15  # a longer interval than this many usual ones is no single step


@dataclass(frozen=True)
class Case:
    """One origin: the data until then, the changes a step in their log total, and what followed."""

    past: Census
    changes: Array
    times: Array  # of the origin and the censuses after it
    totals: Array  # NaN where no count was made
    abundance: Abundance | None = None

    def in_years(self, seasons: int) -> "Case | None":
        """With a whole year of ``seasons`` as its step, if one follows."""
        whole = self.changes[len(self.changes) % seasons :].reshape(-1, seasons).sum(axis=1)
        times, totals = self.times[::seasons], self.totals[::seasons]
        return replace(self, changes=whole, times=times, totals=totals) if len(times) > 1 else None


def census_times(census: Census) -> Array:
    """The starts of the intervals, and then the end of the last."""
    times = np.unique(census.transitions["time"])
    return np.append(times, times[-1] + (np.diff(times).min() if len(times) > 1 else 1))


def case_at(census: Census, origin: float, steps: int, *, missed: bool = False) -> Case | None:
    """The longest future, of at most ``steps``, that some sites were censused throughout.

    Where recruits are marked, the totals are of those seen at the origin and of later recruits,
    since a forecast cannot know of older individuals that were found later. But where
    individuals are known to be ``missed``, they are of all that were seen.
    """
    rows, fates, times = census.transitions, census.detail.fates, census_times(census)
    marked, at = bool(fates["searched"].any()), int(np.searchsorted(times, origin))
    site, recruit_site = _sites(rows), _sites(census.recruits)
    # An interval without its recruits, as beside an incomplete census, gives no total.
    judged = (fates["survival"].notna() & (fates["searched"] == marked)).to_numpy()
    visited = pd.crosstab(site[judged], rows["time"].to_numpy()[judged]).reindex(columns=times) > 0
    even = np.diff(times) <= _UNEVEN * np.diff(times).min()
    for last in range(min(at + steps, len(times) - 2 + marked), at, -1):
        sites = visited.index[visited.iloc[:, at - 1 : last + 1 - marked].all(axis=1)]
        if len(sites) and even[at:last].all():
            break
    else:
        return None
    here, born = np.isin(site, sites), np.isin(recruit_site, sites)
    past = as_known_at(census, origin, here, born)
    if missed:
        latest = census.detail.latest
        latest = latest[np.isin(_sites(latest), sites)]
        both = pd.concat([rows[here & fates["seen"].to_numpy()], latest], ignore_index=True)
        seen = census.individuals(rows=both).groupby(both["time"].round(6)).sum()
        totals = seen.reindex(times.round(6)).to_numpy(float)
        changes = np.diff(np.log1p(totals[: at + 1]))
        return Case(past, changes[~np.isnan(changes)], times[at : last + 1], totals[at : last + 1])
    start = past.individuals(rows=past.detail.latest).sum()
    if marked:
        first = rows["time"].groupby(fates["individual"]).transform("min")
        newborn = fates["newborn"].groupby(fates["individual"]).transform("any") & (first > origin)
        present = fates["individual"][(rows["time"] == origin) & fates["seen"]]
        here &= (newborn | fates["individual"].isin(present)).to_numpy()
        later = _ends(census, here, born).reindex(times[at:last]).fillna(0)
    else:
        later = _starts(census, here).reindex(times[at + 1 : last + 1]).fillna(0)
    return Case(past, _changes(past, marked), times[at : last + 1], np.append(start, later))


def counted_case_at(
    census: Census, abundance: Abundance, steps: Index, origin: float, ahead: int
) -> Case | None:
    """The case of one series of counts at an origin, given the step of each count."""
    times, total = abundance.times, np.full(steps[-1] + 1, np.nan)
    total[steps], now = abundance.counts, steps[np.searchsorted(times, origin)]
    made, future = steps[steps <= now], slice(now, now + ahead + 1)
    if (total[made] > 0).sum() < FEWEST_COUNTS or np.isnan(total[future][1:]).all():
        return None
    seasons = census.detail.account.season_names
    share = seasons.index(abundance.season) / len(seasons) if abundance.season in seasons else 0
    known = census_times(census)[census_times(census) <= origin + share + 1e-6]
    if len(known) < 2:
        return None
    if len(known) < len(census_times(census)):
        census = as_known_at(census, known[-1])
    changes = np.diff(np.log1p(total[made])) / np.sqrt(np.diff(made))
    every = np.interp(np.arange(len(total)), steps, times)
    past = some_counts(abundance, abundance.times <= origin)
    return Case(census, changes, every[future], total[future], past)


def _sites(table: pd.DataFrame) -> Array:
    return np.asarray(table.get("site", np.zeros(len(table))))


def _starts(census: Census, rows: Flags) -> pd.Series:
    """The individuals at the start of each interval."""
    return census.individuals()[rows].groupby(census.transitions["time"][rows]).sum()


def _ends(census: Census, rows: Flags, recruits: Flags) -> pd.Series:
    """The survivors and recruits at the end of each interval. An unknown fate is the usual one."""
    survival, each = census.detail.fates["survival"][rows], census.individuals()[rows]
    usual = (each * survival).sum() / max(each[survival.notna()].sum(), 1)
    survivors = (each * survival.fillna(usual)).groupby(census.transitions["time"][rows]).sum()
    born = census.individuals(rows=census.recruits)[recruits]
    return survivors.add(born.groupby(census.detail.arrivals["time"][recruits]).sum(), fill_value=0)


def _changes(past: Census, marked: bool) -> Array:
    """The change in the log total in each interval, at the sites that were censused."""
    rows, latest = past.transitions, past.detail.latest
    if marked:
        everyone = np.ones(len(rows), bool)
        ends = _ends(past, everyone, np.ones(len(past.recruits), bool))
        return np.asarray((np.log1p(ends) - np.log1p(_starts(past, everyone))).dropna())
    both = pd.concat([rows, latest], ignore_index=True)
    cells = [both["time"], _sites(both)]
    table = past.individuals(rows=both).groupby(cells).sum().unstack(fill_value=0).to_numpy()
    twice = (table[1:] > 0) & (table[:-1] > 0)
    return np.asarray(np.log1p((table[1:] * twice).sum(1)) - np.log1p((table[:-1] * twice).sum(1)))


def no_change(case: Case, runs: int, rng: np.random.Generator) -> Array:
    """Totals (run, step) from a random walk of the log total, with its variance estimated."""
    sd = np.sqrt((case.changes**2).sum() / rng.chisquare(len(case.changes), (runs, 1)))
    walk = np.cumsum(sd * rng.standard_normal((runs, len(case.times) - 1)), axis=1)
    return np.asarray(case.totals[0] * np.exp(np.clip(walk, -20, 20)))


def crps(runs: Array, observed: Array) -> Array:
    """The continuous ranked probability score of log(1 + total), for each column of ``runs``.

    It is E|X − y| − E|X − X′| / 2: lower is better, and a sure forecast scores its own error.

    >>> crps(np.expm1([[1.0], [3.0]]), np.expm1([2.0]))
    array([0.5])
    """
    logs, share = np.sort(np.log1p(runs), axis=0), (np.arange(len(runs)) + 0.5) / len(runs)
    return np.asarray(
        np.abs(logs - np.log1p(observed)).mean(axis=0) - (2 * share - 1) @ logs / len(runs)
    )


def hindcast_words(table: pd.DataFrame) -> str:
    """A hindcast's scores in two sentences."""
    origins = table["origin"].nunique()
    share = table["crps"].mean() / table["crps_no_change"].mean()
    verdict = f"{abs(share - 1):.0%} {'smaller' if share < 1 else 'larger'} than"
    return (
        f"Fitted to the census as it stood at {counted(origins, 'earlier time')}, the model put "
        f"{table['covered'].sum():,} of {counted(len(table), 'later total')} inside its 95% "
        f"limits. Its error (CRPS) was {verdict} that of guessing no change."
    )
