"""Options on futures: which expiries share a future, and which may be exercised early."""

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.market.clock import from_micros
from volstream.market.conventions import load_conventions

_SAME_FUTURE = 1e-4  # of the forward, which is about what parity can tell


def european_among(market: str | None, expiries: IntArray) -> BoolArray:
    """Of an American underlying's expiries: ES's weeklies are European, and settle at another time of day."""
    rules = load_conventions().markets.get(market or "")
    if rules is None or not rules.only_monthly_american:
        return np.zeros(len(expiries), np.bool_)
    clocks = (from_micros(each).astimezone(rules.zone).time() for each in expiries.tolist())
    return np.array([clock != rules.monthly_settles for clock in clocks], np.bool_)


def futures_of(market: str | None, forwards: FloatArray) -> IntArray:
    """A number for each expiry's future. Neighbours with one forward share theirs, but never on the VIX."""
    rules = load_conventions().markets.get(market or "")
    if rules is None or not rules.separate_futures:
        return np.arange(len(forwards))
    return np.cumsum(np.abs(np.diff(np.log(forwards), prepend=np.log(forwards[0]))) > _SAME_FUTURE)
