"""The bids and asks that could be traded on, net of fees."""

import numpy as np

from volstream.alerts.settings import AlertSettings
from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import kernel
from volstream.market.snapshot import Snapshot

# An edge below this share of the forward is rounding, or a conversion between currencies.
_SMALLEST_EDGE = 1e-6


class Tradable:
    """A side that is absent, stale, crossed or too small has an infinitely bad price."""

    def __init__(self, snapshot: Snapshot, settings: AlertSettings) -> None:
        quotes, self._starts = snapshot.chain.quotes, snapshot.starts
        sides = (quotes.bid, quotes.ask, quotes.bid_size, quotes.ask_size)
        self.proceeds, self.cost = _net_prices(*sides, snapshot.stale, settings.fee, settings.min_size)
        self.smallest_edges = np.maximum(settings.min_edge, _SMALLEST_EDGE * snapshot.curve.forwards)

    def net_price(self, row: int, quantity: float) -> float:
        return float((self.cost if quantity > 0 else self.proceeds)[row])

    def expiry_of(self, row: int) -> int:
        return int(self._starts.searchsorted(row, "right")) - 1

    def best_first(self, edges: FloatArray, rows: IntArray) -> IntArray:
        """The places of the edges that are large enough for their rows' expiries."""
        order = np.argsort(-edges, kind="stable")
        return order[(edges >= self.smallest_edges[self._starts.searchsorted(rows, "right") - 1])[order]]


@kernel
def _net_prices(
    bid: FloatArray,
    ask: FloatArray,
    bid_size: FloatArray,
    ask_size: FloatArray,
    stale: BoolArray,
    fee: float,
    min_size: float,
) -> tuple[FloatArray, FloatArray]:
    proceeds, cost = np.empty(len(bid)), np.empty(len(bid))
    for row in range(len(bid)):
        unusable = stale[row] | (bid[row] > ask[row])
        can_sell = (bid[row] > 0) & (not unusable | (bid_size[row] < min_size))
        can_buy = (ask[row] > 0) & (not unusable | (ask_size[row] < min_size))
        proceeds[row] = bid[row] - fee if can_sell else -np.inf
        cost[row] = ask[row] + fee if can_buy else np.inf
    return proceeds, cost
