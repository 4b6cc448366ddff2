"""What a life cycle states, set against the census: outside rates, the step and durations."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtr, betainc, betaincinv

from bayesdemog.census import Census
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, Note, listing
from bayesdemog.estimation.averaging import RateFit, point_growth
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.inference.averaging import Draws
from bayesdemog.lifecycle.assemble import Estimates
from bayesdemog.lifecycle.blueprint import Blueprint, RateKey, RateKind
from bayesdemog.lifecycle.cycle import LifeCycle, Unstated
from bayesdemog.lifecycle.external import Estimate, ExternalRates, Rate, Source, Trial
from bayesdemog.lifecycle.words import step_words
from bayesdemog.posterior.core import Posterior

GIVEN = "given-combined", "given-contradicted"  # the codes of notes
_PRIOR_WORTH = 2.0  # individuals, in a posterior from the census alone
_NEIGHBOURS = 0.03  # the share of draws, on each side, that stand for one value
# A conflict has a two-sided chance below the first; or below the second, if the rates differ so.
_CLEAR, _LIKELY, _FAR = 0.002, 0.08, 0.1
_NEAR = 0.01  # rates that differ by less never conflict
_UNLIKELY = 1e-3  # the chance of a count as far out as that seen
_SAME_STEP = 0.15
_MATTERS = 0.005  # a change in λ


@dataclass(frozen=True)
class Worth:
    """A chance, and the number of individuals whose fates would show it as well."""

    mean: float
    n: float

    @classmethod
    def of(cls, mean: float, variance: float) -> "Worth":
        return cls(mean, max(mean * (1 - mean) / max(variance, 1e-12) - 1, 1e-3))

    @classmethod
    def given(cls, rate: Rate, outcome: int = 0) -> "Worth":
        """The worth of a rate from another study, or of one outcome of a `Trial`."""
        if isinstance(rate, Trial):
            counts = [rate.survived or 0.0] if rate.into is None else list(rate.into.values())
            return cls((counts[outcome] + 1 / (len(counts) + 1)) / (rate.n + 1), rate.n + 1)
        return cls.of(rate.mean, rate.se**2) if isinstance(rate, Estimate) else cls(rate, 1e12)

    @property
    def exact(self) -> bool:
        return self.n > 1e9

    def __add__(self, other: "Worth") -> "Worth":
        n = self.n + other.n
        return Worth((self.mean * self.n + other.mean * other.n) / n, n)

    def like(self, draws: Array) -> Array:
        """Quantiles of its beta distribution, with the same ranks as ``draws``."""
        places = (draws.argsort(kind="stable").argsort() + 0.5) / len(draws)
        mean = np.clip(self.mean, 1e-9, 1 - 1e-9)
        return np.asarray(betaincinv(mean * self.n, (1 - mean) * self.n, places))

    def conflicts(self, seen: "Worth") -> bool:
        """Whether the two are unlikely to be estimates of the same rate."""
        values = self.like(np.arange(400.0)) if not self.exact else np.array([self.mean])
        below = betainc(seen.mean * seen.n + 0.5, (1 - seen.mean) * seen.n + 0.5, values).mean()
        chance, apart = 2 * min(below, 1 - below), abs(self.mean - seen.mean)
        gross = apart > _FAR and seen.n > 30 and not self.exact
        return bool(apart > _NEAR and chance < (_LIKELY if gross else _CLEAR))


def combine_survival(
    design: Design, fits: Mapping[RateKey, RateFit], chances: Draws, rng: np.random.Generator
) -> list[Note]:
    """Join each outside survival to the draws that the census alone gave for its stages.

    With detection, all other rates and ``chances`` move with it.
    """
    layout, notes = design.blueprint.cycle.layout, []
    tallies = [tally for tally in design.tallies if tally.rate is RateKind.SURVIVAL]
    for source in dict.fromkeys(layout.known_survival.values()):
        stages = [j for j, rate in layout.known_survival.items() if rate is source]
        parts = [(t, np.isin(t.stages, stages)) for t in tallies if np.isin(t.stages, stages).any()]
        if not parts:
            continue
        n = np.concatenate([tally.individuals[at] for tally, at in parts]) + 1e-9
        alone = np.hstack([fits[t.key].draws["rates"][:, 0, at] for t, at in parts]) @ n / n.sum()
        seen = Worth.of(alone.mean(), alone.var()) if len(alone) > 1 else Worth(alone[0], n.sum())
        seen = Worth(seen.mean, max(seen.n - _PRIOR_WORTH, 1e-6))
        given = Worth.given(source)
        both = given + seen
        survival = both.like(alone)
        if chances:
            places = np.searchsorted(np.sort(alone), survival) / len(alone)
            places = places.clip(_NEIGHBOURS, 1 - _NEIGHBOURS)
            places += rng.uniform(-1, 1, len(alone)) * _NEIGHBOURS
            picked = alone.argsort()[(places * (len(alone) - 1)).round().astype(np.intp)]
            for draws in (chances, *(fit.draws for fit in fits.values())):
                draws.update({name: values[picked] for name, values in draws.items()})
        for tally, at in parts:
            fit = fits[tally.key]
            fit.draws["rates"][..., at] = np.stack([survival, 1 - survival], axis=1)[..., None]
            fit.averaged[:, at] = [[both.mean], [1 - both.mean]]
        notes.append(_note(_survival_of(layout.names[stages[0]]), source, given, seen))
    return notes


def combine_counted(
    records: StagedTransitions, design: Design, external: ExternalRates
) -> list[Note]:
    """Set the other given survivals and moves against a complete census's counts.

    The draws of those that have an error are joined to the counts, in place.
    """
    notes, each = [], records.weight
    rows = records.census.transitions
    years = max(rows["time"].nunique(), 1) if "time" in rows else 1
    for what, rate, outcome, tried, happened in _counted(records, design):
        if not (n := records.count(tried)):
            continue
        mean = float(each[tried] @ happened[tried] / n)
        spread = rate.process_sd**2 / years if isinstance(rate, Estimate) else 0.0
        given = Worth.given(rate, outcome)
        seen = Worth(mean, 1 / (1 / n + spread / max(given.mean * (1 - given.mean), 1e-9)))
        if isinstance(rate, Source) and not given.exact:
            draws = external.draws[rate][outcome]
            if len(draws) > 1:
                draws[:] = (Worth.of(draws.mean(), draws.var()) + seen).like(draws)
        notes.append(_note(what, rate, given, seen))
    return notes


def fixed_notes(
    records: StagedTransitions, design: Design, refit: Callable[[LifeCycle], Posterior]
) -> list[Note]:
    """Set each fixed survival against a ``refit`` that estimates it, where some were missed."""
    cycle, layout = records.cycle, records.cycle.layout
    stages = [stage for stage in _unfitted(design) if (records.start.stage == stage).any()]
    if not stages:
        return []
    kept = {layout.names[j]: rate for j, rate in layout.known_survival.items() if j not in stages}
    try:
        survival = refit(replace(cycle, known_survival=kept)).rates["survival"].values
    except InputError:  # the census cannot be fitted without the given rate
        return []
    notes = []
    for stage in stages:
        rate, draws = layout.known_survival[stage], survival[:, stage]
        seen = Worth.of(draws.mean(), draws.var() + getattr(rate, "process_sd", 0) ** 2)
        what = _survival_of(layout.names[stage])
        notes.append(_note(what, rate, Worth.given(rate), seen, kept=True))
    return notes


def _unfitted(design: Design) -> list[int]:
    """The stages whose given survival takes nothing from the census."""
    slots = [slot for key, slot in design.blueprint.slots.items() if key.kind is RateKind.SURVIVAL]
    fitted = {stage for slot in slots for stage in slot.stages}
    layout = design.blueprint.cycle.layout
    # With an unseen stage, some of the deaths that are counted belong to that.
    return [stage for stage in layout.known_survival if stage not in fitted and not layout.unseen]


def _counted(
    records: StagedTransitions, design: Design
) -> Iterator[tuple[str, Rate, int, Flags, Array]]:
    """For each given rate: its name, source and outcome, its rows, and what happened in them."""
    layout, survival, end = records.cycle.layout, records.survival, records.end.stage
    for stage in _unfitted(design):
        tried = (records.at_risk.stage == stage) & ~np.isnan(survival)
        yield _survival_of(layout.names[stage]), layout.known_survival[stage], 0, tried, survival
    for stage, shares in layout.known_moves.items():
        tried = (records.start.stage == stage) & ((survival == 0) | (survival == 1) & (end >= 0))
        for at, target in enumerate(ExternalRates().shares(shares)):
            to = layout.find(target, "known_moves")
            if layout.followed[to].all() and layout.unseen not in (layout.names[stage], target):
                source = (shares, at) if isinstance(shares, Trial) else (shares[target], 0)
                what = f'move from "{layout.names[stage]}" to "{target}"'
                yield what, *source, tried, np.isin(end, to).astype(float)


def _survival_of(stage: str) -> str:
    return f'survival of "{stage}"'


def _note(what: str, rate: Rate, given: Worth, seen: Worth, *, kept: bool = False) -> Note:
    text = f"The {what} was given as {rate}, and the census alone gives {seen.mean:.2f}. "
    kept |= given.exact
    together = f"Together they give {(given + seen).mean:.2f}."
    text += "The fit keeps the given rate." if kept else together
    if given.conflicts(seen):
        text += " They conflict, so check that both are of the same stage, step and population."
        return Note(text, serious=True, code="given-contradicted")
    return Note(text, code="given-kept" if kept else "given-combined")


def with_step(census: Census, cycle: LifeCycle) -> tuple[LifeCycle, list[Note]]:
    """The life cycle with the step that the census's times show, unless it states one."""
    years, layout = census.detail.account.years, cycle.layout
    if years is None or abs(cycle.step / years - 1) < _SAME_STEP:
        return cycle, []
    text = f"The censuses are {step_words(years)} apart"
    if not isinstance(cycle.step, Unstated):
        stated = step_words(cycle.step)
        text += f", but the life cycle's step is {stated}. Correct it, or leave it out."
        return cycle, [Note(text, serious=True, code="step-length")]
    text += ", so that is the step."
    given = any((layout.known_columns, layout.known_survival, layout.known_moves, layout.durations))
    if given:
        text += (
            " The life cycle's known rates and durations are taken to be per step, and not per "
            f"year. Give step={years:.3g} to confirm that."
        )
    return replace(cycle, step=years), [Note(text, serious=given, code="step-length")]


def form_notes(blueprint: Blueprint, estimates: Estimates) -> list[Note]:
    """Give λ with stable ages, where stationary ones were used and it differs."""
    cycle = blueprint.cycle
    if not cycle.layout.durations or cycle.layout.stable_ages:
        return []
    stable = replace(blueprint, cycle=replace(cycle, duration_form="stable"))
    steady, other = point_growth(blueprint, estimates), point_growth(stable, estimates)
    text = (
        "Moves follow from the durations as if numbers were steady, which gives a λ of "
        f"{steady:.3f} at the best estimates. The default form allows for the trend, as a "
        f"model with every age apart would, and gives {other:.3f}."
    )
    return [Note(text, code="duration-form")] if abs(steady - other) > _MATTERS else []


def duration_notes(records: StagedTransitions, result: Posterior) -> list[Note]:
    """Name the stated durations that the census's own moves make unlikely."""
    layout, start, end = records.cycle.layout, records.start.stage, records.end.stage
    U = result.headline.U.values.reshape(-1, len(layout.names), len(layout.names))[:1000]
    cases = []
    for stage in layout.durations:
        lived, after = (records.survival == 1) & (end >= 0) & (start == stage), layout.after(stage)
        if not (n := records.count(lived)) or not (after is None or layout.followed[after]):
            continue
        left = records.count(lived & (end != stage))
        stays = U[:, stage, stage] / np.maximum(U[:, :, stage].sum(axis=1), 1e-300)
        leaves = np.clip(1 - stays, 0, 1)
        tails = bdtr(left, n, leaves).mean(), bdtr(n - left, n, 1 - leaves).mean()
        if min(tails) < _UNLIKELY:
            name, expected = layout.names[stage], n * leaves.mean()
            cases.append(f'{left:,} of {n:,} survivors left "{name}", for {expected:,.0f} expected')
    text = (
        f"The census disagrees with durations, which the fit follows: {listing(cases)}. Check "
        "durations, or let the census estimate those moves. It does no harm if the cause is that "
        "a few cohorts filled the stage."
    )
    return [Note(text, serious=True, code="moves-contradicted")] if cases else []
