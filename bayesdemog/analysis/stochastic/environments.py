"""How environments follow each other: observed ones resampled whole, or new years from a fit."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesdemog.analysis.inputs import MatrixLike, as_matrices, by_label
from bayesdemog.census.core import stands_for
from bayesdemog.core.arguments import one_of, refusal
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.eigen import dominant_triple, reachable
from bayesdemog.posterior.core import Posterior

type NewYears = Callable[[int, np.random.Generator, Index | None], Matrices]
# A word, a weight for each year, or a Markov matrix.
type Environments = str | Mapping[Any, float] | Sequence[float | Sequence[float]] | _Chances
type _Chances = Array | pd.Series | pd.DataFrame | xr.DataArray


@dataclass(frozen=True)
class YearChain:
    """The chance of each year, as a position along ``time``.

    Attributes
    ----------
    shares
        The long-run share of each year, which is also its chance of coming first.
    transition
        ``[i, j]`` is the chance that year i follows year j; None if years are independent.
    """

    shares: Array
    transition: Array | None = None

    @classmethod
    def even(cls, years: int) -> YearChain:
        """Independent, equally likely years."""
        return cls(np.full(years, 1 / years))

    def sample(self, length: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """One sequence of years."""
        if self.transition is None:
            return rng.choice(len(self.shares), size=length, p=self.shares)
        cumulative = self.transition.cumsum(axis=0)
        limits = (cumulative / cumulative[-1]).T.tolist()
        years = accumulate(
            rng.random(length - 1).tolist(),
            lambda year, chance: bisect_right(limits[year], chance),
            initial=int(rng.choice(len(self.shares), p=self.shares)),
        )
        return np.fromiter(years, dtype=np.int64, count=length)


def new_years(x: MatrixLike, environments: Environments) -> NewYears | None:
    """The fit's `Posterior.new_years` if ``environments`` is ``"new"``, and otherwise None.

    Where a life cycle's ``process_sd`` is all that varies, no year was ``"observed"``, so that too
    means new ones.
    """
    stated = isinstance(x, Posterior) and x.has_years and not x.has_year_effects
    if not (isinstance(environments, str) and environments in ("new", *["observed"] * stated)):
        return None
    if not isinstance(x, Posterior):
        raise InputError(
            'environments="new" draws years from fitted variances, so it needs the fit itself, '
            'made with random=["time"]. Use environments="observed" to resample these matrices.',
            key="environments",
        )
    return x.new_years


def years_apart(x: MatrixLike) -> list[str]:
    """The dimensions of a fit along which each of several years was fitted alone."""
    if not isinstance(x, Posterior):
        return []
    dims = (dim for dim in x.options.by if x.matrices.sizes.get(dim, 1) > 1)
    return [dim for dim in dims if stands_for(x.fitted_census, dim, "time")]


def fitted_apart(x: MatrixLike, effect: str) -> list[Note]:
    """A note if each year of a fit was estimated alone. ``effect`` says how that misleads."""
    if not years_apart(x):
        return []
    text = (
        "Each year was fitted alone, so its sampling error passes for environmental variation and "
        f'{effect}. Fit with random=["time"] to tell them apart.'
    )
    return [Note(text, serious=True, code="years-fitted-apart")]


def unused_variation(x: MatrixLike) -> list[Note]:
    """A note for resampled years, if the life cycle says that some rates vary beyond them."""
    if not (isinstance(x, Posterior) and x.life_cycle.layout.varying):
        return []
    text = (
        "The census's own years are used, so rates with a process_sd stay at their means. "
        'environments="new" lets them vary, in a fit that is pooled or has random=["time"].'
    )
    return [Note(text, serious=True, code="process-sd-unused")]


def environment_dimension(matrices: Matrices, over: str | None, infer: bool) -> str:
    """The dimension whose matrices follow each other: ``over``, or else ``time``.

    With ``infer``, a dimension that is the only one beside ``draw`` serves in place of ``time``.
    """
    dims = [dim for dim in matrices.dims if dim != "draw"]
    if over is not None:
        one_of(over, dims, "over")
        return over
    if "time" in dims:
        return "time"
    if infer and len(dims) == 1:
        return dims[0]
    raise InputError(
        'This needs a matrix for each year, along a dimension "time", but the '
        f'dimensions are {listing(matrices.dims) or "none"}. Fit with random=["time"] or '
        'by="time", or build Matrices(U, F, dims=["time"]).'
        + (" If another dimension holds the environments, name it with over=." if dims else ""),
        key="x",
    )


def as_years(
    x: MatrixLike, environments: Environments = "observed", over: str | None = None
) -> tuple[Matrices, YearChain]:
    """The matrices with their environments along ``time``, and the chain that they follow.

    ``environments`` gives the chances along ``over``, such as the time since fire. If there are
    years as well, each state meets a random one of them, so every pair becomes an environment.
    """
    matrices = as_matrices(x)
    if isinstance(environments, str):
        one_of(environments, ("observed", "new"), "environments")
    over = environment_dimension(matrices, over, infer=not isinstance(environments, str))
    chain = _chain(environments, matrices.dataset[over].to_index(), over)
    if over == "time":
        return matrices, chain
    crossed, years = [over, *["time"] * ("time" in matrices.dims)], matrices.sizes.get("time", 1)
    data = matrices.dataset.drop_vars(
        name
        for name, coord in matrices.dataset.coords.items()
        if {*coord.dims, name} & {over, "time"}
    )
    data = data.stack({"state and year": crossed}, create_index=False)
    data = data.rename({"state and year": "time"}).transpose(..., "time", *CELL)
    even = np.full((years, years), 1 / years)
    transition = None if chain.transition is None else np.kron(chain.transition, even)
    chain = YearChain(np.kron(chain.shares, even[0]), transition)
    return wrap(data, matrices.step, matrices.notes), chain


def _chain(environments: Environments, labels: pd.Index, dim: str) -> YearChain:
    """Equal chances for ``"observed"``, or the user's weights or Markov matrix, checked."""
    count, noun = len(labels), "year" if dim == "time" else "state"
    if isinstance(environments, str):
        return YearChain.even(count)
    chances = by_label(environments, labels, "environments", noun)
    if chances.shape not in ((count,), (count, count)):
        raise refusal(
            "environments",
            f'must be "observed", "new", {count} weights or a {count} × {count} Markov matrix, for '
            f"the {noun}s {listing(labels)}; not {environments!r}.",
        )
    if not (np.isfinite(chances).all() and (chances >= 0).all() and chances.any()):
        raise refusal(
            "environments", "must have chances that are finite, 0 or more, and not all 0."
        )
    if chances.ndim == 1:
        return YearChain(chances / chances.sum())
    return _markov(chances, labels, noun)


def _markov(transition: Array, labels: pd.Index, noun: str) -> YearChain:
    totals = transition.sum(axis=0)
    worst = int(np.abs(totals - 1).argmax())
    if abs(totals[worst] - 1) > 1e-6:
        by_rows = np.allclose(transition.sum(axis=1), 1)
        raise InputError(
            f'The column of environments for {noun} "{labels[worst]}" adds up to '
            f"{totals[worst]:.6g}. Each column holds the chances of the next {noun}, and must add "
            "up to 1." + (" The rows do, so transpose the matrix." if by_rows else ""),
            key="environments",
        )
    if not reachable(transition).all(axis=1).any():
        raise InputError(
            f"In environments, some {noun}s never lead to each other or to a common one, so the "
            f"long run would depend on the first {noun}. Link them, or analyse each set apart.",
            key="environments",
        )
    transition = transition / totals
    return YearChain(dominant_triple(transition)[1], transition)
