"""Compiled searches for trades that take in more than they can ever pay out. Each is linear in the rows.

Each returns the trades' edges, and four rows for each: two to sell and two to buy, repeated if need be.
"""

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel


@kernel
def split_by_right(starts: IntArray, is_call: BoolArray) -> tuple[IntArray, IntArray]:
    """Rows by strip, and where each strip starts. Strip 2j is the puts of expiry j, and 2j + 1 its calls."""
    rows, strips = np.empty(len(is_call) + 1, np.int64), np.zeros(2 * len(starts) - 1, np.int64)
    count = 0
    for strip in range(len(strips) - 1):
        for row in range(starts[strip // 2], starts[strip // 2 + 1]):
            rows[count] = row
            count += is_call[row] == strip % 2
        strips[strip + 1] = count
    return rows, strips


@kernel
def verticals(
    rows: IntArray,
    strips: IntArray,
    strike: FloatArray,
    proceeds: FloatArray,
    cost: FloatArray,
    owed: FloatArray,
) -> tuple[FloatArray, IntArray]:
    """Each bid with its cheapest cover on either side. `owed` discounts a debt at each expiry."""
    edges, found, count = np.empty(2 * len(rows)), np.empty((2 * len(rows), 4), np.int64), 0
    for strip in range(len(strips) - 1):
        first, end = strips[strip], strips[strip + 1]
        for rising in range(2):
            # A call is covered in full by a lower strike, and a put by a higher one.
            slope = 0.0 if rising == strip % 2 else owed[strip // 2] * (2 * rising - 1)
            cheapest, cover = np.inf, 0
            for step in range(end - first):
                row = rows[first + step if rising else end - 1 - step]
                edge = proceeds[row] - slope * strike[row] - cheapest
                if edge > 0:
                    count = _note(edges, found, count, edge, (row, row, cover, cover))
                if cost[row] - slope * strike[row] < cheapest:
                    cheapest, cover = cost[row] - slope * strike[row], row
    return edges[:count], found[:count]


@kernel
def ask_hulls(
    rows: IntArray, strips: IntArray, strike: FloatArray, cost: FloatArray
) -> tuple[IntArray, IntArray]:
    """The lower convex hull of each strip's asks: the cheapest mix of two strikes with any given mean."""
    corners, ends = np.empty(len(rows), np.int64), np.zeros(len(strips), np.int64)
    count = 0
    for strip in range(len(strips) - 1):
        for place in range(strips[strip], strips[strip + 1]):
            row = rows[place]
            if cost[row] < np.inf:
                while count - ends[strip] > 1:
                    left, middle = corners[count - 2], corners[count - 1]
                    rise = (cost[middle] - cost[left]) * (strike[row] - strike[left])
                    if rise < (cost[row] - cost[left]) * (strike[middle] - strike[left]):
                        break
                    count -= 1
                corners[count] = row
                count += 1
        ends[strip + 1] = count
    return corners, ends


@kernel
def bids_above_hull(
    rows: IntArray,
    strips: IntArray,
    corners: IntArray,
    ends: IntArray,
    strike: FloatArray,
    proceeds: FloatArray,
    cost: FloatArray,
    ahead: int,
    strike_ratios: FloatArray,
    quantities: FloatArray,
) -> tuple[FloatArray, IntArray]:
    """Bids that pay for a quantity of the hull `ahead` expiries later, at a multiple of their own strike.

    The ratios and quantities are by strip sold.
    """
    edges, found, count = np.empty(len(rows)), np.empty((len(rows), 4), np.int64), 0
    for strip in range(len(quantities)):
        corner, last = ends[strip + 2 * ahead], ends[strip + 2 * ahead + 1] - 1
        if last < corner:
            continue
        for place in range(strips[strip], strips[strip + 1]):
            row = rows[place]
            wanted = strike[row] * strike_ratios[strip]
            while corner < last and strike[corners[corner + 1]] <= wanted:
                corner += 1
            left, right = corners[corner], corners[min(corner + 1, last)]
            if strike[left] < wanted < strike[right]:
                width = strike[right] - strike[left]
                mix = cost[left] * (strike[right] - wanted) + cost[right] * (wanted - strike[left])
            elif strike[left] <= wanted if strip % 2 else strike[left] >= wanted:
                right, width, mix = left, 1.0, cost[left]
            else:
                continue
            gain = proceeds[row] * width - quantities[strip] * mix
            # With one strike of its own expiry, the trade is a vertical.
            if gain > 0 and (ahead or left != right):
                count = _note(edges, found, count, gain / width, (row, row, left, right))
    return edges[:count], found[:count]


@kernel
def boxes(
    starts: IntArray,
    strike: FloatArray,
    proceeds: FloatArray,
    cost: FloatArray,
    discounts: FloatArray,
    lend: bool,
) -> tuple[FloatArray, IntArray]:
    """A synthetic forward sold at each strike, against the cheapest to buy: at a lower strike if `lend`."""
    edges, found, count = np.empty(len(strike)), np.empty((len(strike), 4), np.int64), 0
    for expiry in range(len(discounts)):
        first, end = starts[expiry], starts[expiry + 1] - 1
        cheapest, cover = np.inf, 0
        for step in range(end - first):
            put = first + step if lend else end - 1 - step
            if strike[put] == strike[put + 1]:
                cash = discounts[expiry] * strike[put]
                edge = proceeds[put + 1] - cost[put] + cash - cheapest
                if edge > 0:
                    count = _note(edges, found, count, edge, (put + 1, cover, cover + 1, put))
                if cost[put + 1] - proceeds[put] + cash < cheapest:
                    cheapest, cover = cost[put + 1] - proceeds[put] + cash, put
    return edges[:count], found[:count]


@inner_kernel
def _note(
    edges: FloatArray, found: IntArray, count: int, edge: float, rows: tuple[int, int, int, int]
) -> int:
    edges[count] = edge
    found[count, 0], found[count, 1], found[count, 2], found[count, 3] = rows
    return count + 1


@kernel
def first_claims(order: IntArray, found: IntArray, taken: BoolArray) -> BoolArray:
    """Of the trades in `order`, those that need no bid (`taken[0]`) or ask that an earlier one took."""
    kept = np.zeros(len(order), np.bool_)
    for place, trade in enumerate(order):
        kept[place] = True
        for leg in range(4):
            kept[place] &= not taken[leg // 2, found[trade, leg]]
        for leg in range(4):
            taken[leg // 2, found[trade, leg]] |= kept[place]
    return kept
