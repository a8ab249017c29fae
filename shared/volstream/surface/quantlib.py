"""A surface as QuantLib's term structures.

QuantLib counts whole days, while an expiry is an instant. Each listed expiry's date is given that expiry's
total variance, forward and discount, so that prices agree. Vols, being per whole day, differ for that reason.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from typing import Any

import numpy as np

from volstream.arrays import FloatArray
from volstream.errors import InputError, VolstreamError
from volstream.numerics.strike_grid import log_strikes
from volstream.surface.scale import standard_deviation
from volstream.surface.surface import Surface

_STRIKES = 1201
_REACH_DEVIATIONS = 8


@dataclass(frozen=True, slots=True)
class QuantLibMarket:
    date: Any  # the structures' reference date. Make it QuantLib's evaluation date
    volatility: Any  # BlackVarianceSurface
    rates: Any  # DiscountCurve
    dividends: Any  # DiscountCurve: whatever the forwards imply beyond the rates
    process: Any  # BlackScholesMertonProcess of those and the spot, for any engine


def to_quantlib(surface: Surface, zone: tzinfo = UTC) -> QuantLibMarket:
    """Dates are those of `zone`. Today's expiries are left out, and of two on one date the earlier."""
    try:
        import QuantLib as ql
    except ImportError:
        raise VolstreamError("QuantLib is not installed: pip install 'volstream[quantlib]'") from None
    today = surface.time.astimezone(zone).date()
    by_day = {day: each for each in surface.expiries if (day := each.astimezone(zone).date()) > today}
    if not by_day:
        raise InputError(f"{surface.underlying} has no expiry after {today}, and QuantLib counts whole days")
    expiries, day_count = list(by_day.values()), ql.Actual365Fixed()
    dates = [ql.Date(day.day, day.month, day.year) for day in (today, *by_day)]
    spot = surface.implied_spot

    strikes = _strikes(surface, expiries)
    variances = np.array([_total_variances(surface, each, strikes) for each in expiries])
    vols = np.sqrt(variances.T * 365 / [(day - today).days for day in by_day])
    volatility = ql.BlackVarianceSurface(
        *(dates[0], ql.NullCalendar(), dates[1:], strikes.tolist(), ql.Matrix(vols.tolist()), day_count),
        *[ql.BlackVarianceSurface.ConstantExtrapolation] * 2,
    )
    rates = ql.DiscountCurve(dates, [1.0, *map(surface.discount, expiries)], day_count)
    yields = [surface.forward(each) * surface.discount(each) / spot for each in expiries]
    dividends = ql.DiscountCurve(dates, [1.0, *yields], day_count)
    for structure in (volatility, rates, dividends):
        structure.enableExtrapolation()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(dividends),
        ql.YieldTermStructureHandle(rates),
        ql.BlackVolTermStructureHandle(volatility),
    )
    return QuantLibMarket(dates[0], volatility, rates, dividends, process)


def _strikes(surface: Surface, expiries: list[datetime]) -> FloatArray:
    """One grid for all: fine enough at the money for the first expiry, and wide enough for the last."""
    scale = standard_deviation(surface, expiries[0])
    reach = np.clip(_REACH_DEVIATIONS * standard_deviation(surface, expiries[-1]), 1, 6)
    return surface.forward(expiries[0]) * np.exp(log_strikes(scale, reach, np.linspace(-1, 1, _STRIKES)))


def _total_variances(surface: Surface, expiry: datetime, strikes: FloatArray) -> FloatArray:
    """Flat from where the prices become too small to give a vol."""
    vols = surface.implied_vol(expiry, strikes)
    known = np.isfinite(vols)
    return np.interp(strikes, strikes[known], vols[known]) ** 2 * surface.years(expiry)
