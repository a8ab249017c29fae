"""Rate curves, dividends and events: what a chain cannot say of itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, time
from typing import Literal

WHOLE_MARKET = "*"


@dataclass(frozen=True, slots=True)
class RateCurve:
    """Zero rates, continuous on 365-day years. Linear between the tenors, and flat beyond them."""

    day: date
    years: tuple[float, ...]
    rates: tuple[float, ...]
    currency: str | None = None
    source: str = ""  # such as a file's name


@dataclass(frozen=True, slots=True)
class ExDate:
    day: date
    amount: float | None = None  # None is to be implied


@dataclass(frozen=True, slots=True)
class ScheduledEvent:
    day: date
    when: Literal["before_open", "after_close"] | time
    name: str = ""


@dataclass(frozen=True, slots=True)
class ChainReference:
    """The reference data of one underlying on one day."""

    curve: RateCurve | None = None
    dividends: tuple[ExDate, ...] = ()  # by day, with the past year's, which show how they recur
    events: tuple[ScheduledEvent, ...] = ()  # by day, with the whole market's
    rate: float | None = None  # the rate at which options are financed, in place of a curve and its spread
    dividend_yield: float | None = None  # continuous; for an index


@dataclass(frozen=True, slots=True)
class Reference:
    curves: tuple[RateCurve, ...] = ()
    dividends: Mapping[str, tuple[ExDate, ...]] = field(default_factory=dict)
    events: Mapping[str, tuple[ScheduledEvent, ...]] = field(default_factory=dict)
    rate: float | None = None
    dividend_yield: float | None = None
    notes: tuple[str, ...] = ()  # how the files were read, and each row that was left out

    def select(self, underlying: str, time: datetime) -> ChainReference:
        curves = [each for each in self.curves if each.day <= time.date()]
        return ChainReference(
            max(curves, key=lambda each: each.day, default=None),
            self.dividends.get(underlying, ()),
            (*self.events.get(underlying, ()), *self.events.get(WHOLE_MARKET, ())),
            self.rate,
            self.dividend_yield,
        )
