"""Whether a fit estimates detection, and what its survival then means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayesdemog.census import Census
from bayesdemog.census.audit import Outcome
from bayesdemog.census.rows.keys import integer_times
from bayesdemog.core.arguments import refusal
from bayesdemog.core.errors import InputError, Note
from bayesdemog.evidence.census.design import make_design
from bayesdemog.evidence.census.transitions import stage_transitions
from bayesdemog.evidence.covariates import Covariate
from bayesdemog.evidence.recapture.following import always_found, first_sightings, has_histories
from bayesdemog.evidence.recapture.timeline import in_single_steps
from bayesdemog.inference.averaging import Draws
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.assemble import assemble
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.matrices.eigen import dominant_root, dominant_triple
from bayesdemog.posterior.core import APPARENT, Posterior
from bayesdemog.posterior.options import Options
from bayesdemog.rates.candidate import Choice
from bayesdemog.rates.recapture.choice import names_chances, split_choice

# Misses matter if they move λ by half its standard error, which is held within these limits.
_SLIGHT, _MATTERS = 0.002, 0.005
_FEWEST = 3  # known misses that can tell of detection


@dataclass(frozen=True)
class Detection:
    """Whether it is ``estimated``, and whether those who vanish from a census have died.

    If it is ``optional``, nobody asked for it, and the plain fit stands in where it cannot be made.
    """

    estimated: bool
    closed: bool = False
    notes: Sequence[Note] = ()
    optional: bool = False


def settle_detection(
    census: Census | None,
    cycle: LifeCycle,
    detection: bool | str,
    covariates: Sequence[Covariate],
    candidates: str | Choice | None,
) -> Detection:
    """What the ``detection`` of `fit` means for these data."""
    automatic = isinstance(detection, str) and detection == "auto"
    if not (automatic or isinstance(detection, bool | np.bool_)):
        raise refusal("detection", f'must be "auto", True or False, not {detection!r}.')
    if census is None:
        return Detection(not automatic and bool(detection))
    searches, histories = census.detail.account.searches, has_histories(census)
    if not detection:
        if searches and searches.kind == "known-fate":  # which differ only in compounding survival
            return Detection(not in_single_steps(searches, cycle.step))
        if why := _why_not_plain(census, cycle):
            raise InputError(f"{why} Leave out detection=False.", key="detection")
        return without_detection(census, cycle, "Leave out detection=False to estimate detection.")
    joint = split_choice(candidates, detection=True)[1]
    asked = not automatic or names_chances(joint) or any("detection" in c.rates for c in covariates)
    if asked or histories:
        return Detection(True, optional=not (asked or _why_not_plain(census, cycle)))
    if not _misses_matter(census, cycle):
        return Detection(False)
    text = (
        "Enough individuals were missed to move λ, so detection was estimated. Those that left for "
        "good count as dead. If the missed were dormant, give the life cycle an unseen_stage."
    )
    return Detection(True, True, [Note(text, code="detection-estimated")], optional=True)


def without_detection(census: Census, cycle: LifeCycle, why: str) -> Detection:
    """The plain fit, with a note that ends in ``why`` if it takes the missed for dead."""
    searches = census.detail.account.searches
    if searches and searches.kind == "live":
        missed = not always_found(census) and cycle.unseen_stage is None
    else:
        missed = not has_histories(census) and _misses_matter(census, cycle)
    text = (
        "Some individuals were missed while alive, but those not seen again count as dead, so "
        f"survival and λ are probably too low. {why}"
    )
    return Detection(False, notes=[Note(text, serious=True, code="overlooked")] * missed)


def _why_not_plain(census: Census, cycle: LifeCycle) -> str:
    """Why plain counts of some histories would mean nothing, if they would."""
    searches = census.detail.account.searches
    if searches is None or searches.kind == "census":
        return ""
    if searches.kind in ("recoveries", "live-dead"):
        return f'Most deaths go unreported in histories of kind "{searches.kind}".'
    if not in_single_steps(searches, cycle.step):
        return f"The occasions of {census.source} are not one step of the life cycle apart."
    return ""


def _misses_matter(census: Census, cycle: LifeCycle) -> bool:
    """Whether, to first order, the individuals that a census missed move the λ of plain counts."""
    fates = census.detail.fates
    missed = ~fates["seen"].to_numpy()
    if missed.sum() < _FEWEST or census.detail.account.searches is None or cycle.unseen_stage:
        return False
    records = stage_transitions(census, cycle)
    design = make_design(records)
    plain = {tally.key: tally.plain_rates for tally in design.tallies}
    matrices = assemble(design.blueprint, plain, ExternalRates(), {})[1]
    U, born = matrices.U.values, matrices.A.values - matrices.U.values
    _, stable, value = dominant_triple(U + born)
    # Only between two sightings is an individual known to have been there to find.
    between = (fates["outcome"] == Outcome.ALIVE) & fates["individual"].duplicated()
    odds = missed.sum() / ((between & ~missed).sum() + 1)
    # A death is dated early if the last searches missed it, and invented if the study then ends.
    times, worth = census.transitions["time"], value @ U
    last = (times == times.max()).mean() * (not fates["recent"].any())
    shift = odds * (((1 - U.sum(axis=0)) ** 2 + last) * worth) @ stable
    if records.cycle.layout.recruits and not first_sightings(census):
        shift += odds * value @ born @ stable / 2  # since their parents are partly missed too
    followed = design.counts["individuals"].to_numpy()
    spread = (value**2 @ (U + born) - worth**2) * stable**2
    error = np.sqrt(spread[followed > 0] @ (1 / followed[followed > 0]))
    return bool(shift > np.clip(error / 2, _SLIGHT, _MATTERS))


def is_joint(census: Census, cycle: LifeCycle, options: Options) -> bool:
    """Whether a fit estimates detection, and would differ from the ordinary one for that."""
    if not options.detection:
        return False
    searches, layout = census.detail.account.searches, cycle.layout
    fitted = layout.followed & ~layout.fatal
    fitted[list(layout.known_survival)] = False
    fitted[layout.combinable] = True
    moves = layout.moves_estimated & (layout.possible.sum(axis=0) > 1)
    if not (fitted.any() or moves.any() or layout.recruits):
        return False
    uneven = searches and has_histories(census) and not in_single_steps(searches, cycle.step)
    return bool(uneven) or not always_found(census) or names_chances(options.joint)


def with_chances(result: Posterior, chances: Draws) -> Posterior:
    """Add detection and the like to the rates. Where nobody was missed, detection is 1."""
    if not (chances or (result.options.detection and always_found(result.fitted_census))):
        return result
    if crossing := result.life_cycle.crossing:  # detection is by stage, whatever the age or history
        chances = {n: p[..., crossing.stage] if p.ndim > 1 else p for n, p in chances.items()}
    certain = np.ones((result.options.draws, len(result.matrices.stages)))
    dims = {1: ("draw",), 2: ("draw", "from_stage"), 3: ("draw", "occasion", "from_stage")}
    arrays = {
        name: xr.Variable(dims[values.ndim], values[: len(certain)])
        for name, values in (chances or {"detection": certain}).items()
    }
    rates, searches = result.rates.assign(arrays), result.fitted_census.detail.account.searches
    if searches and "occasion" in rates.dims:
        times = np.array(searches.times)[sorted(set().union(*searches.schedules))]
        rates = rates.assign_coords(occasion=integer_times(times, times))
    return replace(result, rates=rates)


def detection_notes(result: Posterior, *, joint: bool) -> list[Note]:
    """Say what became of those that were not seen."""
    census, options, notes = result.fitted_census, result.options, []
    if not options.detection:
        return []
    if not joint and always_found(census):
        text = "Nobody was ever missed, so detection is 1 and the fit is the ordinary one."
        notes.append(Note(text, code="always-found"))
    elif not joint:
        text = "All survival and moves are given, so detection was not estimated."
        return [Note(text, code="nothing-hidden")]
    elif first_sightings(census) and result.life_cycle.layout.recruits:
        text = (
            "Where individuals are missed, many first sightings are of older ones, so recruitment "
            "and λ are too high. Say which are newborns with a condition in recruits."
        )
        notes.append(Note(text, serious=True, code="first-sightings-missed"))
    searches, outcome = census.detail.account.searches, census.detail.fates["outcome"]
    live = searches and searches.kind in ("census", "live")
    if live and (outcome == Outcome.NOTHING).any() and not (options.closed or options.abundance):
        text = (
            "Survival is apparent: those that left the study area for good count as dead, and "
            "nobody who arrives is counted. So λ is that of the local rates, and numbers can hold "
            "steady although it is below 1. Add counts with abundance=, or give closed=True if "
            "nobody can leave."
        )
        low = np.median(dominant_root(result.headline.A.values[:200]), axis=0).min() < 1
        serious = bool(low and result.life_cycle.reproduction)
        notes.append(Note(text, serious=serious, code=APPARENT))
    return notes
