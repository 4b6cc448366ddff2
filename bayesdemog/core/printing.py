"""Numbers and lists in print. Numbers have no more digits than their uncertainty supports."""

import math
import textwrap
from collections.abc import Sequence

from bayesdemog.core.errors import Note, counted

WIDTH = 100  # of printed paragraphs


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
