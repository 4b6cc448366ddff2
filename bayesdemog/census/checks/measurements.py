"""Checks of the numbers in a census: units, outliers, jumps and the sizes of recruits."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesdemog.census.rows import roles
from bayesdemog.census.rows.records import CensusRows
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import listing
from bayesdemog.tables.values import Integers, as_numbers, label, quoted

# A change is implausible if it is this many times, and this many robust deviations, from the usual.
_JUMP = 5.0
_FEWEST = 10
_SAMPLE = 10_000  # rows, from which medians are as good as from all
_SENTINELS = (99, 99.9, 99.99, 888, 999, 999.9, 999.99, 8888, 9999, 9999.9, 99999, 999999, 9999999)
_UNIT_RATIO = 6.0  # Sizes that differ so much between sites or censuses suggest another unit.


def check_measurements(
    records: CensusRows, pairs: Mapping[str, str], living: Flags, start: Integers, end: Integers
) -> None:
    """Run the checks on each measure.

    ``pairs`` has the end column of each start column, or "" if it has none. ``start`` and ``end``
    are the records of those seen at both ends of an interval.
    """
    for first, second in pairs.items():
        if not roles.is_quantity(records, first):
            continue
        values = {c: as_numbers(records.frame[c])[0] for c in (first, second or first)}
        for name, numbers in values.items():
            _check_outliers(records, name, numbers, living)
        if second and _is_size(values[first][start]):
            before, after = values[first][start], values[second][end]
            if roles.is_offspring(first) or not (
                _check_growth(records, first, before, after, end)
                or _check_levels(records, first, values[first], living)
            ):
                _check_jumps(records, first, before, after, end)


def _sample(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // _SAMPLE | 1]


def _is_size(values: Array) -> bool:
    """A column with many zeros counts offspring, which may well leap from year to year."""
    values = _sample(values)
    sized = (values > 0).sum()
    return bool(sized >= _FEWEST and not (values < 0).any() and (values == 0).sum() <= sized / 5)


def _check_outliers(records: CensusRows, name: str, values: Array, living: Flags) -> None:
    """Find codes for a blank, such as 9999, and a few values far above all the others."""
    positive = np.sort(values.compress(living & (values > 0) & (values < np.inf)))
    if coded := [code for code in _SENTINELS if _is_sentinel(code, positive)]:
        detail = (
            f"{listing(map(label, coded))} looks like a code for a blank, and was used as a "
            f"number. If it is one, give missing=[{quoted(coded)}]."
        )
        rows = living & np.isin(values, coded)
        records.warn("sentinel-value", f'suspect value in "{name}"', rows, detail)
        positive = positive[~np.isin(positive, coded)]
    if len(positive) < _FEWEST:
        return
    few = min(max(len(positive) // 20, 1), 50)
    if positive[-1] < 5 * positive[-few - 1]:
        return
    logs = np.log(positive[len(positive) // 2 :])
    top = np.arange(len(logs) - few, len(logs))
    # A gap must be wide for the spread of the upper half, since counts of seeds have long tails.
    spread = (np.cumsum(logs)[top - 1] / top) - logs[0]
    gaps = top[logs[top] - logs[top - 1] > np.maximum(np.log(5), 3 * spread)]
    if len(gaps):
        below, *odd = positive[gaps[0] - len(logs) - 1 :]
        detail = (
            f"It has {listing((f'{v:g}' for v in np.unique(odd)[::-1]), most=4)}, and the next "
            f"largest is {below:g}. They were used as they are. Correct any that is mistyped, in "
            "another unit, or a total."
        )
        rows = records.row[living & (values > below) & ~np.isin(values, coded)]
        reason, serious = f'outlying value in "{name}"', sum(odd) > 0.05 * positive.sum()
        records.ledger.fault("outlier", reason, rows, detail, serious=serious)


def _is_sentinel(code: float, ordered: Array) -> bool:
    """Whether a number such as 999 is far from the rest, or far commoner than those near it."""
    below, above = np.searchsorted(ordered, code), np.searchsorted(ordered, code, side="right")
    if below == above or below < _FEWEST / 2:
        return False
    near = np.ptp(np.searchsorted(ordered, [0.7 * code, 1.1 * code])) - (above - below)
    apart = code > (3 if code < 100 else 2) * ordered[below - 1] and not near
    return bool(apart or above - below >= 4 + near)


def _check_growth(
    records: CensusRows, name: str, before: Array, after: Array, end: Integers
) -> bool:
    """Find a census or site at which nearly everyone's size changes by one large factor."""
    before, after, end = _sample(before), _sample(after), _sample(end)
    sized = (before > 0) & (after > 0) & np.isfinite(before + after)
    rows = pd.DataFrame({"before": before[sized], "after": after[sized], "at": end[sized]})
    rows["change"] = np.log(rows["after"]) - np.log(rows["before"])
    for by in ("census", "visit") if len(rows) >= _FEWEST else ():
        group = _groups(records, by, rows["at"].to_numpy())
        changes = rows["change"].groupby(group)
        medians = changes.median()[changes.size() >= 5]
        # With few intervals to compare, the usual change is the smallest.
        usual = medians.median() if len(medians) > 2 else min(medians, key=abs, default=0)
        shifts = medians - usual * (len(medians) > 1)
        # A small factor, such as 2.54 for inches, stands out only among steady years.
        unsteady = np.append(shifts[shifts.abs() < np.log(2)].abs(), 0.15).max()
        least = np.clip(3 * unsteady, np.log(2), np.log(_UNIT_RATIO))
        for key, shift in shifts[(shifts.abs() > least) & (medians.abs() > least)].items():
            there = rows[group == key]
            moved = (there["change"] - medians[key]) / shift + 1
            # The young may grow severalfold, but a new unit moves the largest too, in their order.
            large = moved[there["before"] >= there["before"].quantile(0.75)]
            ordered = there[["before", "after"]].corr("spearman").iloc[0, 1] > 0.5
            if (moved > 0.5).mean() >= 0.85 and large.median() > 0.75 and ordered:
                said = f"nearly all survivors change by a factor near {np.exp(shift):.2g}"
                _unit_fault(records, name, by, there["at"].to_numpy(), said)
                return True
    return False


def _check_levels(records: CensusRows, name: str, values: Array, living: Flags) -> bool:
    """Find a site or census whose small, middling and large sizes all differ by one factor."""
    at = np.arange(0, len(values), len(values) // _SAMPLE | 1)
    at = at[living[at] & (values[at] > 0) & (values[at] < np.inf)]
    logs = pd.Series(np.log(values[at]))
    for by in "site", "census", "visit":
        group = _groups(records, by, at)
        sizes, medians = logs.groupby(group).size(), logs.groupby(group).median()
        medians = medians[sizes >= _FEWEST]
        if not medians.max() - medians.min() > np.log(_UNIT_RATIO):
            continue
        levels = logs.groupby(group).quantile([0.1, 0.5, 0.9]).unstack()[sizes >= _FEWEST]
        ranked = sizes[levels[0.5].sort_values().index]
        shifts = levels - levels.loc[(ranked.cumsum() >= ranked.sum() / 2).idxmax()]
        odd = (shifts.abs().min(axis=1) > np.log(_UNIT_RATIO)) & (np.ptp(shifts.values, axis=1) < 1)
        # Over the years a cohort may truly grow so much, but then the sizes between are seen too.
        if odd.any() and (by == "site" or shifts.loc[~odd, 0.5].abs().max() < np.log(2)):
            said = f"sizes are about {np.exp(shifts[0.5][odd.idxmax()]):.2g} times those elsewhere"
            _unit_fault(records, name, by, at[group == odd.idxmax()], said)
            return True
    return False


def _groups(records: CensusRows, by: str, at: Integers) -> Integers:
    """The number of some records' ``"site"``, ``"census"`` or ``"visit"``, which is both."""
    site, census = records.site[at] * (by != "census"), records.census[at] * (by != "site")
    return site * len(records.censuses) + census


def _unit_fault(records: CensusRows, name: str, by: str, at: Integers, said: str) -> None:
    request, where = records.request, ""
    if by != "census" and request.site:
        where += f"at site {records.sites[records.site[at[0]]]}, "
    if by != "site" and request.time:
        where += f"in {'the interval from ' * bool(request.after)}"
        where += f"{records.when(records.census[at[0]])}, "
    detail = (
        f"Here, {where}{said}. They were used as they are. If the unit differs, convert it in "
        "the file or with ifelse in columns."
    )
    records.warn("unit-change", f'possible change of unit in "{name}"', at, detail)


def _check_jumps(
    records: CensusRows, name: str, before: Array, after: Array, end: Integers
) -> None:
    """Find survivors whose size changed as if by a slipped decimal point or a wrong tag."""
    sized = np.flatnonzero((before > 0) & (after > 0) & np.isfinite(before + after))
    if len(sized) < _FEWEST:
        return
    change = np.log(after[sized]) - np.log(before[sized])
    usual = np.median(_sample(change))
    spread = 1.4826 * np.median(np.abs(_sample(change) - usual))
    odd = sized[np.abs(change - usual) > max(np.log(_JUMP), _JUMP * spread)]
    examples = listing(f"{before[at]:.4g} to {after[at]:.4g}" for at in odd[:3])
    ledger, rows = records.ledger, records.row[end[odd]]
    # Slips of the pen are rare. More jumps than that are how the species grows and dies back.
    if len(odd) <= 3 + len(sized) / 200:
        detail = f"They were used as they are; check changes such as {examples}."
        ledger.fault("size-jump", f'implausible jump in "{name}"', rows, detail)
    else:
        detail = f"So many changes such as {examples} are probably real, and they were used."
        ledger.remark("size-jump", f'large jumps in "{name}"', rows, detail)


def check_recruits(
    records: CensusRows, pairs: Mapping[str, str], new: pd.DataFrame, start: Integers, end: Integers
) -> None:
    """Find recruits that are larger than most survivors, and than small ones grow in a step.

    ``new`` has their states on arrival, by record.
    """
    for first, second in pairs.items() if len(new) else ():
        if roles.is_offspring(first) or not roles.is_quantity(records, first):
            continue
        before = as_numbers(records.frame[first].take(_sample(start)))[0]
        after = as_numbers(records.frame[second].take(_sample(end)))[0]
        before, after = (sizes[np.isfinite(before + after)] for sizes in (before, after))
        if len(before) < 3 * _FEWEST or len(np.unique(after)) < _FEWEST:
            continue
        low, middle, high = np.quantile(after, [0.1, 0.5, 0.9])
        reached = np.quantile(after[before <= np.quantile(before, 0.2)], 0.99)
        young = as_numbers(new[first])[0]
        large = young > max(middle, reached)
        # Where all are of much the same size, as birds are, a recruit may be among the largest.
        if large.any() and high > 2 * low and not roles.describes_census(records, first):
            detail = (
                f"They reach {young[large].max():g}, while half the survivors are below "
                f"{middle:g}. If they are older individuals that were found late, recruitment and "
                f'λ are too high: add a limit on "{second}" to the condition for recruits.'
            )
            # Where growth is slow, half the survivors are hardly larger than recruits.
            clear = large & (young > 3 * np.nanquantile(young, 0.25))
            serious = bool(clear.sum() >= max(3, len(young) / 100))
            rows, reason = records.row[new.index[large]], f'recruits with a large "{first}"'
            report = records.ledger.fault if serious else records.ledger.remark
            report("large-recruits", reason, rows, detail, serious=serious)
            return


def check_deaths(records: CensusRows, deaths: Integers, pairs: Mapping[str, str]) -> dict[str, int]:
    """Find records of death that hold measurements, and count them under each column's new name."""
    held = {
        name: np.nan_to_num(as_numbers(records.frame[column].take(deaths))[0]) != 0
        for name, column in pairs.items()
        if column not in records.tested("dead", "unseen", "unknown")
        and (records.request.after or column not in records.tested("recruits"))
    }
    counts = {name: int(rows.sum()) for name, rows in held.items() if rows.any()}
    if counts:
        sized = deaths[np.any(list(held.values()), axis=0)]
        usual = len(sized) > len(deaths) / 2 and not records.request.after
        detail = f"They count as deaths, and their {quoted(counts)} was not used."
        if usual:
            detail += " If dead marks the last row alive, use read_transitions."
        rows = records.row[sized]
        records.ledger.fault("measured-dead", "dead, yet measured", rows, detail, serious=usual)
    return counts
