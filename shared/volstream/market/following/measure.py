"""The level by put-call parity, from strikes whose legs have both been quoted afresh."""

import math

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel
from volstream.market.clock import MICROS_PER_YEAR
from volstream.market.following.path import (
    DISSENT,
    QUORUM,
    SHORTEST_HALT,
    settle,
    take_step,
)
from volstream.market.following.table import (
    ASK,
    BASIS,
    BID,
    VENUE,
    WIDTH,
    parity,
)
from volstream.market.level import LEAST_JUMP, Marks

_LEAST_STEP, _MOST_REBASED = 1e-4, 3e-4
_TIGHT = 2.5e-3  # of the forward: mids that lie in a narrower band improve by being many
_LOG, _SLACK, _SCRATCH = range(3)


@inner_kernel
def measure(
    state: Marks,
    times: IntArray,
    path: FloatArray,
    curve: FloatArray,
    keys: IntArray,
    owner: IntArray,
    expiries: IntArray,
    strike: FloatArray,
    table: FloatArray,
    quoted_at: IntArray,
    measures: FloatArray,
    quorum: int,
    start: int,
    time: int,
    is_picture: bool,
    is_cold: bool,
) -> bool:
    """Whether these strikes give the level: the median of the sharpest, if that is clear of their spreads."""
    logs, slack, scratch = measures[_LOG], measures[_SLACK], measures[_SCRATCH]
    count, least_bias, bid, ask = 0, np.inf, table[BID], table[ASK]
    for index, key in enumerate(keys):
        forward, spread, bias = table[VENUE, key], 0.0, 0.0
        if not (forward > 0 and ask[key] > 0):
            years = (expiries[owner[key]] - time) / MICROS_PER_YEAR
            forward, spread, bias = parity(key, strike, bid, ask, years, state.american > 0)
        logs[index] = math.log(forward) if forward > 0 else np.nan
        slack[index] = (spread + bias) / forward + _LEAST_STEP if forward > 0 else np.inf
        if forward > 0 and not math.isnan(curve[BASIS, owner[key]]):
            scratch[count], count = slack[index] + curve[WIDTH, owner[key]], count + 1
            least_bias = min(least_bias, bias / forward)
    move = 0.0
    if count:
        width, count = select(scratch[:count], min(quorum, count) - 1), 0
        for index, key in enumerate(keys):
            if slack[index] + curve[WIDTH, owner[key]] <= 2 * width:
                scratch[count], count = logs[index] - curve[BASIS, owner[key]] - path[-1], count + 1
                start = min(start, quoted_at[key], time if table[VENUE, key] > 0 else quoted_at[key + 1])
        middle = select(scratch[:count], (count - 1) // 2), select(scratch[:count], count // 2)
        move = middle[0] if abs(middle[0]) < abs(middle[1]) else middle[1]
        noise = 0.5 * width * max(math.sqrt(min(QUORUM / count, 1.0)), 0.1 if width < _TIGHT else 0.5)
        noise += least_bias  # which no number of strikes averages away
        if is_cold and not state.silence and abs(move) > LEAST_JUMP:
            return True  # one chain, written out row by row: these strikes are dead, or the earlier ones were
        # Fewer will do if they bear out a leap of the spot, or a doubt that nothing has dispelled.
        is_seconded = state.leap and not state.in_doubt and abs(move) < 0.2 * abs(state.leap) > noise
        is_lasting = (
            state.in_doubt and time - state.since > SHORTEST_HALT and abs(move - state.lead) < DISSENT
        )
        if count < quorum and not (is_seconded or is_lasting):
            both = min(state.call_moves / move, state.put_moves / move) > 0.25 if move else False
            # A jump in vol can hide the direction of each leg, but parity is blind to it.
            is_shared = both or state.voters > 1 or state.in_doubt or table[VENUE, keys[0]] > 0
            if abs(move) > LEAST_JUMP + noise and is_shared:
                state.since, state.lead, state.in_doubt = state.since or start, move, 1
                state.dissent = state.dissent or (1 if move > 0 else -1)
            if abs(move) > LEAST_JUMP or not (both and abs(move) > noise):
                _rebase(
                    curve, keys, owner, logs, slack, path[-1] + state.lead * state.in_doubt, False, scratch
                )
                return False
        move -= _reconcile(state, curve[BASIS], expiries, owner[keys[0]], owner[keys[-1]], move)
        if abs(move) > noise:
            is_borne_out = state.since and (state.dissent * move > 0 or (state.silence and not state.dissent))
            is_borne_out = is_borne_out and not is_picture and abs(move) > DISSENT
            take_step(
                state,
                times,
                path,
                min(state.since, start) if is_borne_out else start,
                move,
                max(noise, state.noise),
            )
            move = 0.0
        state.noise = noise
    _rebase(
        curve, keys, owner, logs, slack, path[-1] + move + (0.0 if count else state.lead), count > 0, scratch
    )
    if count or not (state.in_doubt or state.leap):
        settle(state, time, is_picture)
    return True


@inner_kernel
def _reconcile(
    state: Marks, bases: FloatArray, expiries: IntArray, own: int, last: int, move: float
) -> float:
    """Expiries that are only ever quoted in turn would pull the level to and fro as their carry changes.

    So a little of each move is put down to this one's basis and the last one's. Returns this one's part.
    """
    previous, state.measured = state.measured, expiries[own] if own == last else 0
    part = min(max(0.1 * move, -_MOST_REBASED), _MOST_REBASED)
    for other in range(len(expiries) if own == last else 0):
        if expiries[other] == previous and other != own:
            bases[own], bases[other] = bases[own] + part, bases[other] - part
            return part
    return 0.0


@inner_kernel
def _rebase(
    curve: FloatArray,
    keys: IntArray,
    owner: IntArray,
    logs: FloatArray,
    slack: FloatArray,
    level: float,
    renews: bool,
    scratch: FloatArray,
) -> None:
    """Give new expiries a basis, and if `renews`, bring the others' within what these strikes allow."""
    first = 0
    while first < len(keys):
        own, end, width = owner[keys[first]], first, np.inf
        while end < len(keys) and owner[keys[end]] == own:
            width, end = min(width, slack[end]), end + 1
        is_new, count = math.isnan(curve[BASIS, own]), 0
        if width < np.inf and (is_new or renews):
            for index in range(first, end):
                scratch[count] = slack[index]
                count += slack[index] < np.inf
            limit, count = 2 * select(scratch[:count], min(QUORUM, count) - 1), 0
            for index in range(first, end):
                scratch[count] = logs[index] - level
                count += slack[index] <= limit
            basis = select(scratch[:count], count // 2)
            change, is_sharp = basis - curve[BASIS, own], width <= 2 * curve[WIDTH, own]
            if (
                is_new
                or 2 * width < curve[WIDTH, own]
                or (count >= QUORUM and (is_sharp or abs(change) > limit))
            ):
                curve[BASIS, own], curve[WIDTH, own] = basis, width
            elif is_sharp or abs(change) > limit:  # so few strikes may be mispriced
                curve[BASIS, own] += min(max(0.2 * change, -_MOST_REBASED), _MOST_REBASED)
        first = end


@inner_kernel
def select(values: FloatArray, rank: int) -> float:
    """The value of that rank, by Hoare's method. The values are reordered."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < rank else low, right if rank < left else high
    return values[rank]
