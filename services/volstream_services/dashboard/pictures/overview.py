"""Every expiry at once: implied and local vol, the term structure, and the table of expiries."""

from datetime import datetime

import numpy as np
from scipy.special import ndtri

from volstream.arrays import FloatArray
from volstream.messages.surfaces import SurfaceMessage
from volstream.surface.scale import standard_deviation
from volstream.surface.surface import Surface
from volstream.surface.variance_swap import variance_swap
from volstream_services.dashboard.pictures.values import Picture, instant, rounded

# log(strike / forward), in each expiry's at-the-money standard deviations, so that one grid suits all.
DEVIATIONS = np.linspace(-3, 3, 49)
_WING_D1 = -float(ndtri(0.25))


def overview_picture(surface: Surface, message: SurfaceMessage) -> Picture:
    qualities = {each.expiry: each for each in message.quality.expiries}
    rows = []
    for expiry in surface.expiries:
        quality = qualities.get(expiry)
        judged = (
            quality.model_dump(include={"quotes", "share_inside", "share_all_inside", "distrust"})
            if quality
            else {}
        )
        rows.append(_row(surface, expiry) | judged)
    return {"deviations": DEVIATIONS.tolist(), "expiries": rows, "carry": _carry(surface)}


def _carry(surface: Surface) -> Picture:
    coming = next((each for each in surface.terms.dividends if each.ex_time > surface.time), None)
    return {
        "implied_spot": None if surface.terms.separate_futures else surface.implied_spot,
        "next_dividend": coming
        and {"time": instant(coming.ex_time), "amount": coming.amount, "source": coming.source},
        "reference": surface.reference.describe() if surface.reference else None,
    }


def _row(surface: Surface, expiry: datetime) -> Picture:
    years, forward = surface.years(expiry), surface.forward(expiry)
    deviation = standard_deviation(surface, expiry)
    strikes = forward * np.exp(deviation * DEVIATIONS)
    vols = surface.implied_vol(expiry, strikes)
    put, call = _wing_vols(deviation * DEVIATIONS, vols, years)
    return {
        "expiry": instant(expiry),
        "days": 365 * years,
        "forward": forward,
        "rate": surface.rate(expiry),
        "borrow": None if surface.terms.separate_futures else surface.borrow(expiry),
        "dividends": surface.dividends_before(expiry),
        "deviation": deviation,
        "atm_vol": deviation / np.sqrt(years),
        "put_vol": put,
        "call_vol": call,
        "swap_vol": np.sqrt(max(variance_swap(surface, expiry), 0.0)),
        "vols": rounded(vols, 4),
        "local_vols": rounded(surface.local_vol(expiry, strikes, on_clock=True), 3),
    }


def _wing_vols(log_moneyness: FloatArray, vols: FloatArray, years: float) -> list[float]:
    """Of the put and the call with a forward delta of 25 %."""
    known = np.isfinite(vols)
    if not known.any():
        return [np.nan, np.nan]
    deviations = vols[known] * np.sqrt(years)
    minus_d1 = log_moneyness[known] / deviations - 0.5 * deviations
    return np.interp([-_WING_D1, _WING_D1], minus_d1, vols[known], left=np.nan, right=np.nan).tolist()
