"""Draws of matrices from published rates and their standard errors."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from bayesdemog.analysis.inputs import MatrixLike, as_matrices
from bayesdemog.analysis.vital_rates import RATES, rates_of, with_rates
from bayesdemog.core.arguments import MOST_DRAWS, one_of, several, whole_number
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.core.runtime import resolve_seed, stream
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.labels import oriented
from bayesdemog.matrices.states import move_position, stage_position
from bayesdemog.posterior.options import require_room

type Errors = Mapping[str, float] | Mapping[tuple[str, str], float] | ArrayLike

_YEARS = ("time", "year", "years")  # names of the dimension


def draw_matrices(
    x: MatrixLike,
    *,
    survival_se: Errors | None = None,
    growth_se: Errors | None = None,
    fecundity_se: Errors | None = None,
    clonal_se: Errors | None = None,
    shared: str | Sequence[str] | None = None,
    draws: int = 4000,
    seed: int | None = None,
) -> Matrices:
    """Add a ``draw`` dimension to published matrices, from the standard errors of their rates.

    Survival is drawn from a beta distribution, each stage's growth from a Dirichlet, and
    fecundity from a gamma, all independently and with the published means (Morris and Doak 2002,
    ch. 8). A rate without a standard error stays fixed.

    Parameters
    ----------
    x
        Split `Matrices` without draws.
    survival_se, fecundity_se, clonal_se
        A mapping from stages, or an array that broadcasts to ``(..., from_stage)``. Fecundity is
        a stage's offspring of all kinds, per survivor in post-breeding matrices. In a fit's
        ``averaged`` or ``separate`` it is in the units of the fit's ``rates``.
    growth_se
        A mapping from ``(from, to)`` moves, or an array like U, for the chance of a move given
        survival. One spread serves each stage, set so that the given variances keep their sum.
    shared
        The dimensions whose matrices share one error, so that a draw takes the same quantile of a
        rate in all of them. By default one standard error for all years is that of their mean, and
        is shared along ``time``; a table with one for each year gives errors that are independent,
        and average out. ``[]`` shares none.
    draws, seed
        The number of draws, and the seed that repeats them.

    Returns
    -------
    The drawn matrices. Standard errors that have labels are matched by them, whatever their order;
    axes named ``"from"`` and ``"to"`` may come either way round, as in `Matrices`.
    """
    matrices, draws = as_matrices(x), whole_number(draws, "draws", most=MOST_DRAWS)
    if "draw" in matrices.dims:
        raise InputError("These matrices already have draws. Give the published point values.")
    require_room(draws, len(matrices.stages), math.prod(matrices.sizes.values()))
    given = dict(zip(RATES, (survival_se, growth_se, fecundity_se, clonal_se), strict=True))
    means, seed, drawn = rates_of(matrices), resolve_seed(seed), {}
    text = "Rates are drawn independently; those without a standard error are fixed."
    notes = [Note(text, code="independent-errors")]
    for dim in several(shared):
        one_of(dim, matrices.dims, "shared")
    years = [d for d, size in matrices.sizes.items() if size > 1 and d.casefold() in _YEARS]
    for name, errors in given.items():
        if errors is None:
            continue
        if name not in means:
            raise InputError(f"{name}_se has no rate to apply to: these matrices have no C.")
        mean = means[name].values
        se, varying = _errors(errors, name, means[name], matrices.stages)
        along = several(shared) if shared is not None else [d for d in years if d not in varying]
        axes = [axis for axis, dim in enumerate(matrices.dims, start=1) if dim in along]
        if axes:
            text = f"{name}_se gives one error in a draw, shared along {listing(along)}."
            notes.append(Note(text, code="shared-errors"))
        if not set(years) <= set(along):
            text = (
                f"{name}_se gives each year an error of its own, and these average out. If it is "
                f'that of the mean over years, give shared="{years[0]}".'
            )
            notes.append(Note(text, code="errors-by-year"))
        # The means are in the stream's label, so that two studies with one seed stay independent.
        rng = stream(seed, "published", name, mean.tobytes().hex())
        gammas = _Gammas(rng, draws, axes)
        if name == "growth":
            drawn[name] = _dirichlet(mean, se, gammas, name, matrices.stages, notes)
        elif name == "survival":
            fates, errors = np.stack([mean, 1 - mean], axis=-2), np.stack([se, se], axis=-2)
            fates = _dirichlet(fates.clip(0), errors, gammas, name, matrices.stages, notes)
            drawn[name] = np.where(se > 0, fates[..., 0, :], mean)
        else:
            shape = np.divide(mean, se, out=np.ones(mean.shape), where=se > 0) ** 2
            drawn[name] = mean * np.where(se > 0, gammas.draw(shape, se > 0) * (1 / shape), 1)
    if not drawn:
        raise InputError('Give at least one standard error, such as survival_se={"adult": 0.02}.')
    warn_serious(notes)
    repeated = matrices.dataset.expand_dims(draw=draws)
    parts = with_rates({str(name): part.values for name, part in repeated.items()}, drawn)
    return wrap(repeated.copy(data=parts), matrices.step, [*matrices.notes, *notes])


@dataclass(frozen=True)
class _Gammas:
    """Gamma variates, with the draws first, whose quantiles are equal along the shared axes."""

    rng: np.random.Generator
    draws: int
    shared: list[int]

    def size(self, shape: Array) -> list[int]:
        """The shape of the independent random numbers."""
        sizes = enumerate([self.draws, *shape.shape])
        return [1 if axis in self.shared else size for axis, size in sizes]

    def draw(self, shape: Array, needed: Flags) -> Array:
        if not self.shared:
            return self.rng.gamma(shape, size=self.size(shape))
        variates = np.ones((self.draws, *shape.shape))
        quantiles = np.broadcast_to(self.rng.random(self.size(shape)), variates.shape)
        variates[:, needed] = gammaincinv(shape[needed], quantiles[:, needed])
        return variates


def _errors(
    given: Any, name: str, rate: xr.DataArray, stages: list[str]
) -> tuple[Array, set[Hashable]]:
    """The standard errors in the rate's shape, and the dimensions along which they were given."""
    locate: Any = move_position if name == "growth" else stage_position
    mean, se, varying = rate.values, np.zeros(rate.shape), set()
    try:
        if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
            if name == "growth" and given.index.nlevels == 2:  # its levels may be named (to, from)
                outer, inner = (str(n).casefold().removesuffix("_stage") for n in given.index.names)
                given = given.swaplevel() if outer == "to" or inner == "from" else given
            given = given.to_dict()
        if isinstance(given, Mapping):
            for key, value in given.items():
                se[..., *np.atleast_1d(locate(key, stages, f"{name}_se"))] = value
                varying |= _given_along(value, rate.dims[: -2 if name == "growth" else -1])
        else:
            se[...] = table = _by_label(oriented(given), rate)
            varying = _given_along(table, rate.dims)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name}_se must be a mapping, or numbers that fit the shape {mean.shape} and have the "
            "matrices' own labels or none."
        ) from None
    for wrong, fault in (
        (~np.isfinite(se) | (se < 0), "must be finite and 0 or more"),
        ((se > 0) & (mean == 0), "must be 0 where the rate itself is 0"),
    ):
        if wrong.any():
            stage = stages[np.argwhere(wrong)[0, -1]]
            raise InputError(f'{name}_se {fault}, but is {se[wrong][0]:g} for stage "{stage}".')
    return se, varying


def _given_along(values: Any, dims: tuple[Hashable, ...]) -> set[Hashable]:
    """Those of the dimensions along which some values need no broadcasting."""
    return {dim for dim, size in zip(dims[::-1], np.shape(values)[::-1], strict=False) if size > 1}


def _by_label(given: Any, rate: xr.DataArray) -> Any:
    """A labelled table or array in the order of the rate; any other as it is."""
    if isinstance(given, pd.DataFrame) and rate.ndim > 1:
        axes = dict(zip(rate.dims[-2:], given.axes, strict=True))
        named = {dim: list(at) for dim, at in axes.items() if not isinstance(at, pd.RangeIndex)}
        if tuple(axes) == CELL and "from_stage" in named:  # unnamed rows follow the columns
            named.setdefault("to_stage", named["from_stage"])
        given = xr.DataArray(given.to_numpy(), named, list(axes))
    if not isinstance(given, xr.DataArray):
        return given
    given = given.rename(stage="from_stage") if "stage" in given.dims else given
    if not set(given.dims) <= set(rate.dims):
        return given
    for dim in given.indexes.keys() & rate.indexes.keys():
        labels = [str(label) for label in given.indexes[dim]]
        given = given.isel({dim: [labels.index(str(label)) for label in rate.indexes[dim]]})
    return given.variable.set_dims(rate.dims)


def _dirichlet(
    mean: Array, se: Array, gammas: _Gammas, name: str, stages: list[str], notes: list[Note]
) -> Array:
    """Draws of columns of probabilities, each with the variance ``p(1 − p) / (size + 1)``."""
    widest = np.where(se > 0, mean * (1 - mean), 0)
    wanted = (se**2).sum(axis=-2, keepdims=True)
    uncertain = wanted > 0
    size = np.divide(widest.sum(-2, keepdims=True), wanted, out=wanted + 2, where=uncertain) - 1
    if (size <= 0).any():
        stage = stages[np.argwhere(size <= 0)[0, -1]]
        raise InputError(
            f'{name}_se is too large for stage "{stage}": a probability p cannot have a standard '
            "error of sqrt(p (1 − p)) or more. Check that it is not a standard deviation."
        )
    if (np.abs(np.sqrt(widest / (size + 1)) - se) > 0.2 * se).any():
        text = "A stage's moves share one spread, so some growth_se are missed by more than 20%."
        notes.append(Note(text, serious=True, code="growth-se-missed"))
    # Gamma variates of a small shape underflow, so draw their logarithms.
    shape = mean * size
    with np.errstate(all="ignore"):
        logs = np.log(gammas.draw(shape + 1, uncertain & (mean > 0)))
        logs -= gammas.rng.exponential(size=gammas.size(shape)) / shape
        weights = np.exp(logs - logs.max(axis=-2, keepdims=True))
        return np.where(uncertain, weights / weights.sum(axis=-2, keepdims=True), mean)
