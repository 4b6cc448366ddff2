"""Score studies in other processes, so that one that stalls or dies does not end the run."""

import multiprocessing
import signal
from collections.abc import Iterable, Iterator
from multiprocessing.connection import Connection, wait

from tests.field.fieldwork import draw_study
from tests.field.scoring import describe, score

STALL = 60  # CPU seconds


def serve(pipe: Connection, limit: float) -> None:
    while (seed := pipe.recv()) is not None:
        study = draw_study(seed)
        # Unhandled, these signals end the process even in compiled code. The second is for a hang.
        signal.setitimer(signal.ITIMER_PROF, limit)
        signal.setitimer(signal.ITIMER_REAL, 20 * limit)
        row = score(study)
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.setitimer(signal.ITIMER_REAL, 0)
        pipe.send(row)


def score_all(seeds: Iterable[int], jobs: int, limit: float = STALL) -> Iterator[dict]:
    context, waiting, busy = multiprocessing.get_context("spawn"), iter(seeds), {}

    def assign(pipe=None, process=None):
        seed = next(waiting, None)
        if pipe is None and seed is not None:
            pipe, far_end = context.Pipe()
            process = context.Process(target=serve, args=(far_end, limit))
            process.start()
            far_end.close()
        if pipe is not None:
            pipe.send(seed)
        if seed is not None:
            busy[pipe] = process, seed

    try:
        for _ in range(jobs):
            assign()
        while busy:
            pipe = wait(list(busy))[0]
            process, seed = busy.pop(pipe)
            try:
                row = pipe.recv()
            except (EOFError, ConnectionError):
                process.join()
                if -process.exitcode in (signal.SIGPROF, signal.SIGALRM):
                    row = describe(draw_study(seed), "stalled", f"over {limit} CPU seconds")
                else:
                    row = describe(draw_study(seed), "crashed", f"exit code {process.exitcode}")
                assign()
            else:
                assign(pipe, process)
            yield row
    finally:
        for process, _ in busy.values():
            process.kill()
