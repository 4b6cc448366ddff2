"""A joint fit interval by interval: the encounters that it expects, and how survival differs."""

import numpy as np
import pandas as pd

from bayesdemog.core.arrays import Array
from bayesdemog.estimation.joint.estimates import curvature
from bayesdemog.rates.recapture.likelihood import log_chances
from bayesdemog.rates.recapture.mixed import Fitted, MixedJoint, without_effects
from bayesdemog.rates.recapture.model import JointModel
from bayesdemog.rates.recapture.pieces import LevelShift, StagePiece, Term

type Years = tuple[Array, Array, Array]

_FEWEST = 3  # intervals that can show a variance
_VAGUE = 1e-3  # the precision of a departure that the data say nothing of


def encounters(fitted: Fitted) -> pd.DataFrame:
    """The marked that were met at each occasion after the first, and how many were ``expected``.

    Each individual's chance is given its history so far, so the errors are uncorrelated.
    """
    used = [candidate for candidate in fitted if candidate.weight > 1e-3]
    chances = []
    for candidate in used:
        model, theta, met = candidate.model, candidate.maximum.theta[:, None], list[Array]()
        inner = without_effects(model)
        theta, shifts = model.shifts(theta) if isinstance(model, MixedJoint) else (theta, {})
        log_chances(inner.study.spells, inner.chances(theta, shifts), met)
        chances.append(np.concatenate(met)[:, 0])
    chance = np.average(chances, axis=0, weights=[candidate.weight for candidate in used])
    timeline, spells = inner.study.timeline, inner.study.spells
    size = np.concatenate([layer.size for layer in spells.layers])
    step = spells.contexts.step[np.concatenate([layer.context for layer in spells.layers])]

    def totals(step: np.ndarray, values: Array) -> Array:
        return np.bincount(step, values, len(timeline.length))[timeline.point[1:] - 1]

    columns = {
        "time": timeline.time[timeline.point[1:]],
        "seen": totals(spells.contexts.step, spells.contexts.met),
        "expected": totals(step, size * chance),
        "sd": np.sqrt(inner.c_hat * totals(step, size * chance * (1 - chance)).clip(0)),
    }
    return pd.DataFrame(columns)


def yearly_departures(model: JointModel) -> Years | None:
    """The start of each interval, its departure in the logit of survival, and their covariance.

    A maximum can lie at infinity, so this takes the posterior's mode and removes their prior.
    """
    term = next(
        p for p in model.pieces if (p.name, getattr(p, "target", "")) == ("time", "survival")
    )
    assert isinstance(term, Term) and term.sd is not None
    told, seasons = model.intervals[1].any(axis=0), model.study.seasons
    starts, columns = model.starts[told], term.columns[model.intervals[0][told]]
    if seasons > 1:  # a year's departure is the mean of its seasons'
        starts, year = np.unique(np.floor(starts + 1e-6), return_inverse=True)
        columns = np.eye(len(starts))[:, year] @ columns / seasons
    if len(starts) < _FEWEST:
        return None
    theta = model.modes[0].theta
    places = model.split(np.arange(len(theta), dtype=float))
    # Moves have most of the parameters and little to do with this, so they are held.
    others = [
        at
        for piece, at in places.items()
        if piece is not term
        and not (isinstance(piece, StagePiece | LevelShift) and piece.tally.rate != "survival")
    ]
    free = np.concatenate([places[term], *others]).astype(np.intp)

    def density(steps: Array) -> Array:
        moved = np.repeat(theta[:, None], steps.shape[1], axis=1)
        moved[free] += steps
        return model.posterior(moved)

    precision = np.linalg.inv(_inverse(curvature(density, len(free)))[: term.k, : term.k])
    covariance = _inverse(precision - np.eye(term.k) / term.sd**2)
    columns = columns - columns.mean(axis=0)
    shifts = columns @ covariance @ precision @ theta[free[: term.k]]
    return starts, shifts, columns @ covariance @ columns.T


def _inverse(precision: Array) -> Array:
    values, axes = np.linalg.eigh(precision)
    return np.asarray(axes / np.maximum(values, _VAGUE) @ axes.T)
