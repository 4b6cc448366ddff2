"""The classic estimator: plain counts, with a bootstrap of rows within stages."""

import numpy as np

from bayesdemog.census import Census
from bayesdemog.core.arguments import MOST_DRAWS, whole_number
from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.core.runtime import resolve_seed, stream
from bayesdemog.estimation.averaging import point_matrices
from bayesdemog.estimation.coarseness import classified
from bayesdemog.estimation.plan import require_inputs
from bayesdemog.evidence.census.design import Design, make_design
from bayesdemog.evidence.recapture.following import has_histories
from bayesdemog.evidence.tally import Binary, Counts, Tally
from bayesdemog.lifecycle import LifeCycle
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.matrices import Matrices
from bayesdemog.posterior.options import require_room

_CHUNK = 5_000_000  # resampled rows at a time


def bootstrap(
    census: Census, life_cycle: LifeCycle, *, resamples: int = 1000, seed: int | None = None
) -> Matrices:
    """Matrices of plain counts from rows resampled within their stages, along ``draw``.

    This is the percentile bootstrap of Caswell (2001, ch. 12), for comparison with earlier work.
    Rates from other studies and the recruitment rate stay fixed, and a move that nobody was seen
    to make stays impossible, so in small censuses its intervals are far too narrow.

    Parameters
    ----------
    census, life_cycle, seed
        As for `fit`.
    resamples
        How many times the rows are resampled.

    Returns
    -------
    `Matrices` with the dimension ``draw``.
    """
    require_inputs(census, life_cycle)
    if life_cycle.crossing:
        text = "The bootstrap is of stages alone. Leave age and history out of the life cycle."
        raise InputError(text, key="life_cycle")
    if has_histories(census):
        text = "The bootstrap would take missed individuals for dead. Use fit with detection=True."
        raise InputError(text, key="census")
    resamples = whole_number(resamples, "resamples", most=MOST_DRAWS)
    require_room(resamples, len(life_cycle.layout.names))
    design = make_design(records := classified(census, life_cycle))
    rng = stream(resolve_seed(seed), "bootstrap", design.fingerprint())
    stage = records.at_risk.stage
    strata = [np.flatnonzero(stage == j) for j in np.unique(stage)]
    fixed = RateKind.RECRUITMENT, RateKind.ENTRY
    pieces: dict[Tally, list[Array]] = {t: [] for t in design.tallies if t.rate not in fixed}
    step = max(_CHUNK // len(stage), 1)
    for done in range(0, resamples, step):
        count = min(step, resamples - done)
        times = np.empty((count, len(stage)))
        for rows in strata:
            if (each := records.weight[rows]).max() > 1:
                times[:, rows] = rng.multinomial(int(each.sum()), each / each.sum(), count) / each
                continue
            picks = rng.integers(len(rows), size=(count, len(rows)))
            picks += len(rows) * np.arange(count)[:, None]
            times[:, rows] = np.bincount(picks.ravel(), None, picks.size).reshape(picks.shape)
        for tally, parts in pieces.items():
            parts.append(_resampled(tally, times[:, tally.row]))
    estimates = {
        tally.key: np.concatenate(pieces[tally]) if tally in pieces else tally.plain_rates
        for tally in design.tallies
    }
    matrices = point_matrices(design.blueprint, estimates, draw=resamples)
    matrices.notes += [*records.notes, *_notes(design)]
    warn_serious(matrices.notes)
    return matrices


def _resampled(tally: Tally, times: Array) -> Array:
    """Plain rates when each record counts ``times[draw, record]`` times."""
    if isinstance(tally, Counts):
        outcomes = tally.outcome[:, None] * tally.unit
    elif isinstance(tally, Binary):
        outcomes = np.column_stack([tally.outcome, 1 - tally.outcome])
    else:
        outcomes = np.eye(len(tally.counts))[tally.outcome.astype(np.intp)]
    rates = np.tile(tally.plain_rates, (len(times), 1, 1))
    for j in range(len(tally.stages)):
        weights = times[:, tally.stage == j] * tally.weight[tally.stage == j]
        some = weights.any(axis=1)
        totals = np.einsum("dr,ro->do", weights[some], outcomes[tally.stage == j])
        rates[some, :, j] = totals / weights[some].sum(axis=1, keepdims=True)
    return rates


def _notes(design: Design) -> list[Note]:
    text = "Bootstrap intervals hold the known rates and the recruitment rate fixed."
    notes = [Note(text, code="bootstrap-fixed")]
    survival = (tally for tally in design.tallies if tally.rate is RateKind.SURVIVAL)
    if empty := [t.names[j] for t in survival for j in np.flatnonzero(t.individuals == 0)]:
        text = f"Nobody was in {listing(empty)}, so plain counts leave its column at zero."
        notes.append(Note(text, serious=True, code="empty-stage"))
    return notes
