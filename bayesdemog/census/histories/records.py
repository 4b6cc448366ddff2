"""Encounter histories as they were written: in a table, or in a text file of MARK or E-SURGE."""

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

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
from bayesdemog.core.errors import InputError, Note, counted, listing, suggest
from bayesdemog.tables.files import Table, read_table
from bayesdemog.tables.values import (
    BLANK,
    PLAIN,
    TRUTHS,
    are_whole,
    as_numbers,
    as_text,
    fold,
    fold_name,
    label,
    quoted,
    retype,
)

USUAL_NAMES = ("ch", "history", "capture_history", "encounter_history")
FREQUENCIES = (
    "freq", "frequency", "count", "counts", "n", "number", "num", "total", "birds", "animals",
    "individuals", "n_birds", "n_animals", "n_individuals", "n_ind", "anzahl", "effectif",
)  # fmt: skip
type Groups = Mapping[str, Sequence[str]]
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_HEADED = re.compile(r"\s*(?:\$?COV:\S*\s+)*H:", re.IGNORECASE)
_ROLES = ("H", "S", "RC", "COV")
_MATRIX = re.compile(r"\s*recovery\s+matrix", re.IGNORECASE)
_RECORD = re.compile(r"\s*[\dA-Z.]{2,}(?:[ \t]+[-+\d.eE]+)+[ \t]*;(?=\s|$|[\dA-Z.]+\s)")
_SUMMARY = re.compile(r"\s*(nest\s+survival|known\s+fate)\s+group", re.IGNORECASE)
_HEADER = re.compile(r"(?!(?s:.*);\s*$)\s*(?![\dA-Z.]+(?:[ \t]+[-+\d.eE]+)+\s*\n)\S.*\n")
_CELL = re.compile(r'[^\s,;"]+')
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


def _spelt_out(histories: list[str], ledger: Ledger) -> Codes:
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
        codes = _from_truths(_spelt_out(strings.tolist(), table), coding)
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
            return _spelt_out(["".join(row) for row in np.strings.zfill(codes, 2)], ledger)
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
    return _without_header(replace(records, times=None))


def _without_header(records: Records) -> Records:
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


@dataclass
class ProgramFile:
    """A file's text without its comments, which leave their line ends."""

    name: str
    text: str
    notes: list[Note]

    def __post_init__(self) -> None:
        text = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), self.text)
        self.text = text.rstrip().removesuffix("\x1a")  # DOS marked a file's end

    @cached_property
    def _bare(self) -> list[str] | None:
        return _bare_histories(self.text)

    @property
    def format(self) -> str | None:
        """``"headed"``, ``"recovery matrix"``, ``"inp"``, ``"bare"``, or None for anything else.

        A bare file has nothing but a row of codes for each individual.
        """
        if _HEADED.match(self.text):
            return "headed"
        if _MATRIX.match(self.text):
            return "recovery matrix"
        if _RECORD.match(self.text) or _SUMMARY.match(self.text):
            return "inp"
        if self._bare:
            return "bare"
        named = "inp" in self.name.lower().split(".")[1:]
        return "inp" if named and not _HEADER.match(self.text) else None

    def statements(self) -> tuple[list[list[str]], Ledger]:
        """The words of each record, and a ledger of the lines on which they begin."""
        if (opened := self.text.find("/*")) >= 0:
            line = self.text.count("\n", 0, opened) + 1
            text = f"{self.name}, line {line}: a comment begins and never ends. Close it with */."
            raise InputError(text, key="source")
        text = "\n".join(self._bare) if self.format == "bare" and self._bare else self.text
        by_line = self.format == "headed" or ";" not in text
        words, lines, line, at = [], [], 1, 0
        for found in re.finditer(r"[^\s;][^\n;]*" if by_line else r"[^\s;][^;]*", text):
            line, at = line + text.count("\n", at, found.start()), found.start()
            words.append(found[0].split())
            lines.append(line)
        if (title := _SUMMARY.match(text)) or _are_nests(words):
            raise InputError(
                f"{self.name} holds MARK's {fold(title[1]) if title else 'nest survival'} format, "
                "which has no encounter histories and is not supported. Estimate that rate in "
                "MARK, and give it to the life cycle as an Estimate.",
                key="source",
            )
        if len(words) <= (self.format not in ("inp", "bare")):
            raise InputError(f"{self.name} has no histories.", key="source")
        skip = int(self.format == "headed")
        table = Table(pd.DataFrame(), np.array(lines[skip:]), self.name, self.notes, "line")
        return words, Ledger(table)

    def records(self, groups: Groups, columns: Sequence[str], kind: str | None) -> Records:
        """The histories, read in the file's format."""
        if self.format == "inp":
            return _read_inp(self, groups, columns, kind)
        if columns:
            raise refusal("columns", f"cannot be used with {self.name}, which has no unnamed ones.")
        if self.format == "headed":
            return _read_headed(self, groups)
        if self.format == "bare":
            words, ledger = self.statements()
            _check_groups(self, groups, 1, "group", "groups")
            codes = _spelt_out([record[0] for record in words], ledger)
            return _without_header(_by_group(codes, np.ones((len(codes), 1)), {}, groups, ledger))
        if kind != "recoveries":
            text = f'{self.name} is a matrix of dead recoveries. Give kind="recoveries".'
            raise InputError(text, key="kind")
        return _read_recovery_matrices(self, groups)


def _bare_histories(text: str) -> list[str] | None:
    """Each line's history, if every cell is one code or every line one history, with no header."""
    head = [cells for line in text[:20_000].split("\n")[:50] if (cells := _CELL.findall(line))]
    if len(head) < 2 or len(head[0]) != len(head[1]):
        return None
    if len(head[0]) == 1:
        lines = [line.strip(' \t",;') for line in text.split("\n")]
        return lines if all(re.fullmatch(r"[\d.]*", line) for line in lines) else None
    # A header that numbers the occasions repeats nothing.
    if len(set(head[0])) == len(head[0]) or not all(map(_code, head[0])):
        return None
    if re.search(r"[,;\t] *[,;\t] *\w", text):  # An empty cell would shift those after it.
        return None
    rows = [_CELL.findall(line) for line in text.split("\n")]
    codes = {cell: _code(cell) for cell in {cell for row in rows for cell in row}}
    return ["".join(map(codes.__getitem__, row)) for row in rows] if all(codes.values()) else None


def _code(cell: str) -> str:
    """The code that a cell such as 1, 1.0, TRUE or NA stands for, or else nothing."""
    if (word := fold(cell)) in BLANK:
        return NO_SEARCH
    code = label(float(word) if re.fullmatch(PLAIN, word) else TRUTHS.get(word, ""))
    return code if len(code) == 1 else ""


def _are_nests(words: list[list[str]]) -> bool:
    """Whether records give the days found, last active and last checked, a fate and a frequency."""
    if len(words) < 3 or not all(len(r) >= 5 and "".join(r[:4]).isdecimal() for r in words):
        return False
    found, active, checked, fate = np.array([record[:4] for record in words], float).T
    return bool(((found <= active) & (active <= checked) & (fate <= 1)).all() and np.ptp(found))


def _read_inp(
    file: ProgramFile, groups: Groups, columns: Sequence[str], kind: str | None
) -> Records:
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
        hint = "" if kind else pairs_hint(codes, ledger, np.arange(len(codes)))
        raise InputError(
            f"{file.name} has {counted(numbers, 'number')} after each history{told} Name the "
            'frequencies, as in groups={"sex": ["male", "female"]}, and the covariates that follow '
            f'them, as in columns=["weight"]. {hint}'.strip(),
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
    records = _by_group(codes, frequencies, frame, groups, ledger)
    titles = pd.Series(labels[roles == "H"], dtype="str")
    times = read_times(titles, None, "H:").census if titles.ne("").all() else np.array([np.nan])
    numbered = np.array_equal(times, np.arange(len(times)) + times[0]) and times[0] <= 1
    if len(times) == codes.shape[1] and not (np.isnan(times).any() or numbered):
        records.times = times
    return records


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


def _fields(words: list[list[str]], ledger: Ledger, remedy: str, usual: int | None = None) -> Codes:
    lengths = np.array([len(record) for record in words])
    usual = usual or int(np.bincount(lengths).argmax())
    if (odd := np.flatnonzero(lengths != usual)).size:
        raise InputError(
            f'{ledger.place(odd)}: the record "{" ".join(words[odd[0]])[:60]}" has '
            f"{counted(lengths[odd[0]], 'value')}, where {usual} are expected. {remedy}",
            key="source",
        )
    return np.array(words, str)


def _frequencies(fields: Codes, ledger: Ledger, first_row: int = 0) -> Array:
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
    codes: Codes,
    frequencies: Array,
    covariates: Mapping[str, Codes],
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
