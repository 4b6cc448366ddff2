"""Age classes, which everybody passes through at the same pace."""

from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np

from bayesdemog.core.arguments import refusal, settle, whole_number
from bayesdemog.lifecycle.sizes import SizeClasses

_OLDEST = 499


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
