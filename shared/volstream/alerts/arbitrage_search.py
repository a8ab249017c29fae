"""Compiled searches for trades that take in more than they can ever pay out. Each is linear in the rows.

Each returns one line of rows for each trade, with those to sell first.
"""

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import kernel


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
) -> IntArray:
    """Each bid with its cheapest cover on either side. `owed` discounts a debt at each expiry."""
    found, count = np.empty((2 * len(rows), 2), np.int64), 0
    for strip in range(len(strips) - 1):
        first, end = strips[strip], strips[strip + 1]
        for rising in range(2):
            # A call is covered in full by a lower strike, and a put by a higher one.
            slope = 0.0 if rising == strip % 2 else owed[strip // 2] * (2 * rising - 1)
            cheapest, cover = np.inf, 0
            for step in range(end - first):
                row = rows[first + step if rising else end - 1 - step]
                if proceeds[row] - slope * strike[row] > cheapest:
                    found[count, 0], found[count, 1] = row, cover
                    count += 1
                if cost[row] - slope * strike[row] < cheapest:
                    cheapest, cover = cost[row] - slope * strike[row], row
    return found[:count]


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
) -> IntArray:
    """Bids that pay for a quantity of the hull `ahead` expiries later, at a multiple of their own strike.

    The ratios and quantities are by strip sold. The two rows bought are the same where one is enough.
    """
    found, count = np.empty((len(rows), 3), np.int64), 0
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
            if proceeds[row] * width > quantities[strip] * mix:
                found[count, 0], found[count, 1], found[count, 2] = row, left, right
                count += 1
    return found[:count]


@kernel
def boxes(
    starts: IntArray,
    strike: FloatArray,
    proceeds: FloatArray,
    cost: FloatArray,
    discounts: FloatArray,
    lend: bool,
) -> IntArray:
    """A synthetic forward sold at each strike, against the cheapest to buy: at a lower strike if `lend`."""
    found, count = np.empty((len(strike), 4), np.int64), 0
    for expiry in range(len(discounts)):
        first, end = starts[expiry], starts[expiry + 1] - 1
        cheapest, cover = np.inf, 0
        for step in range(end - first):
            put = first + step if lend else end - 1 - step
            if strike[put] == strike[put + 1]:
                cash = discounts[expiry] * strike[put]
                if proceeds[put + 1] - cost[put] + cash > cheapest:
                    found[count, 0], found[count, 1] = put + 1, cover
                    found[count, 2], found[count, 3] = cover + 1, put
                    count += 1
                if cost[put + 1] - proceeds[put] + cash < cheapest:
                    cheapest, cover = cost[put + 1] - proceeds[put] + cash, put
    return found[:count]
