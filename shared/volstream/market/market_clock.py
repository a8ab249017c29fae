"""Whose sessions a chain keeps, the clock that follows from them, and when its scheduled events fall."""

from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from volstream.arrays import IntArray
from volstream.market.chain import Chain
from volstream.market.clock import from_micros, to_micros
from volstream.market.conventions import Convention, load_conventions
from volstream.market.conventions.sessions import Sessions, sessions_of
from volstream.market.reference import ScheduledEvent
from volstream.market.variance_time import CALENDAR_TIME, Clock, calendar

_DAY = timedelta(days=1)
_DAYS_BEFORE, _DAYS_BEYOND, _MOST_DAYS = 14 * _DAY, 90 * _DAY, 3660 * _DAY
_AFTER_CLOSE, _BEFORE_OPEN = timedelta(minutes=20), timedelta(minutes=90)


class Market(NamedTuple):
    rules: Convention | None
    clock: Clock  # with the market's usual weights

    @property
    def ssr(self) -> float:
        """Its usual skew-stickiness ratio. Sticky strike, where the market is not known."""
        return self.rules.ssr if self.rules else 1.0


def market_for(chain: Chain, expiries: IntArray) -> Market:
    """From the market that the quotes state, or else their file's conventions, or else the name."""
    terms, today = chain.terms, chain.time.astimezone(UTC).date()
    facts = (chain.underlying, terms.market, terms.american, terms.simulated, chain.convention)
    return _market(*facts, today, expiries[:3].tobytes(), int(expiries[-1]))


@lru_cache(maxsize=16_384)
def _market(
    underlying: str,
    stated: str | None,
    american: bool,
    simulated: bool,
    read_with: Convention | None,
    today: date,
    nearest: bytes,
    last: int,
) -> Market:
    conventions = load_conventions()
    named = conventions.find(underlying) or conventions.find(underlying.rpartition(".")[0])
    if stated:
        rules = conventions.markets.get(stated)
        if rules and named and named.zone == rules.zone:  # it knows more: that SPY is a fund, say
            rules = named
        rules = read_with if read_with and read_with.market == stated else rules
    elif simulated:
        rules = None
    elif read_with:
        rules = read_with
    elif named and american == (named.exercise == "american"):
        rules = named
    else:  # BTC is also a US fund
        name = underlying if named and named.calendar and not american else ""
        rules = _by_expiries(name, american, np.frombuffer(nearest, np.int64))
        rules = named if rules and named and named.zone == rules.zone else rules
    if rules is None:
        return Market(None, CALENDAR_TIME)
    # Whole months and half-years, so that few calendars are made.
    end = min(from_micros(last).date() + _DAYS_BEYOND, today + _MOST_DAYS)
    end = date(end.year, 6, 30) if end.month <= 6 else date(end.year, 12, 31)
    return Market(rules, usual_clock(rules, (today - _DAYS_BEFORE).replace(day=1), end))


def _by_expiries(underlying: str, american: bool, expiries: IntArray) -> Convention | None:
    """By name. An unlisted American option is on a US share if it expires when those do."""
    conventions = load_conventions()
    rules = conventions.find(underlying) or (conventions.markets["us-equity"] if american else None)
    if rules is None or rules.calendar is None:
        return None
    local = (from_micros(each).astimezone(rules.zone) for each in expiries[:3].tolist())
    ends = {rules.settles, rules.monthly_settles}
    is_listed = all(
        (each.time() in ends and each.weekday() < 5) or each == rules.settlement(each.date())
        for each in local
    )
    return rules if is_listed else None


def usual_clock(rules: Convention, first: date, last: date) -> Clock:
    """A market's clock from one day to another, with the weights of its conventions."""
    closes = rules.closes or rules.settles
    opens, closes = (rules.opens, closes) if rules.opens and rules.opens < closes else (time(), time())
    holidays, early_closes = _days_off(rules.calendar, rules.holidays, first, last)
    early_closes = tuple(each for each in early_closes if opens < each[1] < closes)
    offsets = _utc_offsets(rules.zone, first, last)
    days = calendar(first, last, opens, closes, rules.profile, offsets, holidays, early_closes)
    return Clock(rules.market, days, 0.0 if days.never_closes else rules.night, rules.closed_day)


@lru_cache(maxsize=256)
def _days_off(
    name: str | None, own: frozenset[date], first: date, last: date
) -> tuple[tuple[date, ...], tuple[tuple[date, time], ...]]:
    known = sessions_of(name) if name else Sessions(frozenset(), {})
    holidays = sorted(day for day in known.holidays | own if first <= day <= last)
    early = sorted(each for each in known.early_closes.items() if first <= each[0] <= last)
    return tuple(holidays), tuple(early)


@lru_cache(maxsize=256)
def _utc_offsets(zone: ZoneInfo, first: date, last: date) -> tuple[tuple[date, int], ...]:
    changes: list[tuple[date, int]] = []
    for day in map(date.fromordinal, range(first.toordinal(), last.toordinal() + 1)):
        minutes = (zone.utcoffset(datetime.combine(day, time(12))) or timedelta()) // timedelta(minutes=1)
        if not changes or changes[-1][1] != minutes:
            changes.append((day, minutes))
    return tuple(changes)


def event_time(event: ScheduledEvent, market: Market, now: int) -> int:
    """Quotes do not change while the market is shut, so an event of that time stays ahead until the open."""
    instant = _instant(event, market.rules)
    return instant if instant > now else market.clock.next_open(instant)


@lru_cache(maxsize=16_384)
def _instant(event: ScheduledEvent, rules: Convention | None) -> int:
    zone = rules.zone if rules else UTC
    if isinstance(event.when, time):
        return to_micros(datetime.combine(event.day, event.when, event.when.tzinfo or zone))
    if rules is None or rules.opens is None:
        return to_micros(datetime.combine(event.day + (event.when == "after_close") * _DAY, time(), zone))
    if event.when == "before_open":
        return to_micros(datetime.combine(event.day, rules.opens, zone) - _BEFORE_OPEN)
    close = rules.close(event.day) - timedelta(minutes=rules.closes_late_minutes)
    if close.date() != event.day:  # no session that day
        close = datetime.combine(event.day, rules.closes or rules.settles, zone)
    return to_micros(close + _AFTER_CLOSE)
