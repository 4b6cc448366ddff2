"""Text files: their encoding, line ends and separator."""

import io
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bayesdemog.core.arguments import within
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.tables import limits
from bayesdemog.tables.grid import HEAD_ROWS, Table, find_header, read_header, to_table
from bayesdemog.tables.values import Integers

# A census has too few accented letters to tell one code page from another, so only one is offered
# beside these: Windows-1252, or Mac Roman for the bare returns of Excel's "CSV (Macintosh)".
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
_DECLARED = re.compile(rb'"?sep=([\t -!#-~])', re.IGNORECASE)  # as Excel reads it


def read_delimited(data: bytes, name: str, expect: Sequence[str], encoding: str | None) -> Table:
    """The cells of a CSV or similar file, with the line on which each row starts."""
    data, notes = to_utf8(data, name, encoding)
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"{name} is not a text table, or line {line} is damaged. Save it as CSV.")
    lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + (data[-1:] != b"\n")
    limits.refuse_beyond(limits.ROWS, lines - 1, "rows", name)
    if any(mark * 100 + b"\n" in data[:200_000] for mark in (b",", b";", b"\t")):
        data = _without_empty_columns(data)
    head = io.BytesIO(data).readlines(1_000_000)[: 2 * HEAD_ROWS]
    declared = _DECLARED.match(data)
    separator = chr(declared[1][0]) if declared else _separator(b"".join(head), expect, name)
    rows = _first_rows(b"".join(head), separator, name)
    if declared:
        rows[0] = []
    if not any(cell.strip() for row in rows for cell in row):
        raise InputError(f"{name} is empty.")
    header = read_header(rows, expect, name)
    above = sum(1 + "".join(row).count("\n") for row in rows[: header.end])
    if _has_row_names(header.names, rows[header.end :], head[above:], separator):
        header.names.insert(0, "")
        text = f"{name} has row names, as R writes them. They are its column 1."
        notes.append(Note(text, code="row-names"))
    cells = _parse(b"".join(data.split(b"\n", above)[above:]), separator, len(header.names), name)
    starts = _starting_lines(cells, range(above + 1, lines + 1), len(header.names), separator, name)
    table = Table(pd.DataFrame(), starts, name, notes + header.notes, semicolons=separator == ";")
    return to_table(table, header.names, _columns(table, cells, header.names, separator), expect)


def to_utf8(data: bytes, name: str, encoding: str | None) -> tuple[bytes, list[Note]]:
    """The text as UTF-8 with Unix line ends, and a note if its encoding was guessed."""
    codec = None
    if encoding or not data.isascii() or b"\0" in data:  # Plain ASCII is UTF-8 as it stands.
        from chardet import detect

        offered = [*_ENCODINGS, "macroman" if b"\r" in data and b"\n" not in data else "cp1252"]
        codec = encoding or detect(data, include_encodings=offered, max_bytes=len(data))["encoding"]
        remedy = "Give its encoding, or save it as UTF-8."
        with within("encoding"), limits.refusing_damage(f"{name} cannot be read as text", remedy):
            text = data.decode(codec or "utf-8")
            # One tag spelt in two ways would be two individuals.
            if not encoding and codec == "Windows-1252" and re.search("Ã[\xa0-\xbf]|ï»¿", text):
                raise InputError(f"{name} is UTF-8 only in part. {remedy}")
            data = text.replace("\ufeff", "").encode()  # Joined files have many such marks.
    if b"\r" in data:
        data = re.sub(rb"\r(?!\r?\n)", b"\n", data).translate(None, b"\r")
    said = f"{name} is not UTF-8 and was read as cp1252. If letters look wrong, give encoding."
    return data, [Note(said, code="guessed-encoding")] * (not encoding and codec == "Windows-1252")


def _without_empty_columns(data: bytes) -> bytes:
    """The text without the separators that end all its lines, as formatted columns leave them."""
    lines = data.split(b"\n")
    spare = min(len(line) - len(line.rstrip(b",;\t")) for line in lines if line)
    return b"\n".join(line[: len(line) - spare] for line in lines)


def _has_row_names(
    header: list[str], rows: list[list[str]], lines: list[bytes], separator: str
) -> bool:
    """Whether each row has one cell before those of the header, as from R's write.table.

    A decimal comma also gives a cell too many, so beside commas the names must be in quotes.
    """
    rows = [row for row in rows[: HEAD_ROWS // 2] if row]
    if not rows or any(len(row) != len(header) + 1 for row in rows):
        return False
    names = [row[0] for row in rows]
    numbered = separator != "," and all(name.isdigit() for name in names)
    return (
        len(set(names)) == len(names)
        and (numbered or lines[0].startswith(b'"'))
        and any(row[-1].strip() for row in rows)
    )


def _separator(head: bytes, expect: Sequence[str], name: str) -> str:
    """The separator that finds most of the expected names, and gives the most even rows."""

    def score(separator: str) -> tuple[int, bool, float, int]:
        rows = _first_rows(head, separator, name)
        at, hits = find_header(rows, expect)
        widths = Counter(len(row) for row in rows[at:] if row)
        width = len(rows[at]) if rows else 0
        if at == 0 and len(rows) > 1 and widths[width + 1] == widths.total() - 1:
            widths[width] += widths[width + 1] * (separator != ",")  # R leaves row names unheaded.
        # Rows above the header count against it: commas may split decimals and no name.
        return hits, width > 1, widths[width] / max(sum(map(bool, rows)), 1) - (at > 0), width

    scores = {mark: score(mark) for mark in ",\t;|" if mark.encode() in b"," + head}
    if not any(splits for _, splits, _, _ in scores.values()):
        spaces = score(" ")
        return " " if spaces[2] == 1 and spaces[0] >= scores[","][0] else ","
    return max(scores, key=scores.__getitem__)


def _first_rows(head: bytes, separator: str, name: str) -> list[list[str]]:
    """The rows among which the header is sought. An empty line has no cells."""
    columns = _parse(head, separator, 1, name)[:HEAD_ROWS].to_pydict().values()
    rows = ([cell for cell in row if cell is not None] for row in zip(*columns, strict=True))
    return [row if row != [""] else [] for row in rows]


def _parse(data: bytes, separator: str, width: int, name: str) -> pa.Table:
    """Split text into rows, which mostly have that width. Cells that a row lacks are null."""
    if separator == " ":
        data = re.sub(rb"(?m)^ +|(?<= ) +", b"", data)
    elif b'"' in data and b' "' in data:  # Arrow sees a quote only at the very start of a cell.
        data = re.sub(b'(?m)(^|%s) +"' % re.escape(separator.encode()), rb'\1"', data)
    others: dict[int, dict[int, str]] = defaultdict(dict)  # Arrow reads one width at a time.

    def put_by(row: Any) -> str:
        others[row.actual_columns][row.number - 1] = row.text + "\n"
        return "skip"

    parsing = csv.ParseOptions(delimiter=separator, invalid_row_handler=put_by)
    parsing.newlines_in_values, parsing.ignore_empty_lines = True, False

    def read(text: bytes, width: int) -> pa.Table:
        limits.refuse_beyond(limits.COLUMNS, width, "columns", name)
        types = dict.fromkeys(map(str, range(width)), pa.large_string())
        size = min(len(text) + 1, 1 << 28)
        return csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=list(types), use_threads=False, block_size=size),
            parsing,
            csv.ConvertOptions(column_types=types, check_utf8=False),
        )

    usual = read(data or b"\n", width)
    if not (taken := [at for rows in others.values() for at in rows]):
        return usual
    limits.refuse_beyond(limits.CELLS, (len(usual) + len(taken)) * max(others), "cells", name)
    parts = [read("".join(rows.values()).encode(), cells) for cells, rows in others.items()]
    places = np.append(np.delete(np.arange(len(usual) + len(taken)), taken), taken)
    return pa.concat_tables([usual, *parts], promote_options="default").take(places.argsort())


def _starting_lines(cells: pa.Table, lines: range, width: int, mark: str, name: str) -> Integers:
    """The line on which each row starts, given that a cell in quotes may have several."""
    if len(cells) >= len(lines):
        return np.arange(len(cells)) + lines.start
    spans = 1 + sum(pc.count_substring(c, "\n").fill_null(0).to_numpy() for c in cells.columns)
    starts = lines.start + np.cumsum(spans) - spans
    for at in np.flatnonzero(spans > 1):
        later = (part for c in cells.columns for part in (c[at].as_py() or "").split("\n")[1:])
        if any(part.count(mark) >= max(width - 1, 1) for part in later):
            raise InputError(
                f"{name}, line {starts[at]}: a cell runs on over the rows below, as when a "
                'quote (") is never closed. Close or remove the quote.'
            )
    return starts


def _columns(table: Table, cells: pa.Table, header: list[str], separator: str) -> list[pd.Series]:
    """The header's columns. Rows with more cells are refused, and those with fewer warned of."""
    columns, lines = [column.to_pandas().astype("str") for column in cells.columns], table.lines
    if spare := columns[len(header) :]:
        # Without the space, it may be a tag such as #12.
        comment = columns[0].str.startswith("# ") & spare[0].notna()
        columns[1:] = [column.mask(comment) for column in columns[1:]]
        if (long := np.any([c.str.strip() > "" for c in columns[len(header) :]], axis=0)).any():
            raise InputError(
                f"{table.name} has {counted(long.sum(), 'row')} with more cells than the "
                f"{len(header)} of its header (line {listing(lines[long])}). Name every column, "
                f"and put quotes around any cell that holds {separator!r}, such as a number with "
                "a decimal comma."
            )
    last = max(at for at, title in enumerate(header) if title.strip() or at == 0)
    if last and (short := columns[1].notna() & columns[last].isna()).any():
        text = (
            f"{table.name} has {counted(short.sum(), 'row')} with fewer cells than its header "
            f"(line {listing(lines[short])}). The last columns were taken as blank; check that no "
            "cell is missing before them and that the file is whole."
        )
        table.note("short-rows", text, serious=True)
    return [column.fillna("") for column in columns[: len(header)]]
