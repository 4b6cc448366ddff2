"""Vital rates that are functions of size: their true matrix, and individuals drawn from them."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.arguments import number
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError
from bayesdemog.lifecycle import LifeCycle, Reproduction, SizeClasses
from bayesdemog.lifecycle.assemble import share_column
from bayesdemog.lifecycle.external import ExternalRates, Trial
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.eigen import dominant_triple

_MESH = 1000
_MOST_OFFSPRING = 1e13


def draw_counts(mean: Array, shape: float | None, rng: np.random.Generator) -> Array:
    """Poisson counts, or negative binomial with variance mean + mean² / shape."""
    if np.max(mean, initial=0) > _MOST_OFFSPRING:
        raise InputError(
            f"A mean of {np.max(mean):g} offspring is above the limit of {_MOST_OFFSPRING:g}. "
            "Count them in larger units."
        )
    return rng.poisson(mean if shape is None else rng.gamma(shape, mean / shape)).astype(float)


@dataclass(frozen=True, eq=False)
class SizeRates:
    """Continuous vital rates, as the truth for `simulate_census`.

    The true matrix is their average over each class at the stable size distribution, so its λ is
    that of the continuous model.

    Parameters
    ----------
    life_cycle
        With one `SizeClasses` that has breaks, any other stage ``known``, and one pre-breeding
        `Reproduction` whose ``count`` is a column and whose ``into`` gives rates.
    survival, fecundity
        Functions of an array of sizes: the chance of surviving, and the mean count.
    growth
        A function of an array of sizes that gives a frozen SciPy distribution of next size.
    first_size
        A frozen SciPy distribution of size on entering the classes.
    limits
        Sizes that practically nobody is below and above.
    shape
        Of negative binomial counts; None for Poisson.
    flowering
        A function that gives the chance of breeding at all. ``fecundity`` is then per breeder.
    monocarpic
        Breeding is fatal, and ``survival`` is that of the others.
    """

    life_cycle: LifeCycle
    _: KW_ONLY
    survival: Callable[[Array], Any]
    growth: Callable[[Array], Any]
    fecundity: Callable[[Array], Any]
    first_size: Any
    limits: tuple[float, float]
    shape: float | None = None
    flowering: Callable[[Array], Any] | None = None
    monocarpic: bool = False

    def __post_init__(self) -> None:
        cycle = self.life_cycle
        blocks = [block for block in cycle.layout.blocks if block.sizes]
        paths = cycle.reproduction
        if not (
            len(blocks) == len(paths) == 1
            and self._classes.breaks
            and np.array_equal(np.flatnonzero(cycle.layout.followed), blocks[0].stages)
            and isinstance(paths[0].count, str)
            and isinstance(paths[0].into, Mapping | Trial)
            and not (paths[0]._post_breeding or paths[0].clonal or paths[0].when)
            and not (cycle.impossible or cycle.known_survival or paths[0].parents)
            and not (cycle.known_moves or cycle.layout.durations or cycle.ages or cycle.history)
        ):
            raise InputError(
                "SizeRates needs a life cycle with one SizeClasses that has breaks, every other "
                "stage known, and one pre-breeding Reproduction from a column into given rates."
            )
        if self.shape is not None:
            number(self.shape, "shape", positive=True)
        if self.monocarpic and self.flowering is None:
            raise InputError("A monocarpic population needs flowering, the chance of breeding.")
        if not (np.isfinite(self._bounds).all() and (np.diff(self._bounds) > 0).all()):
            raise InputError(
                "limits must lie in the first and the last class, and above 0 for logs."
            )

    @property
    def _classes(self) -> SizeClasses:
        return next(block.sizes for block in self.life_cycle.layout.blocks if block.sizes)

    @property
    def _path(self) -> Reproduction:
        return self.life_cycle.reproduction[0]

    @property
    def _bounds(self) -> Array:
        inner = (self._classes.breaks or ())[1:-1]
        return self._classes._to_scale(np.array([self.limits[0], *inner, self.limits[1]]))

    @cached_property
    def _mesh(self) -> tuple[Array, Index]:
        """Edges on the size scale, which include the breaks, and each cell's stage."""
        bounds = self._bounds
        cells = np.ceil(np.diff(bounds) / np.ptp(bounds) * _MESH).astype(int)
        pieces = [
            np.linspace(*ends, n + 1)[1:] for ends, n in zip(pairwise(bounds), cells, strict=True)
        ]
        stages = np.flatnonzero(self.life_cycle.layout.followed)
        return np.concatenate([bounds[:1], *pieces]), np.repeat(stages, cells)

    def _rate(self, name: str, size: Array, most: float = 1.0) -> Array:
        function = getattr(self, name)
        values = np.broadcast_to(1.0 if function is None else function(size), size.shape)
        if not ((values >= 0) & (values <= most)).all():
            raise InputError(f"{name} must give numbers from 0 to {most:g} at every size.")
        return values.astype(float)

    @cached_property
    def _stable(self) -> tuple[Matrices, Array]:
        """The true matrices, and the stable share of each mesh cell."""
        cycle, (edges, cell_stage) = self.life_cycle, self._mesh
        size = self._classes._from_scale((edges[1:] + edges[:-1]) / 2)
        inner = self._classes._from_scale(edges[1:-1])
        named = np.flatnonzero(~cycle.layout.followed)
        stage = np.concatenate([cell_stage, named])
        member = np.eye(len(cycle.layout.names))[stage].T

        # Arrivals in a class are spread over its cells as `first_size` is.
        arrive = np.diff(self.first_size.cdf(inner), prepend=0, append=1) + 1e-300
        spread = member.T * np.append(arrive, np.ones(len(named)))[:, None]
        spread /= spread.sum(axis=0)

        flowering = self._rate("flowering", size)
        survival = self._rate("survival", size) * (1 - flowering * self.monocarpic)
        below = np.broadcast_to(self.growth(size).cdf(inner[:, None]), (len(inner), len(size)))
        U, F = np.zeros((2, len(stage), len(stage)))
        U[: len(size), : len(size)] = np.diff(below, axis=0, prepend=0, append=1).clip(0) * survival
        outside, shape = ExternalRates(), (len(cycle.layout.names),)
        for at, j in enumerate(named.tolist(), len(size)):
            U[:, at] = spread @ share_column(cycle, cycle.layout.known_columns[j], outside, shape)
        assert isinstance(self._path.into, Mapping | Trial)
        count = flowering * self._rate("fecundity", size, np.inf) * outside.rate(self._path.scale)
        F[:, : len(size)] = np.outer(
            spread @ share_column(cycle, self._path.into, outside, shape), count
        )

        stable = dominant_triple(U + F)[1] + 1e-300
        within = (member * stable).T / (member @ stable)
        parts = (member @ part @ within for part in (U, F))
        return Matrices(*parts, stages=cycle.stage_names, step=cycle.step), stable[: len(size)]

    def _sample(self, stages: Index, rng: np.random.Generator) -> pd.DataFrame:
        """One interval of individuals from the given stages."""
        (edges, cell_stage), stable = self._mesh, self._stable[1]
        cell = np.empty(len(stages), np.intp)
        for j in np.unique(stages):
            chance = stable * (cell_stage == j)
            cell[stages == j] = rng.choice(
                len(chance), (stages == j).sum(), p=chance / chance.sum()
            )
        size = self._classes._from_scale(rng.uniform(edges[cell], edges[cell + 1]))
        flowers = rng.random(len(size)) < self._rate("flowering", size)
        survived = (rng.random(len(size)) < self._rate("survival", size)) & ~(
            flowers & self.monocarpic
        )
        reached = np.clip(self.growth(size).ppf(rng.random(len(size))), *self.limits)
        count = draw_counts(flowers * self._rate("fecundity", size, np.inf), self.shape, rng)
        column = self._classes.column
        return pd.DataFrame(
            {
                column: size,
                f"{column}_next": np.where(survived, reached, np.nan),
                "alive": survived.astype(int),
                str(self._path.count): count,
            }
        )
