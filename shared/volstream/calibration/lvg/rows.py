"""One expiry's quotes as the fit sees them: a price from four nodes, and its distance from the mid."""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.lvg.caps import CAP_NODES
from volstream.compiled import inner_kernel, kernel, unsigned
from volstream.models.lvg.grid import find_cell, rounded_kink, spline_weights

_CAP_WEIGHT = 0.3
_WIDENING = 0.05  # of the gain in price since the expiry before
_TINY = 1e-280


class Quoted(NamedTuple):
    """`Targets`, in a form that compiled code takes."""

    years: FloatArray
    starts: IntArray
    moneyness: FloatArray
    bid: FloatArray
    ask: FloatArray
    half_spread: FloatArray
    weight: FloatArray


class Rows(NamedTuple):
    """The quotes come first, and then the caps. Only the first `count` of each column are in use."""

    cell: IntArray
    spline: FloatArray  # weights on nodes cell - 1 to cell + 2, and a constant
    mid: FloatArray
    per_half_spread: FloatArray
    weight: FloatArray
    two_sided: FloatArray  # the weight again, or zero if the row is only an upper bound


@kernel
def empty_rows(size: int) -> Rows:
    return Rows(
        np.empty(size, np.int64),
        np.empty((size, 5)),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
    )


@inner_kernel
def most_rows(starts: IntArray) -> int:
    most = 0
    for expiry in range(len(starts) - 1):
        most = max(most, starts[expiry + 1] - starts[expiry])
    return most + len(CAP_NODES)


@inner_kernel
def fill_rows(quoted: Quoted, expiry: int, caps: FloatArray, rows: Rows) -> int:
    """Returns how many rows there are."""
    cells, spline, mid, per_half_spread, weight, two_sided = rows
    count, cell = 0, 1
    for quote in range(quoted.starts[expiry], quoted.starts[expiry + 1]):
        moneyness = quoted.moneyness[quote]
        cells[count] = cell = find_cell(moneyness, cell)
        spline[count, 0], spline[count, 1], spline[count, 2], spline[count, 3] = spline_weights(
            moneyness, cell
        )
        spline[count, 4] = rounded_kink(moneyness)
        mid[count] = 0.5 * (quoted.bid[quote] + quoted.ask[quote])
        per_half_spread[count] = 1 / quoted.half_spread[quote]
        weight[count] = quoted.weight[quote]
        two_sided[count] = weight[count] if quoted.bid[quote] > 0 else 0.0
        count += 1
    for cap in range(len(caps)):
        if caps[cap, 0] < np.inf:
            cells[count] = CAP_NODES[cap]
            for part in range(5):
                spline[count, part] = part == 1
            margin = min(caps[cap, 1], 0.5 * caps[cap, 0])
            mid[count], per_half_spread[count] = caps[cap, 0] - margin, 1 / margin
            weight[count], two_sided[count] = _CAP_WEIGHT, 0.0
            count += 1
    return count


@inner_kernel
def row_prices(rows: Rows, count: int, nodes: FloatArray, prices: FloatArray) -> None:
    cells, spline = rows.cell, rows.spline
    for row in range(count):
        cell = cells[row]
        inner = spline[row, 1] * nodes[unsigned(cell)] + spline[row, 2] * nodes[unsigned(cell + 1)]
        outer = spline[row, 0] * nodes[unsigned(cell - 1)] + spline[row, 3] * nodes[unsigned(cell + 2)]
        prices[row] = inner + outer + spline[row, 4]


@inner_kernel
def residuals(rows: Rows, count: int, prices: FloatArray, scores: FloatArray, scales: FloatArray) -> None:
    """Each row's distance from its mid in half-spreads, and its derivative by the row's price."""
    mid, per_half_spread = rows.mid, rows.per_half_spread
    for row in range(count):
        scores[row], scales[row] = (prices[row] - mid[row]) * per_half_spread[row], per_half_spread[row]


@inner_kernel
def rough_residuals(
    rows: Rows, count: int, prices: FloatArray, scores: FloatArray, scales: FloatArray
) -> None:
    """For a start far from the quotes: log prices, which are nearly linear in log variance, and wide spreads.

    On entry, `scores` holds the rows' prices at the expiry before.
    """
    mid, per_half_spread, two_sided = rows.mid, rows.per_half_spread, rows.two_sided
    for row in range(count):
        per_width = 1 / max(1 / per_half_spread[row], _WIDENING * (mid[row] - scores[row]))
        price = max(prices[row], _TINY)
        if two_sided[row] or price > mid[row]:
            scores[row] = math.log(price / mid[row]) * mid[row] * per_width
            scales[row] = mid[row] * per_width / price
        else:
            scores[row], scales[row] = (price - mid[row]) * per_width, per_width
