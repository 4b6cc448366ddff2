"""Individuals that disappeared: how far they could move λ, and widening the draws for that."""

from dataclasses import dataclass, replace

import numpy as np

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import Note, counted
from bayesdemog.estimation.averaging import point_growth
from bayesdemog.estimation.design_fit import DesignFit
from bayesdemog.evidence.census.design import Design, make_design
from bayesdemog.evidence.census.transitions import StagedTransitions
from bayesdemog.evidence.tally import Counts
from bayesdemog.lifecycle.blueprint import RateKind

_MOSTLY_DEAD = 0.3, 1.2  # the beta prior of the share alive: probably low, possibly near 1
_FEWEST_FOR_DORMANCY = 3  # intervals
_MATTERS = 0.02  # a change in λ


@dataclass(frozen=True)
class Lost:
    """The intervals that end in a disappearance which nothing later explains.

    Attributes
    ----------
    lasting, recent
        By interval: counted as a death; and too recent to judge.
    doubtful
        The share of the lasting ones that may be alive. A census that records deaths leaves its
        disappearances in doubt. In one that records none they are the deaths, and only as doubtful
        as living individuals are often missed.
    earlier
        The number of disappearances that the recent ones were judged by.
    """

    records: StagedTransitions
    lasting: Flags
    recent: Flags
    doubtful: float
    earlier: int


def find_lost(records: StagedTransitions) -> Lost | None:
    """The disappearances of a census, if it has any."""
    fates = records.census.detail.fates
    lasting = (fates["lost"] & (fates["line_next"] < 0)).to_numpy()
    recent, lived = fates["recent"].to_numpy(), (records.survival == 1) & ~fates["recent"].values
    if not (lasting | recent).any():
        return None
    died, missed = (records.survival == 0) & ~recent, lived & ~fates["seen_next"].to_numpy()
    count = records.count
    recorded = count(died & ~lasting) / max(count(died), 1)
    doubtful = max(recorded, count(missed) / max(count(lived), 1))
    if records.cycle.unseen_stage:  # with an unseen stage, a lasting absence is a death in it
        doubtful = 0.0
    earlier = count(missed & fates["seen"].to_numpy()) + count(fates["lost"].to_numpy())
    return Lost(records, lasting, recent, doubtful, earlier)


def widen(
    lost: Lost, rows: Flags, design: Design, fit: DesignFit, rng: np.random.Generator
) -> None:
    """Draw how many of the lost in ``rows`` are alive, and move each draw of survival to match."""
    tallies = [tally for tally in design.tallies if tally.rate is RateKind.SURVIVAL]
    if not tallies:
        return
    draws, survival = len(fit.draws[tallies[0].key]), lost.records.survival
    judged = lost.recent & ~np.isnan(survival)
    # The share of the recent that are alive has the error of its estimate and of their number.
    count, weight = lost.records.count(judged), lost.records.weight
    share = float(weight[judged] @ survival[judged]) / max(count, 1)
    worth = count * lost.earlier / max(count + lost.earlier, 1)
    recent_alive = rng.beta(share * worth + 0.5, (1 - share) * worth + 0.5, (draws, 1)) - share
    lasting_alive = lost.doubtful * rng.beta(*_MOSTLY_DEAD, (draws, 1))
    unjudged_dead = rng.random((draws, 1))
    stage, size = lost.records.at_risk.stage, len(design.counts)
    for tally in tallies:
        lasting, recent, unjudged = (
            np.bincount(stage + 1, weight * (kind & rows), size + 1)[tally.stages + 1]
            for kind in (lost.lasting, judged, lost.recent & ~judged)
        )
        rates, n = fit.rates[tally.key].draws["rates"], np.maximum(tally.individuals, 1)
        deaths = np.maximum(tally.counts[1], n * rates[:, 1].mean(axis=0)) + 0.5
        spared = lasting_alive * lasting + recent_alive * recent
        dying = rates[:, 1] * np.maximum(1 - spared / deaths, 0.01)
        rates[:, 1] = np.minimum((n * dying + unjudged_dead * unjudged) / (n + unjudged), 1)
        rates[:, 0] = 1 - rates[:, 1]


def lost_notes(
    lost: Lost, design: Design, fit: DesignFit, *, continuous: bool, years: bool
) -> list[Note]:
    """Say what λ would be if all of the lost had died, and if none had."""
    low, high = sorted(_growth_if(lost, fate, design, fit, continuous) for fate in (0.0, 1.0))
    lasting, recent = (lost.records.count(rows) for rows in (lost.lasting, lost.recent))
    text = f"{counted(lasting + recent, 'individual')} disappeared with no record of death"
    if recent:
        text += f", {recent:,} of them too recently to judge"
    text += ". The typical year's λ" if years else ". λ"
    text += f" is about {low:.3f} if all of them died and {high:.3f} if none did. "
    # The share of recent ones that are alive was estimated, where earlier ones allowed that.
    unjudged = lost.records.count(lost.recent & np.isnan(lost.records.survival))
    open_ = (unjudged + lost.doubtful * lasting) / (lasting + recent)
    if lasting and lost.doubtful < 0.25:
        text += "Few or no deaths were recorded, so disappearing is taken to mean dying"
        text += ", but for a share like that of the living who were missed." if open_ else "."
    else:
        text += "The interval allows for that doubt, but takes most lasting absences for deaths."
    reach = low + open_ * (high - low)
    serious = reach - low > _MATTERS / 2 and low < 1 < reach
    times = lost.records.census.transitions.get("time", ())
    if lost.records.cycle.unseen_stage and len(set(times)) < _FEWEST_FOR_DORMANCY:
        serious = high - low > _MATTERS
        text += (
            " So few censuses cannot show an absence of over one step, so λ is too low if "
            "dormancy can last longer. It takes four censuses to tell."
        )
    return [Note(text, serious=bool(serious), code="lost")]


def _growth_if(lost: Lost, fate: float, design: Design, fit: DesignFit, continuous: bool) -> float:
    """λ when the averaged rates move as plain counts do, if all of the lost had one fate."""
    records, gone = lost.records, lost.lasting | lost.recent
    unseen = records.cycle.unseen_stage
    hidden = records.cycle.layout.index(unseen) if unseen and fate else -1
    open_ = design.blueprint.open_moves[hidden, records.start.stage] & (records.start.stage >= 0)
    reached = np.where(gone, np.where(open_, hidden, -1), records.end.stage)
    end, survival = replace(records.end, stage=reached), np.where(gone, fate, records.survival)
    other = make_design(replace(records, survival=survival, end=end), continuous=continuous)
    changed = {tally.key: tally for tally in other.tallies}
    rates = fit.averaged
    for tally in design.tallies:
        new = changed.get(tally.key)
        if isinstance(tally, Counts) or new is None or new.counts.shape != tally.counts.shape:
            continue
        rates[tally.key] = _moved(rates[tally.key], tally.counts, new.counts)
    return point_growth(design.blueprint, rates)


def _moved(rates: Array, counts: Array, new: Array) -> Array:
    """The chances of some fates, after their ``counts`` are replaced by ``new`` ones."""
    moved = np.maximum(rates * counts.sum(axis=0) + new - counts, 1e-9 * rates)
    return np.asarray(moved / np.maximum(moved.sum(axis=0), 1e-300))
