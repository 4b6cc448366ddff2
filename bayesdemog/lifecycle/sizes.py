"""Classes of size and of age: their breaks, names and scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from bayesdemog.core.arguments import one_of, refusal, settle, several, whole_number
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, listing
from bayesdemog.tables.expressions import Condition

_MOST_PLACES = 300  # at which a limit is tried
_FEWEST_SURVIVORS = 3  # to judge a class's sampling error by
SPACINGS = ("auto", "even", "equal-count", "least-error")
ENTRY_Z = 1.959964  # standard deviations from the middle of an entry range to its ends
_OLDEST = 499


def even(x: Array, count: int, minimum: int) -> Array:
    """Classes of one width, but for end classes widened to hold ``minimum`` individuals."""
    x = np.sort(x)
    inner = x[0] + np.arange(1, count) / count * (x[-1] - x[0])
    if minimum and count > 2 and len(x) > 2 * minimum:
        above, below = x[x > x[minimum - 1]], x[x < x[-minimum]]
        if len(above) and len(below):
            first = max(inner[0], (x[minimum - 1] + above[0]) / 2)
            last = min(inner[-1], (x[-minimum] + below[-1]) / 2)
            if first < last:
                return np.linspace(first, last, count - 1)
    return inner


def merged(inner: Array, sizes: Array, minimum: int) -> Array:
    """Merge the thinnest class with its thinner neighbour until each holds ``minimum``."""
    sizes = np.sort(sizes)
    while minimum and len(inner):
        counts = np.diff(np.searchsorted(sizes, inner), prepend=0, append=len(sizes))
        if counts[thinnest := counts.argmin()] >= minimum:
            break
        padded = np.concatenate([[np.inf], counts, [np.inf]])
        inner = np.delete(inner, thinnest - (padded[thinnest] <= padded[thinnest + 2]))
    return inner


def least_error(x: Array, reached: Array, most: int, minimum: int) -> Array:
    """At most ``most`` classes, with the least sum of distribution and sampling error.

    Both are squared errors, summed over survivors, of taking a class's mean next size for each
    member's expected one. Distribution error is the spread within the class of those expected
    sizes, from a parabola through all survivors; it grows with the class's width. Sampling error
    is the variance of the class's mean, s² / n for each of its n members; it grows with the number
    of classes. Dynamic programming finds the best limits.
    """
    order = np.lexsort((reached, x))
    x, reached = x[order], reached[order] - reached[order].mean()
    expected = np.polynomial.Polynomial.fit(x, reached, 2)(x)
    rises = np.flatnonzero(np.diff(x)) + 1
    places = np.unique(rises[np.linspace(0, len(rises) - 1, _MOST_PLACES).round().astype(int)])
    places = np.concatenate([[0], places, [len(x)]])

    def total(values: Array) -> Array:
        """Over the class from each place to each other."""
        running = np.append(0, np.cumsum(values))[places]
        return running[None, :] - running[:, None]

    n = total(np.ones(len(x)))
    allowed, n = n >= min(max(minimum, _FEWEST_SURVIVORS), len(x)), np.maximum(n, 2)
    distribution = total(expected**2) - total(expected) ** 2 / n
    # From the residuals, and steadied by those of all classes: else classes would form around
    # chance runs of similar growth.
    squares = (reached - expected) ** 2
    sampling = (total(squares) + 10 * squares.mean()) / (n + 10) + distribution / n
    cost = np.where(allowed, distribution + sampling, np.inf)

    first = places[min(cheapest_cuts(cost, most), key=lambda found: found[0])[1]]
    return np.asarray((x[first - 1] + x[first]) / 2)


def cheapest_cuts(cost: Array, most: int) -> list[tuple[float, Index]]:
    """For 1 to ``most`` classes, the least total cost and the inner places at which they are cut.

    ``cost[i, j]`` is that of a class from place i to place j, and infinite if there is none.
    """
    best, cuts = cost[0], np.zeros((len(cost), 0), np.intp)
    found = [(float(best[-1]), cuts[-1])]
    for _ in range(min(most, len(cost) - 1) - 1):
        extended = best[:, None] + cost
        best, last = extended.min(axis=0), extended.argmin(axis=0)
        cuts = np.column_stack([cuts[last], last])
        found.append((float(best[-1]), cuts[-1]))
    return found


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
        ``scale``; of ``"equal-count"``; or ``"least-error"``, which trades sampling error against
        distribution error, after Vandermeer (1978) and Moloney (1986), in at most ``n`` classes.
        With ``"auto"`` they are even, unless a fit finds that λ would owe much to that.
    minimum
        The fewest individuals that a class cut from the data may start with. End classes are
        widened to hold them, and other thin classes are merged.
    entry
        The size of individuals that ``known`` or ``into`` send to the column's name: one size, or
        ``(low, high)`` holding 95% of them, normal on ``scale``. Without it they enter the first
        class; a continuous fit takes the sizes of the recruits, or else of the smallest 5%.
    names
        Names of the classes; by default ``"area 0-10"`` … ``"area 80+"``.
    scale
        The scale on which curves are fitted: ``"log"``, ``"sqrt"`` or ``"linear"``.
    where
        A condition that an individual must meet to be in these classes.
    within
        Whose rates a class has. With ``"auto"`` they are those of its members in the stable
        population, where that clearly changes λ. With ``"measured"`` they are always those of the
        individuals that were measured in it.
    """

    column: str
    _: KW_ONLY
    breaks: Sequence[float] | None = None
    n: int | None = None
    spacing: str = "auto"
    minimum: int = 0
    entry: float | Sequence[float] | None = None
    names: Sequence[str] | None = None
    scale: str = "log"
    where: Condition | None = None
    within: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise refusal("column", f"must be the name of a column, not {self.column!r}.")
        one_of(self.scale, ("log", "sqrt", "linear"), "scale")
        one_of(self.within, ("auto", "measured"), "within")
        one_of(self.spacing, SPACINGS, "spacing")
        settle(self, minimum=whole_number(self.minimum, "minimum", least=0))
        if (self.breaks is None) == (self.n is None):
            raise InputError(f'The size classes of "{self.column}" need either breaks or n.')
        if self.breaks is None:
            settle(self, n=whole_number(self.n, "n"))
        else:
            settle(self, breaks=self._checked_breaks())
            if self.minimum:
                raise refusal("minimum", "is not for classes with breaks. Give n instead.")
        if self.entry is not None:
            settle(self, entry=self._checked_entry())
        if self.names is not None:
            settle(self, names=tuple(str(name) for name in several(self.names)))
            if len(self.names) != self._count:
                raise refusal("names", f"has {len(self.names)} names for {self._count} classes.")

    def _checked_breaks(self) -> tuple[float, ...]:
        breaks = _floats(self.breaks)
        if len(breaks) < 2 or not all(low < high for low, high in pairwise(breaks)):
            raise InputError(
                f'The breaks of "{self.column}" must be two or more rising numbers, such as '
                f"[0, 10, inf], not {listing(several(self.breaks), most=20)}.",
                key="breaks",
            )
        if self.scale != "linear" and breaks[1] <= 0:
            raise InputError(
                f'The first class of "{self.column}" holds no positive size, so sizes cannot be '
                f'put on a {self.scale} scale. If they are logs already, set scale="linear".',
                key="breaks",
            )
        return breaks

    def _checked_entry(self) -> tuple[float, float]:
        ends = _floats(self.entry)
        lowest, *_, highest = self.breaks or (-math.inf, math.inf)
        if not (
            len(ends) in (1, 2)
            and np.isfinite(self._to_scale(np.array(ends))).all()
            and (self.scale == "linear" or ends[0] >= 0)
            and ends[0] <= ends[-1]
            and ends[0] < highest
            and ends[-1] >= lowest
        ):
            raise InputError(
                f'The entry of "{self.column}" must be a size within its classes, or a rising pair '
                f"such as (0.5, 3), not {self.entry!r}. On the log scale, sizes are above 0.",
                key="entry",
            )
        return ends[0], ends[-1]

    def _entry_shares(self) -> Array:
        """How individuals sent to the column's name are shared among the classes."""
        if self.entry is None or self.breaks is None:
            return np.eye(self._count)[0]
        low, high = self._to_scale(np.array(self.entry))
        inner = self._to_scale(np.array(self.breaks[1:-1]))
        if low == high:
            below = (inner > low).astype(float)
        else:
            z = ENTRY_Z * (2 * inner - low - high) / (high - low)
            below = np.array([math.erfc(-value / math.sqrt(2)) / 2 for value in z]).round(12)
        return np.diff(below, prepend=0, append=1)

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

    def _cut(self, sizes: Array, reached: Array) -> SizeClasses:
        """These classes with breaks chosen from ``sizes``, and from those ``reached`` a step on."""
        inner = self._inner_breaks(sizes, reached)
        for digits in range(3, 18):  # the shortest breaks that keep the classes as they are cut
            rounded = np.array([float(f"{limit:.{digits}g}") for limit in inner])
            alike = np.allclose(np.diff(rounded), np.diff(inner), rtol=0.1, atol=0)
            if alike and len(merged(rounded, sizes, self.minimum)) == len(inner):
                break
        breaks = [0.0 if sizes.min() >= 0 else -math.inf, *rounded, math.inf]
        if not all(low < high for low, high in pairwise(breaks)):
            raise InputError(
                f'So many individuals share one "{self.column}" that {self._count} classes of '
                "equal count cannot be cut. Lower n, give breaks, or set minimum=1 to merge them.",
                key="n",
            )
        if self.names is not None and len(self.names) != len(breaks) - 1:
            raise InputError(
                f'The data allow {len(breaks) - 1} classes of "{self.column}", but it has '
                f"{len(self.names)} names. Lower n, or leave the names out.",
                key="names",
            )
        return replace(self, breaks=breaks, n=None, minimum=0)

    def _inner_breaks(self, sizes: Array, reached: Array) -> Array:
        usable = sizes[sizes > 0] if self.scale == "log" else sizes
        different, count = len(np.unique(usable)), self._count
        # Even classes need no size of their own: curves give rates to those that are empty.
        exact = self.spacing == "equal-count" and not self.minimum
        if different < (count if exact else min(count, 2)):
            raise InputError(
                f'"{self.column}" has {different} different sizes, too few for {count} classes. '
                "Lower n.",
                key="n",
            )
        if len(sizes) < self.minimum:
            raise InputError(
                f'Only {len(sizes):,} individuals have a "{self.column}", fewer than the minimum '
                f"of {self.minimum:,} for one class. Lower minimum.",
                key="minimum",
            )
        if self.spacing in ("auto", "even"):
            inner = self._from_scale(even(self._to_scale(usable), count, self.minimum))
        elif self.spacing == "equal-count":
            inner = np.quantile(usable, np.arange(1, count) / count)
        else:
            pairs = self._to_scale(np.array([sizes, reached]))
            pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
            if len(np.unique(pairs[0])) < 4:
                raise InputError(
                    f'spacing="least-error" needs survivors of at least 4 different "{self.column}"'
                    ' that were measured again. Use spacing="even", or give breaks.',
                    key="spacing",
                )
            inner = self._from_scale(least_error(pairs[0], pairs[1], count, self.minimum))
        return merged(inner, sizes, self.minimum)


def _floats(values: object) -> tuple[float, ...]:
    """One number or several; none if any is not a number."""
    try:
        return tuple(float(value) for value in several(values))
    except (TypeError, ValueError, OverflowError):
        return ()


def _span(low: float, high: float) -> str:
    if math.isinf(low):
        return "any" if math.isinf(high) else f"<{high:.12g}"
    return f"{low:.12g}+" if math.isinf(high) else f"{low:.12g}-{high:.12g}"


@dataclass(frozen=True, eq=False)
class AgeClasses:
    """A class for each age, counted in steps between censuses. The last is open.

    Give it as a stage of a `LifeCycle` for a model by age alone, or as ``age=`` to cross age with
    the stages.

    Parameters
    ----------
    column
        The census column that holds age. One entry for an individual is enough. With no column,
        age counts from the census at which the individual was a recruit.
    last
        The open class: this age and over.
    first
        The age at which individuals are first censused.

    Examples
    --------
    >>> AgeClasses("age", last=2).names
    ['age 0', 'age 1', 'age 2+']
    """

    column: str = "age"
    _: KW_ONLY
    last: int
    first: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.column, str | None):
            raise refusal("column", f"must be the name of a column, not {self.column!r}.")
        settle(self, column=self.column or "age", first=whole_number(self.first, "first", least=0))
        settle(self, last=whole_number(self.last, "last", least=self.first + 1))
        if self.last - self.first > _OLDEST:
            raise refusal("last", f"may be at most {_OLDEST} above first, not {self.last:,}.")

    @property
    def names(self) -> list[str]:
        """The name of each class."""
        ages = [*range(self.first, self.last), f"{self.last}+"]
        return [f"{self.column} {age}" for age in ages]


class AgeBreaks(SizeClasses):
    """Age as a measure of size, so that curves can run over it."""

    @classmethod
    def of(cls, ages: AgeClasses) -> Self:
        breaks = [*range(ages.first, ages.last + 1), np.inf]
        return cls(ages.column, breaks=breaks, names=ages.names, scale="linear")
