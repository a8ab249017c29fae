"""Ex-dates that recur every so many months, on the same weekday of the month, as most companies have them."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from statistics import median

import numpy as np

from volstream.market.conventions import Convention
from volstream.market.settlement import ex_time

CHANCES = {3: 0.8, 1: 0.08, 6: 0.06, 12: 0.06}  # by the months between dividends
_WEEKS_APART = {3: 1, 1: 2, 6: 7, 12: 13}  # of the first dates that are tried
_HORIZON_MONTHS, _FRIDAY = 60, 4


@dataclass(frozen=True, slots=True)
class ExCalendar:
    rules: Convention | None
    now: datetime
    last_expiry: datetime
    holidays: tuple[date, ...]

    @property
    def today(self) -> date:
        return self.day_of(self.now)

    def day_of(self, instant: datetime) -> date:
        return (instant.astimezone(self.rules.zone) if self.rules else instant).date()

    def instant(self, day: date) -> datetime:
        return ex_time(day, self.rules)

    def is_covered(self, day: date) -> bool:
        return self.now < self.instant(day) <= self.last_expiry

    def sessions_on(self, day: date, sessions: int) -> date:
        return date.fromisoformat(
            str(np.busday_offset(day, sessions, "backward", holidays=list(self.holidays)))
        )

    def recurring(self, first: date, months: int) -> tuple[date, ...]:
        """From `first` on, those that the chain covers."""
        horizon = min((self.last_expiry.date() - first).days // 30 + 2, _HORIZON_MONTHS)
        return tuple(filter(self.is_covered, _recur(first, months, horizon, self.holidays)))

    def first_dates(self, months: int) -> list[date]:
        """Fridays over one period: a dividend shows most in the calls that expire just after it."""
        friday = self.today + timedelta(days=(_FRIDAY - self.today.weekday()) % 7)
        friday += timedelta(weeks=self.instant(friday) <= self.now)
        weeks = range(0, round(4.35 * months), _WEEKS_APART[months])
        return [
            self.sessions_on(friday + timedelta(weeks=week + _WEEKS_APART[months] // 2), 0) for week in weeks
        ]


def months_between(days: list[date]) -> int:
    """Of dividends on these days. One alone is taken to be quarterly."""
    gaps = [(later - earlier).days for earlier, later in pairwise(days)] or [91]
    return min(CHANCES, key=lambda months: abs(np.log(30.4 * months / max(median(gaps), 1))))


@lru_cache(maxsize=4096)
def _recur(first: date, months: int, horizon: int, holidays: tuple[date, ...]) -> tuple[date, ...]:
    start = np.datetime64(first)
    opens = (start.astype("M8[M]") + np.arange(0, max(horizon, 0) + 1, months)).astype("M8[D]")
    days = opens + (start - opens).astype(np.int64) % 7 + 7 * ((first.day - 1) // 7)
    days -= 7 * (days.astype("M8[M]") > opens.astype("M8[M]"))  # the month has no fifth such day
    return tuple(np.busday_offset(days, 0, "backward", holidays=list(holidays)).tolist())
