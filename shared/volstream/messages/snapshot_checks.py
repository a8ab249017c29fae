"""What must hold of a snapshot's columns, as compiled kernels take it on trust."""

import math
from typing import Any

import numpy as np

from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.compiled import kernel
from volstream.errors import InputError
from volstream.market.book import MAX_NUMBER, MAX_YEARS, MIN_STRIKE
from volstream.market.clock import MICROS_PER_YEAR
from volstream.market.reasons import Reason
from volstream.messages.arrow import Columns

_GROUPS = ("expiry", "years", "forward", "discount", "forward_error")
_ROWS = ("strike", "is_call", "bid", "ask", "venue_forward", "reason", "european_bid", "european_ask")
_IS_REASON = np.isin(np.arange(256), list(Reason))
# In the order of the kernels' verdicts
_EXPIRY_FAULTS = (
    "the expiries do not divide up the quotes",
    "an expiry is past or too far off",
    "the expiries are out of order",
    "years do not match the expiries",
    "a forward is not a positive number",
    "a discount is not a positive number",
    "a forward's error is negative or not a number",
)
_ROW_FAULTS = (
    "a strike is out of range",
    "the contracts are out of order",
    "bid is out of range",
    "ask is out of range",
    "venue_forward is out of range",
    "a reason is unknown",
    "a price is out of range",
    "a quote that is crossed or has no ask is marked usable",
)


def check_values(time: int, starts: IntArray, groups: Columns, rows: Columns) -> None:
    """Raises `InputError` with the first fault."""
    columns: list[Any] = [groups[name] for name in _GROUPS]
    _require(_judge_expiries(time, len(rows["strike"]), starts, *columns), _EXPIRY_FAULTS)
    columns = [rows[name] for name in _ROWS]
    _require(_judge_rows(starts, _IS_REASON, *columns), _ROW_FAULTS)


def _require(verdicts: tuple[bool, ...], faults: tuple[str, ...]) -> None:
    if not all(verdicts):
        raise InputError(faults[verdicts.index(False)])


@kernel
def _judge_expiries(
    time: int,
    contracts: int,
    starts: IntArray,
    expiries: IntArray,
    years: FloatArray,
    forwards: FloatArray,
    discounts: FloatArray,
    errors: FloatArray,
) -> tuple[bool, ...]:
    divided = starts[0] == 0 and starts[-1] == contracts
    in_reach = time < expiries[0] and expiries[-1] <= time + MAX_YEARS * MICROS_PER_YEAR
    ordered = matched = good_forwards = good_discounts = good_errors = True
    for at in range(len(expiries)):
        divided &= starts[at + 1] > starts[at]
        ordered &= at == 0 or expiries[at] > expiries[at - 1]
        matched &= years[at] == (expiries[at] - time) / MICROS_PER_YEAR
        good_forwards &= 0 < forwards[at] < math.inf
        good_discounts &= 0 < discounts[at] < math.inf
        good_errors &= errors[at] >= 0
    return divided, in_reach, ordered, matched, good_forwards, good_discounts, good_errors


@kernel
def _judge_rows(
    starts: IntArray,
    is_reason: BoolArray,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    forward: FloatArray,
    reason: CodeArray,
    european_bid: FloatArray,
    european_ask: FloatArray,
) -> tuple[bool, ...]:
    strikes = ordered = bids = asks = forwards = reasons = prices = marked = True
    for expiry in range(len(starts) - 1):
        for row in range(starts[expiry], starts[expiry + 1]):
            strikes &= MIN_STRIKE < strike[row] < MAX_NUMBER
            ordered &= row == starts[expiry] or (strike[row], is_call[row]) > (
                strike[row - 1],
                is_call[row - 1],
            )
            bids &= not (bid[row] <= 0 or bid[row] > MAX_NUMBER)
            asks &= not (ask[row] <= 0 or ask[row] > MAX_NUMBER)
            forwards &= not (forward[row] <= 0 or forward[row] > MAX_NUMBER)
            reasons &= is_reason[reason[row]]
            prices &= not (abs(european_bid[row]) > MAX_NUMBER or abs(european_ask[row]) > MAX_NUMBER)
            is_usable = ask[row] > 0 and not (math.isnan(european_ask[row]) or bid[row] > ask[row])
            marked &= is_usable or reason[row] != 0
    return strikes, ordered, bids, asks, forwards, reasons, prices, marked
