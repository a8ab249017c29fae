"""Error bars and leverage, from the Gauss-Newton matrix of the finished fit."""

import math

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.lvg.expiry import LOSS
from volstream.calibration.lvg.guess import central_deviation, two_sided_quotes
from volstream.calibration.lvg.linear import Objective, empty_linear, newton_terms
from volstream.calibration.lvg.loss import count_outside
from volstream.calibration.lvg.penalty import empty_anchors, set_bending
from volstream.calibration.lvg.pricer import begin, empty_pricer, linearise, reprice, rescore
from volstream.calibration.lvg.rows import Quoted, empty_rows, fill_rows, most_rows
from volstream.compiled import inner_kernel, kernel
from volstream.models.lvg.shape import Steps
from volstream.models.lvg.step import copy
from volstream.numerics.normal_equations import quadratic_forms

# The true value is at least as uncertain as a point anywhere in the spread, in squared half-spreads.
_LEAST_NOISE = 1 / 3
_LARGEST_COUNTED_MISS = 4.0
# A quote that touches its wall holds the curve hard, but is no more accurate for that.
_PULL_ALONE = LOSS._replace(wall_height=0.0)


@kernel
def errors_and_leverage(
    quoted: Quoted, steps: Steps, time_values: FloatArray, masses: FloatArray
) -> tuple[FloatArray, FloatArray]:
    size = most_rows(quoted.starts)
    rows, pricer, linear, anchors = empty_rows(size), empty_pricer(size), empty_linear(size), empty_anchors()
    errors, leverage = np.empty(len(quoted.bid)), np.empty(len(quoted.bid))
    two_sided, no_caps, forms = np.empty((2, size)), np.empty((0, 2)), np.empty(size)
    for expiry in range(len(quoted.years)):
        knots, coefficients, substeps = (
            steps.knots[expiry],
            steps.log_variances[expiry],
            steps.substeps[expiry],
        )
        count = fill_rows(quoted, expiry, no_caps, rows)
        quotes = two_sided_quotes(quoted, expiry, two_sided[0], two_sided[1])
        begin(pricer, knots, masses[expiry], time_values[expiry])
        reprice(pricer, rows, count, substeps, coefficients)
        # NumPy booleans, as a literal would make numba compile a second copy of the callee.
        rescore(pricer, rows, count, np.bool_(False))
        linearise(pricer, rows, count, substeps, linear.jacobian)
        deviation = central_deviation(two_sided[0, :quotes], two_sided[1, :quotes])
        set_bending(
            anchors, knots, deviation, rows, count, count_outside(rows, count, pricer.scores) / quotes
        )
        copy(coefficients, anchors.prior)
        objective, alpha = Objective(rows, count, quotes, _PULL_ALONE, anchors), steps.entropy_weights[expiry]
        newton_terms(
            linear, objective, alpha, coefficients, pricer.scores, np.bool_(True), linear.coefficients[0]
        )
        quadratic_forms(linear.matrix, linear.jacobian, count, forms)
        scale = LOSS.pull * _noise(rows.two_sided, count, pricer.scores)
        for row in range(count):
            quote = quoted.starts[expiry] + row
            errors[quote] = math.sqrt(scale * forms[row]) * quoted.half_spread[quote]
            leverage[quote] = min(forms[row] * linear.terms[1, row], 1.0)
    return errors, leverage


@inner_kernel
def _noise(two_sided: FloatArray, count: int, scores: FloatArray) -> float:
    total = weight = 0.0
    for row in range(count):
        total += two_sided[row] * min(abs(scores[row]), _LARGEST_COUNTED_MISS) ** 2
        weight += two_sided[row]
    return max(total / weight, _LEAST_NOISE)
