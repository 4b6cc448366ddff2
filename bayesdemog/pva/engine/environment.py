"""The posterior draws and the years that a simulation meets."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from operator import attrgetter, itemgetter
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from bayesdemog.analysis.inputs import Label, MatrixLike, as_matrices
from bayesdemog.analysis.stochastic.environments import (
    Environments,
    YearChain,
    as_years,
    fitted_apart,
    new_years,
    unused_variation,
)
from bayesdemog.core.arguments import one_of
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import InputError, Note, counted
from bayesdemog.core.runtime import stream
from bayesdemog.estimation.forecasts import Feedback, Forecast, effects_on_growth
from bayesdemog.matrices import Matrices
from bayesdemog.matrices.eigen import batches, dominant_root
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.process import persisting
from bayesdemog.pva.inputs.checks import within
from bayesdemog.pva.inputs.doubts import ByDraw
from bayesdemog.pva.inputs.sites import Place
from bayesdemog.pva.rates import Rates

# Runs of one draw share a pool of new years. Sampling the pool adds 1/20 to the variance of
# their log abundance at the horizon, and less before it.
_POOL_PER_STEP = 20
_FEW_YEARS = 10
CONSTANT = "constant-environment"  # the code of the note that years do not differ


@dataclass(frozen=True)
class Crowding(ByDraw):
    """The `Feedback` of all the sites."""

    ends: list[Rates]  # (draw, 1, site, stage, stage)
    numbers: Array  # (draw, site, 3)
    counted: Array
    logarithmic: bool

    by_draw = "ends", "numbers"

    @classmethod
    def of(cls, sites: Sequence[Feedback]) -> Self:
        each_end = zip(*(site.ends for site in sites), strict=True)
        ends = [Rates.by_site([Rates.of(site) for site in end]) for end in each_end]
        numbers = np.stack([site.numbers for site in sites], axis=1)
        return cls(ends, numbers, sites[0].counted, sites[0].logarithmic)


@dataclass(frozen=True)
class Environment(ByDraw):
    """The chosen draws, in order of λ, and how their years follow each other.

    ``new_years`` has each site's source of them, with any site still to be chosen from what it
    gives; or one source, if all sites have the same rates.
    """

    rates: Rates  # (draw, time, site, stage, stage)
    chain: YearChain
    positions: Index  # of the draws, in the posterior
    sources: Index  # the same in the fits that give the new years
    sampled: float  # their share of all its draws
    new_years: list[tuple[Callable[..., Matrices], Label | None]]
    reuses_years: bool = True  # otherwise every run has new years of its own
    persistence: Array | None = None  # by draw: the correlation between successive years
    last_year: Array | None = None  # by draw: the year before the first, in standard deviations
    crowding: Crowding | None = None
    regulated: Array | None = None  # by draw: the share of the sites that have a fitted level
    in_order: bool = False  # whether new years follow each other just as they are drawn

    by_draw = "rates", "positions", "sources", "persistence", "last_year", "crowding", "regulated"

    @property
    def draws(self) -> int:
        """How many draws are simulated."""
        return len(self.rates.U)

    def mean_matrices(self, project: Callable[[Rates], Array] = attrgetter("A")) -> Array:
        """The long-run mean of the projection matrices, by draw and site."""
        if self.rates.timing:  # the moves are those of the mean rates
            return project(self.rates.averaged(self.chain.shares))[:, 0]
        return np.tensordot(self.chain.shares, project(self.rates), axes=(0, 1))

    def with_years_drawn(self, steps: int, runs: int, rng: np.random.Generator) -> Self:
        """The same with any new years drawn, and the fit left out."""
        if not self.new_years:
            return self
        pool, shared = self.pool(steps, runs), runs > _POOL_PER_STEP and not self.in_order
        sites, local = [], len(self.new_years) > 1
        # Exact rates make a single draw, so nothing else would average out the luck of its pool.
        extra: dict[str, object] = {} if self.persistence is None else {"balanced": True}
        for (draw, site), departures in zip(
            self.new_years, rng.spawn(len(self.new_years)), strict=True
        ):
            # Every site meets the same years, and then departs from them by its own chance.
            options = extra | ({"local": departures} if local else {})
            years = draw(pool, deepcopy(rng), self.sources, **options)
            sites.append(Rates.of(one_site(years, site)))
        rates = Rates.by_site(sites * (self.rates.U.shape[2] // len(sites)))
        if self.persistence is not None:
            # In order of their effect on growth, so that a good year can be followed by another.
            quality = sum(effects_on_growth(site.A) for site in sites)
            order = np.arange(self.draws)[:, None], np.argsort(quality, axis=1, kind="stable")
            rates = rates.map(itemgetter(order))
        chain = YearChain.even(pool)
        return replace(self, rates=rates, chain=chain, new_years=[], reuses_years=shared)

    def pool(self, steps: int, runs: int) -> int:
        """How many new years each draw needs."""
        if self.in_order:
            return steps * runs
        if self.persistence is not None:
            steps = max(steps, _FEW_YEARS)
        return steps * min(runs, _POOL_PER_STEP)

    def forecasting(self, forecasts: Sequence[Forecast]) -> Self:
        """The same draws, with the new years, persistence and density of each site's forecast."""
        feedbacks = [site.feedback for site in forecasts if site.feedback]
        regulated = [site.regulated for site in forecasts if site.regulated is not None]
        distinct = forecasts[: len(self.new_years)]
        return replace(
            self,
            new_years=[(site.posterior.new_years, None) for site in distinct],
            sources=np.arange(self.draws),
            sampled=0.0 if regulated else self.sampled,
            persistence=np.mean([site.persistence for site in forecasts], axis=0),
            last_year=np.mean([site.last_year for site in forecasts], axis=0),
            crowding=Crowding.of(feedbacks) if feedbacks else None,
            regulated=np.mean(regulated, axis=0) if regulated else None,
        )

    def paths(
        self, steps: int, draw_of_run: NDArray[np.uint32], rng: np.random.Generator
    ) -> NDArray[np.uint32]:
        """The year that each run meets, as (step, run). A longer horizon extends the same paths."""
        chain, years, runs = self.chain, len(self.chain.shares), len(draw_of_run)
        if self.persistence is not None:
            normal = rng.standard_normal((1 + steps, runs))
            if self.last_year is not None:
                normal[0] = self.last_year[draw_of_run]
            scores = persisting(normal, self.persistence[draw_of_run])[1:]
            return np.minimum(ndtr(scores) * years, years - 1).astype(np.uint32)
        if not self.reuses_years:
            return np.arange(steps * runs, dtype=np.uint32).reshape(runs, steps).T % years
        if chain.transition is None and np.ptp(chain.shares) == 0:
            return rng.integers(years, size=(steps, runs), dtype=np.uint32)
        following = [chain.shares] * years if chain.transition is None else chain.transition.T
        limits = np.vstack([following, chain.shares]).cumsum(axis=1)
        limits /= limits[:, -1:]
        paths, year = np.empty((steps, runs), dtype=np.uint32), np.full(runs, years)
        for step in range(steps):
            paths[step] = year = (rng.random((runs, 1)) >= limits[year]).sum(axis=1)
        return paths


def one_site(x: MatrixLike, site: Label | None, over: str | None = None) -> Matrices:
    """The matrices of ``x`` at one site, which may vary only by draw, time and ``over``."""
    kept = ("draw", "time", over)
    matrices = as_matrices(x)
    if site is not None and "site" in matrices.dims:
        with within(("site",)):
            matrices = matrices.sel(site=site)
    for dim, size in matrices.sizes.items():
        if dim not in kept and size > 1:
            remedy = (
                f"matrices.sel({dim}=...). If they are years or posterior draws, build them with "
                'dims=["time"] or dims=["draw"]'
            )
            if isinstance(x, Posterior):
                remedy = f"{'site= or ' * (dim == 'site')}fit.sel({dim}=…)"
            elif dim == "site":
                remedy = "site="
            text = f'Viability is that of one population, but there are {size} along "{dim}".'
            key = "site" if dim == "site" else "x"
            turns = f' If they are states that follow each other, give over="{dim}".'
            raise InputError(f"{text} Choose one with {remedy}.{turns * (key == 'x')}", key=key)
    return matrices.isel(**{dim: 0 for dim in matrices.dims if dim not in kept})


def states_dimension(x: MatrixLike, environments: Environments, over: str | None) -> str | None:
    """The dimension other than ``time`` along which the environments lie, if there is one."""
    dims = [dim for dim in as_matrices(x).dims if dim != "draw"]
    if over is not None:
        one_of(over, dims, "over")
        if over != "time" and isinstance(environments, str) and environments == "new":
            raise InputError('environments="new" draws years, so it takes no over.', key="over")
        return None if over == "time" else over
    dims = [dim for dim in dims if dim != "site"]
    found = len(dims) == 1 and dims != ["time"] and not isinstance(environments, str)
    return dims[0] if found else None


def environment_of(
    places: Sequence[Place],
    *,
    draws: int,
    doubtful: bool,
    environments: Environments,
    over: str | None,
    uncertainty: bool,
    seed: int,
) -> tuple[Environment, list[Note]]:
    """The draws to simulate and how their years are drawn, with notes on what that leaves out.

    With ``doubtful`` inputs, a few draws of the rates are repeated to make room for theirs.
    """
    x = places[0][0]
    distinct = places[:1] if all(fit is x for fit, _ in places) else places
    word = environments if isinstance(environments, str) else None
    if word is not None:
        one_of(word, ("auto", "observed", "new", "mean"), "environments")
    fresh = new_years(x, environments)
    if fresh and not uncertainty and isinstance(x, Posterior) and x.has_year_effects:
        raise InputError(
            'environments="new" takes its years from the posterior draws, so it needs '
            'uncertainty=True. Use environments="observed" to leave the uncertainty out.',
            key="uncertainty",
        )
    matrices, chain = [one_site(*place, over) for place in distinct], YearChain.even(1)
    if word is None and over is None and "time" not in matrices[0].dims:
        raise InputError(
            "environments gives the chances of years or states, but there is only one matrix. Fit "
            'with random=["time"] or by="time", or build Matrices(U, F, dims=["time"]).',
            key="environments",
        )
    if over is not None or "time" in matrices[0].dims:
        found = [as_years(site, "observed" if word else environments, over) for site in matrices]
        matrices, chain = [site for site, _ in found], found[0][1]
    rates = Rates.by_site([Rates.of(site) for site in matrices])
    if isinstance(x, Posterior) and x.census is None and not np.ptp(rates.A, axis=0).any():
        rates = rates.map(itemgetter(slice(1)))
    total, years = rates.U.shape[:2]
    if word == "mean":
        rates, chain = rates.averaged(np.ones(years)), YearChain.even(1)
    if not uncertainty:
        rates = rates.averaged(np.ones(total), axis=0)
    positions = _stratified_draws(rates, chain, draws, stream(seed, "viability", "draws"))
    sampled = len(positions) / len(rates.U)
    if doubtful:
        positions, sampled = positions.repeat(draws // len(positions)), 0.0
    rates = rates.map(lambda part: part[positions].repeat(len(places) // len(distinct), axis=2))

    notes = []
    if total == 1 or not uncertainty:
        cause = "There are no posterior draws" if total == 1 else "The draws were averaged"
        text = f"{cause}, so the rates are taken as exact"
        text += "." if doubtful else " and the risk has no band."
        notes.append(Note(text, code="exact-rates"))
    notes += _year_notes(x, word, over, None if fresh else years)
    if fresh and not uncertainty:
        distinct = [(_at_means(fit), site) for fit, site in distinct]
    sources = [(source, site) for fit, site in distinct if (source := new_years(fit, environments))]
    return Environment(rates, chain, positions, positions, sampled, sources), notes


def _year_notes(
    x: MatrixLike, word: str | None, over: str | None, observed: int | None
) -> Iterator[Note]:
    """What the years leave out. ``observed`` is how many are resampled, or None for new ones."""
    if word == "mean" or observed == 1:
        text = (
            "Every year has the same rates. Without environmental variation the risk is too sure "
            "and usually too low, and the range of future numbers is too narrow."
        )
        if isinstance(x, Posterior) and x.census is None and word != "mean":
            text += " To allow for that, give an Estimate its process_sd."
        elif isinstance(x, Posterior) and x.census and "time" not in x.matrices.dims:
            text += (
                ' environments="auto" allows for that, given a census of three or more intervals.'
            )
        yield Note(text, serious=True, code=CONSTANT)
    elif over is not None:
        text = f'Each step takes the rates of one state of "{over}", starting from a random one.'
        if word:
            text += " All are equally likely, in any order; environments can give their chances."
        yield Note(text, code="environment-states")
    elif observed is not None and observed < _FEW_YEARS:
        years = counted(observed, "observed year")
        yield Note(f"The future is drawn from {years}; none is more extreme.", code="few-years")
    if word != "mean":
        yield from fitted_apart(x, "overstates the risk")
        yield from () if observed is None else unused_variation(x)


def _at_means(fit: MatrixLike) -> Posterior:
    """A fit whose new years vary around the mean of its draws."""
    assert isinstance(fit, Posterior)
    if fit.process is None:  # Asking it for new years will say what it lacks.
        return fit
    means = fit.process.map(
        lambda array: (
            array.mean("draw", keepdims=True, skipna=False) if "draw" in array.dims else array
        )
    )
    return replace(fit, process=means)


def _stratified_draws(
    rates: Rates, chain: YearChain, draws: int, rng: np.random.Generator
) -> Index:
    """One draw from each of ``draws`` equal slices of the posterior of λ.

    Risk follows λ closely, so these few stand for the posterior far better than a random few.
    """
    total = len(rates.U)
    if total == 1:
        return np.zeros(1, dtype=np.intp)
    growth = np.empty(total)
    for part in batches(total, rates.U[0].size):
        yearly = rates.map(itemgetter(part)).A
        growth[part] = dominant_root(np.tensordot(chain.shares, yearly, axes=(0, 1))).mean(axis=1)
    order = growth.argsort(kind="stable")
    if total <= draws:
        return order
    return order[((np.arange(draws) + rng.random(draws)) * total / draws).astype(np.intp)]
