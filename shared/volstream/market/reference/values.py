"""Reference data as immutable values, and the choice of what applies to one chain."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from operator import attrgetter
from typing import Literal, TypeVar
from zoneinfo import ZoneInfo

from volstream.market.clock import to_micros
from volstream.market.conventions.catalogue import bare_symbol, load_conventions

WHOLE_MARKET = "*"
DOLLAR = "USD"

# What one chain's reference data may hold. It travels in every snapshot and surface.
MOST_TENORS = 200
MOST_DIVIDENDS = 400
MOST_EVENTS = 200
LONGEST_TEXT = 100
LONGEST_TENOR_YEARS = 100.0
LOWEST_RATE, HIGHEST_RATE = -0.1, 0.6
# A bare number up to the first is a fraction, and from the second is percent. Between, it may be either.
LARGEST_FRACTION, SMALLEST_PERCENT = 0.2, 1.0

MOST_SCHEDULED = 2_000  # dividends or events of one underlying, over all time

_DIVIDEND_HISTORY = timedelta(days=400)  # a yearly dividend may come some weeks later than the last did
_NEW_YORK = ZoneInfo("America/New_York")
_day_of = attrgetter("day")


@dataclass(frozen=True, slots=True)
class RateCurve:
    """Zero rates, continuous on 365-day years. Linear between the tenors, and flat beyond them."""

    day: date
    years: tuple[float, ...]
    rates: tuple[float, ...]
    currency: str | None = None  # None serves every underlying
    source: str = ""  # such as a file's name


@dataclass(frozen=True, slots=True)
class ExDate:
    day: date
    amount: float | None = None  # None is to be implied


@dataclass(frozen=True, slots=True)
class ScheduledEvent:
    day: date
    when: Literal["before_open", "after_close"] | time  # a time with no zone is the exchange's
    name: str = ""
    market_wide: bool = field(default=False, compare=False)  # as `Reference.select` finds it


@dataclass(frozen=True, slots=True)
class Financing:
    """What is stated of one underlying, or of the whole market, beside the tables."""

    currency: str | None = None  # in place of what the shipped conventions say
    rate: float | None = None
    dividend_yield: float | None = None


@dataclass(frozen=True, slots=True)
class ChainReference:
    """The reference data of one underlying on one day."""

    curve: RateCurve | None = None
    dividends: tuple[ExDate, ...] = ()  # by day, with the past year's, which show how they recur
    events: tuple[ScheduledEvent, ...] = ()  # by day, with the whole market's
    rate: float | None = None  # the rate at which options are financed, in place of a curve and its spread
    dividend_yield: float | None = None  # continuous; for an index

    def __bool__(self) -> bool:
        return self != _NOTHING

    def describe(self) -> str:
        """One short line, as in `USD curve of 2026-07-10 (treasury.csv), 4 ex-dates (1 to be implied)`."""
        parts = []
        if self.rate is not None:
            parts.append(f"rate {100 * self.rate:.4g} %")
        elif curve := self.curve:
            source = f" ({curve.source})" if curve.source else ""
            parts.append(f"{curve.currency or 'rate'} curve of {curve.day}{source}")
        if self.dividend_yield is not None:
            parts.append(f"dividend yield {100 * self.dividend_yield:.4g} %")
        if self.dividends:
            unknown = sum(each.amount is None for each in self.dividends)
            implied = f" ({unknown} to be implied)" if unknown else ""
            parts.append(counted(len(self.dividends), "ex-date") + implied)
        if self.events:
            parts.append(counted(len(self.events), "event"))
        return ", ".join(parts) or "none"


_NOTHING = ChainReference()
_Dated = TypeVar("_Dated", ExDate, ScheduledEvent)


@dataclass(frozen=True, slots=True)
class Reference:
    curves: tuple[RateCurve, ...] = ()  # of two that serve on one day, the later in this order is used
    dividends: Mapping[str, tuple[ExDate, ...]] = field(default_factory=dict)
    events: Mapping[str, tuple[ScheduledEvent, ...]] = field(default_factory=dict)
    rate: float | None = None
    dividend_yield: float | None = None
    notes: tuple[str, ...] = ()  # how the files were read, and each row that was left out
    financing: Mapping[str, Financing] = field(default_factory=dict)
    _index: "_Index" = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_index", _Index(self))

    def select(self, underlying: str, time: datetime) -> ChainReference:
        """What applies on the exchange's day at `time`. A curve of a later day is never used."""
        to_micros(time)  # refuses a time with no zone
        index, key = self._index, name_key(underlying)
        stated = [index.financing[each] for each in (key, WHOLE_MARKET) if each in index.financing]
        listed = load_conventions().roots.get(key)
        currency = next((each.currency for each in stated if each.currency), None)
        currency = currency or (listed.strike_currency if listed else index.usual_currency)
        if listed and listed.strike_currency == currency:
            day = time.astimezone(listed.zone).date()
        else:
            day = time.astimezone(_NEW_YORK if currency == DOLLAR else UTC).date()
        own, shared = (_since(index.events.get(each, ()), day) for each in (key, WHOLE_MARKET))
        return ChainReference(
            index.curve(currency, day),
            _since(index.dividends.get(key, ()), day - _DIVIDEND_HISTORY)[:MOST_DIVIDENDS],
            tuple(sorted(own[:MOST_EVENTS] + shared[:MOST_EVENTS], key=_day_of)[:MOST_EVENTS]),
            next((each.rate for each in stated if each.rate is not None), self.rate),
            next((x.dividend_yield for x in stated if x.dividend_yield is not None), self.dividend_yield),
        )


class _Index:
    """Sorted once, as `select` is called for every snapshot."""

    def __init__(self, reference: Reference) -> None:
        named = {each.currency for each in reference.curves if each.currency}
        self.usual_currency = next(iter(named)) if len(named) == 1 else DOLLAR
        by_day = sorted(reference.curves, key=_day_of)
        self._curves = {
            currency: [each for each in by_day if each.currency in (currency, None)]
            for currency in (*named, None)
        }
        self.dividends, self.events = _by_key(reference.dividends), _by_key(reference.events)
        if shared := self.events.get(WHOLE_MARKET):
            self.events[WHOLE_MARKET] = tuple(replace(each, market_wide=True) for each in shared)
        self.financing = {name_key(name): each for name, each in reference.financing.items()}

    def curve(self, currency: str, day: date) -> RateCurve | None:
        curves = self._curves.get(currency, self._curves[None])
        known = bisect_right(curves, day, key=_day_of)
        return curves[known - 1] if known else None


@lru_cache(maxsize=1 << 16)
def name_key(name: str) -> str:
    """One spelling for each underlying: BRK.B, BRK-B and BRKB are BRKB, and ^SPX and SPXW are SPX."""
    bare = re.sub(r"^([A-Z]+)[-./_ ]([A-Z])$", r"\1\2", bare_symbol(name))
    known = load_conventions().roots.get(bare)
    return known.underlying if known else bare


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def _by_key(schedules: Mapping[str, tuple[_Dated, ...]]) -> dict[str, tuple[_Dated, ...]]:
    return {name_key(name): tuple(sorted(each, key=_day_of)) for name, each in schedules.items()}


def _since(schedule: tuple[_Dated, ...], day: date) -> tuple[_Dated, ...]:
    return schedule[bisect_left(schedule, day, key=_day_of) :]
