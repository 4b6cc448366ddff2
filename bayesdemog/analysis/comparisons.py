"""Rankings and contrasts, with the probability that they hold."""

from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.analysis.asymptotic import growth_rate
from bayesdemog.analysis.inputs import Label, MatrixLike, check_dimension, label_position
from bayesdemog.analysis.summaries import by_draw, summarize
from bayesdemog.core.errors import InputError, Note
from bayesdemog.core.runtime import stream
from bayesdemog.inference.meta_analysis import meta_regression
from bayesdemog.matrices import CELL
from bayesdemog.posterior.core import Posterior

_RANKED = (*CELL, "stage", "process", "loop")


def ranking(draws: xr.DataArray | xr.Dataset, *, prob: float = 0.95) -> pd.DataFrame:
    """`summarize`, with the chance that each quantity is the largest in absolute size.

    Parameters
    ----------
    draws
        The result of an analysis. Stages, entries, processes, loops and the variables of a Dataset
        are ranked within each site or year; if there are none, the sites or years are ranked.
    prob
        The probability inside each interval.

    Returns
    -------
    The summaries, most often first at the top, with ``first``, the share of draws in which the
    row leads (ties are shared), and ``mean_rank``. NaN ranks last. A note names the leader.

    Examples
    --------
    >>> draws = xr.DataArray([[6, 4], [7, 3], [2, 8], [9, 1]], dims=["draw", "stage"])
    >>> ranking(draws)["first"].tolist()
    [0.75, 0.25]
    """
    if not isinstance(draws, xr.DataArray | xr.Dataset):
        raise InputError("Give the result of an analysis, as in ranking(elasticity(fit)).")
    if isinstance(draws, xr.Dataset):  # an LTRE's totals are not among its causes
        staged = [name for name, array in draws.items() if set(array.dims) & set(_RANKED)]
        draws = draws[staged] if staged else draws
    table = summarize(draws, prob=prob)
    notes = table.attrs["notes"]
    arrays = list(draws.values()) if isinstance(draws, xr.Dataset) else [draws]
    sizes = np.abs(np.concatenate([by_draw(array)[0] for array in arrays], axis=1, dtype=float))
    groups = [dim for dim in table.index.names if dim not in (*_RANKED, "quantity", None)]
    if len(groups) == table.index.nlevels:
        groups = []
    group = table.groupby(groups, sort=False).ngroup().values if groups else np.zeros(len(table))
    first, mean_rank = np.empty((2, len(table)))
    for rows in (group == each for each in np.unique(group)):
        values = np.where(np.isnan(sizes[:, rows]), -1.0, sizes[:, rows])
        leads = (values >= values.max(axis=1, keepdims=True) * (1 - 1e-12)) & (values >= 0)
        first[rows] = (leads / leads.sum(axis=1, keepdims=True).clip(min=1)).mean(axis=0)
        mean_rank[rows] = pd.DataFrame(values).rank(axis=1, ascending=False).mean()
    table = table.assign(first=first, mean_rank=mean_rank).iloc[
        np.lexsort((mean_rank, -first, group))
    ]
    if len(sizes) > 1 and not groups:
        leader = table.index.to_frame().iloc[0]
        words = ", ".join(
            str(label) if name in ("quantity", 0) else f'{name} "{label}"'
            for name, label in leader.items()
            if label != ""
        )
        notes.append(Note(f"The largest is {words} in {first.max():.0%} of draws.", code="largest"))
    table.attrs["notes"] = notes
    return table


def contrast(
    draws: xr.Dataset | MatrixLike,
    *,
    along: str,
    reference: Label | None = None,
    ratio: bool = False,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Differences between groups, taken draw by draw, with their intervals.

    Parameters
    ----------
    draws
        The result of any analysis. A fit or `Matrices` stands for its λ. Given a fit whose groups
        each pool several sites, the sites are the replicates, and the intervals allow for them.
    along
        The dimension whose groups are compared.
    reference
        The group that the others are compared with. By default, every pair is compared.
    ratio
        Whether to divide instead of subtracting.
    prob
        The probability inside each interval.

    Returns
    -------
    The table of `summarize`, with rows such as ``"south - north"``, and ``greater``: the share of
    draws in which the first group's value exceeds the second's.
    """
    fit = draws if isinstance(draws, Posterior) else None
    if fit and along in fit.headline.dims and along not in fit.matrices.dims:
        draws = fit.headline  # groups of random sites, each at its typical one
    if not isinstance(draws, xr.DataArray | xr.Dataset):
        draws = growth_rate(draws)
    check_dimension(along, [dim for dim in draws.dims if dim != "draw"])
    labels = draws[along].to_index()
    if len(labels) < 2:
        raise InputError(f'A contrast needs at least two groups, but "{along}" has one.')
    pairs = list(combinations(range(len(labels)), 2))
    if reference is not None:
        base = label_position(reference, labels)
        pairs = [(base, group) for group in range(len(labels)) if group != base]
    names = [f"{labels[group]} {'/' if ratio else '-'} {labels[base]}" for base, group in pairs]
    bases, groups = (
        draws.reset_coords(drop=True).isel({along: list(side)}).assign_coords({along: names})
        for side in zip(*pairs, strict=True)
    )
    notes = list(draws.attrs.get("notes", []))
    if fit and fit.departures and "site_departure" in fit.departures and along in fit.options.by:
        groups = groups * np.exp(_site_shifts(fit, fit.departures, along, pairs))
        text = "The intervals allow for the differences among the sites within each group."
        notes.append(Note(text, code="sites-allowed-for"))
    with np.errstate(all="ignore"):
        change = groups / bases if ratio else groups - bases
    table = summarize(change.assign_attrs(notes=notes), prob=prob)
    greater = (groups > bases).where(groups.notnull() & bases.notnull())
    arrays = list(greater.values()) if isinstance(greater, xr.Dataset) else [greater]
    shares = [pd.DataFrame(by_draw(array)[0]).mean() for array in arrays]
    table["greater"] = np.concatenate(shares) if "draw" in draws.dims else np.nan
    return table


def _site_shifts(
    fit: Posterior, departures: xr.Dataset, along: str, pairs: list[tuple[int, int]]
) -> xr.Variable:
    """Draws of what other sites would add to the difference in log λ of each pair of groups."""
    values, variances = (
        departures[name].transpose(along, ..., "sites")
        for name in ("site_departure", "site_variance")
    )
    rng, draws = stream(fit.seed, "sites", along), fit.matrices.sizes["draw"]
    shifts = np.zeros((draws, len(pairs), *values.shape[1:-1]))
    for at, *place in np.ndindex(shifts.shape[1:]):
        y, errors = (part.values[list(pairs[at]), *place] for part in (values, variances))
        present = np.isfinite(y)
        if (shared := present.all(axis=0)).sum() > max(present.any(axis=0).sum() / 2, 1):
            # What a site does to both groups cancels.
            y, errors = (y[1] - y[0])[shared], errors.sum(axis=0)[shared]
            columns, combination = np.ones((len(y), 1)), np.ones(1)
        else:
            y, errors = y[present], errors[present]
            columns, combination = np.eye(2)[np.nonzero(present)[0]], np.array([-1, 1])
        if len(y) > len(combination) and present.any(axis=1).all():
            found = meta_regression(
                y, errors, columns, combination, float(departures["usual_sd"].mean())
            )
            shifts[:, at, *place] = (
                found.draws(draws, rng, known=found.variance[0])[0] - found.mean[0]
            )
    return xr.Variable(("draw", *values.dims[:-1]), shifts)
