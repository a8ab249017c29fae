"""How well a surface foresees the next chain, hedges it, and knows its own errors."""

import numpy as np

from volstream.calibration.prepare import quote_vols
from volstream.market.reasons import Reason


def scored_rows(snapshot):
    """Usable, out of the money and with a bid."""
    quotes = snapshot.chain.quotes
    is_outside = quotes.is_call == (quotes.strike >= snapshot.per_row(snapshot.curve.forwards))
    return is_outside & (quotes.bid > 0) & (snapshot.reason == Reason.OK)


def next_vol_misses(before, fit):
    """Against the mid vols of `fit`'s chain: by `advance`, sticky moneyness and sticky strike.

    Two more rows give each quote's deviations from the forward, and its days to expiry.
    """
    after, snapshot, parts = fit.surface, fit.snapshot, [np.empty((5, 0))]
    advanced, vols = before.advance(after.time, after.implied_spot), quote_vols(snapshot)[1]
    scored = scored_rows(snapshot)
    for index, expiry in enumerate(after.expiries):
        rows = np.arange(snapshot.starts[index], snapshot.starts[index + 1])
        rows, forward, years = rows[scored[rows]], after.forward(expiry), after.years(expiry)
        if expiry in before.expiries and all(each.trust(expiry, forward).trusted for each in (before, after)):
            strikes = snapshot.chain.quotes.strike[rows]
            forecasts = (
                advanced.implied_vol(expiry, strikes),
                before.implied_vol(expiry, strikes * before.forward(expiry) / forward),
                before.implied_vol(expiry, strikes),
            )
            deviations = np.abs(np.log(strikes / forward)) / (after.implied_vol(expiry, forward) * years**0.5)
            parts.append(np.vstack([forecasts - vols[rows], deviations, np.full(len(rows), 365 * years)]))
    misses = np.hstack(parts)
    return misses[:, np.isfinite(misses).all(axis=0)]


def hedges(before, after):
    """For options of 14 days or more, with deltas from 0.05 to 0.95, and a bid in both fits.

    The rows are the change of the mid, the same less the expected decay, and the profit of Black's delta and
    of the minimum-variance delta.
    """
    mids, parts = [], []
    for fit in (before, after):
        quotes = fit.snapshot.chain.quotes
        contracts = zip(quotes.expiry.tolist(), quotes.strike.tolist(), quotes.is_call.tolist(), strict=True)
        mids.append(
            dict(zip(contracts, np.where(quotes.bid > 0, quotes.bid + quotes.ask, np.nan) / 2, strict=True))
        )
    changes = np.array([mids[1].get(contract, np.nan) - mid for contract, mid in mids[0].items()])
    surface, quotes, starts = before.surface, before.snapshot.chain.quotes, before.snapshot.starts
    move = after.surface.implied_spot - surface.implied_spot
    for expiry, start, end in zip(surface.expiries, starts, starts[1:], strict=False):
        if surface.years(expiry) >= 14 / 365:
            greeks, change = (
                surface.greeks(expiry, quotes.strike[start:end], quotes.is_call[start:end]),
                changes[start:end],
            )
            lines = (
                change,
                change - greeks.theta_to_close,
                greeks.delta * move,
                greeks.min_variance_delta * move,
            )
            parts.append(
                np.array(lines)[:, (np.abs(np.abs(greeks.delta) - 0.5) < 0.45) & np.isfinite(change)]
            )
    return np.hstack(parts)


def outer_strikes(snapshot):
    """The fifth of each expiry's bid strikes at either end, and all beyond."""
    strikes, scored = snapshot.chain.quotes.strike, scored_rows(snapshot)
    hidden = np.zeros(len(strikes), bool)
    for own in map(slice, snapshot.starts, snapshot.starts[1:]):
        if scored[own].sum() >= 5:
            low, high = np.quantile(strikes[own][scored[own]], [0.2, 0.8])
            hidden[own] = (strikes[own] < low) | (strikes[own] > high)
    return hidden


def covered(fit, hidden):
    """Whether each hidden mid lies within two errors: the full ones, and those of the curve alone."""
    quotes, rows = fit.snapshot.chain.quotes, hidden & scored_rows(fit.snapshot) & np.isfinite(fit.error)
    misses = np.abs(fit.fair_value - 0.5 * (quotes.bid + quotes.ask))
    return np.array([misses <= 2 * fit.error, misses <= 2 * fit.curve_error])[:, rows]
