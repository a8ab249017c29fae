"""A trade in whole lots, and what it makes in money."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import kernel
from volstream.market.market_clock import market_for
from volstream.market.snapshot import Snapshot

_MOST_SOLD = 500  # lots, in the smallest whole form of a trade
_KEPT_SHARE = 0.9  # of the edge, by a rounded form that is good enough
_ROUNDING = 1e-7


class Contract(NamedTuple):
    market: str | None = None
    multiplier: float | None = None  # units of the underlying in one lot
    currency: str | None = None
    sizes_in_units: bool = False  # and not in lots
    step: float = 1.0  # the least that can be traded, in lots
    is_order_book: bool = False  # every price is a resting order, whether or not its size is given


_US_EQUITY, _US_INDEX = Contract("us-equity", 100.0, "USD"), Contract("us-index", 100.0, "USD")
_DERIBIT = Contract("deribit", 1.0, "USD", sizes_in_units=True, is_order_book=True)
# By the start of a market's name, of which the first that matches holds
_CONTRACTS = {
    "us-index": _US_INDEX,
    "us-": _US_EQUITY,
    "nse": Contract("nse", None, "INR", sizes_in_units=True),
    "deribit": _DERIBIT,
}
_EXCEPTIONS = {
    ("us-index", "NANOS"): _US_INDEX._replace(multiplier=1.0),
    ("deribit", "BTC"): _DERIBIT._replace(step=0.1),
}


def contract_of(snapshot: Snapshot) -> Contract:
    chain, terms = snapshot.chain, snapshot.chain.terms
    rules = market_for(chain, snapshot.expiries).rules
    if rules is None:
        return Contract(None, 100.0, "USD") if terms.simulated else Contract(terms.market)
    # A future's multiplier is its own, and nothing in its options' quotes tells it.
    if not (terms.american and terms.separate_futures):
        for start, contract in _CONTRACTS.items():
            if rules.market.startswith(start):
                return _EXCEPTIONS.get((contract.market or "", chain.underlying), contract)
    return Contract(
        rules.market, rules.multiplier, None if rules.strike_currency == "XXX" else rules.strike_currency
    )


def lots_in_sizes(snapshot: Snapshot) -> FloatArray:
    """For each expiry, the lot that divides all its sizes, or NaN. NSE revises its lots, expiry by expiry."""
    quotes = snapshot.chain.quotes
    sizes = np.nan_to_num([quotes.bid_size, quotes.ask_size], posinf=0).clip(0, 1e15).astype(np.int64)
    divisors = np.gcd.reduceat(np.gcd(*sizes), snapshot.starts[:-1]).tolist()
    known = sorted({each for each in divisors if each > 1})
    # The few sizes of a thin expiry may all be multiples of the lot.
    return np.array([next((lot for lot in known if each % lot == 0), np.nan) for each in divisors], float)


class Lots(NamedTuple):
    lots: tuple[int, ...]
    size: float | None  # None if a leg shows none
    edge: float  # of those lots once, for one unit of the underlying in each


def whole_lots(
    quantities: Sequence[float], costs: Sequence[float], shown: Sequence[float], edge: float, step: float
) -> Lots:
    """`shown` is in lots. A bought leg is rounded up, which costs a little and can only add to the payoff.

    The exact proportions are preferred, then the smallest form that keeps most of the edge, and then whatever
    makes the most within the sizes. If none of them pays, the size is zero.
    """
    is_known = not any(map(math.isnan, shown))
    if all(abs(each) == 1 for each in quantities):
        size = round(step * math.floor(min(min(shown), 1e15) / step + _ROUNDING), 6) if is_known else None
        return Lots(tuple(map(int, quantities)), size, edge)
    lots, size, made = _best_form(np.array([quantities, costs, shown], np.float64), float(edge), float(step))
    return Lots(tuple(lots.tolist()), None if size and not is_known else round(size, 6), made)


@kernel
def _best_form(legs: FloatArray, edge: float, step: float) -> tuple[IntArray, float, float]:
    """`legs` has the rows quantity, cost and size shown. Returns lots, size (if they pay) and edge."""
    lots, trial = np.zeros(legs.shape[1], np.int64), np.empty(legs.shape[1])
    best, best_size, best_made = (-1, 0.0), 0.0, 0.0
    for sold in range(1, _MOST_SOLD + 1):
        made, room = sold * edge, math.inf
        for leg in range(len(trial)):
            exact = sold * legs[0, leg]
            trial[leg] = max(np.ceil(exact - _ROUNDING), 1.0) if exact > 0 else exact
            made -= (trial[leg] - exact) * legs[1, leg]
            room = min(room, (legs[2, leg] if legs[2, leg] < 1e15 else 1e15) / abs(trial[leg]))
        size, kept = step * np.floor(room / step + _ROUNDING), made / (sold * edge)
        is_exact, pays = kept > 1 - _ROUNDING, made > 0 and size > 0
        if pays:
            merit = (4, 0.0) if is_exact else (3, 0.0) if kept >= _KEPT_SHARE else (2, made * size)
        else:
            merit = (1, 0.0) if is_exact else (0, kept)
        if merit > best:
            best, best_size, best_made = merit, size if pays else 0.0, made
            for leg in range(len(trial)):
                lots[leg] = int(trial[leg])
            if pays and is_exact:
                break
    return lots, best_size, best_made
