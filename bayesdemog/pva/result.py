"""What `viability` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.core.arguments import between, one_of
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.blocks import Notes, alarm, as_text, notebook_html, quietly, unique
from bayesdemog.core.errors import InputError, Note, warn_serious
from bayesdemog.core.writing import Printable
from bayesdemog.pva import cautions, decision
from bayesdemog.pva.criterion import CRITERIA, Assessor
from bayesdemog.pva.decision import band, partial_values, simulation_error
from bayesdemog.pva.display import risk_blocks
from bayesdemog.pva.inputs.doubts import THE_RATES, Doubts
from bayesdemog.pva.inputs.scenarios import BASELINE
from bayesdemog.pva.inputs.setting import Inputs
from bayesdemog.pva.inputs.start import whole_individuals

if TYPE_CHECKING:
    from bayesdemog.pva.engine.simulation import Outcome, Plan

_LARGEST = 1e9  # times the threshold: where the search for a viable population gives up
_NEGLIGIBLE = 0.001  # a value of information that is not worth splitting


class _Executor(Protocol):
    def submit(self, function: Any, /, *arguments: Any) -> Any: ...


type ExecutorLike = _Executor | Literal["serial"] | None


@dataclass(frozen=True)
class Runs:
    """What was simulated, and what came of it. A loaded result has none until it needs them."""

    plan: Plan
    outcomes: list[Outcome]
    inputs: Inputs
    doubts: Doubts
    affordable: Flags  # by scenario

    def __getitem__(self, name: str) -> Any:
        """A member of the outcomes, by scenario, draw and run."""
        values = np.array([getattr(outcome, name) for outcome in self.outcomes])
        shape = len(values), self.plan.environment.draws, self.plan.runs_per_draw
        return values.reshape(*shape, *values.shape[2:])

    @cached_property
    def lost(self) -> Flags:
        """Whether each run is quasi-extinct at the horizon."""
        return np.asarray(self["lasted"] <= self.plan.census_of_year[-1])

    @cached_property
    def curves(self) -> Array:
        """The share of runs that are quasi-extinct, by scenario, draw and year."""
        plan = self.plan
        year = np.searchsorted(plan.census_of_year, self["lasted"]).reshape(-1, plan.runs_per_draw)
        width = plan.years + 2  # the last place is for runs that outlast the horizon
        counts = np.array([np.bincount(runs, minlength=width) for runs in year])
        shares = counts[:, :-1].cumsum(axis=1) / plan.runs_per_draw
        return shares.reshape(-1, plan.environment.draws, plan.years + 1)


class Viability(Printable):
    """The result of `viability`. Abundances are weighted totals, and times are in years.

    Every table has the same columns for a probability: its value over all runs, which includes
    the uncertainty in the rates; its Monte Carlo standard ``error``; and the ``lower`` and
    ``upper`` ends of its credible band across draws, which are NaN without draws.

    Attributes
    ----------
    extinction
        Cumulative probability of quasi-extinction, by ``scenario`` and ``year`` from 0.
    value_of_information
        The expected value of perfect information: how much lower the risk would be, on average,
        if the scenario could be chosen after learning the true rates and all other doubtful inputs.
    risk_without_density
        Where fitted density dependence acts, the baseline's risk at the horizon with
        ``density=False``, under which the rates go on just as they were fitted.
    dynamics
        With ``density="fitted"``, the ``probability`` that the population is ``regulated`` or
        ``drifting``, and the baseline's ``risk`` under each; otherwise None. A kind with under five
        draws has no ``risk``. For a list of sites, the chances are their means.
    trajectories
        Totals by ``scenario``, ``run`` and ``year`` if they were kept, and otherwise None.
    settings, arguments
        The arguments as they were used, and as they were given, each with the seed.
        ``viability(result.subject, **result.arguments)`` repeats the analysis.
    subject
        The fit or the matrices that were assessed.
    notes
        What was assumed, left out or found doubtful.
    """

    arguments: dict[str, Any]

    def __init__(
        self,
        plan: Plan,
        outcomes: list[Outcome],
        inputs: Inputs,
        doubts: Doubts,
        affordable: Flags,
        settings: dict[str, Any],
        notes: list[Note],
    ) -> None:
        self._runs, self.settings = Runs(plan, outcomes, inputs, doubts, affordable), settings
        values = decision.value_of_information(self._runs.lost[affordable])
        self.value_of_information = values[0]
        exact = cautions.exact_effects(inputs.scenarios, uncertainty=settings["uncertainty"])
        self.notes = [
            *notes,
            *cautions.setting_notes(plan, inputs.sites.names),
            *cautions.scenario_notes(plan, outcomes, inputs.matrices.stages),
            *cautions.effect_notes(exact),
            *cautions.noise_notes(plan, self._runs.curves[..., -1], values),
        ]
        coords = {"scenario": [p.name for p in plan.programmes], "year": np.arange(plan.years + 1)}
        self.extinction = xr.DataArray(
            self._runs.curves.mean(axis=1),
            coords,
            tuple(coords),
            "extinction",
            {"notes": self.notes},
        )
        self.risk_without_density: float | None = None
        self.dynamics: pd.DataFrame | None = None
        if (regulated := plan.environment.regulated) is not None:
            self.dynamics = decision.by_dynamics(self._runs.curves[0, :, -1], regulated)
        self.trajectories: xr.DataArray | None = None
        if plan.keep_trajectories:
            totals = np.stack([outcome.trajectories for outcome in outcomes])
            self.trajectories = xr.DataArray(totals, coords, ("scenario", "run", "year"), "total")

    @cached_property
    def curve(self) -> pd.DataFrame:
        """``risk``, ``error``, ``lower`` and ``upper`` by scenario and year."""
        return self._by_year(self._probability(self._runs.curves, "risk"))

    @cached_property
    def abundance(self) -> pd.DataFrame:
        """Quantiles over all runs by scenario and year, quasi-extinct runs included.

        The columns are ``lower``, ``lower_quartile``, ``median``, ``upper_quartile`` and ``upper``.
        """
        tail = (1 - self.settings["prob"]) / 2
        levels = [tail, 0.25, 0.5, 0.75, 1 - tail]
        values = np.stack([outcome.abundance.quantiles(levels) for outcome in self._runs.outcomes])
        names = ["lower", "lower_quartile", "median", "upper_quartile", "upper"]
        return self._by_year(dict(zip(names, np.moveaxis(values, -1, 0), strict=True)))

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The scenarios and the baseline, lowest risk at the horizon first.

        ``risk_change`` (the mean) and ``growth_rate_change`` (the median) are differences from the
        baseline within draws, each with ``_lower`` and ``_upper``. λ is that of the mean matrix
        with the scenario's rates and harvest in force; additions, removals, catastrophes and
        density do not enter it. If its actions follow each other, λ is that of the years with most
        of them in force, or of the longest such period. ``probability_best`` is the share of draws
        in which the scenario has the lowest risk; equal risks go to the one that lasts longer,
        then to the one that ends larger. ``benefit_per_cost`` is the fall in risk over ``cost``.

        Where they apply, ``harvested`` and ``moved`` are the mean numbers really taken and
        translocated up to the horizon, each with ``_lower`` and ``_upper``. With a budget, sets are
        named like ``"fence + cull"``, and scenarios not ``within_budget`` come last.
        """
        runs, plan, prob = self._runs, self._runs.plan, self.settings["prob"]
        changes = (programme.in_full(plan.year_of_step) for programme in plan.programmes)
        means = (plan.environment.mean_matrices(change.projection) for change in changes)
        growth = np.array([decision.growth_rates(A, plan.setting.dispersal) for A in means])
        paired = runs.lost.astype(np.int8) - runs.lost[0]
        change, noise = paired.mean(axis=2), paired.var(axis=2) / max(paired.shape[2] - 1, 1)
        cost = np.array([programme.cost for programme in plan.programmes])
        table = pd.DataFrame(
            self._probability(self._runs.curves[..., -1], "risk"), index=self._names
        )
        table["risk_change"] = change.mean(axis=1)
        table["risk_change_error"] = simulation_error(change, noise, plan.environment.sampled)
        table["risk_change_lower"], table["risk_change_upper"] = band(change, prob)
        table["growth_rate"] = np.median(growth, axis=1)
        gain = growth - growth[0]
        table["growth_rate_change"] = np.median(gain, axis=1)
        table["growth_rate_change_lower"], table["growth_rate_change_upper"] = band(gain, prob)
        chosen, best = runs.affordable, np.zeros(len(table))
        outcomes = runs.lost[chosen], runs["lasted"][chosen], runs["final"][chosen]
        best[chosen] = decision.probability_best(*outcomes)
        table["probability_best"] = best
        table["cost"] = cost
        table["benefit_per_cost"] = (0 - table["risk_change"]) / np.where(cost > 0, cost, np.nan)
        every = [change for programme in plan.programmes for change in programme.changes]
        for name, values, applies in (
            ("harvested", runs["taken"].mean(axis=2), any(change.takes for change in every)),
            ("moved", runs["moved"].mean(axis=2), any(change.moves for change in every)),
        ):
            if applies:
                table[name] = values.mean(axis=1)
                table[f"{name}_lower"], table[f"{name}_upper"] = band(values, prob)
        if self.settings["budget"] is not None:
            table["within_budget"] = chosen
        return self._noted(table.iloc[np.lexsort((-best, table["risk"], ~chosen))])

    @cached_property
    def site_risk(self) -> pd.DataFrame | None:
        """By scenario and site, if ``site`` was a list; otherwise None.

        ``risk`` is the chance of falling below the site's own ``threshold`` by the horizon, even if
        it is then resettled. ``occupied`` is the chance of being at or above it at the horizon, and
        ``median`` the site's total then.
        """
        if (thresholds := self._runs.plan.site_thresholds) is None:
            return None
        final = self._runs["site_final"].reshape(len(self._names), -1, len(thresholds))
        columns = self._probability(self._runs["site_lost"].mean(axis=2), "risk") | {
            "threshold": np.tile(thresholds, len(final)),
            "occupied": (final >= thresholds * (1 - 1e-14)).mean(axis=1),
            "median": np.median(final, axis=1),
        }
        index = pd.MultiIndex.from_product(
            [self._names, pd.Index(self.settings["site"], name="site")]
        )
        return self._noted(pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index=index))

    @cached_property
    def information(self) -> pd.Series:
        """Which doubt matters: the value of learning each source alone, the largest first.

        The sources are the rates, and each scenario or other input with an `Estimate`. Their values
        need not add up to ``value_of_information``. With several, this runs a second simulation.
        """
        runs = self._runs
        names = [THE_RATES] * bool(np.ptp(runs.plan.environment.positions))
        names += runs.doubts.sources
        values = [self.value_of_information * (len(names) == 1)] * len(names)
        if len(names) > 1 and self.value_of_information > _NEGLIGIBLE:
            choices = [runs.plan.programmes[at] for at in np.flatnonzero(runs.affordable)]
            plan = replace(runs.plan, programmes=choices)
            values = partial_values(plan, runs.inputs, runs.doubts, names)
        series = pd.Series(values, pd.Index(names, name="source"), float, "value_of_information")
        return series.clip(upper=self.value_of_information).sort_values(
            ascending=False, kind="stable"
        )

    def summary(self) -> pd.DataFrame:
        """A row for each scenario, at the horizon.

        Besides the ``risk``: ``time_5``, ``median_time`` and ``time_95``, by which 5%, half and
        95% of all runs are quasi-extinct (infinite if beyond the horizon); ``mean_time_if_lost``;
        and ``expected_minimum``, the mean of each run's smallest total after the start (McCarthy
        and Thompson 2001).
        """
        return self._noted(self._summary.copy())

    @cached_property
    def _summary(self) -> pd.DataFrame:
        runs = self._runs
        table = pd.DataFrame(self._probability(runs.curves[..., -1], "risk"), index=self._names)
        times = np.where(runs.lost, runs["lasted"] * runs.plan.step, np.inf).reshape(len(table), -1)
        table["time_5"], table["median_time"], table["time_95"] = np.quantile(
            times, [0.05, 0.5, 0.95], axis=1, method="inverted_cdf"
        )
        lost = np.isfinite(times)
        table["mean_time_if_lost"] = times.sum(axis=1, where=lost) / np.where(
            lost.any(axis=1), lost.sum(axis=1), np.nan
        )
        table["expected_minimum"] = runs["least"].mean(axis=(1, 2))
        return table

    def decline(self, share: float, *, ever: bool = False) -> pd.DataFrame:
        """The chance of losing a given part of the starting total.

        Parameters
        ----------
        share
            The least part that is lost, above 0 and up to 1.
        ever
            Whether any census up to the horizon counts, and not only the last.

        Returns
        -------
        The ``probability`` for each scenario.
        """
        share = 1.0 if share == 1 else between(share, 0, 1, "share")
        start = self._runs.plan.setting.start_totals.sum(axis=1)
        level = start[:, None] * (1 - share) * (1 + 1e-12)
        fallen = (self._runs["least" if ever else "final"] <= level).mean(axis=2)
        return self._noted(pd.DataFrame(self._probability(fallen, "probability"), self._names))

    def iucn(
        self,
        *,
        criterion: Literal["A", "D", "E"] = "E",
        generation_time: float | None = None,
        mature: Sequence[str] | None = None,
        share_counted: float | None = None,
        executor: ExecutorLike = None,
    ) -> pd.DataFrame:
        """Each scenario against a criterion of the IUCN Red List: evidence, not a listing.

        Periods are the longer of some years and some generations, up to 100 years. One that ends
        between two censuses is interpolated.

        Parameters
        ----------
        criterion
            ``"E"``: a risk of 50% in 10 years or 3 generations, 20% in 20 years or 5 generations,
            and 10% in 100 years. ``"A"``: a projected reduction of mature individuals by 80%, 50%
            and 30% in 10 years or 3 generations (subcriterion A3). ``"D"``: fewer than 50, 250 and
            1,000 mature individuals at the start (for the last, subcriterion D1).
        generation_time
            In years, as it was before any disturbance. By default, that given to `viability`,
            or else the posterior median of the baseline's mean age of parents.
        mature
            For criteria A and D, the stages that count. By default, those given to `viability`,
            or else those old enough to reproduce at the census.
        share_counted
            For criterion D, the share of mature individuals that the model counts: 1 if it counts
            them all, as for most plants. By default, that given to `viability`; or else the model
            is taken to count females, beside as many males or the ``males`` given.
        executor
            Where the simulation is run again for the criterion's period, as in `viability`.

        Returns
        -------
        By scenario and category: the ``years``, the ``limit``, the ``risk`` or the median
        ``reduction`` or ``individuals``, whether it has ``met`` the limit, and the share of draws
        (D and E) or runs (A) that do (``probability_met``). ``attrs`` has the ``criterion``, the
        ``generation_time`` and the ``notes``.
        """
        given = {
            "generation_time": generation_time,
            "mature": mature,
            "share_counted": share_counted,
        }
        settings = self.settings | {name: v for name, v in given.items() if v is not None}
        runs, declining = self._runs, self.ranking.loc[BASELINE, "growth_rate"] < 1
        assessor = Assessor(runs.plan, runs.inputs.matrices, runs["lasted"], settings, executor)
        table = assessor.table(criterion, declining=declining)
        warn_serious(table.attrs["notes"])
        table.attrs["notes"] += [note for note in self.notes if note.serious]
        return table

    @cached_property
    def red_list(self) -> pd.DataFrame | None:
        """The tables of `iucn` by ``criterion``, if `viability` had a ``generation_time``."""
        if self.settings["generation_time"] is None:
            return None
        peopled = self._runs.plan.setting.start_totals.any()
        with quietly():
            tables = {c: self.iucn(criterion=c) for c in CRITERIA if c == "E" or peopled}
        notes = unique(note for judged in tables.values() for note in judged.attrs["notes"])
        table = pd.concat(tables, names=["criterion"])
        table.attrs = {
            "generation_time": self.settings["generation_time"],
            "notes": [note for note in notes if note not in self.notes],
        }
        return table

    def minimum_population(
        self, *, risk: float = 0.05, scenario: str = BASELINE, executor: ExecutorLike = None
    ) -> pd.Series:
        """The smallest viable start, in this one's proportions, to within 1% or one individual.

        Parameters
        ----------
        risk, scenario
            The highest risk allowed at the horizon, and the scenario under which it must hold.
        executor
            Where the search runs its 15 or so simulations, as in `viability`.

        Returns
        -------
        The individuals by stage, and by site if ``site`` was a list, with the risk that they have
        in ``attrs["risk"]``.
        """
        from bayesdemog.pva.engine.simulation import simulate

        target = between(risk, 0, 1, "risk")
        one_of(scenario, self._names.tolist(), "scenario")
        programme = self._runs.plan.programmes[self._names.tolist().index(scenario)]
        plan = replace(self._runs.plan, programmes=[programme], keep_trajectories=False)
        if plan.setting.empty.all():
            raise InputError("The start is nobody, so it has no proportions to keep. Give a start.")
        usual = plan.setting.start.mean(axis=0)
        shares = usual / usual[0].sum()
        reached: dict[float, float] = {}

        def population(size: float) -> Array:
            whole = [whole_individuals(sex.ravel()) for sex in shares * size]
            return np.reshape(whole, shares.shape) if plan.setting.demographic else shares * size

        def viable(size: float) -> bool:
            trial = replace(plan, setting=replace(plan.setting, start=population(size)[None]))
            lasted = simulate(trial, executor, progress=False)[0].lasted
            reached[size] = float((lasted <= plan.census_of_year[-1]).mean())
            return reached[size] <= target and not trial.starts_below[0]

        # From below, since crowding can make a large start riskier than a smaller one.
        counts = (shares[0] @ plan.setting.weights).sum() or 1.0
        low, high = 0.0, float(np.ceil(plan.threshold / counts))
        while not viable(high):
            low, high = high, high * 4
            if low * counts > _LARGEST * plan.threshold:
                raise InputError(
                    f"No starting population has a risk of {target:g} or less; the lowest found "
                    f"is {min(reached.values()):.3g}. The rates, or the limits on the population, "
                    "must change instead."
                )
        while high - low > max(1, 0.01 * high):
            middle = (low + high) // 2
            low, high = (low, middle) if viable(middle) else (middle, high)
        stages = pd.Index(self._runs.inputs.matrices.stages, name="stage")
        if self.site_risk is not None:
            stages = pd.MultiIndex.from_product([self.site_risk.index.unique("site"), stages])
        smallest = pd.Series(population(high)[0].ravel(), index=stages, name="individuals")
        smallest.attrs = {"risk": reached[high], "notes": self.notes}
        return smallest

    def _repr_html_(self) -> str:
        return notebook_html([*alarm(self.notes), *risk_blocks(self), Notes(self.notes)])

    def __repr__(self) -> str:
        return as_text([*alarm(self.notes), *risk_blocks(self, precise=True), Notes(self.notes)])

    @property
    def _names(self) -> pd.Index:
        return pd.Index([p.name for p in self._runs.plan.programmes], name="scenario")

    def _probability(self, by_draw: Array, name: str) -> dict[str, Array]:
        """The usual columns, from shares of each draw's runs, with the draws on axis 1."""
        return decision.probability(by_draw, name, self._runs.plan, self.settings["prob"])

    def _by_year(self, columns: dict[str, Array]) -> pd.DataFrame:
        years = pd.RangeIndex(next(iter(columns.values())).shape[1], name="year")
        index = pd.MultiIndex.from_product([self._names, years])
        return self._noted(pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index=index))

    def _noted(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["notes"] = self.notes
        return table
