"""Fetches the snapshot that a surface was fitted to.

Snapshots are large and come every second, so none is read until someone looks at its smile. Those of one
underlying are in order of time, and the wanted one is usually the last that was sent before the surface was
made: the search strides back from there, and then bisects.
"""

import threading
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from kafka.errors import KafkaError

from volstream.errors import InputError
from volstream.market.snapshot import Snapshot
from volstream.messages.snapshots import SnapshotHeader, decode_snapshot, read_header
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.client.history import Seeker
from volstream_services.dashboard.changes import ChainRebuilder
from volstream_services.runtime.clients import BrokerUnavailable
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic

MAX_SEARCH_BYTES = 128 * 2**20
_CLOCK_SKEWS = (timedelta(seconds=2), timedelta(minutes=5))  # by which the snapshots' host may be ahead
_NEVER = datetime.min.replace(tzinfo=UTC)


class SnapshotFinder:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._lock = settings, threading.Lock()
        self._seeker: Seeker | None = None
        self._rebuilder = ChainRebuilder()

    def find(self, surface: SurfaceMessage) -> Snapshot | None:
        """None if the topic no longer holds it. Raises `BrokerUnavailable`."""
        with self._lock:
            try:
                self._seeker = self._seeker or Seeker(self._settings)
                if surface.heartbeat_seconds:
                    return self._rebuilder.snapshot(self._seeker, surface)
                record = _find(self._seeker, surface)
            except (KafkaError, BrokerUnavailable) as error:
                self.close()
                raise BrokerUnavailable(f"cannot read the snapshots: {error}") from None
        with suppress(InputError):
            return decode_snapshot(record)[0] if record else None
        return None

    def close(self) -> None:
        if self._seeker:
            self._seeker.close()
        self._seeker = None


def _find(seeker: Seeker, surface: SurfaceMessage) -> bytes | None:
    source = seeker.home(Topic.SNAPSHOTS, surface.underlying.encode())
    offsets = seeker.bounds([source])[source]
    low = offsets.start
    for skew in (timedelta(0), *_CLOCK_SKEWS):
        after = seeker.offset_after(source, surface.made_at + skew)
        high = offsets.stop if after is None else min(after, offsets.stop)
        if record := _search(seeker, source, surface, low, high):
            return record
        low = high
    return None


def _search(seeker: Seeker, source: Any, surface: SurfaceMessage, low: int, high: int) -> bytes | None:
    key, wanted = surface.underlying.encode(), _place(surface)
    stride, budget = 2, MAX_SEARCH_BYTES
    while low < high:
        start = max(high - stride, (low + high) // 2)
        for record in seeker.read(source, start, high):
            budget -= len(record.value or b"")
            if budget < 0:
                return None
            if record.key == key and (place := _place_of(record)):
                if place == wanted:
                    return record.value
                if place < wanted:
                    low = record.offset + 1
                break
        if low <= start:
            high, stride = start, 2 * stride
    return None


def _place_of(record: Any) -> tuple[datetime, datetime] | None:
    with suppress(InputError):
        return _place(read_header(record.value or b""))
    return None


def _place(message: SurfaceMessage | SnapshotHeader) -> tuple[datetime, datetime]:
    """A book may change twice within one event time."""
    return message.time, message.quoted_at or _NEVER
