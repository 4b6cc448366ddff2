"""The last count of a census by state, where a state depends on an individual's past."""

import numpy as np
import pandas as pd

from bayesdemog.census import Census
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.evidence.census.levels import find_levels
from bayesdemog.evidence.census.transitions import abundance, stage_transitions
from bayesdemog.lifecycle import LifeCycle


def state_abundance(cycle: LifeCycle, census: Census) -> pd.Series:
    """As `abundance`. Ages and histories are those in which the last interval left individuals."""
    if cycle.ages is None and cycle.crossing is None:
        return abundance(cycle, census)
    records = stage_transitions(census, cycle)
    counts, (rows, arrived) = abundance(records.cycle, records.census), _last_interval(census)
    end, born, size = records.end.stage[rows], records.recruits.stage[arrived], len(counts)
    lived, arrivals = records.weight[rows], records.recruits.weight[arrived]
    if (levels := find_levels(records)) is None:
        (block,) = (block.stages for block in cycle.layout.blocks if block.aged)
        mix = np.bincount(np.append(end, born) + 1, np.append(lived, arrivals), size + 1)
        mix = mix[np.append(block + 1, 0)]
        *counts.iloc[block], unknown = _shared(counts.iloc[block].sum(), mix)
        counts.attrs["unclassified"] += int(unknown)
        return counts
    crossing = levels.crossing
    mix = np.zeros((size + 1, len(crossing.levels)))  # the last row is for no stage
    np.add.at(mix, records.start.stage, 1e-9 * levels.chances[levels.start])
    np.add.at(mix, end, lived[:, None] * levels.chances[levels.end[rows]])
    np.add.at(mix[:, 0], born, arrivals)
    states = pd.Series(0.0, pd.Index(crossing.names, name="stage"))
    for stage, count in enumerate(counts):
        here = crossing.stage == stage
        states[here] = _shared(count, mix[stage, crossing.level[here]])
    states.attrs = counts.attrs
    return states


def _last_interval(census: Census) -> tuple[Flags, Flags]:
    """The survivors and recruits of the last interval, at each site of the last count."""
    rows, latest = census.transitions, census.detail.latest

    def key(name: str, table: pd.DataFrame) -> pd.Series:
        return table[name] if name in rows and name in table else pd.Series(0, table.index)

    last = key("time", rows).groupby(key("site", rows)).max()
    last = last[last.index.isin(key("site", latest))]
    survived = key("site", rows).map(last) == key("time", rows)
    arrived = key("site", census.recruits).map(last) == key("time", census.detail.arrivals)
    return np.asarray(survived & census.detail.fates["seen_next"]), np.asarray(arrived)


def _shared(total: float, mix: Array) -> Array:
    """Whole numbers that add up to ``total``, as nearly in proportion to ``mix`` as can be."""
    running = np.cumsum(mix + 1e-30)
    return np.diff(np.round(total * running / running[-1]), prepend=0)
