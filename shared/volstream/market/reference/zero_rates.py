"""Published yields as zero rates, continuous on 365-day years.

A bond-equivalent yield of up to six months is simple interest. A longer one is the coupon, paid twice a
year, at which a bond is worth par:

    1 = (y / 2) sum_i D(t_i) + D(T),        D(t) = exp(-r(t) t)

Each tenor's zero rate is solved from the shorter ones, with r(t) linear between tenors, as in `RateCurve`.
"""

import numpy as np

from volstream.arrays import FloatArray

_HALF_YEAR = 0.5
_NEWTON_STEPS = 8


def from_money_market(rate: float) -> float:
    """The simple yield on 365 days of one on 360, as SOFR and the federal funds rate are quoted."""
    return rate * 365 / 360


def from_bank_discount(rate: float, years: float) -> float:
    """The bond-equivalent yield of a bill that is quoted as a discount from its face, on 360 days."""
    growth = 1 / (1 - rate * years * 365 / 360)
    return (growth - 1) / years if years <= _HALF_YEAR else 2 * (growth ** (_HALF_YEAR / years) - 1)


def bootstrap(years: FloatArray, par_yields: FloatArray) -> FloatArray:
    """A row for each day, and a column for each of the rising `years`."""
    zero = np.zeros_like(par_yields)
    for column, maturity in enumerate(years):
        par = par_yields[:, column]
        zero[:, column] = np.log1p(par * min(maturity, _HALF_YEAR)) / min(maturity, _HALF_YEAR)
        if maturity <= _HALF_YEAR:
            continue
        times = np.arange(maturity, 1e-9, -_HALF_YEAR)
        flows = np.outer(par, np.minimum(times, _HALF_YEAR))
        flows[:, 0] += 1
        known = slice(column + 1)
        weights = np.array([np.interp(times, years[known], unit) for unit in np.eye(column + 1)])
        for _ in range(_NEWTON_STEPS):
            values = flows * np.exp(-(zero[:, known] @ weights) * times)
            zero[:, column] += (values.sum(axis=1) - 1) / (values @ (weights[-1] * times))
    return zero
