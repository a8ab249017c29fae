"""A surface as it is stored. A message of the surfaces topic is this and more."""

from datetime import date
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

from volstream.market.book import MAX_EXPIRIES
from volstream.market.carry import Carry
from volstream.market.conventions.convention import SSR_RANGE
from volstream.market.quotes import Dividend
from volstream.market.settlement import Settlement
from volstream.surface.clock_document import ClockDocument, PricedEvent
from volstream.surface.coverage import Coverage
from volstream.surface.reference_document import ReferenceDocument

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_MOST_DAYS, _MOST_EVENTS = 2_000, 300
_Numbers = Annotated[list[Annotated[float, Field(allow_inf_nan=False)]], Field(max_length=MAX_EXPIRIES)]
_Error = Annotated[float, Field(ge=0, allow_inf_nan=False)]
_BY_EXPIRY = ("years", "rates", "rate_errors", "borrows", "borrow_errors", "doubtful")


class Document(BaseModel):
    """Unknown fields are ignored, so that a later release can add some."""

    model_config = ConfigDict(frozen=True, extra="ignore", defer_build=True)


class DividendDocument(Document):
    ex_time: AwareDatetime
    amount: Positive


class FoundDividend(DividendDocument):
    implied: bool = Field(False, description="The amount comes from the quotes")
    error: _Error = Field(0.0, description="One standard error of an implied amount")
    date_implied: bool = Field(False, description="So does the date")

    @classmethod
    def of(cls, dividend: Dividend) -> Self:
        return cls.model_validate(dividend, from_attributes=True)

    def to_dividend(self) -> Dividend:
        return Dividend(**dict(self))


class CarryDocument(Document):
    """Rates and borrows are continuous, on 365-day years. Errors are one standard error."""

    time: AwareDatetime
    spot: Positive = Field(description="What the options say of the spot")
    spot_error: _Error
    years: _Numbers = Field(description="To each expiry. The lists that follow have one value for each")
    rates: _Numbers
    rate_errors: _Numbers
    borrows: _Numbers = Field(description="The yield that a forward implies, beyond the cash dividends")
    borrow_errors: _Numbers
    doubtful: list[bool] = Field(description="Implausible, or not borne out by the quotes")
    dividends: list[FoundDividend] = Field(default_factory=list, max_length=_MOST_DAYS)
    settlement_lag: int | None = Field(
        None, ge=0, le=10, description="Sessions from a trade to its settlement; null for calendar time"
    )
    holidays: list[date] = Field(default_factory=list, max_length=_MOST_DAYS)
    quoted_spot: Positive | None = None
    given: int = Field(0, description="A checksum of the rates and dividends that were given")
    notes: list[str] = Field(default_factory=list, description="What was assumed, and what looked wrong")

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len({len(getattr(self, name)) for name in _BY_EXPIRY}) > 1:
            raise ValueError("the carry needs one value of each kind for each expiry")
        return self

    @classmethod
    def of(cls, carry: Carry) -> Self:
        return cls(
            time=carry.time,
            spot=carry.spot,
            spot_error=carry.spot_error,
            **{name: getattr(carry, name).tolist() for name in _BY_EXPIRY},
            dividends=list(map(FoundDividend.of, carry.dividends)),
            settlement_lag=carry.settlement.lag if carry.settlement else None,
            holidays=list(carry.settlement.holidays) if carry.settlement else [],
            quoted_spot=carry.quoted_spot,
            given=carry.given,
            notes=list(carry.notes),
        )

    def to_carry(self) -> Carry:
        lag = self.settlement_lag
        return Carry(
            time=self.time,
            spot=self.spot,
            spot_error=self.spot_error,
            **{name: np.array(getattr(self, name)) for name in _BY_EXPIRY},
            dividends=tuple(
                sorted((each.to_dividend() for each in self.dividends), key=lambda each: each.ex_time)
            ),
            settlement=None if lag is None else Settlement(lag, tuple(sorted(self.holidays))),
            quoted_spot=self.quoted_spot,
            given=self.given,
            notes=tuple(self.notes),
        )


class SurfaceDocument(Document):
    version: Literal[1] = 1
    underlying: str
    time: AwareDatetime = Field(description="Event time of the quotes")
    model: str
    simulated: bool = False
    exercise: Literal["european", "american"] = "european"
    separate_futures: bool = Field(False, description="Each expiry has its own future and its own parameters")
    dividends: list[FoundDividend] = Field(default_factory=list)
    spot: Positive | None = Field(None, description="As quoted")
    expiries: list[AwareDatetime] = Field(min_length=1)
    forwards: list[Positive]
    discounts: list[Positive]
    entropy_weight: float | None = Field(None, description="The weight that the fit gave to its prior")
    parameters: dict[str, Any] = Field(description="The model's own, in forward units")
    carry: CarryDocument | None = Field(
        None, description="With none, forwards are log-linear in calendar time"
    )
    reference: ReferenceDocument | None = Field(None, description="The reference data that was used, if any")
    clock: ClockDocument | None = Field(None, description="With none, variance runs on calendar time")
    events: list[PricedEvent] = Field(default_factory=list, max_length=_MOST_EVENTS)
    coverage: Coverage | None = Field(None, description="What stands behind the prices of each expiry")
    ssr: float = Field(
        1.0, ge=SSR_RANGE[0], le=SSR_RANGE[1], description="The skew-stickiness ratio by which it advances"
    )


def first_problem(error: ValidationError) -> str:
    """The place and the cause, in one short line."""
    problems = error.errors(include_url=False, include_input=False)
    problem = next((each for each in problems if each["loc"] == ("version",)), problems[0])
    place = ".".join(str(part) for part in problem["loc"])
    return f"{place}: {problem['msg']}"[:300] if place else problem["msg"][:300]
