"""An expiry's step variance as a function of log moneyness.

Its log is a clamped quadratic B-spline, which keeps the density free of corners. Beyond the outer knots the
variance grows linearly up to a limit, so that the tails stay powers of strike, within Lee's bound.
"""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.models.lvg.grid import LOG_NODE, MASS_PER_VALUE, NODES

WING_GROWTH, WING_LIMIT = 1.0, 5.0


class Basis(NamedTuple):
    """At each node, log variance = sum of `weights` times three coefficients from `first`, + log(wing)."""

    first: IntArray
    weights: FloatArray
    wing: FloatArray


@kernel
def empty_basis() -> Basis:
    return Basis(np.empty(NODES, np.int64), np.empty((NODES, 3)), np.empty(NODES))


@inner_kernel
def place_basis(knots: FloatArray, basis: Basis) -> None:
    """`knots` rise, from below zero to above it. There is one more coefficient than knots."""
    first, weights, wing = basis
    last, node = len(knots) - 1, 0
    growth = WING_GROWTH / knots[0]
    while node < NODES and LOG_NODE[node] < knots[0]:
        first[node], wing[node] = 0, min(1 + growth * (LOG_NODE[node] - knots[0]), WING_LIMIT)
        weights[node, 0], weights[node, 1], weights[node, 2] = 1.0, 0.0, 0.0
        node += 1
    for cell in range(last):
        start, end = knots[cell], knots[cell + 1]
        falling = 1 / ((end - start) * (end - knots[max(cell - 1, 0)]))
        rising = 1 / ((end - start) * (knots[min(cell + 2, last)] - start))
        while node < NODES and LOG_NODE[node] < end:
            left, right = falling * (end - LOG_NODE[node]) ** 2, rising * (LOG_NODE[node] - start) ** 2
            first[node], wing[node] = cell, 1.0
            weights[node, 0], weights[node, 1], weights[node, 2] = left, 1 - left - right, right
            node += 1
    growth = WING_GROWTH / knots[last]
    while node < NODES:
        first[node], wing[node] = last - 1, min(1 + growth * (LOG_NODE[node] - knots[last]), WING_LIMIT)
        weights[node, 0], weights[node, 1], weights[node, 2] = 0.0, 0.0, 1.0
        node += 1


@inner_kernel
def fill_stiffness(basis: Basis, coefficients: FloatArray, substeps: float, stiffness: FloatArray) -> None:
    """Each node's mass for a unit of time value gained in one sub-step: the inverse of its variance."""
    first, weights, wing = basis
    previous, inverse = np.nan, 0.0
    for node in range(NODES):
        at = first[node]
        log_variance = weights[node, 0] * coefficients[at] + weights[node, 1] * coefficients[at + 1]
        log_variance += weights[node, 2] * coefficients[at + 2]
        if log_variance != previous:
            previous, inverse = log_variance, substeps * math.exp(-log_variance)
        stiffness[node] = inverse * MASS_PER_VALUE[node] / wing[node]


@kernel
def step_variance(knots: FloatArray, coefficients: FloatArray) -> FloatArray:
    """At each node."""
    basis, variance = empty_basis(), np.empty(NODES)
    place_basis(knots, basis)
    fill_stiffness(basis, coefficients, 1.0, variance)
    for node in range(NODES):
        variance[node] = MASS_PER_VALUE[node] / variance[node]
    return variance


@inner_kernel
def control_point(knots: FloatArray, index: int) -> float:
    """The log moneyness to which a coefficient belongs."""
    return 0.5 * (knots[max(index - 1, 0)] + knots[min(index, len(knots) - 1)])


@inner_kernel
def rough_log_variance(knots: FloatArray, coefficients: FloatArray, log_moneyness: float) -> float:
    """Along the control polygon, which gives back each coefficient at its own point."""
    last = len(knots) - 1
    if not knots[0] < log_moneyness < knots[last]:
        edge, value = (
            (knots[0], coefficients[0]) if log_moneyness < 0 else (knots[last], coefficients[last + 1])
        )
        return value + math.log(min(1 + WING_GROWTH * (log_moneyness / edge - 1), WING_LIMIT))
    index = 1
    while control_point(knots, index) < log_moneyness:
        index += 1
    left, right = control_point(knots, index - 1), control_point(knots, index)
    share = (log_moneyness - left) / (right - left)
    return (1 - share) * coefficients[index - 1] + share * coefficients[index]
