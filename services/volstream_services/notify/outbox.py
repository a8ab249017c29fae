"""Which alerts one webhook is owed, and how far its offsets may be committed. There is no I/O here.

A receiver that was told of an alert is owed its updates and its close, whatever the filters say of those. So
each commit notes where the oldest such alert began, and a successor reads from there to learn them again.
"""

import re
from collections import deque
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from volstream.messages.alerts import AlertMessage
from volstream_services.notify.settings import Webhook

_MOST_TOLD = 200_000  # in a partition. Beyond it the oldest is forgotten, as one that never closes would stay


class Owed(NamedTuple):
    partition: int
    offset: int
    alert: AlertMessage
    since: float  # on the monotonic clock
    began: int  # the offset at which the receiver was first owed this alert


@dataclass(slots=True)
class _Progress:
    done_before: int  # by a predecessor
    next_offset: int
    told: dict[str, int] = field(default_factory=dict)  # open alerts, oldest first, and where each began


class Outbox:
    def __init__(self, webhook: Webhook) -> None:
        self._webhook = webhook
        self._partitions: dict[int, _Progress] = {}
        self.owed: deque[Owed] = deque()

    def resume(self, partition: int, offset: int, note: str) -> int:
        """Takes up a partition from its last commit. Returns the offset from which to read."""
        found = re.fullmatch(r"1:(\d+)", note)
        start = min(int(found[1]), offset) if found else offset
        self._partitions[partition] = _Progress(offset, start)
        return start

    def take(
        self, partition: int, offset: int, alert: AlertMessage | None, now: datetime, since: float
    ) -> str | None:
        """Says why the alert is not owed, if it is new and is not. None stands for an unreadable record."""
        progress, webhook = self._partitions[partition], self._webhook
        if offset < progress.next_offset:  # the topic was made again
            progress = self._partitions[partition] = _Progress(0, offset)
        progress.next_offset, is_new = offset + 1, offset >= progress.done_before
        if alert is None:
            return None
        state, began = alert.state, progress.told.get(alert.id)
        if state == "close":
            progress.told.pop(alert.id, None)
        elif began is None and webhook.wants(alert):
            age = (now - alert.made_at).total_seconds()
            if is_new and webhook.max_age_seconds and age > webhook.max_age_seconds:
                return "too_old"
            state, began = "open", offset  # an update may be the first that the receiver hears of it
            progress.told[alert.id] = offset
            if len(progress.told) > _MOST_TOLD:
                del progress.told[next(iter(progress.told))]
        if not is_new:
            return None
        if began is None or (webhook.states and state not in webhook.states):
            return "filtered"
        self.owed.append(Owed(partition, offset, alert, since, began))
        return None

    def commits(self) -> dict[int, tuple[int, str]]:
        """For each partition, the first offset that is not yet dealt with, and the note for a successor."""
        commits = {}
        for number, progress in self._partitions.items():
            owed = [each for each in self.owed if each.partition == number]
            offset = owed[0].offset if owed else max(progress.next_offset, progress.done_before)
            oldest = next(iter(progress.told.values()), progress.next_offset)
            commits[number] = offset, f"1:{min([oldest, *(each.began for each in owed)])}"
        return commits
