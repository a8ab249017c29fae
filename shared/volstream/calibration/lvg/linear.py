"""Minimising the true loss over prices that are linear in the coefficients.

Which quotes touch their walls changes from step to step. Settling that on the linear model needs no new solve
of the equation and no new Jacobian, and nor does the search for the prior's weight.
"""

from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.lvg.loss import Loss, loss_terms, quote_loss
from volstream.calibration.lvg.penalty import Anchors, add_penalty_terms, penalty
from volstream.calibration.lvg.rows import Rows
from volstream.compiled import inner_kernel, kernel
from volstream.models.lvg.step import copy
from volstream.numerics.lanes import WIDTH, lane_table, load, store, zeros
from volstream.numerics.normal_equations import add_products, multiply, solve_in_place, weighted_sum

_STEPS = 6
_REWEIGH_GAIN = 0.3  # a row's; after a step that gains more, the pull's weights are out of date


class Objective(NamedTuple):
    rows: Rows
    row_count: int
    quotes: int  # the two-sided rows
    loss: Loss
    anchors: Anchors


class Linear(NamedTuple):
    """The model at one point, and room to work on it."""

    jacobian: FloatArray
    pull_matrix: FloatArray  # the pull's part of the Gauss-Newton matrix, which changes little
    matrix: FloatArray
    listed: IntArray
    terms: FloatArray  # as `loss_terms` gives them
    scores: FloatArray
    coefficients: FloatArray


@kernel
def empty_linear(size: int) -> Linear:
    listed, terms, scores = np.empty(size, np.int64), np.empty((3, size)), np.empty((3, size))
    return Linear(
        lane_table(size), lane_table(WIDTH), lane_table(WIDTH), listed, terms, scores, lane_table(4)
    )


@inner_kernel
def newton_terms(
    linear: Linear,
    objective: Objective,
    alpha: float,
    at: FloatArray,
    scores: FloatArray,
    reweigh: bool | np.bool_,
    gradient: FloatArray,
) -> None:
    """The objective's gradient, and its Gauss-Newton matrix in `linear.matrix`."""
    rows, count, _, loss, anchors = objective
    slopes, pulls, walls = linear.terms[0], linear.terms[1], linear.terms[2]
    loss_terms(loss, rows, count, scores, slopes, pulls, walls)
    if reweigh:
        for index in range(WIDTH):
            store(linear.pull_matrix, index, zeros())
        add_products(linear.pull_matrix, linear.jacobian, pulls, count, linear.listed)
    for index in range(WIDTH):
        store(linear.matrix, index, load(linear.pull_matrix, index))
    add_products(linear.matrix, linear.jacobian, walls, count, linear.listed)
    weighted_sum(linear.jacobian, slopes, count, gradient)
    add_penalty_terms(anchors, alpha, at, gradient, linear.matrix)


@inner_kernel
def minimise(
    linear: Linear,
    objective: Objective,
    alpha: float,
    damping: float,
    tolerance: float,
    origin: FloatArray,
    origin_scores: FloatArray,
    best: FloatArray,
) -> tuple[float, bool]:
    """From `origin` to `best`. Returns the quote loss there, and whether the steps had settled."""
    rows, count, _, loss, anchors = objective
    scores, moves, tried_scores = linear.scores[0], linear.scores[1], linear.scores[2]
    step, tried = linear.coefficients[0], linear.coefficients[1]
    copy(origin, best)
    copy(origin_scores[:count], scores)
    best_loss = quote_loss(loss, rows, count, scores)
    lowest, gain = best_loss + penalty(anchors, alpha, best), np.inf
    for _step in range(_STEPS):
        newton_terms(linear, objective, alpha, best, scores, gain > _REWEIGH_GAIN * count, step)
        for index in range(WIDTH):
            step[index] += damping * (best[index] - origin[index])
            linear.matrix[index, index] += damping
        solve_in_place(linear.matrix, step)
        multiply(linear.jacobian, count, step, moves)
        length = 1.0
        while length > 0.01:
            distance = 0.0
            for index in range(WIDTH):
                tried[index] = best[index] - length * step[index]
                distance += (tried[index] - origin[index]) ** 2
            for row in range(count):
                tried_scores[row] = scores[row] - length * moves[row]
            tried_loss = quote_loss(loss, rows, count, tried_scores)
            gain = lowest - (tried_loss + penalty(anchors, alpha, tried) + 0.5 * damping * distance)
            if gain > 0:
                lowest, best_loss = lowest - gain, tried_loss
                scores, tried_scores = tried_scores, scores
                copy(tried, best)
                break
            length *= 0.4
        if not gain > tolerance * length:
            return best_loss, True
    return best_loss, False
