"""A batch of runs carried through their steps.

One step, in order: density and catastrophes set the multipliers of the rates; individuals survive
and change stage; young are born; immigrants arrive; individuals disperse; they are taken, added and
translocated; the ceiling acts; the census is counted. Rates and actions are by stage, and the
numbers by state, as `Cohorts` has them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.pva.engine import kernel
from bayesdemog.pva.engine.arrivals import arrive
from bayesdemog.pva.engine.cohorts import Cohorts
from bayesdemog.pva.engine.crowding import Crowds
from bayesdemog.pva.engine.environment import Environment
from bayesdemog.pva.engine.flows import Births, Fates, Indices
from bayesdemog.pva.engine.kernel import Conditions
from bayesdemog.pva.engine.mating import Nursery
from bayesdemog.pva.engine.rows import Rows
from bayesdemog.pva.inputs.changes import Change
from bayesdemog.pva.inputs.setting import Setting
from bayesdemog.pva.rates import FECUNDITY, SPARED, Rates

_NONE = np.zeros((0, 0))


class Record(NamedTuple):
    """What one scenario's runs did."""

    totals: Array  # (census, site, run), the start included
    taken: Array  # (run): individuals harvested or removed
    moved: Array  # (run): individuals translocated
    capped: Flags  # (3, stage), as in `Change.applied`


class Batch:
    """Runs that meet the same years and luck under any scenario.

    ``paths[step, run]`` is the year that a run meets, and ``changes`` are those of all scenarios.
    """

    def __init__(
        self,
        environment: Environment,
        setting: Setting,
        rows: Rows,
        paths: Indices,
        changes: Sequence[Change],
    ) -> None:
        self._rates, self._setting, self._rows = environment.rates, setting, rows
        self._stages, sites = len(setting.weights), np.uint32(rows.sites)
        years = paths + rows.draw_of_run * np.uint32(self._rates.U.shape[1])
        self._matrices = np.ascontiguousarray(np.tile(years * sites, rows.sites) + rows.site)
        self._group = rows.draw * sites + rows.site
        self._cohorts = cohorts = Cohorts(environment, setting, rows)
        self._weights, self._counted = (
            setting.weights[cohorts.stage],
            setting.counted[cohorts.stage],
        )
        self._pattern = _pattern(self._plain(self._rates), changes)
        if cohorts.apart:  # the ages decide the moves, so a change need not solve for them
            self._rates = self._rates.stationary
        crowding = environment.crowding
        self._crowds = crowding and Crowds(crowding, self._pattern, self._group, cohorts.apart)
        self._ceiling = setting.ceiling[rows.site] if np.isfinite(setting.ceiling).any() else None
        self._densities = [density.of_draws(rows.draw) for density in setting.densities]
        self._shares = None if setting.dispersal is None else setting.dispersal[:, cohorts.stage]
        self._limits = None if self._shares is None else self._shares.cumsum(axis=-1)
        pressed = setting.disasters or setting.densities or crowding or self._ceiling is not None
        # Then A alone carries the numbers on, which is much quicker than survival and then births.
        self._linear = not (setting.demographic or setting.breeding or pressed or cohorts.apart)

    def run(self, changes: Sequence[Change], phases: Indices) -> Record:
        """One scenario, in which ``changes[phases[step]]`` is in force."""
        setting, rows, cohorts, k = self._setting, self._rows, self._cohorts, self._cohorts.states
        changed, capped = zip(*(change.applied(self._rates) for change in changes), strict=True)
        fates, nursery = self._flows([self._plain(rates) for rates in changed])
        fates = cohorts.ageing(fates, changes) if fates and cohorts.apart else fates
        events = 3 * k + 1 + (len(fates.to) if fates else 0)
        actions = [_Actions(change, rows) for change in changes]
        totals = np.zeros((len(phases) + 1, len(rows)))
        taken, moved = np.zeros(len(rows)), np.zeros(rows.runs)
        # By sex: the states of those who start a step, and then those of its survivors.
        numbers = np.zeros((setting.start.shape[1], k if self._linear else 2 * k, len(rows)))
        numbers[:, :k] = [cohorts.shared(rows.spread(n), -1) for n in setting.start.swapaxes(0, 1)]
        kernel.count(numbers[0], self._counted, totals[0])
        for step, phase in enumerate(phases.tolist()):
            met, first = self._conditions(numbers[0, :k], phase, step), step * events
            by_state = met._replace(factors=met.factors[cohorts.stage]) if met.factors.size else met
            for sex, own in enumerate(numbers if fates else ()):
                assert fates is not None
                kernel.survive(
                    fates, by_state, own, rows.keys("fates", sex), first, setting.demographic
                )
            parents, survivors = cohorts.summed(numbers), numbers[:, k:]
            young = np.zeros(parents.shape)
            nursery.add_young(parents, young, met, step, first + k)
            numbers = cohorts.newborn(young)
            if fates:
                numbers[:, :k] += survivors
            for sex, own in enumerate(numbers[:, :k]):
                if setting.integrated:
                    arrivals = cohorts.expected(rows.spread(setting.integrated.arrivals))
                    arrive(own, setting.integrated, arrivals, rows, sex, step, setting.demographic)
                if self._limits is not None:
                    self._disperse(own, sex, step)
                if actions[phase].any or setting.disasters:
                    lost = self._take(own, actions[phase], met, sex, first + 2 * k)
                    carried = self._translocate(own, actions[phase], sex, step)
                    taken, moved = (taken, moved) if sex else (taken + lost, moved + carried)
                self._count(
                    own, np.zeros(len(rows)) if sex else totals[step + 1], sex, first + 3 * k
                )
        return Record(
            rows.by_site(totals),
            taken.reshape(rows.sites, -1).sum(axis=0),
            moved,
            np.any([own.reshape(-1, *own.shape[-2:]).any(axis=0) for own in capped], axis=0),
        )

    def _plain(self, rates: Rates) -> Rates:
        return (rates.leaving if self._cohorts.apart else rates).flat

    def _flows(self, phases: list[Rates]) -> tuple[Fates | None, Nursery]:
        setting, fates = self._setting, None
        if self._linear:
            phases = [Rates(rates.U, {(FECUNDITY, False): rates.A}) for rates in phases]
            used = np.sum([rates.young[FECUNDITY, False].sum(axis=0) for rates in phases], axis=0)
            births = Births.of(phases, Rates(used, {(FECUNDITY, False): used[None]}))
        else:
            fates, births = Fates.of(phases, self._pattern), Births.of(phases, self._pattern)
            if self._crowds:
                fates, births = self._crowds.acting_on(fates, births)
        return fates, Nursery(
            births, setting.breeding, self._rows, self._stages, setting.demographic
        )

    def _conditions(self, now: Array, phase: int, step: int) -> Conditions:
        disasters, rows, factors = self._setting.disasters, self._rows, _NONE
        now = self._cohorts.summed(now) if self._densities or self._crowds else now
        if disasters or self._densities:
            factors = np.ones((4 * self._stages, len(rows)))
        for kind, disaster in enumerate(disasters):
            # Negative event numbers, so that catastrophes strike alike whatever the matrices hold.
            event, luck = -1 - step * len(disasters) - kind, np.empty(rows.runs)
            kernel.draw_uniform(luck, rows.run_keys, event)
            for chance in disaster.chance.T:
                strikes = luck < chance[rows.draw_of_run % len(chance)]
                struck = np.flatnonzero(np.outer(disaster.sites, strikes))
                factors[:, struck] *= disaster.factors[rows.draw[struck] % len(disaster.factors)].T
        for density in self._densities:
            density.multiply(factors, now)
        departures = self._crowds.departures(now) if self._crowds else _NONE
        return Conditions(phase, self._matrices[step], factors, self._group, departures)

    def _disperse(self, numbers: Array, sex: int, step: int) -> None:
        rows, shares, limits = self._rows, self._shares, self._limits
        assert shares is not None and limits is not None
        by_site, draw = rows.by_site(numbers), rows.draw_of_run % np.uint32(len(shares))
        if self._setting.demographic:
            arrived = np.zeros((len(numbers), rows.sites + 1, rows.runs))
            first = step * len(numbers) * (rows.sites + 2)
            kernel.disperse(numbers, arrived, limits, draw, rows.keys("dispersal", sex), first)
            by_site += arrived[:, :-1]
            return
        flows = shares[..., :-1].mT + np.eye(rows.sites) * (1 - limits[..., -1:]).clip(0)
        ends = np.searchsorted(draw, np.arange(len(flows) + 1))
        for own, start, end in zip(flows, ends, ends[1:], strict=False):
            by_site[..., start:end] = own @ by_site[..., start:end]

    def _take(
        self, numbers: Array, actions: "_Actions", met: Conditions, sex: int, first: int
    ) -> Array:
        """Kill, harvest, add and remove, and give the individuals that managers got.

        One draw settles a catastrophe's toll and the harvest, so the harvest is taken at its mean.
        """
        cohorts, spared = self._cohorts, actions.spared[self._cohorts.stage]
        left = met.factors[SPARED * self._stages :][cohorts.stage] if met.factors.size else 1.0
        taken, chances = (numbers * left * (1 - spared)).sum(axis=0), spared * left
        if self._setting.demographic:
            kernel.draw_binomial(numbers, chances, self._rows.keys("fates", sex), first)
        else:
            numbers *= chances
        if actions.added is not None:
            removed = np.minimum(cohorts.summed(numbers), np.maximum(-actions.added, 0))
            numbers -= cohorts.shared(removed, first, among=numbers)
            numbers += cohorts.shared(np.maximum(actions.added, 0), first + 1)
            taken += removed.sum(axis=0)
        return np.asarray(taken)

    def _translocate(self, numbers: Array, actions: "_Actions", sex: int, step: int) -> Array | int:
        """Move as many as are asked for and are there, and give how many were taken."""
        if not actions.moves:
            return 0
        rows, by_site = self._rows, self._rows.by_site(numbers)
        arrived, moved = np.zeros(by_site.shape), np.zeros(rows.runs)
        for place, (origin, to, wanted, survival) in enumerate(actions.moves):
            there, survival = by_site[:, origin], survival[self._cohorts.stage]
            caught = np.minimum(wanted, self._cohorts.summed(there))
            caught = self._cohorts.shared(caught, -2 - step * len(actions.moves) - place, there)
            by_site[:, origin] -= caught
            moved += caught.sum(axis=0)
            if self._setting.demographic:
                keys = rows.keys(f"move {place}", sex)[: rows.runs]
                kernel.draw_binomial(caught, survival, keys, step * len(caught))
            arrived[:, to] += caught if self._setting.demographic else caught * survival
        by_site += arrived
        return moved

    def _count(self, numbers: Array, totals: Array, sex: int, event: int) -> None:
        if self._ceiling is not None:
            kernel.count(numbers, self._weights, totals)
            keys, whole = self._rows.keys("fates", sex), self._setting.demographic
            kernel.thin(numbers, self._weights, totals, self._ceiling, keys, event, whole)
            if np.array_equal(self._counted, self._weights):
                return
            totals[:] = 0
        kernel.count(numbers, self._counted, totals)


class _Actions:
    """What a `Change` does to the numbers, by stage and row."""

    def __init__(self, change: Change, rows: Rows) -> None:
        self.any = bool(change.takes or change.added.any() or change.moves)
        self._change, self._rows = change, rows
        self.added = rows.spread(change.added[:, 0]) if change.added.any() else None
        self.moves = []
        for origin, to, numbers, survival in change.moves:
            both = np.broadcast_arrays(numbers, survival[:, None])
            wanted, chance = (rows.spread(own[:, None])[:, : rows.runs].copy() for own in both)
            self.moves.append((origin, to, wanted, chance))

    @cached_property
    def spared(self) -> Array:
        return self._rows.spread(self._change.spared[:, 0])


def _pattern(baseline: Rates, changes: Sequence[Change]) -> Rates:
    """The baseline, with a trace of any flow that only a treated group has."""
    for contrast in (contrast for change in changes for contrast in change.contrasts):
        trace = contrast.treated.flat.map(lambda part: np.where(part.any(axis=0), 1e-200, 0.0))
        young = {key: born + trace.young[key] for key, born in baseline.young.items()}
        baseline = Rates(baseline.U + trace.U, young)
    return baseline
