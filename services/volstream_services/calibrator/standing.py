"""The last published surface, row by row, and whether a changed chain calls for more than leaving it stand.

Pricing a chain costs nearly as much as fitting it. So between surfaces each fair value is moved along its
delta, which is good for the small moves that do not call for a new one.
"""

import math
from dataclasses import dataclass, fields, replace
from enum import Enum
from typing import Self

import numpy as np

from volstream.alerts.alert import Alert
from volstream.alerts.arbitrage import Arbitrages
from volstream.alerts.life_cycle import Watchlist
from volstream.alerts.settings import AlertSettings
from volstream.alerts.tradable import Tradable, delta_of
from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.calibration.fit import Fit
from volstream.compiled import kernel
from volstream.market.ageing import BEHIND, STALE, Ages
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_SECOND, MICROS_PER_YEAR, to_micros
from volstream.market.curve import ForwardCurve
from volstream.market.quotes import Quotes
from volstream.market.reasons import Reason
from volstream.market.snapshot import Snapshot
from volstream.messages.changes import Frame
from volstream_services.calibrator.settings import CalibratorSettings

_LOST_SHARE = 0.005  # of the quotes, by which the count of those inside may fall
_STRAY_SPREADS = 0.5  # by which one quote may move further out
_KEPT_SHARE = 0.6  # of an expiry's usable quotes
_LARGEST_MOVE = 0.01  # beyond which deltas say too little


class Need(Enum):
    NOTHING, ADVANCE, REFIT = range(3)


@dataclass(frozen=True, slots=True, eq=False)
class Standing:
    """All arrays, so that it is saved as it is."""

    # One value for each expiry
    starts: IntArray
    forwards: FloatArray
    discounts: FloatArray
    forward_errors: FloatArray
    usable: IntArray  # fresh quotes with a bid
    # One value for each row. With no surface, the numbers are NaN
    fair: FloatArray
    slope: FloatArray  # of the fair value, in the log of the spot
    miss: FloatArray  # how far the quote was from holding the fair value, at the fit
    error: FloatArray
    reason: CodeArray
    # One value for each leg of an alert that is open or waiting
    legs: IntArray  # the number of its alert, and its row
    trades: FloatArray  # its quantity, and its price as last published
    # One value for each such alert
    edges: FloatArray  # as last published, and for a rich or cheap quote the surface's value then
    taken: BoolArray  # the bids, and the asks, that those account for
    # One value each
    spot: FloatArray  # the quoted one, or NaN; and the level
    arbitrages: IntArray  # found at the fit, on sides that are not taken

    @classmethod
    def of(cls, snapshot: Snapshot, fit: Fit | None, watchlist: Watchlist, settings: AlertSettings) -> Self:
        chain, curve, quotes = snapshot.chain, snapshot.curve, snapshot.chain.quotes
        fair = slope = error = np.full(len(chain), np.nan)
        if fit is not None:
            fair, error = fit.fair_value, fit.curve_error
            european = fair if fit.values.premiums is None else fair - fit.values.premiums
            contracts = (snapshot.starts, quotes.strike, quotes.is_call)
            slope = _slopes(*contracts, curve.forwards, curve.discounts, european)
        alerts = [*(each.latest for each in watchlist.open), *(each.alert for each in watchlist.waiting)]
        legs, trades, edges, taken = _legs_of([each for each in alerts if each.legs], quotes, fair)
        return cls(
            snapshot.starts,
            curve.forwards,
            curve.discounts,
            snapshot.forward_errors,
            _usable(snapshot),
            _coarse(fair),
            _coarse(slope),
            _coarse(np.fmax(np.fmax(quotes.bid - fair, fair - quotes.ask), 0.0)),
            _coarse(error),
            snapshot.reason,
            legs,
            trades,
            edges,
            taken,
            _spot_of(chain),
            np.array([_count_arbitrages(snapshot, taken, settings)]),
        )

    def moved_to(self, snapshot: Snapshot, fair: FloatArray) -> Self:
        """After an advanced surface is published."""
        curve, spot = snapshot.curve, _spot_of(snapshot.chain)
        moved = replace(self, fair=_coarse(fair), spot=spot, usable=_usable(snapshot))
        return replace(moved, forwards=curve.forwards, discounts=curve.discounts)

    def move(self, chain: Chain) -> float:
        """The log of the spot's change since. With no spot, the level that the quotes imply stands in."""
        spot, level = self.spot.tolist()
        if chain.spot and spot > 0:
            return math.log(chain.spot / spot)
        return float(chain.level.path[-1]) - level if chain.level else 0.0

    def snapshot(self, frame: Frame, ages: Ages) -> Snapshot:
        """The chain under the carry of the last fit. It has no European prices, and cannot be fitted."""
        chain, quotes = frame.chain, frame.chain.quotes
        expiries, oldest = quotes.expiry[self.starts[:-1]], frame.stale_after_seconds * MICROS_PER_SECOND
        years = (expiries - to_micros(chain.time)) / MICROS_PER_YEAR
        curve = ForwardCurve(years, self.forwards * math.exp(self.move(chain)), self.discounts)
        stale = (ages.grades >= STALE) | (quotes.quoted_at < quotes.quoted_at.max() - oldest)
        if ages.quiet.any():
            stale |= ages.quiet.repeat(np.diff(self.starts))
        reason = np.where(ages.grades == BEHIND, np.uint8(Reason.LEFT_BEHIND), self.reason)
        errors = self.forward_errors
        return Snapshot(chain, expiries, self.starts, curve, errors, reason, stale, quotes.bid, quotes.ask)

    def need(self, snapshot: Snapshot, before: Quotes, settings: CalibratorSettings) -> Need:
        """`before` are the quotes that were last looked at."""
        quotes, move = snapshot.chain.quotes, self.move(snapshot.chain)
        sides, old = (quotes.bid, quotes.ask, quotes.quoted_at), (before.bid, before.ask, before.quoted_at)
        surface = (self.fair, self.slope, self.miss, self.error)
        has_left, has_lapsed, outside, spreads = _compare(sides, old, snapshot.stale, surface, move)
        if has_left or abs(move) > _LARGEST_MOVE:
            return Need.REFIT
        alerts = settings.alerts
        watched = (self.legs, self.trades, self.edges, self.fair + self.slope * move)
        if _is_any_alert_changed(*watched, quotes.bid, quotes.ask, snapshot.stale, alerts.material_change):
            return Need.REFIT
        # Quotes that all hold the prices of one surface have no arbitrage among them.
        if outside and _count_arbitrages(snapshot, self.taken, alerts) > self.arbitrages[0]:
            return Need.REFIT
        has_lapsed |= bool((_usable(snapshot) < _KEPT_SHARE * self.usable).any())  # its trust may be gone
        return Need.ADVANCE if has_lapsed or spreads > settings.publish_share else Need.NOTHING

    def arrays(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


def _coarse(values: FloatArray) -> FloatArray:
    """These only decide when to look again, and half the digits make half the checkpoint."""
    return values.astype(np.float32)


def _usable(snapshot: Snapshot) -> IntArray:
    return np.add.reduceat(
        (snapshot.chain.quotes.bid > 0) & ~snapshot.stale, snapshot.starts[:-1], dtype=np.int64
    )


def _spot_of(chain: Chain) -> FloatArray:
    return np.array([chain.spot or np.nan, chain.level.path[-1] if chain.level else 0.0])


def _count_arbitrages(snapshot: Snapshot, taken: BoolArray, settings: AlertSettings) -> int:
    arbitrages = Arbitrages(snapshot, Tradable(snapshot, None, settings))
    return arbitrages.search(taken.copy()).total if arbitrages.exist() else 0


def _legs_of(
    alerts: list[Alert], quotes: Quotes, fair: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray, BoolArray]:
    legs, trades, edges, taken = [], [], [], np.zeros((2, len(quotes)), np.bool_)
    for number, alert in enumerate(alerts):
        for place, leg in enumerate(alert.legs):
            first, end = quotes.expiry.searchsorted(to_micros(leg.expiry) + np.arange(2)).tolist()
            is_call = leg.right == "C"  # a strike's put comes just before its call
            found = int(quotes.strike[first:end].searchsorted(leg.strike, "right" if is_call else "left"))
            row = min(max(first + found - is_call, 0), len(quotes) - 1)
            legs.append((number, row))
            trades.append((leg.quantity, leg.price))
            # The sound legs of a doubted trade may yet be in one that is not doubted.
            taken[int(leg.quantity > 0), row] |= not alert.doubt or place == alert.suspect_leg
        edges.append((alert.edge, np.nan if alert.strategy else fair[legs[-1][1]]))
    return (
        np.array(legs, np.int64).reshape(-1, 2),
        np.array(trades, np.float64).reshape(-1, 2),
        np.array(edges, np.float64).reshape(-1, 2),
        taken,
    )


@kernel
def _slopes(
    starts: IntArray,
    strike: FloatArray,
    is_call: BoolArray,
    forwards: FloatArray,
    discounts: FloatArray,
    prices: FloatArray,
) -> FloatArray:
    slopes = np.empty(len(strike))
    for expiry in range(len(forwards)):
        forward, discount = forwards[expiry], discounts[expiry]
        for row in range(starts[expiry], starts[expiry + 1]):
            size = forward * discount * delta_of(prices[row], strike[row], is_call[row], forward, discount)
            slopes[row] = size if is_call[row] else -size
    return slopes


@kernel
def _compare(
    sides: tuple[FloatArray, FloatArray, IntArray],
    before: tuple[FloatArray, FloatArray, IntArray],
    stale: BoolArray,
    surface: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    move: float,
) -> tuple[bool, bool, int, float]:
    """Whether the quotes have left the advanced surface, and the published one; how many are outside the
    first; and the most that a price has moved, in its spreads."""
    (bid, ask, quoted_at), (old_bid, old_ask, old_time), (fair, slope, miss, error) = sides, before, surface
    count = lost = lapsed = outside = 0
    has_strayed, spreads = False, 0.0
    for row in range(len(bid)):
        if stale[row] or not (bid[row] > 0 or ask[row] > 0):
            continue
        low, high = bid[row] if bid[row] > 0 else 0.0, ask[row] if ask[row] > 0 else np.inf
        shift = slope[row] * move
        now = max(low - fair[row] - shift, fair[row] + shift - high)
        outside += not now <= 0
        is_priced = bid[row] > 0 and low < high < np.inf
        if is_priced:
            count, spreads = count + 1, max(spreads, abs(shift) / (high - low) if shift == shift else 0.0)
            lost += (now > 0) - (miss[row] > 0)
            lapsed += (fair[row] < low or fair[row] > high) - (miss[row] > 0)
        if quoted_at[row] != old_time[row] or abs(bid[row] - old_bid[row]) + abs(ask[row] - old_ask[row]) > 0:
            room = _STRAY_SPREADS * (high - low) if is_priced else 0.0
            room = min(room, 2 * error[row]) if is_priced and error[row] > 0 else max(room, error[row])
            has_strayed |= now > miss[row] + max(room, 0.02 * miss[row])
    return has_strayed or lost > _LOST_SHARE * count, lapsed > _LOST_SHARE * count, outside, spreads


@kernel
def _is_any_alert_changed(
    legs: IntArray,
    trades: FloatArray,
    edges: FloatArray,
    fair: FloatArray,
    bid: FloatArray,
    ask: FloatArray,
    stale: BoolArray,
    material_change: float,
) -> bool:
    gains = np.zeros(len(edges))
    for leg in range(len(legs)):
        alert, row, quantity = legs[leg, 0], legs[leg, 1], trades[leg, 0]
        price = ask[row] if quantity > 0 else bid[row]
        if stale[row] or not price > 0 or bid[row] > ask[row]:
            return True
        gains[alert] += quantity * (trades[leg, 1] - price)
        if edges[alert, 1] >= 0:
            gains[alert] += quantity * (fair[row] - edges[alert, 1])
    for alert in range(len(edges)):
        if abs(gains[alert]) > min(material_change, 0.999) * edges[alert, 0]:
            return True
    return False
