"""Integrated models: a fit's draws, weighed by how well they explain counts of the population.

The draws from all the other evidence are the prior of this stage. So counts join any fit, whatever
its candidates and effects, and they inform the rates from other studies too.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import UNCONVERGED, InputError, Note, listing
from bayesdemog.core.runtime import one_thread, stream
from bayesdemog.estimation.counts.surveys import Survey
from bayesdemog.estimation.groups import gathered
from bayesdemog.evidence.census.gathering import row_groups
from bayesdemog.inference.newton import Function, find_mode
from bayesdemog.inference.sample import Run, Sample, Target, chunks
from bayesdemog.inference.samplers import sample_from
from bayesdemog.matrices import Matrices, wrap
from bayesdemog.matrices.eigen import dominant_triple
from bayesdemog.matrices.seasons import multiplied
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.options import Options
from bayesdemog.rates.recapture.population import (
    Dynamics,
    drawn_numbers,
    log_likelihood,
    replayed_counts,
    times,
)

# The scales of half-normal priors: of a count's and a year's coefficient of variation, and of the
# immigrants of one step as a share of the mean count.
_SCALES = np.array([0.3, 0.2, 0.5])
_REPLAYED = ["seen", "expected", "lower", "upper", "gap"]
_POOL, _LEAST_POOL = 3, 6000  # draws from the other evidence: for each one wanted, and in all
_FEW_DISTINCT = 300  # effective draws of the rates, below which a larger pool is tried
_BIAS_SD = 0.3  # of the prior of a steady gap between the rates and the counts, in log λ
_GAP_DRAWS = 500
_WITNESSES = 3  # other series that help to tell such a gap from the errors that all share
_UNLIKELY = 0.05  # the two-sided chance at which such a gap is told


def integrated(
    fit_rest: Callable[[Options], Posterior], survey: Survey, options: Options
) -> Posterior:
    """Fit with the counts, given a way to fit without them."""
    size = max(_POOL * options.draws, _LEAST_POOL)
    with one_thread():
        for more in 1, 6:
            pool = fit_rest(replace(options, draws=more * size))
            rng = stream(options.seed, "abundance", survey.abundance.counts.tolist())
            groups, units = _units(pool, survey)
            for counts in units.values():
                counts.sample(options.draws, rng)
            distinct = min(counts.distinct for counts in units.values())
            if distinct > _FEW_DISTINCT or pool.matrices.A.size > 2e7:
                break
        found = {at: part for counts in units.values() for at, part in counts.results(rng).items()}
    picked = np.add.outer(np.arange(options.draws), np.zeros(list(groups.values()), np.intp))
    for group, counts in units.items():
        picked.reshape(options.draws, -1)[:, group] = counts.picked(counts.theta)
    result = _of_draws(pool, xr.Variable(("draw", *groups), picked))
    population, dims = found[0], [survey.dim] if survey.dim else []
    if survey.dim:
        labels = xr.DataArray(np.array(survey.labels), dims=dims)
        population = xr.concat([found[at] for at in sorted(found)], labels)
        population = population.sortby(dims).transpose("draw", *dims, ...)
    replay = population[_REPLAYED].to_dataframe([*dims, "time"]).reset_index()
    result.population = population.drop_vars(_REPLAYED).assign(count=population["seen"])
    named = {counts.name: list(counts.notes()) for counts in units.values()}
    return replace(
        result.with_immigration(),
        replay=replay,
        notes=[*pool.notes, *survey.notes, *gathered(named)],
        options=replace(pool.options, draws=options.draws),
    ).settled()


def _units(pool: Posterior, survey: Survey) -> tuple[dict[str, int], dict[int, "_Counts"]]:
    """The groups whose draws are weighed apart, and by flat position the counts of each.

    Groups were fitted apart, so each is weighed apart, unless some counts span several groups.
    """
    matrices = pool.matrices
    if "time" in matrices.dims:
        matrices = wrap(matrices.dataset.mean("time"), matrices.step)
    matrices, onward = _from_season(pool.whole_years(matrices), survey.abundance.season)
    cell, sizes = row_groups(pool.staged, matrices), dict(list(matrices.sizes.items())[1:])
    groups = {dim: size for dim, size in sizes.items() if dim in pool.options.by}
    shares, homes = [], []
    for rows in survey.rows:
        rows = rows & (cell >= 0)
        followed = np.bincount(cell[rows], pool.staged.weight[rows], math.prod(sizes.values()))
        followed += not followed.any()
        shares.append(xr.Variable(sizes, (followed / followed.sum()).reshape([*sizes.values()])))
        homes.append(np.flatnonzero(shares[-1].sum([dim for dim in sizes if dim not in groups])))
    if any(len(home) > 1 for home in homes):
        groups, homes = {}, [np.zeros(1, np.intp)] * len(homes)
    members: dict[int, list[_Population]] = {}
    for at, (share, home) in enumerate(zip(shares, homes, strict=True)):
        rates = (matrices.dataset * share).sum(list(sizes))
        later = None if onward is None else (onward.A * share).sum(list(sizes)).values
        members.setdefault(int(home[0]), []).append(_Population(survey, at, rates, later))
    return groups, {group: _Counts(survey, among) for group, among in members.items()}


def _from_season(year: Matrices, season: str | None) -> tuple[Matrices, Matrices | None]:
    """The year from the season of the counts, and what leads from there to the year's own start."""
    names = list(year.seasons or ())
    if not year.seasons or season in (None, names[0]):
        return year, None
    rest = {name: year.seasons[name] for name in names[names.index(season) :]}
    return multiplied({**rest, **year.seasons}), multiplied(rest)


def _of_draws(pool: Posterior, picked: xr.Variable) -> Posterior:
    """The fit with some of its draws, which may differ between groups."""
    members: dict[str, Any] = {}
    for name in "matrices", "typical", "rates", "process", "departures":
        if (member := getattr(pool, name)) is not None:
            data = getattr(member, "dataset", member).isel(draw=picked, missing_dims="ignore")
            members[name] = wrap(data, member.step) if isinstance(member, Matrices) else data
    result = replace(pool, **members)
    return result.with_headline() if result.season else result


def realised_growth(fit: Posterior, *, together: bool = False) -> xr.DataArray:
    """Draws of the growth a step in the true numbers: their log-linear trend over all the years.

    Its uncertainty comes from those years' numbers alone, so it describes the past and is not a
    forecast. Each site or group gets a trend, unless they are taken ``together``.
    """
    population = fit.whole_population if together else fit.population
    assert population is not None
    steps = np.arange(population.sizes["time"])
    weights = xr.DataArray((steps - steps.mean()) / (len(steps) * steps.var()), dims="time")
    slope = xr.dot(xr.apply_ufunc(np.log, population["abundance"].clip(0.5)), weights, dim="time")
    growth: xr.DataArray = xr.apply_ufunc(np.exp, slope)
    return growth.rename("realised_growth_rate")


class _Population:
    """One series of counts, and the draws of the rates of the population that it is of.

    ``onward`` takes the numbers counted to the season in which the fit's year starts. ``gap`` is
    set once the counts have been weighed, as `_Counts._steady_gap` gives it.
    """

    def __init__(self, survey: Survey, at: int, rates: xr.Dataset, onward: Array | None) -> None:
        self.at, self.series, self._onward, self.gap = at, survey.series[at], onward, 0
        self._times, self.stages = survey.times, rates["from_stage"].values
        self.U, none = rates["U"].values, np.zeros(rates["U"].shape)
        births, self._with_parents = (
            sum((rates[name].values for name in names if name in rates), none)
            for names in (("F", "C"), ("F_per_survivor", "C_per_survivor"))
        )
        self._born = np.maximum(births - self._with_parents @ self.U, 0)
        self.growth, stable, _ = dominant_triple(self.U + births)
        self._stable = np.nan_to_num(stable)
        typical = self._stable.mean(axis=0)
        if not typical @ self.series.counted > 1e-9:
            text = "abundance counts only stages that the life cycle soon empties."
            raise InputError(f"{text} Check its stages.", key=("abundance", "stages"))
        into = survey.entering * (typical + 1e-12)
        # The immigrants by stage, were they as many as the mean count.
        self._into = into / max(into.sum(), 1e-300) * np.nanmean(self.series.counts)

    @property
    def trend(self) -> float:
        """The change a step in the log of the counts."""
        sizes = self.series.sizes
        return float(np.log(sizes[-1] / sizes[0]) / (len(sizes) - 1))

    def dynamics(self, picked: Index, values: Array, bias: Array | float) -> Iterator[Dynamics]:
        """In chunks, given the draws ``picked`` and the ``values`` that `_SCALES` are of."""
        factor = np.exp(bias + np.zeros(len(picked)))
        for part in chunks(len(picked), self.U[0].size * 4):
            at, (count_error, year_error, share) = picked[part], values[:, part]
            rates = self.U[at], self._born[at], self._with_parents[at], self._stable[at]
            immigrants = share[:, None] * self._into
            yield Dynamics(*rates, immigrants, count_error, year_error, factor[part])

    def log_likelihood(self, picked: Index, values: Array, bias: Array | float) -> Array:
        parts = self.dynamics(picked, values, bias)
        return np.concatenate([log_likelihood(self.series, part) for part in parts])

    def result(self, picked: Index, values: Array, rng: np.random.Generator) -> xr.Dataset:
        """Its part of `Posterior.population`, and of the replay."""
        dynamics, series = list(self.dynamics(picked, values, 0.0)), self.series
        numbers = np.concatenate([drawn_numbers(series, part, rng) for part in dynamics])
        arrivals = np.concatenate([times(d.family, d.immigrants) for d in dynamics])
        replayed = np.concatenate([replayed_counts(series, part, rng) for part in dynamics])
        last = numbers[:, -1]
        if self._onward is not None:
            last, arrivals = (times(self._onward[picked], n) for n in (last, arrivals))
        ends = np.quantile(replayed, [0.5, 0.025, 0.975], axis=0)
        arrays: dict[str, Any] = {
            "abundance": (("draw", "time"), numbers @ series.counted),
            "last": (("draw", "stage"), last),
            "arrivals": (("draw", "stage"), arrivals),
            "immigration": ("draw", values[2] * self._into.sum()),
            "year_error": ("draw", values[1]),
        }
        if series.errors is None:
            arrays["count_error"] = "draw", values[0]
        totals = zip(_REPLAYED, (series.counts, *ends), strict=False)
        arrays |= {name: ("time", values) for name, values in totals}
        return xr.Dataset(arrays, {"time": self._times, "stage": self.stages})


class _Counts:
    """The posterior of a draw's rank in λ, as a normal score, and of the logs of `_SCALES`.

    The populations share their errors, and each has its own immigrants.
    """

    def __init__(self, survey: Survey, populations: list[_Population]) -> None:
        self._survey, self._populations = survey, populations
        self.name = survey.name(population.at for population in populations)
        growth = np.mean([population.growth for population in populations], axis=0)
        self._order, self._open = growth.argsort(kind="stable"), bool(survey.entering.any())
        self._free = np.array([survey.abundance.errors is None, True, self._open])

    def picked(self, theta: Array) -> Index:
        ranks = (ndtr(theta[0]) * len(self._order)).astype(np.intp)
        return self._order[ranks.clip(0, len(self._order) - 1)]

    def _values(self, theta: Array) -> Iterator[tuple[_Population, Array]]:
        errors = int(self._free[:2].sum())
        for at, population in enumerate(self._populations):
            logs = theta[[*range(1, 1 + errors), *[1 + errors + at] * self._open]]
            values = np.zeros((len(_SCALES), theta.shape[1]))
            values[self._free] = _SCALES[self._free, None] * np.exp(logs.clip(-30, 5))
            yield population, values

    def log_density(self, theta: Array, bias: Array | float = 0.0) -> Array:
        with np.errstate(all="ignore"):
            total = -(theta[0] ** 2) / 2 + (theta[1:] - np.exp(2 * theta[1:]) / 2).sum(axis=0)
            for population, values in self._values(theta):
                total += population.log_likelihood(self.picked(theta), values, bias)
        return np.asarray(total)

    def sample(self, draws: int, rng: np.random.Generator) -> None:
        """Draw ``theta``, and find how many ``distinct`` draws of the rates it leaves."""
        size = int(self._free[:2].sum()) + self._open * len(self._populations)
        # The density is not smooth in the rank, so the start is the mode at the median draw.
        mode = find_mode(
            lambda logs: self.log_density(np.pad(logs, ((1, 0), (0, 0)))),
            -np.ones(size),
            np.ones(size),
        )
        root = np.diag(np.append(1, np.sqrt(np.diag(mode.covariance)).clip(0.3, 1.2)))
        sample = _sampled(self.log_density, np.append(0, mode.theta), root, draws, rng)
        self.theta, self._reliable = sample.theta, sample.reliable
        repeats = np.bincount(self.picked(self.theta))
        # Pairs of draws that share their rates tell the size of the pool that the counts leave.
        self.distinct = draws**2 / max((repeats * (repeats - 1)).sum(), 1)

    def results(self, rng: np.random.Generator) -> dict[int, xr.Dataset]:
        """Each population's result, by its position in the survey."""
        picked = self.picked(self.theta)
        found = {p.at: p.result(picked, values, rng) for p, values in self._values(self.theta)}
        for population in self._populations:
            population.gap = gap = self._steady_gap(population, rng)
            words = f"the rates give {'fewer' if gap > 0 else 'more'} than were counted"
            found[population.at]["gap"] = words if gap else ""
        return found

    def _steady_gap(self, population: _Population, rng: np.random.Generator) -> int:
        """1 if its counts clearly grew faster than the rates allow, −1 if slower, and else 0.

        A yearly factor with a wide spread can hide a steady gap, so the gap gets a parameter.
        Immigrants can stand for any surplus, so it is judged without them, and only a loss counts.
        """
        closed = _Counts(replace(self._survey, entering=0 * self._survey.entering), [population])
        others = [other for other in self._populations if other is not population][:_WITNESSES]

        @np.errstate(all="ignore")
        def log_density(both: Array) -> Array:
            total = closed.log_density(both[1:], both[0]) - (both[0] / _BIAS_SD) ** 2 / 2
            picked, (_, values) = closed.picked(both[1:]), next(closed._values(both[1:]))
            for other in others:  # each follows its own trend, so it tells only of the errors
                bias = other.trend - np.log(other.growth[picked] + 1e-9)
                total += other.log_likelihood(picked, values, bias)
            return total

        guess = np.clip(population.trend - np.log(np.median(population.growth) + 1e-9), -1, 1)
        if self._open and guess > 0:
            return 0
        errors = np.median(self.theta[1 : 1 + self._free[:2].sum()], axis=1)
        centre, root = np.array([guess, 0, *errors]), np.diag([0.08, 1, *np.ones(len(errors))])
        above = (_sampled(log_density, centre, root, _GAP_DRAWS, rng).theta[0] > 0).mean()
        tail = _UNLIKELY / 2 / len(self._survey.series)
        return int(above > 1 - tail and not self._open) - int(above < tail)

    def notes(self) -> Iterator[Note]:
        if not self._reliable:
            text = "The fit did not converge: the counts could not be joined to the rates."
            yield Note(f"{text} Check their stages and times.", serious=True, code=UNCONVERGED)
        for population in (population for population in self._populations if population.gap):
            why = "Check the reproduction, and which stages were counted."
            if population.gap > 0:
                why = "If individuals come from elsewhere, give immigration=True."
            if len(self._populations) > 1:
                why += ' If the sites differ in their rates, fit with by="site".'
            where = f" of {self._survey.name([population.at])}" * bool(self._survey.dim)
            text = (
                f"The counts and the rates{where} disagree: numbers changed by about "
                f"{np.exp(population.trend):.2f} a step, and the rates alone give "
                f"{np.median(population.growth):.2f}. The fit is a compromise that suits neither. "
            )
            yield Note(text + why, serious=True, code="counts-disagree")
        if self.distinct <= _FEW_DISTINCT:
            text = (
                f"The counts leave only about {self.distinct:.0f} distinct draws of the rates, so "
                "the ends of intervals are rough. Raise draws."
            )
            yield Note(text, serious=self.distinct < _FEW_DISTINCT / 3, code="few-distinct-draws")
        if self._open:
            stages = self._populations[0].stages[self._survey.entering > 0]
            text = (
                f"Immigrants enter {listing(stages)}. They are whatever "
                f"{self._survey.abundance.source} has beyond what the rates explain, so they also "
                "stand for any birth or survival that the life cycle leaves out."
            )
            yield Note(text, code="immigrants-by-difference")


def _sampled(
    log_density: Function, centre: Array, root: Array, draws: int, rng: np.random.Generator
) -> Sample:
    """Sample without NUTS, which cannot follow a density that is a step function of the rank."""
    target = Target(lambda theta, *_: log_density(theta), {}, 1)
    return sample_from(target, centre, root, Run(draws, rng, patient=False))
