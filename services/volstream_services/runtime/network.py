"""kafka-python's network client, with larger reads.

It asks its sockets for 4 KB at a time. A snapshot then takes a thousand calls, and during a fit each of them
has to win back the GIL, which can hold up heartbeats for longer than the session timeout.
"""

import socket
from typing import Any

from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

_READ_BYTES = 256 * 1024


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


def network_client(**config: Any) -> Any:
    selector = NetworkSelector(**config)
    return KafkaNetClient(selector, _Manager(selector, **config))
