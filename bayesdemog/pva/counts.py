"""Viability from yearly totals alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdemog.core.arguments import between, refusal
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.blocks import Notes, Table, Text, as_text, notebook_html
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.core.runtime import resolve_seed, stream
from bayesdemog.core.writing import Printable
from bayesdemog.pva.decision import by_dynamics
from bayesdemog.pva.display import count_blocks, dynamics_words
from bayesdemog.pva.forecasting import comparison_notes
from bayesdemog.pva.inputs.checks import limited
from bayesdemog.rates import gompertz

_DRAWS = 20_000  # of the diffusion's parameters
_SIMULATED, _RUNS = 400, 100  # draws of the dynamics, and runs of each
_FEWEST_WITH_ERROR, _MOST_WITH_ERROR, _LARGEST_ERROR = 6, 500, 2.0
_FEW = 10  # counts; Morris and Doak (2002) ask for at least as many


@dataclass(frozen=True, repr=False, eq=False)
class CountViability(Printable):
    """What `count_viability` returns; its docstring describes the members."""

    parameters: pd.DataFrame
    curve: pd.DataFrame
    dynamics: pd.DataFrame | None
    risk_without_density: float | None
    settings: dict[str, Any]
    notes: list[Note]

    @property
    def blocks(self) -> tuple[Text, Table]:
        """The final risk in words, and the table of the parameters."""
        words = dynamics_words(
            self.dynamics, self.curve["risk"].iloc[-1], self.risk_without_density
        )
        return count_blocks(self.curve, self.parameters, self.settings, words)

    def _repr_html_(self) -> str:
        return notebook_html([*self.blocks, Notes(self.notes)])

    def __repr__(self) -> str:
        return as_text([*self.blocks, Notes(self.notes)])


def count_viability(
    counts: ArrayLike | Mapping[float, float],
    *,
    years: int,
    threshold: float,
    time: ArrayLike | None = None,
    current: float | None = None,
    counting_error: bool | ArrayLike | None = None,
    density: bool = True,
    prob: float = 0.95,
    seed: int | None = None,
) -> CountViability:
    """The risk that a counted population falls to a threshold.

    The risk weighs whether the population is regulated about a level or drifts, as `viability`
    does. Beside it stands the diffusion approximation (Dennis et al. 1991), in which log abundance
    is Brownian motion with drift μ and variance σ² a year. With ``d = log(current / threshold)``,
    its chance of reaching the threshold by year t is

    ``Φ((−d − μt) / √(σ²t)) + exp(−2μd / σ²) Φ((−d + μt) / √(σ²t))``.

    For exact counts its prior is flat in μ and log σ², which gives the usual t and χ² intervals.

    Parameters
    ----------
    counts
        Totals in order of time, or a mapping or Series from years to totals. An unnamed index
        that may be the row numbers of a sorted or filtered table is refused.
    years, threshold
        How far to look ahead, and the total at which the population is quasi-extinct. There may
        be up to 10,000 years.
    time
        The year of each count. Without it or an index, counts are one year apart.
    current
        The total to start from; the last count by default. A larger one is taken to cover a larger
        area.
    counting_error
        True, the default for 6 to 500 counts, estimates the error of the counts and keeps it out
        of σ². False takes them as exact. If the error is known, give its coefficient of variation:
        one number, or one for each count. With an error, estimates are posterior medians, and the
        default start is the estimated true total.
    density
        False takes the risk from the diffusion approximation alone, in which the trend seen lasts
        and nothing regulates the numbers.
    prob
        The probability inside each equal-tailed interval.
    seed
        Fixes the posterior draws behind ``risk`` and its band.

    Returns
    -------
    parameters
        Those of the diffusion approximation. Rows ``mu`` and ``sigma2`` (the yearly mean and
        variance of log growth) and ``ultimate_risk``; columns ``estimate``, ``lower`` and
        ``upper``. With counting error, also ``error_variance``, that of a log count.
    curve
        By year from 0, the chance of having reached the threshold: ``risk`` averages over all that
        is uncertain, ``lower`` and ``upper`` are its credible band, and ``plug_in`` takes the
        ``parameters`` as exact.
    dynamics, risk_without_density
        As in `Viability`. They are None with ``density=False``.
    settings, notes
        What was used, and what was assumed or found doubtful.
    """
    years, seed = limited(years, "years"), resolve_seed(seed)
    threshold, prob = between(threshold, 0, np.inf, "threshold"), between(prob, 0, 1, "prob")
    if not isinstance(density, bool | np.bool_):
        raise refusal("density", f"must be True or False, not {density!r}.")
    times, totals, places, notes = _series(counts, time)
    noisy, errors = _errors(counting_error, places, len(counts))  # type: ignore[arg-type]
    start = between(totals[-1] if current is None else current, 0, np.inf, "current")
    if start <= threshold:
        raise InputError(
            f"The population ({start:g}) is already at or below the threshold ({threshold:g}). "
            "Choose a lower threshold."
        )
    logs, gaps = np.log(totals), np.diff(times)
    residuals = (np.diff(logs) - (logs[-1] - logs[0]) / gaps.sum() * gaps) / np.sqrt(gaps)
    if residuals @ residuals < 1e-20:
        raise InputError("The counts change at one constant rate, so they show no variance.")
    rng, tails = stream(seed, "count_viability"), np.array([1 - prob, 1 + prob]) / 2
    if noisy:
        rows, draws = _noisy_diffusion(times, logs, errors, tails, rng)
    else:
        rows, draws = _exact_diffusion(logs, gaps, residuals, tails, rng)
    # The estimates come first, and then the draws.
    mu, sigma2, last_error = draws
    distance = np.maximum(np.log(start / threshold) - last_error * (current is None), 0)
    ultimate = np.exp(-2 * distance * np.maximum(mu / sigma2, 0))
    rows.insert(2, [ultimate[0], *np.quantile(ultimate[1:], tails)])
    names = ["mu", "sigma2", "ultimate_risk", "error_variance"][: len(rows)]
    parameters = pd.DataFrame(rows, names, ["estimate", "lower", "upper"])

    each_year: Iterator[Array]
    each_year = (_first_passage(mu, sigma2, distance, t)[1:] for t in range(1, years + 1))
    if density:
        latest = slice(-_MOST_WITH_ERROR, None)
        errors = None if errors is None else errors[latest]
        series = gompertz.Series(times[latest], logs[latest], errors, gompertz.PRIOR)
        dynamics = series.draws(_SIMULATED, rng)
        true = logs[-1] - dynamics.last_error
        first = true if current is None else np.log(start)
        # As in `viability`, a start above the last numbers covers a larger area.
        at = np.minimum(first - true, 0)
        each_year = _simulated(dynamics, at, at - first + np.log(threshold), years, rng)
    curve, by_kind, without = [[0.0] * 3], None, None
    for risks in each_year:
        curve.append([risks.mean(), *np.quantile(risks, tails)])
    if density:
        by_kind = by_dynamics(risks, dynamics.pull > 0)
        without = float(_first_passage(mu, sigma2, distance, years)[1:].mean())
        notes += comparison_notes([""], np.array([risks.mean()]), np.array([without]), years)
    table = pd.DataFrame(curve, columns=["risk", "lower", "upper"]).rename_axis("year")
    table["plug_in"] = [0, *_first_passage(mu[0], sigma2[0], distance[0], table.index.values[1:])]

    notes += _assumption_checks(times, residuals, noisy=noisy, density=density)
    warn_serious(notes)
    start = float(f"{threshold * np.exp(distance[0]):.4g}") if noisy and current is None else start
    settings: dict[str, Any] = {"current": start, "threshold": threshold, "years": years}
    settings |= {"counting_error": "estimated" if errors is None else "given"} if noisy else {}
    settings |= {"density": bool(density), "prob": prob, "seed": seed}
    return CountViability(parameters, table, by_kind, without, settings, notes)


def _exact_diffusion(
    logs: Array, gaps: Array, residuals: Array, tails: Array, rng: np.random.Generator
) -> tuple[list[Any], Array]:
    """The rows of μ and σ²; and μ, σ² and the last count's error, as estimated and then drawn."""
    from scipy import stats

    span, freedom = gaps.sum(), len(gaps) - 1
    mu, sigma2 = (logs[-1] - logs[0]) / span, residuals @ residuals / freedom
    variances = sigma2 * freedom / rng.chisquare(freedom, _DRAWS)
    draws = rng.normal(mu, np.sqrt(variances / span)), variances, 0 * variances
    rows = [
        [mu, *stats.t.ppf(tails, freedom, mu, np.sqrt(sigma2 / span))],
        [sigma2, *sigma2 * freedom / stats.chi2.isf(tails, freedom)],
    ]
    return rows, np.column_stack([[mu, sigma2, 0], draws])


def _noisy_diffusion(
    times: Array, logs: Array, errors: Array | None, tails: Array, rng: np.random.Generator
) -> tuple[list[Any], Array]:
    """The same for counts with errors, whose variance makes a third row."""
    walk = gompertz.Series(times, logs, errors, gompertz.PRIOR.diffusion).draws(_DRAWS // 10, rng)
    draws = np.array([walk.drift, walk.sd**2, walk.last_error])
    rows = np.quantile([*draws[:2], walk.error_variance], [0.5, *tails], axis=1).T
    return list(rows), np.column_stack([np.median(draws, axis=1), draws])


def _simulated(
    dynamics: gompertz.Dynamics, start: Array, floor: Array, years: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Each draw's chance of having gone from ``start`` down to ``floor``, year by year.

    Like the diffusion approximation, it counts a dip below the floor between two counts.
    """
    x, year, lasting = np.tile(start, (_RUNS, 1)), dynamics.last_year, np.ones((_RUNS, len(start)))
    kept, variance = dynamics.persistence, dynamics.sd**2
    for _ in range(years):
        year = kept * year + np.sqrt(1 - kept**2) * rng.standard_normal(x.shape)
        before, x = x, x + dynamics.growth(x) + dynamics.sd * year
        lasting *= -np.expm1(-2 * (before - floor).clip(0) * (x - floor).clip(0) / variance)
        yield 1 - lasting.mean(axis=0)


def _first_passage(mu: Any, sigma2: Any, distance: Any, year: Any) -> Any:
    from scipy.special import log_ndtr, ndtr

    spread = np.sqrt(sigma2 * year)
    # On the log scale, since a steep decline multiplies a huge factor by a tiny one.
    returned = np.exp(-2 * mu * distance / sigma2 + log_ndtr((mu * year - distance) / spread))
    return np.minimum(ndtr((-mu * year - distance) / spread) + returned, 1)


def _errors(given: Any, places: Index, size: int) -> tuple[bool, Array | None]:
    """Whether the counts have errors; and those of their logs, or None to estimate them."""
    if given is None:
        given = _FEWEST_WITH_ERROR <= len(places) <= _MOST_WITH_ERROR
    if len(places) > _MOST_WITH_ERROR and np.any(given):
        text = f"can be separated from at most {_MOST_WITH_ERROR} counts. Use the latest ones."
        raise refusal("counting_error", text)
    if isinstance(given, bool | np.bool_):
        if given and len(places) < _FEWEST_WITH_ERROR:
            text = f"can be estimated only from {_FEWEST_WITH_ERROR} counts or more."
            raise refusal("counting_error", f"{text} Give its size, or leave it out.")
        return bool(given), None if given else np.zeros(len(places))
    try:
        shares = np.broadcast_to(np.asarray(given, float), size)[places]
    except (TypeError, ValueError):
        shares = np.array([np.nan])
    if not ((shares >= 0) & (shares <= _LARGEST_ERROR)).all():
        raise refusal(
            "counting_error",
            f"must be True, False, or a coefficient of variation from 0 to {_LARGEST_ERROR:g}: one "
            "number, or one for each count. Divide standard errors by their counts.",
        )
    if shares.any() and len(places) < 4:
        raise refusal("counting_error", "needs at least 4 counts. Leave it out.")
    return bool(shares.any()), np.sqrt(np.log1p(shares**2))


def _series(counts: Any, time: Any) -> tuple[Array, Array, Index, list[Note]]:
    """The times and totals that are used, and their positions among those given."""
    if isinstance(counts, Mapping):
        counts = pd.Series(counts).rename_axis("year")
    if time is None and isinstance(counts, pd.Series):
        time = _years_of(counts.index)
    try:
        totals = np.asarray(counts, dtype=float)
        times = np.arange(totals.size) if time is None else np.asarray(time)
        if times.dtype.kind in "mM" or totals.ndim != 1 or times.shape != totals.shape:
            raise ValueError
        times = times.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            "counts must be one column of numbers, and time as many years, given as numbers."
        ) from None
    if not np.isfinite(times).all() or len(set(times)) < len(times):
        raise InputError("Each count needs a year of its own, but time has blanks or repeats.")
    order = times.argsort()
    times, totals = times[order], totals[order]
    blank = np.isnan(totals)
    wrong = (totals <= 0) | np.isinf(totals)
    if wrong.any():
        raise InputError(
            f"The count at time {times[wrong][0]:g} is {totals[wrong][0]:g}, but log growth needs "
            "finite counts above 0. Leave it blank if the population was not counted."
        )
    if (~blank).sum() < 3:
        raise InputError(f"At least 3 counts are needed, but there are {(~blank).sum()}.")
    skipped = listing(f"{when:g}" for when in times[blank])
    text = f"Blank counts (time {skipped}) are spanned by longer intervals."
    notes = [Note(text, code="blank-counts")] if skipped else []
    return np.asarray(times[~blank], float), totals[~blank], order[~blank], notes


def _years_of(index: pd.Index) -> pd.Index:
    """Refuse the row numbers that a column keeps once its table is sorted or filtered."""
    if index.name is None and index.dtype.kind in "iu":
        calendar = ((index >= 1800) & (index < 2200)).all()
        if not calendar and (np.diff(index) != 1).any():
            raise InputError(
                f"The index of counts ({listing(index, most=5)}) may be row numbers, not years. "
                "Give the years with time=, or give counts.to_numpy() if they are a year apart."
            )
    return index


def _assumption_checks(
    times: Array, residuals: Array, *, noisy: bool, density: bool
) -> Iterator[Note]:
    """Checks of the model's assumptions, each of which sound data fail about once in 100."""
    from scipy import stats

    text = f"The risk assumes {'independent errors' if noisy else 'exact counts'}, and no "
    text += "catastrophes or demographic chance. "
    text += "The parameters also assume" if density else "It also assumes"
    text += " independent years and no density dependence"
    text += ", which would pass for counting error." if noisy else "."
    yield Note(text, code="diffusion-assumptions")
    n, squares = len(residuals), residuals @ residuals
    if n + 1 < _FEW:
        text = f"{n + 1} counts say little about the variance of growth."
        yield Note(text, serious=True, code="few-counts")
        return
    correlation = residuals[1:] @ residuals[:-1] / squares
    allowed_for = noisy if correlation < 0 else density
    if abs(correlation + 1 / n) > 2.58 / np.sqrt(n) and not allowed_for:
        effect = (
            "Runs of bad years make the true risk higher."
            if correlation > 0
            else "Counting error or density dependence does that, and makes the true risk lower. "
            "To allow for the first, give counting_error=True."
        )
        text = f"Growth in successive intervals is correlated ({correlation:.2f}). {effect}"
        yield Note(text, serious=True, code="correlated-growth")
    worst = int(np.abs(residuals).argmax())
    largest = residuals[worst] ** 2 * n / (n - 1)
    if largest > stats.t.isf(0.005 / n, n - 2) ** 2 * (squares - largest) / (n - 2):
        yield Note(
            f"The change from time {times[worst]:g} to {times[worst + 1]:g} is far outside the "
            "others. Check the counts; if it was a catastrophe, this model understates such "
            "events.",
            serious=True,
            code="outlying-change",
        )
