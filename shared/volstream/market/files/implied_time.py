"""The time of an NSE table, which states none, from the vols that it does state.

NSE's vols are Black-Scholes vols of the last traded prices at a rate of 10 %. Each gives one equation in the
spot and the time to expiry, and a chain gives dozens.
"""

import numpy as np

from volstream.arrays import FloatArray

_RATE = 0.10
_FEWEST_OPTIONS = 8
_LARGEST_MISFIT = 0.02  # the median, as a share of the price


def implied_years(traded: FloatArray) -> tuple[float, float] | None:
    """The years to expiry and the spot, from rows of strike, is call, price and vol; None if they disagree."""
    from scipy.optimize import least_squares
    from scipy.special import ndtr

    usable = (traded[:, 2] > 0) & (traded[:, 3] > 0) & (traded < 1e12).all(axis=1)
    strikes, is_call, prices, vols = traded[usable][:2_000].T
    if len(strikes) < _FEWEST_OPTIONS:
        return None
    sign = 2 * is_call - 1

    def misfits(logs: FloatArray) -> FloatArray:
        years, spot = np.exp(logs)
        deviation, present = vols * np.sqrt(years), strikes * np.exp(-_RATE * years)
        upper = np.log(spot / present) / deviation + deviation / 2
        model = sign * (spot * ndtr(sign * upper) - present * ndtr(sign * (upper - deviation)))
        return np.nan_to_num(np.log(np.maximum(model, 1e-300) / prices))

    with np.errstate(all="ignore"):
        spots = np.quantile(strikes, np.linspace(0.02, 0.98, 49))
        starts = [np.log([years, spot]) for years in np.geomspace(1e-4, 5, 20) for spot in spots]
        start = min(starts, key=lambda logs: np.median(np.abs(misfits(logs))))
        solution = least_squares(misfits, start, loss="soft_l1", f_scale=0.005, x_scale=(1, 0.01))
    years, spot = np.exp(solution.x)
    return (
        (float(years), float(spot))
        if np.median(np.abs(solution.fun)) < _LARGEST_MISFIT and years < 10
        else None
    )
