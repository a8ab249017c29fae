"""Bids above, and asks below, the value that the other quotes imply."""

from functools import cached_property

import numpy as np

from volstream.alerts.alert import Candidates, Finding, Kind
from volstream.alerts.tradable import Tradable
from volstream.alerts.valuation import value_by_others
from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.fit import Fit
from volstream.compiled import kernel

# An open alert stays open down to this share of the margin that opened it, so that noise cannot flap it.
_STAYING_SHARE = 0.5


class RichAndCheap:
    def __init__(self, fit: Fit, sides: Tradable) -> None:
        self._sides, self._standard_errors = sides, sides.settings.standard_errors
        self.fair_value, self.error = value_by_others(fit)

    @cached_property
    def suspects(self) -> IntArray:
        """The rows that clear their margins."""
        sides, value = self._sides, self.fair_value
        return np.flatnonzero(_is_clear(sides.proceeds, sides.cost, value, self.error, self._standard_errors))

    def search(self, taken: BoolArray) -> Candidates:
        """None is on a bid (`taken[0]`) or an ask that is taken."""
        sides, value, rows = self._sides, self.fair_value, self.suspects
        rows = rows[~taken[(sides.cost[rows] < value[rows]).astype(np.int64), rows]]
        edges = np.maximum(sides.proceeds[rows] - value[rows], value[rows] - sides.cost[rows])
        best = rows[sides.best_first(edges, rows)].tolist()
        priced = (self.price("cheap" if sides.cost[row] < value[row] else "rich", row) for row in best)
        return Candidates(priced, len(best))

    def price(self, kind: Kind, row: int) -> Finding | None:
        """The finding on this row, if it is good enough to stay open."""
        quantity = -1.0 if kind == "rich" else 1.0
        edge = quantity * float(self.fair_value[row] - self._sides.net_price(row, quantity))
        is_clear = edge > _STAYING_SHARE * self._standard_errors * self.error[row]
        if is_clear and edge >= self._sides.smallest_edges[self._sides.expiry_of(row)]:
            return Finding(edge, kind, None, (row,), (quantity,))
        return None


@kernel
def _is_clear(
    proceeds: FloatArray, cost: FloatArray, value: FloatArray, error: FloatArray, standard_errors: float
) -> BoolArray:
    is_clear = np.empty(len(value), np.bool_)
    for row in range(len(value)):
        is_clear[row] = max(proceeds[row] - value[row], value[row] - cost[row]) > standard_errors * error[row]
    return is_clear
