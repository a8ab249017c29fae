"""What the benchmarks share. A benchmark is a module `bench_NAME.py` with `TITLE`, `METHOD` and `run()`."""

import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Result:
    """One row of a table. `run()` yields these, or plain dicts for a table with other columns."""

    what: str
    ours: str
    baseline: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None


def best_seconds(action, repeats=5, warm_up=True):
    """The least processor time of several calls, which a busy neighbour disturbs least."""
    if warm_up:
        action()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return min(times)


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def speed_up(what, ours, baseline, baseline_name, at_least):
    ratio = baseline / ours
    peer = f"{duration(baseline)}, {baseline_name}"
    return Result(what, duration(ours), peer, f"{ratio:.3g}x as fast", f"{at_least:.4g}x", ratio >= at_least)
