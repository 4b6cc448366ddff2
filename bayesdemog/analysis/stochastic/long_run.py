"""The growth rate that a fit's verdict is about."""

import numpy as np
import xarray as xr

from bayesdemog.analysis.asymptotic import growth_rate
from bayesdemog.analysis.stochastic.ages import growth_through_years
from bayesdemog.core.arrays import Array, by_group
from bayesdemog.core.runtime import stream
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import TYPICAL, select

_NEW_YEARS = 200  # for each draw of long-run growth


def long_run_growth(fit: Posterior) -> xr.DataArray:
    """Draws of the growth rate that is the finding, for each group.

    With year effects it is the stochastic growth rate over new years, at the typical site, and
    comes from at most a thousand draws. A fit that pools its years is shifted to allow for others.
    """
    if fit.has_years and "long run" not in fit.derived:
        fit.derived["long run"] = _over_new_years(fit)
    growth: xr.DataArray = fit.derived["long run"] if fit.has_years else growth_rate(fit.headline)
    if fit.departures is None or "year_shift" not in fit.departures:
        return growth
    shift = fit.departures["year_shift"].variable[: len(growth)]
    return growth.copy(data=growth * np.exp(shift)).rename("stochastic_growth_rate")


def _over_new_years(fit: Posterior) -> xr.DataArray:
    A = fit.headline.A
    count = int(np.clip(2e7 // (_NEW_YEARS * A[0].size), 200, 1000))
    count = 250 if "duration" in fit.headline.dataset else count  # each year is solved for
    template = A.isel(draw=slice(count), to_stage=0, from_stage=0, drop=True)
    groups = [_of_group(select(fit, labels), len(template)) for labels, _ in by_group(template)]
    growth = np.stack(groups, axis=-1).reshape(template.shape)
    if fit.census is None and not np.ptp(A.values, axis=0).any():
        growth[:] = growth.mean()  # the draws differ only in the luck of their years
    return template.copy(data=growth).rename("stochastic_growth_rate")


def _of_group(fit: Posterior, draws: int) -> Array:
    fit = select(fit, {"site": TYPICAL}) if "site" in fit.matrices.dims else fit
    rng = stream(fit.seed, "long-run growth")
    batches = np.array_split(np.arange(draws), -(-draws // 100))
    years = (fit.new_years(_NEW_YEARS, rng, chosen, balanced=True) for chosen in batches)
    return np.concatenate([growth_through_years(matrices) for matrices in years])
