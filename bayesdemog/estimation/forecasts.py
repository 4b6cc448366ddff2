"""How a fit with year effects goes on: its years' persistence, its drift and its regulation.

The growth of the years seen is a series for the model in `rates/gompertz.py`. That gives each draw
a long-run growth at any numbers, which it reaches by shifting all its rates together, in the
proportions by which a good year differs from a bad one. All of it follows from the saved process.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.analysis.stochastic.environments import years_apart
from bayesdemog.analysis.stochastic.lyapunov import growth_through_years
from bayesdemog.core.arrays import Array, Flags, Index
from bayesdemog.core.errors import InputError, failures, suggest
from bayesdemog.core.runtime import stream
from bayesdemog.estimation.counts.surveys import counted_states
from bayesdemog.estimation.pipeline import run
from bayesdemog.estimation.review.totals import census_totals
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.eigen import dominant_triple
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.process import fixed_shift, new_year_shifts
from bayesdemog.posterior.selection import chosen_labels, chosen_rows, select
from bayesdemog.rates import gompertz
from bayesdemog.rates.catalogue import checked_choice

FEWEST_INTERVALS = 3
_MOST_DRAWS = 2000  # of the fit that is made for a forecast
_NUDGES = np.array([-3, -1, 0, 1, 2.5])  # in standard deviations of a year's growth
_YEARS = 40  # new ones for each draw, from which its response to the nudges is found
_WORST = 0.01  # the least growth that one year is taken to have


@dataclass(frozen=True)
class Feedback:
    """Density dependence in each of the chosen draws.

    Attributes
    ----------
    ends
        The typical year's matrices at the low numbers, at the high, and as far again above those.
        Below the low numbers, rates improve no further.
    numbers
        By draw: the low numbers, those at which the rates are the typical year's, and the high.
    counted
        Each stage's part in the numbers.
    logarithmic
        Rates follow the log of the numbers on their link scales, and not the numbers themselves.
    """

    ends: list[Matrices]
    numbers: Array
    counted: Array
    logarithmic: bool


@dataclass(frozen=True)
class Forecast:
    """The new years of the chosen draws of ``posterior``, and what the ``feedback`` adds to them.

    ``persistence`` is each draw's correlation between successive years, and ``last_year`` the
    last one seen, in standard deviations. ``regulated`` says which draws have a level.
    """

    posterior: Posterior
    persistence: Array
    last_year: Array
    feedback: Feedback | None = None
    regulated: Flags | None = None


def intervals_of(fit: Posterior) -> int:
    """How many intervals with known fates the selected part of the census has, in each season."""
    if (times := fit.fitted_census.transitions.get("time")) is None:
        return 1
    seasons = fit.matrices.sizes[fit.season] if fit.season else 1
    return times[chosen_rows(fit) & ~np.isnan(fit.staged.survival)].nunique() // seasons


def with_year_effects(fit: Posterior, *, progress: bool = True) -> Posterior:
    """The same model with year effects, which the fit then keeps. Failure raises `InputError`."""
    if "with years" not in fit.derived:
        options = fit.options
        checked_choice(options.candidates, options.priors)  # a loaded fit lacks the user's curves
        random, draws = (*options.random, "time"), min(options.draws, _MOST_DRAWS)
        by = tuple(dim for dim in options.by if dim not in years_apart(fit))
        options = replace(options, sampler="auto", by=by, random=random, draws=draws)
        whole = run(fit.census, fit.life_cycle, options, progress=progress)
        if failed := failures(whole.notes):
            raise InputError(failed[0])
        fit.derived["with years"] = select(whole, chosen_labels(fit))
    return fit.derived["with years"]


def numbers_by_year(fit: Posterior) -> pd.DataFrame:
    """The numbers at the start of each interval (rows), by site (columns), of a fit with years.

    With counts they are the estimated true numbers, of which the census may follow only a sample.
    """
    if (population := fit.whole_population) is not None:
        true = population["abundance"].mean("draw").clip(0.5).to_series()
        return true[true.index.isin(fit.matrices.dataset["time"].values)].to_frame()
    rows = fit.fitted_census.transitions[chosen_rows(fit, ignoring=fit.options.random)]
    cells = [rows["time"], rows.get("site", np.zeros(len(rows)))]
    return fit.fitted_census.individuals(rows=rows).groupby(cells).sum().unstack()


def counted_stages(fit: Posterior) -> Array:
    """Each stage's part in the numbers: those of any counts, or else of the census."""
    if fit.options.abundance and fit.population is not None:
        return counted_states(fit.life_cycle, fit.options.abundance)
    return fit.life_cycle.followed.astype(float)


def forecasts(
    fit: Posterior, draws: Index, density: str | None, numbers: float = np.nan
) -> tuple[Forecast, Forecast]:
    """The forecast of one population with a ``density``, and that of its rates as fitted.

    ``density`` is None, ``"fitted"``, or the covariate that holds the numbers. For ``"fitted"``,
    ``numbers`` are those that the area simulated held at the last census.
    """
    assert fit.process is not None
    rng, chosen = stream(fit.seed, "forecast"), replace(fit, process=fit.process.isel(draw=draws))
    nudge, usual = _good_year(chosen, rng)
    # The prior is of yearly changes. A life that needs shorter steps is taken to change as fast.
    years = max(fit.matrices.step, 1)
    series, seen = _series(fit, usual, years)
    dynamics = series.draws(len(draws), rng).over(years)
    persistence = with_stated_persistence(fit, dynamics.persistence)
    plain = Forecast(chosen, persistence, dynamics.last_year)
    if density is None:
        return plain, plain
    if density != "fitted":
        held, feedback = _covariate_feedback(chosen, density)
        return replace(plain, posterior=held, feedback=feedback), plain
    process = fit.process.isel(draw=draws).assign(heavy_tails=True)
    response = _response(replace(fit, process=process), nudge, rng)

    def shift(growth: Array) -> xr.Variable:
        """Of each draw's rates, for its numbers to grow as given. Immigrants keep their part."""
        wanted = zip(growth + usual - seen, response.T, strict=True)
        return xr.Variable("draw", [np.interp(*each, _NUDGES) for each in wanted]) * nudge

    regulated = dynamics.pull > 0
    level = dynamics.drift / np.where(regulated, dynamics.pull, np.inf)
    steady, fastest = dynamics.drift * ~regulated, dynamics.fastest * regulated
    # Arrivals are a larger share of a smaller population, and so are part of the pull already.
    pull = dynamics.pull - bool(fit.options.immigration) * max(seen - usual, 0)
    reach = np.where(regulated, np.minimum(fastest / pull.clip(1e-9), 100), 1)
    centre, low, high = shift(steady), shift(steady + fastest), shift(steady - fastest)
    feedback = Feedback(
        _typical(chosen, [low, high, 2 * high - low]),
        numbers * np.exp(level[:, None] + np.outer(reach, [-1, 0, 1])),
        counted_stages(fit),
        logarithmic=True,
    )
    shifted = replace(fit, process=process.assign(offset=centre))
    return replace(plain, posterior=shifted, feedback=feedback, regulated=regulated), plain


def _good_year(fit: Posterior, rng: np.random.Generator) -> tuple[xr.Variable, float]:
    """How a good year shifts the rates; and the mean of the draws' long-run log growth."""
    assert fit.process is not None
    shifts = new_year_shifts(fit.process, fit.options.random, _YEARS, rng, rng, centred=True)
    years = fit.built(fit.process.drop_dims("time"), shifts)[1]
    growth = _log_growth(years)
    within = xr.Variable(("draw", "time"), growth - growth.mean(axis=1, keepdims=True))
    # The draws differ too, so that a nudge is wide enough to carry each to any likely growth.
    nudge = (shifts * within).mean(("draw", "time")) * growth.std() / (within.values.var() + 1e-30)
    return nudge, float(np.log(np.maximum(growth_through_years(years), _WORST)).mean())


def _response(fit: Posterior, nudge: xr.Variable, rng: np.random.Generator) -> Array:
    """Long-run log growth (size, draw) under each size of ``nudge`` in `_NUDGES`."""
    assert fit.process is not None
    shifts = new_year_shifts(fit.process, fit.options.random, _YEARS, rng, rng, centred=True)
    years = (fit.built(fit.process.drop_dims("time"), shifts + n * nudge)[1] for n in _NUDGES)
    logs = np.log(np.maximum([growth_through_years(each) for each in years], _WORST))
    return np.maximum.accumulate(logs)


def _series(fit: Posterior, usual: float, years: float) -> tuple[gompertz.Series, float]:
    """The series of a fit with ``usual`` log growth in a step of ``years``, and its mean change.

    Without counts it is the growth that the years' rates give. The census's totals would hide a
    decline wherever overlooked individuals, immigrants or new tags make up the losses.
    """
    if (population := fit.whole_population) is not None:
        counts, true = population["count"].values, population["abundance"].mean("draw").values
        if len(made := np.flatnonzero(~np.isnan(counts))) > FEWEST_INTERVALS:
            logs, change = np.log(counts[made].clip(0.5)), np.diff(np.log(true.clip(0.5))).mean()
            return gompertz.Series(made.astype(float) * years, logs, None, gompertz.PRIOR), change
    growth, gap = _log_growth(fit.matrices.isel(draw=slice(200))), unmarked_growth(fit)
    # Any share of the unmarked newcomers, from none to all, may be recruits that were overlooked.
    logs = np.append(0, growth.mean(axis=0) - growth.mean() + usual + gap / 2).cumsum()
    times, bias = np.arange(len(logs), dtype=float) * years, growth.mean(axis=1).var() + gap**2 / 12
    return gompertz.Series(times, logs, 0 * logs, gompertz.PRIOR, np.sqrt(bias) / years), usual


def unmarked_growth(fit: Posterior) -> float:
    """What newcomers that are not marked as recruits add to a step's log growth.

    No more of them count than there are marked recruits, since a sample may have been topped up.
    """
    if fit.joint or not len(fit.fitted_census.recruits):
        return 0.0
    totals = census_totals(fit.staged)
    cells, rows = np.zeros_like(totals.searched), chosen_rows(fit)
    cells[totals.site[rows], totals.interval[rows]] = True
    parts = totals.survivors, totals.recruits, totals.newcomers
    survivors, recruits, newcomers = (part[cells & totals.searched].sum() for part in parts)
    return float(np.log1p(min(newcomers, recruits) / max(survivors + recruits, 1)))


def _log_growth(matrices: Matrices) -> Array:
    A = matrices.A.transpose("draw", "time", ...).values
    return np.log(np.maximum(effects_on_growth(A), _WORST))


def with_stated_persistence(fit: Posterior, fitted: Array) -> Array:
    """The autocorrelation of the years' effect on λ, given that of the ``fitted`` year effects.

    Rates with a ``process_sd`` vary independently of those, so each source counts by its variance.
    """
    if not fit.life_cycle.layout.varying:
        return fitted
    share = 1.0
    if fit.has_year_effects:
        draws, variances = np.arange(min(fit.matrices.sizes["draw"], 50)), []
        for stated in True, False:
            A = fit.new_years(200, stream(fit.seed, "shares"), draws, stated=stated).A.values
            variances.append(effects_on_growth(A).var(axis=1).mean())
        share = float(np.clip(np.nan_to_num(1 - variances[1] / variances[0]), 0, 1))
    return share * fit.life_cycle.autocorrelation + (1 - share) * fitted


def effects_on_growth(A: Array) -> Array:
    """Each year's λ to first order, for matrices (draw, year, stage, stage)."""
    _, stable, value = dominant_triple(A.mean(axis=1))
    return np.nan_to_num(np.einsum("di,dyij,dj->dy", value, A, stable, optimize=True))


def _covariate_feedback(fit: Posterior, name: str) -> tuple[Posterior, Feedback]:
    """The fit with a covariate held at its mean, and the feedback through its slopes."""
    process = fit.process
    numeric = [covariate.name for covariate in fit.options.covariates if not covariate.labels]
    if process is None or name not in numeric:
        choices = suggest(name, ["fitted", *numeric])
        text = f'density: the fit has no numeric covariate "{name}". {choices}'
        raise InputError(text, key="density")
    seen = (process["terms"] + process["centre"]).sel(term=name).values
    if seen.min() <= 0 or not np.ptp(seen):
        raise InputError(
            f'density must name a count of individuals that varies between years, but "{name}" '
            f"runs from {seen.min():g} to {seen.max():g}. Fit with the counts as they were made.",
            key="density",
        )
    terms = process["terms"]
    process = process.assign(terms=terms.where(process["term"] != name, terms.mean("time")))
    held, slopes = replace(fit, process=process), process["slope"].sel(term=name).variable
    # Only negative slopes are extrapolated above the numbers seen. Where most draws have one, the
    # others mean that it was too weak to see, not that growth has no limit, so they borrow one.
    beyond = np.minimum(slopes.values, 0, order="C")
    for part in beyond.reshape(len(beyond), -1).T:
        if (falls := part < 0).mean() > 0.5:
            part[~falls] = np.resize(part[falls], (~falls).sum())
    numbers = np.array([seen.min(), seen.mean(), seen.max()])
    low, high = (slopes * (end - seen.mean()) for end in numbers[::2])
    ends = _typical(held, [low, high, high + beyond * np.ptp(numbers)])
    counted = fit.life_cycle.followed.astype(float)
    return held, Feedback(ends, np.tile(numbers, (len(slopes), 1)), counted, logarithmic=False)


def _typical(fit: Posterior, shifts: list[xr.Variable]) -> list[Matrices]:
    """The matrices of the typical year, after each of some shifts."""
    assert fit.process is not None
    typical = fixed_shift(fit.process, fit.options.random, over=["time"])
    return [fit.built(fit.process, typical + shift)[1] for shift in shifts]
