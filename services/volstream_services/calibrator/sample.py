"""A small made-up market, on which a calibrator can try its settings and load its compiled code."""

from datetime import UTC, datetime, timedelta

import numpy as np

from volstream.calibration.prepare import take_snapshot
from volstream.market.book import Book
from volstream.market.clock import to_micros, years_between
from volstream.market.quotes import Quotes, Update
from volstream.market.snapshot import Snapshot
from volstream.numerics.black import black_price

SAMPLE = "SAMPLE"
_START = datetime(2030, 1, 7, 15, tzinfo=UTC)
_STRIKES = np.linspace(88.0, 112.0, 13)


def sample_snapshot(seconds: int) -> Snapshot:
    """Its first put is far too dear, so that alerts are raised too."""
    time, spot = _START + timedelta(seconds=seconds), 100.0 + 2e-4 * seconds  # the filter needs returns
    parts: list[Quotes] = []
    for days in (30, 91):
        expiry = _START + timedelta(days=days)
        for is_call in (False, True):
            prices = black_price(spot, _STRIKES, years_between(time, expiry), 0.25, is_call)
            prices[0] += 0.0 if parts else 1.0
            parts.append(
                Quotes.of(to_micros(expiry), _STRIKES, is_call, prices - 0.02, prices + 0.02, to_micros(time))
            )
    update = Update(SAMPLE, time, Quotes.join(parts), spot, full_picture=True)
    return take_snapshot(Book.empty(SAMPLE).apply(update).chain())
