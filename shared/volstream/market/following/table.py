"""The tables that the kernels share, and the strikes in them that can give a forward."""

import math

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import inner_kernel

# The rows of a table of contracts, and of one of expiries
BID, ASK, VENUE, OLD_BID, OLD_ASK = range(5)
BASIS, WIDTH, SCALE = range(3)
_USUAL_RATE = 0.03


@inner_kernel
def find_row(
    expiry: IntArray, strike: FloatArray, is_call: BoolArray, when: int, at: float, right: bool, guess: int
) -> int:
    """A contract's row, or -1."""
    if guess < len(strike) and strike[guess] == at and is_call[guess] == right and expiry[guess] == when:
        return guess
    low, high = 0, len(strike)
    while low < high:
        middle = (low + high) // 2
        if (expiry[middle], strike[middle], is_call[middle]) < (when, at, right):
            low = middle + 1
        else:
            high = middle
    return low if low < len(strike) and (expiry[low], strike[low], is_call[low]) == (when, at, right) else -1


@inner_kernel
def is_put_of_pair(row: int, owner: IntArray, strike: FloatArray) -> bool:
    return 0 <= row < len(strike) - 1 and strike[row] == strike[row + 1] and owner[row] == owner[row + 1]


@inner_kernel
def parity(
    put: int, strike: FloatArray, bid: FloatArray, ask: FloatArray, years: float, american: bool
) -> tuple[float, float, float]:
    """A strike's forward, the half-width that its spreads leave, and what interest and exercise may add."""
    gap = 0.5 * (bid[put + 1] + ask[put + 1] - bid[put] - ask[put]) * (1 + _USUAL_RATE * years)
    spread = 0.5 * (ask[put + 1] - bid[put + 1] + ask[put] - bid[put])
    return (
        strike[put] + gap,
        spread,
        abs(gap) * (0.01 + 0.15 * math.sqrt(years) if american else 0.001 + 0.04 * years),
    )


@inner_kernel
def key_of(row: int, floor: int, owner: IntArray, strike: FloatArray, table: FloatArray, at: IntArray) -> int:
    """The row under which this one gives a forward from quotes later than `floor`, or -1."""
    if table[VENUE, row] > 0 and table[ASK, row] > 0:
        return row if at[row] > floor else -1
    put = row if is_put_of_pair(row, owner, strike) else row - 1
    if not is_put_of_pair(put, owner, strike) or min(at[put], at[put + 1]) <= floor:
        return -1
    return put if table[BID, put] <= table[ASK, put] and table[BID, put + 1] <= table[ASK, put + 1] else -1


@inner_kernel
def offer(
    row: int,
    floor: int,
    owner: IntArray,
    strike: FloatArray,
    table: FloatArray,
    quoted_at: IntArray,
    pending: IntArray,
    is_pending: BoolArray,
    waiting: int,
) -> int:
    key = key_of(row, floor, owner, strike, table, quoted_at)
    if key < 0 or is_pending[key]:
        return waiting
    pending[waiting], is_pending[key] = key, True
    return waiting + 1


@inner_kernel
def put_in_order(rows: IntArray, is_among: BoolArray) -> None:
    if len(rows) ** 2 > len(is_among):
        count = 0
        for row in range(len(is_among)):
            if is_among[row]:
                rows[count], count = row, count + 1
        return
    for end in range(1, len(rows)):
        while end and rows[end - 1] > rows[end]:
            rows[end - 1], rows[end], end = rows[end], rows[end - 1], end - 1


@inner_kernel
def first_basis(bases: FloatArray) -> int:
    for own in range(len(bases)):
        if not math.isnan(bases[own]):
            return own
    return -1
