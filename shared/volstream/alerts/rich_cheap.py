"""Bids above, and asks below, the value that the other quotes imply."""

import numpy as np

from volstream.alerts.alert import SMALLEST_EDGE, Finding, Kind
from volstream.alerts.settings import AlertSettings
from volstream.alerts.tradable import Tradable
from volstream.alerts.valuation import value_by_others
from volstream.calibration.fit import Fit

# An open alert stays open down to this share of the margin that opened it, so that noise cannot flap it.
_STAYING_SHARE = 0.5


class RichAndCheap:
    def __init__(self, fit: Fit, sides: Tradable, settings: AlertSettings) -> None:
        self._snapshot, self._sides, self._settings = fit.snapshot, sides, settings
        self.fair_value, self.error = value_by_others(fit)

    def search(self) -> list[Finding]:
        rich, cheap = self._sides.proceeds - self.fair_value, self.fair_value - self._sides.cost
        rows = np.flatnonzero(np.maximum(rich, cheap) > self._settings.standard_errors * self.error)
        priced = (self.price("rich" if rich[row] > 0 else "cheap", row) for row in rows.tolist())
        return [finding for finding in priced if finding is not None]

    def price(self, kind: Kind, row: int) -> Finding | None:
        """The finding on this row, if it is good enough to stay open."""
        quantity, price = (
            (-1.0, self._sides.proceeds[row]) if kind == "rich" else (1.0, self._sides.cost[row])
        )
        edge = float(quantity * (self.fair_value[row] - price))
        forward = self._snapshot.curve.forwards[self._snapshot.starts.searchsorted(row, "right") - 1]
        is_clear = edge > _STAYING_SHARE * self._settings.standard_errors * self.error[row]
        if is_clear and edge >= max(self._settings.min_edge, SMALLEST_EDGE * forward):
            return Finding(edge, kind, None, (row,), (quantity,))
        return None
