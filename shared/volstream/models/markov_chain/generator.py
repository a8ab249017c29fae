"""The chain's rates, where each state jumps by a bilateral gamma law of its own.

A jump of two states or more has as its rate the Levy measure of the target's cell, a difference of the
tails c E1(z / b). Jumps past an end stop there, and the ends absorb. The rates to the two neighbours make the
price a martingale and supply the variance of the smaller jumps. Where that would take a negative rate, it is
zero, and the other keeps the martingale alone.
"""

import math

import numpy as np
from scipy.special import exp1, gammainc

from volstream.arrays import FloatArray
from volstream.compiled import kernel

# exp(z) E1(z) is smooth in log z, and a cubic through a table of it is many times faster than SciPy's E1.
_FIRST_LOG, _PER_LOG, _FARTHEST = -24.0, 64, 200.0
_TABLE_POINTS = np.exp(_FIRST_LOG + np.arange(30 * _PER_LOG) / _PER_LOG)
_SCALED = np.exp(_TABLE_POINTS) * exp1(_TABLE_POINTS)
_SCALED_SLOPES = (_TABLE_POINTS * _SCALED - 1) / _PER_LOG


def generator(states: FloatArray, laws: FloatArray) -> tuple[FloatArray, FloatArray]:
    """`laws` holds bp, cp, bn and cn by state.

    Gives the rates by [from, to], and their derivatives in the log of each of the row's own four parameters.
    """
    logs, inner = np.log(states), np.arange(1, len(states) - 1)
    tables = _far_rates(logs, np.ascontiguousarray(laws))
    drifts = ((tables @ states - tables.sum(axis=2) * states) / states)[:, inner]
    variances = _near_variances(logs, laws[:, inner])
    rise, fall = states[2:] / states[inner] - 1, 1 - states[:-2] / states[inner]
    rise_square, fall_square = np.diff(logs)[1:] ** 2, np.diff(logs)[:-1] ** 2
    down = (variances * rise + drifts * rise_square) / (fall_square * rise + fall * rise_square)
    down = np.where(down[0] * fall < drifts[0], drifts / fall, down)
    down = np.where(down[0] < 0, 0.0, down)
    up = (down * fall - drifts) / rise
    up[0] = np.maximum(up[0], 0.0)
    tables[:, inner, inner - 1], tables[:, inner, inner + 1] = down, up
    tables[:, inner, inner] = -tables.sum(axis=2)[:, inner]
    return tables[0], tables[1:]


def _near_variances(logs: FloatArray, laws: FloatArray) -> FloatArray:
    """Of the jumps that end in a state's own cell or its neighbours', and then its four derivatives."""
    edges = np.concatenate([logs[:1], 0.5 * (logs[1:] + logs[:-1]), logs[-1:]])
    reaches = np.array([edges[3:] - logs[1:-1], logs[1:-1] - edges[:-3]]) / laws[::2]
    totals = laws[1::2] * laws[::2] ** 2
    sides = totals * gammainc(2, reaches)
    by_scale = 2 * sides - totals * reaches**2 * np.exp(-reaches)
    return np.array([sides.sum(axis=0), by_scale[0], sides[0], by_scale[1], sides[1]])


@kernel
def _far_rates(logs: FloatArray, laws: FloatArray) -> FloatArray:
    count = len(logs)
    tables = np.zeros((5, count, count))
    for state in range(1, count - 1):
        for side in range(2):
            scale, speed, toward = laws[2 * side, state], laws[2 * side + 1, state], 1 - 2 * side
            outer_tail = outer_decay = 0.0
            for target in range(0 if side else count - 1, state + toward, -toward):
                reach = abs(0.5 * (logs[target] + logs[target - toward]) - logs[state]) / scale
                if reach < _FARTHEST:
                    decay = speed * math.exp(-reach)
                    tail = decay * _scaled_exp1(reach)
                    tables[0, state, target] = tables[2 + 2 * side, state, target] = tail - outer_tail
                    tables[1 + 2 * side, state, target] = decay - outer_decay
                    outer_tail, outer_decay = tail, decay
    return tables


@kernel
def _scaled_exp1(z: float) -> float:
    place = max(math.log(z) - _FIRST_LOG, 0.0) * _PER_LOG
    index = int(place)
    share, rise = place - index, _SCALED[index + 1] - _SCALED[index]
    bow = (1 - share) * (_SCALED_SLOPES[index] - rise) - share * (_SCALED_SLOPES[index + 1] - rise)
    return _SCALED[index] + share * (rise + (1 - share) * bow)
