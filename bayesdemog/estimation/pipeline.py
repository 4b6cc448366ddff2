"""The one way from a census and a life cycle to a `Posterior`."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from bayesdemog.census import Census
from bayesdemog.core.errors import Note
from bayesdemog.core.runtime import stream
from bayesdemog.estimation.coarseness import class_correction
from bayesdemog.estimation.counts.integration import integrated
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.estimation.designs import Designs, fit_designs
from bayesdemog.estimation.effects import fitted_process, with_cells
from bayesdemog.estimation.groups import borrow, gathered, stack
from bayesdemog.estimation.joint.settling import detection_notes, with_chances
from bayesdemog.estimation.lost import find_lost, lost_notes, widen
from bayesdemog.estimation.outside import (
    GIVEN,
    combine_counted,
    duration_notes,
    fixed_notes,
    form_notes,
)
from bayesdemog.estimation.plan import Plan, prepare
from bayesdemog.estimation.review.checks import (
    damping_notes,
    deathless_notes,
    result_notes,
    scope_notes,
)
from bayesdemog.estimation.review.kernel_checks import kernel_notes
from bayesdemog.estimation.review.populations import reviewed
from bayesdemog.estimation.seasons import (
    for_mean_season,
    with_whole_year,
)
from bayesdemog.estimation.within import factor_notes
from bayesdemog.evidence.census.design import SAMPLE_SIZES, Design
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.recapture.following import (
    always_found,
)
from bayesdemog.lifecycle import Estimate, LifeCycle
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.blueprint import given_blueprint
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.posterior.core import ROWS, Posterior
from bayesdemog.posterior.options import Options
from bayesdemog.posterior.process import stated_notes
from bayesdemog.posterior.stages import uncrossed
from bayesdemog.published.reading import unreachable_notes


def without_census(cycle: LifeCycle, options: Options) -> Posterior:
    """Draw the given rates, and build their matrices."""
    blueprint, layout = given_blueprint(cycle), cycle.layout
    best = assemble(blueprint, {}, ExternalRates(), {})[1]
    # Two life cycles that are drawn with one seed must not share their errors.
    rng = stream(options.seed, best.A.values.round(9).tobytes().hex(), "outside")
    external, notes = layout.draw_external(options.draws, rng)
    rates, matrices = assemble(blueprint, {}, external, {"draw": options.draws})
    text = "There is no census, so the interval holds only the errors given with the rates."
    if not any(not isinstance(rate, Estimate) or rate.se for rate in layout.ranges):
        text = (
            "There is no census and no rate has a standard error, so λ is taken as exact. To see "
            "how sure it is, give each rate as an Estimate or as a Trial."
        )
    notes += [Note(text, code="no-census"), *matrices.notes, *scope_notes(cycle, options)]
    notes += [*unreachable_notes(best), *form_notes(blueprint, {})]
    counts = pd.DataFrame(0.0, pd.Index(layout.names, name="stage"), SAMPLE_SIZES)
    result = Posterior(
        matrices=matrices,
        averaged=best,
        separate=best,
        rates=rates,
        candidates=pd.DataFrame(columns=["rate", "block", "candidate", "weight"]),
        parameters=pd.DataFrame(columns=["rate", "block", "candidate", "parameter", "estimate"]),
        curves=pd.DataFrame(columns=["rate", "block", "candidate", "stage", "estimate"]),
        counts=counts,
        notes=[*notes, *stated_notes(cycle, external, rng)],
        census=None,
        life_cycle=cycle,
        options=options,
    )
    if layout.varying:
        design = Design(blueprint, [], counts, [], [], {})
        process = fitted_process(design, DesignFit({}, {}, []), external)
        result = replace(result, process=process, blueprint=blueprint)
    return result.settled()


def run(
    census: Census | None,
    cycle: LifeCycle,
    options: Options,
    executor: Any = None,
    progress: bool = True,
) -> Posterior:
    """`fit` with its options settled, and no warnings."""
    return carry_out(prepare(census, cycle, options), executor, progress)


def carry_out(plan: Plan, executor: Any = None, progress: bool = True) -> Posterior:
    """Make the fit that a plan describes."""
    if plan.census is None or plan.designs is None:
        return without_census(plan.cycle, plan.options)
    rest = partial(_without_counts, plan.census, plan.designs, executor=executor, progress=progress)
    result = integrated(rest, plan.survey, plan.options) if plan.survey else rest(plan.options)
    return replace(result, notes=[*result.notes, *plan.notes]).settled()


def _without_counts(
    census: Census, designs: Designs, options: Options, executor: Any, progress: bool
) -> Posterior:
    staged, evidence, joint = designs.staged, designs.evidence, designs.joint
    cycle, whole = staged.cycle, evidence.whole
    continuous, by_class = options.method == "continuous", designs.by_class
    fits = fit_designs(evidence, options, executor, progress)
    rng = stream(options.seed, whole.fingerprint(), "outside")
    external, notes = staged.cycle.layout.draw_external(options.draws, rng)
    notes += _given_notes(census, staged, whole, external, options)
    notes += stated_notes(staged.cycle, external, rng)
    notes += [*evidence.notes, *(kernel_notes(whole, fits[""]) if continuous else ())]
    notes += scope_notes(staged.cycle, options)
    lost = None if joint else find_lost(staged)
    if lost:
        years = "time" in options.random
        notes += lost_notes(lost, whole, fits[""], continuous=continuous, years=years)
    correction = class_correction(staged, whole, fits[""]) if by_class else None
    results = {}
    for group, (name, design) in enumerate(evidence.groups.items()):
        if lost:
            rng = stream(options.seed, name, design.fingerprint(), "lost")
            widen(lost, evidence.group == group, design, fits[name], rng)
        if options.by:
            borrow(design, fits[name], fits[""], stream(options.seed, name, "borrow"))
        if correction:
            correction.apply(fits[name], stream(options.seed, "classes"))
        results[name] = _joined(design, fits[name], external, staged, options)
        if design.grid:
            rng = stream(options.seed, name, design.fingerprint(), "cells")
            results[name] = with_cells(results[name], design, fits[name], external, rng)
        elif options.covariates or cycle.layout.varying:
            results[name].process = fitted_process(design, fits[name], external)
        results[name] = with_chances(results[name], fits[name].chances)
    result = results.get("") or stack(
        list(results.values()), evidence.labels, nested=evidence.nested
    )
    of_groups = gathered({name: group.notes for name, group in results.items()})
    if result.season:  # a yearly rate is no claim about any one season
        of_groups = [note for note in of_groups if note.code not in GIVEN]
        notes += [for_mean_season(note) for note in fits[""].notes if note.code in GIVEN]
    notes = [*notes, *of_groups] if options.by else [*of_groups, *notes]
    plain = uncrossed(result)
    notes += [] if joint else deathless_notes(whole, staged)
    notes += [*result_notes(evidence, fits[""], plain), *duration_notes(staged, plain)]
    notes += [*factor_notes(result), *detection_notes(result, joint=joint)]
    notes += [*([correction.note] if correction else ()), *damping_notes(result)]
    notes += form_notes(
        whole.blueprint, {key: rate.averaged for key, rate in fits[""].rates.items()}
    )
    result = replace(result, notes=notes, census=census, blueprint=whole.blueprint)
    result.departures = correction.undoing if correction else None
    return reviewed(with_whole_year(result), evidence, fits).settled()


def _given_notes(
    census: Census,
    staged: StagedTransitions,
    whole: Design,
    external: ExternalRates,
    options: Options,
) -> list[Note]:
    """Set the given rates that no tally estimates against the census."""
    if not options.detection or always_found(census):
        return combine_counted(staged, whole, external)
    plain = replace(options, draws=200, sampler="auto", by=(), random=(), covariates=())
    plain = replace(plain, abundance=None, immigration=False)
    refit = partial(run, census, options=plain, progress=False)
    return fixed_notes(staged, whole, refit)


def _joined(
    design: Design,
    fit: DesignFit,
    external: ExternalRates,
    staged: StagedTransitions,
    options: Options,
) -> Posterior:
    """The result of one design; with effects, that of its typical year and site."""
    draws = {key: rate.draws["rates"] for key, rate in fit.rates.items()}
    sizes, points = {"draw": options.draws}, dict[str, Any]()
    rates, matrices = assemble(design.blueprint, draws, external, sizes, fit.levels("draws"))
    for name in "averaged", "separate":
        best = {key: getattr(rate, name) for key, rate in fit.rates.items()}
        points[name] = assemble(design.blueprint, best, ExternalRates(), {}, fit.levels(name))[1]
    tables: dict[str, Any] = {
        name: pd.DataFrame([row for rate in fit.rates.values() for row in rate.tables[name]])
        for name in ROWS
    }
    if all(covariate.individual for covariate in options.covariates):
        tables["candidates"] = tables["candidates"].drop(columns="covariates", errors="ignore")
    if tables["covariates"].empty:
        tables["covariates"] = None
    of_rates = [note for rate in fit.rates.values() for note in rate.notes]
    return Posterior(
        matrices=matrices,
        rates=rates,
        counts=design.counts,
        notes=[*design.notes, *design.sharing, *of_rates, *fit.notes, *matrices.notes],
        census=staged.census,
        life_cycle=staged.cycle,
        options=options,
        classified=staged,
        **points,
        **tables,
    )
