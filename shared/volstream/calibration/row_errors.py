"""Error bars at any strike, from those of the quotes that were fitted.

A calibration method knows only the error of its own curve, with the quotes taken as independent. A full error
bar also holds the scatter of the nearby quotes about that curve, the error of the forward, and the doubt in
a wing beyond the last bid.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.problem import Targets, Uncertainty
from volstream.compiled import inner_kernel, kernel
from volstream.market.snapshot import Snapshot
from volstream.numerics.implied_vol import implied_deviation
from volstream.surface.shape import Shape

_NEIGHBOURS = 6  # on each side
_MOST_LEVERAGE = 0.7
_WING_ERROR = 0.08  # of the vol, for each of a strike's own deviations beyond the last bid


def typical_misses(shape: Shape, targets: Targets) -> Uncertainty:
    """For a method with no error bars of its own: each expiry's root mean square miss, in half-spreads."""
    values = shape.time_values(targets.years, targets.starts, targets.moneyness)
    counts = np.diff(targets.starts)
    squares = np.add.reduceat(((values - targets.mid) / targets.half_spread) ** 2, targets.starts[:-1])
    return Uncertainty(
        np.repeat(np.sqrt(squares / counts), counts) * targets.half_spread, np.zeros(len(targets))
    )


class Bars(NamedTuple):
    """Errors in forward units, at the targets."""

    owners: IntArray  # the snapshot's expiry of each run
    starts: IntArray
    moneyness: FloatArray
    errors: FloatArray
    # For each run: the moneyness of its first and last bid, its largest time value, and the forward's error
    facts: FloatArray

    @classmethod
    def of_curve(cls, snapshot: Snapshot, targets: Targets, errors: FloatArray) -> Self:
        """Linear between the targets and level beyond them, with nothing added."""
        owners, facts = (
            np.searchsorted(snapshot.expiries, targets.expiries),
            np.zeros((len(targets.years), 4)),
        )
        facts[:, 1:3] = np.inf
        return cls(owners, targets.starts, targets.moneyness, errors, facts)

    def in_full(self, snapshot: Snapshot, targets: Targets, fitted: FloatArray, leverage: FloatArray) -> Self:
        """`fitted` are the time values at the targets."""
        quotes = (targets.moneyness, targets.bid, targets.ask)
        forward_errors = np.fmin(snapshot.forward_errors[self.owners], 1.0)
        errors, facts = _in_full(targets.starts, *quotes, fitted, self.errors, leverage, forward_errors)
        return self._replace(errors=errors, facts=facts)

    def at(
        self, snapshot: Snapshot, starts: IntArray, strikes: FloatArray, calls: BoolArray, values: FloatArray
    ) -> FloatArray:
        """In money, for runs of rising strikes with time `values`. NaN on an expiry that was not fitted."""
        return _at(self, snapshot.curve.forwards, snapshot.curve.discounts, starts, strikes, calls, values)


@kernel
def _in_full(
    starts: IntArray,
    moneyness: FloatArray,
    bid: FloatArray,
    ask: FloatArray,
    fitted: FloatArray,
    errors: FloatArray,
    leverage: FloatArray,
    forward_errors: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    widened, facts = np.empty(len(errors)), np.zeros((len(forward_errors), 4))
    squares, counts = np.zeros(len(errors) + 1), np.zeros(len(errors) + 1)
    for run in range(len(facts)):
        first, end = starts[run], starts[run + 1]
        facts[run, 0], facts[run, 3], squares[first], counts[first] = np.inf, forward_errors[run], 0.0, 0.0
        for quote in range(first, end):
            # What the curve would have missed this quote by, had it not seen it.
            miss = (0.5 * (bid[quote] + ask[quote]) - fitted[quote]) / (
                1 - min(leverage[quote], _MOST_LEVERAGE)
            )
            is_bid = bid[quote] > 0 and abs(miss) < np.inf
            squares[quote + 1] = squares[quote] + (miss * miss if is_bid else 0.0)
            counts[quote + 1] = counts[quote] + is_bid
            if is_bid:
                facts[run, 0], facts[run, 1] = min(facts[run, 0], moneyness[quote]), moneyness[quote]
                facts[run, 2] = max(facts[run, 2], fitted[quote])
        for quote in range(first, end):
            low, high = max(quote - _NEIGHBOURS, first), min(quote + _NEIGHBOURS + 1, end)
            scatter = max(squares[high] - squares[low], 0.0) / max(counts[high] - counts[low] - 1, 1.0)
            widened[quote] = max(errors[quote], math.sqrt(scatter))  # the scatter holds the curve's error too
    return widened, facts


@kernel
def _at(
    bars: Bars,
    forwards: FloatArray,
    discounts: FloatArray,
    starts: IntArray,
    strikes: FloatArray,
    calls: BoolArray,
    values: FloatArray,
) -> FloatArray:
    found, points, errors = np.full(len(strikes), np.nan), bars.moneyness, bars.errors
    for run, expiry in enumerate(bars.owners):
        first, last, forward = bars.starts[run], bars.starts[run + 1] - 1, forwards[expiry]
        lowest, highest = bars.facts[run, 0], bars.facts[run, 1]
        peak, forward_error = bars.facts[run, 2], bars.facts[run, 3]
        right = first
        for row in range(starts[expiry], starts[expiry + 1]):
            moneyness, value = strikes[row] / forward, values[row]
            while right < last and points[right] < moneyness:
                right += 1
            short, error = points[right] - moneyness, errors[right]
            if right > first and short > 0:
                error += short / (points[right] - points[right - 1]) * (errors[right - 1] - errors[right])
            if peak < np.inf:
                # Roughly the delta, which is all that an error bar needs.
                delta = 0.5 * math.sqrt(value / peak) if 0 <= value < peak else 0.5
                delta = 1 - delta if calls[row] == (moneyness < 1) else delta
                variance = error * error + (delta * forward_error) ** 2
                if moneyness < lowest or moneyness > highest:
                    variance += _wing_error(value, moneyness, lowest if moneyness < lowest else highest) ** 2
                error = math.sqrt(variance)
            found[row] = error * forward * discounts[expiry]
    return found


@inner_kernel
def _wing_error(value: float, moneyness: float, last_bid: float) -> float:
    deviation = implied_deviation(value, moneyness)
    if not deviation > 0:
        return 0.0
    d1 = 0.5 * deviation - math.log(moneyness) / deviation
    return (
        _WING_ERROR * abs(math.log(moneyness / last_bid)) * math.exp(-0.5 * d1 * d1) / math.sqrt(2 * math.pi)
    )
