"""Text files: their encoding, line ends and separator."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bayesdemog.core.arguments import refusal
from bayesdemog.core.errors import InputError, Note, counted, listing
from bayesdemog.tables import limits
from bayesdemog.tables.grid import HEAD_ROWS, MOST_EMPTY, Grid, find_header, read_header
from bayesdemog.tables.values import Integers

# A census has too few accented letters to tell one code page from another, so only one is offered
# beside these: Windows-1252, or Mac Roman for the bare returns of Excel's "CSV (Macintosh)".
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
_BLOCK_SIZE = 1 << 22  # bytes parsed by a thread at a time
_DECLARED = re.compile(rb'"?sep=([\t -!#-~])', re.IGNORECASE)  # as Excel reads it

type Blocks = list[tuple[Integers, pa.Table]]  # for each width, the places and cells of its rows


def read_delimited(data: bytes, name: str, expect: Sequence[str], encoding: str | None) -> Grid:
    """The cells of a CSV or similar file, with the line on which each row starts."""
    data, notes = to_utf8(data, name, encoding)
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{name} has a NUL byte on line {line}, so it is damaged or is not a text table. "
            "Save it again as CSV."
        )
    lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + (data[-1:] != b"\n")
    limits.refuse_beyond(limits.ROWS, lines - 1, "rows", name)
    if any(mark * 5 * MOST_EMPTY + b"\n" in data[:200_000] for mark in (b",", b";", b"\t")):
        data = _without_empty_columns(data)
    head = data[:1_000_000].decode(errors="ignore").encode().split(b"\n")[: 2 * HEAD_ROWS]
    declared = _DECLARED.match(data)
    separator = declared[1].decode() if declared else _separator(b"\n".join(head), expect, name)
    rows = _first_rows(b"\n".join(head), separator, name)
    if declared:
        rows[0] = []
    if not any(cell.strip() for row in rows for cell in row):
        raise InputError(f"{name} is empty.")
    found = read_header(rows, expect, name)
    header = found.names
    above = sum(1 + "".join(row).count("\n") for row in rows[: found.end])
    if _has_row_names(header, rows[found.end :], head[above:], separator):
        header = ["", *header]
        text = f"{name} has row names, as R writes them. They are its column 1."
        notes.append(Note(text, code="row-names"))
    body = b"".join(data.split(b"\n", above)[above:])
    blocks = _parse(body, separator, len(header), name, lines - above)
    starts = _starting_lines(blocks, range(above + 1, lines + 1), separator, name)
    notes += found.notes + _check_widths(blocks, header, starts, separator, name)
    columns = [cells.to_pandas().astype("str") for cells in _in_order(blocks, len(header)).columns]
    return Grid(header, columns, starts, notes, semicolons=separator == ";")


def to_utf8(data: bytes, name: str, encoding: str | None) -> tuple[bytes, list[Note]]:
    """The text as UTF-8 with Unix line ends, and a note if its encoding was guessed."""
    notes: list[Note] = []
    if encoding or not data.isascii() or b"\0" in data:  # Plain ASCII is UTF-8 as it stands.
        data, notes = _decoded(data, name, encoding)
    if b"\r" in data:
        data = re.sub(rb"\r(?!\r?\n)", b"\n", data).translate(None, b"\r")
    return data, notes


def _decoded(data: bytes, name: str, encoding: str | None) -> tuple[bytes, list[Note]]:
    from chardet import detect

    offered = [*_ENCODINGS, "macroman" if b"\r" in data and b"\n" not in data else "cp1252"]
    codec = encoding or detect(data, include_encodings=offered, max_bytes=len(data))["encoding"]
    remedy = "Give its encoding, or save it as UTF-8."
    try:
        text = data.decode(codec or "utf-8").replace("\ufeff", "")  # Joined files have many marks.
        data = text.encode()
    except (LookupError, TypeError):
        raise refusal("encoding", f'"{encoding}" is not known. Try "utf-8" or "cp1252".') from None
    except UnicodeError as error:
        said = f"{name} cannot be read as text ({error}). {remedy}"
        raise InputError(said, key="encoding") from None
    if encoding or codec != "Windows-1252":
        return data, []
    if re.search("Ã[\xa0-\xbf]|ï»¿", text):  # One tag spelt in two ways would be two individuals.
        raise InputError(f"{name} is UTF-8 only in part. {remedy}", key="encoding")
    said = f"{name} is not UTF-8 and was read as cp1252. If letters look wrong, give encoding."
    return data, [Note(said, code="guessed-encoding")]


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
    rows = {
        at: cells if cells != [""] else []
        for places, block in _parse(head, separator, 1, name)
        for at, *cells in zip(places, *block.to_pydict().values(), strict=True)
    }
    return [rows[at] for at in sorted(rows)[:HEAD_ROWS]]


def _parse(data: bytes, separator: str, width: int, name: str, lines: int = 0) -> Blocks:
    """Split text into cells. Arrow reads one width at a time, and ``width`` comes first.

    Threads cut a large text at line ends, so they serve only if each of its ``lines`` is a row.
    """
    if separator == " ":
        data = re.sub(rb"(?m)^ +|(?<= ) +", b"", data)
    elif b'"' in data and b' "' in data:  # Arrow sees a quote only at the very start of a cell.
        data = re.sub(b'(?m)(^|%s) +"' % re.escape(separator.encode()), rb'\1"', data)
    others: dict[int, dict[int, str]] = defaultdict(dict)

    def put_by(row: Any) -> str:
        others[row.actual_columns][row.number - 1] = row.text + "\n"
        return "skip"

    def read(text: bytes, width: int, threads: bool = False) -> pa.Table:
        limits.refuse_beyond(limits.COLUMNS, width, "columns", name)
        types = dict.fromkeys(map(str, range(width)), pa.large_string())
        size = _BLOCK_SIZE if threads else min(len(text) + 1, 1 << 28)
        return csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=list(types), use_threads=threads, block_size=size),
            csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=not threads,
                ignore_empty_lines=False,
                invalid_row_handler=None if threads else put_by,
            ),
            csv.ConvertOptions(column_types=types),
        )

    with suppress(pa.ArrowInvalid):
        if len(data) > _BLOCK_SIZE and len(usual := read(data, width, threads=True)) == lines:
            return [(np.arange(lines), usual)]
    usual = read(data or b"\n", width)
    blocks = [
        (np.array(list(rows)), read("".join(rows.values()).encode(), cells))
        for cells, rows in others.items()
    ]
    taken = [at for rows in others.values() for at in rows]
    return [(np.delete(np.arange(len(usual) + len(taken)), taken), usual), *blocks]


def _starting_lines(blocks: Blocks, lines: range, separator: str, name: str) -> Integers:
    """The line on which each row starts, given that a cell in quotes may have several."""
    if (rows := sum(len(places) for places, _ in blocks)) >= len(lines):
        return np.arange(rows) + lines.start
    spans = np.ones(rows, np.int64)
    runs_on, fewest = np.zeros(rows, bool), max(blocks[0][1].num_columns - 1, 1)
    for places, cells in blocks:
        for column in cells.columns:
            breaks = pc.count_substring(column, "\n").to_numpy()
            spans[places] += breaks
            for at in np.flatnonzero(breaks):
                later = column[at].as_py().split("\n")[1:]
                runs_on[places[at]] |= any(part.count(separator) >= fewest for part in later)
    starts = lines.start + spans.cumsum() - spans
    if runs_on.any():
        raise InputError(
            f"{name}, line {starts[runs_on][0]}: a cell runs on over the rows below, as when a "
            'quote (") is never closed. Close or remove the quote.'
        )
    return starts


def _check_widths(
    blocks: Blocks, header: list[str], lines: Integers, separator: str, name: str
) -> list[Note]:
    """Refuse rows with more cells than the header, and warn of those with fewer."""
    named = max(at for at, title in enumerate(header, start=1) if title.strip() or at == 1)
    long, short = np.zeros((2, len(lines)), bool)
    for places, cells in blocks[1:]:
        short[places] = 1 < cells.num_columns < named
        for column in cells.columns[len(header) :]:
            long[places] |= pc.not_equal(pc.utf8_trim_whitespace(column), "").to_numpy()
        long[places] &= ~_are_comments(cells).to_numpy()
    if long.any():
        raise InputError(
            f"{name} has {counted(long.sum(), 'row')} with more cells than the {len(header)} of "
            f"its header (line {listing(lines[long])}). Name every column, and put quotes around "
            f"any cell that holds {separator!r}, such as a number with a decimal comma."
        )
    text = (
        f"{name} has {counted(short.sum(), 'row')} with fewer cells than its header (line "
        f"{listing(lines[short])}). The last columns were taken as blank; check that no cell is "
        "missing before them and that the file is whole."
    )
    return [Note(text, serious=True, code="short-rows")] if short.any() else []


def _are_comments(cells: pa.Table) -> pa.ChunkedArray:
    return pc.starts_with(cells[0], "# ")  # Without the space, it may be a tag such as #12.


def _in_order(blocks: Blocks, width: int) -> pa.Table:
    """All rows as one table of that width. A comment with cells to spare keeps only its first."""
    if len(blocks) == 1:
        return blocks[0][1].combine_chunks()
    parts = []
    for _, cells in blocks:
        columns = [*cells.columns, *[pa.array([""] * len(cells), pa.large_string())] * width]
        if cells.num_columns > width:
            columns[1:width] = [pc.if_else(_are_comments(cells), "", c) for c in columns[1:width]]
        parts.append(pa.table(columns[:width], blocks[0][1].column_names))
    return pa.concat_tables(parts).take(np.concatenate([at for at, _ in blocks]).argsort())
