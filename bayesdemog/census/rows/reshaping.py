"""From a sheet as people keep it to a row for each record: totals, ditto blanks, wide columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayesdemog.census.rows.keys import with_century
from bayesdemog.census.rows.roles import is_remark
from bayesdemog.core.arguments import refusal, several
from bayesdemog.core.arrays import Flags
from bayesdemog.core.errors import InputError, Note, listing, suggest
from bayesdemog.tables import limits
from bayesdemog.tables.grid import Table
from bayesdemog.tables.values import (
    Integers,
    as_text,
    fold_name,
    is_text,
    label,
    place,
    retype,
    spread_text,
    to_arrow,
)

Patterns = str | Sequence[str] | Mapping[str, str]
_TOTAL = r"(grand |sub[- ]?|zwischen)?(totals?|totale?|totaux|sum|summe|suma|soma|somme|gesamt)"
_MEAN = r"means?|averages?|avg|median|mittelwert|moyenne|promedio|m[eé]dia"
_SPREAD = r"all|count|n|min(imum)?|max(imum)?|s[de]|std|st\.? ?dev|std\.? ?(dev|err(or)?)"


def name_patterns(wide: Patterns) -> dict[str, str]:
    """Each pattern under the name of its measure: ``height_{time}`` gives ``height``."""
    patterns = several(wide.values() if isinstance(wide, Mapping) else wide)
    if not patterns or not all(isinstance(p, str) and p.count("{time}") == 1 for p in patterns):
        example = 'patterns that hold {time} once, such as "height_{time}"'
        raise refusal("wide", f"must be a list of {example}, not {wide!r}.")
    if isinstance(wide, Mapping):
        return dict(wide)
    names = [
        "_".join(filter(None, (part.strip(" ._-()[]") for part in pattern.split("{time}"))))
        for pattern in patterns
    ]
    if len(set(names)) < len(names):
        remedy = 'Name them with a mapping, such as {"height": "h_{time}"}.'
        raise refusal("wide", f"has two patterns that give one name ({listing(names)}). {remedy}")
    return {name or "value": pattern for name, pattern in zip(names, patterns, strict=True)}


def lengthen(
    table: Table, patterns: Mapping[str, str], time: str, keys: Sequence[str]
) -> tuple[pd.DataFrame, Integers, list[Note]]:
    """The long table, the row of the wide one that each of its rows came from, and notes."""
    frame, found = table.frame, _match(table, patterns, keys)
    censuses, notes = _censuses(sorted(set(found["token"])))
    order = list(dict.fromkeys(censuses.values()))
    limits.refuse_beyond(limits.ROWS, len(frame) * len(order), "records", table.name)
    rows, rest = np.tile(np.arange(len(frame)), len(order)), frame.drop(columns=found["column"])
    long = rest.take(rows).reset_index(drop=True)
    for name in (time, *patterns):
        if name in long:
            long = long.rename(columns={name: f"{name}_recorded"})
            text = f'Column "{name}" is now "{name}_recorded", as wide makes its own.'
            notes.append(Note(text, code="renamed-column"))
    long[time] = spread_text(order, np.repeat(np.arange(len(order)), len(frame)))
    blank = pd.Series(np.nan, index=frame.index)
    columns = found.groupby(["measure", found["token"].map(censuses)])["column"].agg(list)
    for name in patterns:
        parts = []
        for census in order:
            names = columns.get((name, census), [])
            if len(names) > 1:
                raise InputError(
                    f'{table.name} has more than one column for "{name}" in {census}: '
                    f"{listing(names)}. Rename or remove all but one.",
                    key="wide",
                )
            parts.append(frame[names[0]] if names else blank)
        if absent := [census for census, part in zip(order, parts, strict=True) if part is blank]:
            spare = [column for column in rest if any(token in column for token in censuses)]
            hint = f" Columns that fit no pattern: {listing(spare)}." if spare else ""
            text = f'No column fits "{patterns[name]}" for {listing(absent)}, so it is blank.{hint}'
            notes.append(Note(text, serious=bool(spare), code="absent-wide-column"))
        if any(map(is_text, parts)):
            parts = [as_text(part) for part in parts]
        long[name] = pd.concat(parts, ignore_index=True)
    return long, rows, notes


def _match(table: Table, patterns: Mapping[str, str], keys: Sequence[str]) -> pd.DataFrame:
    """For each ``column`` that fits a pattern, its ``measure`` and the ``token`` of its time."""
    # The longest pattern goes first, so that Inf204 is "Inf2" in 04 and not "Inf" in 204.
    longest = sorted(patterns, key=lambda name: -len(patterns[name]))
    fits = [
        (column, name, match[1])
        for column in table.frame.columns.difference(keys, sort=False)
        for name in longest
        if (match := time_expression(patterns[name]).fullmatch(fold_name(column)))
    ]
    found = pd.DataFrame(fits, columns=["column", "measure", "token"]).drop_duplicates("column")
    faults = [
        f'wide: no column of {table.name} fits "{pattern}". '
        + suggest(pattern.replace("{time}", ""), table.frame.columns, what="columns")
        for name, pattern in patterns.items()
        if name not in set(found["measure"])
    ]
    if faults:
        raise InputError("\n".join(faults), key="wide")
    return found


def time_expression(pattern: str) -> re.Pattern[str]:
    """The expression that finds the time in a folded column name."""
    before, _, after = map(re.escape, fold_name(pattern).partition("{time}"))
    return re.compile(rf"{before}_?(\d+(?:[-–/._]\d+)*)_?{after}")


def _censuses(tokens: list[str]) -> tuple[dict[str, str], list[Note]]:
    """The time that each piece of a column name stands for."""
    if not all(token.isdigit() for token in tokens):
        return {token: token.replace("_", "-") for token in tokens}, []
    short = [token for token in tokens if len(token) == 2]
    if not short or any(len(token) not in (2, 4) for token in tokens):
        return {token: str(int(token)) for token in tokens}, []
    years = with_century(np.array(tokens, dtype=float))
    censuses = dict(zip(tokens, map(label, years), strict=True))
    text = f'Two-digit times in column names are years: "{short[0]}" is {censuses[short[0]]}.'
    return censuses, [Note(text, code="century")]


def without_summaries(table: Table, keys: Sequence[str], ids: Sequence[str]) -> Table:
    """The table without rows of totals and means, which join those that are not data."""
    frame = table.frame
    summary = np.zeros(len(frame), bool)
    untagged = frame[[name for name in ids if name in frame]].isna().all(axis=1).to_numpy()
    for at, (name, column) in enumerate(frame.items()):
        if is_text(column) and (name in keys or at == 0):
            summary |= _summaries(column, labels_rows=True)
        elif is_text(column) and untagged.any() and not is_remark(name):
            summary[untagged] |= _summaries(column[untagged], labels_rows=False)
    if not summary.any() or summary.mean() > 0.5:
        return table
    lines = table.lines[summary]
    skipped = table.skipped | {"a total": np.union1d(table.skipped.get("a total", lines), lines)}
    text = f"Not read as data, being a total or a mean: {place(table.unit, lines)}."
    notes = [*table.notes, Note(text, code="summary-rows")]
    kept = frame[~summary].reset_index(drop=True)
    for name in kept.columns.difference(keys):
        kept[name] = retype(kept[name])
    return replace(table, frame=kept, lines=table.lines[~summary], notes=notes, skipped=skipped)


def _summaries(column: pd.Series, *, labels_rows: bool) -> Flags:
    """The cells that name a summary, such as "Total", "Plot A total" or "Mean 2020"."""
    found, text = np.zeros(len(column), bool), to_arrow(column)
    if pc.all(pc.ascii_is_decimal(text)).as_py():
        return found
    # Tags are mostly letters and digits together, which no such word is.
    worded = pc.or_(pc.ascii_is_alpha(text), pc.invert(pc.ascii_is_alnum(text)))
    words = pd.Series(pc.unique(text.filter(worded)), dtype="str").dropna()
    pattern = rf"(?i){_TOTAL}[.:]?"
    if labels_rows:
        pattern = (
            rf"(?i)(.*[ _(-])?({_TOTAL}|{_MEAN})[.:)]?|{_TOTAL}[ _:(-].*"
            rf"|({_MEAN})[ _:(-]+(\d+|of .*|\W.*|.*\d)\)?"
        )
    named = words.str.fullmatch(pattern)
    if named.any():
        # An animal may be called Max, so such words count only beside plainer ones.
        spreads = words.str.fullmatch(rf"(?i)({_SPREAD})[.:]?") & labels_rows
        found = column.isin(words[named | (spreads & ((~named & ~spreads).sum() < 2))]).to_numpy()
    return found


def fill_down(table: Table, keys: Sequence[str], identifying: Sequence[str]) -> None:
    """Fill in keys that are written once for a block of rows, as merged cells are exported.

    ``identifying`` are the columns that no two rows may then share.
    """
    frame = table.frame
    filled: dict[str, pd.Series] = {}
    for name in (key for key in keys if key in frame):
        blank = frame[name].isna()
        if blank.mean() >= 0.3 and not blank.iloc[0]:
            written = frame[name].dropna()
            outer = frame[list(filled)].notna().any(axis=1)[written.index]
            if ((written != written.shift()) | outer).all():
                filled[name] = frame[name].ffill()
    if not filled or not all(name in frame for name in identifying):
        return
    if identifying and frame.assign(**filled).duplicated(list(identifying)).mean() > 0.02:
        return
    for name, column in filled.items():
        frame[name] = column
        text = f'Column "{name}" is written once for each block of rows, and was filled down.'
        table.note("filled-down", text)
