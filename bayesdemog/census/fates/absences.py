"""What it means when individuals have no record: a loss, or a census not made or not entered."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import betainc

from bayesdemog.census.fates.assembly import find_step
from bayesdemog.census.rows.keys import is_step
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import counted, listing
from bayesdemog.tables.values import Integers, label

_CHANCE = 1e-3  # below which a count is not put down to luck
_FEWEST = 5
_MANY_BACK = 0.2
_MANY_ABSENT = 0.2
# A site where no more than this share of last time's individuals has a record was hardly searched.
FEW_FOUND = 0.05


@dataclass
class Disappearances:
    """Every time that an individual was seen at one visit and not at the next.

    Attributes
    ----------
    unseen
        The visits in a row at which it had no record.
    chances
        The visits that its site has had since it was seen.
    returned
        Whether those unseen visits ended with a sighting.
    """

    unseen: Integers
    chances: Integers
    returned: Flags

    def usual_wait(self) -> int:
        """One more than the gap within which 95% of returners came back; 1 if none did."""
        gaps = self.unseen[self.returned]
        return int(np.quantile(gaps, 0.95, method="inverted_cdf")) + 1 if len(gaps) else 1

    def share_alive(self, waited: Integers) -> Array:
        """The chance of being alive after so many visits unseen, going by earlier disappearances.

        At each length of absence, the chance of coming back is judged from all that have had the
        time to, as in a Kaplan–Meier curve. NaN where none has been watched for longer.
        """
        size = max(self.unseen.max(initial=0), waited.max(initial=0)) + 1
        back = np.bincount(self.unseen[self.returned], minlength=size)
        watched = np.where(self.returned, self.unseen, np.maximum(self.chances - 1, 0))
        watched = np.bincount(watched, minlength=size)[::-1].cumsum()[::-1][:size]
        never = np.cumprod((1 - back / np.maximum(watched, 1))[::-1])[::-1]
        return np.where(watched > 0, 1 - never, np.nan)[waited]


class Entry(IntEnum):
    """How fully the end of an interval was written down."""

    WHOLE = 0
    DOUBTFUL = 1  # Many lack a record, but they may have died.
    PARTIAL = 2  # Those without a record have no known fate.
    SKEWED = 3  # Nor are those with one a fair sample, so no fate is known.


_READINGS = {
    Entry.DOUBTFUL: "They were read as any others that disappear, so survival may be too low.",
    Entry.PARTIAL: "Their fates were taken as unknown, and the recruits of the intervals on "
    "either side were not counted.",
    Entry.SKEWED: "Deaths are unusually rare or common among the rest, so all fates of that "
    "interval were taken as unknown, and the recruits on either side were not counted.",
}


def judge_entries(
    records: CensusRows,
    at: Integers,
    start: Integers,
    absent: Flags,
    died: Flags,
    back: Flags | bool = False,
) -> Integers:
    """The `Entry` of the interval from each site and census, with a last column for -1.

    ``at`` has the records of those alive at the census ``start``. One step later they were
    ``absent`` from the table, or recorded as having ``died``, or neither. Where many of the absent
    came ``back``, the search was merely poor, which is for a model of detection.
    """
    entries = np.zeros((len(records.sites), len(records.censuses) + 1), np.int64)
    if absent.sum() < _FEWEST or not died.any():  # A gap shows only if deaths have records.
        return entries
    cell, weight = records.site[at] * entries.shape[1] + start, records.weight[at]
    counts = np.array([np.bincount(cell, weight * rows) for rows in (True, absent, died)])
    counts = counts[:, cells := np.flatnonzero(counts[0])]
    site, census = np.divmod(cells, entries.shape[1])
    odd = np.full(len(cells), -1)  # by cell, its group of unusual cells; -1 if it is ordinary
    # A table of transitions turns no absence into a death, so there only a large gap matters.
    least = 0.25 if records.request.after else 0.03
    for group in np.arange(len(cells)), census, site:
        rest = np.array([np.bincount(group, row * (odd < 0)) for row in counts])
        others = rest.sum(axis=1, keepdims=True) - rest
        usual = (others[1] + 1) / (others[0] + 2)
        stands_out = (rest[1] >= _FEWEST) & (rest[1] > (3 * usual + least) * rest[0])
        stands_out &= (others[2] >= _FEWEST) & _too_many(rest[1], rest[0], usual, len(cells))
        found = stands_out[group] & (odd < 0)
        odd[found] = odd.max() + 1 + group[found]
    ordinary = counts[:, odd < 0].sum(axis=1)
    returned = np.bincount(cell, weight * (absent & back))[cells]
    for together in np.unique(odd[odd >= 0]) if ordinary[2] else ():
        if returned[odd == together].sum() > _MANY_BACK * counts[1, odd == together].sum():
            continue
        entry = _entry(counts[:, odd == together].sum(axis=1), ordinary, records)
        # One other interval is too little to say what is usual, or to carry a fit alone.
        if entry == Entry.SKEWED and np.ptp(census[odd < 0]) == 0:
            entry = Entry.PARTIAL if records.request.after else Entry.DOUBTFUL
        entries.flat[cells[odd == together]] = entry
    # If other censuses record few deaths, the last one's absences are compared with its deaths.
    last = (odd < 0) & (census == census.max())
    total, unlisted, dead = counts[:, last].sum(axis=1)
    lone = ordinary[2] - dead < _FEWEST and not records.request.after
    if lone and unlisted > max(dead, _FEWEST, _MANY_ABSENT * total):
        usual = (ordinary[1] - unlisted) / max(ordinary[0] - total, 1)
        entries.flat[cells[last]] = Entry.DOUBTFUL * (unlisted > 3 * usual * total)
    return entries


def is_unentered(entry: Integers, absent: Flags) -> Flags:
    """The fates that stay unknown, since later records would settle those of survivors only."""
    return (entry == Entry.SKEWED) | (absent & (entry == Entry.PARTIAL))


def _too_many(count: Array, among: Array, chance: Array, looks: int = 1) -> Flags:
    """Whether binomial counts are too high for luck, in any of so many looks."""
    return np.asarray(betainc(np.maximum(count, 1), among - count + 1, chance) < _CHANCE / looks)


def _entry(counts: Array, ordinary: Array, records: CensusRows) -> Entry:
    """Whether the absent look more like the unrecorded dead, or like rows yet to be entered."""
    (total, absent, died), (others, others_absent, others_died) = counts, ordinary
    loss, mortality = (others_absent + others_died) / others, others_died / (others - others_absent)
    entered = total - absent
    if_dead, if_unknown = (absent + died) / total, died / max(entered, 1)
    if died:
        like_deaths = abs(if_dead - loss) < abs(if_unknown - mortality)
    elif if_dead < 1.25 * loss or not _too_many(absent, total, loss):
        return Entry.WHOLE  # The usual number died, and only their records are lacking.
    else:
        like_deaths = if_dead < 2 * loss
    # In a table of transitions, a fate that is not stated is never a death.
    if not records.request.after and (like_deaths or others_absent > others_died / 4):
        return Entry.DOUBTFUL
    high = if_unknown > 1.25 * mortality and _too_many(died, entered, mortality)
    low = if_unknown < mortality / 1.25 and _too_many(entered - died, entered, 1 - mortality)
    return Entry.SKEWED if high or low else Entry.PARTIAL


def report_entries(
    records: CensusRows, entries: Integers, absent: Integers, start: Integers, ends: Array
) -> None:
    """List the last records of those ``absent`` from a census that seems not to be whole.

    ``start`` is the census at which each one's interval began, and ``ends`` the time one step
    after each census.
    """
    entry = entries[records.site[absent], start]
    for kind in np.unique(entry[entry > Entry.WHOLE]):
        at = absent[entry == kind]
        where = listing(map(label, np.unique(ends[start[entry == kind]])))
        if len(records.sites) > 1:
            where += f", at site {listing(records.sites[np.unique(records.site[at])])}"
        detail = (
            f"The census of {where} has no record of {counted(records.count(at), 'individual')} "
            f"alive at the one before, though deaths usually have a record. {_READINGS[kind]} Its "
            "total may be too low to start a forecast from. Enter the rest, record any that died "
            "as dead, or leave that interval out with where."
        )
        reason = "last records before a census that seems incomplete"
        records.warn("incomplete-census", reason, at, detail)


@dataclass
class Visits:
    """Visits, numbered by site and then time, so that a site's next visit has the next number.

    Attributes
    ----------
    of_record
        Each record's visit, or -1 if its site was not visited then.
    seen
        The records of those seen alive at a visit.
    site, census, last, one_step
        For each visit: its site and census, the site's last visit, and whether the next one is
        one step later.
    step
        The length of one step.
    """

    of_record: Integers
    seen: Integers
    site: Integers
    census: Integers
    last: Integers
    one_step: Flags
    step: float


def find_visits(records: CensusRows, alive: Flags, dead: Flags, unknown: Flags) -> Visits:
    """A site was visited if it has records, unless it has a very few and the rest turn up later."""
    cell = records.cell

    def tally(cells: Integers) -> Integers:
        return records.tally(cells)[:, :-1]

    sightings = cell.compress(alive)
    living = tally(sightings)
    recorded, unchecked = living + tally(cell.compress(dead)), tally(cell[unknown])
    # Where all are marked unknown, later censuses would settle the fates of survivors only.
    recorded += np.where(unchecked >= np.maximum(recorded / FEW_FOUND, 5), 0, unchecked)
    same = np.flatnonzero(np.diff(records.individual.compress(alive)) == 0)
    overlooked = np.cumsum(tally(sightings[:-1][same] + 1) - tally(sightings[1:][same]), axis=1)
    later = recorded[:, ::-1].cumsum(axis=1)[:, ::-1] - recorded
    visited = recorded > 0
    expected = np.zeros(len(records.sites))
    for at, found in enumerate(recorded.T):
        # Where the missing never return though the work goes on, the population did crash.
        no_crash = (overlooked[:, at] > 4 * found) | (later[:, at] == 0)
        visited[:, at] &= ~((found <= FEW_FOUND * expected) & no_crash)
        expected = np.where(visited[:, at], living[:, at], expected)

    site, census = np.nonzero(visited)
    number = np.where(visited.ravel(), np.cumsum(visited) - 1, -1)
    last = (np.cumsum(visited.sum(axis=1)) - 1)[site]
    followed = np.arange(len(site)) < last
    lengths = np.diff(records.censuses[census], append=np.nan)
    step = find_step(records, lengths[followed])
    seen = np.flatnonzero(alive & visited.ravel()[cell])
    visits = Visits(number[cell], seen, site, census, last, followed & is_step(lengths, step), step)
    started = np.cumsum(visited, axis=1) > 0
    final = (recorded > 0) & (later == 0)
    _note_absent(records, visits, (tally(cell) > 0) & ~visited & started, final)
    return visits


def _note_absent(records: CensusRows, visits: Visits, unvisited: Flags, doubtful: Flags) -> None:
    def name(site: int, census: int) -> str:
        where = f"{records.sites[site]} in " if records.request.site else ""
        return where + records.when(census)

    if unvisited.any():
        records.ledger.note(
            "census-not-made",
            "Nobody or hardly anybody was found at these censuses, so they count as not made, and "
            f"kill nobody: {listing(name(*at) for at in np.argwhere(unvisited))}. If the "
            "population did die out, record the deaths.",
            serious=bool((unvisited & doubtful).any()),
        )
    final = np.unique(visits.last)
    if len(early := final[visits.census[final] < visits.census.max(initial=0)]):
        ends = listing(name(visits.site[at], visits.census[at]) for at in early)
        records.ledger.note("site-ends", f"Some sites end before the rest, with no deaths: {ends}.")
