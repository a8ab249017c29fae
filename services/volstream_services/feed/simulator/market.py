"""Market makers who quote around the true prices, and now and then get one wrong.

A quote is renewed at random, and at once when its value leaves it. So every quote in the book brackets the
true price, except those that were planted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import count, islice

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from volstream.arrays import FloatArray, IntArray
from volstream.market.clock import from_micros, to_micros
from volstream.market.quotes import Quotes, Terms, Update
from volstream.messages.market import Underlying
from volstream_services.feed.simulator.listing import list_contracts
from volstream_services.feed.simulator.truth import LONG_RUN_VARIANCE, Truth

_SPOT = 5_000.0
_SMALL_TICK, _LARGE_TICK, _LARGE_TICK_FROM = 0.05, 0.10, 3.0
_STEPS_BETWEEN_PICTURES = 60
_PLANTED_STEPS = (10, 30)
_TERMS = Terms(simulated=True)


class MarketSettings(BaseModel):
    """The defaults make a market of about the size of SPX."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    underlying: Underlying = "SIM"
    underlyings: int = Field(1, ge=1, le=1_000, description="If more than one, they are numbered")
    expiries: int = Field(50, ge=1, le=100)
    strikes: int = Field(300, ge=5, le=600, description="For each expiry")
    seed: int = Field(0, ge=0)
    start: AwareDatetime = Field(
        datetime(2026, 1, 5, 15, tzinfo=UTC),
        gt=datetime(1972, 1, 1, tzinfo=UTC),
        lt=datetime(2200, 1, 1, tzinfo=UTC),
    )
    step_seconds: float = Field(1.0, ge=0.001, le=7 * 86_400)
    activity: float = Field(0.05, ge=0, le=1, description="The share of quotes renewed at random in a step")
    mispricings: float = Field(1.0, ge=0, le=20, description="How many stand at a time, on average")


@dataclass(frozen=True, slots=True)
class Planted:
    """A contract that is quoted around its true price plus `shift`."""

    expiry: datetime
    strike: float
    is_call: bool
    shift: float
    last_step: int


@dataclass(frozen=True, slots=True)
class Moment:
    update: Update
    truth: Truth
    planted: tuple[Planted, ...]


def simulate(settings: MarketSettings | None = None, steps: int | None = None) -> Iterator[Moment]:
    """A moment for each step and underlying, in order of time. Without `steps` it never ends."""
    settings = settings or MarketSettings()
    markets = [_Market(settings, number) for number in range(settings.underlyings)]
    for step in islice(count(), steps):
        for market in markets:
            yield market.advance(step)


class _Market:
    def __init__(self, settings: MarketSettings, number: int) -> None:
        self._settings, self._number = settings, number
        self._name = settings.underlying + (f"{number + 1:03}" if settings.underlyings > 1 else "")
        self._random = np.random.default_rng([settings.seed, number])
        variance = LONG_RUN_VARIANCE * self._random.uniform(0.5, 1.1)
        self._truth = Truth(settings.start, _SPOT * self._random.uniform(0.95, 1.05), variance)
        self._book = list_contracts(self._truth, settings.expiries, settings.strikes)  # altered in place
        self._planted: dict[int, Planted] = {}  # by row

    def advance(self, step: int) -> Moment:
        settings = self._settings
        time = settings.start + timedelta(seconds=step * settings.step_seconds)
        if step:
            self._truth = self._truth.later(time, self._random)
        withdrawn = self._roll() if self._book.expiry[0] <= to_micros(time) else []
        book = self._book
        value, time_value = self._values()
        self._plant(step, value, time_value)
        for row, planted in self._planted.items():
            value[row] += planted.shift
        outgrown = (value < book.bid) | ~(value <= book.ask)
        rows = np.flatnonzero(outgrown | (self._random.random(len(book)) < settings.activity))
        self._quote(rows, value[rows], time_value[rows])
        # Pictures let a service that starts late catch up. The underlyings take turns to send them.
        picture = not step or bool(withdrawn) or (step + self._number) % _STEPS_BETWEEN_PICTURES == 0
        quotes = Quotes.join([book, *withdrawn]) if picture else book.take(rows)
        quotes.quoted_at[:] = to_micros(time)
        update = Update(self._name, time, quotes, round(self._truth.spot, 2), _TERMS, picture)
        return Moment(update, self._truth, tuple(self._planted.values()))

    def _roll(self) -> list[Quotes]:
        """List afresh around the spot. Returns the live contracts that go, as quotes with no sides."""
        old = self._book.take(self._book.expiry > to_micros(self._truth.time))
        self._book = list_contracts(self._truth, self._settings.expiries, self._settings.strikes)
        self._planted.clear()
        gone = old.take(~np.isin(old.expiry + 1j * old.strike, self._book.expiry + 1j * self._book.strike))
        return [Quotes.of(gone.expiry, gone.strike, gone.is_call, 0, 0, 0)]

    def _values(self) -> tuple[FloatArray, FloatArray]:
        """Each contract's true price, and that of the out-of-the-money one at its strike."""
        truth, expiry, strike = self._truth, self._book.expiry[::2], self._book.strike[::2]
        call_gain = truth.discount(expiry) * (truth.forward(expiry) - strike)
        time_value = truth.price(expiry, strike, call_gain < 0).repeat(2)
        return time_value + np.maximum(np.column_stack([-call_gain, call_gain]), 0).ravel(), time_value

    def _plant(self, step: int, value: FloatArray, time_value: FloatArray) -> None:
        book, random, mean = self._book, self._random, self._settings.mispricings
        self._planted = {row: each for row, each in self._planted.items() if each.last_step >= step}
        for _ in range(random.poisson(2 * mean / sum(_PLANTED_STEPS)) if step else round(mean)):
            rows = np.flatnonzero((value == time_value) & (value > 10))
            if len(rows):
                row = int(random.choice(rows))
                spread = 2 * _half_spread(value[row], value[row]) + _LARGE_TICK
                shift = float(random.choice([-1, 1]) * random.uniform(4, 8) * spread)
                contract = from_micros(book.expiry[row]), float(book.strike[row]), bool(book.is_call[row])
                self._planted[row] = Planted(*contract, shift, step + int(random.integers(*_PLANTED_STEPS)))
        # One whose value has melted away would be quoted below zero.
        self._planted = {row: each for row, each in self._planted.items() if value[row] + each.shift > 1}

    def _quote(self, rows: IntArray, value: FloatArray, time_value: FloatArray) -> None:
        book, random = self._book, self._random
        below, above = _half_spread(value, time_value) * random.uniform(0.6, 1.4, (2, len(rows)))
        tick = np.where(value < _LARGE_TICK_FROM, _SMALL_TICK, _LARGE_TICK)
        bid = np.round(tick * np.floor((value - below) / tick), 2)
        book.bid[rows] = np.where(bid > 0, bid, np.nan)
        book.ask[rows] = np.round(tick * np.ceil((value + above) / tick), 2)
        bid_size, book.ask_size[rows] = np.ceil(random.lognormal(3.0, 1.0, (2, len(rows))))
        book.bid_size[rows] = np.where(bid > 0, bid_size, np.nan)


def _half_spread(value: FloatArray, time_value: FloatArray) -> FloatArray:
    """Wider in the money, where the hedge is larger."""
    return 0.025 + 0.02 * np.sqrt(time_value) + 0.002 * time_value + 0.1 * np.sqrt(np.abs(value - time_value))
