"""Settlement days. A share is paid for some sessions after the trade, and carry accrues between those dates.

So with one day's lag, Thursday to Friday earns three days of interest, and Friday to Monday one.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_SECOND, MICROS_PER_YEAR
from volstream.market.conventions import Convention
from volstream.market.conventions.sessions import sessions_of

_DAY = 86_400 * MICROS_PER_SECOND
_EPOCH = date(1970, 1, 1)
_US_CALENDAR = "XNYS"
_US_LAGS = ((date(2024, 5, 28), 1), (date(2017, 9, 5), 2), (date.min, 3))
_HOLIDAYS_BEYOND = timedelta(days=14)  # of the last expiry


@dataclass(frozen=True, slots=True)
class Settlement:
    """A trade's date is the first session on or after its date in UTC, which also suits overnight trading."""

    lag: int  # sessions
    holidays: tuple[date, ...] = ()

    def holiday_numbers(self) -> IntArray:
        return _day_numbers(self.holidays)


def settlement_of(chain: Chain, rules: Convention | None, last_expiry: datetime) -> Settlement | None:
    """None for a market with no sessions, or none that we know: its carry accrues on calendar time."""
    if rules is None or rules.calendar is None or chain.terms.simulated or chain.terms.separate_futures:
        return None
    return _between(rules.calendar, chain.time.astimezone(UTC).date(), last_expiry.date() + _HOLIDAYS_BEYOND)


def ex_time(day: date, rules: Convention | None) -> datetime:
    """A share goes ex-dividend at the open."""
    opens, zone = (rules.opens or time(), rules.zone) if rules else (time(), UTC)
    return datetime.combine(day, opens, zone).astimezone(UTC)


@lru_cache(maxsize=1024)
def _between(calendar: str, first: date, last: date) -> Settlement:
    lag = next(lag for since, lag in _US_LAGS if since <= first) if calendar == _US_CALENDAR else 1
    return Settlement(
        lag, tuple(sorted(day for day in sessions_of(calendar).holidays if first <= day <= last))
    )


@lru_cache(maxsize=1024)
def _day_numbers(days: tuple[date, ...]) -> IntArray:
    return np.array([(day - _EPOCH).days for day in days], np.int64)


@inner_kernel
def _settles_on(instant: int, lag: int, holidays: IntArray) -> int:
    day, passed, holiday = instant // _DAY, 0, 0
    while True:
        while holiday < len(holidays) and holidays[holiday] < day:
            holiday += 1
        if (day + 3) % 7 < 5 and not (holiday < len(holidays) and holidays[holiday] == day):
            if passed == lag:
                return day
            passed += 1
        day += 1


@inner_kernel
def accrued_years(now: int, years: float, lag: int, holidays: IntArray) -> float:
    """From the settlement of a trade now to that of one `years` on. A negative lag means calendar time."""
    if lag < 0:
        return years
    then = now + int(min(years, 1e3) * MICROS_PER_YEAR + 0.5)
    return (_settles_on(then, lag, holidays) - _settles_on(now, lag, holidays)) / 365


@kernel
def _accrue_each(now: int, years: FloatArray, lag: int, holidays: IntArray) -> FloatArray:
    accrued = np.empty(len(years))
    for index in range(len(years)):
        accrued[index] = accrued_years(now, years[index], lag, holidays)
    return accrued


def accrue(settlement: Settlement | None, now: int, years: FloatArray) -> FloatArray:
    return (
        years
        if settlement is None
        else _accrue_each(now, years, settlement.lag, settlement.holiday_numbers())
    )
