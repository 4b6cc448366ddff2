"""The designs of a census, one for each group: gathering their evidence, and fitting each."""

from dataclasses import dataclass, replace
from typing import Any

from bayesdemog.census import Census
from bayesdemog.census.core import stands_for
from bayesdemog.core.errors import InputError, Note
from bayesdemog.core.runtime import progress_bar, run_jobs
from bayesdemog.estimation.coarseness import classified
from bayesdemog.estimation.design_fit import DesignFit, fit_population
from bayesdemog.estimation.joint.candidates import refuse_many_levels
from bayesdemog.estimation.joint.settling import is_joint
from bayesdemog.estimation.outside import with_step
from bayesdemog.estimation.seasons import by_season, in_breeding_seasons
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.gathering import Evidence, gather
from bayesdemog.evidence.census.recutting import with_entries
from bayesdemog.evidence.census.transitions import StagedTransitions, stage_transitions
from bayesdemog.evidence.recapture.following import (
    FollowedDesign,
    follow,
    stage_sightings,
    with_only_stage,
    with_studies,
)
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.posterior.options import Options, require_room

_MANY_GROUPS = 40  # from which fits use this machine's cores


@dataclass(frozen=True)
class Designs:
    """A census in its stages, and the evidence that it gives.

    Attributes
    ----------
    joint
        Survival and growth are fitted together with detection.
    by_class
        Each size class has the rates of those that were measured in it.
    """

    census: Census
    staged: StagedTransitions
    evidence: Evidence
    joint: bool
    by_class: bool


def lay_out_census(
    census: Census, cycle: LifeCycle, options: Options
) -> tuple[Designs, Options, list[Note]]:
    """Tally a census, and refuse what its data cannot support.

    The options come back with the seasons and effects that the data call for.
    """
    census = with_only_stage(census, cycle)
    cycle, notes = with_step(census, cycle)
    cycle, options = by_season(census, cycle, options)
    joint, continuous = is_joint(census, cycle, options), options.method == "continuous"
    if joint:
        _refuse_unsuited(census, options)
    by_class = not joint and (not continuous or options.evaluate == "observed")
    stage = stage_sightings if joint else classified if by_class else stage_transitions
    staged = stage(census, cycle)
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
    evidence = in_breeding_seasons(evidence, census)
    if followed:
        evidence = with_studies(evidence, followed, options.by)
        for design in evidence.groups.values():
            assert isinstance(design, FollowedDesign)
            refuse_many_levels(design, detection=design.study.timeline.kind != "known-fate")
    cells = sum(len(design.grid.seen) if design.grid else 1 for design in evidence.groups.values())
    require_room(options.draws, len(staged.cycle.stage_names), cells)
    designs = Designs(census, staged, evidence, joint, by_class)
    return designs, replace(options, random=evidence.random), notes


def _refuse_unsuited(census: Census, options: Options) -> None:
    account, by, covariates = census.detail.account, options.by, options.covariates
    text = "Detection cannot be modelled with"
    if account.searches is None:
        text += " a table of transitions, which cannot show who was missed."
        raise InputError(text, key="census")
    if any(c.name == "density" for c in covariates) and not census.find_column("density"):
        text += ' the covariate "density", as those seen are not all. Give a table of the numbers.'
        raise InputError(text, key="covariates")
    if any(census.find_column(name) and stands_for(census, name, "time") for name in by):
        text += ' by="time", since a miss spans two intervals. Use random=["time"].'
        raise InputError(text, key="by")


def fit_designs(
    evidence: Evidence, options: Options, executor: Any, progress: bool
) -> dict[str, DesignFit]:
    """The fit of each group, and under ``""`` that of the whole census."""
    designs = evidence.groups | ({"": evidence.whole} if options.by else {})
    populations: dict[object, dict[str, Design]] = {}
    for name, design in designs.items():
        shared = id(design.study) if isinstance(design, FollowedDesign) else name
        populations.setdefault(shared, {})[name] = design
    # Named stages are drawn exactly, in less time than it takes to start a process.
    slow = bool(options.random) or any(tally.sized for tally in evidence.whole.tallies)
    long, steps = slow and len(evidence.groups) >= _MANY_GROUPS, len(evidence.whole.tallies)
    here = not options.by or executor == "serial" or (executor is None and not long)
    with progress_bar("Fitting", steps * len(designs), show=progress) as advance:
        jobs = [(seasons, options, *[advance] * here) for seasons in populations.values()]
        fits: dict[str, DesignFit] = {}
        for finished in run_jobs(fit_population, jobs, "serial" if here else executor, long=long):
            fits |= finished
            advance(0 if here else steps * len(finished))
    return {name: fits[name] for name in designs}
