"""Makes the parts of the page that someone is looking at, once for all who are."""

import asyncio
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import structlog

from volstream.errors import VolstreamError
from volstream.market.snapshot import Snapshot
from volstream.messages.codec import decode
from volstream.messages.surfaces import SurfaceMessage
from volstream.surface.surface import Surface
from volstream_services.dashboard.pictures import facts
from volstream_services.dashboard.pictures.overview import overview_picture
from volstream_services.dashboard.pictures.smile import choose_expiry, smile_picture
from volstream_services.dashboard.pictures.values import Picture, as_json
from volstream_services.dashboard.snapshots import SnapshotFinder
from volstream_services.dashboard.store import Held, Market, Store
from volstream_services.runtime.clients import BrokerUnavailable

log = structlog.get_logger()

_REST_RATIO = 4  # a part waits this many times its own cost before it is made again
_MOST_PENDING = 16
_MOST_PARTS = 1000
_FORGET_SECONDS = 3
_RETRY_SECONDS = 10  # of a smile that came without its quotes


class Opened(NamedTuple):
    surface: Surface
    message: SurfaceMessage


@lru_cache(maxsize=8)
def opened(held: Held) -> Opened:
    """Raises `InputError` if the model is unknown, or its parameters are impossible."""
    message = decode(SurfaceMessage, held.record)
    return Opened(Surface.from_document(message), message)


@dataclass(slots=True)
class _Part:
    text: str | None = None
    version: Hashable = None
    due: float = 0.0
    wanted_at: float = 0.0
    pending: bool = False


class Studio:
    """Belongs to the event loop. Pricing goes to two threads, and nobody waits for it."""

    def __init__(self, store: Store, finder: SnapshotFinder, refresh_seconds: float) -> None:
        self.listeners: set[asyncio.Event] = set()  # set whenever a priced part is ready
        self._store, self._finder, self._refresh = store, finder, refresh_seconds
        self._parts: dict[Hashable, _Part] = {}
        self._threads = ThreadPoolExecutor(2, "pictures")
        self._pending, self._swept_at, self._retry_at, self._attempt = 0, 0.0, float("inf"), 0
        self._snapshot = lru_cache(maxsize=4)(self._fetch_snapshot)

    def parts(self, market: Market | None, expiry: float | None, pictures: bool) -> dict[str, str]:
        """As JSON, by name. A part that is not ready is left out; one being renewed is as it was."""
        self._sweep()
        store, pace = self._store, self._refresh
        parts = {
            "markets": self._get("markets", store.version, lambda: facts.markets_picture(store), 2 * pace)
        }
        if market is not None:
            key, held, is_loading = market.key, market.surface, store.link.state == "loading"
            parts["health"] = self._get(
                ("health", key),
                market.fit_version,
                lambda: facts.health_picture(held.summary if held else None, market.failure),
                0,
            )
            if not is_loading:  # half way through the topic, alerts that closed long ago are open
                alerts = (market.alerts_version, held)
                parts["alerts"] = self._get(
                    ("alerts", key), alerts, lambda: facts.alerts_picture(store.open_alerts(market)), pace
                )
            if pictures:
                parts["filter"] = self._get(
                    ("filter", key),
                    market.trail_version,
                    lambda: facts.filter_picture(store, market),
                    4 * pace,
                )
            if pictures and held:
                version = (held, store.link.state, self._attempt, is_loading or market.alerts_version)
                parts["smile"] = self._get(
                    ("smile", key, expiry),
                    version,
                    lambda: self._smile(market, held, expiry),
                    pace,
                    priced=True,
                )
                parts["overview"] = self._get(
                    ("overview", key), held, lambda: overview_picture(*opened(held)), 4 * pace, priced=True
                )
        return {name: text for name, text in parts.items() if text is not None}

    def _get(
        self, key: Hashable, version: Hashable, make: Callable[[], object], pace: float, priced: bool = False
    ) -> str | None:
        part, now = self._parts.setdefault(key, _Part()), time.monotonic()
        part.wanted_at = now
        if part.pending or (part.text is not None and (part.version == version or now < part.due)):
            return part.text

        def keep(text: str, cost: float) -> None:
            part.text, part.version, part.due = text, version, now + max(pace, (1 + _REST_RATIO) * cost)

        def finish(future: "asyncio.Future[tuple[str, float]]") -> None:
            part.pending, self._pending = False, self._pending - 1
            if not future.cancelled():
                keep(*future.result())
            for listener in self.listeners:
                listener.set()

        if not priced:
            keep(*_made(make))
        elif self._pending < _MOST_PENDING:
            part.pending, self._pending = True, self._pending + 1
            asyncio.get_running_loop().run_in_executor(self._threads, _made, make).add_done_callback(finish)
        return part.text

    def _sweep(self) -> None:
        now = time.monotonic()
        if now > self._retry_at:
            self._attempt, self._retry_at = self._attempt + 1, float("inf")
        if now - self._swept_at > 1 or len(self._parts) > 2 * _MOST_PARTS:
            recent = sorted(self._parts.items(), key=lambda item: -item[1].wanted_at)[:_MOST_PARTS]
            self._parts = {
                key: part for key, part in recent if part.pending or now - part.wanted_at < _FORGET_SECONDS
            }
            self._swept_at = now

    def _smile(self, market: Market, held: Held, expiry: float | None) -> Picture:
        surface, message = opened(held)
        snapshot, state = None, self._store.link.state
        with suppress(BrokerUnavailable):
            snapshot = self._snapshot(held)
        alerts = [] if state == "loading" else self._store.open_alerts(market)[: facts.MAX_LISTED_ALERTS]
        return smile_picture(surface, message, snapshot, choose_expiry(message, expiry), alerts)

    def _fetch_snapshot(self, held: Held) -> Snapshot | None:
        try:
            if self._store.link.state == "away":
                raise BrokerUnavailable("Kafka is away")
            return self._finder.find(opened(held).message)
        except BrokerUnavailable:
            self._retry_at = time.monotonic() + _RETRY_SECONDS
            raise

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def _made(make: Callable[[], object]) -> tuple[str, float]:
    """The JSON and its cost in processor time, capped so that compiling brings no long rest."""
    started = time.thread_time()
    try:
        with np.errstate(all="ignore"):
            text = as_json(make())
    except Exception as error:  # one market's bad surface must not end anybody's connection
        expected = isinstance(error, VolstreamError)
        log.warning("cannot draw a part of the page", cause=str(error)[:300], exc_info=not expected)
        text = as_json({"problem": str(error)[:300] if expected else "the message is not consistent"})
    return text, min(time.thread_time() - started, 2.0)
