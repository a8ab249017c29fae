"""What later expiries allow an earlier one.

Prices rise with expiry, so every later ask bounds an earlier price. Without that, a thinly quoted early wing
could rise above a well quoted later one, and block it for good.
"""

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import kernel
from volstream.models.lvg.grid import EDGE, NODE, NODES

CAP_NODES = np.arange(EDGE, NODES - EDGE, 3)
_CAP_MONEYNESS = NODE[CAP_NODES]
_CAPS = len(CAP_NODES)


@kernel
def later_caps(
    starts: IntArray,
    moneyness: FloatArray,
    ask: FloatArray,
    half_spread: FloatArray,
    weight: FloatArray,
    first: int,
) -> FloatArray:
    """[expiry, cap node, (time value, half-spread)]; infinite where the expiry's own asks are as tight."""
    caps = np.empty((len(starts) - 1, _CAPS, 2))
    lowest, margin = np.full(_CAPS, np.inf), np.ones(_CAPS)
    for expiry in range(len(caps) - 1, first - 1, -1):
        start, last = starts[expiry], starts[expiry + 1] - 1
        right = start
        for cap in range(_CAPS):
            point = _CAP_MONEYNESS[cap]
            while right < last and moneyness[right] < point:
                right += 1
            left = max(right - 1, start)
            if point <= moneyness[start] or point >= moneyness[last]:
                # Beyond the strikes a bound is too loose to matter, and it would cost a row.
                caps[expiry, cap, 0], caps[expiry, cap, 1] = lowest[cap], margin[cap]
                continue
            share = (point - moneyness[left]) / (moneyness[right] - moneyness[left])
            low_call = ask[left] + max(1 - moneyness[left], 0.0)
            high_call = ask[right] + max(1 - moneyness[right], 0.0)
            own = low_call + share * (high_call - low_call) - max(1 - point, 0.0)
            caps[expiry, cap, 0], caps[expiry, cap, 1] = (
                lowest[cap] if lowest[cap] < own else np.inf,
                margin[cap],
            )
            if own < lowest[cap] and min(weight[left], weight[right]) == 1:
                lowest[cap] = own
                margin[cap] = half_spread[left] + share * (half_spread[right] - half_spread[left])
    return caps
