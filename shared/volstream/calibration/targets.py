"""Choosing the quotes to fit, and putting them in forward units."""

import numpy as np

from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.calibration.problem import Targets
from volstream.compiled import kernel, unsigned
from volstream.errors import FitError
from volstream.market.snapshot import Snapshot

_STALE_WEIGHT = 0.05
# What stands in for the half-spread where a whole expiry is quoted at single prices.
_LOCKED_SHARE, _LOCKED_FLOOR = 2e-3, 1e-6


def targets_of(snapshot: Snapshot) -> Targets:
    quotes, curve = snapshot.chain.quotes, snapshot.curve
    counts, rows, columns = _gather(
        snapshot.starts,
        curve.forwards,
        curve.discounts,
        quotes.strike,
        quotes.is_call,
        snapshot.european_bid,
        snapshot.european_ask,
        snapshot.reason,
        snapshot.stale,
    )
    fitted, total = counts > 0, int(counts.sum())
    if not total:
        raise FitError(
            f"{snapshot.chain.underlying}: nothing to fit, as none of its {len(quotes)} contracts "
            "has a usable bid and ask"
        )
    starts = np.concatenate([[0], np.cumsum(counts[fitted])])
    moneyness, bid, ask, half_spread, weight = columns[:, :total]
    expiries, years = snapshot.expiries[fitted], curve.years[fitted]
    return Targets(expiries, years, starts, moneyness, bid, ask, half_spread, weight, rows[:total])


@kernel
def _gather(
    starts: IntArray,
    forwards: FloatArray,
    discounts: FloatArray,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    reason: CodeArray,
    stale: BoolArray,
) -> tuple[IntArray, IntArray, FloatArray]:
    counts, rows = np.zeros(len(forwards), np.int64), np.empty(len(strike), np.int64)
    columns = np.empty((5, len(strike)))
    moneyness, low, high, half_spread, weight = columns[0], columns[1], columns[2], columns[3], columns[4]
    first = 0
    for expiry in range(len(forwards)):
        forward, discount, stop = forwards[expiry], discounts[expiry], starts[expiry + 1]
        per_forward, unit = 1 / forward, 1 / (discount * forward)
        end, has_bid, row = first, False, starts[expiry]
        while row < stop:
            twin = row + 1 if row + 1 < stop and strike[unsigned(row + 1)] == strike[unsigned(row)] else row
            outer, inner = (twin, row) if strike[unsigned(row)] >= forward else (row, twin)
            chosen, at = unsigned(inner if reason[unsigned(outer)] else outer), unsigned(end)
            row = twin + 1
            gain = forward - strike[chosen] if is_call[chosen] else strike[chosen] - forward
            intrinsic = discount * max(gain, 0.0)
            # In the money, a quote that shows no time value says more about the forward than the vol.
            if reason[chosen] or (intrinsic > 0 and not bid[chosen] > intrinsic):
                continue
            rows[at], moneyness[at] = chosen, strike[chosen] * per_forward
            low[at] = (bid[chosen] - intrinsic) * unit if bid[chosen] > 0 else 0.0
            high[at] = (ask[chosen] - intrinsic) * unit
            half_spread[at] = 0.5 * (high[at] - low[at])
            weight[at] = _STALE_WEIGHT if stale[chosen] else 1.0
            has_bid |= low[at] > 0
            end += 1
        if has_bid:
            _widen_locked(half_spread[first:end], high[first:end])
            counts[expiry], first = end - first, end
    return counts, rows, columns


@kernel
def _widen_locked(half_spread: FloatArray, ask: FloatArray) -> None:
    """A locked quote takes the half-spread of the last open one before it, or else of the first."""
    nearest = 0.0
    for quote in range(len(ask)):
        if half_spread[quote] > 1e-9 * ask[quote]:
            nearest = half_spread[quote]
            break
    for quote in range(len(ask)):
        if half_spread[quote] > 1e-9 * ask[quote]:
            nearest = half_spread[quote]
        else:
            half_spread[quote] = nearest if nearest else _LOCKED_SHARE * ask[quote] + _LOCKED_FLOOR
