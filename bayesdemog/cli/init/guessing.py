"""A first guess at [census]: the layout, keys and conditions, each tested against the values."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.census.checks.design import frequency_column
from bayesdemog.census.rows import roles
from bayesdemog.census.rows.frequencies import repeated
from bayesdemog.census.rows.reshaping import fill_down, lengthen, name_patterns, without_summaries
from bayesdemog.census.rows.roles import named
from bayesdemog.cli.init.draft import (
    Draft,
    Rows,
    codes_of,
    correlation,
    end_columns,
    in_condition,
    is_end,
    share,
    times_of,
    wide_patterns,
)
from bayesdemog.core.arrays import Flags
from bayesdemog.core.errors import InputError, listing
from bayesdemog.tables.files import Table, read_table
from bayesdemog.tables.values import as_text, fold, fold_name, is_text, label, quoted

CODES = {
    "dead": r"(dead|died|death|deceased|not ?alive|mort[oe]?|morta|muert[oa]|tot)\b.*",
    "unseen": r"missing|absent|unseen|not[ _](found|seen)",
    "unknown": r"unknown|not[ _](checked|visited)",
    "recruits": r"new|newborn|(new[ _])?(recruit|seedling|sdlg)s?\d?",
}
# Names of yes-or-no columns, and the answer that picks a row.
_FLAGS = {
    "dead": [("surv|survival|survived|survives|survnext|alive", False), ("dead|died|death", True)],
    "unseen": [("missing|dormant|absent|unseen", True)],
    "unknown": [("knowfate|knownfate|fateknown", False)],
    "recruits": [("newborn|recruit|recruited|seedling|sdlg", True), ("new|newplant", True)],
}
_ANSWERS = {False: {"0", "false", "no", "n", "f"}, True: {"1", "true", "yes", "y", "t"}}


def guess_layout(path: Path, sheet: list[str] | None) -> tuple[Draft, Rows]:
    """The ``[census]`` table but for its conditions, and the rows."""
    draft = Draft()
    table = _read(draft, path, sheet)
    frame = table.frame
    time = _time_column(frame)
    patterns = wide_patterns(frame)
    wide = bool(patterns) and not (time and frame[time].nunique() > 1)
    _one_species(draft, table)
    ids, site = _identify(table.frame, None if wide else time)
    draft.values |= {"id": ids if len(ids) > 1 else ids[0]} if ids else {}
    draft.values |= {"site": site} if site else {}
    keys = [*filter(None, [site]), *ids]
    if wide:
        draft.values |= {"time": "year", "wide": patterns}
        table.frame["(row)"] = np.arange(len(table.frame))
        frame = lengthen(table, name_patterns(patterns), "year", keys)[0]
        # What is not measured anew at each census is no size, whatever its name.
        fixed = [c for c in frame if c not in name_patterns(patterns)]
        return draft, Rows(frame, ["(row)"], "year", fixed)
    draft.values |= {"time": time} if time else {}
    rows = Rows(table.frame, keys if ids else [], time, [*keys, *filter(None, [time])])
    _pair(draft, rows)
    columns = listing(frame.columns, most=20)
    if rows.after:
        rows = _as_individuals(draft, rows)
        if not time and (unread := named(frame, roles.TIME)):
            question = f'Column "{unread[0]}" has no readable years, so all intervals are pooled.'
            draft.unknown["time"] = f"{question} To use it, map it to years with codes.", unread[0]
        return draft, rows
    if ids and time and frame[time].nunique() > 1 and not (rows.following >= 0).any():
        del draft.values["id"]  # It numbers the rows, as nobody is ever seen twice.
    for key, what in ("id", "individual"), ("time", "year or census"):
        if key not in draft.values:
            draft.require(
                key, f"Which column names the {what}? The columns are {columns}.", "COLUMN"
            )
    return draft, rows


def _as_individuals(draft: Draft, rows: Rows) -> Rows:
    """If the rows are a frequency table, draft ``weights``, and repeat them in proportion."""
    states = [*rows.after, *rows.after.values()]
    fates = named(rows.columns, roles.SURVIVAL)
    keys = [*filter(None, (rows.time, draft.values.get("site"))), *fates]
    if (column := frequency_column(rows.frame, states, keys, rows.ids)) is None:
        return rows
    draft.guess("weights", column, "Each row is taken to stand for this many individuals.")
    if not named([column], ["n|no|num|number|freq[a-z]*|total|tally|individuals"]):
        draft.doubts["weights"] = "If it counts each individual's offspring instead, this is wrong."
    at = repeated(np.nan_to_num(rows.numbers(column)).clip(max=1e12).astype(np.int64))[0]
    frame = rows.frame.drop(columns=column).take(at)
    return Rows(frame.reset_index(drop=True), [], rows.time, rows.keys, rows.after)


def _read(draft: Draft, path: Path, sheet: list[str] | None) -> Table:
    """The table, from all the sheets of a workbook that has one for each site or year."""
    table = read_table(path, sheet=sheet)
    if table.other_sheets or len(table.sheets) > 1:
        columns = [column for column in table.frame if column != "sheet"]
        groups = named(columns, roles.TIME)[:1] or ["year"] * (not wide_patterns(columns))
        for group in [*groups, *named(columns, roles.SITE)[:1], "site"]:
            with suppress(InputError):
                stacked = read_table(path, sheet=sheet, expect=columns, groups=[group])
                dated = group != "year" or not np.isnan(times_of(stacked.frame, group)).any()
                if len(stacked.sheets) > 1 and dated:
                    table = stacked
                    break
    if len(table.sheets) > 1:
        draft.values["sheet"] = table.sheets
    elif table.sheets and (sheet or table.other_sheets):
        draft.values["sheet"] = table.sheets[0]
    if table.other_sheets:
        draft.doubts["sheet"] = (
            f"The sheets {quoted(table.other_sheets)} are not read. --sheet chooses."
        )
    groups = [c for kind in (roles.SITE, roles.TIME) for c in named(table.frame, kind)[:1]]
    ids = named(table.frame, roles.ID)
    table = without_summaries(table, [*groups, *ids], ids[:1])
    fill_down(table, groups, [])
    if groups and ids:
        fill_down(table, ids[:1], [*groups, ids[0]])
    return table


def _time_column(frame: pd.DataFrame) -> str | None:
    """The likeliest column that holds readable times; of a start and an end, the start."""
    years = [c for c in frame if not is_text(frame[c]) and frame[c].isin(range(1900, 2100)).all()]
    columns = [c for c in named(frame, roles.TIME) if np.isfinite(times_of(frame, c)).mean() > 0.5]
    ends = [end for pairs in end_columns(columns) for end in pairs.values()]
    columns = [column for column in columns if column not in ends]
    # A year of birth or of first sighting has a like name, and never differs within an individual.
    fixed = named(columns, ["first|last|birth|born|cohort|planted|death|isolated"])
    return next(iter([c for c in columns if c not in fixed] or years[:1]), None)


def _one_species(draft: Draft, table: Table) -> None:
    for name, column in table.frame.items():
        if roles.SPECIES.fullmatch(fold_name(name)) and len(counts := column.value_counts()) > 1:
            draft.values["where"] = {name: label(counts.index[0])}
            draft.doubts["where"] = (
                f"There are {len(counts):,} species, and this picks the commonest. The others are "
                f"{listing(map(label, counts.index[1:]))}."
            )
            commonest = (column == counts.index[0]).to_numpy()
            table.frame, table.lines = (
                table.frame[commonest].reset_index(drop=True),
                table.lines[commonest],
            )
            return


def _identify(frame: pd.DataFrame, time: str | None) -> tuple[list[str], str | None]:
    """The id and site that leave the fewest individuals with two rows at one census."""
    places = named(frame, roles.SITE)
    sites = [c for c in places if 1 < frame[c].nunique() <= len(frame) / 5]
    ids = [c for c in named(frame, roles.ID) if c not in (time, *places)]
    ids = [c for c in ids if frame[c].nunique() > 1 and not roles.SPECIES.fullmatch(fold_name(c))]
    site = next(iter(sites), None)

    def clashes(*columns: str | None) -> int:
        return int(frame.duplicated(list(filter(None, (*columns, time)))).sum())

    def recurs(column: str) -> bool:
        return bool(frame[column].dropna().duplicated().mean() > 0.2)

    if time and not any(map(recurs, ids)):  # With no telling name, a column must leave no doubt.
        whole = [c for c in frame if is_text(frame[c]) or (frame[c] % 1 == 0).all()]
        ids = [c for c in whole if c != time and recurs(c) and not clashes(c, site)] + ids
    if not ids:
        return [], site
    choices: list[str | None] = [*sites] or [None]
    pairs = product(ids, choices)
    id, site = min(pairs, key=lambda pair: (bool(time) and not recurs(pair[0]), clashes(*pair)))
    # Tags may start again in each subplot.
    more = [c for c in places if c != site and clashes(id, site, c) < clashes(id, site) / 10]
    return [*more[:1], id], site


def _pair(draft: Draft, rows: Rows) -> None:
    """Find the start and end columns, if the rows are transitions."""
    stated, numbered = end_columns(rows.columns)
    paired = {column for pairs in (stated, numbered) for pair in pairs.items() for column in pair}
    free = [column for column in rows.columns if column not in paired]
    for end in (c for c in free if is_end(c) and rows.frame[c].nunique() > 5):
        starts = [c for c in free if not is_end(c) and c not in stated]
        if start := _start_of(rows, end, starts):
            stated[start] = end
    linked = bool((rows.following >= 0).sum() >= 5)
    numbered = {a: b for a, b in numbered.items() if _is_pair(rows, a, b, linked=linked)}
    pairs = {a: b for a, b in (stated | numbered).items() if not named([a], roles.TIME)}
    states = [a for a in pairs if not rows.is_flag(a) and rows.frame[a].notna().any()]
    if linked and not named(states, roles.STAGE + roles.SIZE):
        states = [a for a in states if _repeats(rows, a, pairs[a]) > 0.7]
    if not states:
        return
    rows.after = draft.values["after"] = pairs
    if linked and all(_repeats(rows, start, pairs[start]) < 0.3 for start in states):
        draft.values.pop("id", None)  # One row's end is never the next one's start.
        rows.ids = []
        del rows.individual, rows.following
    elif (
        not linked
        and not stated.keys() & states
        and not _marks_deaths(rows, states[0], pairs[states[0]])
    ):
        draft.doubts["after"] = (
            "Only their names and correlation suggest that these are one measure at the start and "
            "end of an interval. If they are two measures of one census, this is wrong."
        )


def _repeats(rows: Rows, start: str, end: str) -> float:
    """How often a row's end is the start of the same individual's next row."""
    at = np.flatnonzero(rows.following >= 0)
    ends = as_text(rows.frame[end].take(at))
    starts = as_text(rows.frame[start].take(rows.following[at]))
    return share((ends == starts).to_numpy(), (ends.notna() & starts.notna()).to_numpy())


def _marks_deaths(rows: Rows, start: str, end: str) -> bool:
    """Whether the end is empty just where a code says death, or is 0 where no start is."""
    gone = rows.has(start) & ~rows.has(end)
    for column in named(rows.columns, [*roles.SURVIVAL, "fate|status"]):
        for code in rows.frame[column][gone].mode()[:1]:
            coded = (rows.frame[column] == code).to_numpy()
            if share(gone, coded) > 0.8:
                return True
    return bool((rows.numbers(end) == 0).any() and not (rows.numbers(start) == 0).any())


def _is_pair(rows: Rows, start: str, end: str, *, linked: bool) -> bool:
    """Whether two numbered columns are one measure at two times, and not two measures."""
    if linked and not np.isnan(repeats := _repeats(rows, start, end)):
        return repeats > 0.7 or (not rows.is_flag(start) and _marks_deaths(rows, start, end))
    if not (rows.is_numeric(start) and rows.is_numeric(end)):
        first, second = ({*map(fold, codes_of(rows.frame[c]))} for c in (start, end))
        return len(first & second) > len(first) / 2
    if rows.is_flag(start) != rows.is_flag(end):
        return False
    unrelated = correlation(rows.numbers(start), rows.numbers(end)) < 0.3
    return not unrelated or _marks_deaths(rows, start, end)


def _start_of(rows: Rows, end: str, columns: list[str]) -> str | None:
    """The start column of an end column whose name does not give it, as in plantTracker."""
    if not rows.is_numeric(end) or named([end], roles.TIME):
        return None
    columns = [c for c in columns if rows.is_numeric(c) and not rows.is_flag(c)]
    if repeated := [c for c in columns if _repeats(rows, c, end) > 0.7]:
        return repeated[0]
    scores = {
        c: correlation(rows.numbers(c), rows.numbers(end)) for c in named(columns, roles.SIZE)
    }
    related = [c for c, score in scores.items() if score > 0.4]
    return max(related, key=scores.__getitem__) if related and named([end], roles.SIZE) else None


def guess_conditions(draft: Draft, rows: Rows, state: str | None) -> None:
    """Add the conditions to ``[census]``. ``state`` is the likeliest column of sizes or stages."""
    for key in ("unknown",) if rows.after else ("unseen", "unknown"):
        found = list(_candidates(key, rows))
        columns = [column for condition in found for column in condition]
        if len(found) > 1 and all(map(rows.is_flag, columns)):
            draft.values[key] = " or ".join(f"{in_condition(column)} == 1" for column in columns)
        elif found:
            draft.values[key] = found[0]
    (_deaths_in_transitions if rows.after else _deaths_in_sightings)(draft, rows, state)
    _recruits(draft, rows, state)


def _candidates(key: str, rows: Rows) -> Iterator[dict[str, Any]]:
    """The conditions that codes or the names of columns suggest, likeliest first."""
    ends, pattern = list(rows.after.values()), CODES[key]
    if rows.after and key == "unknown":  # With no later census, an absence is an unknown fate.
        pattern += "|" + CODES["unseen"]
    # In a table of transitions, a death is written at the end and a recruit at the start.
    for column in dict.fromkeys([*ends, *named(rows.columns, roles.STAGE), *rows.columns]):
        codes = [c for c in codes_of(rows.frame[column]) if re.fullmatch(pattern, fold(c))]
        if key == "recruits" and fold(column) == "offspringnext":  # IPMpack
            codes = [c for c in codes_of(rows.frame[column]) if fold(c) != "none"]
        if codes and not (key == "recruits" and column in ends):
            yield {column: codes if len(codes) > 1 else codes[0]}
    for name, answer in _FLAGS[key]:
        for column in sorted(named(rows.columns, [name]), key=lambda column: column not in ends):
            found = {fold(label(value)): value for value in rows.frame[column].dropna().unique()}
            codes = [found[word] for word in sorted(found.keys() & _ANSWERS[answer])]
            if key == "recruits" and found.keys() <= set("0123") and "0" not in found:
                codes = sorted(found.values())  # grades of certainty, with a blank for the rest
            elif not found.keys() <= _ANSWERS[False] | _ANSWERS[True]:
                continue
            if codes:
                yield {column: codes if len(codes) > 1 else codes[0]}


def _code_for(rows: Rows, gone: Flags, among: Flags) -> dict[str, Any] | None:
    """A code that nearly all who are ``gone`` have, and hardly anyone else, whatever its name."""
    for column in rows.columns if (gone & among).sum() >= 3 else ():
        values = rows.frame[column]
        if 1 < values.nunique() <= 8 and column not in rows.after:
            for code in values[gone & among].mode()[:1]:
                coded = (values == code).to_numpy()
                if share(gone, coded & among) >= 0.95 and share(coded, gone & among) >= 0.6:
                    return {column: code}
    return None


def _deaths_in_sightings(draft: Draft, rows: Rows, state: str | None) -> None:
    measured = (
        rows.has(state) if state and rows.is_numeric(state) else np.zeros(len(rows.frame), bool)
    )
    for condition in _candidates("dead", rows):
        dead = rows.meeting(condition)
        # The dead are not measured later; and those measured now die only in the coming year.
        if share(rows.any_earlier(measured, later=True), dead) > 0.5:
            continue
        if share(measured, dead) > 0.5 and rows.is_flag(next(iter(condition))):
            draft.unknown["dead"] = (
                f'Those whom "{next(iter(condition))}" marks as dead are measured, so it seems to '
                "give next year's fate. It is not used, and an individual dies by never "
                "being seen again.",
                condition,
            )
            return
        draft.values["dead"] = condition
        return
    gone = ~measured & ~rows.any_earlier(measured, later=True)
    code = _code_for(rows, gone, rows.any_earlier(measured))
    if code and code != draft.values.get("unseen"):
        draft.guess("dead", code, "Those with this code are not measured, then or later.")
        return
    coded = named(rows.columns, ["notes?|codes?|remarks?|comments?|status|state|fate"])
    draft.unknown["dead"] = (
        "Does a code mean death? None was recognised, so an individual dies by never being "
        "seen again, and a row with a value shows that it is alive."
        + (f" Look in {listing(coded)}." if coded else ""),
        {coded[0] if coded else "COLUMN": "CODE"},
    )


def _deaths_in_transitions(draft: Draft, rows: Rows, state: str | None) -> None:
    start = state or next(iter(rows.after))
    end = rows.after[start]
    began, gone = rows.has(start), ~rows.has(end)
    for condition in _candidates("dead", rows):
        # The dead have no later size.
        if end in condition or share(gone, rows.meeting(condition) & began) > 0.6:
            draft.values["dead"] = condition
            return
    starts = set(map(fold, codes_of(rows.frame[start])))
    final = [code for code in codes_of(rows.frame[end]) if fold(code) not in starts]
    final = [c for c in final if not re.fullmatch(f"{CODES['unseen']}|{CODES['unknown']}", fold(c))]
    if starts and len(final) == 1:
        draft.guess("dead", {end: final[0]}, f'"{final[0]}" ends intervals, and starts none.')
    elif (rows.numbers(end) == 0).any() and not (rows.numbers(start) == 0).any():
        draft.guess("dead", {end: 0}, "A size of 0 ends intervals, and starts none.")
    elif code := _code_for(rows, gone, began):
        draft.guess("dead", code, "Those with this code have no state at the end.")
    elif (began & rows.frame[end].isna()).any():
        draft.values["dead"] = f"blank({in_condition(end)})"
        draft.doubts["dead"] = (
            "No code for death was recognised, so a blank at the end is taken as one. "
            "If some were alive and not measured, survival will be too low."
        )
    else:
        question = "What marks a death? No code was recognised, so nobody dies."
        draft.unknown["dead"] = question, {"COLUMN": "CODE"}
        draft.doubts["after"] = "Nobody dies, so either λ is too high or these are not transitions."


def _recruits(draft: Draft, rows: Rows, state: str | None) -> None:
    """Recruits are seen for the first time, and are small."""
    seen = rows.filled(state)
    for condition in _candidates("recruits", rows):
        if share(rows.any_earlier(seen), flagged := rows.meeting(condition)) <= 0.5:
            coded = any(codes_of(rows.frame[c]) and not rows.is_flag(c) for c in condition)
            remark = "" if coded else "Only newborns are recruits, not all who are newly found."
            draft.guess("recruits", condition, remark)
            if not _are_small(rows, state, flagged):
                draft.doubts["recruits"] = (
                    "They are no smaller than the rest, so many may be older."
                )
            return
    if not rows.after or state is None:
        return
    start, end = in_condition(state), in_condition(rows.after[state])
    arrivals = ~seen & rows.has(rows.after[state]) & ~rows.any_earlier(seen)
    if not np.isnan(rows.times).all():  # Those of the first census are its founders.
        arrivals &= rows.times >= np.nanmin(rows.times[seen], initial=np.inf)
    if arrivals.any() and _are_small(rows, state, arrivals):
        remark = (
            f'Rows with "{rows.after[state]}" and no "{state}" are small, and taken as newborns.'
        )
        draft.guess("recruits", f"blank({start}) and not blank({end})", remark)
    elif arrivals.any():
        question = (
            f'Which rows are newborns? The {arrivals.sum():,} with no "{state}" are not much '
            "smaller than the rest, so many were probably found late."
        )
        draft.unknown["recruits"] = question, f"blank({start}) and {end} < SIZE"


def _are_small(rows: Rows, state: str | None, flagged: Flags) -> bool:
    """Whether few of some rows are above the median size of the rest; true if that is unknown."""
    if state is None or not rows.is_numeric(state):
        return True
    sizes = on_arrival = rows.numbers(state)
    if state in rows.after:
        at_end = np.isnan(sizes) | ("offspringnext" in map(fold, rows.columns))
        on_arrival = np.where(at_end, rows.next_numbers(state), sizes)
    others = sizes[~flagged & rows.has(state)]
    known = flagged & ~np.isnan(on_arrival)
    return not (len(others) and share(on_arrival > np.median(others), known) > 0.25)
