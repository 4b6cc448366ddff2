"""What the XML inside an xlsx or ods file shows, and the workbook reader does not."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import IO
from xml.etree.ElementTree import Element, fromstring, iterparse

from bayesdemog.tables import limits
from bayesdemog.tables.values import ERROR

UNCALCULATED = "#UNCALCULATED!"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass
class Markup:
    """A sheet's ``hidden`` rows, from 1, and its ``errors`` by row and column, from 0."""

    hidden: list[int] = field(default_factory=list)
    errors: dict[tuple[int, int], str] = field(default_factory=dict)


def check_cells(cells: int, name: str) -> None:
    """Refuse a workbook of too many cells."""
    remedy = "Delete stray cells far from the table, or save it as CSV."
    limits.refuse_beyond(limits.WORKBOOK_CELLS, cells, "cells", name, remedy)


def read_markup(data: bytes, name: str) -> dict[str, Markup]:
    """The markup of each sheet. A file that would exhaust the memory is refused from it alone."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.refuse_beyond(limits.UNPACKED_BYTES, size, "bytes unpacked", name, "Save it as CSV.")
        members = archive.namelist()
        if "content.xml" in members:
            return dict(_ods_sheets(archive.open("content.xml"), name))
        book, links = (
            fromstring(archive.read(part) if part in members else "<absent/>")
            for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        stale = any(c.get("fullCalcOnLoad") in ("1", "true") for c in book.findall("{*}calcPr"))
        paths = {a.get("Id"): posixpath.join("xl", a.get("Target", "")).lstrip("/") for a in links}
        titles = {
            paths.get(link): sheet.attrib["name"]
            for sheet in book.findall(".//{*}sheet")
            for key, link in sheet.items()
            if key.endswith("}id")
        }
        return {
            titles.get(member, member): _xlsx_sheet(archive.read(member), stale, name)
            for member in members
            if "worksheets/" in member and member.endswith(".xml")
        }


def _elements(xml: IO[bytes], *tags: str) -> Iterator[Element]:
    """The elements with some tags, each of which is forgotten once it has been looked at."""
    for _, element in iterparse(xml):
        if element.tag.endswith(tags):
            yield element
            element.clear()


def _is_plain(xml: bytes, stale: bool) -> bool:
    """Whether a sheet has no hidden row, a result for each formula, and a size within the limit.

    Most sheets are such, and parsing one here would take longer than all the rest of reading it.
    """
    formulas = xml.count(b"<f>") + xml.count(b"<f ")
    results = xml.count(b"</f><v>") + xml.count(b"/><v>")
    doubtful = [b"<v></v>", *([b"</f><v>0<", b"/><v>0<"] if stale else [])]
    if formulas != results or (formulas and any(sign in xml for sign in doubtful)):
        return False
    if b"hidden=" in xml or b"<dimension" not in xml[:5000]:
        return False
    stated = next(_elements(io.BytesIO(xml), "}dimension")).get("ref", "").rpartition(":")[2]
    row, column = _position(stated or "A1")
    ends_there = xml.startswith(b'<row r="%d"' % (row + 1), xml.rfind(b"<row "))
    return ends_there and (row + 1) * (column + 1) <= limits.WORKBOOK_CELLS


def _xlsx_sheet(xml: bytes, stale: bool, name: str) -> Markup:
    """A sheet's hidden rows, and its formulas that were never calculated.

    Programs that do not calculate store no result, or store 0 and mark the workbook as ``stale``.
    """
    markup, zeros, calculated, rows, columns = Markup(), [], set(), 0, 0
    for row in () if _is_plain(xml, stale) else _elements(io.BytesIO(xml), "}row"):
        if row.get("hidden") in ("1", "true") and "r" in row.attrib:
            markup.hidden.append(int(row.attrib["r"]))
        used = [cell for cell in row if len(cell) and cell.get("r")]
        last = _position(used[-1].attrib["r"] if used else "A1")
        rows, columns = max(rows, last[0] + 1), max(columns, last[1] + 1)
        for cell in used:
            if cell[0].tag.endswith("}f"):
                at, result = _position(cell.attrib["r"]), cell.findtext("{*}v")
                if not result and cell.get("t", "n") == "n":
                    markup.errors[at] = UNCALCULATED
                elif result != "0":
                    calculated.add(at[1])
                elif stale:
                    zeros.append(at)
    check_cells(rows * columns, name)  # One far-off cell makes the reader fill all before it.
    # A column in which some result is not 0 was given its true results.
    markup.errors |= {at: UNCALCULATED for at in zeros if at[1] not in calculated}
    return markup


def _position(reference: str) -> tuple[int, int]:
    """A cell's row and column, from 0.

    >>> _position("AB3")
    (2, 27)
    """
    letters = reference.upper().rstrip("0123456789")
    column = sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters[::-1]))
    return int(reference[len(letters) :]) - 1, column - 1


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
                check_cells(top * left, name)
                markup.errors |= dict.fromkeys(product(rows, columns), shown)
