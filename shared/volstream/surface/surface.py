"""A fitted surface: a model's shape, placed on the market's forwards and discounts."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from volstream.arrays import BoolArray, FloatArray
from volstream.errors import InputError
from volstream.market.carry import Carry
from volstream.market.clock import rfc3339, to_micros, years_between
from volstream.market.contracts import positive
from volstream.market.curve import ForwardCurve
from volstream.market.futures import european_among
from volstream.market.quotes import Terms
from volstream.market.reference import ChainReference
from volstream.market.variance_time import CALENDAR_TIME, Clock, Event
from volstream.numerics.arguments import numbers, strikes_and_calls
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.broadcast import over_expiries
from volstream.surface.clock_document import ClockDocument, PricedEvent
from volstream.surface.coverage import Coverage, Trust
from volstream.surface.deltas import at_deltas
from volstream.surface.document import CarryDocument, FoundDividend, SurfaceDocument, first_problem
from volstream.surface.exercise import EarlyExercise, risky_spots
from volstream.surface.expiries import Expiries, Expiry, ExpiryRules, as_array
from volstream.surface.greeks import (
    Greeks,
    NextClose,
    american_greeks,
    european_greeks,
    with_min_variance_delta,
)
from volstream.surface.reference_document import ReferenceDocument
from volstream.surface.separate import SeparateExpiries
from volstream.surface.shape import Shape
from volstream.surface.timeline import OnClock, Timeline, at_the_money

# An event with two outcomes has thin tails, so a far wing may hold less variance than its move.
_LEAST_ORDINARY_SHARE = 0.01
_VOL_POINT = 0.01

_OF_COVERAGE = {"trusted", "quality", "error_bars"}


@dataclass(frozen=True, eq=False)
class Surface:
    """`expiry` is any instant after `time`, a date, a tenor such as "30d", or an array of them.

    Strikes are arrays or numbers. They broadcast with the expiries, and give the results their shape.
    """

    underlying: str
    time: datetime
    model: str
    expiries: tuple[datetime, ...]
    curve: ForwardCurve
    shape: Shape
    spot: float | None = None
    terms: Terms = field(default_factory=Terms)
    entropy_weight: float | None = None
    carry: Carry | None = None  # with its errors. Surfaces stored before there was one have none
    reference: ChainReference | None = None
    clock: Clock = CALENDAR_TIME
    events: tuple[Event, ...] = ()  # those ahead, by time
    pace_beyond: float = 1.0  # years of the model's maturity for each of variance time, after the last expiry
    coverage: Coverage | None = None
    ssr: float = 1.0  # the skew-stickiness ratio that `advance` uses: 0 is sticky moneyness, 1 sticky strike

    @cached_property
    def timeline(self) -> Timeline:
        years = self.curve.years.tolist()
        return Timeline(self.clock, to_micros(self.time), years, self.events, self.pace_beyond)

    @cached_property
    def calendar_shape(self) -> Shape:
        """Prices by calendar years. `shape` is the model's own, and agrees with it at the listed expiries."""
        if self.shape.BY_CALENDAR or not (self.clock.calendar or self.events):
            return self.shape
        return OnClock(self.shape, self.timeline)

    @property
    def implied_move(self) -> float | None:
        """That of the next event, if there is one."""
        return self.events[0].move if self.events else None

    @property
    def implied_spot(self) -> float:
        """What the options say of the spot. Carry and Greeks use it, while `spot` is the quoted one."""
        return self.carry.spot if self.carry else self.spot or self.curve.at(0.0)[0]

    def expiry(self, when: Expiry) -> datetime:
        """The instant that a date or a tenor stands for. Of two expiries on a date, it is the earlier."""
        return when if isinstance(when, datetime) and when.tzinfo else self._expiry_rules.instant(when)

    @cached_property
    def _expiry_rules(self) -> ExpiryRules:
        return ExpiryRules(self.underlying, self.time, self.expiries)

    @over_expiries
    def years(self, expiry: datetime) -> float:
        years = years_between(self.time, expiry)
        if years <= 0:
            raise InputError(
                f"expiry {rfc3339(expiry)} is not after the surface's time, {rfc3339(self.time)}"
            )
        return years

    @over_expiries
    def variance_time(self, expiry: datetime) -> float:
        """In years of the market's own time, events left out."""
        self.years(expiry)
        return self.clock.between(to_micros(self.time), to_micros(expiry))

    @over_expiries
    def event_variance(self, expiry: datetime) -> float:
        """The part of the total variance up to `expiry` that events bring."""
        instant = to_micros(expiry)
        shares = (self.clock.passed(each, instant) for each in self.events)
        return sum((share * held for share, held in zip(shares, self._event_variances, strict=True)), 0.0)

    @cached_property
    def _event_variances(self) -> list[float]:
        if not self.events:
            return []
        return self.timeline.event_variances(at_the_money(self.shape, self.curve.years).tolist())

    @over_expiries
    def forward(self, expiry: datetime) -> float:
        return self.curve.at(self.years(expiry))[0]

    @over_expiries
    def discount(self, expiry: datetime) -> float:
        return self.curve.at(self.years(expiry))[1]

    @over_expiries
    def price(
        self, expiry: datetime, strikes: ArrayLike, right: ArrayLike, exercise: str | None = None
    ) -> FloatArray:
        """The fair present value. `exercise` is "european" or "american": by default, as quoted."""
        years = self.years(expiry)
        forward, discount = self.curve.at(years)
        european = discount * self.calendar_shape.price(forward, strikes, years, right)
        if not self._is_american(expiry, exercise):
            return european
        strikes, calls = _contracts(strikes, right)
        time_values = self.calendar_shape.time_value(years, strikes.ravel() / forward)
        extra = self.early_exercise.premium(years, strikes.ravel(), time_values, calls.ravel())
        payoff = self.early_exercise.payoff(forward, strikes, calls)
        return np.maximum(european + extra.reshape(strikes.shape), payoff)

    def trust(self, expiry: Expiry, strikes: ArrayLike) -> Trust:
        """Whether prices at `expiry` are trusted, its quotes' age, and which strikes lie beyond them."""
        expiry = self.expiry(expiry)
        years, strikes = self.years(expiry), positive(strikes, "strike")
        if self.coverage is None:
            return Trust(None, None, None, None)
        trust = self.coverage.at([self.years(each) for each in self.expiries], years, strikes)
        if trust.trusted and self.depends_on_event_date(expiry):
            return trust._replace(trusted=False, distrust="event_date")
        return trust

    def depends_on_event_date(self, expiry: datetime) -> bool:
        """An inferred event may fall on either side of `expiry`, and that could move its vol by a point."""
        for event in (each for each in self.events if each.window[0] < expiry < each.window[1]):
            share, vol = (
                self.clock.passed(event, to_micros(expiry)),
                self.implied_vol(expiry, self.forward(expiry)),
            )
            if max(share, 1 - share) * event.move**2 > 2 * _VOL_POINT * vol * self.years(expiry):
                return True
        return False

    @over_expiries
    def implied_vol(self, expiry: datetime, strikes: ArrayLike) -> FloatArray:
        """Black's, on calendar time in 365-day years."""
        years, moneyness, shape = self._locate(expiry, strikes)
        deviations = implied_deviations(self.calendar_shape.time_value(years, moneyness), moneyness)
        return deviations.reshape(shape) / np.sqrt(years)

    @over_expiries
    def ex_event_vol(self, expiry: datetime, strikes: ArrayLike) -> FloatArray:
        """`implied_vol`, less the variance of the events before `expiry`. It too is on calendar time."""
        variances = self.implied_vol(expiry, strikes) ** 2
        events = self.event_variance(expiry) / self.years(expiry)
        return np.sqrt(np.maximum(variances - events, _LEAST_ORDINARY_SHARE * variances))

    def forward_vol(self, start: Expiries, end: Expiries) -> Any:
        """Between two expiries, at the money. NaN if the variance falls, or each has its own future."""
        starts, ends = np.broadcast_arrays(as_array(start), as_array(end))
        vols = np.full(starts.shape, np.nan)
        for place in np.ndindex(vols.shape):
            first, last = self.expiry(starts.item(place)), self.expiry(ends.item(place))
            if first >= last:
                raise InputError(f"a forward vol's end, {rfc3339(last)}, must be after its start")
            years = np.array([self.years(each) for each in (first, last) if each != self.time])
            gain, span = (
                np.diff(x, prepend=0.0)[-1] for x in (at_the_money(self.calendar_shape, years), years)
            )
            if gain >= 0 and not (self.terms.separate_futures and len(years) > 1):
                vols[place] = math.sqrt(gain / span)
        return vols[()]

    @over_expiries
    def strike_at_delta(self, expiry: datetime, delta: ArrayLike) -> FloatArray:
        """Where a European call, or for a `delta` below zero a put, has that delta. NaN if none has."""
        deltas = numbers(delta, "delta")
        if not (fits := (np.abs(deltas) > 0) & (np.abs(deltas) < 1)).all():
            raise InputError(
                f"delta {deltas[~fits].flat[0]:g} must be within 1, and not 0: -0.25 is the 25-delta put"
            )
        wanted = deltas.reshape(1, -1) / self.full_delta(expiry)
        logs, _ = at_deltas(self.calendar_shape, np.array([self.years(expiry)]), wanted)
        return self.forward(expiry) * np.exp(logs.reshape(deltas.shape))

    @over_expiries
    def full_delta(self, expiry: datetime) -> float:
        """That of a forward contract: a European call's delta less its put's."""
        forward, discount = self.curve.at(self.years(expiry))
        return discount * (1.0 if self.terms.separate_futures else forward / self.risky_spot(expiry))

    @over_expiries
    def density(self, expiry: datetime, strikes: ArrayLike) -> FloatArray:
        """The risk-neutral density of the underlying at `expiry`, per unit of strike."""
        years, moneyness, shape = self._locate(expiry, strikes)
        return self.calendar_shape.strike_slopes(years, moneyness)[1].reshape(shape) / self.forward(expiry)

    @over_expiries
    def local_vol(self, expiry: datetime, strikes: ArrayLike, *, on_clock: bool = False) -> FloatArray:
        """Dupire's. At a fitted expiry, the value just before it. A dated event is a jump, and has none.

        On calendar time it is high in a session and low at a weekend. `on_clock` gives what is left: the vol
        for each year of variance time, with inferred events left out too.
        """
        years, moneyness, shape = self._locate(expiry, strikes)
        prices = self.calendar_shape
        if on_clock and isinstance(prices, OnClock):
            return np.sqrt(prices.ordinary_variance(years, moneyness).reshape(shape))
        return np.sqrt(prices.local_variance(years, moneyness).reshape(shape))

    @over_expiries
    def greeks(
        self, expiry: datetime, strikes: ArrayLike, right: ArrayLike, exercise: str | None = None
    ) -> Greeks:
        strikes, calls = _contracts(strikes, right)
        years, on_future = self.years(expiry), self.terms.separate_futures
        forward, discount = self.curve.at(years)
        shape, close = self.calendar_shape, self._next_close(expiry)
        spot = None if on_future else self.risky_spot(expiry)
        if self._is_american(expiry, exercise):
            market = self.early_exercise.market(years)
            greeks = american_greeks(shape, market, forward, strikes, calls, on_future, close)
        else:
            owed = 0.0 if spot is None else self.implied_spot - spot
            greeks = european_greeks(shape, years, spot, forward, discount, strikes, calls, owed, close)
        return with_min_variance_delta(greeks, shape, years, spot or forward, self.ssr)

    def _next_close(self, expiry: datetime) -> NextClose:
        """Or the expiry, if that comes first. The spot stays as it is, but for a dividend that goes ex."""
        close = min(self.clock.next_close(self.time), expiry)
        years, passed = self.years(expiry), self.years(close)
        (forward, discount), (then, discount_then) = self.curve.at(years), self.curve.at(passed)
        used, whole = (at_the_money(self.calendar_shape, np.array([each]))[0] for each in (passed, years))
        left = max(1 - used / whole, 0.0) if whole > 0 else 0.0
        if self.terms.separate_futures:  # each has its own variance
            left = 1 - self.variance_time(close) / self.variance_time(expiry)
        else:
            forward *= (self.implied_spot - self.dividends_before(close)) / then
        return NextClose(passed, float(left), forward, discount / discount_then)

    @over_expiries
    def risky_spot(self, expiry: datetime) -> float:
        """The implied spot, less the present value of the dividends before `expiry`."""
        if not (self.carry and self.carry.dividends):
            return self.implied_spot
        return float(risky_spots(self.early_exercise.market(self.years(expiry)))[0])

    @over_expiries
    def rate(self, expiry: datetime) -> float:
        """The zero rate: continuous, on calendar years."""
        return -math.log(self.discount(expiry)) / self.years(expiry)

    @over_expiries
    def borrow(self, expiry: datetime) -> float:
        """The continuous yield that the forward implies, beyond the cash dividends."""
        return float(self.early_exercise.market(self.years(expiry)).borrows[0])

    @over_expiries
    def dividends_before(self, expiry: datetime) -> float:
        """The sum of the cash amounts that go ex from now to `expiry`."""
        return sum((each.amount for each in self.terms.dividends if self.time < each.ex_time <= expiry), 0.0)

    @cached_property
    def early_exercise(self) -> EarlyExercise:
        terms = self.terms
        return EarlyExercise.of(self.time, self.curve, self.spot, terms.dividends, terms.separate_futures)

    def exercise(self, expiry: datetime) -> str:
        """That of the quotes: "american" or "european". On ES it depends on the expiry."""
        if not self.terms.american:
            return "european"
        is_mixed = self.terms.separate_futures
        is_european = is_mixed and european_among(self.clock.market, np.array([to_micros(expiry)]))[0]
        return "european" if is_european else "american"

    def _is_american(self, expiry: datetime, exercise: str | None) -> bool:
        if exercise not in (None, "european", "american"):
            raise InputError(f'exercise {exercise!r} is neither "european" nor "american"')
        return (exercise or self.exercise(expiry)) == "american"

    def _locate(self, expiry: datetime, strikes: ArrayLike) -> tuple[float, FloatArray, tuple[int, ...]]:
        strikes = positive(strikes, "strike")
        return self.years(expiry), strikes.ravel() / self.forward(expiry), strikes.shape

    def advance(self, time: datetime, spot: float | None = None) -> "Surface":
        """The arbitrage-free `lvg` surface to expect at `time`, with no new quotes.

        `spot` is comparable with `implied_spot`. With none, the forwards stay as they are.
        """
        from volstream.calibration.advance import advance

        return advance(self, time, spot)

    def to_document(self) -> SurfaceDocument:
        return SurfaceDocument(
            underlying=self.underlying,
            time=self.time,
            model=self.model,
            simulated=self.terms.simulated,
            exercise="american" if self.terms.american else "european",
            separate_futures=self.terms.separate_futures,
            dividends=list(map(FoundDividend.of, self.terms.dividends)),
            spot=self.spot,
            expiries=list(self.expiries),
            forwards=self.curve.forwards.tolist(),
            discounts=self.curve.discounts.tolist(),
            entropy_weight=self.entropy_weight,
            parameters=self.shape.to_parameters(),
            carry=CarryDocument.of(self.carry) if self.carry else None,
            reference=ReferenceDocument.of(self.reference) if self.reference else None,
            clock=None
            if self.calendar_shape is self.shape
            else ClockDocument.of(self.clock, self.pace_beyond),
            events=list(map(PricedEvent.model_validate, self.events)),
            coverage=self.coverage,
            ssr=self.ssr,
        )

    def to_json(self) -> str:
        return self.to_document().model_dump_json()

    @classmethod
    def from_document(cls, document: SurfaceDocument) -> Self:
        from volstream.models.registry import shape_class

        years = np.array([years_between(document.time, expiry) for expiry in document.expiries])
        if not len(years) == len(document.forwards) == len(document.discounts):
            raise InputError("a surface needs one forward and one discount for each expiry")
        if not (np.diff(years, prepend=0.0) > 0).all():
            raise InputError("a surface's expiries must rise, and come after its time")
        coverage = document.coverage or Coverage.of_message(document.model_dump(include=_OF_COVERAGE))
        if coverage and len(coverage.distrust) != len(years):
            raise InputError("a surface needs one verdict on trust for each expiry")
        kind = shape_class(document.model)
        shape = (
            SeparateExpiries.from_parameters(document.parameters, kind)
            if document.separate_futures
            else kind.from_parameters(document.parameters)
        )
        dividends = tuple(each.to_dividend() for each in document.dividends)
        curve = ForwardCurve(years, np.array(document.forwards), np.array(document.discounts))
        carry = document.carry.to_carry() if document.carry else None
        surface = cls(
            underlying=document.underlying,
            time=document.time,
            model=document.model,
            expiries=tuple(document.expiries),
            curve=curve.following(carry, document.separate_futures),
            shape=shape,
            spot=document.spot,
            terms=Terms(
                document.exercise == "american", document.separate_futures, document.simulated, dividends
            ),
            entropy_weight=document.entropy_weight,
            carry=carry,
            reference=document.reference.to_reference() if document.reference else None,
            clock=document.clock.to_clock() if document.clock else CALENDAR_TIME,
            events=tuple(sorted((each.to_event() for each in document.events), key=lambda each: each.time)),
            pace_beyond=document.clock.pace_beyond if document.clock else 1.0,
            coverage=coverage,
            ssr=document.ssr,
        )
        if surface.events:
            surface.timeline.check()
        return surface

    @classmethod
    def from_json(cls, text: str | bytes | Mapping[str, Any]) -> Self:
        """Read what `to_json` wrote, or a message of the surfaces topic."""
        try:
            # Python's parser finds the encoding of bytes, with or without a byte-order mark.
            if not isinstance(text, Mapping):
                text = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
            document = SurfaceDocument.model_validate(text)
        except ValidationError as error:
            raise InputError(f"not a surface that this release can read: {first_problem(error)}") from None
        except (TypeError, ValueError, RecursionError) as error:
            raise InputError(f"not a surface, as it is not JSON: {error}") from None
        if document.coverage is None and isinstance(text, Mapping):
            document = document.model_copy(update={"coverage": Coverage.of_message(text)})
        return cls.from_document(document)

    def __repr__(self) -> str:
        return (
            f"Surface({self.underlying!r}, {rfc3339(self.time)}, {self.model}, {len(self.expiries)} expiries)"
        )


def _contracts(strikes: ArrayLike, right: ArrayLike) -> tuple[FloatArray, BoolArray]:
    wide_strikes, calls = np.broadcast_arrays(*strikes_and_calls(strikes, right))
    return wide_strikes.copy(), calls.copy()
