"""What a fit with detection or counts can be asked, and what its survival means."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayesdemog.census import Census
from bayesdemog.census.rows.times import integer_times
from bayesdemog.census.searches import Outcome
from bayesdemog.core.errors import Note
from bayesdemog.evidence.recapture.following import always_found, first_sightings, has_histories
from bayesdemog.evidence.recapture.timeline import in_single_steps
from bayesdemog.inference.averaging import Draws
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.matrices.eigen import dominant_root
from bayesdemog.posterior.core import APPARENT, Posterior
from bayesdemog.posterior.options import Options
from bayesdemog.rates.recapture.choice import JointChoice, names_chances


def is_joint(census: Census, cycle: LifeCycle, options: Options) -> bool:
    """Whether a fit's survival and growth come from the joint likelihood."""
    return options.detection and needs_joint(census, cycle, options.joint)


def needs_joint(census: Census, cycle: LifeCycle, choice: JointChoice) -> bool:
    """Whether a fit with detection would differ from the ordinary one."""
    searches, layout = census.detail.account.searches, cycle.layout
    fitted = layout.followed & ~layout.fatal
    fitted[list(layout.known_survival)] = False
    fitted[layout.combinable] = True
    moves = layout.moves_estimated & (layout.possible.sum(axis=0) > 1)
    if not (fitted.any() or moves.any() or layout.recruits):
        return False
    uneven = searches and has_histories(census) and not in_single_steps(searches, cycle.step)
    return bool(uneven) or not always_found(census) or names_chances(choice)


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
        for name, values in ({"detection": certain} | chances).items()
    }
    rates, searches = result.rates.assign(arrays), result.fitted_census.detail.account.searches
    if searches and "occasion" in rates.dims:
        times = np.array(searches.times)[sorted(set().union(*searches.schedules))]
        rates = rates.assign_coords(occasion=integer_times(times, times))
    return replace(result, rates=rates)


def detection_notes(result: Posterior, *, joint: bool) -> list[Note]:
    """Say what became of those that were not seen."""
    census, options, notes = result.fitted_census, result.options, []
    searches = census.detail.account.searches
    kind = searches.kind if searches else None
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
    vanished = (
        kind in ("census", "live") and (census.detail.fates["outcome"] == Outcome.NOTHING).any()
    )
    if vanished and not (options.closed or options.abundance):
        text = (
            "Survival is apparent: those that left the study area for good count as dead, and "
            "nobody who arrives is counted. So λ is that of the local rates, and numbers can hold "
            "steady although it is below 1. Add counts with abundance=, or give closed=True if "
            "nobody can leave."
        )
        low = np.median(dominant_root(result.headline.A.values[:200]), axis=0).min() < 1
        notes.append(
            Note(text, serious=bool(low and result.life_cycle.reproduction), code=APPARENT)
        )
    return notes
