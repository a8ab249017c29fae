"""Updates from Deribit, through as many connections as it takes."""

import re
import time
from collections.abc import Callable, Generator
from threading import Event

import structlog
from websockets.exceptions import InvalidURI, WebSocketException
from websockets.sync.client import connect
from websockets.uri import parse_uri

from volstream.errors import InputError, VolstreamError
from volstream.market.quotes import Update
from volstream_services.feed.deribit.session import Pace, Session, VenueError
from volstream_services.feed.deribit.settings import DeribitSettings
from volstream_services.runtime.service import back_off

log = structlog.get_logger()

_MAX_FRAME_BYTES = 32 * 2**20  # the list of contracts is one frame
_STEADY_SECONDS = 60  # after a connection as long as this, reconnecting starts without delay again
_LONGEST_DELAY_SECONDS = 30


def check_underlying(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]{2,12}(_[A-Za-z]{3,5})?", name):
        raise InputError(
            f"{name[:40]!r} is not the name of a Deribit underlying, such as BTC, ETH or SOL_USDC"
        )
    return name.upper()


def deribit_updates(
    underlying: str,
    settings: DeribitSettings,
    stop: Event,
    patience_seconds: float = 10,
    connected: Callable[[bool], object] = lambda _: None,
) -> Generator[Update, None, None]:
    """Gives up if the venue cannot be reached at first; once it has been, tries for ever."""
    host = _host(settings.deribit_url)
    pace, delays = Pace(settings.request_gap_seconds), back_off(most_seconds=_LONGEST_DELAY_SECONDS)
    give_up_at: float | None = time.monotonic() + patience_seconds
    while not stop.is_set():
        started = time.monotonic()
        try:
            with connect(
                settings.deribit_url,
                proxy=None if host in ("127.0.0.1", "localhost", "::1") else True,
                open_timeout=min(settings.silence_seconds, 10),
                close_timeout=1,
                ping_interval=None,  # the venue has heartbeats of its own
                max_size=_MAX_FRAME_BYTES,
            ) as socket:
                log.info("connected to Deribit", host=host)
                give_up_at = None
                connected(True)
                yield from Session(socket, underlying, settings, pace).updates(stop)
        except (OSError, WebSocketException, VenueError) as error:
            connected(False)
            if time.monotonic() - started > _STEADY_SECONDS:
                delays = back_off(most_seconds=_LONGEST_DELAY_SECONDS)
            delay = next(delays)
            if give_up_at is not None and time.monotonic() + delay > give_up_at:
                raise VolstreamError(f"cannot reach Deribit at {host}: {error}") from None
            log.warning("no connection to Deribit", cause=str(error), retry_seconds=delay)
            stop.wait(delay)


def _host(url: str) -> str:
    try:
        return parse_uri(url).host
    except (InvalidURI, ValueError):
        raise InputError("setting deribit_url is not a websocket address, such as wss://HOST/PATH") from None
