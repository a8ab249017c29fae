"""Which quotes can be fitted, and why the others cannot."""

import numpy as np

from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.compiled import kernel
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
        for row in range(starts[expiry], starts[expiry + 1]):
            intrinsic = forward - strike[row] if is_call[row] else strike[row] - forward
            if not ask[row] > 0:
                reasons[row] = Reason.NO_ASK.value if bid[row] > 0 else Reason.NO_QUOTE.value
            elif bid[row] > ask[row]:
                reasons[row] = Reason.CROSSED.value
            elif ask[row] < discount * (intrinsic - doubt):
                reasons[row] = Reason.BELOW_INTRINSIC.value
            elif bid[row] >= discount * (forward if is_call[row] else strike[row]):
                reasons[row] = Reason.ABOVE_UPPER_BOUND.value
    return reasons
