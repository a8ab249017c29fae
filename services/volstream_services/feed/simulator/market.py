"""Market makers who quote around the true prices, and now and then get one wrong.

A quote is renewed at random, and at once when its value leaves it. So every quote in the book brackets the
true price, except those that were planted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count, islice

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.market.clock import from_micros, to_micros
from volstream.market.quotes import Quotes, Terms, Update
from volstream_services.feed.simulator.listing import list_contracts
from volstream_services.feed.simulator.sessions import MARKET, step_on
from volstream_services.feed.simulator.settings import MarketSettings, first_truth
from volstream_services.feed.simulator.truth import Truth

_LARGE_TICK_FROM = 3.0
_STEPS_BETWEEN_PICTURES = 60
_PLANTED_STEPS = (10, 30)


@dataclass(frozen=True, slots=True)
class _Quoting:
    small_tick: float
    large_tick: float
    scale: float  # of spreads, and of the prices among which mistakes are planted


_INDEX, _SHARE = _Quoting(0.05, 0.10, 1.0), _Quoting(0.01, 0.05, 0.2)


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
        self._name, self._random = settings.name_of(number), np.random.default_rng([settings.seed, number])
        self._terms = Terms(settings.share, simulated=True, market=MARKET if settings.has_sessions else None)
        self._quoting = _SHARE if settings.share else _INDEX
        self._truth = first_truth(settings, number, self._random)
        self._book = list_contracts(self._truth, *settings.listing)  # altered in place
        self._planted: dict[int, Planted] = {}  # by row

    def advance(self, step: int) -> Moment:
        settings = self._settings
        if step:
            self._truth = self._truth.later(self._time_of(step), self._random)
        time = self._truth.time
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
        update = Update(self._name, time, quotes, round(self._truth.spot, 2), self._terms, picture)
        return Moment(update, self._truth, tuple(self._planted.values()))

    def _time_of(self, step: int) -> datetime:
        if self._truth.sessions:
            return step_on(self._truth.time, timedelta(seconds=self._settings.step_seconds))
        return self._settings.start + timedelta(seconds=step * self._settings.step_seconds)

    def _roll(self) -> list[Quotes]:
        """List afresh around the spot. Returns the live contracts that go, as quotes with no sides."""
        old = self._book.take(self._book.expiry > to_micros(self._truth.time))
        self._book = list_contracts(self._truth, *self._settings.listing)
        self._planted.clear()
        gone = old.take(~np.isin(old.expiry + 1j * old.strike, self._book.expiry + 1j * self._book.strike))
        return [Quotes.of(gone.expiry, gone.strike, gone.is_call, 0, 0, 0)]

    def _values(self) -> tuple[FloatArray, FloatArray]:
        """Each contract's true price, and that of the out-of-the-money one at its strike."""
        truth, expiry, strike = self._truth, self._book.expiry[::2], self._book.strike[::2]
        call_gain = truth.discount(expiry) * (truth.forward(expiry) - strike)
        if truth.american:
            pairs = truth.price(expiry[:, None], strike[:, None], [False, True])
            return pairs.ravel(), np.where(call_gain < 0, pairs[:, 1], pairs[:, 0]).repeat(2)
        time_value = truth.price(expiry, strike, call_gain < 0).repeat(2)
        return time_value + np.maximum(np.column_stack([-call_gain, call_gain]), 0).ravel(), time_value

    def _plant(self, step: int, value: FloatArray, time_value: FloatArray) -> None:
        book, random, mean = self._book, self._random, self._settings.mispricings
        scale = self._quoting.scale
        self._planted = {row: each for row, each in self._planted.items() if each.last_step >= step}
        for _ in range(random.poisson(2 * mean / sum(_PLANTED_STEPS)) if step else round(mean)):
            rows = np.flatnonzero((value == time_value) & (value > 10 * scale))
            if len(rows):
                row = int(random.choice(rows))
                spread = 2 * scale * _half_spread(value[row], value[row]) + self._quoting.large_tick
                shift = float(random.choice([-1, 1]) * random.uniform(4, 8) * spread)
                contract = from_micros(book.expiry[row]), float(book.strike[row]), bool(book.is_call[row])
                self._planted[row] = Planted(*contract, shift, step + int(random.integers(*_PLANTED_STEPS)))
        # One whose value has melted away would be quoted below zero.
        self._planted = {row: each for row, each in self._planted.items() if value[row] + each.shift > scale}

    def _quote(self, rows: IntArray, value: FloatArray, time_value: FloatArray) -> None:
        book, random, quoting = self._book, self._random, self._quoting
        below, above = (
            quoting.scale * _half_spread(value, time_value) * random.uniform(0.6, 1.4, (2, len(rows)))
        )
        tick = np.where(value < _LARGE_TICK_FROM, quoting.small_tick, quoting.large_tick)
        bid = np.round(tick * np.floor((value - below) / tick), 2)
        book.bid[rows] = np.where(bid > 0, bid, np.nan)
        book.ask[rows] = np.round(tick * np.ceil((value + above) / tick), 2)
        bid_size, book.ask_size[rows] = np.ceil(random.lognormal(3.0, 1.0, (2, len(rows))))
        book.bid_size[rows] = np.where(bid > 0, bid_size, np.nan)


def _half_spread(value: FloatArray, time_value: FloatArray) -> FloatArray:
    """Wider in the money, where the hedge is larger."""
    return 0.025 + 0.02 * np.sqrt(time_value) + 0.002 * time_value + 0.1 * np.sqrt(np.abs(value - time_value))
