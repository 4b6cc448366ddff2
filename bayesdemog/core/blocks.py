"""Results in print: numbers in words, and blocks that render as plain text or as HTML.

Users' text stays text in both: the templates escape all of it, and plain text has no markup.
"""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any
from unicodedata import east_asian_width

import pandas as pd

from bayesdemog.core.errors import QUIET, Note, counted, failures

WIDTH = 100  # of printed paragraphs
Cell = str | tuple[str, str]  # a tuple is a value over its interval
_MOST_ROWS = 400


def rounded(value: float, lower: float, upper: float, *, most: int = 4) -> tuple[str, str, str]:
    """A value and its limits, to the place that gives the interval's width two digits.

    A value without an interval has three significant digits, and empty limits.

    >>> rounded(1.01234, 1.0061, 1.0184), rounded(1234.5, 810, 2950), rounded(0.32, 0.32, 0.32)
    (('1.012', '1.006', '1.018'), ('1,200', '800', '3,000'), ('0.32', '', ''))
    """
    # A mean can lie outside its interval, if a rare draw is the only one above zero.
    width = max(float(upper), float(value)) - min(float(lower), float(value))
    if not width > 1e-9 * abs(value):
        return figure(value), "", ""
    scale = width if math.isfinite(width) else abs(value)
    places = 1 - math.floor(math.log10(scale)) if 0 < scale < math.inf else 0
    middle, low, high = (_fixed(number, places, most) for number in (value, lower, upper))
    return (middle, "", "") if high[0] == "<" or upper == lower else (middle, low, high)


def _fixed(number: float, places: int, most: int) -> str:
    if not 0 < abs(number) < 1e9:
        return figure(number)
    places = min(places, most)
    if number > 0 and round(number, places) == 0:
        # What is small beside its interval is still not zero.
        return f"<{10.0**-most:.{most}f}" if number < 10.0**-most else f"{float(f'{number:.1g}'):g}"
    return f"{round(number, places) + 0.0:,.{max(places, 0)}f}".replace("-", "−")


def figure(number: float, digits: int = 3) -> str:
    """A few significant digits, or words."""
    if not math.isfinite(number):
        return "undefined" if math.isnan(number) else "infinite"
    text = f"{number:.{digits}g}"
    return (f"{float(text):,.0f}" if 1000 <= abs(number) < 1e9 else text).replace("-", "−")


def estimate(value: float, lower: float, upper: float) -> tuple[str, str]:
    """A value and its interval, as the two cells of a table.

    >>> estimate(3.21e-5, 2.04e-5, 5.5e-5), estimate(5.78e-6, 0, 1e-30)
    (('0.000032', '0.000020 to 0.000055'), ('<0.0001', ''))
    """
    small_but_known = lower > upper / 50  # such as recruits per dust seed
    middle, low, high = rounded(value, lower, upper, most=10 if small_but_known else 4)
    return middle, f"{low} to {high}" if low else ""


def chance_words(share: float) -> str:
    """A share of draws as a percentage that never claims certainty."""
    return "<1%" if share < 0.01 else ">99%" if share > 0.99 else f"{share:.0%}"


def chance(share: float) -> str:
    """A probability for a sentence, which never claims certainty.

    >>> chance(0.0), chance(0.624)
    ('less than 1%', 'about 62%')
    """
    words = chance_words(share).replace("<", "less than ").replace(">", "more than ")
    return f"about {words}" if words[0].isdigit() else words


def joined(parts: list[str]) -> str:
    """``a``, ``a and b``, or ``a, b and c``."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def bullet(text: str, mark: str = "-") -> str:
    """An entry of a printed list."""
    return textwrap.fill(
        text, WIDTH, initial_indent=f"  {mark} ", subsequent_indent="    ", break_on_hyphens=False
    )


def note_lines(notes: Sequence[Note], where: str) -> list[str]:
    """The serious notes, and a line that counts the rest and says ``where`` they are."""
    lines = [bullet(note, "!") for note in notes if note.serious]
    if rest := len(notes) - len(lines):
        lines.append(f"  {counted(rest, 'minor note is', 'minor notes are')} in {where}.")
    return lines


@dataclass
class Text:
    """A paragraph. Its style is ``"heading"``, or a class of the style sheets such as ``"alarm"``.

    The style ``"lines"`` keeps the text's line breaks, and adds none.
    """

    text: str
    style: str = ""


@dataclass
class Items:
    """A list, in which serious notes stand out."""

    entries: Sequence[str]


@dataclass
class Table:
    """Rows of text. The first ``labels`` columns are words, and the rest numbers.

    A ``folded`` table is detail, which HTML hides until it is clicked and plain text leaves out.
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    _: KW_ONLY
    labels: int = 1
    folded: bool = False

    def __post_init__(self) -> None:
        if len(self.rows) > _MOST_ROWS:
            self.caption += f" (the first {_MOST_ROWS} of {len(self.rows):,} rows)"
            self.rows = self.rows[:_MOST_ROWS]


@dataclass
class Notes:
    """A result's notes. Plain text only counts the minor ones, and says ``where`` they are."""

    entries: Sequence[Note]
    where: str = "the result's .notes"
    title: str = "Notes"

    @property
    def parts(self) -> "list[Block]":
        return note_blocks(self.entries)


@dataclass
class Picture:
    """An image. Those that follow each other stand side by side where there is room."""

    source: str
    caption: str


Block = Text | Items | Table | Notes | Picture


def labels_of(label: object) -> list[str]:
    """The parts of an entry of any index, as text."""
    return [str(part) for part in (label if isinstance(label, tuple) else (label,))]


def count_table(caption: str, frame: pd.DataFrame, *, folded: bool = False) -> Table:
    """A frame of counts, under its own labels. Shares of individuals keep one decimal."""
    rows = [
        [*labels_of(label), *(f"{value:,.1f}".removesuffix(".0") for value in values)]
        for label, *values in frame.itertuples()
    ]
    header = [str(name or "") for name in (*frame.index.names, *frame.columns)]
    return Table(caption, header, rows, labels=frame.index.nlevels, folded=folded)


def alarm(notes: Iterable[Note]) -> list[Block]:
    """The warning that heads everything shown of a fit that did not converge, or nothing."""
    text = (
        "The fit did not converge: its computation failed its own checks. Do not rely on any "
        "figure that comes from it."
    )
    return [Text(text, "alarm")] if failures(notes) else []


@contextmanager
def quietly() -> Iterator[None]:
    """Keep notes from being repeated as warnings, where they are about to be shown."""
    token = QUIET.set(True)
    try:
        yield
    finally:
        QUIET.reset(token)


def note_blocks(notes: Sequence[Note]) -> list[Block]:
    """The serious notes, and the rest folded away."""
    rest = [[note] for note in notes if not note.serious]
    caption = f"{counted(len(rest), 'further note')} on what was assumed or left out"
    folded: list[Block] = [Table(caption, [], rest, folded=True)] if rest else []
    return [Items([note for note in notes if note.serious]), *folded]


def unique[T](entries: Iterable[T]) -> list[T]:
    return list(dict.fromkeys(entries))


def as_text(blocks: Iterable[Block]) -> str:
    """What a result prints. A blank line parts the blocks, and pictures are left out."""
    text = ""
    for block in blocks:
        if lines := _lines(block):
            heading = isinstance(block, Text) and block.style == "heading"
            text += "\n".join(lines) + ("\n" if heading else "\n\n")
    return text.rstrip()


def _lines(block: Block) -> list[str]:
    match block:
        case Text(text, style):
            return (
                [text] if style == "lines" else textwrap.wrap(text, WIDTH, break_on_hyphens=False)
            )
        case Items(entries):
            return [bullet(e, "!" if isinstance(e, Note) and e.serious else "-") for e in entries]
        case Notes(entries, where, title) if entries:
            return [title, *note_lines(entries, where)]
        case Table(caption, folded=False):
            return [caption] * bool(caption) + _aligned(block)
    return []


def _aligned(table: Table) -> list[str]:
    """The header and rows in columns. No figure is cut short to fit a narrow window."""
    rows = [[_flat(cell) for cell in row] for row in (table.header, *table.rows) if row]
    lines = [""] * len(rows)
    for place, cells in enumerate(zip(*rows, strict=True)):
        # Chinese and Japanese characters take two places in a terminal.
        widths = [len(cell) + sum(east_asian_width(c) in "WF" for c in cell) for cell in cells]
        for at, (cell, width) in enumerate(zip(cells, widths, strict=True)):
            padding = " " * (max(widths) - width)
            lines[at] += f"  {cell}{padding}" if place < table.labels else f"  {padding}{cell}"
    return [line.rstrip() for line in lines]


def _flat(cell: Cell) -> str:
    return cell if isinstance(cell, str) else cell[0] + f" ({cell[1]})" * bool(cell[1])


def render(template: str, package: str = "bayesdemog.core", **content: Any) -> str:
    """A template of ``package``, which may include those of the blocks."""
    return str(_templates(package).get_template(template).render(content))


def notebook_html(blocks: Iterable[Block]) -> str:
    """What a result's ``_repr_html_`` returns."""
    return render("notebook.html", blocks=list(blocks))


@cache
def _templates(package: str) -> Any:
    from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=ChoiceLoader([PackageLoader("bayesdemog.core"), PackageLoader(package)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment


def show_notes(notes: Iterable[Note], title: str = "Notes") -> None:
    """Print every note once, under a title."""
    if entries := unique(notes):
        print("\n" + as_text([Text(title, "heading"), Items(entries)]))
