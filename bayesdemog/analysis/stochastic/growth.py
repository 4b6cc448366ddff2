"""Growth in a varying environment, draw by draw, with its Monte Carlo error."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from bayesdemog.analysis.asymptotic import growth_rate
from bayesdemog.analysis.batch import Batch, evaluate, noted, reason_notes
from bayesdemog.analysis.inputs import Label, MatrixLike, as_matrices, carried_notes
from bayesdemog.analysis.perturbation.response import limits_of_ltre, paired, unpaired
from bayesdemog.analysis.stochastic.environments import (
    Environments,
    YearChain,
    as_years,
    environment_dimension,
    fitted_apart,
    new_years,
    unused_variation,
)
from bayesdemog.analysis.stochastic.lyapunov import (
    BLOCKS,
    Path,
    ages_of,
    by_age,
    growth_through_years,
    simulated_gradients,
    simulated_growth,
    small_noise_growth,
)
from bayesdemog.core.arguments import one_of, refusal, whole_number
from bayesdemog.core.arrays import Array, by_group
from bayesdemog.core.errors import InputError, Note, warn_serious
from bayesdemog.core.runtime import progress_bar, resolve_seed, stream
from bayesdemog.matrices import CELL, Matrices
from bayesdemog.matrices.eigen import batches
from bayesdemog.posterior.core import Posterior
from bayesdemog.posterior.selection import TYPICAL, select

# Estimates from each block of a path, as arrays of shape (population, block, ...).
type Statistic = Callable[[Batch, Path], Sequence[Array]]

_PARTS = 8  # disjoint parts of a pool of new years, whose spread gives its error
_MOST_STEPS = 10_000_000
_MOST_HELD, _MOST_WORK = 2 * 10**8, 10**12  # numbers for one population, and products for all
_NEW_YEARS = 200  # for each draw of long-run growth


def stochastic_growth_rate(
    x: MatrixLike,
    *,
    environments: Environments = "observed",
    over: str | None = None,
    method: str = "simulation",
    steps: int | None = None,
    seed: int | None = None,
) -> xr.DataArray:
    """λs, the long-run geometric mean of growth per step (Tuljapurkar 1990).

    Parameters
    ----------
    x
        A fit or `Matrices` with a matrix for each year or other environment.
    environments
        ``"observed"`` resamples whole years with equal chances. Weights, in their order
        or as a mapping, give other chances. A Markov matrix, whose columns are this year and sum
        to 1, gives correlated years. ``"new"`` draws years from a fit's variances, and from any
        ``process_sd`` of its life cycle; a fit that has only those needs no word.
    over
        The dimension that ``environments`` describes, such as time since fire. By default it is
        ``time``, or with weights or a Markov matrix the only dimension there is. If there is also
        a ``time``, each step takes a random year.
    method
        ``"simulation"``, or ``"tuljapurkar"`` for ``log λs ≈ log λ − τ² / (2λ²)``, with λ that of
        the mean matrix and τ² the variance (divisor n) of the sensitivity-weighted entries. For a
        Markov chain it includes the term for autocorrelation.
    steps
        Years simulated. By default, from 2,000 for a large posterior to 1,000,000 for one set.
        With ``"new"``, the number of fresh years for each draw instead, from 160 to 20,000.
        It can be at most ten million, and less for many draws or stages.
    seed
        The seed that repeats the simulation.

    Returns
    -------
    λs itself, not its logarithm: ``exp(lim log(N(t) / N(0)) / t)``. The dimensions ``time`` and
    ``over`` are used up, and the coordinate ``mc_error`` holds each Monte Carlo standard error.

    Examples
    --------
    >>> years = Matrices.from_projection([[[0.5]], [[1.6]]], dims=["time"])
    >>> round(stochastic_growth_rate(years, seed=1).item(), 6)
    0.894427
    """
    one_of(method, ("simulation", "tuljapurkar"), "method")

    def statistic(batch: Batch, path: Path) -> list[Array]:
        if method == "tuljapurkar":
            return [small_noise_growth(batch, path)[:, None]]
        growth = simulated_growth(batch.A, path)
        batch.flag(np.isneginf(growth), "wiped-out")
        return [growth]

    result = _estimate(
        x, statistic, {"log": ()}, environments, over, steps, seed, method == "simulation"
    )
    rate = xr.ufuncs.exp(result["log"])
    rate = rate.assign_coords(mc_error=(rate * result["log_mc_error"]).where(rate != 0, 0.0))
    return noted(rate.rename("stochastic_growth_rate"), result.attrs["notes"])


def stochastic_elasticity(
    x: MatrixLike,
    *,
    environments: Environments = "observed",
    over: str | None = None,
    to: str = "total",
    steps: int | None = None,
    seed: int | None = None,
) -> xr.DataArray:
    """The response of log λs to a proportional change in each entry.

    It is the mean over a long sequence of ``v_i(t+1) c_ij(t) w_j(t) / (v(t+1)·A(t) w(t))``, with w
    carried forwards and v backwards (Tuljapurkar, Horvitz and Pascarella 2003).

    Parameters
    ----------
    x, environments, over, steps, seed
        These are as in `stochastic_growth_rate`.
    to
        ``"total"`` scales the entry in every year (c = a); these sum to 1. ``"mean"`` scales its
        mean and keeps its deviations (c = ā). ``"variance"`` scales its deviations (c = a − ā),
        so it is per proportional change in the standard deviation. The last two sum to the first.

    Returns
    -------
    The elasticities by ``to_stage`` and ``from_stage``, with the coordinate ``mc_error``.
    """
    one_of(to, ("total", "mean", "variance"), "to")

    def statistic(batch: Batch, path: Path) -> list[Array]:
        _, total, variance = simulated_gradients(batch.A, path)
        batch.flag(np.isnan(total), "wiped-out")
        return [{"total": total, "mean": total - variance, "variance": variance}[to]]

    name = "stochastic_elasticity"
    result = _estimate(x, statistic, {name: CELL}, environments, over, steps, seed)
    return result[name].assign_coords(mc_error=result[f"{name}_mc_error"])


def stochastic_ltre(
    x: MatrixLike,
    *,
    along: str,
    reference: Label | MatrixLike | None = None,
    environments: Environments = "observed",
    over: str | None = None,
    steps: int | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Divide differences in log λs between groups among the means and variability of entries.

    An entry contributes its difference in mean, and in standard deviation among years, times the
    derivative of log λs to each, averaged over the group and the reference (after Davison et al.
    2010).

    Parameters
    ----------
    x, environments, over, steps, seed
        These are as in `stochastic_growth_rate`.
    along, reference
        These are as in `ltre`.

    Returns
    -------
    ``means`` and ``variability`` for each entry; the ``difference`` in log λs, group minus
    reference; the ``residual``, which includes changed correlations; and each one's ``…_mc_error``.
    """
    matrices = as_matrices(x)
    if not isinstance(environments, str):
        over = environment_dimension(matrices, over, infer=True)
    if along in ("time", "draw", over):
        raise InputError(
            f'along must name groups that each have years, such as sites, not "{along}".'
        )
    baseline = paired(matrices, along, reference, split=False)[1]
    if not (reference is None or np.isscalar(reference)):
        if new_years(x, environments):
            raise InputError('With environments="new", reference must be the label of a group.')
        if not np.array_equal(ages_of(matrices).timed, ages_of(as_matrices(reference)).timed):
            raise refusal("reference", "must give durations to the same stages as the groups do.")

    def statistic(batch: Batch, path: Path) -> list[Array]:
        sides = []
        for side in (Batch({"A": batch.parts[name]}) for name in ("A", "reference")):
            gradient, _, variance = simulated_gradients(side.A, path)
            mean = path.mean(side.A)[:, None]
            sd = np.sqrt(path.mean((side.A - mean) ** 2))[:, None]
            per_sd = np.where(sd > 1e-12 * mean, variance / sd, 0)
            sides.append((simulated_growth(side.A, path), mean, gradient, sd, per_sd))
        growth, mean, gradient, sd, per_sd = (np.array(both) for both in zip(*sides, strict=True))
        means = (mean[0] - mean[1]) * gradient.mean(axis=0)
        variability = (sd[0] - sd[1]) * per_sd.mean(axis=0)
        difference = growth[0] - growth[1]
        batch.flag(~np.isfinite(difference), "wiped-out")
        return [means, variability, difference, difference - (means + variability).sum(axis=(2, 3))]

    def pair(years: Matrices) -> Matrices:
        return paired(years, along, reference, split="duration" in years.dataset)[0]

    outputs = {"means": CELL, "variability": CELL, "difference": (), "residual": ()}
    result = _estimate(x, statistic, outputs, environments, over, steps, seed, pair=pair)
    sentence = f"Differences are in log λs, each {along} minus {baseline}."
    notes = [*result.attrs["notes"], *limits_of_ltre(result, x, along)]
    return noted(result, [*notes, Note(sentence, code="ltre-reference")])


def _estimate(
    x: MatrixLike,
    statistic: Statistic,
    outputs: Mapping[str, Sequence[str]],
    environments: Environments,
    over: str | None,
    steps: int | None,
    seed: int | None,
    simulates: bool = True,
    pair: Callable[[Matrices], Matrices] | None = None,
) -> xr.Dataset:
    """A statistic and its Monte Carlo errors, for observed or new years.

    ``pair`` sets a reference beside the matrices, which the statistic gets as ``"reference"``.
    """
    matrices, seed, draw_years = as_matrices(x), resolve_seed(seed), new_years(x, environments)
    if draw_years is None:
        over = environment_dimension(matrices, over, not isinstance(environments, str))
        matrices, chain = as_years(pair(matrices) if pair else matrices, environments, over)
    elif over not in (None, "time"):
        raise refusal("over", 'cannot be combined with environments="new", which draws years.')
    populations = math.prod(size for dim, size in matrices.sizes.items() if dim != "time")
    ages = ages_of(matrices)
    entries = len(ages.stage) ** 2
    steps = _checked_steps(steps, populations, len(ages.stage), new=draw_years is not None)
    length = int(np.clip(6e8 // (populations * max(entries, 49)), 2000, 1_000_000))
    length = length if simulates else BLOCKS
    outputs = {**outputs, **{f"{name}_mc_error": dims for name, dims in outputs.items()}}
    rng = stream(seed, "years")

    def with_ages(batch: Batch, path: Path) -> Batch:
        sides = zip(("A", "reference"), unpaired(batch) if pair else [batch], strict=False)
        parts = {name: by_age(side, ages, path.chain.shares)[0].A for name, side in sides}
        return Batch(parts, batch.reasons)

    def by_stage(batch: Batch, path: Path) -> list[Array]:
        found = statistic(batch, path)
        return [ages.summed(ages.summed(a), -2) if a.ndim == 4 else a for a in found]

    if draw_years is None:
        path = Path.sample(chain, steps or length, rng)
        # The approximation's term for correlated years solves for all years and stages at once.
        years = matrices.sizes["time"] if chain.transition is not None and not simulates else 0
        result = evaluate(
            matrices,
            lambda batch: _with_errors(by_stage(with_ages(batch, path), path)),
            outputs,
            over=["time"],
            width=max(BLOCKS, years**2, matrices.sizes["time"]) * entries,
        )
        warn_serious(notes := [*fitted_apart(x, "tends to lower λs"), *unused_variation(x)])
        if over != "time":
            also = ", each in a random year" if "time" in as_matrices(x).dims else ""
            notes.append(Note(f'The environments are those along "{over}"{also}.', code="states"))
        return noted(result, [*result.attrs["notes"], *notes])

    affordable = min(20_000, _MOST_HELD // 10 // entries)
    pool_size = min(600_000 * len(matrices.stages) // len(ages.stage) // populations, affordable)
    size = -(-(steps or max(pool_size, 160)) // _PARTS)
    length = max(length, 4 * size * _PARTS) if simulates else length
    ordered = isinstance(x, Posterior) and bool(x.life_cycle.autocorrelation)
    whole, *paths = (
        Path.sample(YearChain.even(size * parts), length * parts // _PARTS, rng, in_order=ordered)
        for parts in (_PARTS, *[1] * _PARTS)
    )
    reasons = Batch({}).reasons

    def compute(batch: Batch) -> list[Array]:
        return _over_pool(by_stage, with_ages(Batch(batch.parts, reasons), whole), whole, paths)

    draws, results = matrices.sizes.get("draw", 1), []
    each = populations // draws * size * _PARTS * len(matrices.stages) ** 2
    with progress_bar("Drawing new years", draws) as advance:
        for rows in batches(draws, each // 2 + 1):
            chosen = np.arange(rows.start, rows.stop)
            pool = draw_years(size * _PARTS, stream(seed, "new years", rows.start), chosen)
            width = size * _PARTS * entries // 8
            pool = pair(pool) if pair else pool
            results.append(evaluate(pool, compute, outputs, over=["time"], width=width))
            advance(len(chosen))
    sentence = f"Each draw has {size * _PARTS:,} new years, whose luck is part of mc_error."
    notes = [*carried_notes(matrices), *reason_notes(reasons, populations)]
    notes.append(Note(sentence, code="new-years"))
    return noted(xr.concat(results, "draw", data_vars="all"), notes)


def _over_pool(
    statistic: Statistic, pool: Batch, whole: Path, paths: Sequence[Path]
) -> list[Array]:
    """A statistic of a pool of new years, followed by errors from a path through each part."""
    values, parts = [blocks.mean(axis=1) for blocks in statistic(pool, whole)], []
    for part, path in enumerate(paths):
        years = {
            name: np.split(array, len(paths), axis=1)[part] for name, array in pool.parts.items()
        }
        parts.append([blocks.mean(axis=1) for blocks in statistic(Batch(years), path)])
    spread = _with_errors([np.stack(each, axis=1) for each in zip(*parts, strict=True)])
    return values + spread[len(values) :]


def _checked_steps(steps: int | None, populations: int, states: int, *, new: bool) -> int | None:
    """Refuse more years than there is memory or time for."""
    if steps is None:
        return None
    held, work = (states**2, 100) if new else (states, 1)  # a new year must first be built
    most = min(_MOST_STEPS, _MOST_HELD // held, _MOST_WORK // (work * populations * states**2))
    if (steps := whole_number(steps, "steps", least=100)) > most:
        text = f"can be at most {most:,} for so many stages and draws, not {steps:,}."
        raise refusal("steps", f"{text} Leave it out, and see whether mc_error is small enough.")
    return steps


def _with_errors(replicates: Sequence[Array]) -> list[Array]:
    """The means over the second axis, followed by their standard errors."""
    errors = [r.std(axis=1) / math.sqrt(max(r.shape[1] - 1, 1)) for r in replicates]
    return [r.mean(axis=1) for r in replicates] + errors


def long_run_growth(fit: Posterior) -> xr.DataArray:
    """Draws of the growth rate that is the finding, for each group.

    With year effects it is the stochastic growth rate over new years, at the typical site, and
    comes from at most a thousand draws. A fit that pools its years is shifted to allow for others.
    """
    if fit.has_years and "long run" not in fit.derived:
        fit.derived["long run"] = _over_new_years(fit)
    growth: xr.DataArray = fit.derived["long run"] if fit.has_years else growth_rate(fit.headline)
    if fit.departures is None or "year_shift" not in fit.departures:
        return growth
    shift = fit.departures["year_shift"].variable[: len(growth)]
    return growth.copy(data=growth * np.exp(shift)).rename("stochastic_growth_rate")


def _over_new_years(fit: Posterior) -> xr.DataArray:
    A = fit.headline.A
    count = int(np.clip(2e7 // (_NEW_YEARS * A[0].size), 200, 1000))
    count = 250 if "duration" in fit.headline.dataset else count  # each year is solved for
    template = A.isel(draw=slice(count), to_stage=0, from_stage=0, drop=True)
    groups = [_of_group(select(fit, labels), len(template)) for labels, _ in by_group(template)]
    growth = np.stack(groups, axis=-1).reshape(template.shape)
    if fit.census is None and not np.ptp(A.values, axis=0).any():
        growth[:] = growth.mean()  # the draws differ only in the luck of their years
    return template.copy(data=growth).rename("stochastic_growth_rate")


def _of_group(fit: Posterior, draws: int) -> Array:
    fit = select(fit, {"site": TYPICAL}) if "site" in fit.matrices.dims else fit
    rng = stream(fit.seed, "long-run growth")
    batches = np.array_split(np.arange(draws), -(-draws // 100))
    years = (fit.new_years(_NEW_YEARS, rng, chosen, balanced=True) for chosen in batches)
    return np.concatenate([growth_through_years(matrices) for matrices in years])
