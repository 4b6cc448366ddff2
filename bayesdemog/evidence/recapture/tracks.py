"""What was seen of each individual, which hidden stages follow, and who was new to each search."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdemog.census.audit import Outcome
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.evidence.census.classify import NO_STAGE
from bayesdemog.evidence.census.levels import Levels
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.recapture.timeline import Timeline

# An event is the stage that an individual was seen in, or one of these.
UNSTAGED, MISSED, DEAD = NO_STAGE, -2, -3

type Events = NDArray[np.int16]


@dataclass(frozen=True)
class Histories:
    """Distinct histories, and how many individuals have each.

    Attributes
    ----------
    events, presumed
        ``(history, point)``: what was seen, and the only stage that it could be alive in, or −1.
    watched
        ``(history, step)``: it had been released, so what was seen next is evidence.
    level
        ``(history, point)``: with age or history, each release's row of `Levels.chances`.
    """

    events: Events
    presumed: Events
    watched: Flags
    level: Events
    schedule: Index
    site: Index
    trait: Index
    weight: Array
    crossed: bool  # the rates depend on age or history


@dataclass(frozen=True)
class Tracks:
    """The histories of a whole census, and where its rows lie in them.

    Attributes
    ----------
    events, presumed
        As in `Histories`.
    furthest
        The last of the stages that it could be alive in, or −1.
    history
        Each individual's row of those.
    individual, start, stop
        For each row of the transitions: whose it is, its point, and the point up to which its
        release is watched. That is ``start`` for a row that is no release.
    """

    timeline: Timeline
    events: Events
    presumed: Events
    furthest: Events
    history: Index
    individual: Index
    start: Index
    stop: Index
    schedule: Index  # by row
    crossed: bool

    def of_rows(
        self, rows: Flags, site: Index, trait: Index, levels: Levels | None = None
    ) -> Histories:
        """The histories of the releases among ``rows``, given each row's site and covariates."""
        rows = rows & (self.stop > self.start)
        who, size = self.individual[rows], len(self.history)
        edges, level = np.zeros((2, size, self.events.shape[1]), np.int16)
        edges[who, self.start[rows]] = 1
        edges[who, self.stop[rows]] -= 1
        watched = edges.cumsum(axis=1, dtype=np.int8)[:, :-1] > 0
        labels = np.zeros((3, size), np.intp)
        labels[:, who] = self.schedule[rows], site[rows], trait[rows]
        columns = [self.history, *labels, *watched.T]
        if levels:
            level[who, self.start[rows]] = levels.start[rows]
            columns += list(level.T)
        first, place = distinct_rows(columns)
        kept = watched[first].any(axis=1)
        first, weight = first[kept], np.bincount(place)[kept].astype(float)
        history, (schedule, site, trait) = self.history[first], labels[:, first]
        by_point = self.events[history], self.presumed[history], watched[first], level[first]
        return Histories(*by_point, schedule, site, trait, weight, self.crossed)


def distinct_rows(columns: list[np.ndarray]) -> tuple[Index, Index]:
    """One row of each distinct kind, in sorted order, and each row's kind."""
    key, room = np.zeros(len(columns[0]), np.int64), 1
    for column in columns if len(key) else ():
        low = int(column.min())
        span = int(column.max()) - low + 1
        if room * span >= 2**62:
            key, room = pd.factorize(key, sort=True)[0], len(key)
        key, room = key * span + (column.astype(np.int64) - low), room * span
    place, kinds = pd.factorize(key, sort=True)
    first = np.empty(len(kinds), np.intp)
    first[place] = np.arange(len(place))
    return first, place


def make_tracks(records: StagedTransitions, timeline: Timeline) -> Tracks:
    """The tracks as they were seen, with no stage presumed."""
    census, layout = records.census, records.cycle.layout
    fates, searches = census.detail.fates, census.detail.account.searches
    assert searches is not None
    seen, outcome = fates["seen"].to_numpy(), fates["outcome"].to_numpy()
    individual, schedule = pd.factorize(fates["individual"])[0], fates["schedule"].to_numpy()
    occasion = np.searchsorted(searches.times, census.transitions["time"].to_numpy(float))
    start, until = timeline.point[occasion], timeline.point[fates["until"].to_numpy()]
    # `where` may have left out the last years, and with them what was heard then.
    latest = np.zeros(len(searches.schedules), np.intp)
    np.maximum.at(latest, schedule, start)
    ahead = timeline.checked[timeline.schedule] & (np.arange(len(timeline.time)) > latest[:, None])
    stop = np.minimum(until, ahead.argmax(axis=1)[schedule]) if searches.kind == "census" else until

    events = np.full((individual.max() + 1, len(timeline.time)), MISSED, np.int16)
    for kind, event in (Outcome.ALIVE, UNSTAGED), (Outcome.DEAD, DEAD):
        rows = seen & (outcome == kind) & (stop == until)
        events[individual[rows], until[rows]] = event
    ends = fates["seen_next"].to_numpy() & (outcome == Outcome.ALIVE)
    events[individual[ends], until[ends]] = records.end.stage[ends]
    events[individual[seen], start[seen]] = records.start.stage[seen]
    if layout.unseen is not None:
        events[events == layout.index(layout.unseen)] = MISSED
    first, history = distinct_rows(list(events.T))
    stop, events = np.where(seen, stop, start), events[first]
    stages, schedule = np.maximum(events, NO_STAGE), timeline.schedule[schedule]
    by_row, crossed = (individual, start, stop, schedule), records.cycle.crossing is not None
    return Tracks(timeline, events, stages, stages, history, *by_row, crossed)


def deduced(tracks: Tracks, moves: Flags, findable: Flags) -> tuple[Tracks, Index]:
    """Give a stage to each sighting that ``moves`` (to, from) leave only one for.

    Also returns the histories that no moves explain, each with the points of the two sightings.
    """
    events, presumed, furthest = tracks.events.copy(), *np.tile(tracks.presumed, (2, 1, 1))
    support = np.zeros((len(events), len(moves)), bool)
    staged_at, onward = np.zeros(len(events), np.intp), moves.T.astype(np.float32)
    stuck = [np.zeros((0, 3), np.intp)]
    for point, event in enumerate(events.T):
        known = support.any(axis=1)
        if tracks.timeline.moves[point - 1]:
            support = support @ onward > 0
        support[event == UNSTAGED] &= findable
        support[event == DEAD] = False
        staged = np.flatnonzero(event >= 0)
        wrong = staged[known[staged] & ~support[staged, event[staged]]]
        stuck.append(np.column_stack([wrong, staged_at[wrong], np.full(len(wrong), point)]))
        support[staged], staged_at[staged] = np.eye(len(moves), dtype=bool)[event[staged]], point
        furthest[:, point] = (support * np.arange(1, len(moves) + 1)).max(axis=1) - 1
        presumed[:, point] = np.where(support.sum(axis=1) == 1, furthest[:, point], NO_STAGE)
        event[event == UNSTAGED] = presumed[event == UNSTAGED, point]
    return replace(tracks, events=events, presumed=presumed, furthest=furthest), np.vstack(stuck)


@dataclass(frozen=True)
class Marking:
    """Who was new to each search. The first searches of all sites count as one, at point 0.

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
    """The marking of the population that has these ``rows``."""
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
