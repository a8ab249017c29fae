"""The bids and asks that could be traded on, net of fees."""

from typing import NamedTuple

import numpy as np

from volstream.alerts.settings import AlertSettings
from volstream.arrays import BoolArray, FloatArray
from volstream.compiled import kernel
from volstream.market.snapshot import Snapshot


class Tradable(NamedTuple):
    """For each row. A side that is absent, stale, crossed or too small is infinitely bad."""

    proceeds: FloatArray  # of selling at the bid
    cost: FloatArray  # of buying at the ask


def tradable_sides(snapshot: Snapshot, settings: AlertSettings) -> Tradable:
    quotes = snapshot.chain.quotes
    sides = (quotes.bid, quotes.ask, quotes.bid_size, quotes.ask_size)
    return Tradable(*_net_prices(*sides, snapshot.stale, settings.fee, settings.min_size))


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
