"""The variance gained from each expiry to the next, as a Gaussian regression.

    gain = smooth rate * variance time + events in the gap + what single days add + the quotes' error

The rate is a Gaussian process in log maturity. Events of one kind, such as a company's earnings, share most
of their size, so a gap that is too long to show its own event borrows from one that can.
"""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import kernel, vector_kernel

DAY = 1 / 252  # of variance time
# The rate: how far it strays from its level, over what reach in log(maturity + _NEAR).
_SWING, _REACH, _NEAR = 0.35, 2.0, 3 * DAY
# How far one day's variance strays from the smooth rate, and a whole gap's.
_DAILY, _BY_GAP = 0.2, 0.04
_LEVEL_RANGE = 2.5
_OWN_SHARE = 0.35  # of an event's doubt, the part that others of its kind do not share


class Ordinary(NamedTuple):
    """The gaps, if there were no events."""

    excess: FloatArray  # over the level
    covariance: FloatArray
    levels: FloatArray  # a rough variance rate around each
    level: float


class Candidates(NamedTuple):
    """Events, with their variances before the quotes are seen."""

    gaps: IntArray  # past the last, if no expiry follows
    kinds: IntArray
    means: FloatArray
    deviations: FloatArray


class Posterior(NamedTuple):
    variances: FloatArray  # of each candidate
    errors: FloatArray
    precision: FloatArray  # of the gaps
    pull: FloatArray  # the precision times what is unexplained
    misfit: float


@kernel
def ordinary_gaps(spans: FloatArray, variances: FloatArray, errors: FloatArray) -> Ordinary:
    """`spans` are the gaps' variance times. The other two are totals, at the expiry that ends each gap."""
    count = len(spans)
    gains, places, trust = np.empty(count), np.empty(count), np.empty(count)
    noise, passed = errors**2, 0.0
    for gap in range(count):
        gains[gap] = variances[gap] - (variances[gap - 1] if gap else 0.0)
        places[gap], passed = math.log(passed + 0.5 * spans[gap] + _NEAR), passed + spans[gap]
        if gains[gap] < 0:  # one of the two is wrong by that much
            noise[gap], noise[gap - 1] = noise[gap] + gains[gap] ** 2, noise[gap - 1] + gains[gap] ** 2
        doubt = (noise[gap] + (noise[gap - 1] if gap else 0.0)) / gains[gap] ** 2
        trust[gap] = math.sqrt(min(spans[gap], 20 * DAY)) / (1 + 10 * doubt) if gains[gap] > 0 else 0.0
    rates = gains / spans
    level = _median(rates, trust)
    levels, covariance = np.empty(count), np.empty((count, count))
    for gap in range(count):
        total, weight = 0.1 * level, 0.1
        for other in range(count):
            nearness = trust[other] / (1 + (places[gap] - places[other]) ** 2) ** 2
            total += nearness * min(max(rates[other], level / _LEVEL_RANGE), level * _LEVEL_RANGE)
            weight += nearness
        levels[gap] = total / weight
    for gap in range(count):
        for other in range(gap + 1):
            distance = abs(places[gap] - places[other]) * math.sqrt(3) / _REACH
            swing = _SWING**2 * levels[gap] * levels[other] * (1 + distance) * math.exp(-distance)
            covariance[gap, other] = covariance[other, gap] = spans[gap] * spans[other] * (level**2 + swing)
        own = _DAILY**2 * spans[gap] * DAY + (_BY_GAP * spans[gap]) ** 2
        covariance[gap, gap] += levels[gap] ** 2 * own + noise[gap]
        if gap:
            covariance[gap, gap] += noise[gap - 1]
            covariance[gap, gap - 1] -= noise[gap - 1]
            covariance[gap - 1, gap] -= noise[gap - 1]
    return Ordinary(gains - level * spans, covariance, levels, level)


@kernel
def _median(values: FloatArray, weights: FloatArray) -> float:
    """The lower, of two that tie: an event only adds."""
    half, best = 0.45 * weights.sum(), np.inf
    for value in values:
        below = 0.0
        for other in range(len(values)):
            below += weights[other] * (values[other] <= value)
        if below >= half and value > 0:
            best = min(best, value)
    return best


@kernel
def regress(excess: FloatArray, covariance: FloatArray, candidates: Candidates) -> Posterior:
    gaps, kinds, means, deviations = candidates
    count, excess, covariance = len(excess), excess.copy(), covariance.copy()
    with_gap = np.zeros((len(gaps), count))  # each candidate's covariance with each gap
    for event in range(len(gaps)):
        for other in range(len(gaps)):
            if gaps[other] < count and kinds[other] == kinds[event]:
                shared = 1.0 if other == event else 1 - _OWN_SHARE**2
                with_gap[event, gaps[other]] += shared * deviations[event] * deviations[other]
        if gaps[event] < count:
            excess[gaps[event]] -= means[event]
            for gap in range(count):
                covariance[gaps[event], gap] += with_gap[event, gap]
    _invert(covariance)
    pull, variances, errors = _times(covariance, excess), np.empty(len(gaps)), np.empty(len(gaps))
    for event in range(len(gaps)):
        variances[event] = means[event] + _dot(with_gap[event], pull)
        explained = _dot(with_gap[event], _times(covariance, with_gap[event]))
        errors[event] = math.sqrt(max(deviations[event] ** 2 - explained, 0.0))
    return Posterior(variances, errors, covariance, pull, _dot(excess, pull))


@vector_kernel
def _dot(first: FloatArray, second: FloatArray) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@kernel
def _times(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    result = np.empty(len(matrix))
    for row in range(len(matrix)):
        result[row] = _dot(matrix[row], vector)
    return result


@kernel
def _invert(matrix: FloatArray) -> None:
    """In place, by Gauss-Jordan. A covariance needs no pivoting, and LAPACK's overhead exceeds the work."""
    count = len(matrix)
    scaled = np.empty(count)
    for pivot in range(count):
        inverse, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1.0
        for column in range(count):
            scaled[column] = matrix[pivot, column] * inverse
        for row in range(count):
            factor, matrix[row, pivot] = matrix[row, pivot], 0.0
            for column in range(count):
                matrix[row, column] -= factor * scaled[column]
        for column in range(count):
            matrix[pivot, column] = scaled[column]
