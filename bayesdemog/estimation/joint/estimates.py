"""A joint candidate's estimates as chances, which is how MARK lists its "real parameters"."""

from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.inference.newton import Function, stencil
from bayesdemog.lifecycle.blueprint import RateKind
from bayesdemog.rates.recapture.model import JointModel
from bayesdemog.rates.recapture.pieces import Term
from bayesdemog.tables.values import label

_STEP = 1e-3
_MOST_ROWS = 200  # of one rate
_MOST_FOR_ERRORS = 40  # parameters


def named_chances(model: JointModel, theta: Array) -> dict[str, Array]:
    """Each distinct chance at columns of parameters, such as ``survival[adult, 1983]``."""
    study, contexts, blueprint = model.study, model.contexts, model.design.blueprint
    chances, time, stage_of = model.chances(theta, {}), study.timeline.time, study.spells.stage
    names = (study.levels.crossing if study.levels else blueprint.cycle.layout).names
    fitted = [t.stages for t in study.of_rate(RateKind.SURVIVAL)]
    starts = model.starts[np.unique(study.interval, return_inverse=True)[1]]
    everywhere, survival = np.ones(len(contexts.step), bool), chances.survival
    kinds = [
        (
            "survival",
            survival ** (1 / study.timeline.length[contexts.step, None]),
            everywhere,
            [state for state, stage in enumerate(stage_of) if any(stage in at for at in fitted)],
        ),
        (
            "detection",
            chances.detection,
            contexts.searched,
            np.flatnonzero(study.resighted[stage_of]).tolist(),
        ),
    ]
    for rate, values in ("recovery", chances.recovery), ("fidelity", chances.fidelity):
        kinds += [] if values is None else [(rate, values[None], contexts.reported, [0])]
    found = {}
    for rate, values, among, stages in kinds:
        times = starts if rate == "survival" else time[contexts.step + 1]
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
            used.insert(0, study.season_names[study.season[contexts.step + (rate != "survival")]])
        places = {tuple(labels[at] for labels in used): at for at in np.flatnonzero(among)}
        alike = not stages or np.allclose(values[stages], values[stages[:1]], 1e-9, 0)
        for stage in stages[: 1 if alike else _MOST_ROWS // max(len(places), 1)]:
            for place, at in places.items():
                index = ", ".join([names[stage]] * (not alike) + list(place))
                found[rate + f"[{index}]" * bool(index)] = values[stage, at]
    sized = any(block.sizes for block in blueprint.cycle.layout.blocks)
    if chances.growth is not None and not (sized or study.levels):
        free = blueprint.open_moves & (blueprint.open_moves.sum(axis=0) > 1)
        for source, to in np.argwhere(free.T & ~np.eye(len(names), dtype=bool))[:_MOST_ROWS]:
            for cell, season in enumerate(study.season_names):
                index = f"{names[source]} to {names[to]}" + f", {season}" * bool(season)
                found[f"growth[{index}]"] = chances.growth[:, cell, to, source]
    return found


def curvature(function: Function, size: int) -> Array:
    """Minus the second derivatives at 0, of a function of columns of steps."""
    offsets, (first, second) = stencil(size)
    values = function(_STEP * offsets)
    along = values[1 : 2 * size + 1].reshape(2, -1).sum(axis=0) - 2 * values[0]
    both = values[2 * size + 1 :].reshape(2, -1).sum(axis=0) - 2 * values[0]
    hessian = np.diag(along)
    hessian[first, second] = hessian[second, first] = (both - along[first] - along[second]) / 2
    return np.asarray(-hessian / _STEP**2)


def estimate_rows(model: JointModel, theta: Array, *, errors: bool) -> list[dict[str, Any]]:
    """Rows of ``fit.parameters``. Standard errors are from the curvature, and are widened by ĉ."""
    size = int(model.free.sum()) if errors and model.free.sum() <= _MOST_FOR_ERRORS else 0
    if not size:
        found = named_chances(model, theta[:, None])
        return _rows(model, {name: (chance[0], np.nan) for name, chance in found.items()})

    def at(steps: Array) -> Array:
        return model.completed(theta[model.free, None] + steps)

    counts = model.counts(posterior=True)
    information = curvature(lambda s: counts @ model.terms(at(s), {}, posterior=False)[:-1], size)
    precisions, axes = np.linalg.eigh(information)
    estimates: dict[str, Any] = {}
    for name, p in named_chances(model, at(_STEP * stencil(size)[0][:, : 2 * size + 1])).items():
        slopes = (p[1 : size + 1] - p[size + 1 :]) / (2 * _STEP) @ axes
        error = np.sqrt(slopes**2 @ (1 / np.maximum(precisions, 1e-4)))
        estimates[name] = p[0], error if 1e-4 < p[0] < 1 - 1e-4 and error < 0.5 else np.nan
    return _rows(model, estimates)


def _rows(model: JointModel, estimates: dict[str, tuple[float, float]]) -> list[dict[str, Any]]:
    if model.confounded:  # the last of each is known only in their product
        timed = {p.target for p in model.pieces if isinstance(p, Term) and p.name == "time"}
        end = model.study.timeline.time[model.contexts.step.max() + 1]
        for rate in timed:
            last = label(round(model.starts[-1] if rate == "survival" else end, 3))
            for name in (name for name in estimates if name.startswith(f"{rate}[")):
                if last in name[len(rate) + 1 : -1].split(", ")[-3:]:
                    estimates[name] = np.nan, np.nan
    return [{"parameter": name, "estimate": v, "se": se} for name, (v, se) in estimates.items()]
