"""What the market says of the carry: a quoted spot, forwards, and each call beside its put."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.carry.model import BIAS, SPOT, Model, Values
from volstream.calibration.carry.posterior import Rows, quote_rows
from volstream.market.quotes import Quotes
from volstream.numerics.early_exercise.premium import Markets, early_exercise_premiums
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.exercise import usable_deviations

QUOTED_SPOT_ERROR = 1e-3
_SPOT_BUMP, _RATE_BUMP, _BORROW_BUMP, _DIVIDEND_BUMP = 1e-3, 1e-3, 2e-3, 2e-4
_NEAREST_PAIRS, _SPREAD_PAIRS, _MOST_PAIRS = 6, 8, 2000
_FULL_PAIRS = 4  # with as many that have both bids, those that lack one are not wanted
_USUAL_SCATTER, _LEAST_SCATTER, _SCATTER_PAIRS = 0.4, 0.15, 6  # of a mid, in half-spreads
_PREMIUM_NOISE, _LEAST_NOISE = 0.05, 2e-5  # of the premium, and of the strike
_STALE_NOISE = 10.0
_STALE_ODDS, _STALE_REACH = 0.07, 0.015  # of a quoted spot


class QuotedSpot(NamedTuple):
    spot: float

    def rows(self, model: Model, unknowns: FloatArray) -> Rows:
        slopes = np.eye(1, model.size, SPOT)
        gap = np.log([self.spot]) - unknowns[SPOT]
        return Rows(
            gap,
            slopes,
            np.array([QUOTED_SPOT_ERROR]),
            np.array([-1]),
            np.array([_STALE_ODDS]),
            np.array([_STALE_REACH]),
        )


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


class Premiums:
    """The early-exercise premiums of some contracts, and how they move with the unknowns."""

    def __init__(self, expiries: IntArray, strikes: FloatArray, calls: BoolArray, count: int) -> None:
        self._expiries, self._strikes, self._calls = expiries, strikes, calls
        self._counts = np.bincount(expiries, minlength=count)
        self._layouts: dict[int, tuple[IntArray, IntArray]] = {}

    def with_slopes(
        self, model: Model, unknowns: FloatArray, deviations: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        free, own = model.schedule.is_free, self._expiries
        borrow_bumps = (
            _BORROW_BUMP * model.years if model.futures is None else np.full(len(model.years), _SPOT_BUMP)
        )
        bumped = np.tile(unknowns, (4 + int(free.any()), 1))
        bumped[1, SPOT] += _SPOT_BUMP
        bumped[2, model.rate_at] += _RATE_BUMP
        bumped[3, model.borrow_at] += borrow_bumps
        bumped[4:, model.dividend_at] = (
            np.maximum(unknowns[model.dividend_at], 0) + _DIVIDEND_BUMP * model.spot * free
        )
        premiums = self.at(model, bumped, deviations)
        changes, each = premiums[1:] - premiums[0], np.arange(len(own))
        slopes = np.zeros((len(own), model.size))
        slopes[:, SPOT] = changes[0] / _SPOT_BUMP
        slopes[each, model.rate_at.start + own] = changes[1] / _RATE_BUMP
        slopes[each, model.borrow_at.start + own] = changes[2] / borrow_bumps[own]
        if free.any():  # they move nearly as one, so each is given an equal part
            parts = model.paid & free
            parts = parts / np.maximum(parts.sum(axis=1, keepdims=True), 1)
            slopes[:, model.dividend_at] = parts[own] * (changes[3] / (_DIVIDEND_BUMP * model.spot))[:, None]
        return premiums[0], slopes

    def at(self, model: Model, unknowns: FloatArray, deviations: FloatArray) -> FloatArray:
        """A row for each row of `unknowns`."""
        count, values = len(unknowns), model.values(unknowns)
        if count not in self._layouts:
            places = self._expiries * count + np.arange(count)[:, None]
            starts = np.concatenate([[0], np.cumsum(self._counts.repeat(count))])
            self._layouts[count] = np.argsort(places.ravel(), kind="stable"), starts
        order, starts = self._layouts[count]
        rates = unknowns[:, model.rate_at]
        if model.futures is None:
            spots = np.broadcast_to(values.spots, rates.shape)
            borrows = rates + np.log(values.risky / values.forwards) / model.years
        else:
            spots, borrows = values.forwards, rates
        amounts = np.tile(np.maximum(unknowns[:, model.dividend_at], 0), (len(model.years), 1))
        spots, rates, borrows = (each.T.ravel() for each in (spots, rates, borrows))
        markets = Markets(model.years.repeat(count), spots, rates, borrows, model.schedule.years, amounts)
        rows, premiums = order % len(self._strikes), np.empty(len(order))
        contracts = (self._strikes[rows], deviations[rows], self._calls[rows])
        premiums[order] = early_exercise_premiums(markets, starts, *contracts, True)
        return premiums.reshape(count, -1)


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
            self.premiums = self.pricer.at(model, unknowns[None], self._deviations(values)).reshape(-1, 2)
            self.noise = self._noise()
        premiums, moves = self.pricer.with_slopes(model, unknowns, self._deviations(values))
        self.premiums = premiums.reshape(-1, 2)
        forwards, discounts = values.forwards[own], values.discounts[own]
        parity = discounts * (forwards - self.strikes)
        slopes = model.forward_slopes(unknowns, values)[own] * (discounts * forwards)[:, None]
        slopes[np.arange(len(own)), model.rate_at.start + own] -= model.years[own] * parity
        slopes += moves[1::2] - moves[::2]
        slopes[:, BIAS] = self.half_spreads[:, 1] - self.half_spreads[:, 0]
        european = self.mids - self.premiums
        residuals = european[:, 1] - european[:, 0] - parity - unknowns[BIAS] * slopes[:, BIAS]
        return quote_rows(residuals, slopes, self.noise, own, model.spot, self.share_dead)

    def learn_scatter(self, residuals: FloatArray) -> None:
        """Mids are usually far better than their spreads; a few strikes cannot show that."""
        seen = 1.5 * float(np.median(np.abs(residuals) / np.hypot(self._spreads(), self.loose)))
        share = len(residuals) / (len(residuals) + _SCATTER_PAIRS)
        self.scatter = max(np.sqrt(share * seen**2 + (1 - share) * _USUAL_SCATTER**2), _LEAST_SCATTER)
        self.noise = self._noise()

    def vol(self, model: Model, unknowns: FloatArray) -> float:
        deviations = self._deviations(model.values(unknowns))[::2]
        return float(np.median(deviations / np.sqrt(model.years[self.expiries])))

    def _spreads(self) -> FloatArray:
        return np.hypot(*self.half_spreads.T) + _LEAST_NOISE * self.strikes

    def _noise(self) -> FloatArray:
        model_noise = _PREMIUM_NOISE * self.premiums.sum(axis=1) + _LEAST_NOISE * self.strikes
        return np.sqrt((self.scatter * self._spreads()) ** 2 + self.loose**2 + model_noise**2)

    def _deviations(self, values: Values) -> FloatArray:
        forwards, discounts = values.forwards[self.expiries], values.discounts[self.expiries]
        is_call = self.strikes >= forwards
        outer = np.where(is_call, *np.maximum(self.mids - self.premiums, 0.1 * self.mids).T[::-1])
        time_values = np.minimum(
            outer / (forwards * discounts), 0.99 * np.minimum(self.strikes / forwards, 1)
        )
        return usable_deviations(implied_deviations(time_values, self.strikes / forwards)).repeat(2)


def choose_pairs(
    quotes: Quotes,
    starts: IntArray,
    forwards: FloatArray,
    usable: BoolArray,
    stale: BoolArray,
    share_dead: float,
) -> Pairs:
    """Those nearest each expiry's forward, and some spread over the strikes."""
    bid, owner = np.nan_to_num(quotes.bid), np.repeat(np.arange(len(forwards)), np.diff(starts))
    usable = usable & (bid <= quotes.ask)
    is_pair = (np.diff(quotes.strike) == 0) & (np.diff(owner) == 0) & usable[:-1] & usable[1:]
    puts = np.flatnonzero(is_pair & np.where(quotes.ask[1:] > quotes.ask[:-1], bid[1:] > 0, bid[:-1] > 0))
    is_full = (bid[puts] > 0) & (bid[puts + 1] > 0) & ~stale[puts] & ~stale[puts + 1]
    puts = puts[is_full | (np.bincount(owner[puts], is_full, len(forwards))[owner[puts]] < _FULL_PAIRS)]
    puts = _thin_out(puts, owner[puts], np.abs(np.log(quotes.strike[puts] / forwards[owner[puts]])))
    legs = puts[:, None] + np.arange(2)
    bids, asks, own = bid[legs], quotes.ask[legs], owner[puts]
    half_spreads = np.where(bids > 0, 0.5 * (asks - bids), 0.0)
    loose = np.where(bids > 0, _STALE_NOISE * half_spreads * stale[legs], 0.4 * asks).sum(axis=1)
    mids = np.where(bids > 0, 0.5 * (bids + asks), 0.25 * asks)
    pricer = Premiums(own.repeat(2), quotes.strike[legs].ravel(), quotes.is_call[legs].ravel(), len(forwards))
    return Pairs(
        own, quotes.strike[puts], mids, half_spreads, loose, pricer, np.zeros(mids.shape), share_dead
    )


def _thin_out(puts: IntArray, owner: IntArray, distances: FloatArray) -> IntArray:
    order = np.lexsort((distances, owner))
    counts = np.bincount(owner)
    rank = np.arange(len(puts)) - (np.cumsum(counts) - counts)[owner]
    # An odd stride falls on both sides of the forward.
    stride = (np.maximum((3 * counts // 4 - _NEAREST_PAIRS) // _SPREAD_PAIRS, 1) | 1)[owner]
    place = np.where(rank < _NEAREST_PAIRS, rank, _NEAREST_PAIRS + (rank - _NEAREST_PAIRS) / stride)
    most = min(_NEAREST_PAIRS + _SPREAD_PAIRS + 2, max(_MOST_PAIRS // max(len(counts), 1), 2))
    return np.sort(puts[order[(place % 1 == 0) & (place < most)]])
