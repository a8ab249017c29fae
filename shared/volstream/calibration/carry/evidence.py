"""What the market says of the carry: a quoted spot, forwards, and each call beside its put."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.carry.model import BIAS, SPOT, Layout, Model, Values, forward_slopes_of, values_of
from volstream.calibration.carry.posterior import Rows, quote_rows
from volstream.calibration.carry.premiums import Premiums
from volstream.compiled import kernel
from volstream.market.quotes import Quotes
from volstream.numerics.implied_vol import implied_deviations
from volstream.numerics.median import median
from volstream.surface.exercise import usable_deviations

QUOTED_SPOT_ERROR = 1e-3
_NEAREST_PAIRS, _SPREAD_PAIRS, _MOST_PAIRS = 6, 8, 2000
_FULL_PAIRS = 4  # with as many that have both bids, those that lack one are not wanted
_USUAL_SCATTER, _LEAST_SCATTER, _SCATTER_PAIRS = 0.4, 0.15, 6  # of a mid, in half-spreads
_PREMIUM_NOISE, _LEAST_NOISE = 0.05, 2e-5  # of the premium, and of the strike
_STALE_NOISE = 10.0
_LEGS = np.arange(2)
_STALE_ODDS, _STALE_REACH = 0.07, 0.015  # of a quoted spot
_SPOT_ROW = np.array([QUOTED_SPOT_ERROR]), np.array([-1]), np.array([_STALE_ODDS]), np.array([_STALE_REACH])


class QuotedSpot(NamedTuple):
    spot: float

    def rows(self, model: Model, unknowns: FloatArray) -> Rows:
        slopes = np.zeros((1, model.size))
        slopes[0, SPOT] = 1
        return Rows(np.array([math.log(self.spot) - unknowns[SPOT]]), slopes, *_SPOT_ROW)


class KnownForwards(NamedTuple):
    expiries: IntArray
    forwards: FloatArray
    errors: FloatArray

    def rows(self, model: Model, unknowns: FloatArray) -> Rows:
        values, own = model.values(unknowns), self.expiries
        slopes = model.forward_slopes(unknowns, values)[own]
        return Rows(
            np.log(self.forwards / values.forwards[own]),
            slopes,
            self.errors,
            own,
            np.zeros(len(own)),
            self.errors,
        )


@dataclass(eq=False)
class Pairs:
    """American calls and puts at one strike. The cheaper gives the vol, and so the premiums of both.

    call - put = discount * (forward - strike) + call's premium - put's premium
    """

    expiries: IntArray
    strikes: FloatArray
    mids: FloatArray  # by pair: the put's, then the call's
    half_spreads: FloatArray
    loose: FloatArray  # noise that the scatter of mids does not scale: of a missing bid, or an old quote
    pricer: Premiums
    premiums: FloatArray  # at the last unknowns
    share_dead: float
    scatter: float = _USUAL_SCATTER
    noise: FloatArray | None = None  # it stays as it is, so that rival schedules are judged alike

    def rows(self, model: Model, unknowns: FloatArray) -> Rows:
        values, own = model.values(unknowns), self.expiries
        if self.noise is None:  # the first vols have the premiums still in them
            self.premiums = self.pricer.at(model, unknowns, self._deviations(values)).reshape(-1, 2)
            self.noise = self._noise()
        premiums, moves = self.pricer.with_slopes(model, unknowns, self._deviations(values))
        self.premiums = premiums.reshape(-1, 2)
        quoted = (own, self.strikes, self.mids, self.half_spreads)
        residuals, slopes = _parity_rows(model.layout, unknowns, *quoted, premiums, moves)
        return quote_rows(residuals, slopes, self.noise, own, model.spot, self.share_dead)

    def learn_scatter(self, residuals: FloatArray) -> None:
        """Mids are usually far better than their spreads; a few strikes cannot show that."""
        seen = 1.5 * median(np.abs(residuals) / np.hypot(self._spreads(), self.loose))
        share = len(residuals) / (len(residuals) + _SCATTER_PAIRS)
        self.scatter = max(np.sqrt(share * seen**2 + (1 - share) * _USUAL_SCATTER**2), _LEAST_SCATTER)
        self.noise = self._noise()

    def vol(self, model: Model, unknowns: FloatArray) -> float:
        deviations = self._deviations(model.values(unknowns))[::2]
        return median(deviations / np.sqrt(model.years[self.expiries]))

    def _spreads(self) -> FloatArray:
        return np.hypot(*self.half_spreads.T) + _LEAST_NOISE * self.strikes

    def _noise(self) -> FloatArray:
        model_noise = _PREMIUM_NOISE * self.premiums.sum(axis=1) + _LEAST_NOISE * self.strikes
        return np.sqrt((self.scatter * self._spreads()) ** 2 + self.loose**2 + model_noise**2)

    def _deviations(self, values: Values) -> FloatArray:
        quoted = (self.expiries, self.strikes, self.mids, self.premiums)
        time_values, moneyness = _time_values(values.forwards, values.discounts, *quoted)
        return usable_deviations(implied_deviations(time_values, moneyness)).repeat(2)


@kernel
def _time_values(
    forwards: FloatArray,
    discounts: FloatArray,
    expiries: IntArray,
    strikes: FloatArray,
    mids: FloatArray,
    premiums: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Of each pair's leg out of the money, in forward units; and its moneyness."""
    time_values, moneyness = np.empty(len(strikes)), np.empty(len(strikes))
    for pair in range(len(strikes)):
        forward, discount = forwards[expiries[pair]], discounts[expiries[pair]]
        leg, moneyness[pair] = int(strikes[pair] >= forward), strikes[pair] / forward
        european = max(mids[pair, leg] - premiums[pair, leg], 0.1 * mids[pair, leg])
        time_values[pair] = min(european / (forward * discount), 0.99 * min(moneyness[pair], 1.0))
    return time_values, moneyness


@kernel
def _parity_rows(
    layout: Layout,
    unknowns: FloatArray,
    expiries: IntArray,
    strikes: FloatArray,
    mids: FloatArray,
    half_spreads: FloatArray,
    premiums: FloatArray,
    moves: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Residuals and slopes. `premiums` and their `moves` are by contract."""
    _, risky, forwards, discounts = values_of(layout, unknowns)
    forward_slopes, years = forward_slopes_of(layout, unknowns, risky), layout[0]
    residuals, slopes = np.empty(len(strikes)), np.empty((len(strikes), len(unknowns)))
    for pair in range(len(strikes)):
        own, put, call = expiries[pair], 2 * pair, 2 * pair + 1
        parity, exposure = discounts[own] * (forwards[own] - strikes[pair]), discounts[own] * forwards[own]
        for place in range(len(unknowns)):
            slopes[pair, place] = (
                forward_slopes[own, place] * exposure + moves[call, place] - moves[put, place]
            )
        slopes[pair, 2 + own] -= years[own] * parity
        slopes[pair, BIAS] = half_spreads[pair, 1] - half_spreads[pair, 0]
        european = mids[pair, 1] - premiums[call] - mids[pair, 0] + premiums[put]
        residuals[pair] = european - parity - unknowns[BIAS] * slopes[pair, BIAS]
    return residuals, slopes


def choose_pairs(
    quotes: Quotes,
    starts: IntArray,
    forwards: FloatArray,
    usable: BoolArray,
    stale: BoolArray,
    share_dead: float,
) -> Pairs:
    """Those nearest each expiry's forward, and some spread over the strikes."""
    puts, own = _candidates(starts, quotes.strike, quotes.bid, quotes.ask, usable, stale)
    distances = np.abs(np.log(quotes.strike[puts] / forwards[own]))
    kept = _thin_out(own, np.lexsort((distances, own)))
    puts, own = puts[kept], own[kept]
    mids, half_spreads, loose = _legs(puts, quotes.bid, quotes.ask, stale)
    strikes = quotes.strike[puts]
    pricer = Premiums(own.repeat(2), strikes.repeat(2), quotes.is_call[puts[:, None] + _LEGS].ravel())
    return Pairs(own, strikes, mids, half_spreads, loose, pricer, np.zeros(mids.shape), share_dead)


@kernel
def _candidates(
    starts: IntArray,
    strike: FloatArray,
    bid: FloatArray,
    ask: FloatArray,
    usable: BoolArray,
    stale: BoolArray,
) -> tuple[IntArray, IntArray]:
    """The rows of the puts of pairs whose dearer leg has a bid, and their expiries."""
    puts, owners, count = np.empty(len(strike), np.int64), np.empty(len(strike), np.int64), 0
    for expiry in range(len(starts) - 1):
        for wants_full in (True, False):
            end = count
            for put in range(starts[expiry], starts[expiry + 1] - 1):
                call, is_pair, is_full = put + 1, strike[put] == strike[put + 1], True
                for leg in (put, call):
                    is_pair &= usable[leg] and ask[leg] >= 0 and not bid[leg] > ask[leg]
                    is_full &= bid[leg] > 0 and not stale[leg]
                if is_pair and bid[call if ask[call] > ask[put] else put] > 0 and is_full >= wants_full:
                    puts[end], owners[end] = put, expiry
                    end += 1
            if end - count >= _FULL_PAIRS:
                break
        count = end
    return puts[:count], owners[:count]


@kernel
def _thin_out(owners: IntArray, order: IntArray) -> BoolArray:
    """`order` is by expiry, and then by distance from the forward."""
    kept, start = np.zeros(len(owners), np.bool_), 0
    while start < len(owners):
        most = min(_NEAREST_PAIRS + _SPREAD_PAIRS + 2, max(_MOST_PAIRS // (owners[-1] + 1), 2))
        count = 1
        while start + count < len(owners) and owners[start + count] == owners[start]:
            count += 1
        # An odd stride falls on both sides of the forward.
        stride = max((3 * count // 4 - _NEAREST_PAIRS) // _SPREAD_PAIRS, 1) | 1
        for place in range(most):
            rank = place + max(place - _NEAREST_PAIRS, 0) * (stride - 1)
            if rank < count:
                kept[order[start + rank]] = True
        start += count
    return kept


@kernel
def _legs(
    puts: IntArray, bid: FloatArray, ask: FloatArray, stale: BoolArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    mids, half_spreads, loose = np.empty((len(puts), 2)), np.zeros((len(puts), 2)), np.zeros(len(puts))
    for pair in range(len(puts)):
        for leg in range(2):
            row = puts[pair] + leg
            if bid[row] > 0:
                mids[pair, leg] = 0.5 * (bid[row] + ask[row])
                half_spreads[pair, leg] = 0.5 * (ask[row] - bid[row])
                loose[pair] += _STALE_NOISE * half_spreads[pair, leg] * stale[row]
            else:
                mids[pair, leg] = 0.25 * ask[row]
                loose[pair] += 0.4 * ask[row]
    return mids, half_spreads, loose
