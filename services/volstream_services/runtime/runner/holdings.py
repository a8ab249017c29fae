"""What a worker holds: partitions, and within each a lane for every underlying."""

import time
from collections import deque
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from volstream_services.runtime.runner.bookmark import Refused
from volstream_services.runtime.runner.ownership import Claim, Headers
from volstream_services.runtime.stage import Topic

_BOOKKEEPING_BYTES = 256


class Record(NamedTuple):
    offset: int
    value: bytes
    whole: bool = False
    written_at: int = 0  # in milliseconds

    @property
    def weight(self) -> int:
        """What it counts towards the buffer. Whole records do not pile up: a lane has at most one."""
        return 0 if self.whole else len(self.value) + _BOOKKEEPING_BYTES


class Outgoing(NamedTuple):
    topic: Topic
    key: bytes | None
    value: bytes | None
    headers: Headers | None = None


@dataclass(slots=True, eq=False)
class Lane:
    """One underlying. Times are seconds since 1970, because they outlive the process."""

    underlying: str
    state: Any
    done: int  # the offset of the last record that `state` reflects
    arrived_at: float
    published_at: float  # until it has published, when it was first seen
    queue: deque[Record] = field(default_factory=deque)
    proven: bool = False  # the stage has accepted a record for it
    is_cold: bool = False  # its checkpoint was damaged
    claim: Claim | None = None
    told_quiet: bool = False
    unsaved: bool = True  # the next commit must carry its checkpoint
    replay_from: int | None = None  # the offset of the first record stepped since its checkpoint
    replay_since: float = 0  # when that record was stepped
    replay_seconds: float = 0  # of work since its checkpoint
    served_at: float = 0
    saved_offset: int | None = None  # of its checkpoint, in the state topic
    event_time: datetime | None = None
    gauges: dict[str, tuple[float, float]] = field(default_factory=dict)  # the value, and when it was set


@dataclass(slots=True, eq=False)
class Partition:
    """Work that is not yet committed waits here, so it goes when the partition does."""

    number: int
    state_partition: int
    next_offset: int
    screened: int = 0  # every record before this offset has been either given a lane or refused
    committed: tuple[int, str] | None = None  # the group's offset and its metadata
    refused: Refused | None = None
    topic_id: str | None = None
    is_cold: bool = False  # some or all of its state is lost
    unmarked: bool = False  # it needs a commit, even with nothing else to write
    seat_offset: int | None = None  # to commit with the word that it has moved to another topic
    index_offset: int | None = None  # of the index of its checkpoints, if it needs one
    heard_at: int | None = None  # a millisecond after its last record was written
    lanes: dict[str, Lane] = field(default_factory=dict)
    queued_bytes: int = 0
    outbox: list[Outgoing] = field(default_factory=list)
    quoted_at: list[datetime] = field(default_factory=list)  # of each product in the outbox
    forgotten: list[str] = field(default_factory=list)
    end_offset: int = 0
    horizon: tuple[int, float] | None = None  # an end offset not yet reached, and when it was the end
    complete_at: float = 0  # everything written before this time has been read

    @property
    def resume_offset(self) -> int:
        """Lanes advance unevenly, so a successor starts at the oldest record that any has yet to step."""
        waiting = (lane.queue[0].offset for lane in self.lanes.values() if lane.queue)
        return min(waiting, default=self.next_offset)

    @property
    def replay_from(self) -> int | None:
        starts = (lane.replay_from for lane in self.lanes.values() if lane.replay_from is not None)
        return min(starts, default=None)

    def take(self, lane: Lane, count: int) -> list[Record]:
        """The lane's next records, which now count as stepped."""
        records = [lane.queue.popleft() for _ in range(count)]
        self.queued_bytes -= sum([record.weight for record in records])
        lane.done = records[-1].offset
        if lane.replay_from is None:
            lane.replay_from, lane.replay_since, lane.replay_seconds = records[0].offset, time.time(), 0
        return records

    @property
    def resume_time(self) -> int | None:
        waiting = (lane.queue[0].written_at for lane in self.lanes.values() if lane.queue)
        return min(waiting, default=self.heard_at)

    def call_in_checkpoints(self, stepped_before: float) -> None:
        """A successor replays in silence only up to the resume offset, so a lane beyond it cannot wait."""
        limit = self.resume_offset
        for lane in self.lanes.values():
            if lane.replay_from is not None:
                lane.unsaved |= lane.done >= limit or lane.replay_since <= stepped_before

    @property
    def changed(self) -> bool:
        moved = self.committed is not None and self.committed[0] != self.resume_offset
        moved |= self.unmarked
        return bool(moved or self.outbox or self.forgotten or any(x.unsaved for x in self.lanes.values()))

    @property
    def lag(self) -> int:
        queued = sum(len(lane.queue) for lane in list(self.lanes.values()))
        return max(0, self.end_offset - self.next_offset) + queued

    def drop_waiting(self) -> int:
        """Returns how many records that was."""
        waiting = sum(len(lane.queue) for lane in self.lanes.values())
        for lane in self.lanes.values():
            lane.queue.clear()
        return waiting

    def rewind(self) -> None:
        """For a topic whose offsets have started again. The states stand."""
        for lane in self.lanes.values():
            lane.done, lane.replay_from, lane.unsaved = -1, None, True
        self.next_offset = self.screened = self.queued_bytes = self.end_offset = 0
        self.horizon, self.is_cold, self.unmarked = None, True, True

    def note_end(self, end_offset: int, at: float) -> None:
        self.end_offset = end_offset
        if self.horizon and self.next_offset >= self.horizon[0]:
            self.complete_at, self.horizon = self.horizon[1], None
        if self.next_offset >= end_offset:
            self.complete_at, self.horizon = at, None
        elif self.horizon is None:
            self.horizon = (end_offset, at)
