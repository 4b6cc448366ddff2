"""Recruitment where individuals are missed: recruits and parents each have their own search."""

from dataclasses import replace

import numpy as np

from bayesdemog.core.arrays import Array, Index
from bayesdemog.estimation.averaging import RateFit, fit_rate
from bayesdemog.estimation.recruits import fit_recruitment
from bayesdemog.evidence.census.recruitment import Sources
from bayesdemog.evidence.recapture.following import FollowedDesign
from bayesdemog.evidence.recapture.marking import Marking
from bayesdemog.evidence.recapture.tracks import distinct_rows
from bayesdemog.inference.sample import Run
from bayesdemog.lifecycle.blueprint import RateKey, RateKind
from bayesdemog.posterior.options import Options

_LEAST = 0.01  # of the chances that numbers are divided by


def at_every_point(design: FollowedDesign, drawn: Array, rng: np.random.Generator) -> Array:
    """Complete the draws of detection ``(draw, point, stage)``, which are NaN where it is untold.

    Such a search is like any of the others, but a census may show whom its first search missed.
    """
    study, paths = design.study, design.blueprint.cycle.reproduction
    if study.resighted.any() and any(path._post_breeding for path in paths):
        # Newborns are found with their parents.
        drawn = np.where(study.resighted, drawn, drawn[..., study.resighted].mean(-1)[..., None])
    told, draws = ~np.isnan(drawn[0, :, 0]), np.arange(len(drawn))[:, None]
    like = np.where(told, np.arange(len(told)), rng.choice(np.flatnonzero(told), drawn.shape[:2]))
    usual, drawn = drawn[:, told].mean(axis=1), drawn[draws, like]
    if (marking := study.marking) and marking.found.any():
        odds = 1 / usual.clip(_LEAST, 1 - 1e-6) - 1
        sizes = marking.missed + 0.5, marking.found.sum() + 0.5
        missed, found = (rng.standard_gamma(size, len(drawn)) for size in sizes)
        expected = odds @ marking.found / marking.found.sum()
        drawn[:, 0] = 1 / (1 + odds * (missed / found / expected)[:, None])
    return np.asarray(drawn * study.findable)


def refit_recruitment(
    design: FollowedDesign,
    path: int,
    detection: Array,
    rates: dict[RateKey, RateFit],
    options: Options,
    run: Run,
) -> Sources:
    """Set the recruits seen against all their parents, times their own chance of being seen.

    Returns the sources on that footing.
    """
    sources, marking, study = design.sources[path], design.study.marking, design.study
    assert marking is not None
    tally, entry = (
        next(t for t in design.tallies if t.rate is kind and t.path == path)
        for kind in (RateKind.RECRUITMENT, RateKind.ENTRY)
    )
    search, end = marking.search[sources.row], marking.end[sources.row]
    heads, kind = distinct_rows([search, end])
    # The last row is the mean of the draws, at which the rate is fitted.
    seen = np.concatenate([detection, detection.mean(axis=0, keepdims=True)])
    seen = np.where(study.findable, seen.clip(_LEAST), 1)
    after = design.blueprint.cycle.reproduction[path]._post_breeding
    hidden = _parents_per_seen(marking, seen, search[heads], end[heads], after=after)
    rest = np.maximum(sources.exposure - sources.units.sum(axis=1), 0)
    units = np.eye(len(heads))[kind].T @ np.column_stack([sources.units, rest])
    parents = (hidden * units[:, :-1]).sum(axis=-1) + units[:, -1]

    targets, fit = design.blueprint.slots[entry.key].targets, rates[entry.key]
    found = seen[:, end[heads]][..., targets] ** marking.born
    # With year effects the other rates have a larger pool of draws than this one.
    count = len(fit.draws["rates"])
    shares = np.concatenate([fit.draws["rates"][np.arange(len(detection)) % count], [fit.averaged]])
    shares = shares / (parents[:, None] @ found).mT
    exposure = 1 / shares.sum(axis=1, keepdims=True)
    shares *= exposure
    fit.draws["rates"], fit.averaged = shares[:count], shares[-1]

    chance = (found[-1] @ shares[-1])[kind]
    scale = hidden[-1, kind] * chance
    units, rest = sources.units * scale, rest * chance[:, 0]
    sources = replace(
        sources, units=units, parents=sources.parents * scale, exposure=units.sum(axis=1) + rest
    )
    fit = rates[tally.key]
    run = replace(run, draws=len(fit.draws["rates"]))
    if design.grid:
        new = fit_recruitment(replace(design, sources={path: sources}), path, rates, options, run)
        fit.cell_averaged = new.cell_averaged
    else:
        recruits = np.zeros(len(kind))
        recruits[sources.exposure > 0] = tally.outcome
        new = fit_rate(sources.tally(recruits, sources.exposure), None, options, run)
    new.draws["rates"] = new.draws["rates"] * exposure[-1] / exposure[: run.draws]
    fit.draws, fit.averaged, fit.tables, fit.notes = new.draws, new.averaged, new.tables, new.notes
    return sources


def _parents_per_seen(
    marking: Marking, seen: Array, search: Index, end: Index, *, after: bool
) -> Array:
    """``(draw, interval, stage)``, for parents counted at an interval's start or ``after`` it.

    Each that is new to a search stands for the unmarked that it missed. Where all the new count as
    recruits, the population is that of the marked, so those are left out.
    """
    missed = 1 / seen[:, search] - 1
    if not after:
        return np.asarray(1 + missed * (1 - marking.new[search] * (not marking.born)))
    unmarked = np.einsum("its,dis->dit", marking.new_survivors[search], missed)
    return np.asarray((1 + unmarked * marking.born) / seen[:, end])
