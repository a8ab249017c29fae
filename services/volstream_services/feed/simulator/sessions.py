"""New York's trading hours, and how variance accrues in and between them.

Only the holidays are shared with the library. The weights are the simulator's own, so that a test of the
library's clock has something to find.
"""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.market.clock import from_micros, to_micros
from volstream.market.conventions import Convention, load_conventions

MARKET = "us-equity"
FRIDAY = 4
_DAY, _HALF_HOUR = timedelta(days=1), timedelta(minutes=30)
_SESSION = timedelta(hours=6.5)
_FIRST_HALF_HOUR, _LAST_HALF_HOUR, _MIDDAY = 0.18, 0.10, 0.72  # shares of a full session's variance
_SESSIONS_A_YEAR, _CLOSED_DAYS_A_YEAR = 251, 114


def exchange() -> Convention:
    return load_conventions().markets[MARKET]


def day_of(instant: datetime) -> date:
    return instant.astimezone(exchange().zone).date()


def at(day: date, clock: time) -> datetime:
    return datetime.combine(day, clock, exchange().zone).astimezone(UTC)


def opening(day: date) -> datetime:
    return at(day, exchange().opens or time())


def session_from(day: date) -> date:
    """That day, or the next on which the exchange opens."""
    while exchange().close(day).date() != day:
        day += _DAY
    return day


def weekly_expiries(after: datetime, weeks: int) -> list[datetime]:
    """Those of this week and the next ones that have not yet settled."""
    friday = day_of(after) + _DAY * ((FRIDAY - day_of(after).weekday()) % 7)
    expiries = (exchange().settlement(friday + timedelta(weeks=week)) for week in range(weeks))
    return [each for each in expiries if each > after]


def when_open(instant: datetime) -> datetime:
    """That instant, or the next open if the exchange is closed."""
    day = session_from(day_of(instant))
    if instant > exchange().close(day):
        day = session_from(day + _DAY)
    return max(instant, opening(day)).astimezone(UTC)


def step_on(instant: datetime, step: timedelta) -> datetime:
    """Whole days keep their hour in New York, and pass over the days that are closed at that hour."""
    if step % _DAY:
        return when_open(instant + step)
    local = instant.astimezone(exchange().zone) + step
    while when_open(local) != local:
        local += _DAY
    return local.astimezone(UTC)


@dataclass(frozen=True, slots=True)
class Sessions:
    """The variance of a night, and of each closed day besides, as a share of a full session's."""

    night: float = 0.3
    closed_day: float = 0.08

    def variance_time(self, start: int, ends: IntArray) -> FloatArray:
        """In years, between instants in microseconds."""
        first, last = (from_micros(each(ends, initial=start)).year for each in (np.min, np.max))
        instants, accrued = _knots(self, first, last)
        return np.interp(ends, instants, accrued) - np.interp(start, instants, accrued)


@lru_cache(maxsize=32)
def _knots(weights: Sessions, first_year: int, last_year: int) -> tuple[FloatArray, FloatArray]:
    """The variance time accrued at each instant at which its pace changes."""
    day, instants, gains = session_from(date(first_year - 1, 12, 24)), [], [0.0]
    while day < date(last_year + 1, 1, 8):
        opens, closes, following = opening(day), exchange().close(day), session_from(day + _DAY)
        instants += [opens, opens + _HALF_HOUR, closes - _HALF_HOUR, closes]
        midday = _MIDDAY * (closes - opens - 2 * _HALF_HOUR) / (_SESSION - 2 * _HALF_HOUR)
        closed = weights.night + weights.closed_day * ((following - day).days - 1)
        gains += [_FIRST_HALF_HOUR, midday, _LAST_HALF_HOUR, closed]
        day = following
    year = _SESSIONS_A_YEAR * (1 + weights.night) + _CLOSED_DAYS_A_YEAR * weights.closed_day
    return np.array([to_micros(each) for each in instants], np.float64), np.cumsum(gains[:-1]) / year
