"""Following the market's level through an update, one instant at a time.

Parity gives the level once three strikes have had both legs quoted afresh. In between, the spot moves it, and
lone quotes vote on it. A whole file of ticks may come as one update, and is followed just as a stream is.
"""

import math

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import kernel
from volstream.market.following.logistic import price_scales
from volstream.market.following.measure import measure
from volstream.market.following.path import (
    MOST_STEPS,
    QUORUM,
    settle,
    take_spot,
    time_the_wait,
)
from volstream.market.following.table import (
    ASK,
    BASIS,
    BID,
    OLD_ASK,
    OLD_BID,
    SCALE,
    VENUE,
    WIDTH,
    find_row,
    first_basis,
    is_put_of_pair,
    key_of,
    offer,
    put_in_order,
)
from volstream.market.following.votes import vote
from volstream.market.level import Level
from volstream.market.quotes import Quotes

_UNLISTED = -(2**62)


Columns = tuple[IntArray, FloatArray, BoolArray, FloatArray, FloatArray, FloatArray, IntArray]


def follow(
    level: Level,
    before: Quotes,
    after: Quotes,
    rows: Quotes,
    spots: tuple[IntArray, FloatArray],
    now: int,
    is_picture: bool,
    american: bool,
) -> tuple[Level, bool]:
    """The level once `rows` have taken the book from `before` to `after`, and whether parity has given it."""
    order = np.arange(len(rows)) if is_picture else rows.quoted_at.argsort(kind="stable")
    marks = level.marks.copy()
    marks["american"] = american
    times, path, expiries, bases, widths, is_firm = _follow(
        marks,
        *level[1:],
        (
            before.expiry,
            before.strike,
            before.is_call,
            before.bid,
            before.ask,
            before.forward,
            before.quoted_at,
        ),
        (rows.expiry, rows.strike, rows.is_call, rows.bid, rows.ask, rows.forward, rows.quoted_at),
        order,
        after.expiry,
        after.strike,
        after.is_call,
        *spots,
        now,
        is_picture,
    )
    return Level(marks, times, path, expiries, bases, widths), is_firm


@kernel
def _follow(
    marks: np.ndarray,
    old_times: IntArray,
    old_path: FloatArray,
    old_expiries: IntArray,
    old_bases: FloatArray,
    old_widths: FloatArray,
    before: Columns,
    rows: Columns,
    order: IntArray,
    expiry: IntArray,
    strike: FloatArray,
    is_call: BoolArray,
    spot_times: IntArray,
    spots: FloatArray,
    now: int,
    is_picture: bool,
) -> tuple[IntArray, FloatArray, IntArray, FloatArray, FloatArray, bool]:
    state, size = marks[0], len(strike)
    # The newest step comes last, and unused places before the first repeat it.
    times, path = np.empty(MOST_STEPS, np.int64), np.empty(MOST_STEPS)
    for step in range(MOST_STEPS):
        source = max(step - MOST_STEPS + len(old_times), 0)
        times[step], path[step] = old_times[source], old_path[source]
    owner, count = np.empty(size, np.int64), 0
    for row in range(size):
        count += row == 0 or expiry[row] != expiry[row - 1]
        owner[row] = count - 1
    expiries, curve = np.empty(count, np.int64), np.full((3, count), np.nan)
    for row in range(size):
        expiries[owner[row]] = expiry[row]
    known = 0
    for own in range(count):
        while known < len(old_expiries) and old_expiries[known] < expiries[own]:
            known += 1
        if known < len(old_expiries) and old_expiries[known] == expiries[own]:
            curve[BASIS, own], curve[WIDTH, own] = old_bases[known], old_widths[known]
    table, quoted_at, old_at = np.full((5, size), np.nan), np.full(size, _UNLISTED), np.empty(size, np.int64)
    row = -1
    for held in range(len(before[1])):
        row = find_row(expiry, strike, is_call, before[0][held], before[1][held], before[2][held], row + 1)
        if row >= 0:
            table[BID, row], table[ASK, row] = before[3][held], before[4][held]
            table[VENUE, row], quoted_at[row] = before[5][held], before[6][held]
    price_scales(owner, strike, table[BID], curve[SCALE])
    # Strikes that can give the level, each by its put, or by a row that has a venue's forward
    pending, is_pending, waiting = np.empty(size, np.int64), np.zeros(size, np.bool_), 0
    touched, is_touched = np.empty(size, np.int64), np.zeros(size, np.bool_)
    measures, pairs = np.empty((3, size)), 0
    for row in range(size):
        pairs += is_put_of_pair(row, owner, strike)
        if not is_picture and quoted_at[row] <= now:
            waiting = offer(row, state.opened, owner, strike, table, quoted_at, pending, is_pending, waiting)
    quorum, is_firm = min(QUORUM, max(pairs, 1)), False
    is_paired = np.zeros(count, np.bool_)
    event = tick = 0
    while event < len(order) or tick < len(spots):
        time = now
        if not is_picture and event < len(order):
            time = min(time, rows[6][order[event]])
        if tick < len(spots):
            time = min(time, spot_times[tick])
        spot = 0.0
        while tick < len(spots) and min(spot_times[tick], now) <= time:
            spot, tick = spots[tick], tick + 1
        changed, priced, row = 0, 0, -1
        while event < len(order) and (is_picture or min(rows[6][order[event]], now) <= time):
            new, event = order[event], event + 1
            row = find_row(expiry, strike, is_call, rows[0][new], rows[1][new], rows[2][new], row + 1)
            if row < 0 or (rows[6][new] < quoted_at[row] and not is_picture):
                continue
            if not is_touched[row]:
                table[OLD_BID, row], table[OLD_ASK, row] = table[BID, row], table[ASK, row]
                touched[changed], is_touched[row], old_at[row] = row, True, quoted_at[row]
                changed += 1
            table[BID, row], table[ASK, row], table[VENUE, row] = rows[3][new], rows[4][new], rows[5][new]
            quoted_at[row] = min(rows[6][new], now)
            priced += rows[4][new] > 0
            state.had_bids |= rows[3][new] > 0
        fresh = touched[:changed]
        if is_picture:
            for row in range(size):
                table[ASK, row] = table[ASK, row] if is_touched[row] else np.nan
        for row in fresh:
            is_touched[row] = False
        if time < state.newest:  # late, and no news of the present
            continue
        floor = state.opened if is_picture else time - 1
        if priced:
            time_the_wait(state, time, is_picture)
        start = time  # a picture's new quotes all count as made at one level
        for row in fresh if is_picture else fresh[:0]:
            start = min(start, quoted_at[row]) if quoted_at[row] > floor else start
        has_spot_changed = spot > 0 and spot != state.spot
        is_spot_news = spot > 0 and take_spot(state, times, path, curve[BASIS], spot, start)
        # Strikes with both legs of this very instant need no others, which may be from before a jump.
        own_pairs = 0
        for row in fresh:
            own_pairs += key_of(row, floor, owner, strike, table, quoted_at) == row
            if table[ASK, row] > 0:
                state.listed += old_at[row] == _UNLISTED
                state.requoted += old_at[row] != _UNLISTED
        if own_pairs < quorum and not is_picture:
            sides = (owner, expiries, strike, is_call, table, old_at)
            vote(state, times, path, curve, fresh, *sides, time, spot > 0, is_spot_news)
            floor = min(state.opened, floor)
        kept = 0
        for row in pending[:waiting]:
            is_pending[row] = key_of(row, floor, owner, strike, table, quoted_at) == row
            pending[kept] = row
            kept += is_pending[row]
        waiting = kept
        for row in fresh:
            waiting = offer(row, floor, owner, strike, table, quoted_at, pending, is_pending, waiting)
        is_cold = not len(before[1]) and not state.requoted
        if waiting and priced:
            put_in_order(pending[:waiting], is_pending)
            given = (pending[:waiting], owner, expiries, strike, table, quoted_at, measures)
            if measure(state, times, path, curve, *given, quorum, start, time, is_picture, is_cold):
                for row in pending[:waiting]:
                    is_pending[row], is_paired[owner[row]] = False, True
                waiting, is_firm = 0, True
        if is_picture and is_firm:  # it replaces the bases too
            for own in range(count):
                curve[BASIS, own] = curve[BASIS, own] if is_paired[own] else np.nan
        if is_picture or (
            is_spot_news and first_basis(curve[BASIS]) < 0
        ):  # there is nothing more to wait for
            settle(state, time, is_picture)
            is_firm = True
        if has_spot_changed or is_picture:
            state.spot_level = path[-1]
    first = 0
    while first < MOST_STEPS - 1 and times[first + 1] == times[first]:
        first += 1
    kept = 0
    for own in range(count):
        expiries[kept] = expiries[own]
        curve[BASIS, kept], curve[WIDTH, kept] = curve[BASIS, own], curve[WIDTH, own]
        kept += not math.isnan(curve[BASIS, own])
    bases, widths = curve[BASIS, :kept].copy(), curve[WIDTH, :kept].copy()
    return times[first:].copy(), path[first:].copy(), expiries[:kept].copy(), bases, widths, is_firm
