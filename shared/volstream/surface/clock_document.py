"""A surface's clock and events as they are stored."""

from datetime import date, time, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from volstream.market.conventions.convention import LEAST_WEIGHT, MOST_PARTS, MOST_WEIGHT
from volstream.market.variance_time import Calendar, Clock, Event, calendar
from volstream.surface.reference_document import Day, Text

_MOST_DAYS = 4_400
_FEWEST_SESSIONS = 2
_Size = Annotated[float, Field(ge=0, allow_inf_nan=False)]
_Weight = Annotated[float, Field(ge=LEAST_WEIGHT, le=MOST_WEIGHT)]
_Offset = Annotated[int, Field(ge=-24 * 60, le=24 * 60)]


class _Part(BaseModel):
    """It is no `Document`, as that module imports this one."""

    model_config = ConfigDict(frozen=True, extra="ignore", defer_build=True, from_attributes=True)


class CalendarDocument(_Part):
    """Every weekday from the first day to the last is a session, but for the holidays. Times are local."""

    first_day: Day
    last_day: Day
    opens: time
    closes: time = Field(description="Midnight at both ends means that trading never stops")
    profile: tuple[_Weight, ...] = Field(
        min_length=1, max_length=MOST_PARTS, description="The relative variance of equal parts of a session"
    )
    utc_offsets: tuple[tuple[date, _Offset], ...] = Field(
        min_length=1, max_length=100, description="Local time less UTC in minutes, from each day on"
    )
    holidays: tuple[date, ...] = Field((), max_length=_MOST_DAYS)
    early_closes: tuple[tuple[date, time], ...] = Field((), max_length=_MOST_DAYS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        days = (self.last_day - self.first_day) // timedelta(days=1)
        if not (days <= _MOST_DAYS and 5 * (days // 7) - len(self.holidays) >= _FEWEST_SESSIONS):
            raise ValueError(f"a calendar needs some sessions, and may have {_MOST_DAYS:,} days at most")
        hours = (self.opens, self.closes, *(each for _, each in self.early_closes))
        if any(each.tzinfo or each.second or each.microsecond for each in hours):
            raise ValueError("times are local, in whole minutes")
        if not (self.opens < self.closes or self.opens == self.closes == time()):
            raise ValueError("a session must close after it opens")
        if not all(self.opens < each < self.closes for _, each in self.early_closes):
            raise ValueError("an early close must lie within the session")
        if any(first[0] >= second[0] for first, second in pairwise(self.utc_offsets)):
            raise ValueError("the days of the offsets must rise")
        return self


@lru_cache(maxsize=256)
def _stored(days: Calendar) -> CalendarDocument:
    return CalendarDocument.model_validate(days)


class ClockDocument(_Part):
    market: Text | None = None
    calendar: CalendarDocument | None = Field(None, description="With none, variance runs on calendar time")
    night: float = Field(0.0, ge=0, le=MOST_WEIGHT, description="A night's variance, in sessions")
    closed_day: float = Field(0.0, ge=0, le=MOST_WEIGHT, description="That of each further closed day")
    pace_beyond: float = Field(
        1.0, gt=0, le=1e6, description="Years of maturity for each of variance time, after the last expiry"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        days = self.calendar
        if days and not (self.closed_day > 0 and (self.night > 0) == (days.opens != days.closes)):
            raise ValueError("closed days need a weight above zero, and so do nights if there are any")
        return self

    @classmethod
    def of(cls, clock: Clock, pace_beyond: float) -> "ClockDocument":
        return cls.model_construct(
            market=clock.market,
            calendar=_stored(clock.calendar) if clock.calendar else None,
            night=clock.night,
            closed_day=clock.closed_day,
            pace_beyond=pace_beyond,
        )

    def to_clock(self) -> Clock:
        days = calendar(*vars(self.calendar).values()) if self.calendar else None
        return Clock(self.market, days, self.night, self.closed_day)


class PricedEvent(_Part):
    time: AwareDatetime = Field(description="Of an inferred event, the middle of its window")
    move: _Size = Field(description="The standard deviation of the jump in the log price")
    error: _Size = Field(description="One standard error of the move")
    window: tuple[AwareDatetime, AwareDatetime] = Field(description="Both are `time` if the date was given")
    inferred: bool = False
    name: Text = ""
    span: _Size = Field(description="The years of the model's own maturity that it takes up")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.window[0] <= self.time <= self.window[1]:
            raise ValueError("an event must lie in its window")
        return self

    def to_event(self) -> Event:
        return Event(**vars(self))
