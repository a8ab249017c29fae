"""The page's WebSocket.

The page says what it is looking at, and gets the parts that have changed. It must return each frame's receipt
before it gets another. So nothing queues: a slow page skips to the newest, and a stalled one holds one frame.
"""

import asyncio
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette import status
from starlette.websockets import WebSocket, WebSocketDisconnect

from volstream_services.dashboard.pictures.values import as_json
from volstream_services.dashboard.settings import DashboardSettings
from volstream_services.dashboard.store import Key, Store
from volstream_services.dashboard.studio import Studio

MAX_REQUEST_BYTES = 4096
_RECEIPT_SECONDS = 60
_HEARTBEAT_SECONDS = 2
_LOOK_SECONDS = 0.2
_SHORTEST_GAP_SECONDS = 0.02  # between two frames, and between two requests


class View(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    number: int = Field(0, ge=0, lt=2**53, description="Frames carry it, so that the page can tell late ones")
    underlying: str | None = None
    model: str | None = None
    expiry: float | None = None
    pictures: bool = Field(True, description="False while the page is hidden")


class Request(BaseModel):
    view: View | None = None
    receipt: str | None = None


@dataclass(frozen=True, slots=True)
class Hub:
    store: Store
    studio: Studio
    settings: DashboardSettings

    async def serve(self, socket: WebSocket) -> None:
        await socket.accept()
        if len(self.studio.listeners) >= self.settings.max_connections:
            await socket.close(status.WS_1013_TRY_AGAIN_LATER, "the dashboard has its most connections")
            return
        session = _Session(self, socket)
        self.studio.listeners.add(session.wake)
        tasks = [asyncio.create_task(each) for each in (session.listen(), session.speak())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            with suppress(WebSocketDisconnect, RuntimeError, TimeoutError):  # the other end has gone
                await asyncio.wait_for(socket.close(status.WS_1008_POLICY_VIOLATION, done.pop().result()), 1)
        finally:
            self.studio.listeners.discard(session.wake)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


class _Session:
    """Each of its two loops ends with the reason for closing."""

    def __init__(self, hub: Hub, socket: WebSocket) -> None:
        self.wake, self._received = asyncio.Event(), asyncio.Event()
        self._hub, self._socket = hub, socket
        self._view: View | None = None
        self._receipt = ""
        self._sent: dict[str, str] = {}
        self._key: Key | None = None

    async def listen(self) -> str:
        while True:
            try:
                request = Request.model_validate_json(await self._socket.receive_text())
            except (ValidationError, KeyError):
                return "expected JSON text with a view or a receipt"
            if request.receipt == self._receipt:
                self._received.set()
            if request.view:
                self._view, self._sent = request.view, {}
                self.wake.set()
            await asyncio.sleep(_SHORTEST_GAP_SECONDS)

    async def speak(self) -> str:
        while True:
            parts = await self._changes()
            self._receipt = secrets.token_hex(6)
            self._received.clear()
            try:
                async with asyncio.timeout(_RECEIPT_SECONDS):
                    await self._socket.send_text(self._frame(parts))
                    await self._received.wait()
            except TimeoutError:
                return f"no receipt came in {_RECEIPT_SECONDS} s"

    async def _changes(self) -> dict[str, str]:
        """Waits for some, but no longer than a heartbeat."""
        deadline = time.monotonic() + _HEARTBEAT_SECONDS
        while True:
            self.wake.clear()
            changed = {name: text for name, text in self._parts().items() if self._sent.get(name) != text}
            if changed or time.monotonic() > deadline:
                self._sent |= changed
                return changed
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_SECONDS):
                    await self.wake.wait()

    def _parts(self) -> dict[str, str]:
        store, view = self._hub.store, self._view
        link = store.link._asdict() | {
            "unreadable": store.unreadable,
            "stale_seconds": self._hub.settings.stale_seconds,
        }
        if view is None:
            return {"link": as_json(link)}
        market = store.find(view.underlying, view.model)
        if (key := market.key if market else None) != self._key:
            self._key, self._sent = key, {}
        return {"link": as_json(link)} | self._hub.studio.parts(market, view.expiry, view.pictures)

    def _frame(self, parts: dict[str, str]) -> str:
        head = {
            "receipt": self._receipt,
            "now": round(1000 * time.time()),
            "view": self._view and self._view.number,
            "market": self._key and self._key._asdict(),
        }
        body = ",".join(f'"{name}":{text}' for name, text in parts.items())
        return f'{as_json(head)[:-1]},"parts":{{{body}}}}}'
