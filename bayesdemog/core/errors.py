"""How the package tells users that something is wrong, assumed or doubtful."""

from __future__ import annotations

import difflib
import os
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from typing import SupportsFloat

UNCONVERGED = "unconverged"  # the code of notes that must follow everything derived from a fit
# Unlike a filter of warnings, this belongs to one thread.
QUIET = ContextVar("quiet", default=False)
_PACKAGE = os.path.dirname(os.path.dirname(__file__))

type KeyPath = tuple[str | int, ...]


class InputError(ValueError):
    """Input that cannot be used. The message says where it is and what to do.

    Attributes
    ----------
    key
        The path to the argument at fault, such as ``("known", "seed")``. It may be empty.
    """

    def __init__(self, *message: object, key: str | KeyPath = ()) -> None:
        super().__init__(*message)
        self.key: KeyPath = (key,) if isinstance(key, str) else key


class NoteWarning(UserWarning):
    """A serious note, repeated as a warning so that scripts cannot miss it."""


class Note(str):
    """A sentence about something that was assumed, left out or found doubtful.

    Attributes
    ----------
    serious
        Whether it could change the conclusion. Serious notes are also warnings.
    code
        A short name for its kind, for programs to test. The wording may change between releases.
    """

    serious: bool
    code: str

    def __new__(cls, text: str, *, serious: bool = False, code: str = "") -> Note:
        note = super().__new__(cls, text)
        note.serious, note.code = bool(serious), code
        return note


def failures(notes: Iterable[object]) -> list[Note]:
    """The notes which say that a fit did not converge."""
    return [note for note in notes if isinstance(note, Note) and note.code == UNCONVERGED]


def warn_serious(notes: Iterable[Note]) -> None:
    """Repeat the serious notes as warnings that point at the user's own line."""
    for note in notes:
        if note.serious and not QUIET.get():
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
