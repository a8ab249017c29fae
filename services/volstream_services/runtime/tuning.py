"""Settings of the whole process, for a service that moves megabytes many times a second."""

import ctypes
import gc
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    """Call it before any thread starts."""
    # Kafka's I/O threads wait this long for the GIL at every system call while a step runs.
    sys.setswitchinterval(0.001)
    if platform.libc_ver()[0] == "glibc":
        # Left alone, malloc returns each freed snapshot to the system, and pays in page faults for the next.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 16 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 48 * 2**20)
        mallopt(_M_ARENA_MAX, 1)


@contextmanager
def collector_paused() -> Iterator[None]:
    """For loading thousands of states, which make no garbage: collections would take half the time."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def settle_heap() -> None:
    """Call it after warming up, or each full collection pauses a step to walk the compiler's objects."""
    gc.collect()
    gc.freeze()
