"""Encounter histories as they were written: in a table, or in a text file of MARK or E-SURGE."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayesdemog.census.audit import Ledger
from bayesdemog.census.rows.keys import read_times
from bayesdemog.census.rows.reshaping import time_expression
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, Note, counted, listing, suggest
from bayesdemog.tables.files import Table
from bayesdemog.tables.values import as_numbers, as_text, fold_name, retype

NOT_SEEN, NO_SEARCH = "0", "."
USUAL_NAMES = ("ch", "history", "capture_history", "encounter_history")
FREQUENCIES = ("freq", "frequency")
type Groups = Mapping[str, Sequence[str]]
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_HEADED = re.compile(r"\s*(?:\$?COV:\S*\s+)*H:", re.IGNORECASE)
_ROLES = ("H", "S", "RC", "COV")
_MATRIX = re.compile(r"\s*recovery\s+matrix", re.IGNORECASE)
_RECORD = re.compile(r"\s*[\dA-Z.]{2,}(?:[ \t]+[-+\d.eE]+)+[ \t]*;(?=\s|$|[\dA-Z.]+\s)")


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

    codes: NDArray[np.str_]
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


def _spelt_out(histories: ArrayLike, ledger: Ledger) -> NDArray[np.str_]:
    """A column for each character, given a history for each row of the ledger."""
    text = np.array(histories, str)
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


def looks_paired(codes: NDArray[np.str_]) -> str | None:
    """The kind of data, if the codes seem to be MARK's pairs of a live and a dead encounter."""
    if codes.shape[1] % 2 or codes.shape[1] < 4:
        return None
    marks = (codes != NOT_SEEN) & (codes != NO_SEARCH)
    marks = marks[marks.any(axis=1)]
    live, dead = marks[:, ::2], marks[:, 1::2]
    died = dead.cumsum(axis=1)
    if (marks.argmax(axis=1) % 2).any() or ((died - dead > 0) & (live | dead)).any():
        return None
    # Live histories can all begin together, but then some go on after an even occasion.
    if dead[:, :-1].any(axis=1).sum() < 3 and (dead.any() or live[:, 1:].sum() < 10):
        return None
    if (live.sum(axis=1) == 1).all():
        return "recoveries"
    return "live-dead" if (dead & ~live).any() else "known-fate"


def pairs_hint(codes: NDArray[np.str_]) -> str:
    """A sentence for histories that look like pairs, or else nothing."""
    if not (kind := looks_paired(codes)):
        return ""
    return (
        "The histories look like pairs of a live and a dead encounter, since none begins at an "
        f'even position or goes on after one. If so, give kind="{kind}".'
    )


def read_rows(
    table: Ledger, history: str | None, weights: str | None, columns: Sequence[str], paired: bool
) -> Records:
    """Every column that is neither history nor ``weights`` is kept, unless ``columns`` chooses."""
    frame, times = table.frame, None
    if history is None and not (history := table.find(*USUAL_NAMES)):
        _refuse_m_array(table)
        raise InputError(
            f"Say where {table.name} has its histories: history is the name of a column of strings "
            'such as 0110, or a pattern for a column at each occasion, such as "y{time}". For a '
            f"row at each capture, give id and time. The columns are {listing(frame, most=30)}.",
            key="history",
        )
    if "{time}" in history:
        used, times = _occasion_columns(table, history)
        codes = _cells(frame[used], table, paired)
    else:
        used = [table.column(history, "history")]
        codes = _spelt_out(as_text(frame[used[0]]).fillna("").tolist(), table)
    frequency = np.ones(len(frame))
    if weights is not None:
        used.append(table.column(weights, "weights"))
        frequency = as_numbers(frame[used[-1]])[0]
        if (wrong := ~np.isfinite(frequency) | (np.floor(frequency) != frequency)).any():
            text = f'{table.place(wrong)}, column "{weights}": each row needs a whole number'
            raise InputError(f"{text} of individuals. Correct it.", key="weights")
    elif named := table.find(*FREQUENCIES):
        raise InputError(
            f'{table.name} has a column "{named}". If a row stands for that many individuals, '
            f'give weights="{named}". If not, rename the column.',
            key="weights",
        )
    kept = [table.column(name, "columns") for name in columns]
    kept = kept or [name for name in frame if name not in used]
    return Records(codes, frequency, frame[kept], np.arange(len(frame)), table, times)


def _refuse_m_array(table: Table) -> None:
    """An m-array has a row for each release, and zeros below its diagonal."""
    counts = table.frame.select_dtypes("number").fillna(0).to_numpy()
    size = len(counts)
    for first in range(counts.shape[1] - size + 1 if size >= 4 else 0):
        square = counts[:, first : first + size]
        if not np.tril(square, -1).any() and np.diag(square).mean() > 2:
            raise InputError(
                f"{table.name} looks like an m-array, with a row for each occasion of release. "
                "Individuals cannot be rebuilt from one, so give the histories behind it.",
                key="source",
            )


def _occasion_columns(table: Table, pattern: str) -> tuple[list[str], Array]:
    _refuse_m_array(table)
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


def _cells(frame: pd.DataFrame, ledger: Ledger, paired: bool) -> NDArray[np.str_]:
    codes = np.array([as_text(column).fillna("").tolist() for _, column in frame.items()], str).T
    blank = codes == ""
    if paired:
        return _spelt_out(["".join(row) for row in np.strings.zfill(codes, 2)], ledger)
    if not (codes == NOT_SEEN).any():
        return np.where(blank, np.where(blank.all(axis=0), NO_SEARCH, NOT_SEEN), codes)
    doubtful = blank & ~blank.all(axis=0) & (np.cumsum(~blank & (codes != NOT_SEEN), axis=1) > 0)
    if doubtful.any():
        ledger.note(
            "blank-occasions",
            f"{counted(doubtful.sum(), 'blank')} after a first capture "
            f"({ledger.place(doubtful.any(axis=1))}) were taken to mean that "
            "nobody looked. If the individual was looked for and not seen, write 0.",
            serious=True,
        )
    return np.where(blank, NO_SEARCH, codes)


@dataclass
class ProgramFile:
    """A file's text without its comments, which leave their line ends."""

    name: str
    text: str
    notes: list[Note]

    def __post_init__(self) -> None:
        text = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), self.text)
        self.text = text.rstrip().removesuffix("\x1a")  # DOS marked a file's end

    @property
    def format(self) -> str | None:
        """``"headed"``, ``"recovery matrix"``, ``"inp"``, or None for anything else."""
        if _HEADED.match(self.text):
            return "headed"
        if _MATRIX.match(self.text):
            return "recovery matrix"
        named = "inp" in self.name.lower().split(".")[1:]
        return "inp" if named or _RECORD.match(self.text) else None

    def statements(self) -> tuple[list[list[str]], Ledger]:
        """The words of each record, and a ledger of the lines on which they begin."""
        if (opened := self.text.find("/*")) >= 0:
            line = self.text.count("\n", 0, opened) + 1
            text = f"{self.name}, line {line}: a comment begins and never ends. Close it with */."
            raise InputError(text, key="source")
        by_line = self.format == "headed" or ";" not in self.text
        words, lines, line, at = [], [], 1, 0
        for found in re.finditer(r"[^\s;][^\n;]*" if by_line else r"[^\s;][^;]*", self.text):
            line, at = line + self.text.count("\n", at, found.start()), found.start()
            words.append(found[0].split())
            lines.append(line)
        if len(words) <= (self.format != "inp"):
            raise InputError(f"{self.name} has no histories.", key="source")
        skip = int(self.format == "headed")
        table = Table(pd.DataFrame(), np.array(lines[skip:]), self.name, self.notes, "line")
        return words, Ledger(table)

    def records(self, groups: Groups, columns: Sequence[str], kind: str) -> Records:
        """The histories, read in the file's format."""
        if self.format == "inp":
            return _read_inp(self, groups, columns, kind)
        if columns:
            raise refusal("columns", f"cannot be used with {self.name}, which has no unnamed ones.")
        if self.format == "headed":
            return _read_headed(self, groups)
        if kind != "recoveries":
            text = f'{self.name} is a matrix of dead recoveries. Give kind="recoveries".'
            raise InputError(text, key="kind")
        return _read_recovery_matrices(self, groups)


def _read_inp(file: ProgramFile, groups: Groups, columns: Sequence[str], kind: str) -> Records:
    """Records of a history, a frequency for each group, and then covariates."""
    words, ledger = file.statements()
    fields = _fields(words, ledger, "Check that each ends with a semicolon.")
    codes, numbers = _spelt_out(fields[:, 0].tolist(), ledger), fields.shape[1] - 1
    count = math.prod(len(labels) for labels in groups.values())
    if numbers != count + len(columns):
        told = (
            f", but groups and columns account for {count + len(columns)}."
            if groups or columns or not numbers
            else ", and cannot say which are frequencies of groups and which are covariates."
        )
        raise InputError(
            f"{file.name} has {counted(numbers, 'number')} after each history{told} Name the "
            'frequencies, as in groups={"sex": ["male", "female"]}, and the covariates that follow '
            f'them, as in columns=["weight"]. {pairs_hint(codes) * (kind == "live")}'.strip(),
            key="columns" if columns else "groups",
        )
    frequencies = _frequencies(fields[:, 1 : 1 + count], ledger)
    frame = {name: fields[:, 1 + count + i] for i, name in enumerate(columns)}
    return _by_group(codes, frequencies, frame, groups, ledger)


def _read_headed(file: ProgramFile, groups: Groups) -> Records:
    """A header of ``H:`` (history), ``S:`` (frequency), ``RC:`` (censored) and ``COV:`` titles."""
    (header, *words), ledger = file.statements()
    fields = _fields(words, ledger, "Give each a value under every title.", len(header))
    roles = np.array([title.partition(":")[0].upper().lstrip("$") for title in header])
    labels = np.array([title.partition(":")[2] for title in header])
    if odd := [t for t, role in zip(header, roles, strict=True) if role not in _ROLES]:
        text = f"{file.name} has the title {listing(odd)}, but only H:, S:, RC: and COV: are known."
        raise InputError(f"{text} Correct the header.", key="source")
    codes = fields[:, roles == "H"]
    if codes.shape[1] == 1:
        codes = _spelt_out(codes[:, 0].tolist(), ledger)
    frequencies = np.ones((len(fields), 1))
    if "S" in roles:
        frequencies = _frequencies(fields[:, roles == "S"], ledger)
    if not groups and frequencies.shape[1] > 1 and all(labels[roles == "S"]):
        groups = {"group": labels[roles == "S"].tolist()}
    nouns = "column of frequencies (S:)", "columns of frequencies (S:)"
    _check_groups(file, groups, frequencies.shape[1], *nouns)
    if "RC" in roles:
        lost = _frequencies(fields[:, roles == "RC"], ledger).any(axis=1, keepdims=True)
        frequencies = np.where(lost, -np.abs(frequencies), frequencies)
    places = np.flatnonzero(roles == "COV")
    frame = {str(labels[at]) or f"covariate_{i + 1}": fields[:, at] for i, at in enumerate(places)}
    return _by_group(codes, frequencies, frame, groups, ledger)


def _read_recovery_matrices(file: ProgramFile, groups: Groups) -> Records:
    """For each group: a title, each year of marking's recoveries, and the numbers marked."""
    words, ledger = file.statements()
    titles = [at for at, record in enumerate(words) if _MATRIX.match(" ".join(record))]
    _check_groups(file, groups, len(titles), "recovery matrix", "recovery matrices")
    ledger.set_aside("not data, but a title", np.array(titles))
    labels, years = _labels(groups), len(words[titles[0] + 1])
    codes, frequency, group, rows = [], [], list[int](), list[int]()
    for index, (title, end) in enumerate(itertools.pairwise([*titles, len(words)])):
        *matrix, marked = (
            _frequencies(np.array([words[at]]), ledger, at)[0]
            for at in range(min(title + 1, end - 1), end)
        )
        if len(marked) != len(matrix):
            text = f"{ledger.place(end - 1)}: the last record of a recovery matrix must"
            raise InputError(f"{text} give the number marked for each of its rows.", key="source")
        for year, found in enumerate(matrix):
            at = title + 1 + year
            found = found[year:] if len(found) == years and not found[:year].any() else found
            if len(found) != years - year or found.sum() > marked[year] or (found < 0).any():
                raise InputError(
                    f"{ledger.place(at)}: this row must have "
                    f"{counted(years - year, 'count')} of recoveries, which add up to at most the "
                    f"{marked[year]:g} marked. Correct it.",
                    key="source",
                )
            pairs = np.full((len(found) + 1, 2 * years), "0")
            pairs[:, 2 * year] = "1"
            pairs[np.arange(len(found)), 2 * np.arange(year, years) + 1] = "1"
            codes.append(pairs)
            frequency += [*found, marked[year] - found.sum()]
            group, rows = group + [index] * len(pairs), rows + [at] * len(found) + [end - 1]
    frame = labels.take(group).reset_index(drop=True)
    return Records(np.vstack(codes), np.array(frequency), frame, np.array(rows), ledger)


def _check_groups(file: ProgramFile, groups: Groups, found: int, noun: str, plural: str) -> None:
    if found != len(_labels(groups)):
        text = f"{file.name} has {counted(found, noun, plural)}. Name as many groups"
        raise InputError(f'{text}, as in groups={{"sex": ["male", "female"]}}.', key="groups")


def _fields(
    words: list[list[str]], ledger: Ledger, remedy: str, usual: int | None = None
) -> NDArray[np.str_]:
    lengths = np.array([len(record) for record in words])
    usual = usual or int(np.bincount(lengths).argmax())
    if (odd := np.flatnonzero(lengths != usual)).size:
        raise InputError(
            f'{ledger.place(odd)}: the record "{" ".join(words[odd[0]])[:60]}" has '
            f"{counted(lengths[odd[0]], 'value')}, where {usual} are expected. {remedy}",
            key="source",
        )
    return np.array(words, str)


def _frequencies(fields: NDArray[np.str_], ledger: Ledger, first_row: int = 0) -> Array:
    numbers = as_numbers(pd.Series(fields.ravel(), dtype="str"))[0].reshape(fields.shape)
    if (wrong := ~np.isfinite(numbers) | (np.floor(numbers) != numbers)).any():
        raise InputError(
            f'{ledger.place(first_row + np.flatnonzero(wrong.any(axis=1)))}: "{fields[wrong][0]}" '
            "is not a whole number of individuals. If it is a covariate, name it in columns.",
            key="source",
        )
    return numbers


def _labels(groups: Groups) -> pd.DataFrame:
    """A row for each column of frequencies. The last grouping changes fastest."""
    rows = list(itertools.product(*groups.values()))
    return pd.DataFrame(rows, columns=list(groups), index=range(len(rows)))


def _by_group(
    codes: NDArray[np.str_],
    frequencies: Array,
    covariates: Mapping[str, NDArray[np.str_]],
    groups: Groups,
    ledger: Ledger,
) -> Records:
    row, group = np.indices(frequencies.shape).reshape(2, -1)
    frame = _labels(groups).take(group).reset_index(drop=True)
    for name, values in covariates.items():
        if name in frame:
            raise InputError(f'"{name}" names both a group and a covariate.', key="columns")
        frame[name] = retype(pd.Series(values[row], dtype="str"))
    return Records(codes[row], frequencies.ravel(), frame, row, ledger)
