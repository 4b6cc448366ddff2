"""Checks of what the rows stand for: which individuals, and which fates were followed up."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesdemog.census.rows.records import CensusRows
from bayesdemog.census.rows.roles import FREQUENCY, SPECIES
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import counted, listing
from bayesdemog.tables.values import Integers, are_whole, as_numbers, fold_name, is_text, quoted

_FEWEST = 10


def check_fates(records: CensusRows, intervals: pd.DataFrame) -> None:
    """Run the checks on the intervals, each with its ``record``, ``census`` and ``survival``.

    An interval is ``watched`` if it began with a sighting and lasted one step, and ``settled`` if
    the table left its fate open, so that only a later record could give it.
    """
    at, survival, watched = (intervals[c].to_numpy() for c in ("record", "survival", "watched"))
    _check_species(records, at)
    if records.request.after:
        _check_frequencies(records)
        _check_deathless(records, at[watched], survival[watched])
    if (settled := intervals["settled"].to_numpy()[watched]).any():
        _check_follow_up(records, at[watched], survival[watched], settled)
    if len(at):
        _check_last_interval(records, at, intervals["census"].to_numpy(), survival == 0)


def _check_species(records: CensusRows, at: Integers) -> None:
    """Warn if the records ``at`` the start of an interval are of several species."""
    for name in records.frame.columns:
        if SPECIES.fullmatch(fold_name(name)) and name != records.request.site:
            counts = records.frame[name].take(at).value_counts()
            if len(found := counts.index[counts > 0]) > 1:
                records.ledger.note(
                    "several-species",
                    f'Column "{name}" has {len(found):,} species ({quoted(found, most=3)}), '
                    "which a fit would pool into one λ. Pick one with "
                    f'where={{"{name}": {quoted(found[:1])}}}, or fit them apart with '
                    f'by="{name}".',
                    serious=True,
                )


def _check_frequencies(records: CensusRows) -> None:
    """Warn if a column seems to say how many individuals each row of transitions stands for."""
    frame, request = records.frame, records.request
    states = [*request.after, *request.after.values()]
    keys = [*filter(None, (request.site, request.time)), *records.tested("dead")]
    if not request.weights and (name := frequency_column(frame, states, keys, request.ids)):
        records.ledger.note(
            "frequency-column",
            f'Column "{name}" seems to say how many individuals each row stands for, '
            f"{np.nansum(as_numbers(frame[name])[0]):,.0f} in all, but each of the "
            f'{len(frame):,} rows was taken as one. If so, give weights="{name}".',
            serious=True,
        )


def frequency_column(
    frame: pd.DataFrame, states: Sequence[str], keys: Sequence[str], ids: Sequence[str]
) -> str | None:
    """The column that looks like frequencies, given those of states, other keys and ids."""
    described = [*states, *keys]
    for name in frame.columns.difference([*described, *ids], sort=False):
        if is_text(frame[name]) or len(frame) < 2 or len(frame) > 100_000:
            continue
        numbers = as_numbers(frame[name].dropna())[0]
        if len(numbers) < 0.8 * len(frame) or not are_whole(numbers) or numbers.min() < 0:
            continue
        named = bool(FREQUENCY.fullmatch(fold_name(name)))
        # Among individuals, few states make many equal rows; in a table of frequencies, none.
        few_states = all(frame[s].nunique() <= max(len(frame) / 2, 4) for s in states)
        groups = [c for c in frame if c != name and c not in ids and (named or is_text(frame[c]))]
        distinct = not frame.duplicated(list({*described, *groups})).any()
        if named and name.casefold() in ("n", "number") and (numbers == 1).mean() > 0.5:
            tallied = numbers.min() == 1 and numbers.sum() > 1.2 * len(numbers)  # as in IPMpack
        else:
            coarse = len(groups) < 4 and all(frame[c].nunique() <= len(frame) / 2 for c in groups)
            varied = named or (len(frame) >= 6 and not ids and coarse)
            tallied = few_states and distinct and varied and numbers.mean() > 2
        if tallied:
            return str(name)
    return None


def _check_follow_up(records: CensusRows, at: Integers, survival: Array, settled: Flags) -> None:
    """Warn where later records settle the unknown fates of survivors, but not those of the dead."""
    known, weight = ~np.isnan(survival), records.weight[at]
    unsettled = records.count(at[~known])
    if (settled & known).sum() < 5 or unsettled < 3 or not (known & ~settled).any():
        return
    overall, stated = (
        np.average(survival[r], weights=weight[r]) for r in (known, known & ~settled)
    )
    lowest = np.average(np.nan_to_num(survival), weights=weight)
    if min(overall - stated, overall - lowest) > 0.01:
        detail = (
            f"Later records show that they survived, while {counted(unsettled, 'other fate')} "
            f"stay unknown and are left out. That raises survival from {stated:.3f} to "
            f"{overall:.3f}. Record those never found again as dead, or leave out with where the "
            "sites and times that were not checked."
        )
        reason = "fates settled for survivors only"
        records.warn("survivors-only", reason, at[settled & known], detail)


def _check_deathless(records: CensusRows, at: Integers, survival: Array) -> None:
    """Warn of intervals in which nobody dies, as if the dead were left blank or left out."""
    known, weight = ~np.isnan(survival), records.weight[at]
    died = weight * (survival == 0)
    visit = records.cell[at]
    for group in (records.census[at], visit) if died.any() else ():
        deaths, blank = np.bincount(group, died), np.bincount(group, weight * ~known)
        usual = died.sum() / weight[known & (deaths > 0)[group]].sum()
        expected = np.bincount(group, weight) * usual
        # A good year at one site proves nothing, unless its fates are also missing.
        odd = (expected >= 5) & (blank >= expected / 3) | (expected >= 20) & (group is not visit)
        if (rows := (odd & (deaths == 0))[group]).any():
            times = listing(map(records.when, np.unique(records.census[at[rows]])))
            detail = (
                f"Nobody dies in some intervals from {times}, where about "
                f"{expected[odd & (deaths == 0)].sum():.0f} deaths would be usual. If the dead "
                "were left blank or left out, survival is too high: record them, or leave those "
                "intervals out with where."
            )
            records.warn("no-deaths", "fates for survivors only", at[rows], detail)
            return


def _check_last_interval(records: CensusRows, at: Integers, census: Integers, died: Flags) -> None:
    """Warn where the end of a study, or of the work at a site, seems to be written as death."""
    site, weight = records.site[at], records.weight[at]
    last = np.zeros(len(records.sites), np.int64)
    np.maximum.at(last, records.site, records.census)
    final = census == (last if records.request.after else last - 1)[site]
    at_risk = np.bincount(site, weight * final, len(last))
    deaths = np.bincount(site, weight * (final & died), len(last))
    wiped = (deaths >= 0.95 * at_risk) & (at_risk >= _FEWEST)
    closing = final & (census == census.max())
    ending, lost = weight @ closing, weight @ (closing & died)
    if ending >= _FEWEST / 2 and lost >= 0.95 * ending:
        when = f" (from {records.when(census.max())})" if records.request.time else ""
        subject = f"{lost:,} of the {ending:,} individuals die in the last interval{when}"
    elif wiped.any():
        subject = f"{counted(int(deaths[wiped].sum()), 'individual')}, all or nearly all at site "
        subject += f"{listing(records.sites[wiped])}, die in the last interval there"
    else:
        return
    if final.all() or weight @ (died & ~final) < 0.8 * (weight @ ~final):
        records.ledger.note(
            "all-die-at-end",
            f"{subject}. If the end of the study was written down as death, these deaths are "
            "false: leave them out with where or unknown.",
            serious=True,
        )
