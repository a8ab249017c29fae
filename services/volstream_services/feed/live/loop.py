"""Updates from a venue, through as many connections as it takes."""

import math
import time
from collections.abc import Generator, Iterator
from threading import Event

import structlog
from prometheus_client import CollectorRegistry, Counter, Gauge
from websockets.exceptions import WebSocketException

from volstream.errors import InputError, VolstreamError
from volstream.market.quotes import Update
from volstream_services.feed.live.driver import Driver
from volstream_services.feed.live.keys import Secrets
from volstream_services.feed.live.link import Link, wall_micros
from volstream_services.feed.live.recording import Recorder
from volstream_services.feed.live.settings import LiveSettings
from volstream_services.feed.live.venue import Renew, Venue, VenueError
from volstream_services.runtime.service import back_off

log = structlog.get_logger()

_STEADY_SECONDS = 60  # after a connection as long as this, reconnecting starts without delay again
_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 0.4, 30  # OKX allows three connections a second
_LOOK_SECONDS = 0.05


class Loop:
    def __init__(
        self,
        venue: Venue,
        settings: LiveSettings,
        stop: Event,
        registry: CollectorRegistry | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        self._venue, self._settings, self._stop = venue, settings, stop
        self._driver, self._secrets = Driver(venue), Secrets(venue.rules.keys)
        self._recorder = recorder or Recorder()

        def counter(name: str, meaning: str) -> Counter:
            return Counter(f"volstream_venue_{name}", meaning, registry=registry)

        self._is_connected = False
        connected = Gauge("volstream_venue_connected", "1 while the venue answers", registry=registry)
        connected.set_function(lambda: self._is_connected)
        self._messages = counter("messages", "Frames and replies from the venue")
        self._unreadable = counter("unreadable", "Messages that were skipped")
        self._faults = counter("faults", "Connections that were lost or refused")
        self._throttles = counter("throttles", "Requests that the venue asked to have again later")

    def updates(self, patience_seconds: float) -> Generator[Update, None, None]:
        """Gives up if the venue cannot be reached at first; once it has started, tries for ever."""
        title, give_up_at = self._venue.rules.title, time.monotonic() + patience_seconds
        delays = back_off(_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS)
        while not self._stop.is_set():
            began = time.monotonic()
            try:
                with Link(self._venue.rules, self._settings.silence_seconds, self._throttled) as link:
                    yield from self._follow(link)
            except (OSError, WebSocketException, VenueError, InputError) as error:
                cause = self._secrets.hidden(str(error))
                self._is_connected = False
                self._recorder.mark("end", cause=cause)
                self._venue.end(cause)
                if time.monotonic() - began > _STEADY_SECONDS:
                    delays = back_off(_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS)
                delay = max(next(delays), error.wait_seconds if isinstance(error, VenueError) else 0)
                if not self._venue.started and isinstance(error, InputError):
                    raise InputError(f"{title}: {cause}") from None
                if not self._venue.started and time.monotonic() + delay > give_up_at:
                    joint = " " if cause.startswith("at ") else ": "
                    raise VolstreamError(f"cannot reach {title}{joint}{cause}") from None
                if isinstance(error, Renew):
                    log.info(f"renewing the connection to {title}", cause=cause)
                else:
                    self._faults.inc()
                    log.warning(f"no connection to {title}", cause=cause, retry_seconds=delay)
                self._stop.wait(delay)

    def _follow(self, link: Link) -> Iterator[Update]:
        now = wall_micros()
        self._recorder.mark("begin", at=now)
        self._venue.begin(link, now)
        renew_at = time.monotonic() + (self._venue.rules.lifetime_seconds or math.inf)
        due = time.monotonic() + self._settings.batch_seconds
        while not self._stop.is_set():
            if message := link.next(min(due - time.monotonic(), _LOOK_SECONDS)):
                if message.data:
                    message = self._secrets.blanked(message)
                    self._messages.inc()
                self._recorder.write(message)
                if not self._driver.receive(message, link):
                    self._unreadable.inc()
                elif message.data and not message.status:  # a listing may come while the stream is down
                    self._heard()
            if time.monotonic() >= due:
                self._recorder.mark("take")
                for update in self._driver.take():
                    self._heard()
                    yield update
                due = time.monotonic() + self._settings.batch_seconds
                if due > renew_at:
                    raise Renew("it has reached its planned age")

    def _heard(self) -> None:
        if not self._is_connected:
            self._is_connected = True
            log.info(f"connected to {self._venue.rules.title}")

    def _throttled(self, seconds: float) -> None:
        self._throttles.inc()
        log.warning(f"{self._venue.rules.title} asks for fewer requests", retry_seconds=seconds)
