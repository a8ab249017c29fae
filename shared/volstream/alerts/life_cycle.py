"""An alert waits out the persistence time, opens once, updates on a material change, and closes.

An alert keeps its legs for as long as they pay, even if other legs on the same wrong quote pay a little more.
"""

import hashlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from pydantic import AwareDatetime

from volstream.alerts.alert import Alert, Finding, Outcome, State
from volstream.alerts.scan import Scan
from volstream.alerts.settings import AlertSettings
from volstream.market.clock import to_micros
from volstream.surface.document import Document


class OpenAlert(Document):
    id: str
    opened_at: AwareDatetime
    first: Alert
    latest: Alert  # as last published


class WaitingAlert(Document):
    since: AwareDatetime
    alert: Alert


class Watchlist(Document):
    """The alerts of one underlying and model."""

    open: tuple[OpenAlert, ...] = ()
    waiting: tuple[WaitingAlert, ...] = ()
    opened: int = 0  # ever


class Event(NamedTuple):
    state: State
    alert: OpenAlert
    outcome: Outcome | None = None


class Advance(NamedTuple):
    watchlist: Watchlist
    events: list[Event]
    capped: int  # alerts that were due to open and had no room. They try again at the next snapshot


def advance(
    watchlist: Watchlist, scan: Scan, regimes: Sequence[Alert], model: str, settings: AlertSettings
) -> Advance:
    """`regimes` are the regime alerts that hold now. They neither wait nor count towards a cap."""
    chain, signals = scan.snapshot.chain, {alert.signal: alert for alert in regimes}
    staying, events, known = _review(watchlist.open, scan, signals, settings)
    due, waiting, capped = _admit(watchlist.waiting, scan, known, settings)
    if (excess := len(known) + len(due) - settings.max_open) > 0:  # the doubted make way
        doubted = sorted((each for each in staying if each.latest.doubt), key=lambda each: each.latest.edge)
        leaving = {each.id for each in doubted[:excess]}
        events += [Event("close", each, "withdrawn") for each in staying if each.id in leaving]
        staying = [each for each in staying if each.id not in leaving]
    announced = {each.latest.signal for each in staying}
    opening = [alert for alert in regimes if alert.signal not in announced] + due
    for number, alert in enumerate(opening, watchlist.opened):
        name = _identifier(chain.underlying, model, chain.time, number)
        staying.append(OpenAlert(id=name, opened_at=chain.time, first=alert, latest=alert))
        events.append(Event("open", staying[-1]))
    after = Watchlist(open=tuple(staying), waiting=tuple(waiting), opened=watchlist.opened + len(opening))
    return Advance(after, events, capped)


def _review(
    alerts: Sequence[OpenAlert], scan: Scan, signals: dict[str | None, Alert], settings: AlertSettings
) -> tuple[list[OpenAlert], list[Event], list[Finding]]:
    staying, events, known = [], [], []
    for each in alerts:
        is_regime = each.latest.kind == "regime"
        now = signals.get(each.latest.signal) if is_regime else scan.review(each.latest)
        if now is None:
            events.append(Event("close", each, "ended" if is_regime else scan.outcome(each.first)))
            continue
        has_changed = abs(now.edge - each.latest.edge) > settings.material_change * each.latest.edge
        if isinstance(now, Finding):
            known.append(now)
            has_changed |= now.doubt != each.latest.doubt or scan.is_overtaken(each.latest, now)
        if has_changed:
            each = each.model_copy(update={"latest": scan.describe(now) if isinstance(now, Finding) else now})
            events.append(Event("update", each))
        staying.append(each)
    return staying, events, known


def _admit(
    waiting: Sequence[WaitingAlert], scan: Scan, known: list[Finding], settings: AlertSettings
) -> tuple[list[Alert], list[WaitingAlert], int]:
    """The alerts to open, those that go on waiting, and how many were capped.

    The undoubted are admitted as if no doubted alert were open. The doubted get the places that are left.
    """
    room = max(min(settings.max_burst, settings.max_open - sum(not each.doubt for each in known)), 0)
    spare = min(room, settings.max_open - len(known))
    now, persistence = scan.snapshot.chain.time, timedelta(seconds=settings.persistence_seconds)
    seen = [(finding, each.since) for each in waiting if (finding := scan.review(each.alert)) is not None]
    limit = room + (settings.max_open if persistence else 0)
    fresh, capped = scan.search(known + [finding for finding, _ in seen], limit)
    seen += [(finding, now) for finding in fresh]
    due: list[Alert] = []
    still_waiting: list[WaitingAlert] = []
    for finding, since in sorted(seen, key=lambda each: each[0].rank):
        is_due = now - since >= persistence
        if is_due and len(due) < (spare if finding.doubt else room):
            due.append(scan.describe(finding))
            continue
        has_place = bool(persistence) and len(still_waiting) < settings.max_open
        if has_place:
            still_waiting.append(WaitingAlert(since=since, alert=scan.describe(finding)))
        capped += is_due or not has_place
    return due, still_waiting, capped


def _identifier(underlying: str, model: str, time: datetime, number: int) -> str:
    """The same in every replay of the same quotes."""
    return hashlib.blake2b(
        f"{underlying}\n{model}\n{to_micros(time)}\n{number}".encode(), digest_size=8
    ).hexdigest()
