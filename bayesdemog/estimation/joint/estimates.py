"""What a joint candidate estimates: its chances, its encounters, and each interval's survival."""

from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.inference.newton import differences
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates.recapture.likelihood import log_chances
from bayesdemog.rates.recapture.mixed import Fitted, MixedJoint, without_effects
from bayesdemog.rates.recapture.model import JointModel, varied
from bayesdemog.rates.recapture.pieces import LevelShift, StagePiece
from bayesdemog.tables.values import label

type Years = tuple[Array, Array, Array]

_MOST_ROWS = 200  # of one rate
_MOST_FOR_ERRORS = 40  # parameters
_FEWEST = 3  # intervals that can show a variance
_VAGUE = 1e-3  # the precision of a departure that the data say nothing of


def named_chances(model: JointModel, theta: Array) -> dict[str, Array]:
    """Each distinct chance at columns of parameters, such as ``survival[adult, 1983]``."""
    study, contexts, blueprint = model.study, model.contexts, model.design.blueprint
    chances, stage_of = model.chances(theta, {}), study.spells.stage
    names = (study.levels.crossing if study.levels else blueprint.cycle.layout).names
    fitted = [stage for tally in study.of_rate(RateKind.SURVIVAL) for stage in tally.stages]
    per_step = chances.survival ** (1 / study.timeline.length[contexts.step, None])
    kinds = [
        ("survival", per_step, contexts.step >= 0, np.isin(stage_of, fitted)),
        ("detection", chances.detection, contexts.searched, study.resighted[stage_of]),
    ]
    for rate, values in ("recovery", chances.recovery), ("fidelity", chances.fidelity):
        if values is not None:
            kinds.append((rate, values[None], contexts.reported, np.ones(1, bool)))
    found = {}
    for rate, values, among, told in kinds:
        places, states = _places(model, rate, among), np.flatnonzero(told)
        alike = np.allclose(values[states], values[states[:1]], 1e-9, 0)
        for state in states[: 1 if alike else _MOST_ROWS // max(len(places), 1)]:
            for words, (at, confounded) in places.items():
                index = ", ".join([names[state]] * (not alike) + list(words))
                chance = values[state, at] * (np.nan if confounded else 1)
                found[rate + f"[{index}]" * bool(index)] = chance
    sized = any(block.sizes for block in blueprint.cycle.layout.blocks)
    if chances.growth is not None and not (sized or study.levels):
        free = blueprint.open_moves & (blueprint.open_moves.sum(axis=0) > 1)
        for source, to in np.argwhere(free.T & ~np.eye(len(names), dtype=bool))[:_MOST_ROWS]:
            for cell, season in enumerate(study.season_names):
                index = f"{names[source]} to {names[to]}" + f", {season}" * bool(season)
                found[f"growth[{index}]"] = chances.growth[:, cell, to, source]
    return found


def _places(model: JointModel, rate: str, among: Flags) -> dict[tuple[str, ...], tuple[int, bool]]:
    """By their words, the contexts that a rate tells apart, and whether each is confounded."""
    study, contexts = model.study, model.contexts
    point = contexts.step + (rate != "survival")
    times = study.timeline.time[point]
    if rate == "survival":
        times = model.starts[np.unique(study.interval, return_inverse=True)[1]]
    words = {
        "time": np.array([label(round(when, 3)) for when in times]),
        "transient": np.where(contexts.new, "first", "later"),
        "trap": np.select(
            [contexts.away, contexts.caught], ["not back yet", "seen before"], "missed before"
        ),
        "young": np.where(contexts.young, "first return", "later"),
        "last": np.where(times < times[among].max(initial=-np.inf), "earlier", "last"),
    }
    used = [labels for name, labels in words.items() if model.has(name, rate)]
    if study.seasons > 1 and not model.has("time", rate):
        used.insert(0, study.season_names[study.season[point]])
    confounded = (times == times.max()) & model.confounded & model.has("time", rate)
    contexts_among = np.flatnonzero(among).tolist()
    return {tuple(labels[at] for labels in used): (at, confounded[at]) for at in contexts_among}


def estimate_rows(model: JointModel, theta: Array, *, errors: bool) -> list[dict[str, Any]]:
    """Rows of ``fit.parameters``. Standard errors are from the curvature, and are widened by ĉ."""
    found = named_chances(model, theta[:, None])
    estimates, se = np.ravel(list(found.values())), np.full(len(found), np.nan)
    if errors and found and 0 < model.free.sum() <= _MOST_FOR_ERRORS:

        def chances(free: Array) -> Array:
            moved = named_chances(model, model.completed(free))
            return np.array([moved.get(name, np.full(free.shape[1], np.nan)) for name in found])

        at = theta[model.free], np.ones(model.free.sum())
        curvature = differences(model.likelihood(theta), *at)[2]
        precisions, axes = np.linalg.eigh(curvature / model.c_hat)
        slopes = differences(chances, *at, crossed=False)[1] @ axes
        se = np.sqrt(slopes**2 @ (1 / np.maximum(precisions, 1e-4)))
        se[~((np.abs(estimates - 0.5) < 0.5 - 1e-4) & (se < 0.5))] = np.nan
    rows = zip(found, estimates, se, strict=True)
    return [{"parameter": name, "estimate": chance, "se": error} for name, chance, error in rows]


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
    term = model.years
    assert term and term.sd is not None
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
    curvature = differences(
        lambda at: model.posterior(varied(theta, free, at)), theta[free], np.ones(len(free))
    )[2]
    precision = np.linalg.inv(_inverse(curvature)[: term.k, : term.k])
    covariance = _inverse(precision - np.eye(term.k) / term.sd**2)
    columns = columns - columns.mean(axis=0)
    shifts = columns @ covariance @ precision @ theta[free[: term.k]]
    return starts, shifts, columns @ covariance @ columns.T


def _inverse(precision: Array) -> Array:
    values, axes = np.linalg.eigh(precision)
    return np.asarray(axes / np.maximum(values, _VAGUE) @ axes.T)
