"""The share inside on strikes that the fit never saw."""

from dataclasses import replace

import numpy as np

from volstream.arrays import BoolArray
from volstream.calibration.fit import fit_snapshot, snapshot_of
from volstream.market.chain import Chain
from volstream.market.clock import from_micros
from volstream.market.reference import Reference
from volstream.surface.surface import Surface

_EVERY = 5


def every_fifth_strike(chain: Chain, first: int = 2) -> BoolArray:
    """The call and the put at strike number `first` of each expiry, counting from zero, and each fifth on."""
    quotes = chain.quotes
    new_expiry = np.diff(quotes.expiry, prepend=0) != 0
    number = np.cumsum(new_expiry | (np.diff(quotes.strike, prepend=0) != 0))
    return (number - np.maximum.accumulate(number * new_expiry)) % _EVERY == first


def inside_spread(surface: Surface, chain: Chain) -> tuple[BoolArray, BoolArray]:
    """Which rows are scored (out of the money and two-sided), and which of those are priced inside."""
    quotes = chain.quotes
    scored, inside = np.zeros(len(quotes), bool), np.zeros(len(quotes), bool)
    for micros in np.unique(quotes.expiry):
        expiry, rows = (
            from_micros(micros),
            np.flatnonzero((quotes.expiry == micros) & (quotes.bid <= quotes.ask)),
        )
        rows = rows[quotes.is_call[rows] == (quotes.strike[rows] >= surface.forward(expiry))]
        prices = surface.price(expiry, quotes.strike[rows], quotes.is_call[rows])
        scored[rows], inside[rows] = True, (quotes.bid[rows] <= prices) & (prices <= quotes.ask[rows])
    return scored, inside


def held_out_share(
    chain: Chain,
    model: str = "lvg",
    first: int = 2,
    *,
    reference: Reference | None = None,
    **options: str | float,
) -> float:
    """Every fifth strike is hidden from the forwards and the fit, and only those are scored."""
    hidden = every_fifth_strike(chain, first)
    snapshot = snapshot_of(replace(chain, quotes=chain.quotes.take(~hidden)), reference)
    surface = fit_snapshot(snapshot, model, options=options).surface
    scored, inside = inside_spread(surface, chain)
    return float(inside[scored & hidden].mean()) if (scored & hidden).any() else float("nan")
