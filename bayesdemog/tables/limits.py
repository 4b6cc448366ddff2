"""Files that are refused: those that could exhaust the memory, and those that are damaged."""

from collections.abc import Iterator
from contextlib import contextmanager

from bayesdemog.core.errors import InputError

ROWS = 10_000_000
COLUMNS = 20_000
CENSUSES = 5_000
FILE_BYTES = 2_000_000_000
UNPACKED_BYTES = 500_000_000
WORKBOOK_CELLS = 20_000_000
CELLS = 250_000_000


def refuse_beyond(limit: int, found: float, unit: str, name: str, remedy: str = "") -> None:
    """Raise if ``found`` is over the limit."""
    if found > limit:
        remedy = remedy or "Split it, or keep only the rows and columns that you need."
        raise InputError(f"{name} has {found:,.0f} {unit}, and the limit is {limit:,}. {remedy}")


@contextmanager
def refusing_damage(complaint: str, remedy: str) -> Iterator[None]:
    """Refuse a file on which a library fails. Few have one class of error for a damaged file."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a Rust library is not an Exception.
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(f"{complaint} ({reason}). {remedy}") from None
