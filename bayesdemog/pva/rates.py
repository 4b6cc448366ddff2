"""Stacks of matrices as plain arrays, and the checks of arguments that change them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog.analysis.vital_rates import BIRTHS, births, share
from bayesdemog.core.arguments import refusal
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, KeyPath
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.durations import Durations, Flows

MOST = 1e30  # populations are held here, far inside the range of a float
RATES = ("survival", "fecundity", "clonal")
SURVIVAL, FECUNDITY, CLONAL, SPARED = range(4)  # rows of multipliers; the last is 1 − harvest


@dataclass(frozen=True)
class Rates:
    """Matrices of shape ``(..., stage, stage)``.

    ``young[rate, post_breeding]`` is the young per parent, for ``FECUNDITY`` or ``CLONAL``.
    Post-breeding parents are the survivors, in the stage in which they end the step. A matrix
    that was not split has no survivors here, and all its flows count as young. ``timing``
    holds the arrays of any `Durations`, repeated down the rows to have the shape of U.
    """

    U: Array
    young: dict[tuple[int, bool], Array]
    timing: tuple[Array, ...] = ()

    @classmethod
    def of(cls, matrices: Matrices) -> Rates:
        """The rates with leading axes (draw, time), each of length 1 if the matrices lack it."""

        sizes = {dim: matrices.dataset.sizes.get(dim, 1) for dim in ("draw", "time", *CELL)}

        def plain(part: xr.DataArray) -> Array:
            return np.asarray(part.variable.set_dims(sizes), dtype=float)

        data = matrices.dataset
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

    @property
    def durations(self) -> Durations | None:
        """How moves follow from survival, if they do."""
        return Durations(*(own[..., 0, :] for own in self.timing)) if self.timing else None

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

        young = {key: joined([own.young[key] for own in sites]) for key in sites[0].young}
        timing = zip(*(own.timing for own in sites), strict=True)
        return cls(joined([own.U for own in sites]), young, tuple(map(joined, timing)))

    def map(self, function: Callable[[Array], Array]) -> Rates:
        """The same selection or average of every part."""
        young = {key: function(born) for key, born in self.young.items()}
        return Rates(function(self.U), young, tuple(map(function, self.timing)))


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
