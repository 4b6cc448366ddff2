"""A census as it stood at an earlier time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Outcome, Searches
from bayesdemog.census.core import Census
from bayesdemog.census.fates.absences import Disappearances
from bayesdemog.core.arrays import Flags


def as_known_at(
    census: Census, time: float, sites: Flags | bool = True, recruit_sites: Flags | bool = True
) -> Census:
    """The intervals that had ended by ``time``, among the rows ``sites`` and ``recruit_sites``.

    No later search is used, so whoever was then unseen is judged as a disappearance again, by the
    usual wait of those that had returned by then.
    """
    detail, rows = census.detail, census.transitions
    over = sites & (rows["time"] < time).to_numpy()
    present = sites & (rows["time"] == time).to_numpy() & detail.fates["seen"].to_numpy()
    latest = rows.loc[present, [name for name in detail.latest if name in rows]]
    rows, fates = (table[over].reset_index(drop=True) for table in (rows, detail.fates))
    kept = _rejudge(rows, fates)
    rows["survived"] = fates["survival"].mask(fates["recent"]).astype("boolean")
    arrived = recruit_sites & (detail.arrivals["time"] < time).to_numpy()
    tables = rows[kept], fates[kept], census.recruits[arrived], detail.arrivals[arrived], latest
    rows, fates, recruits, arrivals, latest = (table.reset_index(drop=True) for table in tables)
    detail = replace(detail, fates=fates, arrivals=arrivals, latest=latest)
    if searches := detail.account.searches:
        last = int(np.searchsorted(searches.times, time + 1e-6)) - 1
        fates.loc[fates["until"] > last, ["outcome", "until"]] = int(Outcome.NOTHING), last
        detail = replace(detail, account=replace(detail.account, searches=_until(searches, last)))
    return Census(rows, recruits, [], detail)


def _until(searches: Searches, last: int) -> Searches:
    """The searches up to the occasion ``last``."""
    schedules, unchecked = (
        [[at for at in occasions if at <= last] for occasions in lists]
        for lists in (searches.schedules, searches.unchecked)
    )
    times = searches.times[: last + 1]
    return replace(searches, times=times, schedules=schedules, unchecked=unchecked)


def _rejudge(rows: pd.DataFrame, fates: pd.DataFrame) -> Flags:
    """Settle the last fate of each individual again, in place. Returns the rows that remain."""
    if (fates["line"] == fates["line_next"]).all():  # a table of transitions states its own fates
        return np.ones(len(rows), bool)
    site = rows.get("site", pd.Series(0, rows.index))
    visit = rows["time"].groupby(site).rank(method="dense")
    chances = (visit.groupby(site).transform("max") + 1 - visit).astype(int)
    # A spell runs from one sighting of an individual to its next.
    spell = [fates["individual"], fates.groupby("individual")["seen"].cumsum()]
    returned = fates["seen_next"].groupby(spell).transform("any")
    absent = fates["seen"] & ~fates["seen_next"]
    absent &= fates["lost"] | fates["recent"] | (fates["survival"] == 1)
    unseen = chances.where(~returned, fates["seen"].groupby(spell).transform("size") - 1)
    history = Disappearances(*(column[absent].to_numpy() for column in (unseen, chances, returned)))
    wait, missing = history.usual_wait(), absent & ~returned
    recent = missing & (unseen < wait)
    fates.loc[missing, ["survival", "confirmed", "line_next"]] = 0.0, False, -1
    fates.loc[missing, "lost"], fates.loc[missing, "recent"] = ~recent[missing], recent[missing]
    fates.loc[recent, "survival"] = history.share_alive(unseen[recent].to_numpy())
    fates["confirmed"] |= fates["seen_next"]  # or a later sighting would be what confirms it
    return np.asarray(fates["seen"] | returned)
