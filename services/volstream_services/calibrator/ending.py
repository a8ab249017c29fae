"""How a calibrator lets go of an underlying, so that no alert stays open and no surface stands for ever."""

from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from typing import Any

from volstream.errors import InputError
from volstream.messages.alerts import AlertMessage
from volstream.messages.codec import decode, encode
from volstream.messages.keys import split_key
from volstream.messages.retirement import RETIRED, Retirement
from volstream.messages.status import StatusMessage
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.calibrator.state import CalibratorState
from volstream_services.client.history import Seeker, newest_surfaces
from volstream_services.runtime.runner.ownership import origin_of
from volstream_services.runtime.runner.role import Legacy
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import TOMBSTONE, Output, Topic


class Endings:
    def __init__(self, model: str) -> None:
        self._model = model

    def hand_over(self, state: CalibratorState, now: datetime) -> list[Output]:
        """Another partition goes on with the underlying, and finds its own alerts."""
        header = self._header(state, now) | {"state": "close", "outcome": "withdrawn"}
        closes = (
            AlertMessage(**header | {"id": each.id, "opened_at": each.opened_at} | dict(each.latest))
            for each in state.watchlist.open
        )
        return [Output(Topic.ALERTS, encode(each)) for each in closes]

    def retire(self, state: CalibratorState, order: Retirement, now: datetime) -> list[Output] | None:
        if order.model not in (None, self._model):
            return None
        status = StatusMessage(**self._header(state, now), ok=False, reason=RETIRED, cause=order.cause)
        last_words = [Output(Topic.STATUS, encode(status)), Output(Topic.SURFACES, TOMBSTONE)]
        return self.hand_over(state, now) + last_words

    def _header(self, state: CalibratorState, now: datetime) -> dict[str, Any]:
        simulated = bool(state.surface and state.surface.terms.simulated)
        header = {"underlying": state.underlying, "time": state.time or now, "simulated": simulated}
        return header | {"model": self._model, "made_at": now}

    def legacies(self, settings: Settings, only: str | None = None) -> Iterator[Legacy]:
        """From the topics alone, for when the state is lost or no calibrator runs."""

        def is_wanted(key: bytes) -> bool:
            underlying, model = split_key(key)
            return model == self._model and only in (None, underlying)

        with closing(Seeker(settings)) as seeker:
            ends = {x: span.stop for x, span in seeker.bounds(seeker.partitions(Topic.SURFACES)).items()}
            standing = self._open_alerts(seeker, only)
        found = list(newest_surfaces(settings, ends, _time_of, is_wanted)) if any(ends.values()) else []
        times = {name: time for _, name, time in sorted(found, key=lambda each: each[0])}
        now, closes = datetime.now(UTC), dict[tuple[str, int | None], list[Output]]()
        for alert, origin in standing.values():
            time = max(alert.time, times.get(alert.underlying) or alert.time)
            ending = {"state": "close", "outcome": "withdrawn", "made_at": now, "time": time}
            close = Output(Topic.ALERTS, encode(alert.model_copy(update=ending)))
            closes.setdefault((alert.underlying, origin), []).append(close)
        yield from (Legacy(name, None, outputs, origin) for (name, origin), outputs in closes.items())
        yield from (Legacy(name, CalibratorState(name, time)) for name, time in times.items() if time)

    def _open_alerts(self, seeker: Seeker, only: str | None) -> dict[str, tuple[AlertMessage, int | None]]:
        standing, closed = dict[str, tuple[AlertMessage, int | None]](), set[str]()
        for source, offsets in seeker.bounds(seeker.partitions(Topic.ALERTS)).items():
            for record in seeker.read(source, offsets.start, offsets.stop):
                with suppress(InputError):
                    alert, origin = decode(AlertMessage, record.value or b""), origin_of(record.headers)
                    if alert.model != self._model or only not in (None, alert.underlying):
                        continue
                    if alert.state != "close":
                        standing[alert.id] = alert, origin.partition if origin else None
                    elif standing.pop(alert.id, None) is None:  # it opened in a partition yet to be read
                        closed.add(alert.id)
        return {name: each for name, each in standing.items() if name not in closed}


def _time_of(record: Any) -> tuple[int, str, datetime | None]:
    time = None if record.value is None else decode(SurfaceMessage, record.value).time
    return record.timestamp, split_key(record.key)[0], time
