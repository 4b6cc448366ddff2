"""`viability`: a specification, its plan, the simulation and the result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

from bayesdemog.analysis.inputs import MatrixLike, StageValues
from bayesdemog.analysis.stochastic.environments import Environments
from bayesdemog.census import Census
from bayesdemog.core.errors import warn_serious
from bayesdemog.core.runtime import resolve_seed
from bayesdemog.pva.forecasting import (
    choice_notes,
    comparison_notes,
)
from bayesdemog.pva.inputs.breeding import Births, Mating
from bayesdemog.pva.inputs.doubts import Uncertain
from bayesdemog.pva.inputs.pressures import Catastrophe
from bayesdemog.pva.inputs.scenarios import Scenario
from bayesdemog.pva.inputs.sites import DispersalLike, SiteChoice
from bayesdemog.pva.inputs.start import BySite, Numbers
from bayesdemog.pva.planning import DensityLike, Preparation, Specification, prepare, trial
from bayesdemog.pva.result import ExecutorLike, Viability


def viability(
    x: MatrixLike,
    *,
    start: Census | str | BySite[Numbers | StageValues],
    years: int,
    threshold: float,
    runs: int = 40_000,
    draws: int = 200,
    weights: Mapping[str, float] | Sequence[float] | None = None,
    demographic: bool = True,
    environments: Environments = "auto",
    over: str | None = None,
    ceiling: BySite[float] | None = None,
    scenarios: Mapping[str, Scenario | Sequence[Scenario]] | None = None,
    seed: int | None = None,
    site: SiteChoice | None = None,
    dispersal: DispersalLike | None = None,
    site_threshold: BySite[float] | None = None,
    births: Births = "fitted",
    mating: Mating | None = None,
    harem: int | None = None,
    males: BySite[Numbers] | None = None,
    budget: float | None = None,
    exclusive: Sequence[Sequence[str]] | None = None,
    generation_time: float | None = None,
    mature: Sequence[str] | None = None,
    share_counted: float | None = None,
    uncertainty: bool = True,
    density: DensityLike | Sequence[DensityLike] | None = None,
    catastrophes: Catastrophe | Sequence[Catastrophe] | None = None,
    unseen: BySite[Mapping[str, Uncertain]] | None = None,
    immigration: bool = True,
    prob: float = 0.95,
    keep_trajectories: bool = False,
    executor: ExecutorLike = None,
    progress: bool = True,
) -> Viability:
    """The risk of quasi-extinction, and what each scenario does to it, by simulation.

    Three kinds of chance are kept apart (Morris and Doak 2002). A run keeps one posterior draw
    throughout, meets one whole year's rates in each step, and settles its individuals' fates by
    multinomial survival and random births. It is quasi-extinct from the first census after the
    start at which its weighted total is strictly below ``threshold``, even if it recovers.

    Parameters
    ----------
    x
        A fit, `Matrices` or square array, with any of the dimensions ``draw``, ``time`` and
        ``site``. Matrices that are not split need ``demographic=False``.
    start
        Individuals: a sequence in stage order, a mapping (stages left out have none), or, with a
        fit, a `Census`, whose last count is used. Any number may be an `Estimate`, and one alone
        is a total in the stable distribution. With several sites, it may map each to its numbers.
        Where individuals are added, a start below the threshold is judged from when it first
        reaches it, and is lost if it never does.
        For a fit with counts, its census or ``"estimated"`` gives each draw's last true numbers.
    years
        The horizon in years, whatever the length of a step. There may be up to 10,000, and up to
        50,000 steps over all sites.
    threshold
        The weighted total below which the population is quasi-extinct. Use 1 for the last
        individual.
    runs, draws
        The runs of each scenario are spread evenly, rounding up, over at most ``draws`` draws.
        There may be up to ten million runs and 100,000 draws.
    weights
        What an individual of each stage adds to the total: a sequence, or a mapping (stages left
        out have 0). All count as 1 by default. Abundances in the result are weighted totals.
    demographic
        Whether individuals are whole and their fates random. If not, they follow ``A n``.
    environments
        ``"auto"`` draws new years for a fit, first fitting year effects if it has none and
        three or more intervals; for `Matrices` it is ``"observed"``. ``"observed"`` draws the
        years along ``time`` with equal chances; ``"new"`` draws independent years from a fit's
        variances; ``"mean"`` switches the variation off. Weights for the years, or a Markov matrix
        whose columns are this year and sum to 1, are also accepted.
    over
        The dimension that ``environments`` refers to, such as time since fire, if it is not
        ``time``. With years as well, each step takes the chain's state in a random year.
    ceiling
        The most that a site's weighted total can be: one number, or a mapping from sites. Stages
        that count are cut back in proportion.
    scenarios
        Names, each with a `Scenario` or a list of them that are carried out together. All meet
        the same draws, years, catastrophes and individual chance as the baseline.
    seed
        The same seed gives the same result on any executor and any number of cores.
    site
        The site whose matrices, and whose part of a census, are used, if there are several.
        A list simulates several in shared years, and judges their total. A mapping also says
        whose rates each has, as in ``{"north": "north", "island": "typical"}``.
    dispersal
        The shares that move in each step, after survival and births: ``{(from, to): share}``,
        where a share is a number, an `Estimate` or a mapping from stages; or ``{from: Trial}``;
        or one share that leaves every site evenly for the others; or the census column that says
        where each individual is, to estimate them from the movers.
    site_threshold
        The threshold of each site's own risk: one number or a mapping. By default, ``threshold``.
    births
        ``"fitted"`` gives broods the spread of a fit's counts where that is clearly not Poisson.
        Otherwise ``"poisson"``; ``{"most": 2}`` for binomial broods of at most two; or
        ``{"shape": 0.5}`` for negative binomial ones. Nothing raises births past a binomial's most.
    mating, harem, males
        ``"monogamous"`` or ``"polygynous"`` adds males, without whom a female has no young. Every
        other number then counts females. ``harem`` limits a polygynous male's mates, and
        ``males`` is their start, by default that of the females.
    budget, exclusive
        With a budget, every set of scenarios that it can buy is also tried. ``exclusive`` lists
        groups of scenarios of which only one can be carried out.
    generation_time, mature, share_counted
        For the IUCN Red List: the years of a generation before any disturbance, the stages that
        are mature, and the share of mature individuals that the model counts. With the first,
        reports show criteria A, D and E. See `Viability.iucn`.
    uncertainty
        False replaces the draws and every `Estimate` by their means, to show what plugging in
        would say.
    density
        ``"fitted"``, which is part of ``environments="auto"``, weighs whether the population is
        regulated or drifts, and whether its trend will last. The name of a covariate that holds
        the numbers feeds them back by its slopes instead. With False, the rates go on as fitted.
        Or a `DensityDependence`, which takes the place of "fitted" unless it is an Allee effect;
        or a list of these.
    catastrophes
        A `Catastrophe`, or a list of them.
    unseen
        With a census as the start, the numbers in stages that it does not follow, such as a seed
        bank. Those not given are filled from the stable distribution, under a note.
    immigration
        Whether the immigrants of a fit that estimated them go on arriving.
    prob
        The probability inside each equal-tailed band.
    keep_trajectories
        Whether to keep every run's yearly totals.
    executor
        A ``concurrent.futures`` executor, a Dask client or ``"serial"``; local threads by default.
    progress
        Whether long work shows a bar in a terminal or notebook.

    Returns
    -------
    A `Viability`, with the risk by year, the ranking of the scenarios and the notes.

    Examples
    --------
    Four individuals that survive with chance 0.5 are gone in three years with chance 0.586.

    >>> from bayesdemog.matrices import Matrices
    >>> result = viability(Matrices([[0.5]], [[0]]), start=[4], years=3, threshold=1, seed=1)
    >>> round(result.extinction.sel(scenario="baseline", year=3).item(), 1)
    0.6
    """
    specification = Specification(
        start=start,
        years=years,
        threshold=threshold,
        runs=runs,
        draws=draws,
        weights=weights,
        demographic=demographic,
        environments=environments,
        over=over,
        ceiling=ceiling,
        scenarios=scenarios,
        seed=resolve_seed(seed),
        site=site,
        dispersal=dispersal,
        site_threshold=site_threshold,
        births=births,
        mating=mating,
        harem=harem,
        males=males,
        budget=budget,
        exclusive=exclusive,
        generation_time=generation_time,
        mature=mature,
        share_counted=share_counted,
        uncertainty=uncertainty,
        density=density,
        catastrophes=catastrophes,
        unseen=unseen,
        immigration=immigration,
        prob=prob,
        keep_trajectories=keep_trajectories,
    )
    work = prepare(x, specification, executor, progress=progress)
    result = _simulated(work, executor, progress=progress)
    result.arguments = dict(vars(specification))
    warn_serious([note for note in result.notes if note not in work.told])
    return result


def _simulated(work: Preparation, executor: ExecutorLike, *, progress: bool) -> Viability:
    from bayesdemog.pva.engine.simulation import simulate

    plan, affordable = work.plan, work.affordable
    outcomes = simulate(plan, executor, progress=progress)
    result = Viability(
        plan, outcomes, work.inputs, work.doubts, affordable, work.settings, work.notes
    )
    if work.without_density:
        choices = list(compress(plan.programmes, affordable))
        plan = replace(plan, environment=work.without_density, programmes=choices)
        risks, without = result.extinction.values[affordable, -1], trial(plan, executor, tied=True)
        result.risk_without_density = float(without[0])
        names = [choice.name for choice in choices]
        result.notes += comparison_notes(names, risks, without, plan.years)
        result.notes += choice_notes(names, risks, without)
    return result
