"""Error bars for every row of a chain, from those of the quotes that were fitted."""

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.problem import Targets
from volstream.compiled import kernel
from volstream.market.snapshot import Snapshot
from volstream.surface.shape import Shape


def typical_misses(shape: Shape, targets: Targets) -> FloatArray:
    """For a method with no error bars of its own: each expiry's root mean square miss, in half-spreads."""
    values = shape.time_values(targets.years, targets.starts, targets.moneyness)
    counts = np.diff(targets.starts)
    squares = np.add.reduceat(((values - targets.mid) / targets.half_spread) ** 2, targets.starts[:-1])
    return np.repeat(np.sqrt(squares / counts), counts) * targets.half_spread


def row_errors(snapshot: Snapshot, targets: Targets, errors: FloatArray) -> FloatArray:
    """In money: linear between the targets, level beyond them, and NaN on an unfitted expiry."""
    owners, curve = np.searchsorted(snapshot.expiries, targets.expiries), snapshot.curve
    money = errors * np.repeat((curve.forwards * curve.discounts)[owners], np.diff(targets.starts))
    return _spread(snapshot.starts, snapshot.chain.quotes.strike, owners, targets.starts, targets.rows, money)


@kernel
def _spread(
    starts: IntArray, strike: FloatArray, owners: IntArray, runs: IntArray, rows: IntArray, values: FloatArray
) -> FloatArray:
    spread = np.full(len(strike), np.nan)
    for fitted, expiry in enumerate(owners):
        first, last = runs[fitted], runs[fitted + 1] - 1
        right = first
        for row in range(starts[expiry], starts[expiry + 1]):
            while right < last and strike[rows[right]] < strike[row]:
                right += 1
            short = strike[rows[right]] - strike[row]
            spread[row] = values[right]
            if right > first and short > 0:
                width = strike[rows[right]] - strike[rows[right - 1]]
                spread[row] += short / width * (values[right - 1] - values[right])
    return spread
