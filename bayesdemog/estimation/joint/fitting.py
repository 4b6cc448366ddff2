"""Survival, growth and detection of one population, fitted together and averaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.errors import Note
from bayesdemog.estimation.averaging import RateFit, fit_rate
from bayesdemog.estimation.joint.candidates import Candidates
from bayesdemog.estimation.joint.cautions import joint_notes
from bayesdemog.estimation.joint.estimates import (
    Years,
    encounters,
    estimate_rows,
    yearly_departures,
)
from bayesdemog.estimation.recruits import fit_recruitment
from bayesdemog.evidence.census.continuous import NextSizes
from bayesdemog.evidence.census.recruitment import Sources
from bayesdemog.evidence.recapture.following import FollowedDesign
from bayesdemog.evidence.recapture.tracks import Marking, distinct_rows
from bayesdemog.evidence.tally import Tally
from bayesdemog.inference.averaging import Draws, aicc, draw, weigh
from bayesdemog.inference.sample import Run
from bayesdemog.lifecycle.blueprint import RateKey, RateKind
from bayesdemog.posterior.core import ROWS
from bayesdemog.posterior.options import Options
from bayesdemog.rates.effects import shifted
from bayesdemog.rates.recapture.mixed import Fitted, MixedJoint, without_effects
from bayesdemog.rates.recapture.model import BY_POINT, JointModel, Part, of_part
from bayesdemog.rates.recapture.pieces import LevelShift, Slope, StagePiece
from bayesdemog.rates.regressions.individuals import RegressionModel

_LEAST = 0.01  # of the chances that numbers are divided by
CHANCES = ("detection", "recovery", "fidelity")  # which `fit.rates` gains
BY_OCCASION = "detection_by_occasion"
_WHAT = "survival and detection"
_LABEL = {"rate": "joint", "block": "all stages"}


@dataclass
class JointFit:
    """One season's fit of each key of survival and growth, and all else that the study tells.

    Attributes
    ----------
    rates
        With age or history, their draws and variants have the ratios of each under ``"levels"``.
    chances
        Draws of the `CHANCES`, and of `BY_OCCASION`.
    encounters, years
        As `encounters` and `yearly_departures` give them.
    tables
        Its rows of the fit's tables, which the first of the ``rates`` carries.
    detection
        Draws by ``(point, stage)``, if the living were searched for.
    """

    design: FollowedDesign
    options: Options
    run: Run
    rates: dict[RateKey, RateFit]
    chances: Draws
    notes: list[Note]
    encounters: pd.DataFrame
    years: Years | None
    tables: dict[str, list[Any]]
    detection: Array | None


def fit_joint(seasons: Sequence[FollowedDesign], options: Options, run: Run) -> list[JointFit]:
    """Weigh the joint candidates by AICc, or by QAICc where the tests of fit call for it.

    The designs of a population's ``seasons`` share one likelihood, and each takes its part of it.
    """
    design = seasons[0]
    candidates = Candidates(design, options, run.advance)
    fitted = candidates.fitted()
    notes = weigh(fitted, min(fitted, key=lambda candidate: candidate.model.k).model, _WHAT)
    draws, found = draw(fitted, replace(run, patient=False), _WHAT)
    best: Draws = {}
    for candidate in (candidate for candidate in fitted if candidate.weight > 1e-9):
        for name, values in candidate.model.draws(candidate.maximum.theta[:, None], None).items():
            best[name] = best.get(name, 0) + candidate.weight * values[0]
    tables = _tables(design, fitted, candidates.c_hat)
    notes += [*found, *joint_notes(design, fitted, candidates)]
    chances = {name: draws[name] for name in CHANCES if name in draws}
    detection, timed = None, candidates.with_years()
    if BY_POINT in draws:
        detection = _at_every_point(design, draws[BY_POINT], run.rng)
        chances[BY_OCCASION] = detection[:, design.study.timeline.searched.any(axis=0)]
    met, years = encounters(fitted), yearly_departures(timed) if timed else None
    fits = []
    for design in seasons:
        rates = {
            key: _rate_fit(key, tallies[design.season], design, draws, best, fitted)
            for key, tallies in design.study.tallies.items()
        }
        for name, rows in next(iter(rates.values())).tables.items() if rates else ():
            rows += tables[name]
        of_season = chances | {"detection": chances["detection"][:, design.season]}
        shared = list(notes), met, years, tables, detection
        fits.append(JointFit(design, options, run, rates, of_season, *shared))
    return fits


def _tables(design: FollowedDesign, fitted: Fitted, c_hat: float) -> dict[str, list[Any]]:
    tables: dict[str, list[Any]] = {name: [] for name in ROWS}
    for candidate in fitted:
        model, row = candidate.model, candidate.row()
        label = _LABEL | {"candidate": model.name}
        if c_hat > 1:
            plain = aicc(row["log_likelihood"], model.k, model.n)
            row |= {"aicc": plain, "qaicc": row["aicc"], "c_hat": c_hat}
        tables["candidates"].append(label | {"covariates": model.family} | row)
        if isinstance(model, JointModel):
            rows = estimate_rows(model, candidate.maximum.theta, errors=candidate.share > 0)
            tables["parameters"] += [label | row for row in rows]
    return tables | {"covariates": _covariate_rows(design, fitted)}


def _rate_fit(
    slot: RateKey, tally: Tally, design: FollowedDesign, draws: Draws, best: Draws, fitted: Fitted
) -> RateFit:
    """The fit for a key of the life cycle, given its ``tally`` in this season."""
    key, grid, averaged = tally.key, design.grid, best[str(tally.key)]
    # Plain counts take the missed for dead, which says nothing where only the dead are found.
    counted = (tally.exposures > 0) & design.study.spells.contexts.searched.any()
    tables: dict[str, list[Any]] = {name: [] for name in ROWS}
    separate = np.where(counted, tally.plain_rates, averaged)
    fit = RateFit({"rates": draws[str(key)]}, averaged, separate, tables, [], {})
    if isinstance(tally, NextSizes):
        fit.variants["evicted"] = averaged * _kept_in_range(tally, fitted)
    if design.study.levels:
        fit.variants["levels"] = best[of_part(key, "levels")]
    for name in "at_means", "individual_slopes", "levels":
        if of_part(key, name) in draws:
            fit.draws[name] = draws[of_part(key, name)]
    if grid is not None:
        names = (*grid.levels, "sd", "slopes")
        fit.draws |= {name: draws[of_part(key, name)] for name in names}
        fit.draws["worth"] = np.full(len(fit.draws["sd"]), np.nan)
        shifts = grid.shifts({name: best[of_part(key, name)][None] for name in names})[0]
        fit.cell_averaged = shifted(design.blueprint.slots[slot].ranks, averaged, shifts)
        fit.counts, fit.sizes = tally.by_cell(grid.of_row[tally.row], len(grid.seen))
    return fit


def _kept_in_range(tally: NextSizes, fitted: Fitted) -> Array:
    """By stage, the share of survivors that the regressions keep within the range of sizes."""
    kept = np.zeros(len(tally.stages))
    for candidate in (candidate for candidate in fitted if candidate.weight > 1e-6):
        model = without_effects(candidate.model)
        for piece, theta in model.split(candidate.maximum.theta[: len(model.scale), None]).items():
            if isinstance(piece, StagePiece) and piece.tally is tally:
                assert isinstance(piece.model, RegressionModel)
                moves = piece.model.rates(theta, piece.model.evaluate, evict=True)[0]
                kept += candidate.weight * moves.sum(axis=0)
    return kept


def _covariate_rows(design: FollowedDesign, fitted: Fitted) -> list[dict[str, Any]]:
    study = design.study
    factor = study.levels.crossing.factor if study.levels else ""
    weights: dict[tuple[Part, str, int], float] = {
        (tally.key, factor, round(tally.n)): 0.0 for tally in study.of_rate() if factor
    }
    for candidate in fitted:
        model, places = candidate.model, list[tuple[Part, str, int]]()
        if isinstance(model, MixedJoint) and (grid := design.grid):
            for part, used in model.covariates.items():
                levels = [grid.levels[grid.effect_of(c)][study.cell] for c in used]
                places += [(part, c.name, len(set(n))) for c, n in zip(used, levels, strict=True)]
        for piece in without_effects(model).pieces:
            if isinstance(piece, Slope):
                places.append((piece.target, piece.name, round(model.n)))
            elif isinstance(piece, LevelShift):
                places.append((piece.tally.key, factor, round(piece.tally.n)))
        for place in places:
            weights[place] = weights.get(place, 0) + candidate.weight
    rows = []
    for (part, name, n), weight in weights.items():
        label = _LABEL | {"rate": str(part)}
        if isinstance(part, RateKey):
            label = {"rate": str(part.kind), "block": part.block}
        rows.append(label | {"covariate": name, "weight": weight, "n": n})
    return rows


def correct_recruitment(joint: JointFit, rates: dict[RateKey, RateFit]) -> dict[int, Sources]:
    """Allow for the recruits and parents that each search missed. Returns the sources so mended."""
    paths = () if joint.detection is None else joint.design.sources
    sources = {path: _refit_recruitment(joint, path, rates) for path in paths}
    if rates and not joint.rates:  # all survival and moves are given
        for name, rows in next(iter(rates.values())).tables.items():
            rows += joint.tables[name]
    return sources


def _at_every_point(design: FollowedDesign, drawn: Array, rng: np.random.Generator) -> Array:
    """Complete the draws of detection ``(draw, point, stage)``, which are NaN where it is untold.

    Such a search is like any other of its season, but a census may show whom its first one missed.
    """
    study, paths = design.study, design.blueprint.cycle.reproduction
    if study.resighted.any() and any(path._post_breeding for path in paths):
        # Newborns are found with their parents.
        drawn = np.where(study.resighted, drawn, drawn[..., study.resighted].mean(-1)[..., None])
    told, draws = ~np.isnan(drawn[0, :, 0]), np.arange(len(drawn))[:, None]
    like = np.tile(np.arange(len(told)), (len(drawn), 1))
    for season in range(study.seasons):
        here = study.season == season
        others = np.flatnonzero(told & here if told[here].any() else told)
        like = np.where(here & ~told, rng.choice(others, like.shape), like)
    usual, drawn = drawn[:, told].mean(axis=1), drawn[draws, like]
    if (marking := study.marking) and marking.found.any():
        odds = 1 / usual.clip(_LEAST, 1 - 1e-6) - 1
        sizes = marking.missed + 0.5, marking.found.sum() + 0.5
        missed, found = (rng.standard_gamma(size, len(drawn)) for size in sizes)
        expected = odds @ marking.found / marking.found.sum()
        drawn[:, 0] = 1 / (1 + odds * (missed / found / expected)[:, None])
    return np.asarray(drawn * study.findable)


def _refit_recruitment(joint: JointFit, path: int, rates: dict[RateKey, RateFit]) -> Sources:
    """Set the recruits seen against all their parents, times the recruits' chance of being seen.

    Returns the sources on that footing.
    """
    design, detection, options = joint.design, joint.detection, joint.options
    study, sources, marking = design.study, design.sources[path], design.study.marking
    assert marking is not None and detection is not None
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

    found = seen[:, end[heads]] ** marking.born
    for sizes in (t for t in design.tallies if t.rate is RateKind.RECRUIT_SIZE and t.path == path):
        # In the entry of a continuous fit, a block's first class stands for all its sizes.
        classes = design.blueprint.slots[sizes.key].targets
        shares = _with_missed_recruits(rates[sizes.key], parents, found[..., classes])[0]
        found[..., classes[:1]] = found[..., classes] @ shares
    found = found[..., design.blueprint.slots[entry.key].targets]
    shares, exposure = _with_missed_recruits(rates[entry.key], parents, found)

    chance = (found[-1] @ shares[-1])[kind]
    scale = hidden[-1, kind] * chance
    units, rest = sources.units * scale, rest * chance[:, 0]
    sources = replace(
        sources, units=units, parents=sources.parents * scale, exposure=units.sum(axis=1) + rest
    )
    fit = rates[tally.key]
    run = replace(joint.run, draws=len(fit.draws["rates"]))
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


def _with_missed_recruits(fit: RateFit, parents: Array, found: Array) -> tuple[Array, Array]:
    """Mend where recruits enter, given their chance ``(draw, interval, stage)`` of being ``found``.

    Returns those shares, and the parents times the chance that a recruit is seen.
    """
    # With year effects the other rates have a larger pool of draws than this one.
    count = len(fit.draws["rates"])
    shares = np.concatenate([fit.draws["rates"][np.arange(len(found) - 1) % count], [fit.averaged]])
    shares = shares / (parents[:, None] @ found).mT
    exposure = 1 / shares.sum(axis=1, keepdims=True)
    shares *= exposure
    fit.draws["rates"], fit.averaged = shares[:count], shares[-1]
    return shares, exposure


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
