"""What the XML inside an xlsx or ods file shows, and the workbook reader does not."""

import io
import posixpath
import re
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import IO, Any
from xml.etree.ElementTree import Element, iterparse, parse

from bayesdemog.tables import limits
from bayesdemog.tables.values import ERROR

UNCALCULATED = "#UNCALCULATED!"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass
class Markup:
    """A sheet's ``hidden`` rows, from 1, and its ``errors`` by row and column, from 0."""

    hidden: list[int] = field(default_factory=list)
    errors: dict[tuple[int, int], str] = field(default_factory=dict)


def read_markup(data: bytes, name: str) -> Iterator[tuple[str, Markup]]:
    """The markup of the sheets that have any, by title. A vast archive is refused."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    held = sum(size for path, size in sizes.items() if "worksheets/" not in path)
    for limit, size in (limits.UNPACKED_BYTES, held), (limits.FILE_BYTES, sum(sizes.values())):
        limits.refuse_beyond(limit, size, "bytes unpacked", name, "Save the table as CSV.")
    if "content.xml" in sizes:
        yield from _ods_sheets(archive.open("content.xml"), name)
    elif "xl/workbook.xml" in sizes:
        book = parse(archive.open("xl/workbook.xml"))
        links = parse(archive.open("xl/_rels/workbook.xml.rels")).getroot()
        stale = any(c.get("fullCalcOnLoad") in ("1", "true") for c in book.findall("{*}calcPr"))
        paths = {a.get("Id"): posixpath.join("xl", a.get("Target", "")).lstrip("/") for a in links}
        for sheet in book.findall(".//{*}sheet"):
            path = next(paths[link] for key, link in sheet.items() if key.endswith("}id"))
            # Most sheets have neither, and parsing one here takes longer than all the rest.
            if path in sizes and _mentions(archive.open(path), (b"f>", b"hidden=")):
                yield sheet.attrib["name"], _xlsx_sheet(archive.open(path), stale)


def _mentions(xml: Any, signs: Collection[bytes]) -> bool:
    parts = iter(lambda: xml.read(1 << 22) + xml.peek(9), b"")
    return any(sign in part for part in parts for sign in signs)


def _elements(xml: IO[bytes], *tags: str) -> Iterator[Element]:
    """The elements with some tags, each of which is forgotten once it has been looked at."""
    for _, element in iterparse(xml):
        if element.tag.endswith(tags):
            yield element
            element.clear()


def _xlsx_sheet(xml: IO[bytes], stale: bool) -> Markup:
    """A sheet's hidden rows, and its formulas that were never calculated.

    Programs that do not calculate store no result, or store 0 and mark the workbook as ``stale``.
    """
    markup, zeros, calculated = Markup(), [], set()
    for row in (row for row in _elements(xml, "}row") if "r" in row.attrib):
        number = int(row.attrib["r"])
        markup.hidden += [number] * (row.get("hidden") in ("1", "true"))
        for cell in row.iterfind("{*}c[@r]/{*}f/.."):
            letters, result = cell.attrib["r"].rstrip("0123456789"), cell.findtext("{*}v")
            column = sum((ord(letter) - 64) * 26**n for n, letter in enumerate(letters[::-1])) - 1
            if result is None or (not result and cell.get("t", "n") == "n"):
                markup.errors[number - 1, column] = UNCALCULATED
            elif result != "0":
                calculated.add(column)
            elif stale:
                zeros.append((number - 1, column))
    # A column in which some result is not 0 was given its true results.
    markup.errors |= {at: UNCALCULATED for at in zeros if at[1] not in calculated}
    return markup


def _ods_sheets(xml: IO[bytes], name: str) -> Iterator[tuple[str, Markup]]:
    """OpenOffice stores an error as the number 0, so only the text that it shows tells."""
    markup, top = Markup(), 0
    for element in _elements(xml, f"{_TABLE}table-row", f"{_TABLE}table"):
        if element.tag == f"{_TABLE}table":
            yield element.get(f"{_TABLE}name", ""), markup
            markup, top = Markup(), 0
            continue
        rows = range(top, top + int(element.get(f"{_TABLE}number-rows-repeated", 1)))
        top, left = rows.stop, 0
        if element.get(f"{_TABLE}visibility", "visible") != "visible":
            markup.hidden += [row + 1 for row in rows[:10_000]]
        for cell in element:
            columns = range(left, left + int(cell.get(f"{_TABLE}number-columns-repeated", 1)))
            left = columns.stop
            if len(cell) and re.fullmatch(ERROR, shown := cell[-1].text or ""):
                limits.refuse_beyond(limits.WORKBOOK_CELLS, top * left, "cells", name)
                markup.errors |= dict.fromkeys(product(rows, columns), shown)
