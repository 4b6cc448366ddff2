"""Encounter histories as they were written, and their reading from a table or an array."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdemog.census.audit import KINDS, Ledger
from bayesdemog.census.histories.likeness import (
    NO_SEARCH,
    NOT_SEEN,
    Codes,
    looks_paired,
    marks_in,
    unlike_pairs,
)
from bayesdemog.census.rows.keys import read_times
from bayesdemog.census.rows.reshaping import time_expression
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, counted, listing, suggest
from bayesdemog.tables.files import Table, read_table
from bayesdemog.tables.values import (
    TRUTHS,
    are_whole,
    as_numbers,
    as_text,
    fold,
    fold_name,
    label,
    quoted,
)

USUAL_NAMES = ("ch", "history", "capture_history", "encounter_history")
FREQUENCIES = (
    "freq", "frequency", "count", "counts", "n", "number", "num", "total", "birds", "animals",
    "individuals", "n_birds", "n_animals", "n_individuals", "n_ind", "anzahl", "effectif",
)  # fmt: skip
type Groups = Mapping[str, Sequence[str]]
_REPEATED_CODE = re.compile(r"(\w|TRUE|FALSE|True|False) \(\d+\)")  # as a table renames it
_STORED = r"[1-9][0-9]*|0|[1-9]([.,][0-9]+)?[eE]\+[0-9]+"
_EXACT_DIGITS = 15  # of a number in a spreadsheet
_DISTINCT = 8  # rows, from which individuals would have some history in common


@dataclass(kw_only=True)
class Coding:
    """The arguments of `read_histories` that say how histories are written."""

    history: str | None
    weights: str | None
    first_stage: str | None
    groups: Groups
    columns: list[str]
    states: dict[str, str]
    kind: str | None

    @property
    def deaths(self) -> list[str]:
        """The codes for found dead."""
        return [code for code, stage in self.states.items() if fold(stage) == "dead"]


@dataclass
class Records:
    """A row for each history and group.

    Attributes
    ----------
    codes
        ``(record, position)``, as text.
    frequency
        The individuals that each stands for; negative if they were not released at the end.
    frame
        Their groups and covariates.
    row
        Each one's row in the ledger.
    times
        Of the occasions, where the names of columns give them.
    rows
        ``(record, occasion)``: the ledger's row of each encounter, where each has its own.
    """

    codes: Codes
    frequency: Array
    frame: pd.DataFrame
    row: Index
    ledger: Ledger
    times: Array | None = None
    rows: Index | None = None

    def refuse(self, wrong: NDArray[np.bool_], complaint: str, *, key: str = "source") -> None:
        """Raise if any record is ``wrong``, and show the first."""
        if wrong.any():
            shown = "".join(self.codes[wrong.argmax()])
            text = f'{self.ledger.place(self.row[wrong])}: the history "{shown}" {complaint}'
            raise InputError(text, key=key)


def spelt_out(histories: list[str], ledger: Ledger) -> Codes:
    """A column for each character, given a history for each row of the ledger."""
    text = np.array(pd.Series(histories, dtype="str").str.normalize("NFKC"), str)
    lengths = np.strings.str_len(text)
    usual = int(np.bincount(lengths).argmax())
    if (odd := np.flatnonzero(lengths != usual)).size:
        remedy = "Correct it."
        if not np.strings.startswith(text[lengths > 1], NOT_SEEN).any():
            remedy = "If a spreadsheet took away the leading zeros, store the histories as text."
        raise InputError(
            f'{ledger.place(odd)}: the history "{text[odd[0]][:60]}" has '
            f"{counted(lengths[odd[0]], 'character')}, but most have {usual}. {remedy}",
            key="source",
        )
    return text.astype(f"U{max(usual, 1)}").view("U1").reshape(len(text), -1)


def pairs_hint(codes: Codes, ledger: Ledger, row: Index) -> str:
    """Sentences for histories that look like pairs, or else nothing."""
    if not (kind := looks_paired(codes)):
        return ""
    early, risen = unlike_pairs(codes)
    text = (
        "The histories look like pairs of a live and a dead encounter, since they begin at odd "
        f'positions and stop after an even one. If so, give kind="{kind}"'
    )
    if (odd := early | risen).any():
        fault = "is found dead before it is marked" if early[odd][0] else "goes on after a death"
        text += f', and correct {ledger.place(row[odd])}: "{"".join(codes[odd][0])}" {fault}'
    return f"{text}."


def read_rows(table: Ledger, coding: Coding) -> Records:
    """Every column that is neither history nor weights is kept, unless ``columns`` chooses."""
    frame, times = table.frame, None
    if sum(bool(_REPEATED_CODE.fullmatch(name)) for name in frame) >= 2:
        raise InputError(
            f"{table.name} has no header: its first row holds codes. Add a row that names the "
            "columns, with the year of each occasion.",
            key="source",
        )
    if not (history := coding.history or table.find(*USUAL_NAMES)):
        refuse_m_array(table)
        raise InputError(
            f"Say where {table.name} has its histories: history is the name of a column of strings "
            'such as 0110, or a pattern for a column at each occasion, such as "y{time}". For a '
            f"row at each capture, give id and time. The columns are {listing(frame, most=30)}.",
            key="history",
        )
    if "{time}" in history:
        used, times = _occasion_columns(table, history)
        cells = [as_text(frame[name]).fillna("").tolist() for name in used]
        codes = _cells(np.array(cells, str).T, table, coding)
    else:
        used = [table.column(history, "history")]
        strings = _with_leading_zeros(as_text(frame[used[0]]).fillna(""), table)
        codes = _from_truths(spelt_out(strings.tolist(), table), coding)
    kept = [table.column(name, "columns") for name in coding.columns]
    others = frame.drop(columns=[*used, *kept, coding.first_stage], errors="ignore")
    frequency = np.ones(len(frame))
    if weights := coding.weights or _find_weights(table, codes, others):
        used.append(table.column(weights, "weights"))
        frequency = as_numbers(frame[used[-1]])[0]
        if (wrong := ~np.isfinite(frequency) | (np.floor(frequency) != frequency)).any():
            text = f'{table.place(wrong)}, column "{weights}": each row needs a whole number'
            raise InputError(f"{text} of individuals. Correct it.", key="weights")
    kept = kept or [name for name in frame if name not in used]
    return Records(codes, frequency, frame[kept], np.arange(len(frame)), table, times)


def _with_leading_zeros(histories: pd.Series, ledger: Ledger) -> pd.Series:
    """Histories that were stored as numbers, as they were before."""
    lengths = histories.str.len()
    width, short = lengths.max(), lengths < lengths.max()
    if short.sum() < max(len(short) / 20, 2) or not histories.str.fullmatch(_STORED).all():
        return histories
    if width > _EXACT_DIGITS or not histories.str.fullmatch("[0-9]+").all():
        raise InputError(
            f"The histories of {ledger.name} were stored as numbers, which keep no leading zeros "
            f"and only {_EXACT_DIGITS} digits. Enter or import them again as text.",
            key="source",
        )
    if not histories.str.endswith(NOT_SEEN).any():  # They may lack their last zeros instead.
        return histories
    text = f"Histories that were stored as numbers were given leading zeros, up to {width} codes."
    ledger.note("leading-zeros", text)
    return histories.str.zfill(width)


def _find_weights(table: Ledger, codes: Codes, others: pd.DataFrame) -> str | None:
    """Which of the other columns holds frequencies, where its name and the rows leave no doubt."""
    sightings = marks_in(codes).sum(axis=1)
    groupings = table.frame.loc[:, table.frame.nunique() <= max(len(codes) / 4, 2)]
    for name, column in others.items():
        numbers = np.nan_to_num(np.abs(as_numbers(column)[0]))
        sure, named = fold_name(name) == "freq", fold_name(name) in FREQUENCIES
        if not sure and (numbers.max() <= 1 or not are_whole(numbers)):
            continue
        # In a table of frequencies, the commonest histories are those with one sighting.
        once, more = numbers[sightings == 1], numbers[sightings > 1]
        peaked = min(len(once), len(more)) > 2 and once.mean() > 2 * more.mean()
        tags = column.is_unique and not peaked and len(codes) >= _DISTINCT
        named &= bool(not tags and np.ptp(numbers - sightings))  # It may count the sightings.
        rows = pd.concat(
            [pd.DataFrame(codes), groupings.drop(columns=name, errors="ignore")], axis=1
        )
        distinct = (named or peaked) and len(codes) >= _DISTINCT and not rows.duplicated().any()
        if sure or (named and distinct):
            text = f'Each row is taken to stand for the number of individuals in column "{name}".'
            table.note("frequencies", f"{text} If it does not, list that column in columns.")
            return str(name)
        if named or (distinct and len(codes) >= 2 * _DISTINCT):
            text = (
                f'Each row was taken as one individual. If column "{name}" says how many it stands '
                f'for, give weights="{name}". If not, list that column in columns.'
            )
            table.note("frequency-column", text, serious=True)
    return None


def refuse_m_array(table: Table) -> None:
    """An m-array has a row for each release: it counts those never seen again, or is triangular."""
    counts = table.frame.select_dtypes("number").fillna(0)
    size, totals = len(counts), table.find("never", "never_seen", "never_recaptured", "released")
    firsts = range(counts.shape[1] - size + 1 if size >= 4 else 0)
    squares = (counts.to_numpy()[:, first : first + size] for first in firsts)
    if (totals in counts and 1 < counts[totals].median() < 1600 and table.find("release")) or any(
        not np.tril(square, -1).any() and np.diag(square).mean() > 2 for square in squares
    ):
        raise InputError(
            f"{table.name} looks like an m-array, with a row for each occasion of release. "
            "Individuals cannot be rebuilt from one, so give the histories behind it.",
            key="source",
        )


def _occasion_columns(table: Table, pattern: str) -> tuple[list[str], Array]:
    refuse_m_array(table)
    expression = time_expression(pattern)
    found = {c: match[1] for c in table.frame if (match := expression.fullmatch(fold_name(c)))}
    if len(found) < 2:
        hint = suggest(pattern.replace("{time}", ""), table.frame.columns, what="columns")
        text = f'history: "{pattern}" fits {counted(len(found), "column")} of {table.name}.'
        raise InputError(f"{text} {hint}", key="history")
    read = read_times(pd.Series(list(found.values()), dtype="str"), None, pattern)
    table.notes += read.notes
    if np.isnan(read.census).any() or len(set(read.census)) < len(found):
        raise InputError(
            f"The columns {listing(found)} of {table.name} do not each give a time of their own. "
            "Several searches in one season are a robust design, which is not supported: merge "
            "them into one column.",
            key="history",
        )
    order = read.census.argsort()
    return [list(found)[at] for at in order], read.census[order]


def _from_truths(codes: Codes, coding: Coding) -> Codes:
    """TRUE and FALSE, or Y and N, as 1 and 0. Beside other codes, a letter is a state."""
    words = {word: fold(word) for word in pd.unique(codes.ravel()) if word not in ("", NO_SEARCH)}
    truths, folded = TRUTHS, set(words.values())
    lettered = folded in ({"y", "n"}, {"t", "f"})
    if lettered and not all(coding.states.get(word) for word in words):
        truths = {"y": 1.0, "t": 1.0, "n": 0.0, "f": 0.0}
    for word in (word for word in words if words[word] in truths):
        codes = np.where(codes == word, code := label(truths[words[word]]), codes)
        if word in coding.states:
            coding.states[code] = coding.states.pop(word)
    return codes


def _cells(codes: Codes, ledger: Ledger, coding: Coding) -> Codes:
    """The codes of a cell for each occasion, which may hold a pair or be blank."""
    codes = _from_truths(codes, coding)
    blank = codes == ""
    if (codes == "10").any() and (np.strings.str_len(codes) <= 2).all() and not coding.deaths:
        if coding.kind not in (None, "live"):
            return spelt_out(["".join(row) for row in np.strings.zfill(codes, 2)], ledger)
        if coding.kind is None and np.isin(codes, ["", "0", "1", "00", "01", "10", "11"]).all():
            text = f"The cells of {ledger.name} look like pairs of a live and a dead encounter."
            raise InputError(f'{text} Give kind: {quoted(KINDS[1:])} or "live".', key="kind")
    if not (codes == NOT_SEEN).any():
        unsought = blank.all(axis=0) & (coding.kind != "recoveries")
        return np.where(blank, np.where(unsought, NO_SEARCH, NOT_SEEN), codes)
    heard = np.cumsum(~blank & (codes != NOT_SEEN), axis=1)
    died = np.isin(codes, coding.deaths) | ((heard > 1) & (coding.kind == "recoveries"))
    doubtful = blank & ~blank.all(axis=0) & (heard > 0) & (died.cumsum(axis=1) == 0)
    if doubtful.any():
        ledger.note(
            "blank-occasions",
            f"{counted(doubtful.sum(), 'blank')} after a first capture "
            f"({ledger.place(doubtful.any(axis=1))}) were taken to mean that "
            "nobody looked. If the individual was looked for and not seen, write 0.",
            serious=True,
        )
    return np.where(blank, NO_SEARCH, codes)


def read_array(array: np.ndarray, coding: Coding, missing: Collection[str] | None) -> Records:
    """A row for each individual, of one string or of a code for each occasion."""
    if array.ndim not in (1, 2):
        raise refusal(
            "source", f"must have a row for each individual, not {array.ndim} dimensions."
        )
    strings = array.size == len(array)
    table = read_table(pd.DataFrame(array), text=["0"] * strings, missing=missing)
    table.name = "the array"
    records = read_rows(Ledger(table), replace(coding, history="0" if strings else "{time}"))
    return without_header(replace(records, times=None))


def without_header(records: Records) -> Records:
    """Refuse a column that no header names, and that is more likely a tag or a frequency."""
    codes = records.codes
    for side, at in ("first", 0), ("last", -1):
        several = (np.strings.str_len(codes[:, at]) > 1) & np.strings.isdigit(codes[:, at])
        if several.any() or (at and len(codes) > 20 and marks_in(codes)[:, at].all()):
            raise InputError(
                f"The {side} column of {records.ledger.name} looks like tags or frequencies, and "
                "not an occasion. Give the table a header, and then history and any weights.",
                key="source",
            )
    return records
