"""Checks of a fit: does it predict its own census, and how far do the priors move λ?"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from bayesdemog.analysis import growth_rate, summarize
from bayesdemog.core.arrays import Array, Flags, Index, moments
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.core.runtime import stream
from bayesdemog.estimation.joint.candidates import ABSORBED
from bayesdemog.estimation.joint.cautions import SIGNIFICANT
from bayesdemog.estimation.pipeline import run
from bayesdemog.evidence.census.gathering import find_groups, row_groups
from bayesdemog.evidence.recapture.assumptions import TESTS, ChiSquare, fit_tests
from bayesdemog.evidence.recapture.following import follow
from bayesdemog.lifecycle.external import ExternalRates
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import chosen_labels, select
from bayesdemog.posterior.stages import as_measured, counted_rates
from bayesdemog.rates import Priors
from bayesdemog.rates.catalogue import checked_choice

OVERALL, C_HAT = "overall", "c_hat"
ALL_STAGES = "all stages"
Comparison = tuple[str, int, float, Array]  # what, stage, observed, predicted


def _tests_of_fit(
    fit: Posterior, group: Index, prob: float
) -> tuple[list[dict[str, Any]], list[Note]]:
    """A row for each test, summed over the groups of ``by``; ``group`` is −1 for rows left out."""
    tests = _tests(fit, group)
    if not tests:
        text = "No test of fit is possible: they need live sightings on three occasions or more."
        return [], [Note(text, code="no-tests-of-fit")]
    rows, notes, left = [], [], ChiSquare()
    for name, test in tests.items():
        rest = test.undirected() if name in ABSORBED and _modelled(fit, ABSORBED[name]) else test
        left += rest
        rows.append(_row(name, test, prob) | {"misfit": rest.p < SIGNIFICANT})
        if rest.p < SIGNIFICANT:
            text = (
                f"Test {name} fails (χ² {test.statistic:.1f} on {test.df} degrees of freedom). "
                f"The model assumes that {TESTS[name]}."
            )
            # Not serious, since the fit has widened its draws, and warns if that is too little.
            notes.append(Note(text, code="test-of-fit"))
    whole = sum(tests.values(), ChiSquare())
    rows.append(_row(OVERALL, whole, prob) | {"misfit": left.p < SIGNIFICANT})
    ratios = {k: rows[-1][k] / whole.df for k in ("observed", "predicted", "lower", "upper")}
    return [*rows, rows[-1] | ratios | {"quantity": C_HAT}], notes


def _modelled(fit: Posterior, modifier: str) -> bool:
    """Whether candidates with a modifier, such as "trap", have most of the weight."""
    joint = fit.candidates[fit.candidates["rate"] == "joint"]
    having = joint["candidate"].str.contains(rf"[( ]{modifier}[ )]")
    return bool(joint["weight"][having].sum() > joint["weight"].sum() / 2)


def _tests(fit: Posterior, group: Index) -> dict[str, ChiSquare]:
    records, none = fit.staged, np.zeros(len(group), np.intp)
    tracks, tests = follow(records).tracks, dict.fromkeys(TESTS, ChiSquare())
    by = [name for name in fit.options.by if name not in fit.fitted_census.detail.account.seasons]
    apart = find_groups(records, by)[1] if by else none
    # A test spans several years, so a chosen year has those of its whole group.
    kept = (group >= 0) if "time" not in fit.options.random else np.isin(apart, apart[group >= 0])
    for label in np.unique(apart[kept]):
        histories = tracks.of_rows(kept & (apart == label), none, none)
        for name, test in fit_tests(histories, tracks.timeline, records.cycle.layout).items():
            tests[name] += test
    return {name: test for name, test in tests.items() if test.df}


def _row(name: str, test: ChiSquare, prob: float) -> dict[str, Any]:
    median, lower, upper = chdtri(test.df, [0.5, (1 + prob) / 2, (1 - prob) / 2])
    numbers = {"observed": test.statistic, "predicted": median, "lower": lower, "upper": upper}
    return {"quantity": name, "stage": ALL_STAGES, **numbers, "p": test.p, "df": test.df}


def predictive_check(
    fit: Posterior, *, prob: float = 0.95, seed: int | None = None
) -> pd.DataFrame:
    """Observed against predicted deaths, moves and offspring, by stage.

    Parameters
    ----------
    fit
        Each of its draws predicts a census of the same individuals.
    prob, seed
        The probability inside the intervals; and the seed, which is by default the fit's.

    Returns
    -------
    A table by ``quantity`` and ``stage``, with the ``observed`` number, the ``predicted`` median,
    its interval ``lower`` to ``upper``, and a two-sided ``p``. ``misfit`` marks a p below 0.05
    divided by the number of rows, and ``attrs["notes"]`` then says so. The typical site has no
    records, so its table is empty, with a warning.

    With detection, deaths and moves are hidden. Their place is taken by the tests of fit ``3.SR``,
    ``3.Sm``, ``WBWA``, ``2.CT`` and ``2.CL``, their sum ``overall``, and ``c_hat``, which is that
    over its ``df``. ``observed`` is then χ², and ``misfit`` marks a p below 0.005 in what the
    fit's transients and trap response leave of it.
    """
    _require_fit(fit)
    rng = stream(fit.seed if seed is None else seed, "predictive_check")
    fitted, fit = fit, as_measured(fit)
    fit = replace(fit, rates=counted_rates(fit))
    group = np.zeros(0, np.intp) if fit.census is None else row_groups(fit.staged, fit.matrices)
    rows = []
    parts = [_offspring] if fit.joint else [_fates, _offspring]
    for part in parts if fit.census else ():
        for what, stage, observed, predicted in part(fit, group, rng):
            interval = summarize(predicted, prob=prob).iloc[0]
            beyond = min((predicted <= np.ceil(observed)).sum(), (predicted >= observed // 1).sum())
            tail = (beyond + 1) / (len(predicted) + 1)  # few draws cannot prove a misfit
            numbers = [observed, *interval[["median", "lower", "upper"]], min(2 * tail, 1.0)]
            rows.append([what, fit.matrices.stages[stage], *numbers])
    columns = ["quantity", "stage", "observed", "predicted", "lower", "upper", "p"]
    table = pd.DataFrame(rows, columns=columns).set_index(["quantity", "stage"])
    table["misfit"] = table["p"] < 0.05 / max(len(table), 1)
    misfits = [
        f"{what} in {stage} ({row.observed:,.0f} seen, "
        f"{row.lower:,.0f} to {row.upper:,.0f} predicted)"
        for (what, stage), row in table[table["misfit"]].iterrows()
    ]
    text = f'The model misfits {listing(misfits)}. Check those records, or let "separate" compete.'
    notes = [Note(text, serious=True, code="misfit")] if misfits else []
    if fit.census is None:
        text = "No predictive check was made, since the fit has no census to predict."
        notes.append(Note(text, code="nothing-checked"))
    elif (group < 0).all():
        text = (
            "No predictive check was made: the census has no records of what was selected, as with "
            "the typical site. Check the whole fit, or a site or year that has records."
        )
        notes.append(Note(text, serious=True, code="nothing-checked"))
    elif fit.joint:
        tests, found = _tests_of_fit(fitted, group, prob)
        notes += found
        if tests:
            tested = pd.DataFrame(tests).set_index(["quantity", "stage"])
            table = pd.concat([tested, table]) if len(table) else tested
    table.attrs = {"notes": notes}
    warn_serious(notes)
    return table


def _rate(fit: Posterior, name: str, *index: int) -> Array:
    """Draws of one rate as (draw, group)."""
    values = np.moveaxis(fit.rates[name].values, range(-len(index), 0), range(len(index)))[index]
    return np.asarray(values.reshape(len(values), -1))


def _by_group(group: Index, rows: Flags, weight: Array, rate: Array) -> Array:
    """The total weight of some rows in each of the groups that a rate has."""
    rows = rows & (group >= 0)
    return np.bincount(group[rows], weight[rows], rate.shape[1]).astype(float)


def _successes(
    group: Index, rows: Flags, weight: Array, chance: Array, rng: np.random.Generator
) -> Array:
    """Draws of how many individuals of some rows have a fate, given its chance by (draw, group)."""
    trials = _by_group(group, rows, weight, chance)
    whole = np.floor(trials + rng.random(chance.shape)).astype(int)  # weights may be fractions
    return np.asarray(rng.binomial(whole, np.clip(chance, 0, 1)).sum(axis=1), float)


def _fates(fit: Posterior, group: Index, rng: np.random.Generator) -> Iterator[Comparison]:
    """The deaths, and then the moves each way, of every stage whose individuals are seen."""
    records, layout = fit.staged, fit.staged.cycle.layout
    stages, end, weight = np.arange(len(layout.names)), records.end.stage, records.weight
    seen = np.flatnonzero(layout.followed & (np.array(layout.names) != layout.unseen)).tolist()
    for j in seen:
        rows = (records.at_risk.stage == j) & ~np.isnan(records.survival) & (group >= 0)
        if rows.any() and not layout.fatal[j]:
            predicted = _successes(group, rows, weight, 1 - _rate(fit, "survival", j), rng)
            yield "deaths", j, weight[rows] @ (1 - records.survival[rows]), predicted
    lived = records.survival * weight
    for (what, way), j in product({"moves forward": 1, "moves back": -1}.items(), seen):
        rows = (records.start.stage == j) & (end >= 0) & (group >= 0)
        chance = sum(_rate(fit, "growth", i, j) for i in stages[np.sign(stages - j) == way])
        if rows.any() and isinstance(chance, np.ndarray) and chance.any():
            observed = lived[rows & (np.sign(end - j) == way)].sum()
            yield what, j, observed, _successes(group, rows, lived, chance, rng)


def _offspring(fit: Posterior, group: Index, rng: np.random.Generator) -> Iterator[Comparison]:
    """Totals by stage, with the spread that the counts have within the stage.

    Sexual or clonal paths are checked only where there is just one, since the fit keeps their sum.
    """
    for rate, clonal in (("fecundity", False), ("clonal", True)):
        paths = zip(fit.staged.cycle.reproduction, fit.staged.offspring, strict=True)
        alike = [(path, offspring) for path, offspring in paths if path.clonal == clonal]
        if len(alike) != 1 or alike[0][1].fixed:
            continue
        path, offspring = alike[0]
        count, weight = offspring.by_stage(group >= 0)
        for j in np.flatnonzero(offspring.parents).tolist():
            rows = (offspring.state.stage == j) & (weight > 0)
            if not rows.any():
                continue
            mean = _rate(fit, rate, j) / ExternalRates().rate(path.scale)
            expected = mean @ _by_group(group, rows, weight, mean)
            observed = count[rows] @ weight[rows]
            excess = np.divide(*moments(count[rows], weight[rows])[::-1]) - 1 if observed else 0.0
            if excess > 0:
                expected = rng.gamma(expected / excess, excess)
            yield path._unit, j, observed, rng.poisson(np.minimum(expected, 1e15)).astype(float)


def prior_check(fit: Posterior) -> pd.DataFrame:
    """λ under the fit's own priors and under weaker and stronger ones.

    Parameters
    ----------
    fit
        It is fitted twice more, with the priors on rates and curves a third and three times as
        strong. ``stray``, ``pool_worth`` and the priors on year and site effects stay.

    Returns
    -------
    A summary of λ for each set of priors. ``shift`` is the move of the median as a share of the
    width of the fit's own 95% interval. ``attrs["notes"]`` says whether the priors matter: by a
    shift above 0.2, or by moving the interval across 1.
    """
    _require_fit(fit)
    fits = {"fitted": fit}
    for name, factor in (("weaker", 1 / 3), ("stronger", 3.0)):
        priors = _scaled(fit.priors, factor)
        checked_choice(fit.options.candidates, priors)  # a loaded fit lacks the user's own curves
        whole = run(fit.census, fit.life_cycle, replace(fit.options, priors=priors))
        fits[name] = select(whole, chosen_labels(fit))
    tables = {name: summarize(growth_rate(other.headline)) for name, other in fits.items()}
    fitted = tables["fitted"]
    for table in tables.values():
        table.attrs = {}
        shift = (table["median"] - fitted["median"]) / (fitted["upper"] - fitted["lower"])
        table["shift"] = shift.fillna(0)
    result = pd.concat(tables, names=["priors"])
    if len(fitted) == 1:
        result = result.droplevel(list(range(1, result.index.nlevels)))
    verdicts = [(t["lower"] > 1).astype(int) - (t["upper"] < 1) for t in tables.values()]
    crosses = any((verdict != verdicts[0]).any() for verdict in verdicts)
    largest = max((t["median"] - fitted["median"]).abs().max() for t in tables.values())
    matters = bool(crosses or result["shift"].abs().max() > 0.2)
    text = f"Priors a third or three times as strong move λ by up to {largest:.3f}"
    if crosses:
        text += ", and change whether its interval includes 1"
    text += ". More data would settle it." if matters else ", little beside its interval."
    result.attrs["notes"] = [Note(text, serious=matters, code="prior-check")]
    warn_serious(result.attrs["notes"])
    return result


def _scaled(priors: Priors, factor: float) -> Priors:
    masses = "survival_mass growth_mass fecundity_shape fecundity_rate unseen_sizes unseen_parents"
    changes = {name: getattr(priors, name) * factor for name in masses.split()}
    root = np.sqrt(factor)
    curves = {  # curve_width does not scale the priors that the user gave to curves
        candidate: {name: (mean, sd / root) for name, (mean, sd) in normals.items()}
        for candidate, normals in priors.curves.items()
    }
    return replace(priors, curve_width=priors.curve_width / root, curves=curves, **changes)


def _require_fit(fit: object) -> None:
    if not isinstance(fit, Posterior):
        raise InputError(f"This checks a Fit, not a {type(fit).__name__}.")
