"""Checks of users' arguments. Each error names the argument and the value that it was given.

A ``name`` is the argument's, or the path to an entry inside it, such as ``("known", "seed")``.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

from bayesdemog.core.errors import InputError, KeyPath, suggest

type Name = str | KeyPath

MOST_DRAWS = 1_000_000  # Monte Carlo error is then a thousandth of the posterior's spread.


def refusal(name: Name, complaint: str) -> InputError:
    """The error whose message is the argument's name followed by ``complaint``."""
    first, *rest = (name,) if isinstance(name, str) else name
    entries = "".join(f"[{key}]" if isinstance(key, int) else f'["{key}"]' for key in rest)
    return InputError(f"{first}{entries} {complaint}", key=name)


@contextmanager
def within(*key: str | int) -> Iterator[None]:
    """Put ``key`` before the key of any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        error.key = (*key, *error.key)
        raise


def one_of(value: object, choices: Sequence[str], name: Name) -> None:
    """Refuse an option that is not among its choices."""
    if not isinstance(value, str) or value not in choices:
        raise refusal(name, f"cannot be {value!r}. {suggest(value, choices)}")


def number(value: Any, name: Name, *, most: float = math.inf, positive: bool = False) -> float:
    """``value`` as a finite float from 0 to ``most``."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not real or not 0 <= value <= min(most, 1e308) or (positive and value == 0):
        low = "above 0" if positive else "0 or more"
        span = f"a number, {low}" if math.isinf(most) else f"a number from 0 to {most:g}"
        raise refusal(name, f"must be {span}, not {value!r}.")
    return float(value)


def between(value: Any, low: float, high: float, name: Name) -> float:
    """``value`` as a float strictly between two bounds, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limit = f" and below {high:g}" if high < math.inf else ""
        raise refusal(name, f"must be a number above {low:g}{limit}, not {value!r}.")
    return float(value)


def whole_number(value: object, name: Name, *, least: int = 1, most: float = math.inf) -> int:
    """``value`` as an int, or an error that names the argument."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise refusal(name, f"must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise refusal(name, f"can be at most {most:,}, not {int(value):,}. Use fewer.")
    return int(value)


def mapping(value: Any, name: Name, example: str) -> dict[str, Any]:
    """A copy of a mapping with its keys as text; None is an empty one."""
    if value is not None and not isinstance(value, Mapping):
        raise refusal(name, f"must be a mapping such as {example}, not {value!r}.")
    return {str(key): entry for key, entry in (value or {}).items()}


def several(value: Any) -> tuple[Any, ...]:
    """A list as a tuple; a single item, text included, as a tuple of one."""
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return () if value is None else (value,)
    return tuple(value)


def settle(frozen: object, **values: Any) -> None:
    """Store tidied arguments on a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)
