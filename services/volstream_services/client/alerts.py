"""The alerts that are open, and every change from then on."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from volstream.errors import InputError
from volstream.messages.alerts import AlertMessage
from volstream.messages.codec import decode
from volstream_services.client.subscription import AgeFrom, Subscription, Underlyings, age_fault, message_age
from volstream_services.runtime.settings import load_settings
from volstream_services.runtime.stage import Topic


class AlertSubscription(Subscription[AlertMessage]):
    """Made by `subscribe_alerts`. `open` holds, by id, the alerts that were yielded and have not closed."""

    topic = Topic.ALERTS

    def _start(self) -> None:
        self.open: dict[str, AlertMessage] = {}
        standing: dict[str, AlertMessage] = {}
        for alert in self._parse(self._backlog()):
            _apply(standing, alert)
        self._unseen = deque(sorted(standing.values(), key=lambda alert: alert.rank))

    def _next(self, wait_seconds: float) -> AlertMessage | None:
        if not self._unseen:
            self._unseen += self._parse(self._arrivals(wait_seconds))
        while self._unseen:
            alert = self._unseen.popleft()
            # However late it is, a close must reach whoever saw the alert open.
            if alert.id in self.open if alert.state == "close" else self._is_recent(alert):
                _apply(self.open, alert)
                return alert
        return None

    def _is_recent(self, alert: AlertMessage) -> bool:
        return not age_fault(message_age(alert, self._age_from), self._max_age)

    def _parse(self, records: Iterable[Any]) -> Iterator[AlertMessage]:
        for record in records:
            if self._follows((record.key or b"").decode(errors="replace")):
                try:
                    alert = decode(AlertMessage, record.value or b"")
                except InputError as error:
                    self._pass_over(record, error)
                    continue
                if alert.model == self._model:
                    yield alert


def _apply(standing: dict[str, AlertMessage], alert: AlertMessage) -> None:
    if alert.state == "close":
        standing.pop(alert.id, None)
    else:
        standing[alert.id] = alert


def subscribe_alerts(
    underlyings: Underlyings = None,
    *,
    model: str = "lvg",
    max_age_seconds: float | None = None,
    age_from: AgeFrom = "time",
    **settings: Any,
) -> AlertSubscription:
    """The alerts that are open, and then each open, update and close.

    The undoubted come first, by edge. An open or update older than `max_age_seconds` is left out.
    """
    return AlertSubscription(underlyings, model, max_age_seconds, age_from, load_settings(**settings))


def open_alerts(
    underlyings: Underlyings = None,
    *,
    model: str = "lvg",
    max_age_seconds: float | None = None,
    age_from: AgeFrom = "time",
    **settings: Any,
) -> list[AlertMessage]:
    """Connects once, for the alerts that are open now: the undoubted first, and then by edge."""
    with AlertSubscription(
        underlyings, model, max_age_seconds, age_from, load_settings(**settings)
    ) as alerts:
        return list(filter(alerts._is_recent, alerts._unseen))
