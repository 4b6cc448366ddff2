"""Inputs that are not known exactly, drawn once for each draw of the rates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import betaincinv, gammaincinv

from bayesdemog.analysis.inputs import stage_positions
from bayesdemog.core.arguments import Name, number, refusal
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.runtime import stream
from bayesdemog.lifecycle import Estimate
from bayesdemog.lifecycle.external import checked_rate
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva.inputs.checks import require_split
from bayesdemog.pva.rates import RATES, Rates

type Uncertain = float | Estimate
type ByStage = Uncertain | Mapping[str, Uncertain]

THE_RATES = "the rates"  # the source of doubt that the posterior draws stand for


@dataclass(frozen=True, eq=False)
class Shares:
    """Chances with a Dirichlet distribution along the last axis of ``mass``."""

    mass: Array


@dataclass(frozen=True)
class Doubts:
    """The values of uncertain inputs. Arrays begin with the draws, or with 1 if all are alike.

    Attributes
    ----------
    sources
        The uncertain objects under the name of what they make doubtful. One object used twice is
        one draw.
    levels
        How many values each takes, one from each equal slice of its distribution. With 1, it is
        the mean.
    positions
        For each level, a draw of the posterior.
    chosen
        For each source, the level that each draw has. By default, every level in turn.
    """

    sources: Mapping[str, Sequence[object]] = field(default_factory=dict)
    seed: int = 0
    levels: int = 1
    positions: Index = field(default_factory=lambda: np.zeros(1, np.intp))
    chosen: Mapping[str, Index] = field(default_factory=dict)

    @classmethod
    def among(cls, inputs: Mapping[str, object], seed: int) -> "Doubts":
        """Those of some named inputs, at their means."""
        seen: set[int] = set()
        sources: dict[str, list[object]] = {}
        for name, value in inputs.items():
            for part in uncertain_parts(value):
                if id(part) not in seen:
                    seen.add(id(part))
                    sources.setdefault(name, []).append(part)
        return cls(sources, seed)

    def drawn_with(self, positions: Index) -> "Doubts":
        """A level for each of some posterior draws."""
        return replace(self, levels=len(positions), positions=positions)

    def of(self, value: Uncertain, *, probability: bool = False) -> Array:
        """A number by draw: beta if it is a probability, and otherwise gamma."""
        if not isinstance(value, Estimate) or not value.se or self.levels == 1:
            return np.array([mean_of(value)])
        rng, chosen = self._stream(value)
        quantiles = ((rng.permutation(self.levels) + 0.5) / self.levels)[chosen]
        mean, variance = value.mean, value.se**2
        if probability:
            mass = mean * (1 - mean) / variance - 1
            return np.asarray(betaincinv(mean * mass, (1 - mean) * mass, quantiles))
        return np.asarray(gammaincinv(mean**2 / variance, quantiles) * variance / mean)

    def shares(self, shares: Shares) -> Array:
        """Chances by draw."""
        mass = shares.mass[None]
        if self.levels > 1:
            rng, chosen = self._stream(shares)
            mass = rng.standard_gamma(mass, (self.levels, *mass.shape[1:]))[chosen] + 1e-100 * mass
        return np.asarray(mass / mass.sum(axis=-1, keepdims=True))

    def draws_of(self, matrices: object) -> Index:
        """For each draw, the posterior draw of matrices that were given as an input."""
        name = next(
            (n for n, parts in self.sources.items() if _place(matrices, parts) >= 0), THE_RATES
        )
        return self.positions[self.chosen.get(name, slice(None))]

    def by_stage(
        self, values: Any, stages: list[str], name: str, default: float, *, share: bool = False
    ) -> Array:
        """(draw, stage): one value for every stage, or a mapping's and ``default`` elsewhere.

        A stage that is crossed with age or history stands for all its states.
        """
        row = [default if values is None else values] * len(stages)
        if isinstance(values, Mapping | pd.Series):
            row = [default] * len(stages)
            for stage, value in values.items():
                for position in stage_positions(stage, stages, name):
                    row[position] = value
        drawn = {value: self.of(value, probability=share) for value in set(row)}
        return stacked([drawn[value] for value in row])

    def rate_table(self, source: object, matrices: Matrices, default: float, taken: str) -> Array:
        """(draw, 4, stage): ``source``'s `RATES`, and ``default`` less its share ``taken``."""
        rows = []
        for rate in RATES:
            if (given := getattr(source, rate)) is not None:
                require_split(matrices, f"{rate} is to change", rate)
            rows.append(self.by_stage(given, matrices.stages, rate, default))
        lost = self.by_stage(getattr(source, taken, None), matrices.stages, taken, 0, share=True)
        return stacked([*rows, default - lost])

    def _stream(self, value: object) -> tuple[np.random.Generator, Index | slice]:
        name = next(name for name, parts in self.sources.items() if _place(value, parts) >= 0)
        rng = stream(self.seed, "viability", "doubts", name, _place(value, self.sources[name]))
        return rng, self.chosen.get(name, slice(None))


def _place(value: object, among: Sequence[object]) -> int:
    return next((place for place, other in enumerate(among) if other is value), -1)


def uncertain_parts(value: object) -> Iterator[object]:
    """Everything in an argument that has a distribution."""
    if isinstance(value, Estimate):
        yield from [value] * (value.se > 0)
    elif isinstance(value, Posterior | Matrices):
        sizes = (value.matrices if isinstance(value, Posterior) else value).sizes
        yield from [value] * (sizes.get("draw", 1) > 1)
    elif isinstance(value, Shares):
        yield value
    elif is_dataclass(value):
        yield from uncertain_parts([getattr(value, item.name) for item in fields(value)])
    elif isinstance(value, Mapping):
        yield from uncertain_parts(list(value.values()))
    elif isinstance(value, list | tuple | pd.Series):
        for entry in value:
            yield from uncertain_parts(entry)


def mean_of(value: Uncertain) -> float:
    return value.mean if isinstance(value, Estimate) else float(value)


def stacked(arrays: Sequence[Array]) -> Array:
    """Arrays by draw, joined along a new second axis."""
    return np.stack(np.broadcast_arrays(*arrays), axis=1)


@dataclass(frozen=True)
class ByDraw:
    """The arrays in the fields named ``by_draw`` begin with the draws, or with 1 if all agree."""

    by_draw: ClassVar[tuple[str, ...]]

    def of_draws(self, draws: np.ndarray | slice) -> Self:
        """The same for some draws alone."""
        return replace(self, **{n: _of_draws(getattr(self, n), draws) for n in self.by_draw})


def _of_draws(value: Any, draws: np.ndarray | slice) -> Any:
    if isinstance(value, ByDraw):
        return value.of_draws(draws)
    if isinstance(value, Rates):
        return value.map(lambda part: _of_draws(part, draws))
    if isinstance(value, list | tuple):
        return type(value)(_of_draws(part, draws) for part in value)
    return value if value is None or len(value) == 1 else value[draws]


def check_number(value: Any, name: Name, *, most: float = np.inf, whole: bool = False) -> None:
    """Refuse anything but a number in range, or an `Estimate` of one."""
    if isinstance(value, Estimate):
        checked_rate(value, name, probability=most == 1)
        if value.process_sd:
            raise refusal(name, "is drawn once for all years, so it can have no process_sd.")
    elif number(value, name, most=most) % 1 and whole:
        raise refusal(name, f"must be a whole number, not {value!r}.")


def check_by_stage(values: Any, *path: str, most: float = np.inf, whole: bool = False) -> None:
    """Refuse anything but None, what `check_number` allows, or a mapping from stages to that."""
    if isinstance(values, Mapping | pd.Series):
        for stage, value in values.items():
            check_number(value, (*path, str(stage)), most=most, whole=whole)
    elif values is not None:
        check_number(values, path, most=most, whole=whole)
