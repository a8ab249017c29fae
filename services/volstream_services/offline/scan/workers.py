"""Work shared among processes, where the death of one costs only the task that it held.

The standard library's pools cannot say which task that was: they fail every pending one, or wait for ever.
Workers start afresh, as forking is unsafe once polars has started its threads.
"""

import math
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from volstream.errors import VolstreamError
from volstream_services.runtime.tuning import tune_process

Task = TypeVar("Task")
Result = TypeVar("Result")

# More threads would only compete, and could change the order of a sum.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")


class Death(NamedTuple):
    cause: str


def usable_cores(cpu_limit: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """A container sees all of its host's cores, but may be allowed only a few."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, cpu_limit.read_text().split())
        return min(cores, math.ceil(quota / period))
    return cores


def in_workers(
    work: Callable[[Task], Result], tasks: Sequence[Task], count: int
) -> Generator[tuple[Task, Result | Death], None, None]:
    """Each task with its result, as they finish. Closing the iterator ends every worker."""
    waiting, workers = list(reversed(tasks)), dict[Connection, _Worker]()
    held: dict[Connection, Task] = {}
    try:
        while waiting or held:
            while len(workers) < min(count, len(waiting) + len(held)):
                worker = _Worker()
                workers[worker.link] = worker
                worker.send(work)
            answering = wait(list(workers))
            for link in [link for link in workers if link in answering]:
                reply = workers[link].receive()
                if link in held:
                    yield held.pop(link), reply
                elif isinstance(reply, Death):
                    raise VolstreamError(f"a worker could not start: it {reply.cause}")
                if waiting and not isinstance(reply, Death):
                    held[link] = waiting.pop()
                    workers[link].send(held[link])
                else:
                    workers.pop(link).end()
    finally:
        for worker in workers.values():
            worker.end()


class _Worker:
    """It has its own session, so that Ctrl-C reaches only the parent, which then ends it."""

    def __init__(self) -> None:
        self.link, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )

    def send(self, message: object) -> None:
        with suppress(ConnectionError):  # `receive` will tell of its death
            self.link.send(message)

    def receive(self) -> Any:
        try:
            return self.link.recv()
        except (EOFError, OSError):
            code = self._process.wait()
        if code == -signal.SIGKILL:
            return Death("was killed, perhaps for lack of memory")
        return Death(
            f"died of signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"ended with status {code}"
        )

    def end(self) -> None:
        with self._process, self.link:
            self._process.kill()


def _serve(link: Connection) -> None:
    tune_process()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        work = link.recv()
        link.send("ready")
        while True:
            link.send(work(link.recv()))


def _end_with_parent() -> None:
    """Standard input closes however the parent ends, even in the middle of a long task."""
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
