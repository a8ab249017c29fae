"""Dead rows: quotes left over from another day's spot, as a vendor keeps them after a split or a delisting.

Parity puts the forward of each strike in an interval, and strikes that agree make a level. One level is then
chosen for each expiry, or none, along the path that best suits the spot, the neighbouring expiries, and how
alive the strikes look. Numbers count for little, since the dead are often the many.
"""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_SECOND

_DAY = 86_400 * MICROS_PER_SECOND
_MOST_LEVELS, _LOOK_BACK = 24, 12
_AGREEMENT, _MARGIN, _GROSS, _SPLIT = 0.004, 0.01, 0.1, 0.3  # shares of the forward
_AWAY, _LEAST_SUPPORT = 0.04, 4
_RATE_DOUBT = 0.04
_EXERCISE_YIELD = 0.3  # an American call deep in the money hides a yield up to this
# The columns of a table of strikes, and of one of levels
_LOW, _HIGH, _CENTRE, _LIFE, _LEVEL = range(5)
_FORWARD, _WIDTH, _PAIRS, _VOTES, _GAIN, _SCORE, _FROM, _FIRST = range(8)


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
    levels, level_counts = np.zeros((count, _MOST_LEVELS, 8)), np.zeros(count, np.int64)
    ends = np.zeros(count + 1, np.int64)
    for expiry in range(count):
        end, growth = ends[expiry], math.exp(rates[expiry] * years[expiry])
        doubt = math.exp(_RATE_DOUBT * years[expiry])
        hidden = math.exp(-_EXERCISE_YIELD * years[expiry]) if american else 1.0
        for put in range(starts[expiry], starts[expiry + 1] - 1):
            if strike[put] == strike[put + 1] and _bound(
                put, strike, bid, ask, growth, doubt, hidden, table[end]
            ):
                table[end, _LIFE] = _life(put, stale, open_interest, traded_at, newest)
                puts[end] = put
                end += 1
        ends[expiry + 1] = end
        level_counts[expiry] = _gather_levels(
            table[ends[expiry] : end], spot * math.exp(drifts[expiry]), levels[expiry]
        )
    chosen = np.full(count, -1)
    _weigh_levels(years, drifts, levels, level_counts, spot)
    if separate:
        for expiry in range(count):
            for level in range(level_counts[expiry]):
                if chosen[expiry] < 0 or levels[expiry, level, _GAIN] > levels[expiry, chosen[expiry], _GAIN]:
                    chosen[expiry] = level
    else:
        _choose_path(years, drifts, levels, level_counts, spot, chosen)
        if spot > 0:
            _drop_unsupported(years, drifts, table, ends, levels, chosen, spot)
    forwards, widths, pairs = np.empty(count), np.empty(count), np.zeros(count, np.int64)
    _fill_forwards(years, drifts, levels, chosen, spot, forwards, widths)
    dead, misfit, share = np.zeros(len(strike), np.bool_), np.zeros(len(strike), np.bool_), np.nan
    for expiry in range(count):
        if chosen[expiry] >= 0:
            pairs[expiry] = int(levels[expiry, chosen[expiry], _PAIRS])
        elif separate:
            continue
        growth, own = math.exp(rates[expiry] * years[expiry]), slice(ends[expiry], ends[expiry + 1])
        low, high = forwards[expiry] * math.exp(-widths[expiry]), forwards[expiry] * math.exp(widths[expiry])
        # An American call is worth its exercise into the share, however low the forward.
        share = max(share, high / growth) if american and not separate and share > 0 else high / growth
        doubt = math.exp(_RATE_DOUBT * years[expiry])
        rows = slice(starts[expiry], starts[expiry + 1])
        sides = (strike[rows], is_call[rows], bid[rows], ask[rows], dead[rows], misfit[rows])
        found = _mark_bounds(low, high, share * doubt, growth * doubt, *sides)
        ceiling = max(high, share * growth)
        found += _mark_pairs(table[own], puts[own], strike, levels[expiry], low, ceiling, high, dead, misfit)
        _blame_legs(forwards[expiry], growth, *sides)
        if found:
            _mark_wings(forwards[expiry], *sides)
    return dead, misfit, forwards, pairs


@inner_kernel
def _bound(
    put: int,
    strike: FloatArray,
    bid: FloatArray,
    ask: FloatArray,
    growth: float,
    doubt: float,
    hidden: float,
    row: FloatArray,
) -> bool:
    """Fill in what a put and its call say of the forward, if they say anything. `hidden` is 1 if European."""
    call = put + 1
    put_bid, call_bid = bid[put] if bid[put] > 0 else 0.0, bid[call] if bid[call] > 0 else 0.0
    if not (put_bid <= ask[put] and call_bid <= ask[call]) or not (
        call_bid if ask[call] > ask[put] else put_bid
    ):
        return False
    least, most = (call_bid - ask[put]) * growth, (ask[call] - put_bid) * growth
    low = strike[put] + min(least * doubt, least / doubt)
    high = strike[put] + max(most * doubt, most / doubt)
    row[_CENTRE] = strike[put] + 0.5 * (least + most)
    if hidden < 1:  # early exercise: the deeper in the money, the more of the carry it can hide
        depth = (least + most) / ((ask[call] + ask[put] + call_bid + put_bid) * growth)
        high += strike[put] * max(growth * doubt - 1, 0.0) * (0.6 - 0.4 * depth)
        low *= 1 - (1 - hidden) * max(depth, 0.0) ** 2
    row[_LOW], row[_HIGH], row[_LEVEL] = low * (1 - _AGREEMENT), high * (1 + _AGREEMENT), -1
    return True


@inner_kernel
def _life(put: int, stale: BoolArray, open_interest: FloatArray, traded_at: IntArray, newest: int) -> float:
    """From one down to next to nothing. Live strikes go untraded for weeks too, so this only breaks ties."""
    life = 0.01 if stale[put] or stale[put + 1] else 1.0
    life *= (0.5 if open_interest[put] == 0 else 1.0) * (0.5 if open_interest[put + 1] == 0 else 1.0)
    if newest:
        traded = max(traded_at[put], traded_at[put + 1])
        life *= 1 / (1 + ((newest - traded) / (3 * _DAY)) ** 3) if traded else 0.3
    return life


@inner_kernel
def _gather_levels(table: FloatArray, expected: float, levels: FloatArray) -> int:
    """The sharpest strike that no level explains founds the next. One near the spot goes first."""
    count = 0
    while count < _MOST_LEVELS:
        founder, sharpest = -1, np.inf
        for pair in range(len(table)):
            if table[pair, _LEVEL] < 0 and table[pair, _CENTRE] > 0:
                width = (table[pair, _HIGH] - table[pair, _LOW]) / table[pair, _CENTRE]
                width += 0.3 * min(abs(table[pair, _CENTRE] / expected - 1), 1.0) if expected > 0 else 0.0
                if width < sharpest:
                    founder, sharpest = pair, width
        if founder < 0:
            break
        forward, level = table[founder, _CENTRE], levels[count]
        level[_FORWARD], level[_WIDTH] = (
            forward,
            0.5 * (table[founder, _HIGH] - table[founder, _LOW]) / forward,
        )
        for pair in range(len(table)):
            if pair == founder or table[pair, _LOW] <= forward <= table[pair, _HIGH]:
                level[_PAIRS] += 1
                level[_VOTES] += table[pair, _LIFE]
                if table[pair, _LEVEL] < 0:
                    table[pair, _LEVEL] = count
        count += 1
    return count


@inner_kernel
def _surprise(move: float, years: float, least: float) -> float:
    """Of a log forward that moves so much beyond interest. Dividends and borrow only take it down."""
    return math.log1p((move / (least + (0.03 if move > 0 else 0.1) * years)) ** 2)


@inner_kernel
def _weigh_levels(
    years: FloatArray, drifts: FloatArray, levels: FloatArray, counts: IntArray, spot: float
) -> None:
    """What each level gains a path. One that the spot rules out is lost, unless the spot stands alone."""
    near = far = 0.0
    for expiry in range(len(years)):
        nearest = np.inf
        for level in levels[expiry, : counts[expiry]]:
            level[_GAIN] = 1.5 * math.log1p(min(level[_PAIRS], 30)) + 3 * math.log1p(level[_VOTES])
            level[_FIRST] = 0
            if spot > 0:
                move = math.log(level[_FORWARD] / spot) - drifts[expiry]
                level[_SCORE] = _surprise(move, years[expiry], 0.01 + level[_WIDTH])
                nearest = min(nearest, level[_SCORE])
                is_far = (
                    not -0.15 - 1.5 * years[expiry] - level[_WIDTH]
                    < move
                    < 0.15 + 0.15 * years[expiry] + level[_WIDTH]
                )
                level[_FIRST] = is_far
                far += level[_VOTES] * is_far
                near += level[_VOTES] * (level[_SCORE] < 2 and level[_WIDTH] < _GROSS)
        for level in levels[expiry, : counts[expiry]]:
            if spot > 0:
                level[_GAIN] -= 2.5 * (level[_SCORE] - nearest)
    if near >= min(2.0, 0.1 * far) or far < 3:
        for expiry in range(len(years)):
            for level in levels[expiry, : counts[expiry]]:
                level[_GAIN] -= 1e6 * level[_FIRST]


@inner_kernel
def _choose_path(
    years: FloatArray, drifts: FloatArray, levels: FloatArray, counts: IntArray, spot: float, chosen: IntArray
) -> None:
    """Viterbi's search, which may pass expiries by. A path that has been falling may go on at that pace."""
    best, last = 0.0, -1
    for expiry in range(len(years)):
        for index in range(counts[expiry]):
            level, drift = levels[expiry, index], drifts[expiry]
            log = math.log(level[_FORWARD]) - drift
            origin = math.log(spot) if spot > 0 else log
            score = -min(_surprise(log - origin, years[expiry], 0.01 + level[_WIDTH]), 6.0)
            level[_FROM], level[_FIRST] = -1, origin
            seen = 0
            for earlier in range(expiry - 1, -1, -1):
                seen += counts[earlier] > 0
                if seen > _LOOK_BACK:
                    break
                for other in range(counts[earlier]):
                    before, gap = levels[earlier, other], years[expiry] - years[earlier]
                    start = math.log(before[_FORWARD]) - drifts[earlier]
                    pace = min(start - before[_FIRST], 0.0) / (years[earlier] + 0.05)
                    move = log - start
                    move = move if move > 0 else min(move - pace * gap, 0.0)
                    least = _AGREEMENT + math.hypot(level[_WIDTH], before[_WIDTH])
                    through = before[_SCORE] - 2.5 * _surprise(move, gap, least)
                    if through > score:
                        score, level[_FROM], level[_FIRST] = (
                            through,
                            earlier * _MOST_LEVELS + other,
                            before[_FIRST],
                        )
            level[_SCORE] = score + level[_GAIN]
            if level[_SCORE] > best:
                best, last = level[_SCORE], expiry * _MOST_LEVELS + index
    while last >= 0:
        expiry, index = last // _MOST_LEVELS, last % _MOST_LEVELS
        chosen[expiry], last = index, int(levels[expiry, index, _FROM])


@inner_kernel
def _drop_unsupported(
    years: FloatArray,
    drifts: FloatArray,
    table: FloatArray,
    ends: IntArray,
    levels: FloatArray,
    chosen: IntArray,
    spot: float,
) -> None:
    """Old quotes can agree by chance, so levels well away from the spot need a clear majority of strikes."""
    for is_above in (False, True):
        votes = 0.0
        for dropping in (False, True):
            for expiry in range(len(years)):
                if chosen[expiry] < 0:
                    continue
                level, usual = levels[expiry, chosen[expiry]], spot * math.exp(drifts[expiry])
                move = math.log(level[_FORWARD] / usual)
                if (move if is_above else -move) < _AWAY + (0.02 if is_above else 0.1) * years[expiry]:
                    continue
                if dropping:
                    chosen[expiry] = -1 if votes < _LEAST_SUPPORT else chosen[expiry]
                    continue
                for pair in table[ends[expiry] : ends[expiry + 1]]:
                    votes += pair[_LOW] <= level[_FORWARD] <= pair[_HIGH]
                    votes -= pair[_LOW] <= usual <= pair[_HIGH]


@inner_kernel
def _fill_forwards(
    years: FloatArray,
    drifts: FloatArray,
    levels: FloatArray,
    chosen: IntArray,
    spot: float,
    forwards: FloatArray,
    widths: FloatArray,
) -> None:
    """An expiry with no level takes the nearest one's, or the spot, with more room for error."""
    for expiry in range(len(years)):
        share, widths[expiry] = spot, 0.05 + 0.3 * years[expiry]
        is_found = False
        for other in range(len(years)):
            if chosen[other] >= 0:
                level = levels[other, chosen[other]]
                width = level[_WIDTH] + 0.3 * abs(years[expiry] - years[other])
                agrees = abs(level[_FORWARD] / spot - 1) < 0.05 + level[_WIDTH] + 0.3 * years[other]
                if other == expiry or width < widths[expiry] or not (is_found or agrees):
                    share, widths[expiry] = level[_FORWARD] * math.exp(-drifts[other]), width
                is_found = True
                if other == expiry:
                    break
        forwards[expiry] = share * math.exp(drifts[expiry])
        widths[expiry] += _MARGIN


@inner_kernel
def _mark_bounds(
    low: float,
    high: float,
    share: float,
    growth: float,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    dead: BoolArray,
    misfit: BoolArray,
) -> int:
    """Prices that no forward from `low` to `high` allows. One alone is more likely a slip than dead."""
    count = 0
    for row in range(len(strike)):
        intrinsic = low - strike[row] if is_call[row] else strike[row] - high
        misfit[row] = ask[row] * growth < intrinsic or (is_call[row] and bid[row] > share)
        count += misfit[row]
    if count:
        for row in range(len(strike)):
            dead[row] = misfit[row]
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
        miss = max(table[pair, _LOW] / ceiling - 1, 1 - table[pair, _HIGH] / low)
        if miss > 0:
            put, level = puts[pair], int(table[pair, _LEVEL])
            misfit[put] = misfit[put + 1] = True
            company = (
                levels[level, _PAIRS] if level >= 0 and not low <= levels[level, _FORWARD] <= high else 0
            )
            if company >= 3 and (
                miss > _SPLIT
                or (miss > _AWAY and _straddles(table, puts, strike, level, levels[level, _FORWARD]))
            ):
                dead[put] = dead[put + 1] = True
            elif (company >= 3 or miss > _GROSS) and not (dead[put] or dead[put + 1]):
                dead[put] = dead[put + 1] = True
                misfit[put] = misfit[put + 1] = False
            count += 1
    return count


@inner_kernel
def _straddles(table: FloatArray, puts: IntArray, strike: FloatArray, level: int, forward: float) -> bool:
    """Whether a level has strikes on both sides. With one right dead, only one side would agree."""
    below = above = 0
    for pair in range(len(table)):
        if table[pair, _LEVEL] == level:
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
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    dead: BoolArray,
    misfit: BoolArray,
) -> None:
    """Out of the money, a bid far above the asks of two live strikes nearer the forward."""
    for calls in (True, False):
        least = second = np.inf
        for step in range(len(strike)):
            row = step if calls else len(strike) - 1 - step
            if is_call[row] != calls or (strike[row] >= forward) != calls or dead[row]:
                continue
            if bid[row] > second + 0.5 * _MARGIN * forward:
                dead[row] = misfit[row] = True
            elif ask[row] < second and not misfit[row]:
                least, second = min(ask[row], least), max(ask[row], least)
