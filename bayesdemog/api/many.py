"""Many populations, each with its own census and life cycle, fitted side by side."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

from bayesdemog.api.fitting import check_option_names, fit
from bayesdemog.api.result import Fit
from bayesdemog.census import Census
from bayesdemog.core.blocks import quietly
from bayesdemog.core.errors import InputError, Note, listing, warn_serious
from bayesdemog.core.runtime import progress_bar, resolve_seed, run_jobs, stream
from bayesdemog.lifecycle import LifeCycle

Population = tuple[Census, LifeCycle] | Callable[[], tuple[Census, LifeCycle]]
_MANY = 30


class Fits(dict[Hashable, Fit]):
    """The fits by name. ``failures`` has the message for each population that has none."""

    failures: dict[Hashable, str]
    notes: list[Note]


def fit_many(
    populations: Mapping[Hashable, Population],
    *,
    seed: int | None = None,
    executor: Any = None,
    progress: bool = True,
    **options: Any,
) -> Fits:
    """Fit a database of populations, without letting one's bad data stop the others.

    Parameters
    ----------
    populations
        By name, a pair ``(census, life_cycle)``, or a function that returns one. A function runs
        on a worker, so reading or simulating is spread out too, and its errors are caught.
    seed
        Each population's seed comes from this and its name, so the draws do not depend on the
        executor or on the other populations.
    executor
        A Dask client or ``concurrent.futures`` executor, or ``"serial"``. By default many
        populations are spread over this machine's cores.
    progress
        Show a progress bar for long work.
    options
        Passed on to `fit`.

    Returns
    -------
    A dict of `Fit` by name, with the attributes ``failures``, a dict of messages, and ``notes``.
    """
    if not isinstance(populations, Mapping):
        raise InputError("populations must be a mapping: {name: (census, life_cycle)}.")
    check_option_names(options)
    root = resolve_seed(seed)
    jobs = [
        (population, options | {"seed": int(stream(root, name).integers(2**31))})
        for name, population in populations.items()
    ]
    fits = Fits()
    fits.failures = {}
    # Libraries change the warning filters for a moment, which threads can make permanent.
    with (
        warnings.catch_warnings(),
        progress_bar("Fitting populations", len(jobs), show=progress) as advance,
    ):
        results = run_jobs(_fit_one, jobs, executor, long=len(jobs) >= _MANY)
        for label, result in zip(populations, results, strict=True):
            if isinstance(result, Fit):
                fits[label] = result
            else:
                fits.failures[label] = result
            advance()
    fits.notes = [
        Note(f"{name} was not fitted: {why}", serious=True, code="not-fitted")
        for name, why in fits.failures.items()
    ]
    if doubtful := [name for name, one in fits.items() if any(n.serious for n in one.notes)]:
        fits.notes.append(
            Note(f"Read the serious notes of {listing(doubtful)}.", serious=True, code="see-notes")
        )
    warn_serious(fits.notes)
    return fits


def _fit_one(population: Population, options: dict[str, Any]) -> Fit | str:
    try:
        with quietly():  # the notes come back with the fit
            census, cycle = population() if callable(population) else population
            return fit(census, cycle, executor="serial", progress=False, **options)
    except Exception as error:
        return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
