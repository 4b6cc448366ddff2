"""The step and the durations that a life cycle states, and what the census makes of them."""

from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from bayesdemog.census import Census
from bayesdemog.core.errors import Note, listing
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.lifecycle.assemble import Estimates, assemble
from bayesdemog.lifecycle.blueprint import Blueprint
from bayesdemog.lifecycle.cycle import LifeCycle, Unstated
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.lifecycle.words import step_words
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.posterior.core import Posterior

_UNLIKELY = 1e-3  # the chance of a count as far out as that seen
_SAME_STEP = 0.15
_MATTERS = 0.005  # a change in λ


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
    if given := bool(
        layout.known_columns or layout.known_survival or layout.known_moves or layout.durations
    ):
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
    steady, other = (
        float(dominant_root(assemble(each, estimates, ExternalRates(), {})[1].A.values))
        for each in (blueprint, replace(blueprint, cycle=replace(cycle, duration_form="stable")))
    )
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
        leaves = (1 - U[:, stage, stage] / np.maximum(U[:, :, stage].sum(axis=1), 1e-300)).clip(
            0, 1
        )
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
