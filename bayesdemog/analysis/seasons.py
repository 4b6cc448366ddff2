"""Periodic models: the matrices of seasons, multiplied into those of a whole cycle."""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from bayesdemog.analysis.inputs import MatrixLike, as_matrices
from bayesdemog.core.arguments import number, one_of, refusal
from bayesdemog.core.errors import Note, warn_serious
from bayesdemog.matrices import CELL, Matrices, wrap
from bayesdemog.matrices.seasons import multiplied, products
from bayesdemog.posterior.core import Posterior


def periodic(
    seasons: Sequence[MatrixLike] | Mapping[str, MatrixLike] | Posterior,
    *,
    step: float | None = None,
) -> Matrices:
    """The matrices of a whole cycle of seasons: ``A = B_last ⋯ B_2 B_1`` (Caswell 2001, ch. 13).

    Parameters
    ----------
    seasons
        Fits or matrices with the same stages, in the order in which they act from the census on.
        A mapping names them; otherwise they are ``"1"``, ``"2"``, …. Draws are paired in order.
        Or the fit of a census that was read with ``seasons``, whose year starts at its last census.
    step
        The length of the cycle in years. By default it is the sum of the seasons' steps.

    Returns
    -------
    `Matrices` that keep the ``seasons``, for sensitivities with ``by="season"``. If every season is
    split, U is those who live through them all, C is the descendants by cloning alone, and F is
    every descendant with a sexual birth in its line.

    Examples
    --------
    >>> summer = Matrices([[0, 0], [0.5, 0.9]], [[0, 2], [0, 0]], step=0.5)
    >>> winter = Matrices([[0.25, 0], [0, 0.8]], [[0, 0], [0, 0]], step=0.5)
    >>> year = periodic({"summer": summer, "winter": winter})
    >>> year.A.values, year.step
    (array([[0.  , 0.5 ],
           [0.4 , 0.72]]), 1.0)
    """
    if isinstance(seasons, Posterior):
        if seasons.season is None:
            raise refusal("seasons", "is one fit, and its census was not read with seasons=.")
        seasons = seasons.whole_years(seasons.matrices).seasons or {}
    if isinstance(seasons, Sequence) and not isinstance(seasons, str):
        seasons = {str(place): season for place, season in enumerate(seasons, start=1)}
    if not isinstance(seasons, Mapping) or not seasons:
        raise refusal("seasons", "must be a list of matrices, or a mapping from names to them.")
    given = {str(name): as_matrices(season) for name, season in seasons.items()}
    cycle = multiplied(given, None if step is None else number(step, "step", positive=True))
    if step is None and len(given) > 1 and all(season.step == 1 for season in given.values()):
        text = (
            f"Each season has a step of one year, so the cycle lasts {cycle.step:g} years. If they "
            f"make up one year, give step=1; to confirm this length, give step={cycle.step:g}."
        )
        cycle.notes.append(note := Note(text, serious=True, code="seasons-of-a-year"))
        warn_serious([note])
    return cycle


def by_season(x: MatrixLike, by: str | None) -> Matrices:
    """The matrices of ``x``, or with ``by="season"`` those of its seasons along that dimension.

    Each season then also has the products of those before and after it, for `derivatives`.
    """
    matrices = as_matrices(x)
    if by is None:
        return matrices
    one_of(by, ("season",), "by")
    if not matrices.seasons:
        raise refusal("by", 'can be "season" only for the matrices that periodic returns.')
    seasons, split = list(matrices.seasons.values()), matrices.is_split
    datasets = [season.dataset if split else season.A.to_dataset() for season in seasons]
    if not all("fecundity" in data for data in datasets):  # its units must be the same throughout
        datasets = [data.drop_vars("fecundity", errors="ignore") for data in datasets]
    dims = (*matrices.dims, *CELL)
    for kind in "AU" if split else "A":
        factors = [(season.A if kind == "A" else season.U).data for season in seasons]
        befores = products(factors)
        afters = products([factor.swapaxes(-1, -2) for factor in factors[::-1]])[-2::-1]
        for place, data in enumerate(datasets):
            sides = {"before": befores[place], "after": afters[place].swapaxes(-1, -2)}
            datasets[place] = data.assign({f"{s} {kind}": (dims, p) for s, p in sides.items()})
    labels = pd.Index(list(matrices.seasons), name="season")
    stacked = xr.concat(datasets, labels, data_vars="all", fill_value=0.0)
    return wrap(stacked.transpose(*matrices.dims, "season", *CELL), matrices.step, matrices.notes)
