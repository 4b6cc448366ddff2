"""A job as it runs on a worker, and its result on the way back."""

from __future__ import annotations

import ctypes
import pickle
import platform
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


class Job:
    """A call as one object, which Dask passes on as it is instead of searching it for futures.

    A ``packed`` result is compressed, which halves a fit. Dask would pickle it in the thread that
    talks to the scheduler, and that holds up the next job.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], *, packed: bool
    ) -> None:
        self._function, self._arguments, self._packed = function, arguments, packed
        self._key = uuid.uuid4().hex

    def __call__(self) -> Any:
        """Do the work."""
        with _reusing_memory():
            result = self._function(*self._arguments)
            return _pack(result) if self._packed else result

    def __dask_tokenize__(self) -> str:
        return self._key


def _pack(result: Any) -> tuple[bytes, int]:
    import cloudpickle
    import pyarrow as pa

    pickled = cloudpickle.dumps(result)
    return pa.compress(pickled, "lz4", asbytes=True), len(pickled)


def unpack(packed: tuple[bytes, int]) -> Any:
    """The result of a packed job."""
    import pyarrow as pa

    return pickle.loads(pa.decompress(*packed, codec="lz4"))


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Let glibc keep freed memory for the length of a job.

    Dask has its workers hand memory back at once, so every array is paged in anew, which makes a
    fit half as slow again.
    """
    if (theirs := _trim_threshold()) is None:
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_TRIM_THRESHOLD, 2**27)
    mallopt(_M_MMAP_THRESHOLD, 2**25)  # the most allowed
    try:
        yield
    finally:
        mallopt(_M_TRIM_THRESHOLD, theirs)
        mallopt(_M_MMAP_THRESHOLD, 2**17)  # the default


@cache
def _trim_threshold() -> int | None:
    """The threshold that glibc read at start-up, if it was given that and no other."""
    # Not os.environ: Dask also sets it there in the process that starts its workers.
    try:
        started_with = Path("/proc/self/environ").read_bytes()
    except OSError:
        return None
    found = re.search(rb"(?:^|\0)MALLOC_TRIM_THRESHOLD_=(\d{1,9})\0", started_with)
    if not found or b"MALLOC_MMAP_THRESHOLD_" in started_with or platform.libc_ver()[0] != "glibc":
        return None
    return int(found[1])
