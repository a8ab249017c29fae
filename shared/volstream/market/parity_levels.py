"""Which forward each expiry's live strikes agree on, where dead ones may agree on another.

Parity puts the forward of each strike in an interval, and strikes that agree make a level. One level is then
chosen for each expiry, or none, along the path that best suits the spot, the neighbouring expiries, and how
alive the strikes look. Numbers count for little, since the dead are often the many.
"""

import math

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import inner_kernel
from volstream.market.clock import MICROS_PER_SECOND

_DAY = 86_400 * MICROS_PER_SECOND
MOST_LEVELS, _LOOK_BACK = 24, 12
_AGREEMENT, MARGIN, GROSS = 0.004, 0.01, 0.1  # shares of the forward
AWAY, _LEAST_SUPPORT, _OUTVOTING = 0.04, 4, 15
# The columns of a table of strikes, and of one of levels
LOW, HIGH, CENTRE, LIFE, LEVEL = range(5)
FORWARD, WIDTH, PAIRS, VOTES, GAIN, SCORE, FROM, FIRST = range(8)


@inner_kernel
def bound_forward(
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
    row[CENTRE] = strike[put] + 0.5 * (least + most)
    if hidden < 1:  # early exercise: the deeper in the money, the more of the carry it can hide
        depth = (least + most) / ((ask[call] + ask[put] + call_bid + put_bid) * growth)
        high += strike[put] * max(growth * doubt - 1, 0.0) * (0.6 - 0.4 * depth)
        low *= 1 - (1 - hidden) * max(depth, 0.0) ** 2
    row[LOW], row[HIGH], row[LEVEL] = low * (1 - _AGREEMENT), high * (1 + _AGREEMENT), -1
    return True


@inner_kernel
def liveliness(
    put: int, stale: BoolArray, open_interest: FloatArray, traded_at: IntArray, newest: int
) -> float:
    """From one down to next to nothing. Live strikes go untraded for weeks too, so this only breaks ties."""
    life = 0.01 if stale[put] or stale[put + 1] else 1.0
    life *= (0.5 if open_interest[put] == 0 else 1.0) * (0.5 if open_interest[put + 1] == 0 else 1.0)
    if newest:
        traded = max(traded_at[put], traded_at[put + 1])
        life *= 1 / (1 + ((newest - traded) / (3 * _DAY)) ** 3) if traded else 0.3
    return life


@inner_kernel
def gather_levels(table: FloatArray, expected: float, levels: FloatArray) -> int:
    """The sharpest strike that no level explains founds the next. One near the spot goes first."""
    count = 0
    while count < MOST_LEVELS:
        founder, sharpest = -1, np.inf
        for pair in range(len(table)):
            if table[pair, LEVEL] < 0 and table[pair, CENTRE] > 0:
                width = (table[pair, HIGH] - table[pair, LOW]) / table[pair, CENTRE]
                width += 0.3 * min(abs(table[pair, CENTRE] / expected - 1), 1.0) if expected > 0 else 0.0
                if width < sharpest:
                    founder, sharpest = pair, width
        if founder < 0:
            break
        forward, level = table[founder, CENTRE], levels[count]
        level[FORWARD], level[WIDTH] = (
            forward,
            0.5 * (table[founder, HIGH] - table[founder, LOW]) / forward,
        )
        for pair in range(len(table)):
            if pair == founder or table[pair, LOW] <= forward <= table[pair, HIGH]:
                level[PAIRS] += 1
                level[VOTES] += table[pair, LIFE]
                if table[pair, LEVEL] < 0:
                    table[pair, LEVEL] = count
        count += 1
    return count


@inner_kernel
def _surprise(move: float, years: float, least: float) -> float:
    """Of a log forward that moves so much beyond interest. Dividends and borrow only take it down."""
    return math.log1p((move / (least + (0.03 if move > 0 else 0.1) * years)) ** 2)


@inner_kernel
def weigh_levels(
    years: FloatArray, drifts: FloatArray, levels: FloatArray, counts: IntArray, spot: float
) -> None:
    """What each level gains a path. One that the spot rules out is lost, unless the spot stands alone."""
    near = far = 0.0
    for expiry in range(len(years)):
        nearest = np.inf
        for level in levels[expiry, : counts[expiry]]:
            level[GAIN] = 1.5 * math.log1p(min(level[PAIRS], 30)) + 3 * math.log1p(level[VOTES])
            level[FIRST] = 0
            if spot > 0:
                move = math.log(level[FORWARD] / spot) - drifts[expiry]
                level[SCORE] = _surprise(move, years[expiry], 0.01 + level[WIDTH])
                nearest = min(nearest, level[SCORE])
                is_far = (
                    not -0.15 - 1.5 * years[expiry] - level[WIDTH]
                    < move
                    < 0.15 + 0.15 * years[expiry] + level[WIDTH]
                )
                level[FIRST] = is_far
                far += level[VOTES] * is_far
                near += level[VOTES] * (level[SCORE] < 2 and level[WIDTH] < GROSS)
        for level in levels[expiry, : counts[expiry]]:
            if spot > 0:
                level[GAIN] -= 2.5 * (level[SCORE] - nearest)
    if near >= min(2.0, 0.1 * far) or far < _OUTVOTING:
        for expiry in range(len(years)):
            for level in levels[expiry, : counts[expiry]]:
                level[GAIN] -= 1e6 * level[FIRST]


@inner_kernel
def choose_path(
    years: FloatArray, drifts: FloatArray, levels: FloatArray, counts: IntArray, spot: float, chosen: IntArray
) -> None:
    """Viterbi's search, which may pass expiries by. A path that has been falling may go on at that pace."""
    best, last = 0.0, -1
    for expiry in range(len(years)):
        for index in range(counts[expiry]):
            level, drift = levels[expiry, index], drifts[expiry]
            log = math.log(level[FORWARD]) - drift
            origin = math.log(spot) if spot > 0 else log
            score = -min(_surprise(log - origin, years[expiry], 0.01 + level[WIDTH]), 6.0)
            level[FROM], level[FIRST] = -1, origin
            seen = 0
            for earlier in range(expiry - 1, -1, -1):
                seen += counts[earlier] > 0
                if seen > _LOOK_BACK:
                    break
                for other in range(counts[earlier]):
                    before, gap = levels[earlier, other], years[expiry] - years[earlier]
                    start = math.log(before[FORWARD]) - drifts[earlier]
                    pace = min(start - before[FIRST], 0.0) / (years[earlier] + 0.05)
                    move = log - start
                    move = move if move > 0 else min(move - pace * gap, 0.0)
                    least = _AGREEMENT + math.hypot(level[WIDTH], before[WIDTH])
                    through = before[SCORE] - 2.5 * _surprise(move, gap, least)
                    if through > score:
                        score, level[FROM], level[FIRST] = (
                            through,
                            earlier * MOST_LEVELS + other,
                            before[FIRST],
                        )
            level[SCORE] = score + level[GAIN]
            if level[SCORE] > best:
                best, last = level[SCORE], expiry * MOST_LEVELS + index
    while last >= 0:
        expiry, index = last // MOST_LEVELS, last % MOST_LEVELS
        chosen[expiry], last = index, int(levels[expiry, index, FROM])


@inner_kernel
def drop_unsupported(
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
                move = math.log(level[FORWARD] / usual)
                if (move if is_above else -move) < AWAY + (0.02 if is_above else 0.1) * years[expiry]:
                    continue
                if dropping:
                    chosen[expiry] = -1 if votes < _LEAST_SUPPORT else chosen[expiry]
                    continue
                for pair in table[ends[expiry] : ends[expiry + 1]]:
                    votes += pair[LOW] <= level[FORWARD] <= pair[HIGH]
                    votes -= pair[LOW] <= usual <= pair[HIGH]


@inner_kernel
def fill_forwards(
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
                width = level[WIDTH] + 0.3 * abs(years[expiry] - years[other])
                agrees = abs(level[FORWARD] / spot - 1) < 0.05 + level[WIDTH] + 0.3 * years[other]
                if other == expiry or width < widths[expiry] or not (is_found or agrees):
                    share, widths[expiry] = level[FORWARD] * math.exp(-drifts[other]), width
                is_found = True
                if other == expiry:
                    break
        forwards[expiry] = share * math.exp(drifts[expiry])
        widths[expiry] += MARGIN
