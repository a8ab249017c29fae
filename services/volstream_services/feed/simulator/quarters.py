"""What a company does every thirteen weeks: go ex-dividend, and report its earnings."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache

import numpy as np

from volstream.arrays import IntArray
from volstream.market.clock import from_micros, to_micros
from volstream_services.feed.simulator.sessions import at, session_from

_QUARTER = timedelta(weeks=13)


@dataclass(frozen=True, slots=True)
class Quarterly:
    """It recurs before `day` as well as after. One that falls on a closed day moves to the next session."""

    day: date
    clock: time  # the exchange's
    size: float  # a dividend's cash, or the standard deviation of a jump in the log of the spot

    def between(self, start: datetime, end: datetime) -> list[datetime]:
        """After `start`, and up to `end`."""
        first, last = ((each.date() - self.day) // _QUARTER for each in (start, end))
        instants = (_instant(self.day + _QUARTER * each, self.clock) for each in range(first - 1, last + 2))
        return [each for each in instants if start < each <= end]

    def before(self, start: datetime, expiries: IntArray) -> IntArray:
        """Those from `start` to the last of the expiries, in microseconds."""
        last = from_micros(np.max(expiries, initial=to_micros(start)))
        return np.array([to_micros(each) for each in self.between(start, last)], np.int64)


@lru_cache(maxsize=1 << 14)
def _instant(day: date, clock: time) -> datetime:
    return at(session_from(day), clock)
