"""Which expiries' carry is not to be relied on, and what a user should know of the spot."""

from dataclasses import replace

import numpy as np

from volstream.arrays import FloatArray
from volstream.market.carry import Carry
from volstream.market.chain import Chain

MAX_FORWARD_ERROR = 5e-3
_AMERICAN_RATES = (-0.02, 0.2)
# Nobody pays to lend a share out, so a forward cannot lie far above the spot and its interest.
_LOWEST_BORROW, _FORWARD_SLACK = -0.04, 0.006
_FAR_FROM_SPOT, _BEARING_PAIRS = 0.05, 4
_NOTABLE_GAP, _LARGE_GAP = 1e-3, 0.03


def judged(carry: Carry, chain: Chain, forwards: FloatArray, errors: FloatArray, pairs: FloatArray) -> Carry:
    """`pairs` counts the strikes of each expiry that agree with its forward."""
    doubtful, notes = errors > MAX_FORWARD_ERROR, carry.notes
    if chain.terms.american:
        doubtful |= (carry.rates < _AMERICAN_RATES[0]) | (carry.rates > _AMERICAN_RATES[1])
    if chain.terms.separate_futures:
        return replace(carry, doubtful=doubtful)
    if chain.terms.american:
        doubtful |= (carry.borrows - _LOWEST_BORROW) * carry.years < -_FORWARD_SLACK
    spot = chain.spot or carry.spot
    doubtful |= (
        np.abs(np.log(forwards / spot) - carry.rates * carry.years) > _FAR_FROM_SPOT + 0.05 * carry.years
    ) & (pairs < _BEARING_PAIRS)
    gap = carry.spot / spot - 1
    if abs(gap) > max(_NOTABLE_GAP, 3 * carry.spot_error / spot):
        side, start = "above" if gap > 0 else "below", "warning: " if abs(gap) > _LARGE_GAP else ""
        notes += (
            f"{start}the options imply a spot of {carry.spot:.6g}, {abs(gap):.2%} {side} the quoted {spot:g}",
        )
    return replace(carry, doubtful=doubtful, notes=notes)
