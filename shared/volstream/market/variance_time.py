"""The market's clock. Variance accrues in sessions, less at night, little at weekends, and at events.

Time is counted in sessions. A night adds a share of one, and each further closed day a smaller share, both
spread evenly from the close to the next open. A half-day counts by its length.
"""

from dataclasses import dataclass, field
from datetime import date, datetime, time
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import kernel
from volstream.market.clock import MICROS_PER_SECOND, MICROS_PER_YEAR, from_micros, to_micros

_MINUTE = 60 * MICROS_PER_SECOND
_DAY = 24 * 60 * _MINUTE
_EPOCH = date(1970, 1, 1)
_WEEKDAYS_A_YEAR, _SESSIONS_A_YEAR = 365 * 5 / 7, 252.0


class Timetable(NamedTuple):
    """Counts that are linear between the instants."""

    instants: IntArray
    counts: FloatArray  # by instant: sessions, nights, and further closed days
    opens: IntArray
    closes: IntArray


@dataclass(frozen=True, eq=False)
class Calendar:
    """A market's sessions between two days, with all that is needed to place them. Make it by `calendar`."""

    first_day: date
    last_day: date
    opens: time
    closes: time  # midnight at both ends means that trading never stops
    profile: tuple[float, ...]  # the relative variance of equal parts of a session
    utc_offsets: tuple[tuple[date, int], ...]  # minutes, from each day on
    holidays: tuple[date, ...]
    early_closes: tuple[tuple[date, time], ...]
    timetable: Timetable = field(repr=False)

    @property
    def never_closes(self) -> bool:
        return self.opens == self.closes

    @property
    def sessions_a_year(self) -> float:
        return _WEEKDAYS_A_YEAR if self.never_closes else _SESSIONS_A_YEAR


@lru_cache(maxsize=256)  # a whole market shares a few
def calendar(
    first_day: date,
    last_day: date,
    opens: time,
    closes: time,
    profile: tuple[float, ...],
    utc_offsets: tuple[tuple[date, int], ...],
    holidays: tuple[date, ...],
    early_closes: tuple[tuple[date, time], ...],
) -> Calendar:
    days = np.arange(_number(first_day), _number(last_day) + 1)
    days = days[((days + 3) % 7 < 5) & ~np.isin(days, [_number(day) for day in holidays])]
    changes = np.searchsorted([_number(day) for day, _ in utc_offsets[1:]], days, side="right")
    midnights = days * _DAY - np.array([minutes for _, minutes in utc_offsets])[changes] * _MINUTE
    start, full = _micros(opens), (_micros(closes) or _DAY) - _micros(opens)
    lengths = np.full(len(days), full)
    for day, early in early_closes:
        lengths[days == _number(day)] = _micros(early) - start
    instants = (midnights + start)[:, None] + lengths[:, None] * np.arange(len(profile) + 1) // len(profile)
    gains = np.zeros((*instants.shape, 3))
    gains[:, 1:, 0] = np.outer(lengths / full, profile) / sum(profile)
    gains[1:, 0, 1], gains[1:, 0, 2] = full < _DAY, np.diff(days) - 1
    counts = gains.reshape(-1, 3).cumsum(axis=0)
    table = Timetable(instants.ravel(), counts, instants[:, 0].copy(), instants[:, -1].copy())
    return Calendar(first_day, last_day, opens, closes, profile, utc_offsets, holidays, early_closes, table)


def _number(day: date) -> int:
    return (day - _EPOCH).days


def _micros(clock: time) -> int:
    return (60 * clock.hour + clock.minute) * _MINUTE


@dataclass(frozen=True, slots=True)
class Event:
    """A jump of the underlying, such as its earnings, whose size the options already price."""

    time: datetime  # of an inferred event, the middle of its window
    move: float  # the standard deviation of the jump in the log price
    error: float  # one standard error of `move`
    window: tuple[datetime, datetime]  # between which it falls. Both are `time` if the date was given
    inferred: bool = False
    name: str = ""
    span: float = 0.0  # the years of the model's own maturity that it takes up


@dataclass(frozen=True, slots=True)
class Clock:
    """With no calendar, and outside its days, variance time is calendar time."""

    market: str | None = None
    calendar: Calendar | None = None
    night: float = 0.0  # in sessions
    closed_day: float = 0.0

    def counts(self, instants: IntArray) -> FloatArray:
        """Sessions, nights and further closed days up to each instant, from an origin that they share."""
        if self.calendar is None:
            return np.outer((instants - instants[0]) / _DAY, [1.0, 0.0, 0.0])
        table = self.calendar.timetable
        return _counts(table.instants, table.counts, self.calendar.sessions_a_year, instants)

    @property
    def weights(self) -> FloatArray:
        """The years that each of the three counts is worth, such that a usual year is one."""
        sessions = self.calendar.sessions_a_year if self.calendar else 365.0
        year = sessions * (1 + self.night) + (365 - sessions) * self.closed_day
        return np.array([1 / year, self.night / year, self.closed_day / year])

    def readings(self, instants: IntArray) -> FloatArray:
        """Years of variance time. Only differences have a meaning."""
        return self.counts(instants) @ self.weights

    def between(self, start: int, end: int) -> float:
        """The years of variance time from one instant to another, events left out."""
        if self.calendar is None:
            return (end - start) / MICROS_PER_YEAR
        first, last = self.counts(np.array([start, end]))
        return float((last - first) @ self.weights)

    def passed(self, event: Event, instant: int) -> float:
        """The share of an event that is over. An inferred one is as likely at any time in its window."""
        return self.share(to_micros(event.window[0]), to_micros(event.window[1]), instant)

    def share(self, start: int, end: int, instant: int) -> float:
        """Of the variance time from `start` to `end`, how much has passed at `instant`."""
        if not start < instant < end:
            return float(instant >= end)
        return self.between(start, instant) / self.between(start, end)

    def describe(self) -> str:
        if self.calendar is None:
            return "calendar time, as the market is not known"
        if self.calendar.never_closes:
            return f"{self.market}: a weekend day counts {self.closed_day:.2f} of a weekday"
        night = f"a night counts {self.night:.2f} of a session"
        return f"{self.market}: {night}, and each further closed day {self.closed_day:.2f}"

    def next_close(self, instant: datetime) -> datetime:
        """A day later, where no close is known."""
        now = to_micros(instant)
        if self.calendar is None or self.calendar.never_closes:
            return from_micros(now + _DAY)
        closes = self.calendar.timetable.closes
        index = int(closes.searchsorted(now, side="right"))
        return from_micros(int(closes[index]) if index < len(closes) else now + _DAY)

    def next_open(self, instant: int) -> int:
        """The instant itself if the market is open then, or no session is known."""
        if self.calendar is None or self.calendar.never_closes:
            return instant
        table = self.calendar.timetable
        index = int(table.closes.searchsorted(instant))
        return max(instant, int(table.opens[index])) if 0 < index < len(table.opens) else instant


CALENDAR_TIME = Clock()


@kernel
def _counts(knots: IntArray, table: FloatArray, sessions_a_year: float, instants: IntArray) -> FloatArray:
    counts = np.empty((len(instants), 3))
    for row in range(len(instants)):
        inside = min(max(instants[row], knots[0]), knots[-1])
        after = max(np.searchsorted(knots, inside), 1)
        share = (inside - knots[after - 1]) / (knots[after] - knots[after - 1])
        years = (instants[row] - inside) / MICROS_PER_YEAR
        for kind in range(3):
            counts[row, kind] = (1 - share) * table[after - 1, kind] + share * table[after, kind]
            counts[row, kind] += years * (365 - sessions_a_year if kind == 2 else sessions_a_year)
    return counts
