"""Notes on a finished simulation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import Note, counted, listing
from bayesdemog.pva.inputs.changes import CAPPED
from bayesdemog.pva.inputs.doubts import uncertain_parts
from bayesdemog.pva.inputs.pressures import ALLEE
from bayesdemog.pva.inputs.scenarios import EFFECTS, Actions
from bayesdemog.pva.rates import MOST, SURVIVAL

if TYPE_CHECKING:
    from bayesdemog.pva.engine.simulation import Outcome, Plan

_ENOUGH_RUNS = 100  # for each draw, to compare scenarios
ENOUGH_DRAWS = 40  # to place the ends of a 95% band
_LIMITS = {
    "survival": ("above 1", " mortality= needs no cap."),
    "growth": ("past what the other moves allow", ""),
    "fecundity": ("past the largest brood", " If broods can be larger, say so with births."),
}


def setting_notes(plan: Plan, sites: Sequence[str]) -> Iterator[Note]:
    """Arguments that are allowed, but may not mean what was intended."""
    setting, names = plan.setting, np.array(sites or [""])
    totals = setting.start_totals.mean(axis=0)
    if any(density.reference == 0 and density.form != ALLEE for density in setting.densities):
        text = (
            "Density dependence takes the matrices as those of an empty habitat. If they were "
            "measured in a crowd, give measured_at, or crowding is counted twice."
        )
        yield Note(text, code="density-from-empty")
    whole, low = plan.starts_below
    judged = "that of never reaching it, or of falling below it again"
    if whole:
        text = f"The start ({totals.sum():g}) is already below the threshold ({plan.threshold:g})"
        later = ". Only later censuses count, so runs that rise above it at once are not lost."
        text += f", so the risk is {judged}." if plan.releases else later
        yield Note(text, serious=not plan.releases, code="start-below-threshold")
    if len(names) > 1 and low.any():
        text = f"Some sites start below their threshold ({listing(names[low])}), so their risk is"
        yield Note(f"{text} {judged}. site_threshold can lower it.", code="site-below-threshold")
    for site in np.flatnonzero(totals > setting.ceiling):
        where = f" at {names[site]}" if len(names) > 1 else ""
        text = (
            f"The start{where} ({totals[site]:g}) is above the ceiling ({setting.ceiling[site]:g})"
        )
        yield Note(f"{text}, which applies from the first step.", serious=True, code="over-ceiling")
    multiplied = len(plan.programmes) > 1 or setting.disasters or setting.densities
    if multiplied and plan.environment.rates.seasons:
        text = (
            "A scenario's multipliers act in every season. Those of catastrophes and density act "
            "once on the whole year, whose births include survival to and from the breeding season."
        )
        yield Note(text, code="every-season")
    if plan.step != 1:
        last = plan.census_of_year[-1] * plan.step
        yield Note(
            f"A step takes {plan.step:g} years. Each year shows the last census up to its end "
            f"(the final one at {last:g} years), and λ, dispersal and the multipliers of rates "
            "are those of a step. Harvests, additions, removals and moves are yearly.",
            code="step-not-a-year",
        )
    survival = len(setting.weights) * (SURVIVAL + 1)  # the end of its part of the multipliers
    sparse = any(
        density.reference and (density.rates < survival).any() for density in setting.densities
    )
    if sparse or any((disaster.factors[:, :survival] > 1).any() for disaster in setting.disasters):
        text = "Where low density or a rare event would raise survival above 1, it stops at 1."
        yield Note(text, code="survival-capped")


def scenario_notes(plan: Plan, outcomes: list[Outcome], stages: list[str]) -> Iterator[Note]:
    """Actions that could not have their full effect, and populations that exploded."""
    rates, names, told = plan.environment.rates, np.array(stages), set[str]()
    for programme, outcome in zip(plan.programmes, outcomes, strict=True):
        if told.intersection(programme.members):
            continue  # a set, one of whose members has the note already
        if len(programme.members) == 1 and outcome.capped.any():
            told.update(programme.members)
        for position, rate in enumerate(CAPPED):
            if outcome.capped[position].any():
                often = max(
                    change.applied(rates)[1][..., position, :].any(axis=-1).mean()
                    for change in plan.schedule(programme)[0]
                )
                limit, remedy = _LIMITS[rate]
                yield Note(
                    f'Scenario "{programme.name}" would push the {rate} of '
                    f"{listing(names[outcome.capped[position]])} {limit} in "
                    f"{f'{often:.0%}' if often >= 0.01 else 'a few'} of the matrices. It is "
                    f"capped there.{remedy}",
                    serious=True,
                    code=f"{rate}-capped",
                )
        if programme.actions and all(
            not (change.added.any() or any(move.numbers.any() for move in change.moves))
            and np.allclose(change.projection(rates), rates.A, 1e-12, 0)
            for change in programme.changes
        ):
            text = f'Scenario "{programme.name}" changes nothing. Check its stages and rates.'
            yield Note(text, serious=True, code="scenario-changes-nothing")
    least_weight = plan.setting.weights[plan.setting.weights > 0].min()
    if any(outcome.abundance.quantiles([1]).max() >= MOST * least_weight for outcome in outcomes):
        yield Note(
            f"Some populations exploded, and were held at {MOST:g} a stage. Consider a ceiling or "
            "density dependence.",
            code="population-exploded",
        )


def exact_effects(scenarios: Mapping[str, Actions], *, uncertainty: bool) -> list[str]:
    """The scenarios that hope for an effect, and allow no doubt about it."""
    found = []
    for name, actions in scenarios.items():
        hoped = [getattr(action, rate) for action in actions.values() for rate in EFFECTS]
        hoped = [value for value in hoped if value is not None]
        if hoped and not (uncertainty and any(uncertain_parts(hoped))):
            found.append(name)
    return found


def effect_notes(exact: Sequence[str]) -> Iterator[Note]:
    if exact:
        text = (
            f"The effects of {listing(exact)} are taken as exact, so the choice may look surer "
            "than it is. An Estimate in place of a number carries the doubt."
        )
        yield Note(text, code="effects-exact")


def noise_notes(plan: Plan, risks: Array, values: tuple[float, float]) -> Iterator[Note]:
    """Whether bands and comparisons measure uncertainty, or only too few runs.

    ``risks`` has shape (scenario, draw), and ``values`` brackets the value of information.
    """
    each, draws = plan.runs_per_draw, plan.environment.draws
    if draws == 1:
        return
    if draws < ENOUGH_DRAWS:
        text = f"The bands rest on only {counted(draws, 'draw')}."
        yield Note(text, serious=True, code="few-draws")
    noise = (risks * (1 - risks)).mean(axis=1) / max(each - 1, 1)
    spread = risks.var(axis=1, ddof=1)
    noisy = (noise > 0.25 * spread) & (spread > 0.01**2)
    if each < 10 or noisy.any() or (len(risks) > 1 and each < _ENOUGH_RUNS):
        yield Note(
            f"With {counted(each, 'run')} for each draw, chance in the simulation widens the bands "
            "and blurs comparisons. Raise runs, or lower draws.",
            serious=each < _ENOUGH_RUNS,
            code="few-runs",
        )
    low, high = values
    if high - low > max(0.002, 0.25 * high):
        yield Note(
            f"The scenarios are too close for {counted(each, 'run')} a draw: the value of "
            f"information lies between {low:.4f} and {high:.4f}, and the probabilities of being "
            "best are too even. Raise runs.",
            serious=True,
            code="scenarios-too-close",
        )
