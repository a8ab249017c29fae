"""The bids and asks that could be traded on, net of fees, and the lots in which they trade."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from volstream.alerts.alert import Finding
from volstream.alerts.lots import Lots, contract_of, lots_in_sizes, whole_lots
from volstream.alerts.settings import AlertSettings
from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.fit import Fit
from volstream.compiled import inner_kernel, kernel
from volstream.errors import InputError
from volstream.market.snapshot import Snapshot
from volstream.numerics.implied_vol import implied_deviation

# An edge below this share of the forward is rounding, or a conversion between currencies.
_SMALLEST_EDGE = 1e-6


class Tradable:
    """A side that is absent, stale, crossed, too small or filtered out has an infinitely bad price."""

    def __init__(self, snapshot: Snapshot, fit: Fit | None, settings: AlertSettings) -> None:
        chain, quotes = snapshot.chain, snapshot.chain.quotes
        self._snapshot, self._starts = snapshot, snapshot.starts
        self._start_list: list[int] = snapshot.starts.tolist()
        self._contract = contract_of(snapshot)
        if settings.markets:
            settings = settings.for_market(self._contract.market, chain.terms.market, chain.underlying)
        self.settings, self.currency = settings, settings.currency or self._contract.currency
        fees = (self._flat_fees(), settings.fee_share_of_premium, _or_infinite(settings.fee_cap))
        sides = (quotes.bid, quotes.ask, quotes.bid_size, quotes.ask_size, self._left_out(fit))
        self.proceeds, self.cost = _net_prices(self._starts, *sides, *fees, settings.min_size)
        self.smallest_edges = np.maximum(settings.min_edge, _SMALLEST_EDGE * snapshot.curve.forwards)

    def net_price(self, row: int, quantity: float) -> float:
        return (self.cost if quantity > 0 else self.proceeds).item(row)

    def expiry_of(self, row: int) -> int:
        return bisect_right(self._start_list, row) - 1

    def best_first(self, edges: FloatArray, rows: IntArray) -> IntArray:
        """The places of the edges that are large enough for their rows' expiries."""
        order = np.argsort(-edges, kind="stable")
        return order[(edges >= self.smallest_edges[self._starts.searchsorted(rows, "right") - 1])[order]]

    @cached_property
    def sizes(self) -> FloatArray:
        """Of the bids, and of the asks. A source that gives nothing but zeros gives no sizes."""
        quotes = self._snapshot.chain.quotes
        sizes = np.array([quotes.bid_size, quotes.ask_size])
        return sizes if (sizes > 0).any() else np.full_like(sizes, np.nan)

    @property
    def has_size(self) -> BoolArray:
        return self.sizes != 0 if self._contract.is_order_book else self.sizes > 0

    def multiplier(self, rows: Sequence[int]) -> float | None:
        """Across expiries whose lots differ, it is the least amount that is whole in both."""
        each = {float(self._multipliers[self.expiry_of(row)]) for row in rows}
        if any(map(math.isnan, each)):
            return None
        return each.pop() if len(each) == 1 else float(math.lcm(*map(int, each)))

    def in_lots(self, finding: Finding) -> Lots:
        legs = list(zip(finding.rows, finding.quantities, strict=True))
        unit = (self.multiplier(finding.rows) or 1.0) if self._contract.sizes_in_units else 1.0
        shown = [self.sizes.item(int(quantity > 0), row) / unit for row, quantity in legs]
        costs = [self.net_price(*leg) for leg in legs]
        return whole_lots(finding.quantities, costs, shown, finding.edge, self._contract.step)

    @cached_property
    def _multipliers(self) -> FloatArray:
        multiplier = self.settings.multiplier or self._contract.multiplier
        if multiplier is None and self._contract.sizes_in_units:
            return lots_in_sizes(self._snapshot)
        return np.full(len(self._starts) - 1, multiplier or np.nan)

    def _flat_fees(self) -> FloatArray:
        """For each expiry, the fees on one option that do not depend on its price."""
        settings, name = self.settings, self._snapshot.chain.underlying
        fees = settings.fee + settings.fee_share_of_underlying * self._snapshot.curve.forwards
        if not settings.fee_per_contract:
            return fees
        if np.isnan(self._multipliers).all():
            raise InputError(f"{name}: fee_per_contract needs a multiplier: set markets.{name}.multiplier")
        multipliers = np.nan_to_num(self._multipliers, nan=np.nanmin(self._multipliers))
        return fees + settings.fee_per_contract / multipliers

    def _left_out(self, fit: Fit | None) -> BoolArray:
        settings, snapshot, curve = self.settings, self._snapshot, self._snapshot.curve
        left_out = snapshot.stale
        if settings.min_days or settings.max_days:
            days = snapshot.per_row(365 * curve.years)
            left_out = left_out | (days < settings.min_days) | (days > _or_infinite(settings.max_days))
        if settings.min_delta or settings.max_delta < 1:
            quotes, mids = snapshot.chain.quotes, np.nan_to_num(snapshot.european_bid) + snapshot.european_ask
            prices = fit.fair_value if fit else mids / 2
            if fit and fit.values.premiums is not None:
                prices = prices - fit.values.premiums
            by_row = map(snapshot.per_row, (curve.forwards, curve.discounts))
            deltas = _deltas(prices, quotes.strike, quotes.is_call, *by_row)
            left_out = left_out | (deltas < settings.min_delta) | (deltas > settings.max_delta)
        return left_out


def _or_infinite(limit: float | None) -> float:
    return math.inf if limit is None else limit


@kernel
def _net_prices(
    starts: IntArray,
    bid: FloatArray,
    ask: FloatArray,
    bid_size: FloatArray,
    ask_size: FloatArray,
    left_out: BoolArray,
    flat_fees: FloatArray,
    fee_share: float,
    fee_cap: float,
    min_size: float,
) -> tuple[FloatArray, FloatArray]:
    proceeds, cost = np.empty(len(bid)), np.empty(len(bid))
    for expiry, flat in enumerate(flat_fees):
        for row in range(starts[expiry], starts[expiry + 1]):
            own_bid, own_ask = bid[row], ask[row]
            unusable = left_out[row] | (own_bid > own_ask)
            can_sell = (own_bid > 0) & (not unusable | (bid_size[row] < min_size))
            can_buy = (own_ask > 0) & (not unusable | (ask_size[row] < min_size))
            proceeds[row] = (
                own_bid - min(flat + fee_share * own_bid, fee_cap * own_bid) if can_sell else -np.inf
            )
            cost[row] = own_ask + min(flat + fee_share * own_ask, fee_cap * own_ask) if can_buy else np.inf
    return proceeds, cost


@inner_kernel
def delta_of(price: float, strike: float, is_call: bool, forward: float, discount: float) -> float:
    """Black's forward delta without its sign: zero or one where the price has no time value."""
    sign, moneyness = 1.0 if is_call else -1.0, strike / forward
    deviation = implied_deviation(price / (forward * discount) - max(sign * (1 - moneyness), 0.0), moneyness)
    if not deviation > 0:
        return 1.0 if sign * (1 - moneyness) > 0 else 0.0
    return 0.5 * math.erfc(sign * (math.log(moneyness) / deviation - 0.5 * deviation) / math.sqrt(2))


@kernel
def _deltas(
    prices: FloatArray, strike: FloatArray, is_call: BoolArray, forwards: FloatArray, discounts: FloatArray
) -> FloatArray:
    deltas = np.empty(len(prices))
    for row in range(len(prices)):
        deltas[row] = delta_of(prices[row], strike[row], is_call[row], forwards[row], discounts[row])
    return deltas
