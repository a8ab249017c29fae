"""kafka-python's network client, with larger reads, a limit on every wait, and no needless one.

It asks its sockets for 4 KB at a time. A snapshot then takes a thousand calls, and during a fit each of them
has to win back the GIL, which can hold up heartbeats for longer than the session timeout.

Some of its blocking calls, such as `partitions_for_topic`, have no time limit, and wait for ever if the task
that should answer them has died.

Its poll overlooks records that land while it sends the next fetch, and then sits out a tenth of a second.

Its producer learns of topics one at a time, as it first writes to them, and waits as long between two.
"""

import socket
import threading
from collections.abc import Iterable
from typing import Any

from kafka.consumer.fetcher import Fetcher
from kafka.errors import KafkaError
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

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


def wakeful(consumer: Any) -> Any:
    consumer._fetcher.__class__ = _WakefulFetcher
    return consumer


def expect_topics(producer: Any, names: Iterable[str]) -> None:
    """Has it ask about all of them now, in the background."""
    for name in names:
        producer._sender.add_topic(name)


def network_client(**config: Any) -> Any:
    selector = _Selector(**config)
    return KafkaNetClient(selector, _Manager(selector, **config))
