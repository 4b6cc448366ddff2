"""Writing a file so that a failure leaves any old one whole, and text to any console."""

import codecs
import io
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

SPELT_OUT = "bayesdemog"  # the name of the error handler below
_PLAIN = {
    "λ": "lambda", "×": "x", "±": "+/-", "…": "...", "−": "-", "–": "-", "—": "-", "→": "->",
    "₀": "0", "μ": "mu", "σ": "sigma",
    "≥": ">=", "≤": "<=", "“": '"', "”": '"', "‘": "'", "’": "'",
}  # fmt: skip


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a path beside ``target`` to write to, and rename it once it is safely on disk."""
    partial = target.parent / f".{secrets.token_hex(4)}.partial"
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(partial, target)
    finally:
        if partial.exists():
            partial.unlink()


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    return "".join(_PLAIN.get(c) or ascii(c)[1:-1] for c in lacking), error.end


def tolerate_any_console() -> None:
    """Spell out the characters that standard output lacks, where printing would fail on them."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and stream.errors != SPELT_OUT:
            stream.reconfigure(errors=SPELT_OUT)


codecs.register_error(SPELT_OUT, _spelt_out)
if not str(getattr(sys.stdout, "encoding", "")).lower().startswith("utf"):
    tolerate_any_console()  # so that notes and tables print too


class Printable:
    """Printing it spells out the characters that standard output lacks, such as λ on Windows."""

    def __str__(self) -> str:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return repr(self).encode(encoding, SPELT_OUT).decode(encoding)
