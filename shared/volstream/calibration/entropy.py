"""Relative entropy between two sets of jump rates, and Morozov's rule for how much of it to charge.

A refit minimises (quote loss) + alpha * (relative entropy to the previous fit). The rule takes alpha as large
as keeps the quote loss within `DISCREPANCY` times what the spreads, or the best free fit, allow.
"""

import math

from volstream.compiled import kernel

DISCREPANCY = 1.1


@kernel
def entropy_per_rate(log_ratio: float) -> float:
    """(q log(q / p) - q + p) / p, for a new rate q and a previous rate p."""
    return (log_ratio - 1) * math.expm1(log_ratio) + log_ratio


@kernel
def allowed_loss(spread_loss: float, free_loss: float) -> float:
    return DISCREPANCY * max(spread_loss, free_loss)
