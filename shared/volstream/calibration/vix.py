"""A volatility index from the quotes themselves, by the method that Cboe publishes for the VIX.

For each of two expiries around the horizon, with mid prices Q and K0 the strike at or below the forward F:

    variance * T = 2 exp(rate * T) * sum(Q * strike step / strike^2) - (F / K0 - 1)^2

The two are interpolated in time. No model is fitted, and no quote is screened but as the method says.
"""

import math
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.prepare import take_snapshot
from volstream.errors import InputError
from volstream.market.chain import Chain
from volstream.market.clock import rfc3339, to_micros, years_between
from volstream.numerics.arguments import one_number, one_positive

_THURSDAY, _FRIDAY = 3, 4
_WEEK = timedelta(days=8)  # with a day to spare for holidays and the hour of settlement


def vix(chain: Chain, days: float = 30.0, rate: float | None = None) -> float:
    """In vol points. `rate` is continuous, and by default each expiry's own, as the chain implies it."""
    if not isinstance(chain, Chain):
        raise InputError(f"vix takes a chain from read_chain, not a {type(chain).__name__}")
    if not (days := one_positive(days, "days")) <= 3650:
        raise InputError(f"days must be 3,650 at most, not {days:g}")
    expiries = index_expiries(chain, days)
    if rate is None:
        curve = take_snapshot(chain).curve
        return index_level(chain, expiries, days, lambda years: curve.at(years)[1])
    if not abs(given := one_number(rate, "rate")) <= 1:
        raise InputError(f"rate {given:g} must be within 1 either way: 0.04 is 4 %")
    return index_level(chain, expiries, days, lambda years: math.exp(-given * years))


def index_expiries(chain: Chain, days: float) -> list[datetime]:
    """The last up to the horizon and the first beyond it, or the first two if all lie beyond.

    Cboe takes only those that end a week, and the morning's of two on a day. A market with none such within
    a week on each side has all its expiries to choose from.
    """
    horizon, every = chain.time + timedelta(days=days), chain.expiries
    week_ends: dict[tuple[int, int], datetime] = {}
    for each in every:
        week = each.isocalendar()[:2]
        if each.weekday() in (_THURSDAY, _FRIDAY) and week_ends.setdefault(week, each).date() < each.date():
            week_ends[week] = each
    weekly = [each for each in week_ends.values() if abs(each - horizon) < _WEEK]
    choice = weekly if weekly and weekly[0] <= horizon < weekly[-1] else list(every)
    near, beyond = [each for each in choice if each <= horizon], [each for each in choice if each > horizon]
    if near and near[-1] == horizon:
        return near[-1:]
    if len(pair := [*near[-1:], *beyond][:2]) < 2:
        raise InputError(f"{chain.underlying}: an index needs two expiries, and one beyond {days:g} days")
    return pair


def index_level(
    chain: Chain, expiries: list[datetime], days: float, discount: Callable[[float], float]
) -> float:
    years, horizon = [years_between(chain.time, each) for each in expiries], days / 365
    totals = [_total_variance(chain, each, discount(t)) for each, t in zip(expiries, years, strict=True)]
    slope = (totals[1] - totals[0]) / (years[1] - years[0]) if len(years) > 1 else 0.0
    if not (total := totals[0] + slope * (horizon - years[0])) > 0:
        raise InputError(f"{chain.underlying}: its quotes give no variance above zero at {days:g} days")
    return 100 * math.sqrt(total / horizon)


def _total_variance(chain: Chain, expiry: datetime, discount: float) -> float:
    quotes, place = chain.quotes, f"{chain.underlying} at expiry {rfc3339(expiry)}"
    own = slice(*np.searchsorted(quotes.expiry, to_micros(expiry) + np.arange(2)))
    strikes, columns = np.unique(quotes.strike[own], return_inverse=True)
    rows = quotes.is_call[own].astype(int)
    mids, listed = np.full((2, len(strikes)), np.nan), np.zeros((2, len(strikes)), np.bool_)
    bids, asks = quotes.bid[own], quotes.ask[own]
    mids[rows, columns], listed[rows, columns] = np.where(bids <= asks, 0.5 * (bids + asks), np.nan), True
    puts, calls = mids
    paired = np.flatnonzero(np.isfinite(calls - puts))
    if not len(paired):
        raise InputError(f"{place}: no strike has bids and asks for both its call and its put")
    nearest = paired[np.abs(calls - puts)[paired].argmin()]
    forward = strikes[nearest] + (calls[nearest] - puts[nearest]) / discount
    if not (below := paired[strikes[paired] <= forward]).size:
        raise InputError(f"{place}: no strike below the forward has both a call and a put with bids")
    middle = int(below[-1])
    low = _until_two_without_bids(np.arange(middle)[::-1], listed[0], puts)[::-1]
    high = _until_two_without_bids(np.arange(middle + 1, len(strikes)), listed[1], calls)
    if not (len(low) and len(high)):
        raise InputError(
            f"{place}: there are no {'calls' if len(low) else 'puts'} out of the money with bids"
        )
    used = strikes[np.concatenate([low, [middle], high])]
    prices = np.concatenate([puts[low], [mids[:, middle].mean()], calls[high]])
    return float(2 / discount * (np.gradient(used) / used**2) @ prices - (forward / strikes[middle] - 1) ** 2)


def _until_two_without_bids(outwards: IntArray, listed: BoolArray, mids: FloatArray) -> IntArray:
    outwards = outwards[listed[outwards]]
    missing = np.isnan(mids[outwards])
    stop = next(iter(np.flatnonzero(missing[:-1] & missing[1:])), len(outwards))
    return outwards[:stop][~missing[:stop]]
