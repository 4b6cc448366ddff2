"""`viability`: its arguments checked and turned into a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdemog.analysis.inputs import MatrixLike, StageValues, stage_mask, stage_vector
from bayesdemog.analysis.stochastic.environments import Environments, years_apart
from bayesdemog.census import Census
from bayesdemog.core.arguments import between, number, refusal
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, KeyPath, Note, warn_serious
from bayesdemog.core.runtime import resolve_seed
from bayesdemog.estimation.forecasts import forecast
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva.budget import Budget, Members
from bayesdemog.pva.engine.environment import (
    Environment,
    environment_of,
    one_site,
    states_dimension,
)
from bayesdemog.pva.engine.stated_years import with_autocorrelation
from bayesdemog.pva.forecasting import (
    choice_notes,
    comparison_notes,
    one_population,
    settle_years,
    site_forecasts,
    unused_density_notes,
    with_fitted_years,
)
from bayesdemog.pva.inputs.breeding import Births, Mating, breeding_of
from bayesdemog.pva.inputs.contrasts import untreated
from bayesdemog.pva.inputs.dispersal import DispersalLike, dispersal_of
from bayesdemog.pva.inputs.doubts import Doubts, Uncertain
from bayesdemog.pva.inputs.limits import check_size, limited
from bayesdemog.pva.inputs.numbers import counted_of, usable_density
from bayesdemog.pva.inputs.pressures import ALLEE, Catastrophe, DensityDependence
from bayesdemog.pva.inputs.scenarios import Scenario, actions_of
from bayesdemog.pva.inputs.setting import Inputs
from bayesdemog.pva.inputs.sites import Place, SiteChoice, Sites
from bayesdemog.pva.inputs.start import BySite, Numbers, StartReader
from bayesdemog.pva.rates import listed, require_split
from bayesdemog.pva.result import ExecutorLike, Viability

if TYPE_CHECKING:
    from bayesdemog.pva.engine.simulation import Plan

type DensityLike = DensityDependence | str | bool

_NOT_INPUTS = ("x", "executor", "progress")
_RUNS_TO_COMPARE = 10  # for each draw: of the risk without density, and of a set on trial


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
        ``"fitted"``, which is part of ``environments="auto"``, lets the simulated numbers act on
        the rates as the census's numbers did; the name of a covariate that holds the numbers uses
        its slopes instead. False leaves density out. Or a `DensityDependence`, which takes its
        place unless it is an Allee effect; or a list of these.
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
    arguments = {name: value for name, value in locals().items() if name not in _NOT_INPUTS}
    from bayesdemog.pva.engine.simulation import Plan, simulate

    seed, years, runs = resolve_seed(seed), limited(years, "years"), limited(runs, "runs")
    threshold, prob = between(threshold, 0, np.inf, "threshold"), between(prob, 0, 1, "prob")
    _check_options(arguments)
    draws, actions = min(limited(draws, "draws"), runs), actions_of(scenarios)
    controls = [a.contrast[1] for own in actions.values() for a in own.values() if a.contrast]
    if (over := states_dimension(x, environments, over)) and str(environments) == "auto":
        environments = "observed"
    inherited = [note for note in x.notes if note.serious] if isinstance(x, Posterior) else []
    automatic, refitted = isinstance(environments, str) and environments == "auto", list[Note]()
    if automatic and isinstance(x, Posterior) and years_apart(x):
        x, refitted = with_fitted_years(x, progress=progress)  # sampling error is not a bad year
    sites = Sites.of(site, x, over)
    population, notes = untreated(x, controls, sites)
    matrices = one_site(*sites.places(population)[0], over)
    stages, step = matrices.stages, matrices.step
    if years < step:
        raise refusal("years", f"must cover at least one step of {step:g} years.")
    check_size(years, step, len(sites), runs, kept=keep_trajectories)
    if demographic or mating:
        remedy = "" if mating else ", or set demographic=False"
        require_split(
            matrices, f"{'Mating' if mating else 'Demographic chance'} needs U", "x", remedy
        )
    ceilings = sites.limits(ceiling, "ceiling", np.inf)
    if ceilings.sum() < threshold:
        text = f"The ceiling ({ceilings.sum():g}) is below the threshold ({threshold:g}). Raise it."
        raise InputError(text, key="ceiling")
    counting = np.ones(len(stages)) if weights is None else stage_vector(weights, stages, "weights")
    if generation_time is not None:
        between(generation_time, 0, np.inf, "generation_time")
    if mature is not None:
        stage_mask(mature, stages, "mature")
    if share_counted is not None:
        number(share_counted, "share_counted", most=1, positive=True)
    asked, fitted, terms = _density(density, automatic)
    events = listed(catastrophes, Catastrophe, "catastrophes")
    purse = None if budget is None else Budget(budget, actions, exclusive)
    fitted, found = usable_density(x, asked, fitted)
    notes += found
    links, found = dispersal_of(dispersal, population, sites, stages)
    notes += [*refitted, *sites.notes(population), *found]
    effects = {f'the effect of "{name}"': own for name, own in actions.items()}
    others = {"catastrophes": events, "density dependence": terms, "dispersal": links}
    doubts = Doubts.among({"the start": [start, unseen, males], **others, **effects}, seed)
    doubts = doubts if uncertainty else Doubts(seed=seed)

    groups, environments, found = settle_years(
        x, environments, uncertainty=uncertainty, progress=progress
    )
    population = untreated(groups, controls, sites)[0]
    places, notes = sites.places(population), notes + found
    environment, found = environment_of(
        places,
        draws=draws,
        doubtful=bool(doubts.sources),
        environments=environments,
        over=over,
        uncertainty=uncertainty,
        seed=seed,
    )
    doubts, notes = doubts.drawn_with(environment.positions), notes + found
    means = environment.mean_matrices().mean(axis=0)
    column = dispersal if isinstance(dispersal, str) else sites.dimension
    reader = StartReader(population, sites, stages, counting, means)
    positions, swings = environment.positions if uncertainty else None, str(environments) != "mean"
    numbered, start, found = counted_of(
        population, start, positions, immigration=immigration, years=swings
    )
    if numbered and len(sites) > 1:
        raise refusal("site", "must be one for a fit with counts, which are of one population.")
    notes += found
    starts, found = reader.read(start, unseen, column, whole=demographic)
    notes += found
    if mating:
        starts.append(starts[0] if males is None else reader.of_numbers(males, "males")[0])
    breeding, found = breeding_of(
        population,
        environment.rates,
        births=births,
        mating=mating,
        harem=harem,
        demographic=demographic,
    )
    inputs = Inputs(
        groups if controls else None,
        matrices,
        sites,
        starts,
        counting,
        ceilings,
        bool(demographic),
        events,
        terms,
        links,
        breeding,
        actions,
        numbered,
    )
    numbers, notes, plain = starts[0].drawn(Doubts(), whole=False)[0], notes + found, None
    first, label = places[0]
    if isinstance(first, Posterior) and environment.new_years and first.has_year_effects:
        if automatic or fitted:
            census = start if isinstance(start, Census) else None
            forecasts, found = site_forecasts(places, sites, fitted, numbers, census)
            environment, notes = environment.forecasting(forecasts), notes + found
            plain = environment.crowding and _without_density(environment, places)
        if all(term.form == ALLEE for term in terms.values()):
            notes += unused_density_notes(one_population(first, label), fitted)
    elif asked:
        raise InputError(
            f"density must be a DensityDependence here, not {density!r}. Fitted density acts on "
            'new years, which need a fit to three or more intervals, environments="auto" and '
            "uncertainty=True.",
            key="density",
        )
    if isinstance(first, Posterior) and environment.new_years and first.life_cycle.layout.varying:
        environment = with_autocorrelation(environment, one_population(first, label))
        plain = plain and with_autocorrelation(plain, one_population(first, label))
    sets: list[Members] = [(), *((name,) for name in actions)]
    plan = Plan(
        environment,
        inputs.programmes(doubts, sets),
        inputs.setting(doubts),
        threshold,
        years,
        step,
        -(-runs // environment.draws),
        seed,
        keep_trajectories,
        sites.limits(site_threshold, "site_threshold", threshold) if sites.listed else None,
    )
    _check_actions(plan)
    if purse:
        more, found = purse.sets(
            lambda some: _trial(replace(plan, programmes=inputs.programmes(doubts, some)), executor)
        )
        plan, notes = (
            replace(plan, programmes=inputs.programmes(doubts, sets + more)),
            notes + found,
        )
    first_counts = starts[0].drawn(Doubts(), whole=demographic and not starts[0].estimates)[0]
    by_site = [dict(zip(stages, own.tolist(), strict=True)) for own in first_counts]
    name = [fitted] if plain and fitted else []
    settings = arguments | {
        "start": dict(zip(sites.names, by_site, strict=True)) if sites.listed else by_site[0],
        "years": years,
        "threshold": threshold,
        "runs": plan.runs_per_draw * environment.draws,
        "draws": environment.draws,
        "weights": dict(zip(stages, counting.tolist(), strict=True)),
        "demographic": bool(demographic),
        "environments": environments,
        "over": over,
        "scenarios": dict(scenarios or {}),
        "seed": seed,
        "site": list(sites.names) if sites.listed else site,
        "uncertainty": bool(uncertainty),
        "density": name[0] if name and not terms else (*name, *terms.values()),
        "catastrophes": tuple(events.values()),
        "prob": prob,
        "doubts": tuple(doubts.sources),
    }
    outcomes = simulate(plan, executor, progress=progress)
    affordable = np.array([not purse or purse.affords(own.members) for own in plan.programmes])
    notes = [*dict.fromkeys([*matrices.notes, *inherited]), *notes]
    result = Viability(plan, outcomes, inputs, doubts, affordable, settings, notes)
    result.arguments = arguments | {"seed": seed}
    if plain:
        choices = list(compress(plan.programmes, affordable))
        without = _trial(replace(plan, environment=plain, programmes=choices), executor, tied=True)
        risks = result.extinction.values[affordable, -1]
        result.risk_without_density = float(without[0])
        result.notes += comparison_notes(risks[0], without[0], years)
        result.notes += choice_notes([own.name for own in choices], risks, without)
    warn_serious([note for note in result.notes if note not in inherited or note in matrices.notes])
    return result


def _check_options(given: Mapping[str, Any]) -> None:
    """Refuse switches that are not, and options without the one that they serve."""
    for name in ("demographic", "uncertainty", "immigration"):
        if not isinstance(given[name], bool | np.bool_):
            raise refusal(name, f"must be True or False, not {given[name]!r}.")
    for name, needed in (("males", "mating"), ("exclusive", "budget"), ("site_threshold", "site")):
        if given[name] is not None and given[needed] is None:
            raise refusal(name, f"has no use without {needed}. Give both, or neither.")


def _density(
    given: object, automatic: bool
) -> tuple[str | None, str | None, dict[KeyPath, DensityDependence]]:
    """The fitted density that was asked for, that which is to be used, and the user's own terms."""
    entries = given if isinstance(given, list | tuple) else [given]
    words = [entry for entry in entries if isinstance(entry, str | bool)]
    if len(words) > 1:
        raise refusal("density", f"can name one fitted density, not {words!r}.")
    rest = [entry for entry in entries if not isinstance(entry, str | bool)]
    terms = listed(rest if words else given, DensityDependence, "density")
    asked = None if not words else "fitted" if words[0] is True else words[0] or None
    unasked = automatic and not words and all(term.form == ALLEE for term in terms.values())
    return asked, "fitted" if unasked and given not in ((), []) else asked, terms


def _without_density(environment: Environment, places: Sequence[Place]) -> Environment:
    distinct = places[: len(environment.new_years)]
    fits = (one_population(x, site) for x, site in distinct if isinstance(x, Posterior))
    return environment.forecasting([forecast(fit, None) for fit in fits])


def _check_actions(plan: "Plan") -> None:
    for programme in plan.programmes:
        in_force = programme.in_force(plan.year_of_step).any(axis=0)
        given = programme.doses(plan.step_of_year, len(plan.year_of_step)).any(axis=0)
        for at, (path, change) in enumerate(zip(programme.actions, programme.changes, strict=True)):
            if not (in_force[at] or (given[at] and not change.alters_matrices)):
                raise InputError(
                    f'Scenario "{programme.name}" has an action in none of whose years a step '
                    f"ends. The horizon is {plan.years} years, and a step takes {plan.step:g}.",
                    key=(*path, "years"),
                )
    if plan.setting.empty.all() and not plan.releases:
        raise refusal("start", "must be more than nobody, unless a scenario adds individuals.")


def _trial(plan: "Plan", executor: ExecutorLike, *, tied: bool = False) -> Array:
    """Each scenario's risk from a few runs. Unless ``tied``, equal ones go by final numbers."""
    from bayesdemog.pva.engine.simulation import simulate

    runs = max(_RUNS_TO_COMPARE, 0 if tied else 2000 // plan.environment.draws)
    runs = min(plan.runs_per_draw, runs)
    rough = replace(plan, runs_per_draw=runs, keep_trajectories=False, site_thresholds=None)
    outcomes = simulate(rough, executor, progress=False)
    risks = np.array([(own.lasted <= plan.census_of_year[-1]).mean() for own in outcomes])
    return risks if tied else risks - 1e-9 * np.array([np.log1p(o.final).mean() for o in outcomes])
