"""What a forecast needs beyond a fit: year effects, their persistence, and density dependence.

The last two are estimated in a second stage, from each draw's own year effects. So they cost no
further fit, and where the years are poorly known they lean towards their absence. All that is
believed beforehand about a population's dynamics is in `ForecastPriors`, and `forecast` alone turns
it into the `Forecast` that a simulation follows.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, ndtri

from bayesdemog.analysis.stochastic.environments import years_apart
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, failures, suggest
from bayesdemog.core.runtime import stream
from bayesdemog.estimation.counts.surveys import counted_states
from bayesdemog.estimation.pipeline import run
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.eigen import dominant_root, dominant_triple
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.process import count_bounds, fixed_shift
from bayesdemog.posterior.selection import chosen_labels, chosen_rows, select
from bayesdemog.rates.catalogue import checked_choice

FEWEST_INTERVALS = 3
_MOST_DRAWS = 2000  # of the fit that is made for a forecast


@dataclass(frozen=True)
class ForecastPriors:
    """The priors of the second stage. docs/accuracy.md says how they were chosen.

    Attributes
    ----------
    recruits
        The chances that recruits follow numbers to the power 1, 0.5 and 0.
    absent, scale
        For every other rate, the chance of no density dependence; and otherwise the scale of its
        half-normal fall, on the link scale, per unit of log numbers.
    lasting, fade
        Below the fewest individuals seen, rates never improve further. These are the prior odds
        that they stay as good as at the fewest; otherwise that gain fades over this fall in log
        numbers. Short series often show density dependence that is not there, and a gain that
        lasted would make extinction all but impossible.
    persistence
        The chances that successive years have a correlation of 0, 0.25, 0.5 and 0.75.
    """

    recruits: tuple[float, ...] = (1 / 3, 1 / 3, 1 / 3)
    absent: float = 0.5
    scale: float = 1.5
    lasting: float = 0.05
    fade: float = 0.1
    persistence: tuple[float, ...] = (0.5, 0.25, 0.15, 0.1)


PRIORS = ForecastPriors()


@dataclass(frozen=True)
class Feedback:
    """Fitted density dependence.

    Attributes
    ----------
    ends, numbers
        The typical year's matrices at the fewest individuals seen, at the most, and as far again
        above the most; and the fewest and the most.
    centre
        The numbers at which the rates are the typical year's.
    counted
        Each stage's part in the numbers.
    logarithmic
        Rates follow the log of the numbers on their link scales, and not the numbers themselves.
    fade
        By draw, as in `ForecastPriors`; infinite where the gain lasts.
    shares
        By vital rate, the share of draws in which it depends on density.
    """

    ends: list[Matrices]
    numbers: tuple[float, float]
    centre: float
    counted: Array
    logarithmic: bool
    fade: Array
    shares: dict[str, float]

    def scaled(self, factor: float) -> "Feedback":
        """The same in an area ``factor`` times as large."""
        low, high = self.numbers
        return replace(self, numbers=(low * factor, high * factor), centre=self.centre * factor)


@dataclass(frozen=True)
class Forecast:
    """The new years of ``posterior`` hold what the ``feedback`` leaves unexplained.

    ``persistence`` is each draw's correlation between successive years.
    """

    posterior: Posterior
    persistence: Array
    feedback: Feedback | None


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


def relative_density(fit: Posterior) -> Array:
    """In each of a fit's years, the numbers over the mean numbers of the sites then censused."""
    assert fit.process is not None
    table = numbers_by_year(fit)
    relative = table.sum(axis=1) / (table.notna() * table.mean()).sum(axis=1)
    return np.asarray(relative.reindex(fit.process["time"].values).fillna(1.0))


def forecast(fit: Posterior, density: str | None, usual: float = np.nan) -> Forecast:
    """The forecast of one population with year effects.

    ``density`` is None, ``"fitted"``, or the covariate that holds the numbers. For ``"fitted"``,
    ``usual`` is the mean number of individuals in the area that is to be simulated.
    """
    process, rng = fit.process, stream(fit.seed, "forecast")
    assert process is not None and fit.blueprint is not None
    keys = {str(key): key for key in fit.blueprint.slots}
    parts = [keys[part] for part in process["part"].values]
    effects, sd = process["time_effect"].values, process["sd"].sel(effect="time")
    covariance = process["correlation"].values * sd.values[..., None] * sd.values[..., None, :]
    log_density = np.zeros(effects.shape[-1])
    if density == "fitted":
        log_density = np.log(relative_density(fit))
        usual, log_density = usual * np.exp(log_density.mean()), log_density - log_density.mean()
        if "slope" in process:
            # A covariate may stand for density, so what it explains is counted as the year's.
            terms = process["terms"] - process["terms"].mean("time")
            explained = xr.dot(process["slope"], terms, dim="term").transpose("draw", "part", ...)
            effects = effects + explained.values
            covariance = covariance + explained.values @ explained.values.mT / len(log_density)
            process = process.assign(terms=process["terms"] - terms)
    kinds = [key.kind for key in parts]
    slopes, root, standard, evidence = _regressed(effects, covariance, log_density, kinds, rng)
    left = np.linalg.norm(root, axis=-1)
    correlation = root @ root.mT / left[..., None] / left[..., None, :]
    counted = np.array([not len(fit.blueprint.slots[key].ranks) for key in parts])
    process = process.assign(
        sd=process["sd"].where(process["effect"] != "time", sd.variable.copy(data=left)),
        correlation=process["correlation"].copy(data=correlation),
        highest=(sd.dims, count_bounds(standard, counted)),
    )
    feedback = None
    if density == "fitted":
        ends = np.array([log_density.min(), log_density.max()])
        lasts = rng.logistic(size=len(sd)) < evidence + np.log(PRIORS.lasting)
        fade = np.where(lasts, np.inf, PRIORS.fade)
        feedback = _feedback(replace(fit, process=process), slopes, ends, usual, fade)
    elif density is not None:
        process, feedback = _covariate_feedback(replace(fit, process=process), density)
    persistence = with_stated_persistence(fit, _persistence(fit, root @ standard, rng))
    return Forecast(replace(fit, process=process), persistence, feedback)


def _regressed(
    effects: Array, covariance: Array, x: Array, kinds: list[RateKind], rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Regress the effects (draw, …, part, time) on x.

    The result has the slopes; the Cholesky factor and standardised effects of what is left; and
    the log Bayes factor for any slopes against none. Each part is regressed given those before it,
    so recruitment is judged given fecundity.
    """
    root, standard = np.linalg.cholesky(covariance), np.zeros(effects.shape)
    slopes, left = np.zeros(root.shape[:-1]), np.ones(root.shape[:-1])
    evidence = np.zeros(root.shape[:-2])
    for p, kind in enumerate(kinds):
        values = -PRIORS.scale * np.append(0, ndtri(0.5 + (np.arange(20) + 0.5) / 40))
        prior = np.append(PRIORS.absent, np.full(20, (1 - PRIORS.absent) / 20))
        if kind is RateKind.RECRUITMENT:
            values, prior = np.array([0, -0.5, -1]), np.array(PRIORS.recruits)
        unexplained = effects[..., p, :] - np.vecmat(root[..., p, :p], standard[..., :p, :])
        squares = (unexplained[..., None, :] - values[:, None] * x).var(axis=-1) + 1e-6
        log_weights = np.log(prior) - (len(x) - 1) / 2 * np.log(squares / squares[..., :1])
        evidence += logsumexp(log_weights, axis=-1)
        slopes[..., p] = values[_drawn(log_weights, rng)]
        residuals = unexplained - slopes[..., p, None] * x
        left[..., p] = np.sqrt((residuals.var(axis=-1) + 1e-6) / squares[..., 0])
        standard[..., p, :] = residuals / root[..., p, p, None]
    return slopes, root * left[..., None, :], standard / left[..., None], evidence


def _persistence(fit: Posterior, effects: Array, rng: np.random.Generator) -> Array:
    """The autocorrelation of the years' effects on λ, given effects (draw, …, part, time)."""
    assert fit.process is not None
    some, shape = fit.process.isel(draw=slice(50)), effects.shape[1:-1]
    effects = effects.reshape(len(effects), -1, effects.shape[-1])
    each = 0.1 * np.eye(effects.shape[1] + 1, effects.shape[1], -1)
    nudges = xr.Variable(("nudged", *some["worth"].dims[1:]), each.reshape(-1, *shape))
    typical = fixed_shift(some, fit.options.random, over=["time"])
    growth = dominant_root(fit.built(some, typical + nudges)[1].A.values).mean(axis=0)
    quality, values = (growth[1:] - growth[0]) @ effects, np.array([0, 0.25, 0.5, 0.75])
    steps = quality[:, None, 1:] - values[:, None] * quality[:, None, :-1]
    log_likelihood = -(steps.shape[-1] - 1) / 2 * np.log(steps.var(axis=-1) + 1e-30)
    return np.asarray(values[_drawn(np.log(PRIORS.persistence) + log_likelihood, rng)])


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


def _drawn(log_weights: Array, rng: np.random.Generator) -> np.ndarray:
    return np.asarray((log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=-1))


def _covariate_feedback(fit: Posterior, name: str) -> tuple[xr.Dataset, Feedback]:
    """The process with a covariate held at its mean, and the feedback through its slopes."""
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
    slopes, ends = process["slope"].sel(term=name).values, np.array([seen.min(), seen.max()])
    held = replace(fit, process=process)
    return process, _feedback(held, slopes, ends - seen.mean(), seen.mean(), None)


def _feedback(
    fit: Posterior, slopes: Array, ends: Array, centre: float, fade: Array | None
) -> Feedback:
    """With no ``fade`` it is a covariate's: linear, and lasting, since the user vouches for it."""
    process, logarithmic = fit.process, fade is not None
    fade = np.full(len(slopes), np.inf) if fade is None else fade
    assert process is not None
    typical = fixed_shift(process, fit.options.random, over=["time"])
    # Only negative slopes are extrapolated above the numbers seen. Where most draws have one, the
    # others mean that it was too weak to see, not that growth has no limit, so they borrow one.
    beyond = np.minimum(slopes, 0, order="C")
    for part in beyond.reshape(len(beyond), -1).T:
        if (falls := part < 0).mean() > 0.5:
            part[~falls] = np.resize(part[falls], (~falls).sum())
    shifts = slopes * ends[0], slopes * ends[1], slopes * ends[1] + beyond * np.ptp(ends)
    matrices = [fit.built(process, typical + typical.copy(data=shift))[1] for shift in shifts]
    low, high = centre * np.exp(ends) if logarithmic else centre + ends
    rates = process["rate"].values
    depends = slopes.reshape(len(slopes), -1, len(rates)).any(axis=1)
    shares = {
        str(r): float(depends[:, rates == r].any(axis=1).mean()) for r in dict.fromkeys(rates)
    }
    counted = fit.life_cycle.followed.astype(float)
    if logarithmic and fit.options.abundance and fit.population is not None:
        counted = counted_states(fit.life_cycle, fit.options.abundance)
    return Feedback(matrices, (low, high), centre, counted, logarithmic, fade, shares)
