"""The pieces of a page, and their HTML. Every text in them is escaped by the template."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any

import pandas as pd

from bayesdemog.core.errors import QUIET, Note, counted, failures

Cell = str | tuple[str, str]  # a tuple is a value over its interval
_MOST_ROWS = 400
_LONG = 16  # rows from which a table is folded until clicked or printed


@dataclass
class Text:
    """A paragraph, whose style may be ``"verdict"``, ``"alarm"``, ``"aside"`` or ``"heading"``."""

    text: str
    style: str = ""


@dataclass
class Items:
    """A list, in which serious notes stand out."""

    entries: Sequence[str]


@dataclass
class Table:
    """Rows of text. The first ``labels`` columns are words, and the rest numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    _: KW_ONLY
    labels: int = 1
    folded: bool = False

    def __post_init__(self) -> None:
        self.folded |= len(self.rows) > _LONG
        if len(self.rows) > _MOST_ROWS:
            self.caption += f" (the first {_MOST_ROWS} of {len(self.rows):,} rows)"
            self.rows = self.rows[:_MOST_ROWS]


@dataclass
class Picture:
    source: str
    caption: str


@dataclass
class Gallery:
    """Pictures that stand side by side where there is room."""

    pictures: Sequence[Picture]


Block = Text | Items | Table | Gallery


def count_table(caption: str, frame: pd.DataFrame, *, folded: bool = False) -> Table:
    """A frame of counts, under its own labels. Shares of individuals keep one decimal."""
    rows = [
        [*map(str, label if isinstance(label, tuple) else [label])]
        + [f"{value:,.1f}".removesuffix(".0") for value in values]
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
