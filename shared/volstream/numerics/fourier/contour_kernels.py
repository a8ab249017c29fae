"""The loops of the contour pricer.

Maturity j has groups 4 j to 4 j + 3: add 2 for calls, and 1 for strikes above the drift, which bend right.
A group's anchor is its log-strike nearest the drift, whose integrand decays slowest. NaN marks a group with
nothing to do. Group g owns nodes first[g] to first[g + 1], on the upper half of its contour.
After the last group's nodes come the probes: every fourth node, moved to the bent edge of the strip.
"""

import cmath
import math

import numpy as np

from volstream.arrays import ComplexArray, FloatArray, IntArray
from volstream.compiled import inner_kernel, inner_vector_kernel, kernel

# The contour, and the strip around it that the trapezoid rule relies on, cross the real axis between this
# share of the reach and all of it. Keeping off the poles is what gives far wings their digits.
_NEAREST = 0.4
_SPARE_DIGITS = 4.0
_MOST_LOG_GROWTH = 5.0
_NEGLIGIBLE_LOG = -60.0
_NODES_PER_PROBE = 4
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
    edge_sine, edge_cosine, ratio = 2 * sine * cosine, 1 - 2 * sine * sine, math.exp(step)
    size_per_reach, first, total = (1 - _NEAREST) / edge_sine, np.empty(len(anchors) + 1, np.int64), 0
    for group in range(len(anchors)):
        first[group] = total
        if not math.isnan(anchors[group]):
            decay = (
                abs(anchors[group] - drift[group // 4])
                * size_per_reach
                * reach[group // 2 % 2, group // 4]
                * sine
            )
            # Far enough for the strike's own decay, and for a bell-shaped law to have died out.
            length = max(math.acosh(1 + caution * span / decay), math.asinh(caution * 8 / size_per_reach))
            total += _NODES_PER_PROBE * (
                1 + int((length if length < span else span) / step / _NODES_PER_PROBE)
            )
    first[-1], with_probes = total, total + total // _NODES_PER_PROBE
    nodes, maturity = np.empty(with_probes, np.complex128), np.empty(with_probes, np.int64)
    measure = np.empty(total, np.complex128)
    for group in range(len(anchors)):
        side, bend, grown = group // 2 % 2, 2.0 * (group % 2) - 1, 1.0
        outward, room = 2.0 * side - 1, reach[side, group // 4]
        centre, size = side + outward * room * (_NEAREST if bend == outward else 1.0), size_per_reach * room
        for node in range(first[group], first[group + 1]):
            cosh, sinh = 0.5 * size * (grown + 1 / grown), 0.5 * size * (grown - 1 / grown)
            z = complex(centre + bend * sine * cosh, cosine * sinh)
            share = (0.5 if node == first[group] else 1.0) * step / math.pi
            nodes[node], maturity[node], grown = z, group // 4, grown * ratio
            measure[node] = share * complex(cosine * cosh, -bend * sine * sinh) / (z * (z - 1))
            if node % _NODES_PER_PROBE == 0:
                probe = total + node // _NODES_PER_PROBE
                nodes[probe] = complex(centre + bend * edge_sine * cosh, edge_cosine * sinh)
                maturity[probe] = group // 4
    return first, nodes, measure, maturity


@kernel
def weigh(
    anchors: FloatArray,
    drift: FloatArray,
    first: IntArray,
    nodes: ComplexArray,
    measure: ComplexArray,
    exponents: ComplexArray,
    digits: float,
) -> tuple[ComplexArray, FloatArray, FloatArray, FloatArray]:
    """Each anchor's terms in units of its first, and the log of the largest term still to come.

    Then by group: the log of that unit, and the anchor again if the sum cannot be trusted.
    """
    weights, envelope = np.empty(len(measure), np.complex128), np.empty(len(measure))
    log_sizes, again = np.empty(len(anchors)), np.empty(len(anchors))
    for group in range(len(anchors)):
        start, stop, distance = first[group], first[group + 1], anchors[group] - drift[group // 4]
        again[group], largest = np.nan, -np.inf
        if start == stop:
            continue
        top, unit = exponents[start].real - nodes[start].real * distance, measure[start].real
        log_sizes[group] = top + math.log(unit)
        for node in range(stop - 1, start - 1, -1):
            exponent, share = exponents[node] - nodes[node] * distance - top, measure[node] * (1 / unit)
            weights[node] = cmath.exp(exponent) * share
            largest = max(largest, exponent.real + math.log(abs(share.real) + abs(share.imag)))
            envelope[node] = largest
        probes = slice(first[-1] + start // _NODES_PER_PROBE, first[-1] + stop // _NODES_PER_PROBE)
        if envelope[stop - 1] > -digits or not _is_tame(nodes[probes], exponents[probes], distance):
            again[group] = anchors[group]
    return weights, envelope, log_sizes, again


@inner_kernel
def _is_tame(probes: ComplexArray, exponents: ComplexArray, distance: float) -> bool:
    """Whether the integrand stays about as small along the strip's edge as where that crosses the axis."""
    limit = max(exponents[0].real - probes[0].real * distance + _MOST_LOG_GROWTH, _NEGLIGIBLE_LOG)
    tame = True
    for probe in range(len(probes)):
        tame &= exponents[probe].real - probes[probe].real * distance <= limit
    return tame


@inner_vector_kernel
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


@inner_vector_kernel
def _real_sum(weights: ComplexArray, real: FloatArray, imaginary: FloatArray) -> float:
    total = 0.0
    for node in range(len(weights)):
        total += weights[node].real * real[node] - weights[node].imag * imaginary[node]
    return total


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
) -> None:
    """Fill in `sums`, by strike and row of weights. A strike stops at the last node that matters to it."""
    real, imaginary = np.empty(len(envelope)), np.empty(len(envelope))
    for strike in range(len(groups)):
        group = groups[strike]
        if math.isnan(anchors[group]):
            continue
        start, end, distance = first[group], first[group + 1], log_strikes[strike] - anchors[group]
        crossing, low = nodes[start].real, start
        while end - low > 1:
            middle = (low + end) // 2
            matters = envelope[middle] - (nodes[middle].real - crossing) * distance > -digits
            low, end = (middle, end) if matters else (low, middle)
        # Whole vectors are quicker than a remainder.
        end = min(start + (end - start + 15) // 16 * 16, first[group + 1])
        size = math.exp(log_sizes[group] - crossing * distance + log_strikes[strike])
        _exponentials(nodes[start:end], distance, real, imaginary)
        for row in range(len(rows)):
            sums[strike, row] = size * _real_sum(rows[row, start:end], real, imaginary)
