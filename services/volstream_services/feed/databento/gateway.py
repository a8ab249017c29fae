"""One session with a gateway. The SDK shakes hands and subscribes; the records are handed on as bytes."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import Event

from databento import BentoError
from databento.live.protocol import DatabentoLiveProtocol

from volstream.errors import InputError
from volstream_services.feed.live import VenueError
from volstream_services.feed.live.keys import key

KEY = "DATABENTO_API_KEY"
_BUFFER_BYTES = 2**20

# Its faults are reported once, by the loop, and its debug level shows the answer to the challenge.
logging.getLogger("databento").setLevel(logging.CRITICAL)


@dataclass(frozen=True, slots=True)
class Gateway:
    host: str
    port: int
    dataset: str
    parents: Sequence[str]
    starts: dict[str, int]  # for each schema, in nanoseconds
    silence_seconds: float

    def __call__(self, deliver: Callable[[bytes], None], closed: Event) -> None:
        asyncio.run(self._read(deliver, closed))

    async def _read(self, deliver: Callable[[bytes], None], closed: Event) -> None:
        heartbeat = int(min(max(self.silence_seconds / 3, 5), 1_800))
        protocol = _Bytes(key(KEY), self.dataset, heartbeat_interval_s=heartbeat)
        protocol.deliver = deliver
        opening = asyncio.get_running_loop().create_connection(lambda: protocol, self.host, self.port)
        try:
            transport, _ = await asyncio.wait_for(opening, min(self.silence_seconds, 10))
        except OSError as error:
            raise VenueError(f"at {self.host}: {str(error) or 'no answer'}") from None
        try:
            await self._log_in(protocol)
            for schema, start in self.starts.items():
                protocol.subscribe(schema, self.parents, "parent", start)
            protocol.start()
            while not closed.is_set():
                if (await asyncio.wait([protocol.disconnected], timeout=0.1))[0]:
                    raise VenueError(f"{self.host} closed the session")
                protocol.idle_seconds += 0.1
                if protocol.idle_seconds > self.silence_seconds:
                    raise VenueError(f"{self.host} has gone silent")
        finally:
            if not protocol.disconnected.cancel():
                protocol.disconnected.exception()  # or asyncio would log it
            transport.abort()

    async def _log_in(self, protocol: DatabentoLiveProtocol) -> None:
        either: list[asyncio.Future] = [protocol.authenticated, protocol.disconnected]  # type: ignore[type-arg]
        await asyncio.wait(either, timeout=self.silence_seconds, return_when=asyncio.FIRST_COMPLETED)
        if not protocol.authenticated.done():
            raise VenueError(f"at {self.host}: the handshake was not completed")
        try:
            protocol.authenticated.result()
        except BentoError as error:
            cause = repr(str(error).replace(key(KEY), "*").replace(key(KEY)[-5:], "*")[:200])
            if "connection" in cause.lower():  # too many sessions, of which an old one of ours may be one
                raise VenueError(cause) from None
            raise InputError(f"the key in {KEY} is refused for {self.dataset}: {cause}") from None


class _Bytes(DatabentoLiveProtocol):
    """Once the session has started it makes no object of a record, which is most of the SDK's cost."""

    deliver: Callable[[bytes], None]
    idle_seconds = 0.0
    _bytes: bytearray

    def get_buffer(self, sizehint: int) -> bytearray:
        if not self.is_streaming:
            return super().get_buffer(sizehint)
        return self._bytes

    def start(self) -> None:
        self._bytes = bytearray(_BUFFER_BYTES)
        super().start()

    def buffer_updated(self, nbytes: int) -> None:
        if self.is_streaming:
            self.deliver(bytes(memoryview(self._bytes)[:nbytes]))
            self.idle_seconds = 0.0
        else:
            super().buffer_updated(nbytes)
