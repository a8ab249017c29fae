"""Publishing a feed's updates."""

import math
import time
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from threading import Event

import structlog

from volstream.market.clock import rfc3339
from volstream.market.quotes import Update
from volstream.messages.quotes import update_records
from volstream_services.runtime.publisher import Publisher
from volstream_services.runtime.service import Service
from volstream_services.runtime.stage import Topic

log = structlog.get_logger()

_HANDOVER_SECONDS = 0.005  # for Kafka's thread to send an update, before making the next one takes the GIL


def paced(
    marked: Iterable[tuple[Update, bool]], speed: float, stop: Event, max_pause_seconds: float = math.inf
) -> Iterator[tuple[Update, bool]]:
    """Each update when it is due. The schedule runs from the first, so the cost of a step does not add up."""
    due, newest = 0.0, None
    for update, cut in marked:
        if newest is None:
            due, newest = time.monotonic(), update.time
        elif update.time > newest:  # the mark that closes an underlying's interval bears an earlier time
            due += min((update.time - newest).total_seconds() / speed, max_pause_seconds)
            newest = update.time
        pause = max(due - time.monotonic(), 0)
        if stop.wait(pause):
            return
        yield update, cut
        if pause > 10 * _HANDOVER_SECONDS:
            stop.wait(_HANDOVER_SECONDS)


def send(service: Service, marked: Iterable[tuple[Update, bool | None]]) -> None:
    """An update comes with whether to cut a snapshot after it, or with None if the feed is live."""
    quotes = 0
    span: dict[str, str] = {}
    with Publisher(service) as publisher:
        for update, cut in marked:
            for record in update_records(update, datetime.now(UTC), cut, replayed=cut is not None):
                publisher.publish(Topic.QUOTES, update.underlying, record)
            if not span:
                span["first"] = rfc3339(update.time)
                log.info("sending quotes", simulated=update.terms.simulated, **span)
            quotes, span["last"] = quotes + len(update.quotes), rfc3339(update.time)
    log.info("sent quotes", quotes=quotes, **span)
