"""Size classes: their breaks, names and scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bayesdemog.census.expressions import Condition
from bayesdemog.errors import InputError, listing
from bayesdemog.lifecycle.arguments import choice, settle, several
from bayesdemog.runtime import whole_number

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class SizeClasses:
    """A run of stages cut from one measure of size.

    Parameters
    ----------
    column
        The census column that holds size.
    breaks
        Class limits, rising. Classes are closed below and open above; end with ``inf`` for an
        open top class.
    n, spacing
        In place of ``breaks``, the number of classes to cut from the data: ``"even"`` on
        ``scale``, or of ``"equal-count"``.
    names
        Names of the classes; by default ``"area 0-10"`` … ``"area 80+"``.
    scale
        The scale on which curves are fitted: ``"log"``, ``"sqrt"`` or ``"linear"``.
    where
        A condition that an individual must meet to be in these classes.
    """

    column: str
    _: KW_ONLY
    breaks: Sequence[float] | None = None
    n: int | None = None
    spacing: str = "even"
    names: Sequence[str] | None = None
    scale: str = "log"
    where: Condition | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise InputError(f"SizeClasses takes the name of a column, not {self.column!r}.")
        choice(self.scale, "scale", ("log", "sqrt", "linear"))
        choice(self.spacing, "spacing", ("even", "equal-count"))
        if (self.breaks is None) == (self.n is None):
            raise InputError(f'The size classes of "{self.column}" need either breaks or n.')
        if self.breaks is None:
            settle(self, n=whole_number(self.n, "n"))
        else:
            settle(self, breaks=self._checked_breaks())
        if self.names is not None:
            settle(self, names=tuple(str(name) for name in several(self.names)))
            if len(self.names) != self._count:
                raise InputError(
                    f'"{self.column}" has {self._count} size classes but {len(self.names)} names.'
                )

    def _checked_breaks(self) -> tuple[float, ...]:
        try:
            breaks = tuple(float(limit) for limit in several(self.breaks))
        except (TypeError, ValueError):
            breaks = ()
        if len(breaks) < 2 or not all(low < high for low, high in pairwise(breaks)):
            raise InputError(
                f'The breaks of "{self.column}" must be two or more rising numbers, such as '
                f"[0, 10, inf], not {listing(several(self.breaks), most=20)}."
            )
        if self.scale != "linear" and breaks[1] <= 0:
            raise InputError(
                f'The first class of "{self.column}" holds no positive size, so sizes cannot be '
                f'put on a {self.scale} scale. If they are logs already, set scale="linear".'
            )
        return breaks

    @property
    def _count(self) -> int:
        return len(self.breaks) - 1 if self.breaks else self.n or 0

    def _class_names(self) -> list[str]:
        """Names of the classes; placeholders while their breaks await the data."""
        if self.names is not None:
            return list(self.names)
        if self.breaks is None:
            return [f"{self.column} class {i + 1}" for i in range(self._count)]
        return [f"{self.column} {_span(low, high)}" for low, high in pairwise(self.breaks)]

    def _to_scale(self, size: Array) -> Array:
        if self.scale == "linear":
            return size
        with np.errstate(divide="ignore"):
            return (np.log if self.scale == "log" else np.sqrt)(np.maximum(size, 0))

    def _from_scale(self, value: Array) -> Array:
        if self.scale == "linear":
            return value
        return np.exp(value) if self.scale == "log" else np.square(value)

    def _cut(self, sizes: Array) -> SizeClasses:
        """These classes with breaks chosen from ``sizes``."""
        usable = sizes[sizes > 0] if self.scale == "log" else sizes
        if len(np.unique(usable)) < self._count:
            raise InputError(
                f'"{self.column}" has {len(np.unique(usable))} different sizes, too few for '
                f"{self._count} classes. Lower n."
            )
        shares = np.arange(1, self._count) / self._count
        if self.spacing == "even":
            low, high = self._to_scale(np.array([usable.min(), usable.max()]))
            inner = self._from_scale(low + shares * (high - low))
        else:
            inner = np.quantile(usable, shares)
        for digits in range(3, 16):  # the shortest breaks that keep the classes as they are cut
            rounded = np.array([float(f"{limit:.{digits}g}") for limit in inner])
            if np.allclose(np.diff(rounded), np.diff(inner), rtol=0.1, atol=0):
                break
        breaks = [0.0 if sizes.min() >= 0 else -math.inf, *rounded, math.inf]
        if not all(low < high for low, high in pairwise(breaks)):
            raise InputError(
                f'So many individuals share one "{self.column}" that {self._count} classes of '
                "equal count cannot be cut. Lower n, or give breaks."
            )
        return replace(self, breaks=breaks, n=None)


def _span(low: float, high: float) -> str:
    if math.isinf(low):
        return "any" if math.isinf(high) else f"<{high:.12g}"
    return f"{low:.12g}+" if math.isinf(high) else f"{low:.12g}-{high:.12g}"
