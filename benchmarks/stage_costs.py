"""Both stages, driven by ready-made records. It runs under any release, so its values are plain."""

import time

from volstream_services.calibrator.settings import CalibratorSettings
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.runtime.tuning import settle_heap, tune_process
from volstream_services.snapshot.stage import SnapshotStage


def step_seconds(feeds, now, renew_seconds, passes):
    """`feeds` has each underlying's records, second by second.

    Returns both stages' times by pass, underlying and second. Work in idle time is not counted.
    """
    tune_process()
    books, calibrator = (
        SnapshotStage(),
        CalibratorStage(CalibratorSettings(filter={"renew_seconds": renew_seconds})),
    )
    calibrator.warm_up()
    settle_heap()
    return [
        [_follow(books, calibrator, name, seconds, now) for name, seconds in feeds.items()]
        for _ in range(passes)
    ]


def _follow(books, calibrator, name, seconds, now):
    book, state, times = books.start(name), calibrator.start(name), []
    for records in seconds:
        start, snapshots = time.process_time(), []
        for record in records:
            step = books.step(book, record, now)
            book, snapshots = step.state, [*snapshots, *step.outputs]
        middle = time.process_time()
        for snapshot in snapshots:
            state = calibrator.step(state, snapshot.value, now).state
        times.append((middle - start, time.process_time() - middle))
        while hasattr(calibrator, "chore") and (chore := calibrator.chore()):
            chore()
    return times
