"""From the arguments of `viability` to a plan of the simulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from bayesdemog.analysis.inputs import MatrixLike, StageValues, stage_mask, stage_vector
from bayesdemog.analysis.stochastic.environments import Environments, years_apart
from bayesdemog.census import Census
from bayesdemog.core.arguments import between, number, refusal
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, KeyPath, Note
from bayesdemog.posterior.core import Posterior
from bayesdemog.pva.engine.environment import (
    Environment,
    environment_of,
    one_site,
    states_dimension,
)
from bayesdemog.pva.forecasting import (
    counted_of,
    is_automatic,
    one_population,
    settle_years,
    site_forecasts,
    unused_density_notes,
    usable_density,
    with_fitted_years,
    with_stated_years,
)
from bayesdemog.pva.inputs.breeding import Births, Mating, breeding_of
from bayesdemog.pva.inputs.changes import Group, untreated
from bayesdemog.pva.inputs.checks import check_size, limited, listed, require_split
from bayesdemog.pva.inputs.doubts import Doubts, Uncertain
from bayesdemog.pva.inputs.pressures import ALLEE, Catastrophe, DensityDependence
from bayesdemog.pva.inputs.scenarios import Budget, Members, Scenario, actions_of
from bayesdemog.pva.inputs.setting import Inputs
from bayesdemog.pva.inputs.sites import DispersalLike, Place, SiteChoice, Sites, dispersal_of
from bayesdemog.pva.inputs.start import BySite, Numbers, StartReader
from bayesdemog.pva.rates import in_whole_years

if TYPE_CHECKING:
    from bayesdemog.pva.engine.simulation import Plan

type DensityLike = DensityDependence | str | bool

_NEEDS = {"males": "mating", "exclusive": "budget", "site_threshold": "site"}
_RUNS_TO_COMPARE = 10  # for each draw: of the risk without density, and of a set on trial


class _Densities(NamedTuple):
    fitted: str | None  # "fitted", or the covariate that holds the numbers
    asked: bool  # whether the user named that
    terms: dict[KeyPath, DensityDependence]  # those that the user states
    crowding: bool  # whether any of them is more than an Allee effect


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The arguments of `viability` that decide its result."""

    start: Census | str | BySite[Numbers | StageValues]
    years: int
    threshold: float
    runs: int
    draws: int
    weights: Mapping[str, float] | Sequence[float] | None
    demographic: bool
    environments: Environments
    over: str | None
    ceiling: BySite[float] | None
    scenarios: Mapping[str, Scenario | Sequence[Scenario]] | None
    seed: int
    site: SiteChoice | None
    dispersal: DispersalLike | None
    site_threshold: BySite[float] | None
    births: Births
    mating: Mating | None
    harem: int | None
    males: BySite[Numbers] | None
    budget: float | None
    exclusive: Sequence[Sequence[str]] | None
    generation_time: float | None
    mature: Sequence[str] | None
    share_counted: float | None
    uncertainty: bool
    density: DensityLike | Sequence[DensityLike] | None
    catastrophes: Catastrophe | Sequence[Catastrophe] | None
    unseen: BySite[Mapping[str, Uncertain]] | None
    immigration: bool
    prob: float
    keep_trajectories: bool

    def checked(self, x: MatrixLike) -> Self:
        """The same with its numbers and switches checked, and ``over`` settled."""
        years, runs = limited(self.years, "years"), limited(self.runs, "runs")
        threshold = between(self.threshold, 0, np.inf, "threshold")
        prob, draws = between(self.prob, 0, 1, "prob"), min(limited(self.draws, "draws"), runs)
        for name in ("demographic", "uncertainty", "immigration"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise refusal(name, f"must be True or False, not {value!r}.")
        for name, needed in _NEEDS.items():
            if getattr(self, name) is not None and getattr(self, needed) is None:
                raise refusal(name, f"has no use without {needed}. Give both, or neither.")
        if self.generation_time is not None:
            between(self.generation_time, 0, np.inf, "generation_time")
        if self.share_counted is not None:
            number(self.share_counted, "share_counted", most=1, positive=True)
        over, environments = states_dimension(x, self.environments, self.over), self.environments
        environments = "observed" if over and is_automatic(environments) else environments
        settled = replace(self, years=years, runs=runs, threshold=threshold, prob=prob, draws=draws)
        return replace(settled, over=over, environments=environments)

    def densities(self) -> _Densities:
        """The argument ``density``, taken apart."""
        entries = self.density if isinstance(self.density, list | tuple) else [self.density]
        words = [entry for entry in entries if isinstance(entry, str | bool)]
        if len(words) > 1:
            raise refusal("density", f"can name one fitted density, not {words!r}.")
        rest = [entry for entry in entries if not isinstance(entry, str | bool)]
        terms = listed(rest if words else self.density, DensityDependence, "density")
        asked = None if not words else "fitted" if words[0] is True else words[0] or None
        crowding = any(term.form != ALLEE for term in terms.values())
        by_default = is_automatic(self.environments) and entries and not (words or crowding)
        return _Densities("fitted" if by_default else asked, bool(asked), terms, crowding)

    def population(self, x: MatrixLike, sites: Sites) -> tuple[MatrixLike, list[Note]]:
        """What is simulated: ``x`` in whole years, and the control of any contrasts."""
        return untreated(in_whole_years(x), self.controls, sites)

    @property
    def controls(self) -> list[Group]:
        """The groups that contrasts name as untreated."""
        actions = (a for each in actions_of(self.scenarios).values() for a in each.values())
        return [action.contrast[1] for action in actions if action.contrast]


class Preparation(NamedTuple):
    """A plan, with all that its result needs."""

    plan: Plan
    inputs: Inputs
    doubts: Doubts
    affordable: Flags  # by programme
    without_density: Environment | None  # to compare with, where density was fitted
    settings: dict[str, Any]
    notes: list[Note]
    told: list[Note]  # those of which the fit has warned already


def prepare(x: MatrixLike, given: Specification, executor: Any, *, progress: bool) -> Preparation:
    """Check all that can be checked, fit any year effects, and lay out the simulation."""
    spec, refitted = given.checked(in_whole_years(x)), list[Note]()
    inherited = [note for note in x.notes if note.serious] if isinstance(x, Posterior) else []
    if is_automatic(spec.environments) and isinstance(x, Posterior) and years_apart(x):
        x, refitted = with_fitted_years(x, progress=progress)  # sampling error is not a bad year
    inputs, density, notes = _checked_inputs(x, spec)
    budget = None if spec.budget is None else Budget(spec.budget, inputs.scenarios, spec.exclusive)
    doubts = _doubts(spec, inputs)
    x, environments, found = settle_years(
        x, spec.environments, uncertainty=spec.uncertainty, progress=progress
    )
    notes += [*refitted, *found]
    population = spec.population(x, inputs.sites)[0]
    places = inputs.sites.places(population)
    environment, found = environment_of(
        places,
        draws=spec.draws,
        doubtful=bool(doubts.sources),
        environments=environments,
        over=spec.over,
        uncertainty=spec.uncertainty,
        seed=spec.seed,
    )
    doubts, notes = doubts.drawn_with(environment.positions), notes + found
    inputs = replace(inputs, groups=in_whole_years(x) if spec.controls else None)
    inputs, found = _with_individuals(inputs, population, spec, environment)
    notes += found
    environment, without_density, found = _forecasting(environment, places, spec, inputs, density)
    notes += found
    plan, found = _plan(spec, inputs, doubts, environment, budget, executor)
    affordable = np.array([not budget or budget.affords(each.members) for each in plan.programmes])
    settings = _settings(spec, inputs, plan, density if without_density else None)
    settings |= {"environments": environments, "doubts": tuple(doubts.sources)}
    notes = [*dict.fromkeys([*inputs.matrices.notes, *inherited]), *notes, *found]
    told = [note for note in inherited if note not in inputs.matrices.notes]
    return Preparation(plan, inputs, doubts, affordable, without_density, settings, notes, told)


def _checked_inputs(x: MatrixLike, spec: Specification) -> tuple[Inputs, str | None, list[Note]]:
    """The inputs that need no year effects, and the fitted density that can be used."""
    sites = Sites.of(spec.site, in_whole_years(x), spec.over)
    population, notes = spec.population(x, sites)
    matrices = one_site(*sites.places(population)[0], spec.over)
    stages, step = matrices.stages, matrices.step
    if spec.years < step:
        raise refusal("years", f"must cover at least one step of {step:g} years.")
    check_size(spec.years, step, len(sites), spec.runs, kept=spec.keep_trajectories)
    if spec.mating:
        require_split(matrices, "Mating needs U", "x")
    elif spec.demographic:
        require_split(matrices, "Demographic chance needs U", "x", ", or set demographic=False")
    ceilings = sites.limits(spec.ceiling, "ceiling", np.inf)
    if (ceiling := ceilings.sum()) < spec.threshold:
        text = f"The ceiling ({ceiling:g}) is below the threshold ({spec.threshold:g}). Raise it."
        raise InputError(text, key="ceiling")
    weights = [1] * len(stages) if spec.weights is None else spec.weights
    if spec.mature is not None:
        stage_mask(spec.mature, stages, "mature")
    fitted, asked, terms, _ = spec.densities()
    density, unfitted = usable_density(population, fitted, asked=asked)
    dispersal, found = dispersal_of(spec.dispersal, population, sites, stages)
    inputs = Inputs(
        matrices,
        sites,
        stage_vector(weights, stages, "weights"),
        ceilings,
        bool(spec.demographic),
        listed(spec.catastrophes, Catastrophe, "catastrophes"),
        terms,
        dispersal,
        actions_of(spec.scenarios),
    )
    return inputs, density, [*notes, *unfitted, *sites.notes(population), *found]


def _doubts(spec: Specification, inputs: Inputs) -> Doubts:
    """The inputs that are not known exactly, under the names that results give them."""
    named = {
        "the start": [spec.start, spec.unseen, spec.males],
        "catastrophes": inputs.catastrophes,
        "density dependence": inputs.density,
        "dispersal": inputs.dispersal,
        **{f'the effect of "{name}"': actions for name, actions in inputs.scenarios.items()},
    }
    return Doubts.among(named if spec.uncertainty else {}, spec.seed)


def _with_individuals(
    inputs: Inputs, x: MatrixLike, spec: Specification, environment: Environment
) -> tuple[Inputs, list[Note]]:
    """Add who is there at the start, how they breed, and who arrives."""
    sites, varying_years = inputs.sites, str(spec.environments) != "mean"
    counted, arriving = counted_of(
        x, sites, immigration=spec.immigration, varying_years=varying_years
    )
    means = environment.mean_matrices().mean(axis=0)
    reader = StartReader(x, sites, inputs.matrices.stages, inputs.weights, means)
    column = spec.dispersal if isinstance(spec.dispersal, str) else sites.dimension
    start, notes = reader.read(spec.start, spec.unseen, column, whole=spec.demographic)
    males = start if spec.males is None else reader.of_numbers(spec.males, "males")[0]
    breeding, found = breeding_of(
        x, environment.rates, spec.births, spec.mating, spec.harem, demographic=spec.demographic
    )
    starts = [start, males] if spec.mating else [start]
    inputs = replace(inputs, starts=starts, breeding=breeding, integrated=counted)
    return inputs, [*notes, *arriving, *found]


def _forecasting(
    environment: Environment,
    places: Sequence[Place],
    spec: Specification,
    inputs: Inputs,
    density: str | None,
) -> tuple[Environment, Environment | None, list[Note]]:
    """The environment with its persistence and density; and, if it has density, also without."""
    sources = places if environment.new_years else []
    fits = [one_population(x, site) for x, site in sources if isinstance(x, Posterior)]
    if not (fits and fits[0].has_year_effects):
        if spec.densities().asked:
            raise InputError(
                f"density must be a DensityDependence here, not {spec.density!r}. Fitted density "
                "acts on new years, which need a fit to three or more intervals, "
                'environments="auto" and uncertainty=True.',
                key="density",
            )
        return with_stated_years(environment, fits[0]) if fits else environment, None, []
    unused = [] if spec.densities().crowding else unused_density_notes(fits[0], density)
    if not (is_automatic(spec.environments) or density):
        return with_stated_years(environment, fits[0]), None, unused
    numbers, draws = inputs.starts[0].drawn(Doubts(), whole=False)[0], environment.positions
    counted = isinstance(spec.start, str | Census)  # the only word is "estimated"
    pairs, notes = site_forecasts(fits, inputs.sites, density, numbers, draws, as_counted=counted)
    fitted, plain = (environment.forecasting(each) for each in zip(*pairs, strict=True))
    return fitted, plain if fitted.crowding else None, notes + unused


def _plan(
    spec: Specification,
    inputs: Inputs,
    doubts: Doubts,
    environment: Environment,
    budget: Budget | None,
    executor: Any,
) -> tuple[Plan, list[Note]]:
    """The plan of the baseline, each scenario, and any sets of them that a budget can buy."""
    from bayesdemog.pva.engine.simulation import Plan

    sites, sets = inputs.sites, [(), *((name,) for name in inputs.scenarios)]
    thresholds = sites.limits(spec.site_threshold, "site_threshold", spec.threshold)
    plan = Plan(
        environment,
        inputs.programmes(doubts, sets),
        inputs.setting(doubts),
        spec.threshold,
        spec.years,
        inputs.matrices.step,
        -(-spec.runs // environment.draws),
        spec.seed,
        spec.keep_trajectories,
        thresholds if sites.listed else None,
    )
    _check_actions(plan)
    if budget is None:
        return plan, []

    def planned(sets: Sequence[Members]) -> Plan:
        return replace(plan, programmes=inputs.programmes(doubts, sets))

    more, notes = budget.sets(lambda some: trial(planned(some), executor))
    return planned([*sets, *more]), notes


def _check_actions(plan: Plan) -> None:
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


def _settings(
    spec: Specification, inputs: Inputs, plan: Plan, density: str | None
) -> dict[str, Any]:
    """The arguments as they were used. ``density`` is any that was fitted."""
    sites, stages, start = inputs.sites, inputs.matrices.stages, inputs.starts[0]
    numbers = start.drawn(Doubts(), whole=spec.demographic and not start.estimates)[0]
    by_site = [dict(zip(stages, row.tolist(), strict=True)) for row in numbers]
    terms = (*([density] if density else []), *inputs.density.values())
    return vars(spec) | {
        "start": dict(zip(sites.names, by_site, strict=True)) if sites.listed else by_site[0],
        "runs": plan.runs_per_draw * plan.environment.draws,
        "draws": plan.environment.draws,
        "weights": dict(zip(stages, inputs.weights.tolist(), strict=True)),
        "demographic": bool(spec.demographic),
        "scenarios": dict(spec.scenarios or {}),
        "site": list(sites.names) if sites.listed else spec.site,
        "uncertainty": bool(spec.uncertainty),
        "density": density if density and not inputs.density else terms,
        "catastrophes": tuple(inputs.catastrophes.values()),
    }


def trial(plan: Plan, executor: Any, *, tied: bool = False) -> Array:
    """Each scenario's risk from a few runs. Unless ``tied``, equal ones go by final numbers."""
    from bayesdemog.pva.engine.simulation import simulate

    runs = max(_RUNS_TO_COMPARE, 0 if tied else 2000 // plan.environment.draws)
    rough = plan.risks_only(runs_per_draw=min(plan.runs_per_draw, runs))
    outcomes = simulate(rough, executor, progress=False)
    risks = plan.lost(outcomes).mean(axis=1)
    return risks if tied else risks - 1e-9 * np.array([np.log1p(o.final).mean() for o in outcomes])
