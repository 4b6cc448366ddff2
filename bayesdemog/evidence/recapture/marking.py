"""Who was new to each search of a census, which tells of those that are not marked yet."""

from dataclasses import dataclass

import numpy as np

from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.recapture.tracks import Tracks


@dataclass(frozen=True)
class Marking:
    """The first searches of all sites count as one, at point 0.

    Attributes
    ----------
    search, end
        By row of the transitions: the points at which it starts and ends.
    new
        ``(search, stage)``: the share of those seen that had not been seen before.
    new_survivors
        ``(search, to, from)``: of the marked that were seen one step later in ``to``, the share
        that were new to this search, in ``from``.
    found, missed
        Of those seen at a site's second search and not born since: how many its first search had
        found, by stage, and how many it had missed. None is missed if newborns are not marked.
    born
        Recruits are marked as newborn, and are not just all who were new.
    """

    search: Index
    end: Index
    new: Array
    new_survivors: Array
    found: Array
    missed: float
    born: bool


def make_marking(records: StagedTransitions, tracks: Tracks, rows: Flags, *, born: bool) -> Marking:
    """That of some ``rows``."""
    fates, start, points = records.census.detail.fates, tracks.start, len(tracks.timeline.time)
    site, size = fates["schedule"].to_numpy(), len(records.cycle.layout.names)
    first, last = np.full(site.max() + 1, points), np.zeros(site.max() + 1, np.intp)
    np.minimum.at(first, site[rows], start[rows])
    np.maximum.at(last, site[rows], start[rows])
    search, stage, end = start * (start > first[site]), records.start.stage, records.end.stage
    new = ~fates["individual"].duplicated().to_numpy() & fates["seen"].to_numpy() & rows
    seen, again = rows & (stage >= 0), rows & fates["seen_next"].to_numpy() & (end >= 0)

    def totals(among: Flags, *stages: Index) -> Array:
        table = np.zeros((points, *[size] * len(stages)))
        np.add.at(table, tuple(index[among] for index in (search, *stages)), 1)
        return table

    shares = totals(new & seen, stage) / np.maximum(totals(seen, stage), 1)
    survivors = totals(new & seen & again, end, stage)
    survivors /= np.maximum(totals(again, end), 1)[..., None]
    # Those who are new to a site's last search have no rows, so two searches tell nothing.
    told = born & (last > first)[site]
    missed = new & told & (start == first[site] + 1) & ~fates["newborn"].to_numpy()
    found = totals(seen & told & fates["seen_next"].to_numpy(), stage)[0]
    ends = np.minimum(start + 1, points - 1)
    return Marking(search, ends, shares, survivors, found, float(missed.sum()), born)
