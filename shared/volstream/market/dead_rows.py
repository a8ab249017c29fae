"""Dead rows: quotes left over from another day's spot, as a vendor keeps them after a split or a delisting.

Once each expiry has a rough forward from its live strikes, the rows that it rules out are marked.
"""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.market.chain import Chain
from volstream.market.parity_levels import (
    AWAY,
    FORWARD,
    GAIN,
    GROSS,
    HIGH,
    LEVEL,
    LIFE,
    LOW,
    MARGIN,
    MOST_LEVELS,
    PAIRS,
    bound_forward,
    choose_path,
    drop_unsupported,
    fill_forwards,
    gather_levels,
    liveliness,
    weigh_levels,
)

_SPLIT = 0.3  # of the forward
_RATE_DOUBT = 0.04
_EXERCISE_YIELD = 0.3  # an American call deep in the money hides a yield up to this


class Live(NamedTuple):
    # One value for each row
    dead: BoolArray
    misfit: BoolArray  # dead, or in a pair that is far off parity: it has no say in the forward
    # One value for each expiry
    forwards: FloatArray  # rough; NaN if the chain has neither a level nor a spot
    pairs: IntArray  # that bear it out


def find_live(
    chain: Chain, years: FloatArray, starts: IntArray, stale: BoolArray, rates: FloatArray, drifts: FloatArray
) -> Live:
    """`rates` are rough, and `drifts` are the usual log(forward / spot)."""
    quotes, terms = chain.quotes, chain.terms
    spot = chain.spot if chain.spot and not terms.separate_futures else np.nan
    sides = (quotes.strike, quotes.is_call, quotes.bid, quotes.ask)
    signs = (stale, quotes.open_interest, quotes.traded_at)
    return Live(
        *_find(years, starts, rates, drifts, *sides, *signs, spot, terms.american, terms.separate_futures)
    )


@kernel
def _find(
    years: FloatArray,
    starts: IntArray,
    rates: FloatArray,
    drifts: FloatArray,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    stale: BoolArray,
    open_interest: FloatArray,
    traded_at: IntArray,
    spot: float,
    american: bool,
    separate: bool,
) -> tuple[BoolArray, BoolArray, FloatArray, IntArray]:
    count, newest = len(years), 0
    for traded in traded_at:
        newest = max(newest, traded)
    table, puts = np.empty((len(strike) // 2, 5)), np.empty(len(strike) // 2, np.int64)
    levels, level_counts = np.zeros((count, MOST_LEVELS, 8)), np.zeros(count, np.int64)
    ends = np.zeros(count + 1, np.int64)
    for expiry in range(count):
        end, growth = ends[expiry], math.exp(rates[expiry] * years[expiry])
        doubt = math.exp(_RATE_DOUBT * years[expiry])
        hidden = math.exp(-_EXERCISE_YIELD * years[expiry]) if american else 1.0
        for put in range(starts[expiry], starts[expiry + 1] - 1):
            if strike[put] == strike[put + 1] and bound_forward(
                put, strike, bid, ask, growth, doubt, hidden, table[end]
            ):
                table[end, LIFE] = liveliness(put, stale, open_interest, traded_at, newest)
                puts[end] = put
                end += 1
        ends[expiry + 1] = end
        level_counts[expiry] = gather_levels(
            table[ends[expiry] : end], spot * math.exp(drifts[expiry]), levels[expiry]
        )
    chosen = np.full(count, -1)
    weigh_levels(years, drifts, levels, level_counts, spot)
    if separate:
        for expiry in range(count):
            for level in range(level_counts[expiry]):
                if chosen[expiry] < 0 or levels[expiry, level, GAIN] > levels[expiry, chosen[expiry], GAIN]:
                    chosen[expiry] = level
    else:
        choose_path(years, drifts, levels, level_counts, spot, chosen)
        if spot > 0:
            drop_unsupported(years, drifts, table, ends, levels, chosen, spot)
    forwards, widths, pairs = np.empty(count), np.empty(count), np.zeros(count, np.int64)
    fill_forwards(years, drifts, levels, chosen, spot, forwards, widths)
    dead, misfit, share = np.zeros(len(strike), np.bool_), np.zeros(len(strike), np.bool_), np.nan
    least_share = 0.0
    for expiry in range(count):
        if chosen[expiry] >= 0:
            pairs[expiry] = int(levels[expiry, chosen[expiry], PAIRS])
        elif separate:
            continue
        growth, own = math.exp(rates[expiry] * years[expiry]), slice(ends[expiry], ends[expiry + 1])
        low, high = forwards[expiry] * math.exp(-widths[expiry]), forwards[expiry] * math.exp(widths[expiry])
        # An American call is worth its exercise into the share, however low the forward.
        share = max(share, high / growth) if american and not separate and share > 0 else high / growth
        doubt = math.exp(_RATE_DOUBT * years[expiry])
        rows = slice(starts[expiry], starts[expiry + 1])
        sides = (strike[rows], is_call[rows], bid[rows], ask[rows], dead[rows], misfit[rows])
        least_share = max(least_share, low / (growth * doubt)) if american and not separate else 0.0
        found = _mark_bounds(low, high, least_share, share * doubt, growth * doubt, *sides)
        ceiling = max(high, share * growth)
        found += _mark_pairs(table[own], puts[own], strike, levels[expiry], low, ceiling, high, dead, misfit)
        _blame_legs(forwards[expiry], growth, *sides)
        if found:
            _mark_wings(forwards[expiry], low / (growth * doubt), ceiling, *sides)
    return dead, misfit, forwards, pairs


@inner_kernel
def _mark_bounds(
    low: float,
    high: float,
    least_share: float,
    share: float,
    growth: float,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    dead: BoolArray,
    misfit: BoolArray,
) -> int:
    """Prices that no forward from `low` to `high` allows."""
    count = 0
    for row in range(len(strike)):
        intrinsic = low - strike[row] if is_call[row] else strike[row] - high
        is_off_share = is_call[row] and (bid[row] > share or ask[row] < least_share - strike[row])
        dead[row] = misfit[row] = ask[row] * growth < intrinsic or is_off_share
        count += dead[row]
    return count


@inner_kernel
def _mark_pairs(
    table: FloatArray,
    puts: IntArray,
    strike: FloatArray,
    levels: FloatArray,
    low: float,
    ceiling: float,
    high: float,
    dead: BoolArray,
    misfit: BoolArray,
) -> int:
    """Far off parity, one leg is dead, and at a level that is a whole old market both are.

    A pair with one dead leg is left with neither marked as a misfit, for `_blame_legs` to choose.
    """
    count = 0
    for pair in range(len(table)):
        miss = max(table[pair, LOW] / ceiling - 1, 1 - table[pair, HIGH] / low)
        if miss > 0:
            put, level = puts[pair], int(table[pair, LEVEL])
            misfit[put] = misfit[put + 1] = True
            company = levels[level, PAIRS] if level >= 0 and not low <= levels[level, FORWARD] <= high else 0
            if company >= 3 and (
                miss > _SPLIT
                or (miss > AWAY and _straddles(table, puts, strike, level, levels[level, FORWARD]))
            ):
                dead[put] = dead[put + 1] = True
            elif (company >= 3 or miss > GROSS) and not (dead[put] or dead[put + 1]):
                dead[put] = dead[put + 1] = True
                misfit[put] = misfit[put + 1] = False
            count += 1
    return count


@inner_kernel
def _straddles(table: FloatArray, puts: IntArray, strike: FloatArray, level: int, forward: float) -> bool:
    """Whether a level has strikes on both sides. With one right dead, only one side would agree."""
    below = above = 0
    for pair in range(len(table)):
        if table[pair, LEVEL] == level:
            below += strike[puts[pair]] < forward
            above += strike[puts[pair]] > forward
    return min(below, above) >= 2


@inner_kernel
def _blame_legs(
    forward: float,
    growth: float,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    dead: BoolArray,
    misfit: BoolArray,
) -> None:
    """The dead leg is that whose time value is further from the nearest sound quote's."""
    for put in range(len(strike) - 1):
        if not dead[put] or misfit[put]:
            continue
        usual, nearest = 0.0, np.inf
        for row in range(len(strike)):
            gap = abs(strike[row] - strike[put])
            if (
                gap < nearest
                and ask[row] > 0
                and is_call[row] == (strike[row] >= forward)
                and not (dead[row] or misfit[row])
            ):
                usual, nearest = _mid(bid[row], ask[row]) * growth, gap
        put_value = _mid(bid[put], ask[put]) * growth - max(strike[put] - forward, 0.0)
        call_value = _mid(bid[put + 1], ask[put + 1]) * growth - max(forward - strike[put], 0.0)
        dead[put + (abs(call_value - usual) < abs(put_value - usual))] = False
        misfit[put] = misfit[put + 1] = True


@inner_kernel
def _mid(bid: float, ask: float) -> float:
    return 0.5 * (bid + ask) if bid > 0 else 0.25 * ask


@inner_kernel
def _mark_wings(
    forward: float,
    low: float,
    high: float,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    dead: BoolArray,
    misfit: BoolArray,
) -> None:
    """A bid whose time value is far above the asks of two live strikes nearer the forward.

    Exercise can give no more than it does into a price from `low` to `high`.
    """
    for above in (True, False):
        least = second = np.inf
        for step in range(len(strike)):
            row = step if above else len(strike) - 1 - step
            if (strike[row] >= forward) != above or dead[row]:
                continue
            is_outer = is_call[row] == above
            payoff = 0.0 if is_outer else high - strike[row] if is_call[row] else strike[row] - low
            if bid[row] - payoff > second + 0.5 * MARGIN * forward:
                dead[row] = misfit[row] = True
            elif is_outer and ask[row] < second and not misfit[row]:
                least, second = min(ask[row], least), max(ask[row], least)
        # The other leg of a pair that is off parity may be dead too: it asks less than strikes beyond it bid.
        most = 0.0
        for step in range(len(strike)):
            row = len(strike) - 1 - step if above else step
            if is_call[row] == above == (strike[row] >= forward):
                dead[row] |= misfit[row] and ask[row] < most
                most = bid[row] if bid[row] > most and not misfit[row] else most
