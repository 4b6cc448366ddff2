"""Rates from other studies, exact or uncertain."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np

from bayesdemog.core.arguments import Name, mapping, number, refusal, settle
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, KeyPath, Note


@dataclass(frozen=True, eq=False)
class Estimate:
    """A published rate with its standard error.

    It is drawn from a beta distribution if the life cycle uses it as a probability anywhere, and
    otherwise from a gamma, with this mean and standard deviation. One object used twice is one
    draw.

    Parameters
    ----------
    mean, se
        The rate's mean over the years, and the standard error of that mean; both 0 or more.
    process_sd
        The standard deviation of the rate among years, free of sampling error. New years have this
        spread around each draw's mean, on the rate's own scale.
    source
        Where it comes from, for the report's methods.
    """

    mean: float
    se: float
    _: KW_ONLY
    process_sd: float = 0.0
    source: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_source(self.source)
        settle(self, mean=number(self.mean, "mean"), se=number(self.se, "se"))
        settle(self, process_sd=number(self.process_sd, "process_sd"))
        if self.mean == 0 < self.process_sd:
            raise refusal("process_sd", "must be 0 for an Estimate of 0: no year can be below 0.")
        if self.mean == 0 < self.se:
            raise refusal("se", "must be 0 for an Estimate of 0. Give the counts as a Trial.")

    def __str__(self) -> str:
        years = f" (sd among years {self.process_sd:g})" if self.process_sd else ""
        return f"{self.mean:g} ± {self.se:g}{years}"


@dataclass(frozen=True, eq=False)
class Trial:
    """The counts of another study: of ``n`` individuals, how many survived or reached each stage.

    ``Trial(100, into={"seed": 40, "seedling": 20})`` stands for a whole column or a whole
    ``into``; ``Trial(3584, survived=3574)`` for one rate. It is drawn from a Dirichlet of the
    counts plus one individual spread evenly over the outcomes, death among them. One object used
    twice is one draw.

    Parameters
    ----------
    n
        The individuals at the start.
    into, survived
        One of the two: how many reached each stage, or how many survived.
    source
        Where it comes from, for the report's methods.
    """

    n: float
    _: KW_ONLY
    into: Mapping[str, float] | None = None
    survived: float | None = None
    source: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_source(self.source)
        settle(self, n=number(self.n, "n", positive=True))
        if (self.into is None) == (self.survived is None):
            raise InputError("A Trial needs either into={stage: count} or survived=count.")
        if self.into is None:
            settle(self, survived=number(self.survived, "survived", most=self.n))
            return
        into = mapping(self.into, "into", '{"seedling": 20}')
        into = {stage: number(k, ("into", stage)) for stage, k in into.items()}
        settle(self, into=into)
        if (total := sum(into.values())) > self.n:
            raise InputError(f"A Trial of {self.n:g} cannot have {total:g} survivors.", key="n")

    def __str__(self) -> str:
        return f"{_outcomes(self).sum():g} of {self.n:g}"


class Range(Enum):
    """The values that a rate can take, given how the life cycle uses it."""

    PROBABILITY = "0 to 1"
    AMOUNT = "0 or more"
    DURATION = "1 or more"


Source = Estimate | Trial
Rate = float | Estimate | Trial
Shares = Mapping[str, Rate] | Trial


def _check_source(source: object) -> None:
    if not isinstance(source, str | None):
        raise refusal("source", f'must be text, as in "Smith 1999, table 2", not {source!r}.')


def _outcomes(trial: Trial) -> Array:
    return np.array([trial.survived] if trial.into is None else list(trial.into.values()), float)


def checked_rate(value: Any, name: Name, *, probability: bool = False) -> Rate:
    """A number, an Estimate or a Trial of survival, checked for its use."""
    if isinstance(value, Trial):
        if value.into is not None:
            raise refusal(name, "is one rate, so its Trial takes survived=, not into=.")
        return value
    if not isinstance(value, Estimate):
        return number(value, name, most=1 if probability else math.inf)
    if probability:
        number(value.mean, name, most=1)
        if value.se and value.se**2 >= value.mean * (1 - value.mean):
            raise refusal(
                name,
                f"is a probability, and one of {value.mean:g} cannot have a standard error "
                f"of {value.se:g}. Check the error, or give the counts as a Trial.",
            )
        most = math.sqrt(value.mean * (1 - value.mean))
        if value.process_sd and value.process_sd >= most:
            raise refusal(
                name,
                f"is a probability, and one of {value.mean:g} cannot have a process_sd of "
                f"{value.process_sd:g}. It must be below {most:.3g}, on the rate's own scale.",
            )
    return value


def checked_shares(value: Any, name: KeyPath, *, probability: bool = False) -> Shares:
    """Rates by destination: a mapping of stages to rates, or a Trial with ``into``."""
    if isinstance(value, Trial):
        if value.into is None:
            raise refusal(name, "names stages, so its Trial takes into=, not survived=.")
        return value
    shares = {
        stage: checked_rate(rate, (*name, stage), probability=probability)
        for stage, rate in mapping(value, name, '{"seedling": 0.2}').items()
    }
    total = ExternalRates().total(shares)
    if probability and total > 1 + 1e-9:
        advice = "Offspring belong in a Reproduction."
        raise refusal(name, f"adds up to {total:g}, but survival cannot exceed 1. {advice}")
    return shares


def checked_duration(value: Any, name: Name) -> float | Estimate:
    """A number of steps, exact or not."""
    mean = value.mean if isinstance(value, Estimate) else value
    if not isinstance(mean, Real) or isinstance(mean, bool) or not float(mean) >= 1:
        raise refusal(name, f"must be a number of steps, 1 or more, not {mean!r}.")
    if isinstance(value, Estimate) and value.process_sd:
        raise refusal(name, "is the same in every year, so it can have no process_sd.")
    if isinstance(value, Estimate) and value.se and mean == 1:
        raise refusal(name, "cannot be less than 1 step, so a mean of 1 can have no error.")
    return value if isinstance(value, Estimate) else float(value)


def destinations(shares: Shares) -> list[str]:
    """The stages that some individuals reach."""
    if isinstance(shares, Trial):
        return list(shares.into or ())
    return [stage for stage, rate in shares.items() if rate != 0]


class ExternalRates:
    """Values of the rates from other studies: their draws, or else their point estimates."""

    def __init__(self, draws: Mapping[Estimate | Trial, Array] | None = None) -> None:
        self.draws = dict(draws or {})  # each of shape (outcome, draw, ...)

    def rate(self, rate: Rate) -> Any:
        """One rate."""
        return self._values(rate)[0] if isinstance(rate, Estimate | Trial) else rate

    def shares(self, shares: Shares) -> dict[str, Any]:
        """Rates by destination."""
        if isinstance(shares, Trial):
            return dict(zip(shares.into or (), self._values(shares), strict=True))
        return {stage: self.rate(rate) for stage, rate in shares.items()}

    def total(self, shares: Shares) -> Any:
        """The sum of rates by destination."""
        return sum(self.shares(shares).values())

    def _values(self, source: Estimate | Trial) -> Array:
        if source in self.draws:
            return self.draws[source]
        if isinstance(source, Estimate):
            return np.array([source.mean])
        return _outcomes(source) / source.n


def draw_external(
    ranges: Mapping[Source, Range],
    columns: Mapping[str, tuple[Shares, Rate]],
    count: int,
    rng: np.random.Generator,
) -> tuple[ExternalRates, list[Note]]:
    """Draw every uncertain rate once, conditional on no column's rates exceeding its limit."""
    draws = {source: _draw(source, within, count, rng) for source, within in ranges.items()}
    drawn, notes = ExternalRates(draws), list[Note]()
    for attempt in range(1000):
        over = {
            stage: np.broadcast_to(drawn.total(column) > drawn.rate(most) + 1e-9, count)
            for stage, (column, most) in columns.items()
        }
        wrong = np.any([np.zeros(count, bool), *over.values()], axis=0)
        if not wrong.any():
            return drawn, notes
        if attempt == 0:
            notes = [
                Note(
                    f'The known rates of "{stage}" added up to more than '
                    f"{1 if columns[stage][1] == 1 else 'its survival'} in {bad.mean():.1%} of "
                    "draws, which were drawn again; that lowers their means. A Trial avoids this.",
                    serious=bool(bad.mean() > 0.05),
                    code="known-rates-redrawn",
                )
                for stage, bad in over.items()
                if bad.any()
            ]
        for source, values in drawn.draws.items():
            values[:, wrong] = _draw(source, ranges[source], int(wrong.sum()), rng)
    raise InputError(
        "The known rates almost always add up to more than 1 for some stage. Lower their means, "
        "or give the counts as a Trial.",
        key=("life_cycle", "known"),
    )


def _draw(source: Source, within: Range, n: int, rng: np.random.Generator) -> Array:
    if isinstance(source, Trial):
        counts = np.append(_outcomes(source), source.n - _outcomes(source).sum())
        return rng.dirichlet(counts + 1 / len(counts), n).T[:-1].copy()
    mean, variance = source.mean, source.se**2
    if variance == 0:
        return np.full((1, n), mean)
    if within is Range.PROBABILITY:
        mass = mean * (1 - mean) / variance - 1
        return rng.beta(mean * mass, (1 - mean) * mass, (1, n))
    least = float(within is Range.DURATION)
    return least + rng.gamma((mean - least) ** 2 / variance, variance / (mean - least), (1, n))
