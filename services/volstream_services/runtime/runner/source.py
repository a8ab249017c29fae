"""Notices when the source topic is no longer the one whose offsets the worker holds.

Offsets start again at zero in a topic that is deleted and made again, and would be taken for those of
records already stepped. So a bookmark names the topic's id. Where there is none, an end that lies before
the worker's position tells the same.
"""

import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import structlog
from kafka.errors import KafkaError, NoError, for_code

from volstream.market.reasons import Reason
from volstream_services.runtime.clients import open_admin
from volstream_services.runtime.runner.holdings import Partition
from volstream_services.runtime.service import Service

log = structlog.get_logger()

_CHECK_SECONDS = 1


class Layout(NamedTuple):
    topic_id: str  # a topic that is deleted and made again has another
    partitions: int


class Rewound(KafkaError):  # type: ignore[misc]
    """Ends the session: the client's own positions and epochs are those of the old topic too."""


class SourceWatch:
    def __init__(self, service: Service, topic: str, resources: ExitStack) -> None:
        self._metrics, self._topic = service.metrics, topic
        self._admin = resources.enter_context(open_admin(service.settings))
        self.layout, self._checked_at = self._describe(), time.monotonic()

    def check(self, at_once: bool = False) -> Layout:
        if at_once or time.monotonic() - self._checked_at > _CHECK_SECONDS:
            layout, self._checked_at = self._describe(), time.monotonic()
            if layout.topic_id != self.layout.topic_id:
                raise Rewound(f"{self._topic} has been deleted and made again")
            self.layout = layout
        return self.layout

    def _describe(self) -> Layout:
        (found,) = self._admin.describe_topics([self._topic])
        if (error := for_code(found["error_code"])) is not NoError:
            raise error(self._topic)
        return Layout(str(found.get("topic_id")), len(found["partitions"]))

    def is_replaced(self, partition: Partition) -> bool:
        return partition.topic_id not in (None, self.layout.topic_id)

    def outlived(
        self, partitions: Mapping[int, Partition], commits: Mapping[int, Any]
    ) -> dict[int, Partition]:
        """Kafka deletes a topic's commits with it, so these hold the only state to go on from."""
        return {
            number: each
            for number, each in partitions.items()
            if number in commits and self.is_replaced(each) and commits[number] in (None, each.committed)
        }

    def align(self, partition: Partition, first: int, end: int) -> bool:
        """Brings a partition within the topic's offsets, and says whether it had to start again."""
        place = {"topic": self._topic, "partition": partition.number, "offset": partition.next_offset}
        rewound = self.is_replaced(partition) or partition.next_offset > end
        if rewound:
            log.warning("the topic's offsets have gone back; reading it from its start", **place, end=end)
            self._metrics.reject({Reason.REWOUND: 1})
        elif partition.committed:
            self.count_unread(partition, first)
        partition.topic_id = self.layout.topic_id
        return rewound

    def count_unread(self, partition: Partition, first: int) -> None:
        """`first` is the oldest offset that the topic still holds."""
        if (count := first - partition.next_offset) > 0:
            place = {"topic": self._topic, "partition": partition.number, "offset": partition.next_offset}
            log.warning("records were deleted before they were read", **place, count=count)
            self._metrics.reject({Reason.UNREAD: count})
