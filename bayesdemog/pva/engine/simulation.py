"""Runs cut into batches, sent to any executor, and joined again.

The batches and their random numbers depend only on the plan, never on the executor.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.compiled import kernel
from bayesdemog.core.runtime import check_executor, cores, progress_bar, stream
from bayesdemog.pva.engine.environment import Environment
from bayesdemog.pva.engine.steps import Batch, Rows
from bayesdemog.pva.inputs.scenarios import Programme, Schedule
from bayesdemog.pva.inputs.setting import Setting

_DROPPED_BITS = 52 - 5
_SMALLEST = int(np.float64(2.0**-20).view(np.int64))  # everything less shares the first bin
_COUNT, _LEAST, _GREATEST = range(3)
_BATCH = 500  # runs; four times as many without demographic chance, which is most of the work
_ENTRIES = 400_000  # of the new years of one batch
_AHEAD = 128  # batches waiting on an executor whose size is not known
_SLACK = 1e-9  # so that 12 steps of 1/12 make one year


class Histogram(NamedTuple):
    """For each year and bin: the number of runs, and the least and greatest of their totals.

    So no trajectory has to be kept. A bin is the exponent and the first five binary digits of a
    float, which makes it at most 3% wide and gives every whole number up to 64 a bin of its own.
    The extremes bring back exactly a value that many runs share, such as zero or a ceiling.
    Histograms merge in any order with the same result.
    """

    cells: Array  # (year, bin, 3)
    first: int  # the number of the first bin held

    @classmethod
    def of(cls, totals: Array) -> Histogram:
        """Count totals of shape (year, run)."""
        return cls(*_count(np.ascontiguousarray(totals)))

    def merged(self, other: Histogram) -> Histogram:
        """The histogram of both sets of runs. It may reuse this one's array."""
        first = min(self.first, other.first)
        width = max(part.first + part.cells.shape[1] for part in (self, other)) - first
        cells = self.cells
        if width > cells.shape[1]:
            cells = np.zeros((len(cells), width, 3))
            _add_into(self.cells, cells, self.first - first)
        _add_into(other.cells, cells, other.first - first)
        return Histogram(cells, first)

    def quantiles(self, levels: Sequence[float]) -> Array:
        """Quantiles by (year, level). Within a bin, runs are taken as evenly spaced."""
        upto = self.cells[..., _COUNT].cumsum(axis=1)
        rank = np.ceil(upto[0, -1] * np.asarray(levels))
        years = np.arange(len(upto))[:, None]
        bins = (upto[:, None, :] >= rank[:, None]).argmax(axis=2)
        count, least, greatest = np.moveaxis(self.cells[years, bins], -1, 0)
        above = upto[years, bins] - rank
        return greatest - (greatest - least) * above / np.maximum(count - 1, 1)


@kernel
def _count(totals: Array) -> tuple[Array, int]:
    bits = totals.view(np.int64)
    low = high = bits[0, 0]
    for value in bits.ravel():
        low, high = min(low, value), max(high, value)
    first = max(low, _SMALLEST) >> _DROPPED_BITS
    cells = np.zeros((totals.shape[0], (max(high, _SMALLEST) >> _DROPPED_BITS) - first + 1, 3))
    for year in range(totals.shape[0]):
        for run in range(totals.shape[1]):
            place = (max(bits[year, run], _SMALLEST) >> _DROPPED_BITS) - first
            total, count = totals[year, run], cells[year, place, _COUNT]
            cells[year, place, _COUNT] = count + 1
            cells[year, place, _LEAST] = min(cells[year, place, _LEAST], total) if count else total
            cells[year, place, _GREATEST] = max(cells[year, place, _GREATEST], total)
    return cells, first


@kernel
def _add_into(source: Array, target: Array, offset: int) -> None:
    for year in range(source.shape[0]):
        for origin in range(source.shape[1]):
            if source[year, origin, _COUNT]:
                place, least = origin + offset, source[year, origin, _LEAST]
                if target[year, place, _COUNT]:
                    least = min(least, target[year, place, _LEAST])
                target[year, place, _COUNT] += source[year, origin, _COUNT]
                target[year, place, _LEAST] = least
                greatest = max(source[year, origin, _GREATEST], target[year, place, _GREATEST])
                target[year, place, _GREATEST] = greatest


@dataclass(frozen=True)
class Plan:
    """Everything that decides a simulation."""

    environment: Environment
    programmes: list[Programme]
    setting: Setting
    threshold: float
    years: int
    step: float
    runs_per_draw: int
    seed: int
    keep_trajectories: bool
    site_thresholds: Array | None  # None if only the whole is judged
    end: float | None = None  # the time of the final totals in years, if not the last census

    @property
    def census_of_year(self) -> NDArray[np.int64]:
        """The last census at or before the end of each year, from year 0."""
        return np.floor(np.arange(self.years + 1) / self.step + _SLACK).astype(np.int64)

    @property
    def year_of_step(self) -> NDArray[np.int64]:
        """The year in which each step ends."""
        censuses = self.census_of_year
        return np.searchsorted(censuses, np.arange(1, censuses[-1] + 1))

    @property
    def step_of_year(self) -> NDArray[np.int64]:
        """For each year from 1, the last step that ends in it, or else the one that covers it."""
        censuses = self.census_of_year
        return censuses[1:] - (np.diff(censuses) > 0)

    @property
    def starts_below(self) -> tuple[bool, Flags]:
        """Whether the whole, and each site that is judged, has yet to reach its threshold."""
        totals = self.setting.start_totals.mean(axis=0) * (1 + 1e-12)
        limits = 0 if self.site_thresholds is None else self.site_thresholds
        return bool(totals.sum() < self.threshold), totals < limits

    @property
    def releases(self) -> bool:
        """Whether any scenario adds individuals."""
        return any((c.added > 0).any() for programme in self.programmes for c in programme.changes)

    def risks_only(self, **changes: Any) -> Plan:
        """A variant of the plan that keeps no trajectories and judges only the whole."""
        return replace(self, keep_trajectories=False, site_thresholds=None, **changes)

    def lost(self, outcomes: Sequence[Outcome]) -> Flags:
        """Whether each run is quasi-extinct by the horizon, as (scenario, run)."""
        return np.array([outcome.lasted <= self.census_of_year[-1] for outcome in outcomes])

    def schedule(self, programme: Programme) -> Schedule:
        """The different changes that a programme makes, and which of them holds in each step."""
        return programme.phases(self.year_of_step, self.step_of_year)


@dataclass
class Outcome:
    """What is kept of one scenario's runs, in the order of the draws."""

    lasted: NDArray[np.int32]  # the first census below the threshold, or one past the last
    least: Array
    final: Array
    abundance: Histogram
    capped: Flags  # (3, stage), as in `Change.applied`
    trajectories: Array  # (run, year), with no years unless they were asked for
    taken: Array
    moved: Array
    site_lost: Flags  # (run, site), with no sites unless they are judged
    site_final: Array


def simulate(plan: Plan, executor: Any = None, *, progress: bool = True) -> list[Outcome]:
    """Run the plan, and give each scenario's outcome."""
    check_executor(executor)
    threads = cores() if executor is None else 1 if executor == "serial" else 0
    total = plan.environment.draws * plan.runs_per_draw
    done: list[list[Outcome]] = []
    waiting: deque[Any] = deque()
    ahead, (whole, low) = 4 * threads or _AHEAD, plan.starts_below
    below = whole and plan.releases, low
    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar("Simulating", total, show=progress))
        if threads:
            executor = stack.enter_context(ThreadPoolExecutor(threads))

        def collect() -> None:
            outcomes = waiting.popleft().result()
            if done:  # one histogram is handed along, so that memory does not grow with the runs
                for earlier, outcome in zip(done[-1], outcomes, strict=True):
                    outcome.abundance = earlier.abundance.merged(outcome.abundance)
                    del earlier.abundance
            done.append(outcomes)
            advance(len(outcomes[0].lasted))

        for batch in _batches(plan):
            waiting.append(executor.submit(_run, *batch, below))
            if len(waiting) >= ahead:
                collect()
        while waiting:
            collect()
    return [_joined(parts) for parts in zip(*done, strict=True)]


def _joined(parts: Sequence[Outcome]) -> Outcome:
    last, capped = parts[-1], np.logical_or.reduce([part.capped for part in parts])
    by_run = (name for name in vars(last) if name not in ("abundance", "capped"))
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in by_run}
    return Outcome(**joined, abundance=last.abundance, capped=capped)


def _batches(plan: Plan) -> Iterator[tuple[Plan, list[Schedule], NDArray[np.uint32], int]]:
    """For each batch: the plan and schedules of its own draws, each run's draw, and its number."""
    schedules = [plan.schedule(programme) for programme in plan.programmes]
    environment, each, steps = plan.environment, plan.runs_per_draw, len(plan.year_of_step)
    total = environment.draws * each
    size = _BATCH if plan.setting.demographic else 4 * _BATCH
    sharing = each
    if environment.in_order:  # each run brings its own years
        entries = steps * environment.rates.U[0, 0].size
        size = sharing = min(size, each, max(_ENTRIES // entries, 1))
    elif environment.new_years:  # each draw brings a large pool of matrices
        entries = environment.pool(steps, each) * environment.rates.U[0, 0].size
        together = 1 if environment.persistence is None else max(_ENTRIES // entries, 1)
        size = min(each, size) * min(together, max(4 * size // each, 1))
    for number, first in enumerate(range(0, total, size)):
        draws = np.arange(first, min(first + size, total)) // each
        rng = stream(plan.seed, "viability", "years", number)
        some = slice(draws[0], draws[-1] + 1)
        years = environment.of_draws(some).with_years_drawn(steps, sharing, rng)
        yield (
            replace(plan, environment=years, setting=plan.setting.of_draws(some), programmes=[]),
            [([change.of_draws(some) for change in changes], at) for changes, at in schedules],
            (draws - draws[0]).astype(np.uint32),
            number,
        )


def _run(
    plan: Plan,
    schedules: list[Schedule],
    draw_of_run: NDArray[np.uint32],
    number: int,
    below: tuple[bool, Flags],
) -> list[Outcome]:
    runs, steps = len(draw_of_run), int(plan.census_of_year[-1])
    rng = stream(plan.seed, "viability", "runs", number)
    keys = rng.integers(2**64, size=runs, dtype=np.uint64)
    paths = plan.environment.paths(steps, draw_of_run, rng)
    # Arrays that come over a network may be read-only, which Numba would compile for anew.
    weights, counted = np.array(plan.setting.weights), np.array(plan.setting.counted)
    setting = replace(plan.setting, weights=weights, counted=counted)
    rows = Rows(draw_of_run, len(setting.ceiling), keys, (plan.seed, number))
    every = [change for changes, _ in schedules for change in changes]
    batch, outcomes = Batch(plan.environment, setting, rows, paths, every), []
    for schedule in schedules:
        by_site, taken, moved, capped = batch.run(*schedule)
        totals = by_site.sum(axis=1) if rows.sites > 1 else by_site[:, 0]
        yearly, judged = totals[plan.census_of_year], []
        if plan.site_thresholds is not None:
            judged = list(zip(by_site.swapaxes(0, 1), plan.site_thresholds, below[1], strict=True))
        outcomes.append(
            Outcome(
                _lasted(totals, plan.threshold, below[0]),
                totals[1:].min(axis=0),
                totals[-1].copy() if plan.end is None else _between(totals, plan.end / plan.step),
                Histogram.of(yearly),
                capped,
                yearly.T if plan.keep_trajectories else np.empty((runs, 0)),
                taken,
                moved,
                np.reshape([_lasted(*site) <= steps for site in judged], (-1, runs)).T,
                by_site[-1, : len(judged)].T.copy(),
            )
        )
    return outcomes


def _between(totals: Array, steps: float) -> Array:
    """The totals (census, run) after some steps, changing at a steady rate within each."""
    before = int(steps + _SLACK)
    part = steps - before if steps - before > _SLACK else 0.0
    return np.asarray(totals[before] ** (1 - part) * totals[before + (part > 0)] ** part)


def _lasted(totals: Array, threshold: float, founding: bool | np.bool_) -> NDArray[np.int32]:
    """The first census below the threshold, or one past the last, for totals (census, run).

    A ``founding`` population is judged from when it first reaches the threshold, and is lost
    from the outset if it never does.
    """
    below = totals[1:] < threshold * (1 - 1e-14)  # not through rounding alone
    if founding:
        reached = np.logical_or.accumulate(~below, axis=0)
        below &= reached | ~reached[-1]
    return np.where(below.any(axis=0), below.argmax(axis=0) + 1, len(totals)).astype(np.int32)
