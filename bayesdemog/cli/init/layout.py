"""Which columns name the individual, the site and the time, and which hold its state."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import combinations, permutations, product
from pathlib import Path

import numpy as np
import pandas as pd

from bayesdemog.census.rows import roles
from bayesdemog.census.rows.reshaping import fill_down, lengthen, name_patterns, without_summaries
from bayesdemog.census.rows.roles import named
from bayesdemog.cli.init.asking import Choice, Draft, Values
from bayesdemog.cli.init.rows import MOST_CODES, Rows, are_years, correlation, times_of
from bayesdemog.core.errors import InputError, counted, listing
from bayesdemog.tables.files import Table, read_table
from bayesdemog.tables.values import as_text, fold_name, is_text, label, quoted

type Reading = tuple[Choice, Rows]
_TIMED = (
    re.compile(r"(.*\D)(?P<time>(?:19|20)\d\d)(\D*)"),
    re.compile(r"()(?P<time>(?:19|20)\d\d)(\D.*|)"),
    re.compile(r"(.*\D|)(?P<time>\d\d?)()"),
)
_TRIED = 4  # of the likeliest columns for each role


def read_sheets(draft: Draft, path: Path, sheet: list[str] | None) -> Table:
    """The table, from all the sheets of a workbook that has one for each site or year."""
    table = read_table(path, sheet=sheet)
    if table.other_sheets or len(table.sheets) > 1:
        columns = [column for column in table.frame if column != "sheet"]
        groups = named(columns, roles.TIME)[:1] or ["year"] * (not wide_patterns(columns))
        for group in [*groups, *named(columns, roles.SITE)[:1], "site"]:
            with suppress(InputError):
                stacked = read_table(path, sheet=sheet, expect=columns, groups=[group])
                dated = group != "year" or not np.isnan(times_of(stacked.frame[group])).any()
                if len(stacked.sheets) > 1 and dated:
                    table = stacked
                    break
    if len(table.sheets) > 1 or (table.sheets and (sheet or table.other_sheets)):
        left = f" --sheet chooses among the others: {quoted(table.other_sheets)}."
        text = f"The table is that of {quoted(table.sheets)}." + left * bool(table.other_sheets)
        draft.settle(text, sheet=table.sheets if len(table.sheets) > 1 else table.sheets[0])
    groups = [c for kind in (roles.SITE, roles.TIME) for c in named(table.frame, kind)[:1]]
    ids = named(table.frame, roles.ID)
    table = without_summaries(table, [*groups, *ids], ids[:1])
    fill_down(table, groups, [])
    if groups and ids:
        fill_down(table, ids[:1], [*groups, ids[0]])
    return table


def ask_species(draft: Draft, table: Table) -> bool:
    """Keep the rows of one species, and say whether there were several."""
    for name, column in table.frame.items():
        if roles.SPECIES.fullmatch(fold_name(name)) and len(counts := column.value_counts()) > 1:
            choices = [
                Choice(f"{label(species)}, with {counted(n, 'row')}.", {"where": {name: species}})
                for species, n in counts.rename(index=label).items()
            ]
            chosen = draft.choose("where", "Which species is it for?", choices, proven=False)
            kept = (as_text(column) == chosen["where"][name]).to_numpy()
            table.frame, table.lines = table.frame[kept].reset_index(drop=True), table.lines[kept]
            return True
    return False


def wide_patterns(columns: Iterable[str]) -> dict[str, list[str]]:
    """Patterns such as ``height_{time}``, for measures that have a column per census.

    >>> list(wide_patterns(["tag", "Inf2.04", "Inf.04", "Inf2.05", "Inf.05", "size1", "size2"]))
    ['Inf2.{time}', 'Inf.{time}']
    """
    found = defaultdict(list)
    for column in columns:
        if match := next(filter(None, (timed.fullmatch(column) for timed in _TIMED)), None):
            found[f"{match[1]}{{time}}{match[3]}"].append(match)
    # Two single digits, as in size1 and size2, are the ends of one interval.
    return {
        pattern: [match[0] for match in matches]
        for pattern, matches in found.items()
        if len(matches) > (1 if len(matches[-1]["time"]) > 1 else 2)
    }


def time_columns(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """The censuses of each column that may hold them, with the likeliest column first."""
    found: dict[str, np.ndarray] = {}
    for name in dict.fromkeys([*named(frame, roles.TIME), *frame]):
        times, known = times_of(frame[name][:5000]), frame[name].notna().mean()
        numbered = named([name], roles.TIME) or frame[name].nunique() <= MOST_CODES
        if known > 0.9 and np.isfinite(times).any() and (are_years(times) or numbered):
            times = times_of(frame[name])
            # The year at the end of an interval tells no more than that at its start.
            same = [c for c in found if pd.Series(found[c] - times).nunique() == 1]
            if np.isfinite(times).mean() > 0.9 and np.nanstd(times) and not same:
                found[name] = times
    order = sorted(found, key=lambda c: not (named([c], roles.TIME) or are_years(found[c])))
    return {name: found[name] for name in order[:_TRIED]}


def _identities(frame: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The columns that may name individuals, and those that may name sites."""
    distinct, places = frame.nunique(), named(frame, roles.SITE)
    whole = [c for c in frame if is_text(frame[c]) or (frame[c].dropna() % 1 == 0).all()]
    unnamed = sorted(whole, key=lambda column: -distinct[column])
    ids = [c for c in dict.fromkeys([*named(frame, roles.ID), *unnamed]) if c not in places]
    ids = [c for c in ids if distinct[c] > 1 and frame[c].notna().mean() > 0.8]
    return ids[:_TRIED], [c for c in places if 1 < distinct[c] <= len(frame) / 5][:_TRIED]


def long_readings(frame: pd.DataFrame, *, rings: bool = False) -> tuple[list[Reading], bool]:
    """The ways to link the rows into individuals, best first, and whether the first is proven.

    Animals with ``rings`` may be met many times at one census, even at several sites.
    """
    (ids, sites), times, found = _identities(frame), time_columns(frame), []
    for id, time in (pair for pair in product(ids, times) if len(set(pair)) == 2):
        if len(np.unique(times[time])) > len(frame) / 2:  # With a row for each, they are totals.
            continue
        alone = Rows(frame, [id], times[time], [id, time, *sites])
        tried = [(site, Rows(frame, [site, id], alone.times, alone.keys)) for site in sites]
        if not (sites or rings) and alone.repeated > len(frame) / 5:  # Its name may be foreign.
            places = [
                c for c in frame if c not in (id, time) and frame[c].nunique() < len(frame) / 20
            ]
            tried = [(c, Rows(frame, [c, id], alone.times, [id, time, c])) for c in places[:8]]
            tried = [each for each in tried if each[1].repeated < alone.repeated / 10]
        site, rows = min(tried, key=lambda each: each[1].repeated, default=(None, alone))
        values: Values = {"id": id, "time": time} | ({"site": site} if site else {})
        # Tags may start again in each subplot.
        for part in (part for part in sites if part != site and rows.repeated > len(frame) / 20):
            finer = Rows(frame, [part, *rows.ids], rows.times, rows.keys)
            if finer.repeated < rows.repeated / 10:
                values["id"], rows = [part, id], finer
        found.append((values, rows))
        # One tag at two sites, and never at the same census, may be one that moved.
        movers = rows.individual.max() - alone.individual.max()
        if movers and (rings or alone.repeated - rows.repeated < movers / 4):
            found.insert(-1, ({"id": id, "time": time}, alone))

    def merit(reading: tuple[Values, Rows]) -> float:
        (values, rows), id = reading, reading[1].ids[-1]
        dated = are_years(rows.times) + bool(named([values["time"]], roles.TIME))
        # Individuals should recur, but not within one census.
        repeated = rows.repeated / len(frame)
        fit = rows.recurs.mean() * (1 - repeated) if rings else rows.recurs.mean() - 2 * repeated
        return fit * (1 + dated) / 3 + 0.2 * bool(named([id], roles.ID))

    found = [reading for reading in found if reading[1].recurs.any() and merit(reading) > 0]
    found.sort(key=merit, reverse=True)
    found = [reading for reading in found if merit(reading) > merit(found[0]) / 4]
    found = [(values, replace(rows, ends=_chained_ends(rows))) for values, rows in found[:_TRIED]]
    readings = [(Choice(_linking(values, rows), values), rows) for values, rows in found]
    if not found:
        return [], False
    best = found[0][1]
    if best.repeated > len(frame) / 5 and not (rings and named(best.ids, roles.ID)):
        return readings, False
    # A second tag that links the rows alike, or only less well, is no rival.
    rivals = [values for values, rows in found[1:] if merit((values, rows)) > 0.8 * merit(found[0])]
    rivals = [v for v in rivals if v["time"] != found[0][0]["time"] or v["id"] == found[0][0]["id"]]
    timed = are_years(best.times) or bool(named([found[0][0]["time"]], roles.TIME))
    return readings, timed and not rivals


def _linking(values: Values, rows: Rows) -> str:
    where = f' within its "{values["site"]}"' if "site" in values else ""
    censuses = np.unique(rows.times[~np.isnan(rows.times)])
    return (
        f'An individual is a "{rows.ids[-1]}"{where}, and "{values["time"]}" is the time: '
        f"{counted(rows.individual.max() + 1, 'individual')} from {int(censuses[0])} to "
        f"{int(censuses[-1])}, with {(rows.following >= 0).mean():.0%} of rows followed by one "
        f"at the next census, and {rows.repeated:,} repeated at one census."
    )


def wide_reading(table: Table) -> Reading:
    """A table with a row for each individual, and columns for each census."""
    (ids, sites), patterns = _identities(table.frame), list(wide_patterns(table.frame))
    keys = {"id": named(ids, roles.ID), "site": sites}
    values = {key: columns[0] for key, columns in keys.items() if columns}
    table.frame["(row)"] = np.arange(len(table.frame))
    frame = lengthen(table, name_patterns(patterns), "year", list(values.values()))[0]
    # What is not measured anew at each census is no state, whatever its name.
    fixed = [column for column in frame if column not in name_patterns(patterns)]
    words = f"Each row is an individual, with columns for each census: {listing(patterns)}."
    rows = Rows(frame, ["(row)"], times_of(frame["year"]), fixed)
    return Choice(words, values | {"time": "year", "wide": patterns}), rows


def _chained_ends(rows: Rows) -> dict[str, str]:
    """The end column of each start column, where a row's end is its individual's next start."""
    at = np.flatnonzero(rows.following >= 0)
    at = at[:: len(at) // 3000 + 1]
    columns = [c for c in rows.columns if not rows.is_flag(c) and rows.is_individual(c)]

    def rounded(name: str, which: np.ndarray) -> np.ndarray:
        column = rows.frame[name].take(which)
        text = as_text(column) if is_text(column) else column.map("{:.3g}".format, "ignore")
        return text.astype(object).fillna("").to_numpy()

    now, then = ({c: rounded(c, which) for c in columns} for which in (at, rows.following[at]))
    agreement = {}
    for start, end in permutations(columns, 2):
        changed = (now[start] != then[start]) & (then[start] != "") & (now[end] != "")
        if changed.sum() >= 5 and len(set(then[start][changed])) > 1:
            agreement[start, end] = (now[end] == then[start])[changed].mean()
    best = sorted(agreement, key=agreement.__getitem__)
    return dict(pair for pair in best if agreement[pair] > 0.7)


def _likely_ends(rows: Rows) -> dict[str, str]:
    """The same for rows that cannot be linked: columns that are named and valued alike."""
    likeness = {}
    for start, end in combinations(rows.columns[:40], 2):
        names = SequenceMatcher(None, fold_name(start), fold_name(end)).ratio()
        akin = {*roles.words(start)} & {*roles.words(end)} or start[:3].lower() == end[:3].lower()
        if rows.is_numeric(start) and rows.is_numeric(end):
            first, second = rows.numbers(start), rows.numbers(end)
            # A measure and its logarithm are perfectly related.
            unrelated = (related := correlation(first, second)) < 0.3 or related > 0.99999
            if akin and not rows.is_flag(start) and not unrelated:
                scales = [np.nanmax(np.abs(numbers)) for numbers in (first, second)]
                likeness[start, end] = names if max(scales) < 10 * min(scales) else 0
        else:
            starts, finals = (set(rows.words(column).dropna()) for column in (start, end))
            if len(starts) <= MOST_CODES and len(starts & finals) > len(starts) / 2:
                likeness[start, end] = 1
    ends: dict[str, str] = {}
    for pair in sorted(likeness, key=lambda pair: -likeness[pair]):
        if likeness[pair] and not {*pair} & {*ends, *ends.values()}:
            ends[pair[0]] = pair[1]
    return ends


def dated_columns(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """The `time_columns` that hold years or are named as times."""
    return {c: t for c, t in time_columns(frame).items() if are_years(t) or named([c], roles.TIME)}


def unlinked_rows(frame: pd.DataFrame) -> Rows:
    """The rows, each taken as an individual of its own, with any likely ends."""
    keys = [*dated_columns(frame), *named(frame, roles.TIME + roles.SITE + roles.ID[:1])]
    rows = Rows(frame, [], np.full(len(frame), np.nan), keys)
    return replace(rows, ends=_likely_ends(rows))
