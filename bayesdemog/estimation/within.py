"""Age, history and the covariates of individuals: their candidates for each rate, averaged."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bayesdemog.core.arrays import Array, Flags, Index, moments
from bayesdemog.core.errors import Note, listing
from bayesdemog.estimation.averaging import RateFit
from bayesdemog.evidence.census.levels import Differences
from bayesdemog.evidence.tally import Tally
from bayesdemog.inference.averaging import FittedCandidate, draw, maximised, weigh
from bayesdemog.inference.sample import Run
from bayesdemog.lifecycle.crossing import FORMS
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.options import Options
from bayesdemog.rates.effects import shifted_by_stage
from bayesdemog.rates.effects.within import Kinds, ShiftModel, matched
from bayesdemog.rates.recapture.pieces import level_columns, level_counts

_NODES = 16  # groups of individuals that stand for the covariates of one stage
_MOST_LEVELS = 100  # of years or sites to adjust for
_CLEAR = 0.95  # the summed weight of a factor that matters
_TINY = 1e-100


def fit_levels(
    fit: RateFit, tally: Tally, ranks: Index, given: Differences, options: Options, run: Run
) -> dict[str, Array]:
    """Each level's rates ``(..., level, outcome, stage)``, as ratios to those of its stage.

    They are given for the ``"draws"``, ``"averaged"`` and ``"separate"``.
    """
    assert given.levels is not None
    crossing, level = given.levels.crossing, given.level_of(tally)
    codes = [given.codes[dim][tally.row] for dim in options.random]
    kinds = Kinds(tally, ranks, np.column_stack([level, *codes]))
    chances, members = given.levels.chances[level[kinds.record]], np.eye(len(tally.stages))
    share = level_counts(tally, given)
    basis = level_columns(crossing, tally, share)
    every = np.concatenate(list(basis.values()), axis=-1)
    columns = np.zeros((len(chances), every.shape[-1]))
    for stage in np.unique(kinds.stage):
        columns[kinds.stage == stage] = chances[kinds.stage == stage] @ every[:, stage]
    owner = np.repeat(list(basis), [part.shape[-1] for part in basis.values()])
    chosen = map(str, options.candidates.get(crossing.factor, FORMS))
    forms = {f: np.isin(owner, [f, *["additive"] * (f == "interaction")]) for f in chosen}
    adjusted = [_indicators(code[kinds.record]) for code in codes]
    fitted, slopes, best = _averaged(fit, kinds, columns, adjusted, forms, crossing.factor, run)
    weight = sum(c.weight for c in fitted if c.model.name != "none")
    fit.tables["covariates"].append(_row(tally, crossing.factor, weight))

    share = (share + 1e-9 * (share.sum(axis=1, keepdims=True) + 1e-9)).ravel()
    stage = np.tile(np.arange(len(members)), len(crossing.levels))

    def ratios(rates: Array, slopes: Array) -> Array:
        shifts = slopes @ every.reshape(len(stage), -1).T
        before = matched(ranks, rates, shifts, stage, share)[..., stage]
        by_level = shifted_by_stage(ranks, before, shifts)
        by_level = by_level.reshape(*rates.shape[:-1], -1, len(members))
        return np.moveaxis((by_level + _TINY) / (rates[..., None, :] + _TINY), -2, -3)

    known = chances * (level[kinds.record] < len(crossing.levels))[:, None]
    counts = np.einsum("kl,ok,ks->los", known, kinds.counts, members[kinds.stage], optimize=True)
    sizes = (known.T * kinds.size @ members[kinds.stage])[:, None]
    plain = (counts / (sizes + _TINY) * tally.unit + _TINY) / (tally.plain_rates + _TINY)
    estimates = {
        "draws": ratios(fit.draws["rates"], slopes),
        "averaged": ratios(fit.averaged, best),
    }
    return estimates | {"separate": np.where(sizes > 0, plain, 1.0)}


def add_slopes(fit: RateFit, tally: Tally, ranks: Index, given: Differences, run: Run) -> None:
    """Give a rate the draws of its ``"individual_slopes"`` and of its rates ``"at_means"``.

    Each slope is among individuals of the same stage, size, year, site and age or history.
    """
    pairs = list(zip(given.covariates, given.values, strict=True))
    terms = [
        covariate.columns(values) - covariate.mean_terms(values, given.weight)
        for covariate, values in pairs
    ]
    fit.draws["individual_slopes"] = np.zeros((run.draws, sum(part.shape[1] for part in terms)))
    fit.draws["at_means"] = fit.draws["rates"]
    tried = {
        covariate.name: part[tally.row] @ covariate.contrasts
        for covariate, part in zip(given.covariates, terms, strict=True)
        if tally.rate.vital_rate in covariate.rates
    }
    for name in [name for name, part in tried.items() if not _varies(part, tally.stage)]:
        text = f'"{name}" has no slope on {tally.label}, as it varies within none of its stages.'
        fit.notes.append(Note(text, code="covariate-fixed-by-stage"))
        fit.tables["covariates"].append(_row(tally, name, 0.0))
        del tried[name]
    if not tried or not (whole := np.isfinite(np.hstack(list(tried.values()))).all(axis=1)).any():
        return
    tally, columns = tally.take(whole), np.hstack(list(tried.values()))[whole]
    adjusted = [_indicators(codes[tally.row]) for codes in given.codes.values()]
    if given.levels:
        adjusted.append(given.levels.chances[given.level_of(tally)])
    if tally.sized:
        totals = [np.bincount(tally.stage, tally.weight * x)[tally.stage] for x in (tally.x, 1)]
        inside = tally.x - totals[0] / totals[1]
        adjusted.append(inside[:, None] / (np.sqrt(moments(inside, tally.weight)[1]) + 1e-3))
    kinds = Kinds(tally, ranks, np.arange(len(columns)))
    owner = np.repeat(list(tried), [part.shape[1] for part in tried.values()])
    subsets = [s for size in range(len(tried) + 1) for s in combinations(tried, size)]
    forms = {" + ".join(subset) or "none": np.isin(owner, subset) for subset in subsets}
    columns, adjusted = columns[kinds.record], [part[kinds.record] for part in adjusted]
    fitted, slopes, best = _averaged(fit, kinds, columns, adjusted, forms, "individual", run)
    drawn = [
        slopes[:, owner == c.name] @ c.contrasts.T
        if c.name in tried
        else np.zeros((run.draws, len(c.terms)))
        for c in given.covariates
    ]
    for name in tried:
        weight = sum(c.weight for c, subset in zip(fitted, subsets, strict=True) if name in subset)
        fit.tables["covariates"].append(_row(tally, name, weight))
    nodes, stage, share = _nodes(columns, kinds, columns @ best)
    fit.draws["individual_slopes"] = np.hstack(drawn)
    fit.draws["at_means"] = matched(ranks, fit.draws["rates"], slopes @ nodes.T, stage, share)


def _varies(columns: Array, stage: Index) -> bool:
    return bool((pd.DataFrame(columns).groupby(stage).std() > 1e-9).any(axis=None))


def _nodes(columns: Array, kinds: Kinds, shifts: Array) -> tuple[Array, Index, Array]:
    """The mean columns of a few groups in each stage, with each group's stage and size."""
    by_stage = pd.Series(shifts.round(9)).groupby(kinds.stage)
    rank = by_stage.rank(method="dense")
    few = rank.groupby(kinds.stage).transform("max") <= _NODES
    group = np.where(few, rank, np.ceil(by_stage.rank(pct=True) * _NODES)).astype(np.intp)
    codes, node = np.unique(kinds.stage * (_NODES + 1) + group, return_inverse=True)
    share = np.bincount(node, kinds.size)
    means = np.array([np.bincount(node, kinds.size * column) / share for column in columns.T])
    return means.T, codes // (_NODES + 1), share


def _indicators(codes: Index) -> Array:
    levels = np.unique(codes)
    return (codes[:, None] == levels[: len(levels) * (1 < len(levels) <= _MOST_LEVELS)]) * 1.0


def _averaged(
    fit: RateFit,
    kinds: Kinds,
    columns: Array,
    adjusted: Sequence[Array],
    forms: Mapping[str, Flags],
    by: str,
    run: Run,
) -> tuple[list[FittedCandidate[ShiftModel]], Array, Array]:
    """Weigh the ``forms``, each some of the columns and all that is ``adjusted`` for.

    Returns them, with the draws and the best estimate of the columns' slopes.
    """
    every, tally, tried = np.hstack([columns, *adjusted]), kinds.tally, columns.shape[1]
    always = np.arange(tried, every.shape[1])
    if not len(kinds.ranks):  # as QAIC takes the dispersion of the fullest model
        kinds.measure_clumping(np.zeros(len(every)))
        kinds.measure_clumping(ShiftModel("", kinds, every, np.arange(every.shape[1])).shifts)
    models = [
        ShiftModel(name, kinds, every, np.append(np.flatnonzero(chosen), always))
        for name, chosen in forms.items()
    ]
    fitted, label = maximised(models), f"{tally.label} by {by}"
    fit.notes += weigh(fitted, models[0], label)
    slopes = draw(fitted, run, label)[0]["slopes"][:, :tried]
    row = {"rate": str(tally.rate), "block": f"{tally.block}, by {by}", "covariates": ""}
    fit.tables["candidates"] += [row | {"candidate": c.model.name} | c.row() for c in fitted]
    return fitted, slopes, np.sum([c.weight * c.maximum.theta[:tried] for c in fitted], axis=0)


def _row(tally: Tally, name: str, weight: float) -> dict[str, object]:
    label = {"rate": str(tally.rate), "block": tally.block, "covariate": name}
    return label | {"weight": weight, "n": round(tally.n)}


def factor_notes(result: Posterior) -> list[Note]:
    """Say whether age or history matters, and to which rates."""
    if (crossing := result.life_cycle.crossing) is None or result.covariates is None:
        return []
    rows = result.covariates[result.covariates["covariate"] == crossing.factor]
    rows = rows.sort_values("weight", ascending=False).drop_duplicates(["rate", "block"])
    clear, name = rows[rows["weight"] >= _CLEAR], crossing.factor.capitalize()
    if clear.empty:
        text = (
            f"{name} has no clear effect on any rate (its largest weight is "
            f"{rows['weight'].max():.2f}), so the model without it would serve."
        )
    else:
        rates = listing(f"{row.rate} ({row.block})" for row in clear.itertuples())
        text = f"{name} matters, with a weight of {_CLEAR} or more, to {rates}."
    return [Note(text, code=f"{crossing.factor}-{'unclear' if clear.empty else 'matters'}")]
