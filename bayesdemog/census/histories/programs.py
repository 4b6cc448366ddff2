"""Encounter histories in the text files of MARK and E-SURGE, or in one with no header."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog.census.audit import Ledger
from bayesdemog.census.histories.likeness import (
    NO_SEARCH,
    Codes,
)
from bayesdemog.census.histories.records import (
    Groups,
    Records,
    pairs_hint,
    spelt_out,
    without_header,
)
from bayesdemog.census.rows.keys import read_times
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.tables.files import Table
from bayesdemog.tables.values import (
    BLANK,
    PLAIN,
    TRUTHS,
    as_numbers,
    fold,
    label,
    retype,
)

_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_HEADED = re.compile(r"\s*(?:\$?COV:\S*\s+)*H:", re.IGNORECASE)
_ROLES = ("H", "S", "RC", "COV")
_MATRIX = re.compile(r"\s*recovery\s+matrix", re.IGNORECASE)
_RECORD = re.compile(r"\s*[\dA-Z.]{2,}(?:[ \t]+[-+\d.eE]+)+[ \t]*;(?=\s|$|[\dA-Z.]+\s)")
_SUMMARY = re.compile(r"\s*(nest\s+survival|known\s+fate)\s+group", re.IGNORECASE)
_HEADER = re.compile(r"(?!(?s:.*);\s*$)\s*(?![\dA-Z.]+(?:[ \t]+[-+\d.eE]+)+\s*\n)\S.*\n")
_CELL = re.compile(r'[^\s,;"]+')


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
            codes = spelt_out([record[0] for record in words], ledger)
            return without_header(_by_group(codes, np.ones((len(codes), 1)), {}, groups, ledger))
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
    codes, numbers = spelt_out(fields[:, 0].tolist(), ledger), fields.shape[1] - 1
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
        codes = spelt_out(codes[:, 0].tolist(), ledger)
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
