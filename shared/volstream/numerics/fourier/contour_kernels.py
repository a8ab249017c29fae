"""The loops of the contour pricer.

Maturity j has groups 4 j to 4 j + 3: add 2 for calls, and 1 for strikes above the drift, which bend right.
A group's anchor is its log-strike nearest the drift, whose integrand decays slowest. NaN marks a group with
nothing to do. Group g owns nodes first[g] to first[g + 1], on the upper half of its contour.
"""

import cmath
import math

import numpy as np

from volstream.arrays import ComplexArray, FloatArray, IntArray
from volstream.compiled import kernel, vector_kernel

# The contour, and the strip around it that the trapezoid rule relies on, cross the real axis between this
# share of the reach and all of it. Keeping off the poles is what gives far wings their digits.
_NEAREST = 0.4
_SPARE_DIGITS = 3.0
# Disagreement between the two estimates, in roots of the tolerance: the finer one has twice the digits.
_DISAGREEMENT = 3.0
_NEGLIGIBLE_LOG = -60.0
_TAYLOR = np.array([1 / math.factorial(power) for power in range(13)])


@kernel
def group_strikes(
    starts: IntArray, log_strikes: FloatArray, drift: FloatArray
) -> tuple[IntArray, FloatArray]:
    groups, anchors = np.empty(len(log_strikes), np.int64), np.empty(4 * len(drift))
    for group in range(len(anchors)):
        anchors[group] = np.nan
    for maturity in range(len(drift)):
        for strike in range(starts[maturity], starts[maturity + 1]):
            k = log_strikes[strike]
            group = groups[strike] = 4 * maturity + 2 * (k >= 0) + (k >= drift[maturity])
            if not abs(anchors[group] - drift[maturity]) <= abs(k - drift[maturity]):
                anchors[group] = k
    return groups, anchors


@kernel
def lay_out(
    anchors: FloatArray, drift: FloatArray, reach: FloatArray, angle: float, digits: float, caution: float
) -> tuple[IntArray, ComplexArray, ComplexArray, IntArray]:
    """The nodes, the trapezoid's weights times dz / (i pi z (z - 1)), and each node's maturity."""
    span = digits + _SPARE_DIGITS
    step, sine, cosine = 2 * math.pi * angle / span, math.sin(angle), math.cos(angle)
    size_per_reach = (1 - _NEAREST) / math.sin(2 * angle)
    first = np.empty(len(anchors) + 1, np.int64)
    first[0] = 0
    for group in range(len(anchors)):
        first[group + 1], k = first[group], anchors[group]
        if not math.isnan(k):
            size = size_per_reach * reach[group // 2 % 2, group // 4]
            decay = abs(k - drift[group // 4]) * size * sine
            # Far enough for the strike's own decay, and for a bell-shaped law to have died out.
            length = max(math.acosh(1 + caution * span / decay), math.asinh(caution * 8 / size_per_reach))
            first[group + 1] += 2 + int((length if length < span else span) / step)
    nodes, measure = np.empty(first[-1], np.complex128), np.empty(first[-1], np.complex128)
    maturity, ratio = np.empty(first[-1], np.int64), math.exp(step)
    for group in range(len(anchors)):
        side, bend = group // 2 % 2, 2.0 * (group % 2) - 1
        outward, room = 2.0 * side - 1, reach[side, group // 4]
        centre, size = side + outward * room * (_NEAREST if bend == outward else 1.0), size_per_reach * room
        grown = 1.0
        for node in range(first[group], first[group + 1]):
            cosh, sinh = 0.5 * size * (grown + 1 / grown), 0.5 * size * (grown - 1 / grown)
            z = complex(centre + bend * sine * cosh, cosine * sinh)
            share = (0.5 if node == first[group] else 1.0) * step / math.pi
            nodes[node], maturity[node] = z, group // 4
            measure[node] = share * complex(cosine * cosh, -bend * sine * sinh) / (z * (z - 1))
            grown *= ratio
    return first, nodes, measure, maturity


@kernel
def weigh(
    anchors: FloatArray,
    drift: FloatArray,
    first: IntArray,
    nodes: ComplexArray,
    measure: ComplexArray,
    exponents: ComplexArray,
) -> tuple[ComplexArray, FloatArray, FloatArray]:
    """Each anchor's terms in units of its first, the log of the largest still to come, and the log unit."""
    weights, envelope, log_sizes = (
        np.empty(len(nodes), np.complex128),
        np.empty(len(nodes)),
        np.empty(len(anchors)),
    )
    for group in range(len(anchors)):
        start, distance, largest = first[group], anchors[group] - drift[group // 4], -np.inf
        if start == first[group + 1]:
            continue
        top, unit = exponents[start].real - nodes[start].real * distance, measure[start].real
        log_sizes[group] = top + math.log(unit)
        for node in range(first[group + 1] - 1, start - 1, -1):
            exponent, share = exponents[node] - nodes[node] * distance - top, measure[node] * (1 / unit)
            weights[node] = cmath.exp(exponent) * share
            largest = max(largest, exponent.real + math.log(abs(share.real) + abs(share.imag)))
            envelope[node] = largest
    return weights, envelope, log_sizes


@vector_kernel
def _exponentials(nodes: ComplexArray, distance: float, real: FloatArray, imaginary: FloatArray) -> None:
    """exp(-(z - z[0]) distance), as the 16th power of a Taylor series: unlike libm's, it vectorises."""
    crossing = nodes[0].real
    for node in range(len(nodes)):
        fall = max((crossing - nodes[node].real) * distance, -64.0) * (1 / 16)
        turns = nodes[node].imag * distance * (-0.5 / math.pi)
        phase = (turns - np.rint(turns)) * (math.pi / 8)
        size = cosine = sine = 0.0
        for power in range(12, -1, -1):
            size = size * fall + _TAYLOR[power]
        for power in range(10, -1, -2):
            cosine = _TAYLOR[power] - cosine * (phase * phase)
            sine = _TAYLOR[power + 1] - sine * (phase * phase)
        x, y = size * cosine, size * sine * phase
        for _ in range(4):
            x, y = x * x - y * y, 2 * x * y
        real[node], imaginary[node] = x, y


@vector_kernel
def _real_sums(weights: ComplexArray, real: FloatArray, imaginary: FloatArray) -> tuple[float, float]:
    """The sum of the terms, and their alternating sum, which is the gap to the rule of twice the step."""
    total = gap = 0.0
    for node in range(len(weights)):
        term = weights[node].real * real[node] - weights[node].imag * imaginary[node]
        total += term
        gap += -term if node & 1 else term
    return total, gap


@kernel
def add_up(
    log_strikes: FloatArray,
    groups: IntArray,
    anchors: FloatArray,
    first: IntArray,
    nodes: ComplexArray,
    envelope: FloatArray,
    log_sizes: FloatArray,
    digits: float,
    rows: ComplexArray,
    sums: FloatArray,
) -> tuple[FloatArray, bool]:
    """Fill in `sums`, by strike and row of weights. Gives the anchors of the groups to do again, if any."""
    real, imaginary, again = np.empty(len(nodes)), np.empty(len(nodes)), np.empty(len(anchors))
    for group in range(len(anchors)):
        again[group] = np.nan
    # A well-behaved integrand adds up to about `digits` times its first term.
    allowed, pending = _DISAGREEMENT * digits * math.exp(-0.5 * digits), False
    for strike in range(len(groups)):
        group = groups[strike]
        start, stop, distance = first[group], first[group + 1], log_strikes[strike] - anchors[group]
        if start == stop:
            continue
        crossing, low, end = nodes[start].real, start, stop
        while end - low > 1:
            middle = (low + end) // 2
            matters = envelope[middle] - (nodes[middle].real - crossing) * distance > -digits
            low, end = (middle, end) if matters else (low, middle)
        log_size = log_sizes[group] - crossing * distance + log_strikes[strike]
        size, gap = math.exp(log_size), 0.0
        _exponentials(nodes[start:end], distance, real, imaginary)
        for row in range(len(rows)):
            total, gap = _real_sums(rows[row, start:end], real, imaginary)
            sums[strike, row] = size * total
        # The error comes from the side of the strip near the pole, where a far strike is damped less.
        damped = (1 - _NEAREST) / (1 + _NEAREST) * abs((crossing - group // 2 % 2) * log_strikes[strike])
        doubtful = end == stop or not (abs(gap) <= allowed or abs(gap) * math.exp(-damped) <= allowed)
        if doubtful and log_size + envelope[start] > _NEGLIGIBLE_LOG:
            again[group], pending = anchors[group], True
    return again, pending
