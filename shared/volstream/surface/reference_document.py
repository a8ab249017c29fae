"""Reference data as it is stored: in a snapshot, in a surface, and on the reference topic."""

from datetime import date, time
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from volstream.errors import InputError
from volstream.market.reference import ChainReference, ExDate, RateCurve, ScheduledEvent
from volstream.market.reference.values import (
    HIGHEST_RATE,
    LONGEST_TENOR_YEARS,
    LONGEST_TEXT,
    LOWEST_RATE,
    MOST_DIVIDENDS,
    MOST_EVENTS,
    MOST_TENORS,
)


def _in_range(day: date) -> date:
    if not 1900 <= day.year <= 2199:
        raise ValueError("the year must be from 1900 to 2199")
    return day


Day = Annotated[date, AfterValidator(_in_range)]
Rate = Annotated[float, Field(ge=LOWEST_RATE, le=HIGHEST_RATE, description="A fraction a year, continuous")]
Currency = Annotated[str, Field(pattern="^[A-Z]{3}$")]
Text = Annotated[str, Field(max_length=LONGEST_TEXT, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
_Cash = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Years = Annotated[float, Field(gt=0, le=LONGEST_TENOR_YEARS)]


class _OfValue(BaseModel):
    """Has the fields of the value that it stores. It is no `Document`, as that module imports this one."""

    model_config = ConfigDict(frozen=True, extra="ignore", defer_build=True, from_attributes=True)


class CurveDocument(_OfValue):
    day: Day
    years: tuple[_Years, ...] = Field(min_length=1, max_length=MOST_TENORS, description="Rising, of 365 days")
    rates: tuple[Rate, ...] = Field(max_length=MOST_TENORS, description="Zero rates, one for each of `years`")
    currency: Currency | None = Field(None, description="With none, the curve serves every underlying")
    source: Text = ""

    @model_validator(mode="after")
    def _check_tenors(self) -> Self:
        if len(self.rates) != len(self.years) or any(a >= b for a, b in pairwise(self.years)):
            raise ValueError("years must rise, and have one rate each")
        return self

    def to_value(self) -> RateCurve:
        return RateCurve(self.day, self.years, self.rates, self.currency, self.source)


class ExDateDocument(_OfValue):
    day: Day
    amount: _Cash | None = Field(None, description="Cash for each share. With none, it is to be implied")

    def to_value(self) -> ExDate:
        return ExDate(self.day, self.amount)


class EventDocument(_OfValue):
    day: Day
    when: Literal["before_open", "after_close"] | time = Field(
        description="A time with no offset is the exchange's"
    )
    name: Text = ""
    market_wide: bool = Field(False, description="Set in a chain's own reference data, for an event of `*`")

    def to_value(self) -> ScheduledEvent:
        return ScheduledEvent(self.day, self.when, self.name, self.market_wide)


class ReferenceDocument(_OfValue):
    """The reference data that was used."""

    curve: CurveDocument | None = None
    dividends: tuple[ExDateDocument, ...] = Field((), max_length=MOST_DIVIDENDS)
    events: tuple[EventDocument, ...] = Field((), max_length=MOST_EVENTS)
    rate: Rate | None = None
    dividend_yield: Rate | None = None

    @classmethod
    def of(cls, reference: ChainReference) -> Self:
        try:
            return cls.model_validate(reference)
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            raise InputError(f"the reference data's {place} cannot be used: {problem['msg']}") from None

    def to_reference(self) -> ChainReference:
        return ChainReference(
            self.curve.to_value() if self.curve else None,
            tuple(each.to_value() for each in self.dividends),
            tuple(each.to_value() for each in self.events),
            self.rate,
            self.dividend_yield,
        )
