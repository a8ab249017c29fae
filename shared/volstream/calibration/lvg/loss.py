"""The loss of a quote that is priced z half-spreads from its mid.

A weak pseudo-Huber pull draws the price to the mid. Near the edge of the spread a steep wall begins, which
levels off (Geman-McClure), so that one wrong quote cannot bend the curve. An upper bound has only its
upper wall.
"""

import math
from typing import NamedTuple

from volstream.arrays import FloatArray
from volstream.calibration.lvg.rows import Rows
from volstream.compiled import inner_kernel, inner_vector_kernel


class Loss(NamedTuple):
    pull: float
    wall_start: float
    wall_height: float
    wall_sharpness: float  # the wall has half its height at 1 / sqrt(sharpness) past its start


@inner_kernel
def _outward(score: float, two_sided: float) -> float:
    return -score if (two_sided > 0) & (score < 0) else score


@inner_vector_kernel
def quote_loss(loss: Loss, rows: Rows, count: int, scores: FloatArray) -> float:
    weight, two_sided = rows.weight, rows.two_sided
    pull = wall = 0.0
    for row in range(count):
        score = scores[row]
        excess = _outward(score, two_sided[row]) - loss.wall_start
        square = loss.wall_sharpness * excess * excess if excess > 0 else 0.0
        wall += weight[row] * square / (1 + square)
        pull += two_sided[row] * (math.sqrt(1 + score * score) - 1)
    return loss.pull * pull + loss.wall_height * wall


@inner_vector_kernel
def loss_terms(
    loss: Loss,
    rows: Rows,
    count: int,
    scores: FloatArray,
    slopes: FloatArray,
    pulls: FloatArray,
    walls: FloatArray,
) -> None:
    """Each row's derivative, and the curvatures of the parabolas that lie just above its pull and wall."""
    weight, two_sided = rows.weight, rows.two_sided
    for row in range(count):
        pulls[row] = loss.pull * two_sided[row] / math.sqrt(1 + scores[row] * scores[row])
    for row in range(count):
        excess = _outward(scores[row], two_sided[row]) - loss.wall_start
        levelling = 1 + loss.wall_sharpness * excess * excess
        bend = 2 * loss.wall_height * loss.wall_sharpness * weight[row] / (levelling * levelling)
        walls[row] = bend if excess > 0 else 0.0
    for row in range(count):
        past_wall = scores[row] - math.copysign(loss.wall_start, scores[row])
        slopes[row] = pulls[row] * scores[row] + walls[row] * past_wall


@inner_kernel
def count_outside(rows: Rows, count: int, scores: FloatArray) -> float:
    """Two-sided quotes that are priced outside their spread, by weight."""
    outside = 0.0
    for row in range(count):
        if abs(scores[row]) > 1:
            outside += rows.two_sided[row]
    return outside
