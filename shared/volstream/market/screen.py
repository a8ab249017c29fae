"""Which quotes can be fitted, and why the others cannot."""

import numpy as np

from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.compiled import kernel, unsigned
from volstream.market.reasons import Reason

_FORWARD_ERRORS_ALLOWED = 3.0


@kernel
def screen(
    starts: IntArray,
    forwards: FloatArray,
    discounts: FloatArray,
    forward_errors: FloatArray,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
) -> CodeArray:
    """A `Reason` for each European quote. A lone ask passes: it is an upper bound."""
    reasons = np.zeros(len(strike), np.uint8)
    for expiry in range(len(forwards)):
        forward, discount = forwards[expiry], discounts[expiry]
        doubt = _FORWARD_ERRORS_ALLOWED * forward_errors[expiry] * forward
        for row in range(unsigned(starts[expiry]), unsigned(starts[expiry + 1])):
            own_strike, own_bid, own_ask = strike[row], bid[row], ask[row]
            intrinsic = forward - own_strike if is_call[row] else own_strike - forward
            ceiling = discount * (forward if is_call[row] else own_strike)
            # Each test overrides those before it, so that the loop has no branch.
            reason = Reason.ABOVE_UPPER_BOUND.value if own_bid >= ceiling else 0
            reason = Reason.BELOW_INTRINSIC.value if own_ask < discount * (intrinsic - doubt) else reason
            reason = Reason.CROSSED.value if own_bid > own_ask else reason
            missing = Reason.NO_ASK.value if own_bid > 0 else Reason.NO_QUOTE.value
            reasons[row] = reason if own_ask > 0 else missing
    return reasons
