"""A batch of runs carried through their steps.

One step, in order: density and catastrophes set the multipliers of the rates; individuals survive
and change stage; young are born; immigrants arrive; individuals disperse; they are taken, added and
translocated; the ceiling acts; the census is counted. Rates and actions are by stage, and the
numbers by state, as `Cohorts` has them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from bayesdemog.analysis.vital_rates import share
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.runtime import stream
from bayesdemog.matrices.durations import Ages
from bayesdemog.pva.engine import kernel
from bayesdemog.pva.engine.environment import Crowding, Environment
from bayesdemog.pva.engine.kernel import Births, Conditions, Fates, Indices, Keys
from bayesdemog.pva.inputs.breeding import Breeding
from bayesdemog.pva.inputs.changes import Change
from bayesdemog.pva.inputs.setting import Counted, Setting
from bayesdemog.pva.rates import FECUNDITY, SPARED, Rates

_NONE = np.zeros((0, 0))


class Rows:
    """All runs at the first site, then all at the second, and so on."""

    def __init__(
        self, draw_of_run: Indices, sites: int, keys: Keys, batch: tuple[int, int]
    ) -> None:
        self.draw_of_run, self.sites, self.runs = draw_of_run, sites, len(draw_of_run)
        self.site = np.arange(sites, dtype=np.uint32).repeat(self.runs)
        self.draw = np.tile(draw_of_run, sites)
        self.run_keys, self._batch = keys, batch
        self._keys: dict[tuple[object, ...], Keys] = {}

    def __len__(self) -> int:
        return len(self.site)

    def keys(self, purpose: str, sex: int = 0) -> Keys:
        """Keys of their own for each purpose, so that adding one leaves the others' luck alone."""
        if (purpose, sex) not in self._keys:
            keys = self.run_keys
            if (purpose, sex) != ("fates", 0) or self.sites > 1:
                rng = stream(self._batch[0], "viability", purpose, sex, self._batch[1])
                keys = rng.integers(2**64, size=len(self), dtype=np.uint64)
            self._keys[purpose, sex] = keys
        return self._keys[purpose, sex]

    def spread(self, values: Array) -> Array:
        """(draw, site, stage) as (stage, row). Either of the first two axes may have length 1."""
        chosen = values[self.draw % values.shape[0], self.site % values.shape[1]]
        return np.ascontiguousarray(chosen.T, dtype=float)

    def by_site(self, numbers: Array) -> Array:
        """A view of (stage, row) as (stage, site, run)."""
        return numbers.reshape(len(numbers), self.sites, self.runs)


class Cohorts:
    """Turns numbers by (stage, row) into those by (state, row), and back.

    Unless the ages are kept ``apart``, the states are the stages and nothing is changed.
    """

    def __init__(self, environment: Environment, setting: Setting, rows: Rows) -> None:
        longest, self._disasters = np.zeros(len(setting.weights)), setting.disasters
        self._regulated = bool(setting.densities or environment.crowding)
        if durations := environment.rates.durations:
            # Stationary ages are a published model, which holds while its rates stay the same.
            varies = len(environment.chain.shares) > 1 or setting.disasters or self._regulated
            if varies or durations.stable_ages.any():
                longest = durations.duration.max(axis=(0, 1, 2))
        self._ages, self._rows, self._whole = Ages(longest), rows, setting.demographic
        self.apart, self.states = bool(self._ages.timed.any()), len(self._ages.stage)
        self.stage = self._ages.stage if self.apart else slice(None)
        if self.apart:
            self._typical = environment.rates.averaged(environment.chain.shares)
            self._stable = rows.spread(self._ages.schedule(self._typical.flows)[1][:, 0])

    def ageing(self, fates: Fates, changes: Sequence[Change]) -> Fates:
        """The fates of the states, given those of individuals whose time in a stage is up."""
        ages, (phases, matrices, entries) = self._ages, fates.moves.shape
        each = [self._onward(change) for change in changes]
        draws, _, sites, _ = each[0].shape
        onward = np.repeat(each, matrices // (draws * sites), axis=2).reshape(phases, matrices, -1)
        taken = []  # by state: its entries, among those of `fates` and then one for each state
        for state, stage in enumerate(ages.stage):
            moves = np.arange(fates.start[stage], fates.start[stage + 1], dtype=np.intp)
            leaves = moves[fates.to[moves] != stage]
            taken.append(np.append(entries + state, leaves) if ages.timed[stage] else moves)
        chosen, slopes = np.concatenate(taken), fates.move_slopes
        if len(slopes):
            padded = np.pad(slopes, [(0, 0), (0, 0), (0, self.states)])
            survival_slopes = fates.survival_slopes.take(ages.stage, axis=-1)
            fates = Fates(*fates[:4], survival_slopes, padded.take(chosen, axis=-1))
        return fates._replace(
            survival=np.ascontiguousarray(fates.survival[:, ages.stage]),
            moves=np.concatenate([fates.moves, onward], axis=-1).take(chosen, axis=-1),
            start=np.cumsum([0, *map(len, taken)]).astype(np.uint32),
            to=np.append(ages.first[fates.to], ages.older)[chosen].astype(np.uint32),
        )

    def _onward(self, change: Change) -> Array:
        """Those who stay on in their stage, at the mean rates under a change and catastrophes."""
        factors = change.factors
        for disaster in self._disasters:
            effect = disaster.factors.reshape(len(disaster.factors), 1, 1, *factors.shape[-2:]) - 1
            for chance in disaster.chance.T:
                strikes = np.outer(chance, disaster.sites)[:, None, :, None, None]
                factors = factors * (1 + strikes * effect)
        mean = replace(change, factors=factors)
        typical = mean.applied(self._typical)[0].flows
        return self._ages.schedule(typical, mean.spared, regulated=self._regulated)[0]

    def summed(self, numbers: Array) -> Array:
        """Numbers (..., state, row) by stage. The states may come twice, one set after another."""
        if not self.apart:
            return numbers
        first = np.add.outer(range(0, numbers.shape[-2], self.states), self._ages.first)
        return np.add.reduceat(numbers, first.ravel(), axis=-2)

    def newborn(self, young: Array) -> Array:
        """Young (sex, 2 × stage, row), each at the first age of its stage."""
        if not self.apart:
            return young
        numbers = np.zeros((len(young), 2 * self.states, young.shape[-1]))
        numbers[:, self._ages.first] = young[:, : len(self._ages.first)]
        return numbers

    def expected(self, numbers: Array) -> Array:
        """Spread over the ages as in a stable population."""
        return numbers[self.stage] * self._stable if self.apart else numbers

    def shared(self, numbers: Array, event: int, among: Array | None = None) -> Array:
        """Individuals at the `expected` ages, or taken evenly from ``among`` some states."""
        if not self.apart:
            return numbers
        if among is None:
            spread = self.expected(numbers)
        else:
            spread = among * share(numbers, self.summed(among))[self.stage]
        if self._whole:  # handing the fractions on keeps both each age's mean and the stage's sum
            carried = np.empty(numbers.shape[1])
            kernel.draw_uniform(carried, self._rows.keys("ages")[: len(carried)], event)
            for state in spread:
                carried += state
                state[:] = np.floor(carried)
                carried -= state
        return spread if among is None else np.minimum(spread, among)


class Crowds:
    """The slopes of a batch, for each ``group`` of rows that shares a draw and a site."""

    def __init__(self, crowding: Crowding, pattern: Rates, group: Indices, by_age: bool) -> None:
        ends = [(end.leaving if by_age else end).flat for end in crowding.ends]
        fates, births = Fates.of(ends, pattern), Births.of(ends, pattern)
        limits = crowding.numbers.reshape(-1, 3)
        span = np.ptp(np.log(limits) if crowding.logarithmic else limits, axis=1)[:, None]
        with np.errstate(all="ignore"):
            linked = logit(fates.survival.mT), logit(fates.moves), np.log(births.young.mT)
            changes = ((np.diff(flow, axis=0) / span).swapaxes(0, 1).copy() for flow in linked)
            self._slopes = [np.nan_to_num(flow, posinf=0, neginf=0) for flow in changes]
        self._crowding, self._limits = crowding, limits[group].T.copy()

    def acting_on(self, fates: Fates, births: Births) -> tuple[Fates, Births]:
        survival, moves, young = self._slopes
        return Fates(*fates[:4], survival, moves), Births(*births[:4], young)

    def departures(self, now: Array) -> Array:
        """How far each row is from the centre: up to the high numbers, and then above them."""
        low, centre, high = self._limits
        numbers = np.maximum(self._crowding.counted @ now, low)
        within = np.minimum(numbers, high)
        if self._crowding.logarithmic:
            return np.log([within / centre, numbers / within])
        return np.array([within - centre, numbers - within])


class Nursery:
    """The births of one scenario. Parents are those who start the step, and then its survivors."""

    def __init__(
        self, births: Births, breeding: Breeding | None, rows: Rows, stages: int, whole: bool
    ) -> None:
        self._breeding, self._rows, self._stages, self._whole = breeding, rows, stages, whole
        self._plain = births
        if breeding is not None:
            self._excess = np.tile(breeding.excess, 2) * breeding.breeders
            sexual = births.rate // stages == FECUNDITY
            bounded = sexual & (self._excess[births.parent] < 0)
            self._plain, self._sexual = births.only(~sexual), births.only(sexual & ~bounded)
            self._bounded = {
                int(parent): births.only(bounded & (births.parent == parent))
                for parent in np.unique(births.parent[bounded])
            }

    def add_young(
        self, parents: Array, young: Array, met: Conditions, step: int, first: int
    ) -> None:
        """Fill the first half of ``young``, which is laid out by sex as ``parents`` is."""
        k, rows, breeding = self._stages, self._rows, self._breeding
        if breeding is not None:
            mothers = self._mated(parents, step) if breeding.harem else parents[0]
            weighed = mothers.copy()
            if (self._excess > 0).any():
                kernel.draw_quality(weighed, self._excess, rows.keys("quality"), 2 * k * step)
        for sex, of_sex in enumerate(parents):
            kernel.expect_young(self._plain, met, of_sex, young[sex])
            if breeding is not None:
                kernel.expect_young(self._sexual, met, weighed, young[sex])
            if self._whole:
                kernel.draw_poisson(young[sex, :k], rows.keys("fates", sex), first)
        for parent, births in self._bounded.items() if breeding else ():
            entries = np.arange(len(births.to), dtype=np.uint32)
            rates, one = np.zeros((len(entries), len(rows))), np.ones((1, len(rows)))
            kernel.expect_young(
                Births(births.young, entries, 0 * entries, *births[3:]), met, one, rates
            )
            most, event = np.rint(-1 / self._excess[parent]), (2 * k * step + parent) * 2 * k
            # Low density and rare events raise births only as far as the broods have room.
            usual = births.young[met.phase].sum(axis=0)[met.matrix]
            room = np.maximum(most / len(young), usual)
            rates *= room / np.maximum(rates.sum(axis=0), room)
            keys = rows.keys("broods")
            kernel.draw_broods(rates, births.to, mothers[parent], most, young, keys, event)

    def _mated(self, parents: Array, step: int) -> Array:
        """The females of each stage that are left when those without a male are taken away."""
        assert self._breeding is not None
        mothers, harem, keys = parents[0].copy(), self._breeding.harem, self._rows.keys("mates")
        for timing, pool in enumerate(np.split(np.arange(len(mothers)), 2)):
            weights = np.zeros(len(mothers))
            weights[pool] = self._breeding.breeders[pool]
            if weights.any():
                females, males = weights @ parents
                most = np.where(males > 0, np.inf, 0) if np.isinf(harem) else harem * males
                kernel.thin(mothers, weights, females, most, keys, 2 * step + timing, self._whole)
        return mothers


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
        self._weights = setting.weights[cohorts.stage]
        self._counted = setting.counted[cohorts.stage]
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
            if fates:
                for sex, of_sex in enumerate(numbers):
                    keys = rows.keys("fates", sex)
                    kernel.survive(fates, by_state, of_sex, keys, first, setting.demographic)
            parents, survivors = cohorts.summed(numbers), numbers[:, k:]
            young = np.zeros(parents.shape)
            nursery.add_young(parents, young, met, step, first + k)
            numbers = cohorts.newborn(young)
            if fates:
                numbers[:, :k] += survivors
            for sex, of_sex in enumerate(numbers[:, :k]):
                if setting.integrated:
                    self._arrive(of_sex, setting.integrated, sex, step)
                if self._limits is not None:
                    self._disperse(of_sex, sex, step)
                if actions[phase].any or setting.disasters:
                    lost = self._take(of_sex, actions[phase], met, sex, first + 2 * k)
                    carried = self._translocate(of_sex, actions[phase], sex, step)
                    taken, moved = (taken, moved) if sex else (taken + lost, moved + carried)
                total = np.zeros(len(rows)) if sex else totals[step + 1]  # males are not reported
                self._count(of_sex, total, sex, first + 3 * k)
        return Record(
            rows.by_site(totals),
            taken.reshape(rows.sites, -1).sum(axis=0),
            moved,
            np.any([hits.reshape(-1, *hits.shape[-2:]).any(axis=0) for hits in capped], axis=0),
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

    def _arrive(self, numbers: Array, counted: Counted, sex: int, step: int) -> None:
        """Add what counts imply: immigrants, and a factor of mean 1 for the year's other swings."""
        rows, states = self._rows, len(numbers)
        luck, sd = np.empty(len(rows)), counted.year_sd[rows.draw % len(counted.year_sd)]
        kernel.draw_uniform(luck, rows.keys("unexplained"), step)
        factor = np.exp(sd * ndtri(luck.clip(1e-12, 1 - 1e-12)) - sd**2 / 2)
        arrivals = self._cohorts.expected(rows.spread(counted.arrivals))
        gained = numbers * np.maximum(factor - 1, 0) + arrivals
        keys = rows.keys("arrivals", sex)
        self._keep(numbers, np.tile(np.minimum(factor, 1), (states, 1)), keys, 2 * step * states)
        if self._setting.demographic:
            kernel.draw_poisson(gained, keys, (2 * step + 1) * states)
        numbers += gained

    def _keep(self, numbers: Array, chances: Array, keys: Keys, first: int) -> None:
        """Keep each individual with its chance, or without demographic chance that share of all."""
        if self._setting.demographic:
            kernel.draw_binomial(numbers, chances, keys, first)
        else:
            numbers *= chances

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
        for moves, start, end in zip(flows, ends, ends[1:], strict=False):
            by_site[..., start:end] = moves @ by_site[..., start:end]

    def _take(
        self, numbers: Array, actions: "_Actions", met: Conditions, sex: int, first: int
    ) -> Array:
        """Kill, harvest, add and remove, and give the individuals that managers got.

        One draw settles a catastrophe's toll and the harvest, so the harvest is taken at its mean.
        """
        cohorts, spared = self._cohorts, actions.spared[self._cohorts.stage]
        left = met.factors[SPARED * self._stages :][cohorts.stage] if met.factors.size else 1.0
        taken = (numbers * left * (1 - spared)).sum(axis=0)
        self._keep(numbers, spared * left, self._rows.keys("fates", sex), first)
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
            keys = rows.keys(f"move {place}", sex)[: rows.runs]
            self._keep(caught, survival, keys, step * len(caught))
            arrived[:, to] += caught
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
        for move in change.moves:
            both = np.broadcast_arrays(move.numbers, move.survival[:, None])
            wanted, chance = (rows.spread(part[:, None])[:, : rows.runs].copy() for part in both)
            self.moves.append((move.origin, move.destination, wanted, chance))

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
