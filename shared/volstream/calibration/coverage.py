"""A fit's record of what stands behind each of its expiries."""

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.problem import Targets
from volstream.calibration.report import FitReport
from volstream.calibration.score import MIN_TRUSTED_SHARE_INSIDE
from volstream.compiled import kernel
from volstream.market.clock import MICROS_PER_SECOND, to_micros
from volstream.market.following.measure import select
from volstream.market.snapshot import Snapshot
from volstream.surface.coverage import Coverage


def coverage_of(snapshot: Snapshot, targets: Targets, report: FitReport) -> Coverage:
    quotes, fits_well = snapshot.chain.quotes, report.share_inside >= MIN_TRUSTED_SHARE_INSIDE
    whole = "arbitrage" if not report.arbitrage_free else None if fits_well else "poor_fit"
    now, rows = to_micros(snapshot.chain.time), targets.rows[targets.bid > 0]
    ages, lows, highs = _cover(
        snapshot.starts, quotes.strike, quotes.bid, quotes.quoted_at, rows, now
    ).tolist()
    return Coverage.model_construct(
        distrust=[each.distrust or whole for each in report.expiries],
        quote_age_seconds=ages,
        strikes=[(low, high) if high else None for low, high in zip(lows, highs, strict=True)],
    )


@kernel
def _cover(
    starts: IntArray, strike: FloatArray, bid: FloatArray, quoted_at: IntArray, fitted: IntArray, now: int
) -> FloatArray:
    """An expiry that has no bid left takes the age of the quotes that it last had."""
    table, ages, place = np.zeros((3, len(starts) - 1)), np.empty(len(strike)), 0
    for expiry in range(len(starts) - 1):
        count = 0
        for takes_all in (False, True):
            for row in range(starts[expiry], starts[expiry + 1]) if not count else range(0):
                ages[count] = max(now - quoted_at[row], 0) / MICROS_PER_SECOND
                count += takes_all or bid[row] > 0
        table[0, expiry] = select(ages[:count], count // 2)
        while place < len(fitted) and fitted[place] < starts[expiry + 1]:
            table[1, expiry] = table[1, expiry] or strike[fitted[place]]
            table[2, expiry], place = strike[fitted[place]], place + 1
    return table
