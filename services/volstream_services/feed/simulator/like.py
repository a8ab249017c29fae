"""Real chains, set in motion: a market of the true shape with which to load the pipeline.

Each spot walks at its chain's own implied vol, and its vols drift together. A contract that is quoted again
is moved by the change in its Black value at its own strike's vol, rounded to its chain's tick. So it keeps
its spread and its distance from its neighbours, and a dead row stays as wrong as it was. No truth is known.
"""

import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.errors import InputError
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_YEAR, to_micros
from volstream.market.quotes import Quotes, Update
from volstream.numerics.black import black_price
from volstream.numerics.implied_vol import implied_vol
from volstream_services.feed.simulator.settings import MarketSettings

SETTINGS_USED = frozenset({"underlyings", "seed", "start", "step_seconds", "activity"})
_ACTIVITY = 0.1
_TRADING_SECONDS = 252 * 6.5 * 3600
_VOL_OF_VOL, _CORRELATION = 1.0, -0.5
_USUAL_VOL, _VOL_RANGE = 0.4, (0.05, 1.5)
_TICKS = (0.05, 0.01)


def read_sample(path: Path, count: int | None = None) -> list[Chain]:
    """Every chain of a file, or `count` of them, spread evenly from the smallest to the largest."""
    from volstream import read_chains  # the other feeds have no need of polars

    chains = [chain for chain in read_chains(path) if len(chain)]
    if not chains:
        raise InputError(f"{path}: there are no live quotes to animate")
    return chains if count is None else even_sample(chains, count)


def even_sample(chains: Sequence[Chain], count: int) -> list[Chain]:
    by_size, count = sorted(chains, key=lambda chain: (len(chain), chain.underlying)), min(count, len(chains))
    chosen = (by_size[int((place + 0.5) * len(chains) / count)] for place in range(count))
    return sorted(chosen, key=lambda chain: chain.underlying)


def animate(chains: Sequence[Chain], settings: MarketSettings, steps: int | None) -> Iterator[Update]:
    """A full picture of each, and then its changes. A given `start` takes every date along with it."""
    given, newest = settings.model_fields_set, max(chain.time for chain in chains)
    start = settings.start if "start" in given else newest
    activity = settings.activity if "activity" in given else _ACTIVITY
    markets = [_Animated(chain, start, settings.seed) for chain in chains]
    yield from (market.picture for market in markets)
    for step in range(1, steps) if steps else itertools.count(1):
        time = start + timedelta(seconds=step * settings.step_seconds)
        yield from (market.step(time, settings.step_seconds, activity) for market in markets)


class _Animated:
    def __init__(self, chain: Chain, start: datetime, seed: int) -> None:
        shift, old = start - chain.time, chain.quotes
        micros, now = shift // timedelta(microseconds=1), to_micros(start)
        traded_at = np.where(old.traded_at > 0, old.traded_at + micros, 0)
        quotes = replace(
            old, expiry=old.expiry + micros, quoted_at=old.quoted_at + micros, traded_at=traded_at
        )
        dividends = tuple(replace(each, ex_time=each.ex_time + shift) for each in chain.terms.dividends)
        terms = replace(chain.terms, simulated=True, dividends=dividends)
        self.picture = Update(chain.underlying, start, quotes, chain.spot, terms, full_picture=True)
        self._random = np.random.default_rng([seed, zlib.crc32(chain.underlying.encode())])
        self._forwards, years = _forwards(quotes, chain.spot), (quotes.expiry - now) / MICROS_PER_YEAR
        self._vols = _strike_vols(quotes, self._forwards, years)
        self._values = black_price(self._forwards, quotes.strike, years, self._vols, quotes.is_call)
        nearest = np.argsort(np.abs(np.log(quotes.strike / self._forwards)), kind="stable")[:20]
        self._spot_vol, self._tick = (
            float(np.clip(np.median(self._vols[nearest]), *_VOL_RANGE)),
            _tick(quotes),
        )
        self._log_spot = self._log_vol = 0.0

    def step(self, time: datetime, seconds: float, activity: float) -> Update:
        first, now, random = self.picture, to_micros(time), self._random
        root, (own, other) = math.sqrt(seconds / _TRADING_SECONDS), random.standard_normal(2)
        self._log_spot += self._spot_vol * root * own
        self._log_vol += _VOL_OF_VOL * root * (_CORRELATION * own + math.sqrt(1 - _CORRELATION**2) * other)
        growth = math.exp(self._log_spot)
        rows = np.flatnonzero((random.random(len(first.quotes)) < activity) & (first.quotes.expiry > now))
        spot = first.spot and first.spot * growth
        spot = spot and round(spot, 2 if spot >= 1 else 6)
        return Update(first.underlying, time, self._requoted(rows, now, growth), spot, first.terms)

    def _requoted(self, rows: IntArray, now: int, growth: float) -> Quotes:
        old = self.picture.quotes.take(rows)
        years, vols = (old.expiry - now) / MICROS_PER_YEAR, self._vols[rows] * math.exp(self._log_vol)
        gain = (
            black_price(self._forwards[rows] * growth, old.strike, years, vols, old.is_call)
            - self._values[rows]
        )
        if self._tick:
            gain = np.round(gain / self._tick) * self._tick
        bid, ask = np.round(old.bid + gain, 8), np.round(np.maximum(old.ask + gain, self._tick), 8)
        return Quotes.of(
            old.expiry, old.strike, old.is_call, np.maximum(bid, 0), ask, now, old.bid_size, old.ask_size,
            old.forward * growth,
        )  # fmt: skip


def _forwards(quotes: Quotes, spot: float | None) -> FloatArray:
    """For each row, roughly: by parity at the strikes where put and call are closest, or else the spot."""
    mids, forwards = 0.5 * (quotes.bid + quotes.ask), np.empty(len(quotes))
    puts = np.flatnonzero((np.diff(quotes.strike) == 0) & (np.diff(quotes.expiry) == 0))
    puts = puts[np.isfinite(mids[puts] + mids[puts + 1])]
    for expiry in np.unique(quotes.expiry):
        rows, own = quotes.expiry == expiry, puts[quotes.expiry[puts] == expiry]
        own = own[np.argsort(np.abs(mids[own + 1] - mids[own]), kind="stable")[:3]]
        implied = np.median(quotes.strike[own] + mids[own + 1] - mids[own]) if len(own) else 0.0
        is_sound = implied > 0 and (not spot or abs(implied / spot - 1) < 0.2)
        forwards[rows] = implied if is_sound else spot or np.median(quotes.strike[rows])
    return forwards


def _strike_vols(quotes: Quotes, forwards: FloatArray, years: FloatArray) -> FloatArray:
    """A put and its call share the vol of the one that is out of the money, and so keep their parity."""
    mids = 0.5 * (np.nan_to_num(quotes.bid) + quotes.ask)
    vols = implied_vol(mids, forwards, quotes.strike, years, quotes.is_call)
    is_known = (quotes.is_call == (quotes.strike >= forwards)) & (vols > 0) & (vols < 10)
    filled = np.full(len(quotes), np.median(vols[is_known]) if is_known.any() else _USUAL_VOL)
    for expiry in np.unique(quotes.expiry[is_known]):
        rows = quotes.expiry == expiry
        filled[rows] = np.interp(quotes.strike[rows], quotes.strike[rows & is_known], vols[rows & is_known])
    return filled


def _tick(quotes: Quotes) -> float:
    """The coarsest of which nearly every ask is a multiple, or zero. A file may hold single precision."""
    asks = quotes.ask[quotes.ask > 0]
    fits = (
        tick
        for tick in _TICKS
        if np.sum(np.abs(asks / tick - np.round(asks / tick)) < 0.02) >= 0.95 * len(asks)
    )
    return next(fits, 0.0)
