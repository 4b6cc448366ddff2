"""What long or random work shares: seeds, progress bars and cores."""

import hashlib
import platform
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, partial
from typing import Any

import numpy as np

from bayesdemog.core.arguments import whole_number
from bayesdemog.core.errors import InputError

_PATIENCE = 1.0  # seconds of work before a bar appears


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that can be recorded and used again."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return whole_number(seed, "seed", least=0)


def stream(seed: int, *labels: object) -> np.random.Generator:
    """Random numbers that belong to one seed and one purpose, whatever else has been drawn."""
    digest = hashlib.sha256(repr([str(label) for label in labels]).encode()).digest()
    return np.random.default_rng([seed, *np.frombuffer(digest[:16], dtype="<u4").tolist()])


@cache
def cores() -> int:
    """How many cores this process may use."""
    from loky import cpu_count

    return int(cpu_count())


def check_executor(executor: Any) -> None:
    """Refuse what cannot run jobs."""
    submits = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    if not (submits or executor is None or (isinstance(executor, str) and executor == "serial")):
        raise InputError(
            'executor must be a concurrent.futures.Executor, a Dask Client or "serial", '
            f"not {executor!r}."
        )


class _Job:
    """A call as one object, which Dask neither searches for futures nor hashes."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._call, self._key = partial(function, *arguments), uuid.uuid4().hex

    def __call__(self) -> Any:
        return self._call()

    def __dask_tokenize__(self) -> str:
        return self._key


def run_jobs(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], executor: Any, *, long: bool
) -> Iterator[Any]:
    """Yield ``function(*job)`` for each job, in order.

    ``executor`` is a ``concurrent.futures`` executor or a Dask client; ``"serial"``; or None, for
    this machine's cores if the work is ``long`` enough to repay starting processes.
    """
    if executor is None and long and cores() > 1:
        from loky import get_reusable_executor

        executor = get_reusable_executor(cores(), env={"OPENBLAS_NUM_THREADS": "1"})
    if executor is None or executor == "serial":
        yield from (function(*job) for job in jobs)
        return
    check_executor(executor)
    futures = deque(executor.submit(_Job(function, job)) for job in jobs)
    try:
        while futures:
            yield futures.popleft().result()
    finally:
        for future in futures:
            future.cancel()


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: its sums, and so the draws, would depend on the number."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def versions() -> dict[str, str]:
    """Versions of the software that a result depends on."""
    return dict(_versions())


@cache
def _versions() -> dict[str, str]:
    from importlib.metadata import PackageNotFoundError, version

    found = {}
    for name in "bayesdemog", "numpy", "scipy", "pandas", "xarray", "numba", "pymc", "nutpie":
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found | {"python": platform.python_version()}


@contextmanager
def progress_bar(label: str, total: float, *, show: bool = True) -> Iterator[Callable[..., None]]:
    """Yield ``advance(amount=1, text=None, slow=False)``, which moves a bar on standard error.

    The bar appears only in a terminal or a notebook, and only once the work has proved long or
    a step says that it will be ``slow``.
    """
    visible = show and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    started = time.monotonic()
    bar: Any = None
    done = 0.0

    def advance(amount: float = 1, text: str | None = None, slow: bool = False) -> None:
        nonlocal bar, done
        done += amount
        if bar is None and visible and (slow or time.monotonic() - started > _PATIENCE):
            bar = _start_bar(label, total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done, description=text or label, refresh=True)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def _start_bar(label: str, total: float) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        # Notebooks redraw a line on standard error as terminals do, and need no widgets for it.
        console=Console(stderr=True, force_jupyter=False, force_terminal=True),
        redirect_stdout=False,
        redirect_stderr=False,
        transient=True,
    )
    bar.add_task(label, total=total)
    bar.start()
    return bar
