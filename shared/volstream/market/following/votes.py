"""What lone quotes say of the level.

One cannot move it, as it may be the mispricing that an alert is for. But a run of them that all point away
from it, or the first after a silence, puts the earlier quotes in doubt until parity or others settle it.
"""

import math

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import inner_kernel
from volstream.market.clock import MICROS_PER_SECOND, MICROS_PER_YEAR
from volstream.market.following.logistic import gain_at, scale_or_usual
from volstream.market.following.path import (
    DISSENT,
    QUORUM,
    close_run,
    level_at,
)
from volstream.market.following.table import (
    ASK,
    BASIS,
    BID,
    OLD_ASK,
    OLD_BID,
    SCALE,
    first_basis,
)
from volstream.market.level import LEAST_JUMP, Marks

_GROSS, _TELLING_DELTA = 0.05, 0.15
_PATIENCE = 60 * MICROS_PER_SECOND  # with quotes that say nothing, after a halt


@inner_kernel
def vote(
    state: Marks,
    times: IntArray,
    path: FloatArray,
    curve: FloatArray,
    fresh: IntArray,
    owner: IntArray,
    expiries: IntArray,
    strike: FloatArray,
    is_call: BoolArray,
    table: FloatArray,
    old_at: IntArray,
    time: int,
    has_spot: bool,
    is_spot_news: bool,
) -> None:
    """Each quote is set beside the one that it replaces, or failing that beside the forward."""
    dissent = assent = voters = 0
    total = 0.0
    for row in fresh:
        own, bid, ask = owner[row], table[BID, row], table[ASK, row]
        forward = math.exp(path[-1] + curve[BASIS, own])
        forward = forward if forward > 0 else state.spot
        if not (ask > 0 and forward > 0) or bid > ask:
            continue
        scale = scale_or_usual(curve[SCALE, own], forward, (expiries[own] - time) / MICROS_PER_YEAR)
        sign, old_bid, old_ask = 1 if is_call[row] else -1, table[OLD_BID, row], table[OLD_ASK, row]
        low, high = gain_at(bid, scale), gain_at(ask, scale)
        if old_ask > 0 and old_at[row] < state.leapt:  # the spot has said more than this can
            continue
        if old_ask > 0 and not old_bid > old_ask:
            known = -sign * forward * math.expm1(level_at(times, path, old_at[row]) - path[-1])
            old_low, old_high = gain_at(old_bid, scale) + known, gain_at(old_ask, scale) + known
            margin = DISSENT * forward + 0.2 * abs(known)
        elif state.silence and not state.leap:
            old_low = old_high = sign * (forward - strike[row])
            margin, old_ask = 2 * _GROSS * forward + 3 * scale, 0.0
        else:
            continue
        move = sign * 0.5 * (low + high - old_low - old_high) / forward
        is_telling = -math.expm1(-max(ask, old_ask) / scale) > _TELLING_DELTA
        if (is_telling or (state.halted and old_ask > 0)) and max(low - old_high, old_low - high) > margin:
            move = move if math.isfinite(move) else sign * (high - old_high) / forward
            dissent += 1 if move > 0 else -1
            total, voters = total + math.log(max(1 + move, 0.01)), voters + 1
        elif old_ask > 0 and abs(move) < LEAST_JUMP and not 0 < state.since <= old_at[row]:
            assent += 1
        if is_telling and old_ask > 0 and math.isfinite(move):
            state.call_moves += move * is_call[row]
            state.put_moves += move * (not is_call[row])
    if dissent and not state.dissent:
        state.since = state.since or time
        state.opened = max(state.opened, state.since - 1)
    if voters:
        state.lead = (state.lead * state.voters + total) / (state.voters + voters)
        state.dissent, state.voters = state.dissent + dissent, state.voters + voters
    if assent >= max(abs(state.dissent), 1) or (is_spot_news and first_basis(curve[BASIS]) < 0):
        close_run(state)
        if not state.leap:
            state.silence = state.halted = 0
    elif state.dissent:
        state.dissent -= assent if state.dissent > 0 else -assent
        least = _GROSS if has_spot and abs(state.dissent) < QUORUM else LEAST_JUMP
        is_heard = state.silence > 0 or abs(state.dissent) >= QUORUM
        state.in_doubt = state.in_doubt or (is_heard and abs(state.lead) > least)
    elif time - state.since > _PATIENCE or not state.requoted:
        state.in_doubt = 0
