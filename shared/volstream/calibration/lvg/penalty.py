"""What a fit pays besides the quote loss: roughness, and relative entropy to the previous fit.

On its grid `lvg` is a Markov chain whose jump rates are proportional to the variance, so the entropy of jump
rates applies to each coefficient. They all count equally.
"""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.entropy import entropy_per_rate
from volstream.calibration.lvg.rows import Rows
from volstream.compiled import inner_kernel, kernel
from volstream.models.lvg.grid import LOG_NODE
from volstream.models.lvg.variance import control_point
from volstream.numerics.lanes import WIDTH

_LEVEL, _SLOPE, _OUTER_SLOPE = 0.01, 0.02, 1.0
_BENDING, _CORE_BENDING, _NOISY_BENDING = 0.15, 2.0, 160.0
_NOISY_SHARE = 0.18
_ENOUGH_TO_RIPPLE = 12.0


class Anchors(NamedTuple):
    """One value for each coefficient."""

    guess: FloatArray  # the log variance that the implied vols suggest
    prior: FloatArray
    bending: FloatArray  # the weight of the second difference there
    usual_slope: FloatArray  # the first and second differences that cost nothing
    usual_bend: FloatArray


@kernel
def empty_anchors() -> Anchors:
    rows = np.zeros((5, WIDTH))
    return Anchors(rows[0], rows[1], rows[2], rows[3], rows[4])


@inner_kernel
def remember_wings(anchors: Anchors, knots: FloatArray, low: float, high: float) -> None:
    """Outside the log moneyness that is quoted, it is the change from the prior that should be smooth.

    Smoothing the variance itself would flatten what the prior knows, with no quote to resist.
    """
    guess, prior, _, usual_slope, usual_bend = anchors
    for index in range(WIDTH):
        is_unquoted = not low < control_point(knots, index) < high
        below, above = prior[max(index - 1, 0)], prior[min(index + 1, WIDTH - 1)]
        usual_bend[index] = above - 2 * prior[index] + below if is_unquoted else 0.0
        between = 0.5 * (control_point(knots, max(index - 1, 0)) + control_point(knots, index))
        usual_slope[index] = 0.0 if 1.1 * low < between < 1.1 * high else prior[index] - below
        if is_unquoted:
            guess[index] = prior[index]


@inner_kernel
def set_bending(
    anchors: Anchors, knots: FloatArray, deviation: float, rows: Rows, count: int, share_missed: float
) -> None:
    """Stiffest within two deviations of the forward, where a ripple shows in the density.

    The more quotes a flexible curve misses, the more of what it follows is noise, and the stiffer it is made.
    But a few strikes cannot ripple it, and in an expiry's last hour they need it to bend sharply.
    """
    central = 0.0
    for row in range(count if share_missed else 0):
        central += rows.two_sided[row] * (abs(LOG_NODE[rows.cell[row]]) < 2 * deviation)
    noise = min(share_missed / _NOISY_SHARE, 1.0) ** 1.5 * min(central / _ENOUGH_TO_RIPPLE, 1.0) ** 4
    core = _CORE_BENDING + _NOISY_BENDING * noise
    for index in range(WIDTH):
        anchors.bending[index] = _BENDING + core / (1 + (control_point(knots, index) / (2 * deviation)) ** 4)


@inner_kernel
def entropy(anchors: Anchors, coefficients: FloatArray) -> float:
    total = 0.0
    for index in range(WIDTH):
        total += entropy_per_rate(coefficients[index] - anchors.prior[index])
    return total


@inner_kernel
def _slope_weight(index: int) -> float:
    """The outer slopes are held near level, so that the wings join without a corner."""
    return _OUTER_SLOPE if index == 1 or index == WIDTH - 1 else _SLOPE


@inner_kernel
def penalty(anchors: Anchors, alpha: float, coefficients: FloatArray) -> float:
    total = 0.0
    for index in range(WIDTH):
        total += _LEVEL * (coefficients[index] - anchors.guess[index]) ** 2
    for index in range(1, WIDTH):
        total += (
            _slope_weight(index)
            * (coefficients[index] - coefficients[index - 1] - anchors.usual_slope[index]) ** 2
        )
    for index in range(1, WIDTH - 1):
        bend = coefficients[index + 1] - 2 * coefficients[index] + coefficients[index - 1]
        total += anchors.bending[index] * (bend - anchors.usual_bend[index]) ** 2
    return 0.5 * total + (alpha * entropy(anchors, coefficients) if alpha else 0.0)


@inner_kernel
def add_penalty_terms(
    anchors: Anchors, alpha: float, coefficients: FloatArray, gradient: FloatArray, matrix: FloatArray
) -> None:
    for index in range(WIDTH):
        gradient[index] += _LEVEL * (coefficients[index] - anchors.guess[index])
        matrix[index, index] += _LEVEL
        if alpha:
            change = coefficients[index] - anchors.prior[index]
            ratio = math.exp(change)
            gradient[index] += alpha * change * ratio
            matrix[index, index] += alpha * ratio * max(1 + change, 1.0)
    for index in range(1, WIDTH):
        _add_square(
            _slope_weight(index),
            (-1.0, 1.0),
            anchors.usual_slope[index],
            index - 1,
            coefficients,
            gradient,
            matrix,
        )
    for index in range(1, WIDTH - 1):
        _add_square(
            anchors.bending[index],
            (1.0, -2.0, 1.0),
            anchors.usual_bend[index],
            index - 1,
            coefficients,
            gradient,
            matrix,
        )


@inner_kernel
def _add_square(
    weight: float,
    stencil: tuple[float, ...],
    usual: float,
    start: int,
    coefficients: FloatArray,
    gradient: FloatArray,
    matrix: FloatArray,
) -> None:
    difference = -usual
    for offset in range(len(stencil)):
        difference += stencil[offset] * coefficients[start + offset]
    for offset in range(len(stencil)):
        gradient[start + offset] += weight * stencil[offset] * difference
        for other in range(len(stencil)):
            matrix[start + offset, start + other] += weight * stencil[offset] * stencil[other]
