"""What a worker does for a partition whose state is lost, as after a reset of its offsets.

What was published is still there. So the alerts that were left open are closed, and each underlying goes on
from the time of its last product.
"""

import time

import structlog

from volstream.market.reasons import Reason
from volstream_services.runtime.runner.holdings import Lane, Partition
from volstream_services.runtime.runner.ownership import home_partition
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.runner.worker import Worker
from volstream_services.runtime.settings import Settings

log = structlog.get_logger()


def inherit(settings: Settings, role: Role, worker: Worker, count: int) -> None:
    """`count` is the number of the source's partitions."""
    cold = {number: each for number, each in worker.partitions.items() if each.is_cold}
    if role.legacies is None or not cold:
        return
    for legacy in role.legacies(settings):
        home = home_partition(legacy.underlying.encode(), count)
        # Where a partition has only been added, the old one still has the state, and closes its own alerts.
        answerable = cold.get(home if legacy.origin is None or legacy.origin >= count else legacy.origin)
        if answerable and legacy.endings and _lacks(answerable, legacy.underlying):
            worker.publish(answerable, legacy.underlying, legacy.endings)
            log.warning(
                "closing the alerts of a lost state", underlying=legacy.underlying, count=len(legacy.endings)
            )
        if legacy.state is not None and home in cold and _lacks(cold[home], legacy.underlying):
            _seed(cold[home], legacy.underlying, legacy.state)
            worker.accounts.disturb(legacy.underlying, Reason.DAMAGED_CHECKPOINT)
    # Even an empty partition gets a bookmark, or every start would read the topics again.
    for partition in cold.values():
        partition.is_cold, partition.unmarked = False, True


def _lacks(partition: Partition, underlying: str) -> bool:
    return underlying not in partition.lanes or partition.lanes[underlying].is_cold


def _seed(partition: Partition, underlying: str, state: object) -> None:
    now = time.time()
    fresh = Lane(underlying, state, partition.next_offset - 1, now, now, proven=True)
    lane = partition.lanes.setdefault(underlying, fresh)
    lane.state, lane.is_cold, lane.unsaved = state, False, True
