"""How far the market has left each quote behind.

A quote's *drift* is the change in its value that the market's move since it was made has caused. It is stale
once that takes its mid out of its spread, so a quiet wing outlasts a quiet quote near the money, and in a
quiet market both stay good. So does a quote that its put or call bears out at the present forward.
"""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.market.clock import MICROS_PER_SECOND, MICROS_PER_YEAR, from_micros
from volstream.market.following.logistic import gain_at, price_scales, scale_or_usual
from volstream.market.following.path import level_at, name_leap
from volstream.market.following.table import parity
from volstream.market.level import GAP, HALT, LEAST_JUMP, SPLIT, Break, BreakKind, Level
from volstream.market.quotes import Quotes

# Each implies those before it.
GOOD, DATED, STALE, BEHIND = range(4)  # a dated quote is fitted, but has no say in the forward
_NOISE, _DATED_MOVE, _FAR_MOVE = 4e-4, 3e-3, 5e-3
_FAR_SPREADS = 2.0
_SETTLING, _SETTLED_SHARE = 30 * MICROS_PER_SECOND, 0.9
_KINDS: dict[int, BreakKind] = {GAP: "gap", HALT: "halt", SPLIT: "split"}


class Ages(NamedTuple):
    grades: CodeArray  # for each row
    # One value for each expiry
    forwards: FloatArray  # where the level has taken an expiry whose own quotes no longer say; otherwise NaN
    quiet: BoolArray  # such an expiry has no fresh quote near the money either
    anchored: BoolArray  # the expiry has fresh quotes that give its forward


def ages_of(quotes: Quotes, level: Level, now: int) -> Ages:
    contracts, prices = (
        (quotes.expiry, quotes.strike, quotes.is_call),
        (quotes.bid, quotes.ask, quotes.forward),
    )
    return Ages(*_grade(level[:], contracts, prices, quotes.quoted_at, now))


def has_left_spot(level: Level) -> bool:
    """Whether the market is far from where it was when the spot last changed."""
    marks = level.marks[0]
    return bool(abs(level.path[-1] + marks["lead"] * marks["in_doubt"] - marks["spot_level"]) > LEAST_JUMP)


def last_break(quotes: Quotes, level: Level, ages: Ages, now: int) -> Break | None:
    """The one that is under way, or else the last that there was."""
    marks = level.marks[0]
    if marks["had_bids"] and not (quotes.bid > 0).any():
        return Break("withdrawn", from_micros(int(quotes.quoted_at.max())), settled=False)
    if (marks["in_doubt"] or abs(marks["leap"]) > LEAST_JUMP) and (ages.grades == BEHIND).any():
        move = float(marks["leap"] + marks["lead"] * marks["in_doubt"])
        time = from_micros(int(marks["leapt"] or marks["since"]))
        kind, ratio = name_leap(level.marks, move)
        return Break(_KINDS[kind], time, move, ratio, settled=False)
    if not marks["kind"]:
        return None
    broke, awaited = int(marks["broke"]), max(len(quotes), marks["replaced"])
    settled = now - broke > _SETTLING or (quotes.quoted_at >= broke).sum() >= _SETTLED_SHARE * awaited
    sizes = float(marks["move"]), float(marks["ratio"])
    return Break(_KINDS[marks["kind"]], from_micros(broke), *sizes, bool(settled), bool(marks["interrupted"]))


@kernel
def _grade(
    level: tuple[np.ndarray, IntArray, FloatArray, IntArray, FloatArray, FloatArray],
    contracts: tuple[IntArray, FloatArray, BoolArray],
    prices: tuple[FloatArray, FloatArray, FloatArray],
    quoted_at: IntArray,
    now: int,
) -> tuple[CodeArray, FloatArray, BoolArray, BoolArray]:
    marks, times, path, known, bases, _ = level
    (expiry, strike, is_call), (bid, ask, venue) = contracts, prices
    state, size = marks[0], len(strike)
    owner, count, oldest, bids = np.empty(size, np.int64), 0, now, 0
    for row in range(size):
        count += row == 0 or expiry[row] != expiry[row - 1]
        owner[row], oldest, bids = count - 1, min(oldest, quoted_at[row]), bids + (bid[row] > 0)
    grades, forwards, quiet = np.zeros(size, np.uint8), np.full(count, np.nan), np.zeros(count, np.bool_)
    anchored, doubted_before = np.ones(count, np.bool_), state.since if state.in_doubt else 0
    if bids and state.kind != SPLIT and oldest >= max(times[-1], doubted_before):
        return grades, forwards, quiet, anchored
    scales, moves = np.empty(count), np.empty(size)
    price_scales(owner, strike, bid, scales)
    for row in range(size):
        is_alike = row > 0 and quoted_at[row] == quoted_at[row - 1]
        moves[row] = moves[row - 1] if is_alike else path[-1] - level_at(times, path, quoted_at[row])
    first = listed = 0
    for own in range(count):
        end = first
        while end < size and owner[end] == own:
            end += 1
        while listed < len(known) and known[listed] < expiry[first]:
            listed += 1
        has_basis = listed < len(known) and known[listed] == expiry[first]
        forward = (
            math.exp(path[-1] + bases[listed]) if has_basis else state.spot or strike[(first + end) // 2]
        )
        years = (expiry[first] - now) / MICROS_PER_YEAR
        scale = scale_or_usual(scales[own], forward, years)
        has_lost = False
        has_moved, has_forward, has_fresh = (
            state.kind == SPLIT or not (bid[first:end] > 0).any(),
            False,
            False,
        )
        for row in range(first, end):
            put = row - 1 if row > first and strike[row - 1] == strike[row] else row
            is_pair = put + 1 < end and strike[put + 1] == strike[put]
            is_pair = is_pair and bid[put] <= ask[put] and bid[put + 1] <= ask[put + 1]
            move = moves[row]
            if is_pair and has_basis and abs(move) > _NOISE:
                implied, spread, bias = parity(put, strike, bid, ask, years, state.american > 0)
                miss = (abs(implied - forward) + bias) / forward
                if miss < min(spread / forward, _DATED_MOVE) or abs(moves[put] - moves[put + 1]) < _NOISE:
                    move = math.copysign(min(abs(move), miss), move)
            if quoted_at[row] < doubted_before:
                grades[row] = BEHIND
            elif abs(move) > _NOISE:
                is_across = quoted_at[row] < max(state.broke, state.leapt)
                grades[row] = _one_grade(bid[row], ask[row], is_call[row], move, forward, scale, is_across)
            has_moved |= grades[row] > GOOD
            if grades[row] == GOOD and ask[row] > 0:
                has_forward |= venue[row] > 0 or (is_pair and row > put and grades[put] == GOOD)
            if grades[row] <= DATED and abs(move) < LEAST_JUMP:
                has_fresh |= 0.2 * scale < bid[row] < 2 * scale
            has_lost |= grades[row] >= STALE or (grades[row] == DATED and not ask[row] > 0)
            if not (bid[row] > 0 or ask[row] > 0):
                grades[row] = GOOD
        if has_basis and has_moved and not has_forward:
            forwards[own] = forward * math.exp(state.lead * state.in_doubt)
            quiet[own] = state.in_doubt or state.leap != 0 or not has_fresh
            # The wings that outlast an expiry's other quotes would give it a wild smile.
            for row in range(first, end) if has_lost and not has_fresh else range(0):
                grades[row] = BEHIND if grades[row] and abs(moves[row]) > _FAR_MOVE else grades[row]
        first, anchored[own] = end, has_forward
    return grades, forwards, quiet, anchored


@inner_kernel
def _one_grade(
    bid: float, ask: float, is_call: bool, move: float, forward: float, scale: float, is_across: bool
) -> int:
    """`is_across` a jump, vols have changed too, and no quote is spared for being far from the money."""
    is_far = abs(move) > _FAR_MOVE
    if is_far and is_across:
        return BEHIND
    bid = bid if bid > 0 else 0.0
    mid, spread = (0.5 * (bid + ask), ask - bid) if ask > 0 else (bid, 0.0)
    if mid > 0:
        shift = -forward * math.expm1(math.copysign(_NOISE, move) - move)
        gain = (gain_at(mid, scale) + (shift if is_call else -shift)) / scale
        drift = abs(scale * (max(gain, 0.0) + math.log1p(math.exp(-abs(gain)))) - mid)
        if drift > 0.5 * spread:
            return BEHIND if is_far and drift > _FAR_SPREADS * spread else STALE
    return DATED if abs(move) > _DATED_MOVE else GOOD
