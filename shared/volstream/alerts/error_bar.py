"""What the error bar of a smile leaves out, for a quote that misses its value."""

import math

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.fit import Fit
from volstream.compiled import inner_kernel

_SPREAD_SHARE = 0.5  # of a half-spread: ticks and inventory push a sound quote off centre
_PREMIUM_SHARE = 0.2  # of an early-exercise premium, which rests on guessed dividends and rates
_NEIGHBOURS = 3  # on each side
# Only a smile with so many quotes, so well fitted, can overrule a call and a put that agree.
_SURE_QUOTES, _SURE_SHARE_INSIDE = 40, 0.95


def widen_errors(fit: Fit, value: FloatArray, error: FloatArray) -> None:
    snapshot, quotes, curve = fit.snapshot, fit.snapshot.chain.quotes, fit.snapshot.curve
    forward_doubts = snapshot.forward_errors * curve.forwards * curve.discounts
    is_sure = np.array(
        [
            e.quotes >= _SURE_QUOTES and (e.share_inside or 0) >= _SURE_SHARE_INSIDE
            for e in fit.report.expiries
        ]
    )
    by_row = (quotes.strike, quotes.is_call, quotes.bid, quotes.ask, snapshot.european_ask, fit.fair_value)
    _widen(snapshot.starts, curve.forwards, forward_doubts, is_sure, *by_row, value, error)


@inner_kernel
def _widen(
    starts: IntArray,
    forwards: FloatArray,
    forward_doubts: FloatArray,
    is_sure: BoolArray,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    european_ask: FloatArray,
    fitted: FloatArray,
    value: FloatArray,
    error: FloatArray,
) -> None:
    for expiry in range(len(forwards)):
        first, end = starts[expiry], starts[expiry + 1]
        for row in range(first, end):
            miss = _miss(bid[row], ask[row], value[row])
            if not miss:
                continue
            misfit, half_spread = _neighbourhood(row, first, end, is_call, bid, ask, value)
            if bid[row] <= ask[row]:
                half_spread = 0.5 * (ask[row] - bid[row])
            variance = error[row] ** 2 + (_SPREAD_SHARE * half_spread) ** 2 + misfit**2
            if is_call[row] == (strike[row] < forwards[expiry]):
                variance += forward_doubts[expiry] ** 2
            if ask[row] > european_ask[row]:
                variance += (_PREMIUM_SHARE * (ask[row] - european_ask[row])) ** 2
            twin = row - 1 if is_call[row] else row + 1
            if first <= twin < end and strike[twin] == strike[row]:
                # A call and a put that miss alike are the market's view of that strike, as at a pin.
                twin_miss = _miss(bid[twin], ask[twin], value[twin])
                if twin_miss * miss > 0 and not (is_sure[expiry] and _miss(bid[row], ask[row], fitted[row])):
                    variance += twin_miss**2
            error[row] = math.sqrt(variance)


@inner_kernel
def _miss(bid: float, ask: float, value: float) -> float:
    """How far a quote lies above a value, or below it; zero if it holds the value."""
    return bid - value if bid > value else ask - value if ask < value else 0.0


@inner_kernel
def _neighbourhood(
    row: int, first: int, end: int, is_call: BoolArray, bid: FloatArray, ask: FloatArray, value: FloatArray
) -> tuple[float, float]:
    """Of the nearest strikes of the same right: the second worst miss, and the mean half-spread.

    The worst miss is passed over, as that quote may be wrong too.
    """
    worst = second = spreads = 0.0
    count = 0
    for step in (-1, 1):
        other, seen = row + step, 0
        while first <= other < end and seen < _NEIGHBOURS:
            if is_call[other] == is_call[row] and ask[other] > 0 and not bid[other] > ask[other]:
                miss = abs(_miss(bid[other], ask[other], value[other]))
                worst, second = max(worst, miss), max(second, min(worst, miss))
                spreads += ask[other] - (bid[other] if bid[other] > 0 else 0.0)
                seen += 1
            other += step
        count += seen
    return second, 0.5 * spreads / count
