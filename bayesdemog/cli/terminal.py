"""Notes in a terminal."""

from collections.abc import Iterable

from bayesdemog.core.blocks import Items, Text, as_text, unique
from bayesdemog.core.errors import Note
from bayesdemog.core.printing import WIDTH as WIDTH, bullet as bullet


def show_notes(notes: Iterable[Note], title: str = "Notes") -> None:
    """Print every note once, under a title."""
    if entries := unique(notes):
        print("\n" + as_text([Text(title, "heading"), Items(entries)]))
