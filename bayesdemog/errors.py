"""How the package tells users that something is wrong, assumed or doubtful."""

from __future__ import annotations

import difflib
import os
import warnings
from collections.abc import Iterable
from typing import SupportsFloat

# How every note of a sampler's failure begins. Saved fits hold the words, so they must not change.
UNCONVERGED = "The fit did not converge"
_PACKAGE = os.path.dirname(__file__)


class InputError(ValueError):
    """Input that cannot be used. The message says where it is and what to do."""


class NoteWarning(UserWarning):
    """A serious note, repeated as a warning so that scripts cannot miss it."""


class Note(str):
    """A sentence about something that was assumed, left out or found doubtful.

    Attributes
    ----------
    serious
        Whether it could change the conclusion. Serious notes are also warnings.
    """

    serious: bool

    def __new__(cls, text: str, *, serious: bool = False) -> Note:
        note = super().__new__(cls, text)
        note.serious = serious
        return note


def warn_serious(notes: Iterable[Note]) -> None:
    """Repeat the serious notes as warnings that point at the user's own line."""
    for note in notes:
        if note.serious:
            warnings.warn(str(note), NoteWarning, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


def suggest(word: object, choices: Iterable[object], *, what: str = "choices") -> str:
    """The nearest right name, if one is near, and the list of all of them.

    >>> suggest("juvenil", ["juvenile", "adult"], what="stages")
    'Did you mean "juvenile"? The stages are juvenile, adult.'
    """
    names = [str(choice) for choice in choices]
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    hint = f'Did you mean "{folded[near[0]]}"? ' if near else ""
    return f"{hint}The {what} are {listing(names, most=30) or 'none'}."


def listing(items: Iterable[object], *, most: int = 8) -> str:
    """Items joined by commas, with a count in place of those beyond ``most``."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: SupportsFloat, noun: str, plural: str | None = None) -> str:
    """A number with its noun: ``1 row``, ``2,000 rows``."""
    number = float(number)
    return f"{number:,.0f} {noun if round(number) == 1 else plural or noun + 's'}"
