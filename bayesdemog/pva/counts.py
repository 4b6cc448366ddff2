"""Viability from yearly totals alone: the diffusion approximation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdemog.core.arguments import between, refusal
from bayesdemog.core.arrays import Array, Index
from bayesdemog.core.blocks import note_blocks, note_lines, notebook_html
from bayesdemog.core.errors import InputError, Note, counted, listing, warn_serious
from bayesdemog.core.runtime import resolve_seed, stream
from bayesdemog.core.writing import Printable
from bayesdemog.pva.display import count_blocks
from bayesdemog.pva.inputs.checks import limited

_GRID = np.geomspace(1e-3, 8, 240)  # standard deviations, in units of the changes' own
_DRAWS = 20_000
_FEWEST_WITH_ERROR, _MOST_WITH_ERROR, _LARGEST_ERROR = 6, 500, 2.0
_FEW = 10  # counts; Morris and Doak (2002) ask for at least as many


@dataclass(frozen=True, repr=False, eq=False)
class CountViability(Printable):
    """What `count_viability` returns; its docstring describes the members."""

    parameters: pd.DataFrame
    curve: pd.DataFrame
    settings: dict[str, Any]
    notes: list[Note]

    def _repr_html_(self) -> str:
        blocks = count_blocks(self.curve, self.parameters, self.settings)
        return notebook_html([*blocks, *note_blocks(self.notes)])

    def __repr__(self) -> str:
        last, settings = self.curve.iloc[-1], self.settings
        lines = [
            f"Count-based viability: from {settings['current']:g} to {settings['threshold']:g} "
            f"within {counted(settings['years'], 'year')}",
            f"Risk {last['risk']:.3g} ({settings['prob'] * 100:g}% band {last['lower']:.3g} to "
            f"{last['upper']:.3g}); {last['plug_in']:.3g} if the estimates were exact",
            self.parameters.to_string(float_format="{:.3g}".format),
        ]
        return "\n".join([*lines, *note_lines(self.notes, "the result's .notes")])


def count_viability(
    counts: ArrayLike | Mapping[float, float],
    *,
    years: int,
    threshold: float,
    time: ArrayLike | None = None,
    current: float | None = None,
    counting_error: bool | ArrayLike | None = None,
    prob: float = 0.95,
    seed: int | None = None,
) -> CountViability:
    """The risk that a counted population falls to a threshold (Dennis et al. 1991).

    Log abundance is taken as Brownian motion with drift μ and variance σ² a year. With
    ``d = log(current / threshold)``, the chance of reaching the threshold by year t is

    ``Φ((−d − μt) / √(σ²t)) + exp(−2μd / σ²) Φ((−d + μt) / √(σ²t))``.

    For exact counts the prior is flat in μ and log σ², which gives the usual t and χ² intervals.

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
        The total to start from; the last count by default.
    counting_error
        True, the default for 6 to 500 counts, estimates the error of the counts and keeps it out
        of σ². False takes them as exact. If the error is known, give its coefficient of variation:
        one number, or one for each count. With an error, the priors are flat in μ and in each
        standard deviation, estimates are posterior medians, and the default start is the
        estimated true total.
    prob
        The probability inside each equal-tailed interval.
    seed
        Fixes the posterior draws behind ``risk`` and its band.

    Returns
    -------
    parameters
        Rows ``mu`` and ``sigma2`` (the yearly mean and variance of log growth) and
        ``ultimate_risk``; columns ``estimate``, ``lower`` and ``upper``. With counting error, also
        ``error_variance``, that of a log count.
    curve
        By year from 0, the chance of having reached the threshold: ``risk`` averages over the
        uncertainty in the parameters, ``lower`` and ``upper`` are its credible band, and
        ``plug_in`` takes the estimates as exact.
    settings, notes
        What was used, and what was assumed or found doubtful.
    """
    from scipy import stats

    years, seed = limited(years, "years"), resolve_seed(seed)
    threshold, prob = between(threshold, 0, np.inf, "threshold"), between(prob, 0, 1, "prob")
    times, totals, places, notes = _series(counts, time)
    noisy, errors = _errors(counting_error, places, len(counts))  # type: ignore[arg-type]
    counted_last = current is None
    current = between(totals[-1] if current is None else current, 0, np.inf, "current")
    if current <= threshold:
        raise InputError(
            f"The population ({current:g}) is already at or below the threshold ({threshold:g}). "
            "Choose a lower threshold."
        )
    gaps, changes = np.diff(times), np.diff(np.log(totals))
    span, freedom = gaps.sum(), len(gaps) - 1
    mu = changes.sum() / span
    residuals = (changes - mu * gaps) / np.sqrt(gaps)
    sigma2 = residuals @ residuals / freedom
    if sigma2 < 1e-20:
        raise InputError("The counts change at one constant rate, so they show no variance.")

    rng = stream(seed, "count_viability")
    distance, tails = np.log(current / threshold), np.array([1 - prob, 1 + prob]) / 2
    distances, rest = np.full(_DRAWS, distance), {}
    if noisy:
        walk = _noisy_walk(times, np.log(totals), errors, _DRAWS, rng)
        mus, sigma2s = walk.mu, walk.sigma2
        distances = np.maximum(distance - walk.last_error * counted_last, 0)
        mu, sigma2, distance = (np.median(drawn) for drawn in (mus, sigma2s, distances))
        limits = [np.quantile(drawn, tails) for drawn in (mus, sigma2s)]
        rest["error_variance"] = np.quantile(walk.error_variance, [0.5, *tails])
        current = float(f"{threshold * np.exp(distance):.4g}") if counted_last else current
    else:
        sigma2s = sigma2 * freedom / rng.chisquare(freedom, _DRAWS)
        mus = rng.normal(mu, np.sqrt(sigma2s / span))
        limits = [
            stats.t.ppf(tails, freedom, mu, np.sqrt(sigma2 / span)),
            sigma2 * freedom / stats.chi2.isf(tails, freedom),
        ]
    rows = [[0.0] * 4]
    for year in range(1, years + 1):
        risks = _first_passage(mus, sigma2s, distances, year)
        plug_in = _first_passage(mu, sigma2, distance, year)
        rows.append([risks.mean(), *np.quantile(risks, tails), plug_in])
    curve = pd.DataFrame(rows, columns=["risk", "lower", "upper", "plug_in"]).rename_axis("year")
    ultimate = np.exp(
        -2 * np.r_[distance, distances] * np.maximum(np.r_[mu / sigma2, mus / sigma2s], 0)
    )
    parameters = pd.DataFrame(
        [
            [mu, *limits[0]],
            [sigma2, *limits[1]],
            [ultimate[0], *np.quantile(ultimate[1:], tails)],
            *rest.values(),
        ],
        index=["mu", "sigma2", "ultimate_risk", *rest],
        columns=["estimate", "lower", "upper"],
    )
    notes += _assumption_checks(times, residuals, noisy=noisy)
    warn_serious(notes)
    settings: dict[str, Any] = {"current": current, "threshold": threshold, "years": years}
    settings |= {"counting_error": "estimated" if errors is None else "given"} if noisy else {}
    return CountViability(parameters, curve, settings | {"prob": prob, "seed": seed}, notes)


@dataclass(frozen=True)
class _Walk:
    """Posterior draws. ``last_error`` is that of the last log count."""

    mu: Array
    sigma2: Array
    error_variance: Array
    last_error: Array


def _noisy_walk(
    times: Array, logs: Array, errors: Array | None, draws: int, rng: np.random.Generator
) -> _Walk:
    """The drift and variance of a random walk that is seen with noise.

    An error raises one change and lowers the next, which real changes do not. The changes are
    normal, so with the drift integrated out the posterior is exact on a grid. ``errors`` are those
    of the ``logs``, if known. Priors are flat in μ and the deviations.
    """
    root, shape = np.sqrt(np.diff(times)), np.ones(len(logs)) if errors is None else errors
    differences = np.diff(np.eye(len(logs)), axis=0) / root[:, None]
    # In these coordinates the changes are independent, whatever the two variances are.
    noise, axes = np.linalg.eigh(differences * shape**2 @ differences.T)
    changes, drift = differences @ logs @ axes, root @ axes
    scale = np.sqrt(np.mean((changes - drift * (drift @ changes) / (drift @ drift)) ** 2))
    sd, error = np.meshgrid(scale * _GRID, scale * _GRID if errors is None else [1.0])
    sigma2, tau2 = sd.ravel() ** 2, error.ravel() ** 2
    precision = 1 / (sigma2[:, None] + tau2[:, None] * noise.clip(0))
    information = precision @ drift**2
    centre = precision @ (drift * changes) / information
    squares = precision @ changes**2 - information * centre**2
    density = np.log(precision).sum(axis=1) - np.log(information) - squares + np.log(sigma2 * tau2)
    weights = np.exp((density - density.max()) / 2)
    at = rng.choice(len(weights), draws, p=weights / weights.sum())
    mu = rng.normal(centre[at], information[at] ** -0.5)
    variance = tau2[at] * shape[-1] ** 2
    shared = variance[:, None] * (differences[:, -1] @ axes)
    expected = (shared * precision[at] * (changes - mu[:, None] * drift)).sum(axis=1)
    left = variance - (shared**2 * precision[at]).sum(axis=1)
    last = rng.normal(expected, np.sqrt(left.clip(0)))
    return _Walk(mu, sigma2[at], tau2[at] * np.mean(shape**2), last)


def _first_passage(mu: Any, sigma2: Any, distance: Any, year: int) -> Any:
    from scipy.special import log_ndtr, ndtr

    spread = np.sqrt(sigma2 * year)
    # On the log scale, since a steep decline multiplies a huge factor by a tiny one.
    returned = np.exp(-2 * mu * distance / sigma2 + log_ndtr((mu * year - distance) / spread))
    return np.minimum(ndtr((-mu * year - distance) / spread) + returned, 1)


def _errors(given: Any, places: Index, size: int) -> tuple[bool, Array | None]:
    """Whether the counts have errors; and, if known, those of the logs of the counts used."""
    if given is None:
        given = _FEWEST_WITH_ERROR <= len(places) <= _MOST_WITH_ERROR
    if len(places) > _MOST_WITH_ERROR and np.any(given):
        text = f"can be separated from at most {_MOST_WITH_ERROR} counts. Use the latest ones."
        raise refusal("counting_error", text)
    if isinstance(given, bool | np.bool_):
        if given and len(places) < _FEWEST_WITH_ERROR:
            text = f"can be estimated only from {_FEWEST_WITH_ERROR} counts or more."
            raise refusal("counting_error", f"{text} Give its size, or leave it out.")
        return bool(given), None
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


def _assumption_checks(times: Array, residuals: Array, *, noisy: bool) -> Iterator[Note]:
    """Checks of the model's assumptions, each of which sound data fail about once in 100."""
    from scipy import stats

    yield Note(
        f"The diffusion approximation assumes {'independent errors' if noisy else 'exact counts'}, "
        "independent years, and no density dependence, catastrophes or demographic chance."
        + " Density dependence would pass for counting error."
        * noisy,
        code="diffusion-assumptions",
    )
    n, squares = len(residuals), residuals @ residuals
    if n + 1 < _FEW:
        text = f"{n + 1} counts say little about the variance of growth."
        yield Note(text, serious=True, code="few-counts")
        return
    correlation = residuals[1:] @ residuals[:-1] / squares
    if abs(correlation + 1 / n) > 2.58 / np.sqrt(n) and not (noisy and correlation < 0):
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
