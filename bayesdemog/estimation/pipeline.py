"""The one way from a census and a life cycle to a `Posterior`."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from bayesdemog.census import Census
from bayesdemog.core.errors import InputError, Note
from bayesdemog.core.runtime import progress_bar, run_jobs, stream
from bayesdemog.estimation.coarseness.classes import classified
from bayesdemog.estimation.coarseness.correction import class_correction
from bayesdemog.estimation.design_fit import DesignFit, fit_design
from bayesdemog.estimation.effects import fitted_process, with_cells
from bayesdemog.estimation.given import duration_notes, form_notes, with_step
from bayesdemog.estimation.groups import borrow, gathered, stack
from bayesdemog.estimation.joint.integration import integrated
from bayesdemog.estimation.joint.scope import detection_notes, is_joint, with_chances
from bayesdemog.estimation.literature import without_census
from bayesdemog.estimation.lost import find_lost, lost_notes, widen
from bayesdemog.estimation.outside import GIVEN, combine_counted, fixed_notes
from bayesdemog.estimation.review.checks import (
    damping_notes,
    deathless_notes,
    result_notes,
    scope_notes,
)
from bayesdemog.estimation.review.kernel_checks import kernel_notes
from bayesdemog.estimation.review.populations import reviewed
from bayesdemog.estimation.seasons import (
    by_season,
    for_mean_season,
    in_breeding_seasons,
    with_whole_year,
)
from bayesdemog.estimation.within import factor_notes
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.entries import with_entries
from bayesdemog.evidence.census.gathering import Evidence, gather
from bayesdemog.evidence.census.transitions import StagedTransitions, stage_transitions
from bayesdemog.evidence.recapture.following import (
    always_found,
    follow,
    with_only_stage,
    with_studies,
)
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.posterior.core import ROWS, Posterior
from bayesdemog.posterior.options import Options, require_room
from bayesdemog.posterior.stages import uncrossed
from bayesdemog.posterior.stated import stated_notes

_MANY_GROUPS = 40  # from which fits use this machine's cores


def run(
    census: Census | None,
    cycle: LifeCycle,
    options: Options,
    executor: Any = None,
    progress: bool = True,
) -> Posterior:
    """`fit` with its options settled, and no warnings."""
    require_room(options.draws, len(cycle.stage_names))
    if census is None:
        return without_census(cycle, options)
    census = with_only_stage(census, cycle)
    cycle, notes = with_step(census, cycle)
    rest = partial(_without_counts, census, cycle, executor=executor, progress=progress)
    result = integrated(rest, cycle, options) if options.abundance else rest(options)
    return replace(result, notes=[*notes, *result.notes]).settled()


def _without_counts(
    census: Census, cycle: LifeCycle, options: Options, executor: Any, progress: bool
) -> Posterior:
    joint = is_joint(census, cycle, options)
    cycle, options = by_season(census, cycle, options)
    # Otherwise a class does not have the rates of those that were measured in it.
    by_class = not joint and (options.method != "continuous" or options.evaluate == "observed")
    staged = (classified if by_class else stage_transitions)(census, cycle)
    continuous = options.method == "continuous"
    staged = with_entries(staged) if continuous else staged
    followed = follow(staged) if joint else None
    staged = followed.records if followed else staged
    evidence = gather(
        staged,
        by=options.by,
        random=options.random,
        covariates=options.covariates,
        continuous=continuous,
    )
    evidence = with_studies(evidence, followed, options.by) if followed else evidence
    evidence = in_breeding_seasons(evidence, census)
    options, whole = replace(options, random=evidence.random), evidence.whole
    cells = sum(len(design.grid.seen) if design.grid else 1 for design in evidence.groups.values())
    require_room(options.draws, len(staged.cycle.stage_names), cells)
    fits = _fit_designs(evidence, options, executor, progress)
    rng = stream(options.seed, whole.fingerprint(), "outside")
    external, notes = staged.cycle.layout.draw_external(options.draws, rng)
    notes += _given_notes(staged, whole, external, options)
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
    notes += form_notes(whole.blueprint, {key: own.averaged for key, own in fits[""].rates.items()})
    result = replace(result, notes=notes, census=census, blueprint=whole.blueprint)
    result.departures = correction.undoing if correction else None
    return reviewed(with_whole_year(result), evidence, fits).settled()


def _given_notes(
    staged: StagedTransitions, whole: Design, external: ExternalRates, options: Options
) -> list[Note]:
    """Set the given rates that no tally estimates against the census."""
    if not options.detection or always_found(staged.census):
        return combine_counted(staged, whole, external)
    plain = replace(options, draws=200, sampler="auto", by=(), random=(), covariates=())
    refit = partial(_without_counts, staged.census, options=plain, executor=None, progress=False)
    return fixed_notes(staged, whole, refit)


def _fit_designs(
    evidence: Evidence, options: Options, executor: Any, progress: bool
) -> dict[str, DesignFit]:
    """The fit of each group, and under ``""`` that of the whole census."""
    designs = evidence.groups | ({"": evidence.whole} if options.by else {})
    # Named stages are drawn exactly, in less time than it takes to start a process.
    slow = bool(options.random) or any(tally.sized for tally in evidence.whole.tallies)
    long, steps = slow and len(evidence.groups) >= _MANY_GROUPS, len(evidence.whole.tallies)
    here = not options.by or executor == "serial" or (executor is None and not long)
    with progress_bar("Fitting", steps * len(designs), show=progress) as advance:
        jobs = [(design, options, name, *[advance] * here) for name, design in designs.items()]
        fits = {}
        finished = run_jobs(fit_design, jobs, "serial" if here else executor, long=long)
        for name, fit in zip(designs, finished, strict=True):
            fits[name] = fit
            advance(0 if here else steps)
    return fits


def _joined(
    design: Design,
    fit: DesignFit,
    external: ExternalRates,
    staged: StagedTransitions,
    options: Options,
) -> Posterior:
    """The result of one design; with effects, that of its typical year and site."""
    draws = {key: own.draws["rates"] for key, own in fit.rates.items()}
    sizes, points = {"draw": options.draws}, dict[str, Any]()
    rates, matrices = assemble(design.blueprint, draws, external, sizes, fit.levels("draws"))
    for name in "averaged", "separate":
        best = {key: getattr(own, name) for key, own in fit.rates.items()}
        points[name] = assemble(design.blueprint, best, ExternalRates(), {}, fit.levels(name))[1]
    tables: dict[str, Any] = {
        name: pd.DataFrame([row for own in fit.rates.values() for row in own.tables[name]])
        for name in ROWS
    }
    if all(covariate.individual for covariate in options.covariates):
        tables["candidates"] = tables["candidates"].drop(columns="covariates", errors="ignore")
    if tables["covariates"].empty:
        tables["covariates"] = None
    of_rates = [note for own in fit.rates.values() for note in own.notes]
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


def require_inputs(census: object, life_cycle: object) -> None:
    require(census, Census, "census", "read_census or read_transitions")
    require(life_cycle, LifeCycle, "life_cycle", "LifeCycle(stages, …)")


def require(value: object, kind: type, name: str, maker: str) -> None:
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must come from {maker}, and not be a {type(value).__name__}.", key=name
        )
