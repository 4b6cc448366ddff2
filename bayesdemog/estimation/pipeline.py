"""The one way from a plan to a `Posterior`."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from bayesdemog.census import Census
from bayesdemog.core.errors import Note
from bayesdemog.core.runtime import stream
from bayesdemog.estimation.averaging import point_matrices
from bayesdemog.estimation.coarseness import class_correction
from bayesdemog.estimation.counts.integration import integrated
from bayesdemog.estimation.counts.surveys import Survey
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
from bayesdemog.estimation.seasons import for_mean_season, with_whole_year
from bayesdemog.estimation.within import factor_notes
from bayesdemog.evidence.census.design import SAMPLE_SIZES, Design
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.recapture.following import always_found
from bayesdemog.lifecycle import Estimate, LifeCycle
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.blueprint import given_blueprint
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.posterior.core import ROWS, Posterior
from bayesdemog.posterior.options import Options
from bayesdemog.posterior.process import stated_notes
from bayesdemog.posterior.stages import uncrossed
from bayesdemog.published.reading import unreachable_notes

_COLUMNS = {  # of the tables of a fit with no census, which have no rows
    "candidates": "rate block candidate weight",
    "parameters": "rate block candidate parameter estimate",
    "curves": "rate block candidate stage estimate",
}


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
    """Make the fit that a plan describes.

    Each piece of evidence turns the way to fit without it into a way to fit with it. Those are
    functions of the options, since counts ask for more draws than they keep.
    """
    fit = partial(_of_given_rates, plan.cycle)
    for evidence in plan.evidence:
        match evidence:
            case Designs():  # it draws the given rates itself, to set them against the census
                fit = partial(_of_census, evidence, executor, progress)
            case Survey():
                fit = partial(integrated, fit, evidence)
    result = fit(plan.options)
    return replace(result, notes=[*result.notes, *plan.notes]).settled()


def _of_given_rates(cycle: LifeCycle, options: Options) -> Posterior:
    """The fit of a design with no tallies, whose rates all come from the life cycle."""
    blueprint, layout = given_blueprint(cycle), cycle.layout
    counts = pd.DataFrame(0.0, pd.Index(layout.names, name="stage"), SAMPLE_SIZES)
    design, fit = Design(blueprint, [], counts, [], [], {}), DesignFit({}, {}, [])
    best = point_matrices(blueprint, {})
    # Two life cycles that are drawn with one seed must not share their errors.
    rng = stream(options.seed, best.A.values.round(9).tobytes().hex(), "outside")
    external, notes = layout.draw_external(options.draws, rng)
    result = _posterior(design, fit, external, options, None)
    text = "There is no census, so the interval holds only the errors given with the rates."
    if not any(not isinstance(rate, Estimate) or rate.se for rate in layout.ranges):
        text = (
            "There is no census and no rate has a standard error, so λ is taken as exact. To see "
            "how sure it is, give each rate as an Estimate or as a Trial."
        )
    notes += [Note(text, code="no-census"), *result.notes, *scope_notes(cycle, options)]
    notes += [*unreachable_notes(best), *form_notes(blueprint, {})]
    result.notes = [*notes, *stated_notes(cycle, external, rng)]
    return result


def _of_census(designs: Designs, executor: Any, progress: bool, options: Options) -> Posterior:
    """Fit each group of a census, stack the groups, and review the result."""
    staged, evidence, joint = designs.staged, designs.evidence, designs.joint
    cycle, whole, continuous = staged.cycle, evidence.whole, options.method == "continuous"
    fits = fit_designs(evidence, options, executor, progress)
    rng = stream(options.seed, whole.fingerprint(), "outside")
    external, notes = cycle.layout.draw_external(options.draws, rng)
    notes += [*_given_notes(designs, external, options), *stated_notes(cycle, external, rng)]
    notes += [*evidence.notes, *(kernel_notes(whole, fits[""]) if continuous else ())]
    notes += scope_notes(cycle, options)
    if lost := None if joint else find_lost(staged):
        years = "time" in options.random
        notes += lost_notes(lost, whole, fits[""], continuous=continuous, years=years)
    correction = class_correction(staged, whole, fits[""]) if designs.by_class else None
    results = {}
    for group, (name, design) in enumerate(evidence.groups.items()):
        fit, keys = fits[name], (options.seed, name, design.fingerprint())
        if lost:
            widen(lost, evidence.group == group, design, fit, stream(*keys, "lost"))
        if options.by:
            borrow(design, fit, fits[""], stream(options.seed, name, "borrow"))
        if correction:
            correction.apply(fit, stream(options.seed, "classes"))
        result = _posterior(design, fit, external, options, staged)
        if design.grid:
            result = with_cells(result, design, fit, external, stream(*keys, "cells"))
        results[name] = with_chances(result, fit.chances)
    if options.by:
        result = stack(list(results.values()), evidence.labels, nested=evidence.nested)
    else:
        result = results[""]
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
    notes += form_notes(whole.blueprint, fits[""].averaged)
    result = replace(result, notes=notes, census=designs.census, blueprint=whole.blueprint)
    result.departures = correction.undoing if correction else None
    return reviewed(with_whole_year(result), evidence, fits).settled()


def _given_notes(designs: Designs, external: ExternalRates, options: Options) -> list[Note]:
    """Set the given rates that no tally estimates against the census."""
    census, staged, whole = designs.census, designs.staged, designs.evidence.whole
    if not options.detection or always_found(census):
        return combine_counted(staged, whole, external)
    plain = replace(options, draws=200, sampler="auto", by=(), random=(), covariates=())
    plain = replace(plain, abundance=None, immigration=False)
    return fixed_notes(staged, whole, partial(run, census, options=plain, progress=False))


def _posterior(
    design: Design,
    fit: DesignFit,
    external: ExternalRates,
    options: Options,
    staged: StagedTransitions | None,
) -> Posterior:
    """The result of one design; with effects, that of its typical year and site."""
    blueprint, sizes = design.blueprint, {"draw": options.draws}
    rates, matrices = assemble(blueprint, fit.draws, external, sizes, fit.levels("draws"))
    points: dict[str, Any] = {
        name: assemble(blueprint, getattr(fit, name), ExternalRates(), {}, fit.levels(name))[1]
        for name in ("averaged", "separate")
    }
    tables: dict[str, Any] = {
        name: pd.DataFrame([row for rate in fit.rates.values() for row in rate.tables[name]])
        for name in ROWS
    }
    if staged is None:
        tables |= {name: pd.DataFrame(columns=names.split()) for name, names in _COLUMNS.items()}
    if all(covariate.individual for covariate in options.covariates):
        tables["candidates"] = tables["candidates"].drop(columns="covariates", errors="ignore")
    if tables["covariates"].empty:
        tables["covariates"] = None
    of_rates = [note for rate in fit.rates.values() for note in rate.notes]
    result = Posterior(
        matrices=matrices,
        rates=rates,
        counts=design.counts,
        notes=[*design.notes, *design.sharing, *of_rates, *fit.notes, *matrices.notes],
        census=staged.census if staged else None,
        life_cycle=staged.cycle if staged else blueprint.cycle,
        options=options,
        classified=staged,
        **points,
        **tables,
    )
    if not design.grid and (options.covariates or blueprint.cycle.layout.varying):
        result.process, result.blueprint = fitted_process(design, fit, external), blueprint
    return result
