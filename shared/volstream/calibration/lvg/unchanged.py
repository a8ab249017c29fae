"""Which expiries need no refit: those whose quotes, and whose predecessors' quotes, are as they were."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.lvg.prior import SAME_EXPIRY_YEARS
from volstream.calibration.lvg.rows import Quoted
from volstream.compiled import vector_kernel
from volstream.models.lvg.shape import SIGNATURE_LENGTH, Steps

# A change to one expiry moves the others' forwards and discounts a trifle, through the smoothing of rates.
# The first sum is in half-spreads, which neither of those touch.
_TOLERANCES = np.array([1e-11, 1e-5, 1e-7])
# Unequal weights, so that changes to two quotes do not cancel.
_CYCLE = 1024
_SCRAMBLE = 1 + np.sqrt(2 + np.arange(_CYCLE)) * 1000 % 1


@vector_kernel
def signatures(quoted: Quoted) -> FloatArray:
    """For each expiry: sums of the quotes in half-spreads, of their prices, and of their moneyness."""
    sums = np.empty((len(quoted.years), SIGNATURE_LENGTH))
    for expiry in range(len(sums)):
        quotes = prices = strikes = 0.0
        for start in range(quoted.starts[expiry], quoted.starts[expiry + 1], _CYCLE):
            own = slice(start, min(start + _CYCLE, quoted.starts[expiry + 1]))
            ask, half_spread, weight, moneyness = (
                quoted.ask[own],
                quoted.half_spread[own],
                quoted.weight[own],
                quoted.moneyness[own],
            )
            for quote in range(len(ask)):
                quotes += _SCRAMBLE[quote] * weight[quote] * ask[quote] / half_spread[quote]
                prices += _SCRAMBLE[quote] * ask[quote]
                strikes += _SCRAMBLE[quote] * moneyness[quote]
        sums[expiry, 0], sums[expiry, 1], sums[expiry, 2] = quotes, prices, strikes
    return sums


def count_unchanged(previous: Steps, steps: Steps, elapsed_years: float) -> int:
    """A signature is that of the expiry's last real fit, so small changes cannot add up unseen."""
    shared = min(len(previous.years), len(steps.years))
    if previous.knots.shape[1] != steps.knots.shape[1]:
        return 0
    old, new = previous.signatures[:shared], steps.signatures[:shared]
    same = (np.abs(new - old) <= _TOLERANCES * new).all(axis=1)
    same &= np.abs(previous.years[:shared] - steps.years[:shared] - elapsed_years) < SAME_EXPIRY_YEARS
    return shared if same.all() else int(same.argmin())
