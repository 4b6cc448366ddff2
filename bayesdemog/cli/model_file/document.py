"""A TOML file as people save it, with the line of every key."""

import re
import tomllib
from collections import deque
from dataclasses import dataclass, field
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from bayesdemog.census import Census
from bayesdemog.cli.model_file.wording import key_path, reworded
from bayesdemog.core.errors import InputError, KeyPath, Note, counted
from bayesdemog.tables.delimited import to_utf8
from bayesdemog.tables.files import require_file

MOST_BYTES = 2**20
UNKNOWN = "UNKNOWN"  # the value of a key whose question `init` left open
_PATH_ESCAPE = re.compile(r'[^#]*\bfile\s*=\s*"(?:[^"\\]|\\\\)*\\[bfnrt]')
_TOKEN = re.compile(
    r"""\#[^\n]* | "{3}(?:\\.|[^\\])*?"{3,5} | '{3}.*?'{3,5} | "(?:\\.|[^"\\])*" | '[^']*'
    | [][{}=,.\n] | [^][{}=,.\s\#"']+""",
    re.VERBOSE | re.DOTALL,
)
# Hints for what is not TOML, by a pattern in the line or by words of the parser.
_HINTS = {
    r"^\s*```": "Remove the ``` lines, which belong to the page that this was copied from.",
    **dict.fromkeys(("overwrite", "twice", "Duplicate"), "A key or table may be given only once."),
    r"[“”„‘’]": 'Use "straight quotes".',
    r"[\xa0\u202f\u200b−]": "Type the line again: it has a special space or minus sign.",
    r"\b(True|False|TRUE|FALSE|Inf|INF)\b": "Write true, false and inf in small letters.",
    r"=\s*(None|NULL|null|NA)\b": "To give no value, leave the key out.",
    r"=\s*\d+,\d": "Write numbers with a decimal point, and no commas.",
    r"[=\[,]\s*\.\d": "Write a 0 before the decimal point.",
    r"\\": "Put text that has a backslash in 'single quotes'.",
    r"^[^=]*[,;\t].*[,;\t][^=]*$": "For a census, bayesdemog init writes a model file.",
    r"^\s*\w+\s*:|\"\s*:": "Write key = value, with no colon.",
    r"=\s*\{[^}]*$": "A { table } must stay on one line.",
    r"Expected '='": 'Write key = value, with "quotes" around a key that has spaces.',
    r"Invalid value": 'Text needs "quotes", and every key needs a value.',
}


@dataclass
class Document:
    """The contents of a model file, and the faults found in it so far."""

    name: str
    tables: dict[str, Any]
    lines: dict[KeyPath, int]
    notes: list[Note] = field(default_factory=list)
    faults: list[tuple[KeyPath, str]] = field(default_factory=list)
    census: Census | None = None  # once it is read, for the names of its columns

    def fault(self, place: KeyPath, message: str) -> None:
        """Record a fault at its key, or at the nearest table around it that the file has."""
        while place and place not in self.lines:
            place = place[:-1]
        self.faults.append((place, message))

    def blame(self, error: InputError, table: KeyPath) -> None:
        """Record an error of the call that a table stands for."""
        self.fault((*table, *error.key), reworded(str(error), self.census))

    def refuse_if_unanswered(self) -> None:
        """Refuse a draft in which some key is still `UNKNOWN`."""
        tables: Any = self.tables
        for place in self.lines:
            is_key = len(place) == 2 or (place[1:2] == ("reproduction",) and len(place) == 4)
            if is_key and reduce(getitem, place, tables) == UNKNOWN:
                self.fault(place, "This is still unknown. Replace it by a choice from above it.")
        self.refuse_if_faulty()

    def refuse_if_faulty(self) -> None:
        """Raise one error that lists every fault, in the order of the file."""
        faults = sorted(dict.fromkeys(self.faults), key=lambda fault: self.lines.get(fault[0], 0))
        if faults:
            heading = f"{self.name} has {counted(len(faults), 'fault')}."
            raise InputError("\n".join([heading, *(self._describe(*fault) for fault in faults)]))

    def _describe(self, place: KeyPath, message: str) -> str:
        line = f"line {self.lines[place]}, " if self.lines.get(place) else ""
        where = f"{line}{key_path(place)}: " if place else ""
        return "  " + where + message.replace("\n", "\n    ")


def read_document(path: Path) -> Document:
    require_file(path)
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES or data.startswith((b"PK", b"\x89", b"\xd0\xcf", b"{\\rtf", b"PAR1")):
        raise InputError(
            f"{path.name} is not a model file, which is plain TOML text of at most 1 MB. "
            "To write one for a census, use bayesdemog init."
        )
    data, notes = to_utf8(data, path.name, None)
    document = parse_document(data.decode().rstrip("\x1a"), path.name)
    if notes:
        text = f"{path.name} is not UTF-8. If letters look wrong, save it again as UTF-8."
        document.notes.append(Note(text, code="guessed-encoding"))
    return document


def parse_document(text: str, name: str) -> Document:
    lines = text.rstrip().split("\n")
    for number, line in enumerate(lines, 1):
        if _PATH_ESCAPE.match(line):  # TOML sees a new line in "data\new.csv", and not a folder.
            raise _not_toml(name, number, line, "Unescaped '\\' in a path")
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name} is nested too deeply to be a model file.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        raise _not_toml(name, number, lines[number - 1], str(error)) from None
    return Document(name, tables, _Scanner(text).lines)


def _not_toml(name: str, number: int, line: str, reason: str) -> InputError:
    hints = (hint for sign, hint in _HINTS.items() if re.search(sign, line) or sign in reason)
    cause = re.sub(r" \(at .*", "", reason)
    return InputError(
        f"{name}, line {number}, is not valid TOML: {cause}. {next(hints, '')}".rstrip()
        + f"\n  {line.strip():.200}"
    )


class _Scanner:
    """Finds the line of each key and list entry in valid TOML, which tomllib does not keep."""

    def __init__(self, text: str) -> None:
        self.lines: dict[KeyPath, int] = {}
        self._tokens: deque[tuple[str, int]] = deque()
        line = 1
        for token in _TOKEN.findall(text + "\n"):
            if not token.startswith("#"):
                self._tokens.append((token, line))
            line += token.count("\n")
        self._lengths: dict[KeyPath, int] = {}  # of the lists of tables
        table: KeyPath = ()
        while self._tokens:
            if self._take("["):
                table = self._header()
            elif not self._take("\n"):
                self._value(self._key(table, "="))

    def _take(self, *wanted: str) -> bool:
        found = self._tokens[0][0] in wanted
        if found:
            self._tokens.popleft()
        return found

    def _header(self) -> KeyPath:
        if not self._take("["):
            return self._key((), "]")
        place = self._key((), "]")
        self._lengths[place] = self._lengths.get(place, 0) + 1
        place = (*place, self._lengths[place] - 1)
        self.lines[place] = self._tokens.popleft()[1]
        return place

    def _key(self, place: KeyPath, end: str) -> KeyPath:
        while not self._take(end):
            token, line = self._tokens.popleft()
            if token != ".":
                if place in self._lengths:
                    place = (*place, self._lengths[place] - 1)
                place = (*place, *tomllib.loads(f"{token} = 0"))
                self.lines.setdefault(place, line)
        return place

    def _value(self, place: KeyPath) -> None:
        self.lines.setdefault(place, self._tokens[0][1])
        if self._take("{"):
            while not self._take("}"):
                if not self._take(",", "\n"):
                    self._value(self._key(place, "="))
        elif self._take("["):
            position = 0
            while not self._take("]"):
                if not self._take(",", "\n"):
                    self._value((*place, position))
                    position += 1
        else:
            while self._tokens[0][0] not in (",", "]", "}", "\n"):
                self._tokens.popleft()
