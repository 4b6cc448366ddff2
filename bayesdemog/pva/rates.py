"""Stacks of matrices as plain arrays, and a fit of seasons as one of whole years."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import xarray as xr

from bayesdemog.analysis.inputs import MatrixLike
from bayesdemog.analysis.vital_rates import BIRTHS, births, share
from bayesdemog.core.arrays import Array
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.durations import Durations, Flows
from bayesdemog.matrices.seasons import split_product
from bayesdemog.posterior.core import Posterior

MOST = 1e30  # populations are held here, far inside the range of a float
RATES = ("survival", "fecundity", "clonal")
SURVIVAL, FECUNDITY, CLONAL, SPARED = range(4)  # rows of multipliers; the last is 1 − harvest
_SEASON = " by season"  # the dimension, and the end of the names, of the seasons kept in a year


@dataclass(frozen=True)
class Rates:
    """Matrices of shape ``(..., stage, stage)``.

    ``young[rate, post_breeding]`` is the young per parent, for ``FECUNDITY`` or ``CLONAL``.
    Post-breeding parents are the survivors, in the stage in which they end the step. A matrix
    that was not split has no survivors here, and all its flows count as young. ``timing``
    holds the arrays of any `Durations`, repeated down the rows to have the shape of U.
    If the step is a year of ``seasons``, those are kept so that an action can change each.
    """

    U: Array
    young: dict[tuple[int, bool], Array]
    timing: tuple[Array, ...] = ()
    seasons: tuple[Rates, ...] = ()

    @classmethod
    def of(cls, matrices: Matrices) -> Rates:
        """The rates with leading axes (draw, time), each of length 1 if the matrices lack it."""
        data = matrices.dataset
        sizes = {dim: data.sizes.get(dim, 1) for dim in ("draw", "time", *CELL)}

        def plain(part: xr.DataArray) -> Array:
            return np.asarray(part.variable.set_dims(sizes), dtype=float)

        if _SEASON in data.dims:
            names = {n: str(n).removesuffix(_SEASON) for n in data if _SEASON in data[n].dims}
            data = data[list(names)].rename(names)
            each = (wrap(data.isel({_SEASON: at}), 1) for at in range(data.sizes[_SEASON]))
            return cls.through([cls.of(season) for season in each])
        if not matrices.is_split:
            A = plain(data["A"])
            return cls(np.broadcast_to(0.0, A.shape), {(FECUNDITY, False): A})
        parts = {str(name): plain(data[name]) for name in data if "to_stage" in data[name].dims}
        young = {
            (RATES.index(rate), path == "per_survivor"): born
            for rate, kind in BIRTHS.items()
            if kind in parts
            for path, born in births(parts, kind).items()
        }
        timing = tuple(plain(data[name]) for name in Durations._fields if name in data)
        return cls(parts["U"], young, timing)

    @classmethod
    def through(cls, seasons: Sequence[Rates]) -> Rates:
        """The rates of a year of seasons, split as `periodic` splits them."""
        each = ((rates.U, rates.born(FECUNDITY), rates.born(CLONAL)) for rates in seasons)
        U, F, C = split_product(each)
        young = {(FECUNDITY, False): F, (CLONAL, False): C}
        return cls(
            U, {key: young[key] for key in young if key in seasons[0].young}, (), (*seasons,)
        )

    def born(self, rate: int) -> Array:
        """F or C: the young of ``FECUNDITY`` or ``CLONAL``, per individual that starts the step."""
        paths = ((post, born) for (kind, post), born in self.young.items() if kind == rate)
        return sum((born @ self.U if post else born for post, born in paths), 0 * self.U)

    @property
    def durations(self) -> Durations | None:
        """How moves follow from survival, if they do."""
        return Durations(*(part[..., 0, :] for part in self.timing)) if self.timing else None

    @property
    def flows(self) -> Flows:
        """The same as `Ages` takes them, for rates that have durations."""
        assert self.durations is not None
        none = np.zeros(self.U.shape)
        direct, later = (
            sum((born for (_, post), born in self.young.items() if post == wanted), none)
            for wanted in (False, True)
        )
        return Flows(self.U, direct, later, self.durations)

    def with_moves_following(self, before: Rates, spared: Array) -> Rates:
        """These rates, changed from ``before``, with the moves that any durations now give."""
        if (durations := before.durations) is None:
            return self
        since, flows = durations.log_odds(before.U, before.A), self.flows
        finished = durations.finished * share(self.U.sum(axis=-2), before.U.sum(axis=-2))
        durations = durations._replace(finished=finished)
        return self._timed(
            *durations.followed(self.U, since, flows.direct, flows.per_survivor, spared)
        )

    def averaged(self, shares: Array, axis: int = 1) -> Rates:
        """The weighted mean along an axis, which is kept. Moves follow any durations."""
        mean = self.map(lambda part: np.average(part, axis, shares, keepdims=True))
        if self.seasons:
            return Rates.through(mean.seasons)
        if not self.timing:
            return mean
        flows = self.flows.averaged(shares, axis)
        return mean._timed(flows.U, flows.durations)

    @property
    def stationary(self) -> Rates:
        """The same with stationary ages, whose moves are quick to follow a change."""
        return replace(self, timing=(*self.timing[:-1], np.zeros(self.U.shape)))

    @property
    def leaving(self) -> Rates:
        """The rates of those whose time in a stage is up. Any with nowhere to go stay in U."""
        flows = self.flows
        U = flows.leaving
        rest = self.U.sum(axis=-2) + flows.durations.finished - U.sum(axis=-2)
        rest = np.where(flows.durations.duration > 1, rest.clip(min=0), 0)
        return Rates(U + rest[..., None, :] * np.eye(U.shape[-1]), self.young)

    def _timed(self, U: Array, durations: Durations) -> Rates:
        timing = tuple(np.broadcast_to(part[..., None, :], U.shape) for part in durations)
        return Rates(U, self.young, timing)

    @property
    def A(self) -> Array:
        """The projection matrices."""
        return sum((b @ self.U if post else b for (_, post), b in self.young.items()), self.U)

    @property
    def flat(self) -> Rates:
        """All the matrices along one leading axis."""
        return self.map(lambda part: part.reshape(-1, *part.shape[-2:]))

    @classmethod
    def by_site(cls, sites: Sequence[Rates]) -> Rates:
        """Those of (draw, time) at each site, as (draw, time, site)."""

        def joined(parts: Sequence[Array]) -> Array:
            return np.stack(parts, axis=2) if len(parts) > 1 else parts[0][:, :, None]

        young = {key: joined([site.young[key] for site in sites]) for key in sites[0].young}
        timing = zip(*(site.timing for site in sites), strict=True)
        seasons = tuple(map(cls.by_site, zip(*(site.seasons for site in sites), strict=True)))
        return cls(joined([site.U for site in sites]), young, tuple(map(joined, timing)), seasons)

    def map(self, function: Callable[[Array], Array]) -> Rates:
        """The same selection or average of every part."""
        young = {key: function(born) for key, born in self.young.items()}
        seasons = tuple(season.map(function) for season in self.seasons)
        return Rates(function(self.U), young, tuple(map(function, self.timing)), seasons)


@dataclass(eq=False, repr=False, kw_only=True)
class WholeYears(Posterior):
    """A fit of seasons whose matrices, and any that it builds, are the products of the seasons."""

    def built(
        self, fitted: xr.Dataset, shift: xr.Variable, rng: np.random.Generator | None = None
    ) -> tuple[xr.Dataset, Matrices]:
        rates, matrices = super().built(fitted, shift, rng)
        return rates, _product(self, matrices)


def in_whole_years(x: MatrixLike) -> MatrixLike:
    """``x`` with a step of a year, if it is a fit of seasons."""
    if not isinstance(x, Posterior) or x.season is None:
        return x
    members = {item.name: getattr(x, item.name) for item in fields(Posterior) if item.init}
    members["matrices"] = _product(x, x.matrices)
    return WholeYears(**members)


def _product(fit: Posterior, matrices: Matrices) -> Matrices:
    """The year's matrices, with the seasons' in their dataset so that selections keep them."""
    year, (column,) = fit.whole_years(matrices), fit.fitted_census.detail.account.seasons
    kept = matrices.dataset.sel({column: list(year.seasons or ())}).drop_vars(column)
    kept = kept.rename({column: _SEASON} | {name: f"{name}{_SEASON}" for name in kept})
    whole = {name: part.variable for name, part in year.dataset.items()}
    return wrap(kept.assign(whole), year.step, matrices.notes)
