"""Checks that several arguments share, and how large a simulation may be."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayesdemog.core.arguments import refusal, whole_number
from bayesdemog.core.errors import InputError, KeyPath
from bayesdemog.matrices import Matrices

MOST = {"years": 10_000, "runs": 10_000_000, "draws": 100_000}
MOST_SITES = 200
_MOST_STEPS = 50_000  # of one run, over all its sites
_MOST_WORK = 10**10  # steps of all runs
_MOST_KEPT = 500_000_000  # yearly totals in the trajectories of a scenario


def limited(value: object, name: str) -> int:
    """One of the counts in `MOST`, as an int."""
    if (count := whole_number(value, name)) > MOST[name]:
        raise refusal(name, f"can be at most {MOST[name]:,}, not {count:,}.")
    return count


def check_size(years: int, step: float, sites: int, runs: int, *, kept: bool = False) -> None:
    """Refuse more steps than there is memory or time for. The trajectories may be ``kept``."""
    if (steps := years / step * sites) > _MOST_STEPS:
        where = f" over {sites} sites" * (sites > 1)
        raise refusal(
            "years",
            f"({years:,}) make {steps:,.0f} steps of {step:g} years{where}, and a run can have at "
            f"most {_MOST_STEPS:,}. Shorten the horizon, or check the step, which is in years.",
        )
    if runs > (most := int(min(_MOST_WORK / steps, _MOST_KEPT / years if kept else _MOST_WORK))):
        raise refusal("runs", f"can be at most {most:,} for this horizon, not {runs:,}.")


def require_split(matrices: Matrices, need: str, key: str, alternative: str = "") -> None:
    """Refuse matrices in which survival cannot be told from reproduction."""
    if not matrices.is_split:
        raise InputError(
            f"{need}, but the matrices were not split into survival and reproduction. "
            f"Build them with Matrices(U, F){alternative}.",
            key=key,
        )


def listed[T](given: object, kind: type[T], *path: str) -> dict[KeyPath, T]:
    """None, one object or a list of them, each under its path from the call of `viability`."""
    items: dict[KeyPath, Any] = {} if given is None else {path: given}
    if isinstance(given, list | tuple):
        items = {(*path, position): item for position, item in enumerate(given)}
    if not all(isinstance(item, kind) for item in items.values()):
        raise refusal(path, f"must be a {kind.__name__} or a list of them, not {given!r}.")
    return items


@contextmanager
def within(path: KeyPath, words: str = "") -> Iterator[None]:
    """Place any error inside the argument at ``path``, which ``words`` name to the reader."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{words}{error}", key=(*path, *error.key)) from None
