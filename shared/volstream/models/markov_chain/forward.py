"""The forward equation, d(masses)/dt = masses @ rates, solved exactly.

With q the fastest rate of leaving a state, I + rates / q is a stochastic matrix, and its Poisson mixture is
the exponential over a short time. Squaring doubles that time, and the binary digits of a wanted time
say which squares to apply. Every term is positive, so that the far tails keep their digits and their sign.
"""

import math

import numpy as np

from volstream.arrays import FloatArray

_SHORTEST_SHARE, _TERMS = 1 / 16, 9  # the Poisson law leaves out less than 1e-16
_NEGLIGIBLE = 1e-140  # products of anything smaller are subnormal, and very slow


def evolve(masses: FloatArray, rates: FloatArray, years: FloatArray) -> FloatArray:
    """The distribution after each of `years`, as rows."""
    fastest = max(float(-rates.diagonal().min()), 1e-12)
    jump = np.eye(len(masses)) + rates / fastest
    ticks, rest = np.divmod(years * fastest, _SHORTEST_SHARE)
    rows = _poisson_mixture(np.tile(masses, (len(years), 1)), jump, rest[:, None])
    square = _poisson_mixture(np.eye(len(masses)), jump, np.array(_SHORTEST_SHARE))
    for _ in range(math.frexp(ticks.max())[1]):
        ticks, digits = np.divmod(ticks, 2)
        square[square < _NEGLIGIBLE] = 0.0
        square /= square.sum(axis=1, keepdims=True)  # rounding in the total would double with each square
        rows[digits > 0] = rows[digits > 0] @ square
        square = square @ square
    return rows


def _poisson_mixture(rows: FloatArray, jump: FloatArray, mean: FloatArray) -> FloatArray:
    total = term = rows
    for jumps in range(1, _TERMS):
        term = term @ jump * (mean / jumps)
        total = total + term
    return total * np.exp(-mean)
