"""The date of an NSE table, which states none, from the vols that it does state.

NSE's vols are Black-Scholes vols of the last traded prices, at a rate of 10 % and a whole number of days.
Each gives one equation in the spot and the days to expiry, and a chain gives dozens.
"""

import numpy as np

from volstream.arrays import FloatArray

_RATE = 0.10
_FEWEST_OPTIONS = 6
_CHEAPEST = 4e-4  # as a share of the strike; below it, the tick and the age of a trade swamp the price
_LARGEST_MISFIT = 0.03  # the median, as a share of the price
_LARGEST_REMAINDER_DAYS = 0.35


def implied_days(traded: FloatArray) -> int | None:
    """From rows of strike, is call, price and vol. None if they do not agree on one day or more."""
    from scipy.optimize import least_squares
    from scipy.special import ndtr

    usable = (traded[:, 2] > _CHEAPEST * traded[:, 0]) & (traded[:, 3] > 0) & (traded < 1e12).all(axis=1)
    strikes, is_call, prices, vols = traded[usable][:500].T
    if len(strikes) < _FEWEST_OPTIONS:
        return None
    sign = 2 * is_call - 1

    def misfits(logs: FloatArray) -> FloatArray:
        years, spot = np.exp(logs[..., :1]), np.exp(logs[..., 1:])
        deviation, present = vols * np.sqrt(years), strikes * np.exp(-_RATE * years)
        upper = np.log(spot / present) / deviation + deviation / 2
        model = sign * (spot * ndtr(sign * upper) - present * ndtr(sign * (upper - deviation)))
        return np.nan_to_num(np.log(np.maximum(model, 1e-300) / prices), posinf=1e3)

    with np.errstate(all="ignore"):
        spots = np.quantile(strikes, np.linspace(0, 1, 41))
        starts = np.log([(years, spot) for years in np.geomspace(1e-3, 5, 20) for spot in spots])
        start = starts[np.abs(misfits(starts)).mean(axis=1).argmin()]
        solution = least_squares(misfits, start, loss="soft_l1", f_scale=0.005, x_scale=(1, 0.01))
    days = 365 * float(np.exp(min(solution.x[0], 3.0)))
    agree = np.median(np.abs(solution.fun)) < _LARGEST_MISFIT
    return (
        round(days)
        if agree and 0.5 < days < 2_000 and abs(days - round(days)) < _LARGEST_REMAINDER_DAYS
        else None
    )
