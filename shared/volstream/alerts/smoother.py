"""A stiff, robust curve through noisy points, and what it says at each point when that point is left out.

The curve minimises sum(weight * (y - f)^2) + stiffness * integral(f'''^2), a discrete quintic spline.
The stiffness, and which points are outliers, are chosen together by marginal likelihood. The normal equations
are banded, so each solve, with the diagonal of its inverse, is linear in the points.
"""

import math

import numpy as np

from volstream.arrays import FloatArray
from volstream.compiled import inner_vector_kernel, kernel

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
    kept, curve, variances = np.empty(count), np.empty(count), np.empty(count)
    penalty, factors = _penalty(stencils), np.empty((count, _BAND))
    best, least_cost = np.full((4, count), np.nan), np.inf
    for stiffness in _STIFFNESSES:
        used = 0
        for point in range(count):
            kept[point] = weights[point]
            used += weights[point] > 0
        for outliers in range(
            min(_MOST_OUTLIERS + used // _POINTS_FOR_ANOTHER, used - FEWEST_POINTS + 1) + 1
        ):
            cost = _factorise(penalty, y, kept, stiffness, factors, curve) + outliers * _OUTLIER_COST
            cost += _solve(stencils, factors, y, kept, stiffness, curve, variances)
            is_best, worst, gain = cost < least_cost, -1, _OUTLIER_COST
            for point in range(count):
                variance = variances[point]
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
def _penalty(stencils: FloatArray) -> FloatArray:
    """Its upper bands, at a stiffness of one."""
    bands = np.zeros((len(stencils) + _BAND - 1, _BAND))
    for first in range(len(stencils)):
        for own in range(_BAND):
            for other in range(own, _BAND):
                bands[first + own, other - own] += stencils[first, own] * stencils[first, other]
    return bands


# The two sweeps below are written out for a band of four, so that what they carry stays in registers.
@inner_vector_kernel
def _factorise(
    penalty: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    stiffness: float,
    factors: FloatArray,
    pulls: FloatArray,
) -> float:
    """Fills 1 / D and the bands of L in L D L', and the forward substitution. Returns their cost."""
    cost, product = (_BAND - 1 - len(y)) * math.log(stiffness), 1.0
    u00 = u01 = u02 = u10 = u11 = u20 = 0.0  # what is to be taken off the next three rows, by band
    q0 = q1 = q2 = 0.0  # and off their pulls
    for point in range(len(y)):
        pivot, pull = stiffness * penalty[point, 0] + weights[point] - u00, weights[point] * y[point] - q0
        e1, e2 = stiffness * penalty[point, 1] - u01, stiffness * penalty[point, 2] - u02
        e3, inverse = stiffness * penalty[point, 3], 1 / pivot
        l1, l2, l3 = e1 * inverse, e2 * inverse, e3 * inverse
        u00, u01, u02, u10, u11, u20 = u10 + l1 * e1, u11 + l1 * e2, l1 * e3, u20 + l2 * e2, l2 * e3, l3 * e3
        q0, q1, q2 = q1 + l1 * pull, q2 + l2 * pull, l3 * pull
        factors[point, 0], factors[point, 1], factors[point, 2], factors[point, 3] = inverse, l1, l2, l3
        pulls[point], product = pull, product * pivot
        if not 1e-100 < product < 1e100:
            cost, product = cost + math.log(product), 1.0
    return cost + math.log(product)


@inner_vector_kernel
def _solve(
    stencils: FloatArray,
    factors: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    stiffness: float,
    curve: FloatArray,
    variances: FloatArray,
) -> float:
    """Turns the pulls into the curve, and finds its variances by Takahashi's recurrence. Returns its cost."""
    cost = c1 = c2 = c3 = 0.0
    s11 = s12 = s13 = s22 = s23 = s33 = 0.0  # the covariance of the next three points
    for point in range(len(y) - 1, -1, -1):
        inverse, l1, l2, l3 = factors[point, 0], factors[point, 1], factors[point, 2], factors[point, 3]
        value = curve[point] * inverse - l1 * c1 - l2 * c2 - l3 * c3
        cost += weights[point] * (y[point] - value) ** 2
        if point < len(stencils):
            near = stencils[point, 0] * value + stencils[point, 1] * c1
            cost += stiffness * (near + stencils[point, 2] * c2 + stencils[point, 3] * c3) ** 2
        s01, s02 = -(l1 * s11 + l2 * s12 + l3 * s13), -(l1 * s12 + l2 * s22 + l3 * s23)
        s00 = inverse - l1 * s01 - l2 * s02 + l3 * (l1 * s13 + l2 * s23 + l3 * s33)
        s11, s12, s13, s22, s23, s33 = s00, s01, s02, s11, s12, s22
        c1, c2, c3 = value, c1, c2
        curve[point], variances[point] = value, s00
    return cost
