"""kafka-python's network client, with larger reads, a limit on every wait, and no needless one.

It asks its sockets for 4 KB at a time. A snapshot then takes a thousand calls, and during a fit each of them
has to win back the GIL, which can hold up heartbeats for longer than the session timeout.

Some of its blocking calls, such as `partitions_for_topic`, have no time limit, and wait for ever if the task
that should answer them has died.

Its poll overlooks records that land while it sends the next fetch, and then sits out a tenth of a second.

Its producer learns of topics one at a time, as it first writes to them, and waits as long between two.

It expands a compressed batch whole, however large that makes it.
"""

import socket
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from kafka.consumer.fetcher import Fetcher
from kafka.errors import KafkaError
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch
from kafka.record.util import decode_varint

from volstream_services.runtime.inflation import OVERSIZED, inflate

_READ_BYTES = 256 * 1024
LONGEST_WAIT_SECONDS = 45  # above every time limit that this project gives the client


class _LargeReads(socket.socket):
    __slots__ = ()

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        return super().recv(max(size, _READ_BYTES), flags)


class _Manager(KafkaConnectionManager):  # type: ignore[misc]
    async def _build_transport(self, *arguments: Any, **options: Any) -> Any:
        transport = await super()._build_transport(*arguments, **options)
        if type(getattr(transport, "_sock", None)) is socket.socket:  # TLS reads a record at a time anyway
            transport._sock.__class__ = _LargeReads
        return transport


class _Selector(NetworkSelector):  # type: ignore[misc]
    def run(self, call: Any, *arguments: Any) -> Any:
        """Every blocking call of a consumer or an admin client comes through here."""
        if getattr(self, "_io_thread", None) in (None, threading.current_thread()):
            return super().run(call, *arguments)
        done = threading.Event()
        future = self.call_soon_with_future(call, *arguments)
        future.add_both(lambda _: done.set())
        if not done.wait(LONGEST_WAIT_SECONDS):
            # Not KafkaTimeoutError, which a poll would swallow.
            raise KafkaError(f"the client gave no answer to {getattr(call, '__name__', 'a call')}")
        if future.exception is not None:
            raise future.exception
        return future.value


class _WakefulFetcher(Fetcher):  # type: ignore[misc]
    async def _clean_done_fetch_futures(self) -> None:
        if not self._completed_fetches:  # a finished future is what wakes the poll
            await super()._clean_done_fetch_futures()


class _BoundedBatch(DefaultRecordBatch):  # type: ignore[misc]
    _buffer: bytearray
    _pos: int
    limit = 0
    expanded = 0

    def __iter__(self) -> Iterator[Any]:
        data = inflate(self.compression_type, memoryview(self._buffer)[self._pos :], self.limit)
        self.expanded = len(data)
        if len(data) > self.limit:
            return self._stand_ins(_first_key(data))
        self._buffer, self._pos, self._decompressed = data, 0, True
        return self

    def _stand_ins(self, key: bytes | None) -> Iterator[Any]:
        for offset in range(self.base_offset, self.base_offset + self.records_count):
            yield DefaultRecord(0, offset, self.max_timestamp, self.timestamp_type, key, OVERSIZED, [])
            key = None


def _first_key(data: bytearray) -> bytes | None:
    with suppress(IndexError, ValueError):
        value = position = 0
        for _ in ("length", "attributes", "time", "offset", "the key's length"):
            value, position = decode_varint(data, position)
        return bytes(data[position : position + min(value, 256)]) if value > 0 else None
    return None


class _BoundedBatches:
    """Those of one fetch. Once they have expanded to a quarter of the limit, the rest are fetched again."""

    def __init__(self, records: Any, limit: int) -> None:
        self._records, self._limit = records, limit
        self._compressed: list[_BoundedBatch] = []
        self._expanded = 0

    def next_batch(self) -> Any:
        self._expanded += self._compressed.pop().expanded if self._compressed else 0
        batch = self._records.next_batch() if self._expanded < self._limit // 4 else None
        if isinstance(batch, DefaultRecordBatch) and batch.compression_type:
            batch = _BoundedBatch(batch._buffer)
            batch.limit = self._limit
            self._compressed.append(batch)
        return batch


def wakeful(consumer: Any, most_batch_bytes: int) -> Any:
    def partition_records(offset: int, source: Any, records: Any, *rest: Any, **options: Any) -> Any:
        bounded = _BoundedBatches(records, most_batch_bytes)
        return Fetcher.PartitionRecords(offset, source, bounded, *rest, **options)

    consumer._fetcher.__class__ = _WakefulFetcher
    consumer._fetcher.PartitionRecords = partition_records
    return consumer


def keep_joining(consumer: Any) -> None:
    """For the start of a rebalance. If new metadata caused it and the join outlasts one poll, the client
    forgets that it was joining, and never delivers the assignment.
    """
    consumer._coordinator.request_rejoin()


def expect_topics(producer: Any, names: Iterable[str]) -> None:
    """Has it ask about all of them now, in the background."""
    for name in names:
        producer._sender.add_topic(name)


def network_client(**config: Any) -> Any:
    selector = _Selector(**config)
    return KafkaNetClient(selector, _Manager(selector, **config))
