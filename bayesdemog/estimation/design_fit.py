"""Every rate of one population's designs. This is the job that a worker is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import Note
from bayesdemog.core.runtime import one_thread, stream
from bayesdemog.estimation.averaging import RateFit, fit_rate
from bayesdemog.estimation.fatal_breeding import fit_fatal_breeding
from bayesdemog.estimation.joint.estimates import Years
from bayesdemog.estimation.joint.fitting import JointFit, correct_recruitment, fit_joint
from bayesdemog.estimation.outside import combine_survival
from bayesdemog.estimation.recruits import fit_recruitment, unit_responses
from bayesdemog.estimation.within import add_slopes, fit_levels
from bayesdemog.evidence.census.design import Design
from bayesdemog.evidence.census.recruitment import Sources
from bayesdemog.evidence.covariates import INTERACTION, SiteYearGrid
from bayesdemog.evidence.recapture.following import FollowedDesign
from bayesdemog.evidence.tally import Tally
from bayesdemog.inference.averaging import Draws
from bayesdemog.inference.coupling import correlations
from bayesdemog.inference.sample import Run, silent
from bayesdemog.lifecycle.blueprint import RateKey, RateKind
from bayesdemog.posterior.options import Options
from bayesdemog.rates.effects import shifted
from bayesdemog.rates.effects.cells import CellTally

_POOL = 2000  # the fewest draws of each rate from which the correlations of years are estimated


@dataclass
class DesignFit:
    """The fit of each rate, and by yearly effect the ``correlations`` between those that vary."""

    rates: dict[RateKey, RateFit]
    correlations: dict[str, Array]
    notes: list[Note]
    by_level: dict[RateKey, dict[str, Array]] = field(default_factory=dict)
    chances: Draws = field(default_factory=dict)  # of detection and the like
    sources: dict[int, Sources] = field(default_factory=dict)  # of recruits, as they were fitted
    encounters: pd.DataFrame | None = None  # this and `years` are as in `JointFit`
    years: Years | None = None

    @property
    def draws(self) -> dict[RateKey, Array]:
        return {key: fit.draws["rates"] for key, fit in self.rates.items()}

    @property
    def averaged(self) -> dict[RateKey, Array]:
        return {key: fit.averaged for key, fit in self.rates.items()}

    @property
    def separate(self) -> dict[RateKey, Array]:
        return {key: fit.separate for key, fit in self.rates.items()}

    def levels(self, estimate: str) -> dict[RateKey, Array]:
        """The ratios of age or history for the ``"draws"``, ``"averaged"`` or ``"separate"``."""
        return {key: ratios[estimate] for key, ratios in self.by_level.items()}

    @property
    def varying(self) -> dict[RateKey, RateFit]:
        """The rates that have effects."""
        return {key: fit for key, fit in self.rates.items() if "sd" in fit.draws}


def fit_population(
    designs: Mapping[str, Design], options: Options, advance: Callable[..., None] = silent
) -> dict[str, DesignFit]:
    """Fit one design, or the seasons that share a study, by name.

    Random numbers belong to the seed, the data, the name and the key.
    """
    labels = {name: f"{name} {design.fingerprint()}".lstrip() for name, design in designs.items()}
    seasons = [design for design in designs.values() if isinstance(design, FollowedDesign)]
    joints: list[JointFit | None] = [None] * len(designs)
    with one_thread():
        if seasons:
            rng = stream(options.seed, *labels.values(), "joint")
            run = Run(_pool(seasons[0], options), rng, options.sampler, advance)
            joints[:] = fit_joint(seasons, options, run)
        return {
            name: _fit_design(design, joint, options, labels[name], advance)
            for (name, design), joint in zip(designs.items(), joints, strict=True)
        }


def _pool(design: Design, options: Options) -> int:
    """How many draws to make of each rate that varies."""
    yearly = design.grid and "time" in design.grid.labels
    return max(options.draws, _POOL) if yearly else options.draws


def _fit_design(
    design: Design,
    joint: JointFit | None,
    options: Options,
    label: str,
    advance: Callable[..., None],
) -> DesignFit:
    grid, pool = design.grid, _pool(design, options)
    varying = [tally for tally in design.tallies if grid and tally.rate.vital_rate]
    result = DesignFit({}, {}, [], sources=design.sources)
    if joint:
        result.chances, result.notes = joint.chances, joint.notes
        result.encounters, result.years = joint.encounters, joint.years
        together = joint.rates
    else:
        rng = stream(options.seed, label, "breeding")
        together = fit_fatal_breeding(design, options, Run(pool, rng, options.sampler, advance))
    for tally in design.tallies:
        rng = stream(options.seed, label, tally.key)
        run = Run(pool if tally in varying else options.draws, rng, options.sampler, advance)
        if tally.key in together:
            fit = together[tally.key]
        elif grid is None or tally not in varying:
            fit = fit_rate(tally, None, options, run)
        elif tally.rate is RateKind.RECRUITMENT and tally.path in design.sources:
            fit = fit_recruitment(design, tally.path, result.rates, options, run)
        else:
            cells = CellTally(tally, design.blueprint.slots[tally.key].ranks, grid)
            fit = fit_rate(tally, cells, options, run)
        result.rates[tally.key] = fit
        advance()
    rng = stream(options.seed, label, "outside")
    result.notes += combine_survival(
        design, joint.rates if joint else result.rates, result.chances, rng
    )
    if joint:
        result.sources = design.sources | correct_recruitment(joint, result.rates)
    if grid and "time" in grid.labels:
        advance(0, "Correlating the years of all rates")
        _correlate_years(result, design, Run(options.draws, stream(options.seed, label, "years")))
        if INTERACTION in grid.levels:
            result.correlations[INTERACTION] = _local_correlation(result, grid.seen)
        _per_unit(result, design, grid)
    for tally in design.tallies if design.differences else ():
        fit = result.rates[tally.key]
        if "levels" in fit.draws:
            best = dict.fromkeys(("averaged", "separate"), fit.variants.pop("levels"))
            result.by_level[tally.key] = {"draws": fit.draws.pop("levels"), **best}
        if tally.rate.vital_rate not in (None, RateKind.RECRUITMENT) and tally.key not in together:
            rng = stream(options.seed, label, tally.key, "within")
            _fit_differences(result, design, tally, options, Run(options.draws, rng))
    return result


def _fit_differences(
    result: DesignFit, design: Design, tally: Tally, options: Options, run: Run
) -> None:
    assert design.differences is not None
    fit, ranks = result.rates[tally.key], design.blueprint.slots[tally.key].ranks
    if design.differences.levels:
        result.by_level[tally.key] = fit_levels(fit, tally, ranks, design.differences, options, run)
    if design.differences.covariates:
        add_slopes(fit, tally, ranks, design.differences, run)


def _correlate_years(result: DesignFit, design: Design, run: Run) -> None:
    """Draw the correlations between the rates' years, and cut the pools down to the fit's draws."""
    assert design.grid is not None
    fits, position = result.varying, list(design.grid.levels).index("time")
    sd = np.stack([fit.draws["sd"][:, position] for fit in fits.values()])
    standard = np.stack([fit.draws["time"] for fit in fits.values()]) / sd[..., None]
    contrasts = np.linalg.eigh(np.eye(standard.shape[-1]) - 1 / standard.shape[-1])[1][:, 1:]
    drawn = correlations(list(standard @ contrasts), run.draws, run.rng)
    result.correlations["time"] = drawn
    # No likelihood sees the mean of the years' effects, so it is a draw from their prior, and must
    # share their correlations. The typical year moves the other way.
    means = standard.mean(axis=-1)[:, : run.draws]
    changes = np.einsum("dpq,qd->pd", np.linalg.cholesky(drawn), means) - means
    for (key, fit), change in zip(fits.items(), changes * sd[:, : run.draws], strict=True):
        fit.draws = draws = {name: values[: run.draws] for name, values in fit.draws.items()}
        draws["time"] += change[:, None]
        draws["rates"] = shifted(design.blueprint.slots[key].ranks, draws["rates"], -change)


def _local_correlation(result: DesignFit, seen: Flags) -> Array:
    """The correlation between the rates' site-year effects.

    Rates often offset each other at a site, and independent new years would overstate growth.
    """
    draws = [fit.draws for fit in result.varying.values()]
    local = np.stack([d[INTERACTION][:, seen] / d["sd"][:, -1:] for d in draws], axis=1)
    return _standardised(local @ local.mT + len(draws) * np.eye(len(draws)))[1]


def _per_unit(result: DesignFit, design: Design, grid: SiteYearGrid) -> None:
    """Turn effects on recruits per parent into effects on recruits per unit counted.

    They then carry the opposite of fecundity's, so the two cancel in new years as in those seen.
    The counts fix only the sum of typical fecundity and the mean of its effects. Recruitment was
    fitted at the posterior mean of both, so its typical rate must cancel each draw's departure.
    """
    keys = list(result.varying)
    for row, key in enumerate(keys):
        responses = unit_responses(design, key.path, result.rates)
        if key.kind is not RateKind.RECRUITMENT or not responses:
            continue
        rate, draws = result.rates[key].draws, [result.rates[other].draws for other in keys]
        change = np.tile(np.eye(len(keys)), (len(rate["sd"]), 1, 1))
        change[:, row] -= np.outer(rate["per_parent"], [responses.get(other, 0) for other in keys])
        for effect in grid.yearly:
            position, seen = list(grid.levels).index(effect), grid.levels[effect][grid.seen]
            for other, response in responses.items():
                mean = result.rates[other].draws[effect][:, seen].mean(axis=1)
                departure = response * rate["per_parent"] * (mean - mean.mean())
                rate["rates"] = rate["rates"] * np.exp(departure)[:, None, None]
            rate[effect] = np.einsum("dp,pdl->dl", change[:, row], [d[effect] for d in draws])
            scaled = change * np.column_stack([d["sd"][:, position] for d in draws])[:, None]
            sd, correlation = _standardised(scaled @ result.correlations[effect] @ scaled.mT)
            rate["sd"][:, position], result.correlations[effect] = sd[:, row], correlation


def _standardised(covariance: Array) -> tuple[Array, Array]:
    sd = np.sqrt(np.diagonal(covariance, 0, 1, 2))
    return sd, covariance / sd[:, None] / sd[..., None]
