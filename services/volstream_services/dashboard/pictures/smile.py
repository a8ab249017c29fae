"""One expiry: its smile over its quotes, the residuals, the alerted legs and the density."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from volstream.alerts.alert import Alert, Leg
from volstream.arrays import FloatArray, IntArray
from volstream.market.clock import to_micros
from volstream.market.snapshot import Snapshot
from volstream.messages.surfaces import SurfaceMessage
from volstream.numerics.black import black_vega
from volstream.numerics.implied_vol import implied_vol
from volstream.surface.scale import standard_deviation
from volstream.surface.surface import Surface
from volstream_services.dashboard.pictures.values import Picture, instant, rounded

MAX_BARS = 2000
_CURVE_POINTS = 301
_DENSITY_DEVIATIONS = np.linspace(-5, 4, 271)
_USUAL_DAYS = 30


def choose_expiry(message: SurfaceMessage, wanted: float | None) -> datetime:
    """The nearest to an instant in milliseconds, or by default a trusted one about a month out."""
    if wanted is not None:
        return min(message.expiries, key=lambda expiry: abs(instant(expiry) - wanted))
    trusted = {each.expiry for each in message.quality.expiries if each.trusted}
    return min(
        message.expiries,
        key=lambda each: (each not in trusted, abs((each - message.time).days - _USUAL_DAYS)),
    )


def smile_picture(
    surface: Surface,
    message: SurfaceMessage,
    snapshot: Snapshot | None,
    expiry: datetime,
    alerts: Sequence[Alert],
) -> Picture:
    forward, deviation = surface.forward(expiry), standard_deviation(surface, expiry)
    legs = [("quiet" if x.doubt else x.kind, leg) for x in alerts for leg in x.legs if leg.expiry == expiry]
    quotes = None
    if snapshot is not None:
        rows = _shown_rows(snapshot, expiry, forward, [leg for _, leg in legs])
        quotes = _quotes(surface, snapshot, expiry, rows)

    listed = np.array(quotes["strike"] if quotes else [])
    reach = np.concatenate([np.log(listed / forward) / deviation, [-3, 3]])
    places = np.linspace(np.arcsinh(reach.min() / 2), np.arcsinh(reach.max() / 2), _CURVE_POINTS)
    strikes = forward * np.exp(2 * deviation * np.sinh(places))
    density_strikes = forward * np.exp(min(deviation, 1) * _DENSITY_DEVIATIONS)
    return {
        "expiry": instant(expiry),
        "forward": forward,
        "deviation": deviation,
        "atm_vol": deviation / np.sqrt(surface.years(expiry)),
        "distrust": next((each.distrust for each in message.quality.expiries if each.expiry == expiry), None),
        "curve": {
            "strike": rounded(strikes, 8),
            "vol": rounded(surface.implied_vol(expiry, strikes)),
            "error": rounded(_vol_errors(surface, message, expiry, strikes), 3),
        },
        "quotes": quotes,
        "marks": [_mark(surface, kind, leg, quotes) for kind, leg in legs],
        "density": {
            "strike": rounded(density_strikes, 8),
            "value": rounded(surface.density(expiry, density_strikes), 4),
        },
    }


def _shown_rows(snapshot: Snapshot, expiry: datetime, forward: float, legs: list[Leg]) -> IntArray:
    """Quotes out of the money; and one in the money if it is alerted, or its twin has no ask."""
    quotes = snapshot.chain.quotes
    rows = np.flatnonzero((quotes.expiry == to_micros(expiry)) & (quotes.ask > 0))
    strikes, calls = quotes.strike[rows], quotes.is_call[rows]
    is_out = calls == (strikes >= forward)
    shown = is_out | (
        ~np.isin(strikes, strikes[is_out]) & (quotes.bid[rows] > 0) & (snapshot.reason[rows] == 0)
    )
    if shown.sum() > MAX_BARS:
        shown &= np.cumsum(shown) % -(-shown.sum() // MAX_BARS) == 0
    for leg in legs:
        shown |= (strikes == leg.strike) & (calls == (leg.right == "C"))
    return rows[shown]


def _quotes(surface: Surface, snapshot: Snapshot, expiry: datetime, rows: IntArray) -> Picture:
    quotes, years = snapshot.chain.quotes, surface.years(expiry)
    strikes, calls, bid, ask = quotes.strike[rows], quotes.is_call[rows], quotes.bid[rows], quotes.ask[rows]
    fair = surface.price(expiry, strikes, calls)
    with np.errstate(all="ignore"):
        residual = np.clip((0.5 * (bid + ask) - fair) / np.abs(0.5 * (ask - bid)), -999, 999)
    market = (surface.forward(expiry), strikes, years, calls, surface.discount(expiry))
    return {
        "strike": strikes.tolist(),
        "right": np.where(calls, "C", "P").tolist(),
        "bid": rounded(bid, 8),
        "ask": rounded(ask, 8),
        "fair": rounded(fair, 7),
        "bid_vol": rounded(implied_vol(snapshot.european_bid[rows], *market), 5),
        "ask_vol": rounded(implied_vol(snapshot.european_ask[rows], *market), 5),
        "residual": rounded(residual, 3),
        "inside": ((bid <= fair) & (fair <= ask)).tolist(),
        "doubted": ((snapshot.reason[rows] != 0) | snapshot.stale[rows]).tolist(),
    }


def _vol_errors(
    surface: Surface, message: SurfaceMessage, expiry: datetime, strikes: FloatArray
) -> FloatArray:
    """The fit's standard errors in vol. NaN beyond the fitted quotes."""
    bars, index = message.error_bars, message.expiries.index(expiry)
    if bars is None or not bars.strikes[index]:
        return np.full(len(strikes), np.nan)
    knots = np.array(bars.strikes[index])
    forward, root_years = surface.forward(expiry), np.sqrt(surface.years(expiry))
    with np.errstate(all="ignore"):
        vegas = black_vega(knots / forward, surface.implied_vol(expiry, knots) * root_years) * root_years
        errors = np.array(bars.errors[index], dtype=np.float64) / (surface.discount(expiry) * forward * vegas)
        return np.exp(np.interp(strikes, knots, np.log(errors), left=np.nan, right=np.nan))


def _mark(surface: Surface, kind: str, leg: Leg, quotes: Picture | None) -> Picture:
    """At the vol of the side that the leg trades on, or on the smile if that has none."""
    vol = np.nan
    if quotes:
        contracts = zip(quotes["strike"], quotes["right"], strict=True)
        vols = dict(zip(contracts, quotes["ask_vol" if leg.quantity > 0 else "bid_vol"], strict=True))
        vol = vols.get((leg.strike, leg.right), np.nan)
    if not vol > 0 and 0 < leg.strike < np.inf:
        vol = float(surface.implied_vol(leg.expiry, leg.strike))
    return {"kind": kind, "strike": leg.strike, "right": leg.right, "buy": leg.quantity > 0, "vol": vol}
