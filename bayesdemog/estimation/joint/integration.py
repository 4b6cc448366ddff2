"""Integrated models: a fit's draws, weighed by how well they explain counts of the population.

The draws from all the other evidence are the prior of this stage. So counts join any fit, whatever
its candidates and effects, and they inform the rates from other studies too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayesdemog.census.rows.times import integer_times, is_step
from bayesdemog.census.searches import Searches
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import UNCONVERGED, InputError, Note, listing
from bayesdemog.core.runtime import one_thread, stream
from bayesdemog.evidence.abundance import Abundance, without_slips
from bayesdemog.evidence.recapture.timeline import step_length
from bayesdemog.inference.importance import importance_sample
from bayesdemog.inference.metropolis import metropolis_sample
from bayesdemog.inference.newton import Function, find_mode
from bayesdemog.inference.sample import Sample, chunks
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.matrices import wrap
from bayesdemog.matrices.eigen import dominant_triple
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.options import Options
from bayesdemog.rates.recapture.population import (
    Dynamics,
    Series,
    drawn_numbers,
    log_likelihood,
    replayed_counts,
)

# The scales of half-normal priors: of a count's and a year's coefficient of variation, and of the
# immigrants of one step as a share of the mean count.
_SCALES = np.array([0.3, 0.2, 0.5])
_MOST_STAGES, _MOST_STEPS = 60, 500
_POOL, _LEAST_POOL = 3, 6000  # draws from the other evidence: for each one wanted, and in all
_FEW_DISTINCT = 300  # effective draws of the rates, below which a larger pool is tried
_BIAS_SD = 0.3  # of the prior of a steady gap between the rates and the counts, in log λ
_GAP_DRAWS = 500
_UNLIKELY = 0.05  # the two-sided chance at which such a gap is told


def integrated(
    fit_rest: Callable[[Options], Posterior], cycle: LifeCycle, options: Options
) -> Posterior:
    """Fit with the counts, given a way to fit without them."""
    abundance = options.abundance
    assert abundance is not None
    _refuse_misuse(cycle, options)
    size = max(_POOL * options.draws, _LEAST_POOL)
    for more in 1, 6:
        pool = fit_rest(replace(options, draws=more * size))
        counts = _Counts(pool, abundance, options.immigration)
        rng = stream(options.seed, "abundance", abundance.counts.tolist())
        with one_thread():
            sample = counts.sample(options.draws, rng)
        picked = counts.picked(sample.theta)
        repeats = np.bincount(picked)
        # Pairs of draws that share their rates tell the size of the pool that the counts leave.
        distinct = len(picked) ** 2 / max((repeats * (repeats - 1)).sum(), 1)
        if distinct > _FEW_DISTINCT or pool.matrices.A.size > 2e7:
            break
    with one_thread():
        population, gap = counts.population(sample.theta, rng), counts.gap(sample.theta, rng)
        replay = counts.replay(sample.theta, gap, rng)
    members: dict[str, Any] = {"population": population, "replay": replay}
    for name in "matrices", "typical", "rates", "process":
        if (own := getattr(pool, name)) is not None:
            data = getattr(own, "dataset", own).isel(draw=picked)
            members[name] = data if own.__class__ is xr.Dataset else wrap(data, own.step, own.notes)
    if pool.departures is not None:
        members["departures"] = pool.departures.isel(draw=picked, missing_dims="ignore")
    if options.immigration:
        members["rates"]["immigration"] = "draw", counts.immigrants(sample.theta)
    notes = [*pool.notes, *abundance.notes, *counts.notes(sample, gap, distinct)]
    settled = replace(pool.options, draws=options.draws)
    return replace(pool, **members, notes=notes, options=settled).settled()


def realised_growth(fit: Posterior) -> xr.DataArray:
    """Draws of the growth a step in the true numbers: their log-linear trend over all the years.

    Its doubt is that of those years' numbers, so it tells what happened, and is no forecast.
    """
    assert fit.abundance is not None
    steps = np.arange(fit.abundance.sizes["time"])
    weights = xr.DataArray((steps - steps.mean()) / (len(steps) * steps.var()), dims="time")
    slope = xr.dot(xr.apply_ufunc(np.log, fit.abundance.clip(0.5)), weights, dim="time")
    growth: xr.DataArray = xr.apply_ufunc(np.exp, slope)
    return growth.rename("realised_growth_rate")


def _refuse_misuse(cycle: LifeCycle, options: Options) -> None:
    if options.by or "site" in options.random:
        raise InputError(
            "Counts are of one population, so abundance cannot go with by or with site effects. "
            "Fit each group apart, with its own counts.",
            key="abundance",
        )
    if not cycle.reproduction:
        text = "Counts cannot be explained without births. Give the life cycle its reproduction."
        raise InputError(text, key=("life_cycle", "reproduction"))
    if (size := len(cycle.stage_names)) > _MOST_STAGES:
        text = f"With abundance a life cycle can have {_MOST_STAGES} stages, and this has {size}."
        raise InputError(f"{text} Use fewer.", key="abundance")


def stages_of(cycle: LifeCycle, names: tuple[str, ...] | None, key: str | tuple[str, str]) -> Array:
    """1 for each state of the matrices that is in one of the stages, by default those followed."""
    layout, chosen = cycle.layout, cycle.layout.followed & (names is None)
    if names is None and layout.unseen is not None:
        chosen[layout.index(layout.unseen)] = False
    for name in names or ():
        chosen[layout.find(name, key)] = True
    chosen |= not chosen.any()
    return (chosen if cycle.crossing is None else chosen[cycle.crossing.stage]).astype(float)


class _Counts:
    """The posterior of a draw's rank in λ, as a normal score, and of the logs of `_SCALES`."""

    def __init__(self, pool: Posterior, abundance: Abundance, immigration: bool | str) -> None:
        cycle, self._source, self._stages = pool.life_cycle, abundance.source, pool.matrices.stages
        trusted, self._slips = without_slips(abundance)
        self._times, self._series = _series(abundance, trusted, cycle, pool)
        data = pool.matrices.dataset
        data = data.mean("time") if "time" in data.dims else data
        self._U, none = data["U"].values, np.zeros(data["U"].shape)
        births, self._with_parents = (
            sum((data[name].values for name in names if name in data), none)
            for names in (("F", "C"), ("F_per_survivor", "C_per_survivor"))
        )
        self._born = np.maximum(births - self._with_parents @ self._U, 0)
        self._growth, stable, _ = dominant_triple(self._U + births)
        self._stable, self._order = np.nan_to_num(stable), self._growth.argsort(kind="stable")
        typical = self._stable.mean(axis=0)
        if not typical @ self._series.counted > 1e-9:
            text = (
                "abundance counts only stages that the life cycle soon empties. Check its stages."
            )
            raise InputError(text, key=("abundance", "stages"))
        into = self._series.counted
        if isinstance(immigration, str):
            into = stages_of(cycle, (immigration,), "immigration")
        into = into * (typical + 1e-12)
        self._into = into / into.sum() * bool(immigration)
        self._free = np.array([abundance.errors is None, True, bool(immigration)])

    def picked(self, theta: Array) -> Index:
        ranks = (ndtr(theta[0]) * len(self._order)).astype(np.intp)
        return self._order[ranks.clip(0, len(self._order) - 1)]

    def _values(self, theta: Array) -> Array:
        values = np.zeros((len(_SCALES), theta.shape[1]))
        values[self._free] = _SCALES[self._free, None] * np.exp(theta[1:].clip(-30, 5))
        return values

    def immigrants(self, theta: Array) -> Array:
        return np.asarray(self._values(theta)[2] * np.nanmean(self._series.counts))

    def _dynamics(self, theta: Array, bias: Array | float = 0.0) -> Iterator[Dynamics]:
        factor = np.exp(bias + np.zeros(theta.shape[1]))
        for part in chunks(theta.shape[1], self._U[0].size * 4):
            own, at = theta[:, part], self.picked(theta[:, part])
            rates = (array[at] for array in (self._U, self._born, self._with_parents, self._stable))
            arrivals = self.immigrants(own)[:, None] * self._into
            yield Dynamics(*rates, arrivals, *self._values(own)[:2], factor[part])  # type: ignore[call-arg]

    def log_density(self, theta: Array, bias: Array | float = 0.0) -> Array:
        with np.errstate(all="ignore"):
            parts = self._dynamics(theta, bias)
            fit = np.concatenate([log_likelihood(self._series, part) for part in parts])
            return fit - theta[0] ** 2 / 2 + (theta[1:] - np.exp(2 * theta[1:]) / 2).sum(axis=0)

    def sample(self, draws: int, rng: np.random.Generator) -> Sample:
        size = int(self._free.sum())
        # The density is not smooth in the rank, so the start is the mode at the median draw.
        mode = find_mode(
            lambda own: self.log_density(np.pad(own, ((1, 0), (0, 0)))),
            -np.ones(size),
            np.ones(size),
        )
        centre = np.append(0, mode.theta)
        root = np.diag(np.append(1, np.sqrt(np.diag(mode.covariance)).clip(0.3, 1.2)))
        return _sampled(self.log_density, centre, root, draws, rng)

    def gap(self, theta: Array, rng: np.random.Generator) -> int:
        """1 if the counts clearly grew faster than the rates allow, −1 if slower, and else 0.

        A yearly factor with a wide spread can hide a steady gap, so the gap gets a parameter.
        """

        def log_density(both: Array) -> Array:
            return self.log_density(both[1:], both[0]) - (both[0] / _BIAS_SD) ** 2 / 2

        logs = np.log(self._series.sizes[[0, -1]])
        trend = np.diff(logs).item() / (len(self._series.counts) - 1)
        guess = np.clip(trend - np.log(np.median(self._growth) + 1e-9), -1, 1)
        centre = np.array([guess * (not self._into.any()), 0, *np.median(theta[1:], axis=1)])
        root = np.diag([0.08, *np.ones(len(theta))])
        above = (_sampled(log_density, centre, root, _GAP_DRAWS, rng).theta[0] > 0).mean()
        return int(above > 1 - _UNLIKELY / 2) - int(above < _UNLIKELY / 2)

    def replay(self, theta: Array, gap: int, rng: np.random.Generator) -> pd.DataFrame:
        """What `Posterior.replay` holds."""
        drawn = [replayed_counts(self._series, part, rng) for part in self._dynamics(theta)]
        ends = np.quantile(np.concatenate(drawn), [0.5, 0.025, 0.975], axis=0)
        columns = {"time": integer_times(self._times, self._times), "seen": self._series.counts}
        columns |= dict(zip(("expected", "lower", "upper"), ends, strict=True))
        words = f"the rates give {'fewer' if gap > 0 else 'more'} than were counted"
        return pd.DataFrame(columns).assign(gap=words * bool(gap))

    def population(self, theta: Array, rng: np.random.Generator) -> xr.Dataset:
        """What `Posterior.population` holds."""
        dynamics, series = list(self._dynamics(theta)), self._series
        numbers = np.concatenate([drawn_numbers(series, part, rng) for part in dynamics])
        arrivals = np.concatenate([(d.family @ d.immigrants[..., None])[..., 0] for d in dynamics])
        count_error, year_error, _ = self._values(theta)
        arrays: dict[str, Any] = {
            "abundance": (("draw", "time"), numbers @ series.counted),
            "count": ("time", series.counts),
            "last": (("draw", "stage"), numbers[:, -1]),
            "arrivals": (("draw", "stage"), arrivals),
            "year_error": ("draw", year_error),
        }
        if series.errors is None:
            arrays["count_error"] = "draw", count_error
        times = integer_times(self._times, self._times)
        return xr.Dataset(arrays, {"time": times, "stage": self._stages})

    def notes(self, sample: Sample, gap: int, distinct: float) -> Iterator[Note]:
        yield from self._slips
        if not sample.reliable:
            text = "The fit did not converge: the counts could not be joined to the rates."
            yield Note(f"{text} Check their stages and times.", serious=True, code=UNCONVERGED)
        if gap:
            counts = self._series.sizes
            trend = (counts[-1] / counts[0]) ** (1 / (len(counts) - 1))
            why = "Check the reproduction, and which stages were counted."
            if gap > 0 and not self._into.any():
                why = "If individuals come from elsewhere, give immigration=True."
            text = (
                f"The counts and the rates disagree: numbers changed by about {trend:.2f} a step, "
                f"and the rates alone give {np.median(self._growth):.2f}. The fit is a compromise "
                f"that suits neither. {why}"
            )
            yield Note(text, serious=True, code="counts-disagree")
        if distinct <= _FEW_DISTINCT:
            text = (
                f"The counts leave only about {distinct:.0f} distinct draws of the rates, so the "
                "ends of intervals are rough. Raise draws."
            )
            yield Note(text, serious=distinct < _FEW_DISTINCT / 3, code="few-distinct-draws")
        if self._into.any():
            text = (
                f"Immigrants enter {listing(np.array(self._stages)[self._into > 0])}. They are "
                f"whatever {self._source} has beyond what the rates explain, so they also stand "
                "for any birth or survival that the life cycle leaves out."
            )
            yield Note(text, code="immigrants-by-difference")


def _sampled(
    log_density: Function, centre: Array, root: Array, draws: int, rng: np.random.Generator
) -> Sample:
    sample = importance_sample(log_density, centre, root, draws, rng)
    return sample if sample.reliable else metropolis_sample(log_density, centre, root, draws, rng)


def _series(
    abundance: Abundance, trusted: Array, cycle: LifeCycle, pool: Posterior
) -> tuple[Array, Series]:
    """The time of every step from the first count to the last, and the counts on them."""
    step = step_length(Searches("census", abundance.times.tolist(), [], None), cycle.step)
    searches = pool.census and pool.census.detail.account.searches
    if (
        searches
        and abundance.times[0] <= searches.times[-1]
        and searches.times[0] <= abundance.times[-1]
    ):
        step = step_length(searches, cycle.step)
    spans = np.diff(abundance.times) / step
    steps = np.maximum(spans.round(), 1).astype(np.intp)
    if not is_step(spans - steps + 1, 1).all() or steps.sum() > _MOST_STEPS:
        raise InputError(
            f"The times of {abundance.source} must be whole steps of {step:g} apart, and span at "
            f"most {_MOST_STEPS}. They are {listing(f'{t:g}' for t in abundance.times)}. Give one "
            "count for each census, or change the life cycle's step.",
            key=("abundance", "time"),
        )
    at = np.append(0, steps.cumsum())
    counts, errors = np.full((2, at[-1] + 1), np.nan)
    counts[at], errors[at] = trusted, abundance.errors
    counted = stages_of(cycle, abundance.stages, ("abundance", "stages"))
    series = Series(counts, counted, None if abundance.errors is None else errors)
    return np.interp(np.arange(len(counts)), at, abundance.times), series
