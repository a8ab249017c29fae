"""A surface as QuantLib's term structures.

QuantLib counts whole days, while an expiry is an instant. Each listed expiry's date is given that expiry's
total variance, forward and discount, so that prices agree. Vols, being per whole day, differ for that reason.

QuantLib's own Dupire formula differences a table that is linear between strikes, and fails on it. So the
local vols are tabulated here, from the same total variances.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from volstream.arrays import FloatArray
from volstream.errors import InputError, VolstreamError
from volstream.numerics.strike_grid import log_strikes
from volstream.surface.expiries import Expiries, as_array
from volstream.surface.scale import standard_deviation
from volstream.surface.surface import Surface

_STRIKES = 1201
_REACH_DEVIATIONS = 8
_LOCAL_STRIKES = 601
_SLICES = np.linspace(0, 1, 13) ** 1.5  # of the time between two dates
_MOMENT = 1e-7  # years


@dataclass(frozen=True, slots=True)
class QuantLibMarket:
    date: Any  # the structures' reference date. Make it QuantLib's evaluation date
    volatility: Any  # BlackVarianceSurface
    rates: Any  # DiscountCurve
    dividends: Any  # DiscountCurve: whatever the forwards imply beyond the rates
    process: Any  # BlackScholesMertonProcess of those and the spot, for engines that take Black's vol
    _local: Callable[[], Any] = field(default=lambda: None, repr=False, compare=False)

    @property
    def local_process(self) -> Any:
        """The same with local vols, for finite-difference and Monte Carlo engines. Made on first use."""
        return self._local()


def to_quantlib(surface: Surface, zone: tzinfo = UTC, dates: Expiries = ()) -> QuantLibMarket:
    """Dates are those of `zone`. Today's expiries are left out, and of two on one date the later.

    Prices agree on `dates` as on the listed expiries. An instant among them takes its date from a listed one.
    """
    try:
        import QuantLib as ql
    except ImportError:
        raise VolstreamError("QuantLib is not installed: pip install 'volstream[quantlib]'") from None
    today = surface.time.astimezone(zone).date()
    asked = [surface.expiry(each) for each in as_array(dates).flat]
    instants = {each.astimezone(zone).date(): each for each in (*reversed(surface.expiries), *asked)}
    by_day = {day: instants[day] for day in sorted(instants) if day > today}
    if not by_day:
        raise InputError(f"{surface.underlying} has no expiry after {today}, and QuantLib counts whole days")
    expiries, day_count = list(by_day.values()), ql.Actual365Fixed()
    days = [ql.Date(day.day, day.month, day.year) for day in (today, *by_day)]
    spot = surface.implied_spot

    strikes = surface.forward(expiries[0]) * np.exp(_log_strikes(surface, expiries, _STRIKES))
    variances = np.array([_total_variances(surface, each, strikes) for each in expiries])
    vols = np.sqrt(variances.T * 365 / [(day - today).days for day in by_day])
    volatility = ql.BlackVarianceSurface(
        *(days[0], ql.NullCalendar(), days[1:], strikes.tolist(), ql.Matrix(vols.tolist()), day_count),
        *[ql.BlackVarianceSurface.ConstantExtrapolation] * 2,
    )
    rates = ql.DiscountCurve(days, [1.0, *map(surface.discount, expiries)], day_count)
    yields = _yields(surface, by_day, today, zone)
    dividends = ql.DiscountCurve(
        [ql.Date(x.day, x.month, x.year) for x in yields], [*yields.values()], day_count
    )
    for structure in (volatility, rates, dividends):
        structure.enableExtrapolation()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(dividends),
        ql.YieldTermStructureHandle(rates),
        ql.BlackVolTermStructureHandle(volatility),
    )
    local = cache(partial(_local_process, surface, by_day, zone, process))
    return QuantLibMarket(days[0], volatility, rates, dividends, process, local)


def _yields(surface: Surface, by_day: dict[date, datetime], today: date, zone: tzinfo) -> dict[date, float]:
    """Discount factors of dividends and borrow. A cash dividend is a drop over the day before its ex-date."""
    instants, last = {today: surface.time} | by_day, max(by_day)
    for dividend in surface.terms.dividends:
        day = dividend.ex_time.astimezone(zone).date()
        if today < day <= last:
            instants.setdefault(
                day - timedelta(days=1), max(dividend.ex_time - timedelta(days=1), surface.time)
            )
            instants.setdefault(day, dividend.ex_time)
    return {
        day: surface.forward(at) * surface.discount(at) / surface.implied_spot if at > surface.time else 1.0
        for day, at in sorted(instants.items())
    }


def _local_process(surface: Surface, by_day: dict[date, datetime], zone: tzinfo, process: Any) -> Any:
    import QuantLib as ql

    from volstream.surface.local_table import Slice, local_variances

    if surface.terms.separate_futures:
        raise InputError(
            f"each expiry of {surface.underlying} has its own future, so no one process fits them"
        )
    today, expiries = surface.time.astimezone(zone).date(), list(by_day.values())
    times = [(day - today).days / 365 for day in by_day]
    rates, dividends = process.riskFreeRate(), process.dividendYield()
    logs = _log_strikes(surface, expiries, _LOCAL_STRIKES)
    strikes = surface.implied_spot * np.exp(logs)
    smiles = [_total_variances(surface, each, surface.forward(each) * np.exp(logs)) for each in expiries]
    drops = [(each.ex_time.astimezone(zone).date() - today).days for each in surface.terms.dividends]
    edges = np.add.outer(drops, [-1, 0]).ravel() / 365  # the forward drops, and the smile with it
    slices = []
    for (start, before), (end, after) in pairwise(zip([0.0, *times], [0 * logs, *smiles], strict=True)):
        inside = edges[(edges > start + 0.5 / 365) & (edges < end - 0.5 / 365)]
        gain = (after - before) / (end - start)
        for moment in np.union1d(start + _SLICES * (end - start - 2 * _MOMENT), inside).tolist():
            # Monte Carlo reads a step's vol at its start, so a gap's own begins just before its date.
            total = before + gain * max(moment - start, 1e-3 * (end - start))
            slices.append(Slice(max(moment - _MOMENT, 0.0), total, gain))
    moments = [each.years for each in slices]
    columns = [
        np.sqrt(np.interp(logs - np.log(dividends.discount(at) / rates.discount(at)), logs, variances))
        for at, variances in zip(moments, local_variances(logs, slices), strict=True)
    ]
    table = ql.Matrix(np.array(columns).T.tolist())
    local = ql.FixedLocalVolSurface(
        rates.referenceDate(), moments, strikes.tolist(), table, rates.dayCounter()
    )
    local.enableExtrapolation()
    return ql.GeneralizedBlackScholesProcess(
        process.stateVariable(),
        dividends,
        rates,
        process.blackVolatility(),
        ql.LocalVolTermStructureHandle(local),
    )


def _log_strikes(surface: Surface, expiries: list[datetime], count: int) -> FloatArray:
    """One grid for all: fine enough at the money for the first expiry, and wide enough for the last."""
    scale = standard_deviation(surface, expiries[0])
    reach = np.clip(_REACH_DEVIATIONS * standard_deviation(surface, expiries[-1]), 1, 6)
    return log_strikes(scale, reach, np.linspace(-1, 1, count))


def _total_variances(surface: Surface, expiry: datetime, strikes: FloatArray) -> FloatArray:
    """Flat from where the prices become too small to give a vol."""
    vols = surface.implied_vol(expiry, strikes)
    known = np.isfinite(vols)
    return np.interp(strikes, strikes[known], vols[known]) ** 2 * surface.years(expiry)
