"""From a chain to a snapshot: forwards, discounts, staleness and rejections."""

from datetime import timedelta

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.american import European, de_americanise
from volstream.errors import FitError
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_YEAR, rfc3339, to_micros
from volstream.market.forwards import implied_curve
from volstream.market.screen import screen
from volstream.market.snapshot import Snapshot
from volstream.numerics.implied_vol import implied_vol

STALE_AFTER = timedelta(minutes=30)


def take_snapshot(chain: Chain, stale_after: timedelta = STALE_AFTER) -> Snapshot:
    """A quote is stale when it is older than the chain's newest by more than `stale_after`.

    Raises `FitError` if the chain is empty or implies no forward.
    """
    quotes = chain.quotes
    if not len(quotes):
        raise FitError(f"{chain.underlying}: no contract is alive at {rfc3339(chain.time)}")
    changes = np.flatnonzero(quotes.expiry[1:] != quotes.expiry[:-1])
    starts = np.concatenate([[0], changes + 1, [len(quotes)]])
    expiries = quotes.expiry[starts[:-1]]
    years = (expiries - to_micros(chain.time)) / MICROS_PER_YEAR
    stale = quotes.quoted_at < quotes.quoted_at.max() - stale_after // timedelta(microseconds=1)
    bid, ask = quotes.bid, quotes.ask
    if chain.terms.american:
        european = de_americanise(chain, years, starts, stale)
    else:
        european = European(*implied_curve(chain, years, starts, bid, ask, stale), bid, ask)
    curve, errors = european.curve, european.forward_errors
    reason = screen(starts, curve.forwards, curve.discounts, errors, quotes.strike, quotes.is_call, bid, ask)
    return Snapshot(chain, expiries, starts, curve, errors, reason, stale, european.bid, european.ask)


def quote_vols(snapshot: Snapshot) -> FloatArray:
    """The bid, mid and ask vols of each row of the chain, as three rows. NaN where there is none."""
    quotes, curve = snapshot.chain.quotes, snapshot.curve
    bid, ask = snapshot.european_bid, snapshot.european_ask
    forwards, years, discounts = map(snapshot.per_row, (curve.forwards, curve.years, curve.discounts))
    sides = (bid, 0.5 * (bid + ask), ask)
    return np.array(
        [implied_vol(side, forwards, quotes.strike, years, quotes.is_call, discounts) for side in sides]
    )
