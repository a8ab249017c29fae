"""What the demo shows, gathered from the topics as any consumer would."""

from collections import Counter
from dataclasses import dataclass, field

from volstream.alerts.trust import not_checked
from volstream.messages.alerts import AlertMessage
from volstream.messages.codec import decode
from volstream.messages.retirement import RETIRED
from volstream.messages.status import StatusMessage
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.runtime.stage import Topic

TOPICS = (Topic.SURFACES, Topic.ALERTS, Topic.STATUS)


@dataclass(slots=True)
class Board:
    surfaces: dict[str, SurfaceMessage] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    open_alerts: dict[str, AlertMessage] = field(default_factory=dict)
    failures: dict[str, StatusMessage] = field(default_factory=dict)

    def take(self, topic: Topic, record: bytes | None) -> None:
        if record is None:  # a tombstone, whose status names the underlying
            return
        if topic is Topic.SURFACES:
            surface = decode(SurfaceMessage, record)
            self.surfaces[surface.underlying] = surface
            self.counts[surface.underlying] += 1
        elif topic is Topic.ALERTS:
            alert = decode(AlertMessage, record)
            self.open_alerts[alert.id] = alert
            if alert.state == "close":
                del self.open_alerts[alert.id]
        else:
            status = decode(StatusMessage, record)
            self.failures[status.underlying] = status
            if status.reason == RETIRED:
                self.surfaces.pop(status.underlying, None)
            if status.ok:
                del self.failures[status.underlying]

    def failure_lines(self) -> list[str]:
        return [f"{name}: no new surface: {status.cause}" for name, status in self.failures.items()]

    def alert_count(self, underlying: str | None = None) -> str:
        """The undoubted, and the doubted in brackets."""
        doubts = [x.doubt for x in self.open_alerts.values() if underlying in (None, x.underlying)]
        undoubted = doubts.count(None)
        return f"{undoubted} ({len(doubts) - undoubted} doubted)" if any(doubts) else str(undoubted)

    def unchecked_lines(self) -> list[str]:
        """For the surfaces that are untrusted as a whole. The table of expiries tells of the rest."""
        return [f"{name}: {not_checked(x.quality)}" for name, x in self.surfaces.items() if not x.trusted]
