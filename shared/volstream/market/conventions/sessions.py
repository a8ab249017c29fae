"""Holidays and half-days, from exchange-calendars.

That library imports pandas and takes seconds to build a calendar, so its answers go to the user's cache.
"""

import json
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import cache
from importlib.metadata import version
from pathlib import Path
from urllib.parse import quote

from platformdirs import user_cache_path

from volstream.errors import InputError

_CACHE_VERSION = 2
_FIRST_DAY, _LAST_DAY = date(1990, 1, 1), date(2050, 12, 31)
_SATURDAY = 5
_FIXED_YEARS = 10  # a date that was closed in each of so many years is a fixed holiday


@dataclass(frozen=True, slots=True)
class Sessions:
    """After `last_day`, where the calendar ends, only the holidays with a fixed date are known."""

    holidays: frozenset[date]
    early_closes: dict[date, time]
    last_day: date = _LAST_DAY

    def is_open(self, day: date) -> bool:
        return day.weekday() < _SATURDAY and day not in self.holidays


@cache
def sessions_of(calendar: str) -> Sessions:
    name = f"{quote(calendar, safe='')}-{version('exchange-calendars')}.v{_CACHE_VERSION}.json"
    path = user_cache_path("volstream") / "calendars" / name
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        return _load(path)
    sessions = _build(calendar)
    with suppress(OSError):  # a read-only home only costs time
        _save(sessions, path)
    return sessions


def _load(path: Path) -> Sessions:
    stored = json.loads(path.read_text())
    early = {date.fromisoformat(day): time.fromisoformat(at) for day, at in stored["early_closes"].items()}
    holidays = frozenset(map(date.fromisoformat, stored["holidays"]))
    return Sessions(holidays, early, date.fromisoformat(stored["last_day"]))


def _save(sessions: Sessions, path: Path) -> None:
    stored = {
        "version": _CACHE_VERSION,
        "last_day": str(sessions.last_day),
        "holidays": sorted(map(str, sessions.holidays)),
        "early_closes": {str(day): str(at) for day, at in sessions.early_closes.items()},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
        json.dump(stored, draft)
    Path(draft.name).replace(path)


def _build(name: str) -> Sessions:
    import exchange_calendars

    try:
        kind = type(exchange_calendars.get_calendar(name))
    except exchange_calendars.errors.InvalidCalendarName:
        raise InputError(f"exchange-calendars has no calendar {name!r}; XNYS and XEUR are examples") from None
    first = max(_FIRST_DAY, kind.bound_min().date()) if kind.bound_min() else _FIRST_DAY
    last = min(_LAST_DAY, kind.bound_max().date()) if kind.bound_max() else _LAST_DAY
    calendar = kind(start=str(first), end=str(last))
    days = (first + timedelta(days=offset) for offset in range((last - first).days + 1))
    holidays = {day for day in days if day.weekday() < _SATURDAY} - set(calendar.sessions.date)
    closes = (close.tz_convert(calendar.tz) for close in calendar.closes[calendar.early_closes])
    early_closes = {close.date(): close.time() for close in closes}
    return Sessions(frozenset(holidays | _fixed_holidays(holidays, last)), early_closes, last)


def _fixed_holidays(holidays: set[date], last: date) -> set[date]:
    """Those that fall after the calendar's `last` day."""
    fixed = set()
    for month, day in {(each.month, each.day) for each in holidays} - {(2, 29)}:
        past = (date(last.year - back, month, day) for back in range(_FIXED_YEARS))
        if all(each in holidays or each.weekday() >= _SATURDAY or each > last for each in past):
            fixed |= {date(year, month, day) for year in range(last.year, _LAST_DAY.year + 1)}
    return {each for each in fixed if each > last and each.weekday() < _SATURDAY}
