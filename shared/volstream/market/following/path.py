"""The path of the level: its steps, the silences between them, and the leaps that are breaks."""

import math

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.market.clock import MICROS_PER_SECOND
from volstream.market.following.table import (
    first_basis,
)
from volstream.market.level import GAP, HALT, LEAST_JUMP, SPLIT, Marks

MOST_STEPS = 96
QUORUM = 3  # so many strikes are not all mispriced
DISSENT = 5e-3  # a smaller move contradicts nothing
SHORTEST_HALT, _LONG_WAIT, _NIGHT = (each * MICROS_PER_SECOND for each in (30, 120, 4 * 3600))
_SPLIT_SLACK = 0.08


@inner_kernel
def level_at(times: IntArray, path: FloatArray, time: int) -> float:
    low, high = 0, len(times) - 1
    while low < high and times[high] > time:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if times[middle] <= time else (low, middle - 1)
    return path[high]


@inner_kernel
def take_step(state: Marks, times: IntArray, path: FloatArray, time: int, move: float, noise: float) -> None:
    """Move the level from `time` on. To make room, the step that is least for its age is forgotten."""
    if abs(move) > LEAST_JUMP + noise or (state.leap and move * state.leap > 0):
        state.leapt, state.leap = state.leapt or time, state.leap + move
    elif state.leap:
        state.leap += move
    if abs(state.leap) < 0.5 * LEAST_JUMP:
        state.leapt, state.leap = 0, 0.0
    level = path[-1] + move
    if time > times[-1]:
        least, spare = np.inf, 0
        for step in range(1, len(times) - 1) if times[0] != times[1] else range(0):
            cost = (path[step] - path[step - 1]) ** 2 / (time - times[step + 1] + MICROS_PER_SECOND)
            if cost < least:
                least, spare = cost, step
        for step in range(spare, len(times) - 1):
            times[step], path[step] = times[step + 1], path[step + 1]
        times[-1] = time
    path[-1] = level


@inner_kernel
def take_spot(
    state: Marks, times: IntArray, path: FloatArray, bases: FloatArray, spot: float, time: int
) -> bool:
    """Whether it has changed. A spot that only catches up with the options moves nothing."""
    old, state.spot = state.spot, spot
    if not old or spot == old:
        return False
    move, front = math.log(spot / old), first_basis(bases)
    matched = path[-1] - state.spot_level
    if move * matched > 0:
        move = math.copysign(max(abs(move) - abs(matched), 0.0), move)
    if front >= 0:
        ahead = math.log(spot) - bases[front] - path[-1]
        if abs(ahead) < 0.5 * abs(move) and abs(move) > DISSENT:
            move = ahead if ahead * move > 0 else 0.0
        elif ahead * move < 0 and abs(ahead) > 2 * LEAST_JUMP and abs(move) > DISSENT:
            move = 0.0
    is_borne_out = state.dissent * move > 0 and abs(move) > DISSENT
    take_step(state, times, path, state.since if is_borne_out else time, move, 0.0)
    if abs(move) > DISSENT and not is_borne_out:
        state.opened = max(state.opened, time - 1)
    if is_borne_out or not state.dissent or front < 0:
        close_run(state)
    return True


@inner_kernel
def time_the_wait(state: Marks, time: int, is_picture: bool) -> None:
    """After a silence, quotes from before it no longer make up a pair."""
    wait = time - state.newest if state.newest else 0
    state.newest = time
    if not wait:
        return
    is_unusual = wait >= max(SHORTEST_HALT, 8 * state.pace) if state.waits else wait >= _LONG_WAIT
    if not (state.leap or state.in_doubt):
        state.paused = max(SHORTEST_HALT, 3 * state.pace) <= wait < _NIGHT and (
            state.waits > 0 or not is_picture
        )
    if is_unusual or wait >= _LONG_WAIT:
        state.opened, state.silence = time - 1, max(state.silence, wait)
        if not (state.leap or (state.in_doubt and state.dissent)):
            close_run(state)
            state.listed = state.requoted = 0
            state.halted = is_unusual and wait < _NIGHT and (state.waits > 0 or not is_picture)
            state.since, state.in_doubt = time, state.halted and state.waits >= QUORUM
    if wait < _NIGHT:  # one halt does not make the next look usual
        wait = min(wait, 8 * state.pace + SHORTEST_HALT) if state.waits else wait
        state.waits += 1
        state.pace += (wait - state.pace) / min(state.waits, 8)


@inner_kernel
def close_run(state: Marks) -> None:
    state.since = state.dissent = state.voters = state.in_doubt = 0
    state.lead = 0.0


@inner_kernel
def settle(state: Marks, time: int, is_picture: bool) -> None:
    """The level stands, and any leap to it was a break."""
    if abs(state.leap) > LEAST_JUMP:
        state.kind, state.ratio = _name(state, state.leap)
        state.broke, state.move, state.replaced = state.leapt, state.leap, 0
        is_live = not is_picture and state.waits > 0 and state.pace < _LONG_WAIT
        state.interrupted = state.kind != GAP or is_live
    state.opened = time
    state.silence = state.halted = state.listed = state.requoted = state.leapt = 0
    state.call_moves = state.put_moves = state.leap = 0.0
    close_run(state)


@kernel
def name_leap(marks: np.ndarray, move: float) -> tuple[int, float]:
    return _name(marks[0], move)


@inner_kernel
def _name(state: Marks, move: float) -> tuple[int, float]:
    """The kind of break, and its ratio. A crash quotes the old contracts again; a split lists new ones."""
    ratio = _split_ratio(move) if 2 * state.listed >= max(state.requoted, 1) else 1.0
    return SPLIT if ratio != 1 else HALT if state.halted or state.paused else GAP, ratio


@inner_kernel
def _split_ratio(move: float) -> float:
    """New shares for each old one, or one if no split would move the price so."""
    factor = math.exp(abs(move))
    unit = 0.5 if factor < 2.75 else 1.0 if factor < 11 else 5.0 if factor > 17 else 1.0
    ratio = unit * math.floor(factor / unit + 0.5)
    if ratio < 1.5 or (ratio < 3 and abs(math.log(factor / ratio)) > _SPLIT_SLACK):
        return 1.0
    return ratio if move < 0 else 1 / ratio
