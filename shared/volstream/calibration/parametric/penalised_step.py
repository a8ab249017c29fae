"""One Gauss-Newton step for all expiries at once, under conditions that link each to the one before.

    minimise  sum over expiries (d' A d + 2 b' d)  +  sum over conditions min(0, c + J d)^2

The objective is convex and piecewise quadratic, with a banded Hessian. Newton's method with an exact line
search ends as soon as the set of broken conditions stands still.
"""

import numpy as np
from scipy.linalg.lapack import dpbsv

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import kernel

_MOST_STEPS = 25
_CLOSE_ENOUGH = 1e-3


def penalised_step(
    curvature: FloatArray, gradient: FloatArray, owner: IntArray, values: FloatArray, slopes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The step by expiry and parameter, and the conditions' values after it.

    A row of `slopes` is with respect to the expiry before `owner`, and then to `owner` itself.
    """
    step, values, gained = np.zeros(gradient.shape), values.copy(), 0.0
    for _ in range(_MOST_STEPS):
        smooth = gradient + np.einsum("eij,ej->ei", curvature, step)
        band, pull = _assemble(curvature, smooth, owner, values, slopes)
        _, solved, failed = dpbsv(band.T, -pull, lower=1)
        if failed:
            break
        direction = solved.reshape(step.shape)
        bend = np.einsum("ei,eij,ej->", direction, curvature, direction)
        length = _advance(direction, owner, values, slopes, np.vdot(smooth, direction), bend)
        step += length * direction
        promised = -pull @ solved
        gained += length * promised
        if abs(length - 1) < 1e-9 or promised < _CLOSE_ENOUGH * gained:
            break
    return step, values


@kernel
def _assemble(
    curvature: FloatArray, gradient: FloatArray, owner: IntArray, values: FloatArray, slopes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The Hessian's lower band, by column, and the gradient."""
    expiries, size = gradient.shape
    band, pull = np.zeros((expiries * size, 2 * size)), np.zeros(expiries * size)
    for expiry in range(expiries):
        for column in range(size):
            pull[expiry * size + column] = gradient[expiry, column]
            for row in range(column, size):
                band[expiry * size + column, row - column] = curvature[expiry, row, column]
    for condition in range(len(values)):
        if values[condition] <= 0:
            first = (owner[condition] - 1) * size
            for column in range(max(-first, 0), 2 * size):
                slope = slopes[condition, column]
                pull[first + column] += slope * values[condition]
                for row in range(column, 2 * size):
                    band[first + column, row - column] += slope * slopes[condition, row]
    return band, pull


@kernel
def _advance(
    direction: FloatArray, owner: IntArray, values: FloatArray, slopes: FloatArray, fall: float, bend: float
) -> float:
    """The best length along `direction`. Moves `values` that far."""
    size, rates = direction.shape[1], np.zeros(len(values))
    for condition in range(len(values)):
        own, before, rate = owner[condition], max(owner[condition] - 1, 0), 0.0
        for column in range(size):
            rate += slopes[condition, column] * direction[before, column]
            rate += slopes[condition, size + column] * direction[own, column]
        rates[condition] = rate
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(30):
        first, second = fall + length * bend, bend
        for condition in range(len(values)):
            value = values[condition] + length * rates[condition]
            if value < 0:
                first += value * rates[condition]
                second += rates[condition] ** 2
        if not abs(first) > 1e-6 * length * second:
            break
        low, high = (length, high) if first < 0 else (low, length)
        length -= first / second
        if not low < length < high:
            length = 0.5 * (low + high)
    for condition in range(len(values)):
        values[condition] += length * rates[condition]
    return length
