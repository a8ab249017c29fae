"""A stiff, robust curve through noisy points, and what it says at each point when that point is left out.

The curve minimises sum(weight * (y - f)^2) + stiffness * integral(f'''^2), a discrete quintic spline.
The stiffness, and which points are outliers, are chosen together by marginal likelihood. The normal equations
are banded, so each solve, with the diagonal of its inverse, is linear in the points.
"""

import math

import numpy as np

from volstream.arrays import FloatArray
from volstream.compiled import kernel

_BAND = 4
_STIFFNESSES = (1e1, 1e2, 1e3, 1e4, 1e5)
_OUTLIER_COST = 10.0  # in twice the log-likelihood
_MOST_OUTLIERS, _POINTS_FOR_ANOTHER = 3, 30
FEWEST_POINTS = 6


@kernel
def leave_one_out(x: FloatArray, y: FloatArray, weights: FloatArray) -> FloatArray:
    """Four rows: the curve and its variance without each point, and then with it.

    `x` rises. At least `FEWEST_POINTS` have a weight, which is one over the variance of their noise.
    """
    count, stencils = len(x), _third_differences(x)
    kept, curve, inverse = np.empty(count), np.empty(count), np.empty((count + _BAND, _BAND))
    best, least_cost = np.full((4, count), np.nan), np.inf
    for stiffness in _STIFFNESSES:
        used = 0
        for point in range(count):
            kept[point] = weights[point]
            used += weights[point] > 0
        for outliers in range(
            min(_MOST_OUTLIERS + used // _POINTS_FOR_ANOTHER, used - FEWEST_POINTS + 1) + 1
        ):
            cost = _solve(stencils, y, kept, stiffness, curve, inverse) + outliers * _OUTLIER_COST
            is_best, worst, gain = cost < least_cost, -1, _OUTLIER_COST
            for point in range(count):
                variance = inverse[point, 0]
                free = max(1 - kept[point] * variance, 1e-9)  # one less the leverage
                miss = (y[point] - curve[point]) / free
                if is_best:
                    least_cost, best[0, point], best[1, point] = cost, y[point] - miss, variance / free
                    best[2, point], best[3, point] = curve[point], variance
                misfit = kept[point] * free * miss * miss
                # A point that no other can vouch for is not an outlier for that alone.
                if misfit > 0.5 * _OUTLIER_COST and misfit - math.log(free) > gain:
                    worst, gain = point, misfit - math.log(free)
            if worst < 0:
                break
            kept[worst] = 0.0
    return best


@kernel
def _third_differences(x: FloatArray) -> FloatArray:
    """Divided differences, each scaled by the root of the width that it stands for."""
    stencils = np.empty((len(x) - _BAND + 1, _BAND))
    for first in range(len(stencils)):
        for own in range(_BAND):
            gaps = 1.0
            for other in range(_BAND):
                if other != own:
                    gaps *= x[first + own] - x[first + other]
            stencils[first, own] = math.sqrt(x[first + _BAND - 1] - x[first]) / gaps
    return stencils


@kernel
def _solve(
    stencils: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    stiffness: float,
    curve: FloatArray,
    inverse: FloatArray,
) -> float:
    """Fills the curve and the bands of the inverse. Returns -2 log-likelihood, up to a constant."""
    count = len(y)
    bands, pulls = np.zeros((count + _BAND, _BAND)), np.zeros(count + _BAND)
    for first in range(len(stencils)):
        for own in range(_BAND):
            for other in range(own, _BAND):
                bands[first + own, other - own] += stiffness * stencils[first, own] * stencils[first, other]
    cost = -len(stencils) * math.log(stiffness)
    for point in range(count):  # L D L', and the forward substitution
        pivot = bands[point, 0] = bands[point, 0] + weights[point]
        pulls[point] += weights[point] * y[point]
        cost += math.log(pivot)
        for own in range(1, _BAND):
            factor = bands[point, own] / pivot
            for other in range(own, _BAND):
                bands[point + own, other - own] -= factor * bands[point, other]
            pulls[point + own] -= factor * pulls[point]
            bands[point, own] = factor
    _invert(bands, inverse)
    for point in range(count - 1, -1, -1):
        pulls[point] /= bands[point, 0]
        for other in range(1, _BAND):
            pulls[point] -= bands[point, other] * pulls[point + other]
        curve[point] = pulls[point]
        cost += weights[point] * (y[point] - curve[point]) ** 2
        if point < len(stencils):
            difference = 0.0
            for own in range(_BAND):
                difference += stencils[point, own] * curve[point + own]
            cost += stiffness * difference**2
    return cost


@kernel
def _invert(factors: FloatArray, inverse: FloatArray) -> None:
    """Takahashi's recurrence for the part of an inverse that lies within the band."""
    count = len(factors) - _BAND
    for point in range(len(factors) - 1, -1, -1):
        for own in range(_BAND - 1, -1, -1):
            total = 0.0
            if point < count:
                total = 0.0 if own else 1 / factors[point, 0]
                for other in range(1, _BAND):
                    total -= factors[point, other] * inverse[point + min(own, other), abs(own - other)]
            inverse[point, own] = total
