"""Damped Gauss-Newton on one expiry, with the prior's weight set by the discrepancy rule."""

from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.entropy import allowed_loss
from volstream.calibration.lvg.linear import Linear, Objective, minimise
from volstream.calibration.lvg.loss import Loss, quote_loss
from volstream.calibration.lvg.penalty import penalty
from volstream.calibration.lvg.pricer import Pricer, linearise, reprice, rescore
from volstream.compiled import inner_kernel
from volstream.models.lvg.shape import LOG_VARIANCE_RANGE
from volstream.models.lvg.step import copy
from volstream.numerics.lanes import WIDTH

_LOWEST, _HIGHEST = LOG_VARIANCE_RANGE
LEAST_ALPHA = 0.1
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 0.003
_LEAST_GAIN = 0.05
_LONGEST_STEP = 2.0  # in any log variance


class Phase(NamedTuple):
    loss: Loss
    rough: bool
    iterations: int
    # A gain too small to go on for: so much for each quote, and a share of the loss
    tolerance: float
    relative_tolerance: float


@inner_kernel
def descend(
    pricer: Pricer,
    linear: Linear,
    objective: Objective,
    substeps: int,
    phase: Phase,
    alpha: float,
    spread_loss: float,
    coefficients: FloatArray,
) -> tuple[float, int, bool]:
    """Improve `coefficients`, at which the pricer stands before and after. Returns alpha, steps, convergence.

    `spread_loss` is what the spreads allow. If it is infinite, alpha is left alone.
    """
    rows, count, quotes, loss, anchors = objective
    proposal, tried = linear.coefficients[2], linear.coefficients[3]
    rescore(pricer, rows, count, phase.rough)
    misfit, damping = quote_loss(loss, rows, count, pricer.scores), _FIRST_DAMPING
    for iteration in range(1, phase.iterations + 1):
        linearise(pricer, rows, count, substeps, linear.jacobian)
        tolerance, free = _LEAST_GAIN + phase.tolerance * quotes + phase.relative_tolerance * misfit, -1.0
        while True:
            expected, settled = minimise(
                linear, objective, alpha, damping, tolerance, coefficients, pricer.scores, proposal
            )
            if alpha <= LEAST_ALPHA or not expected > allowed_loss(spread_loss, free):
                break
            if free < 0:
                free, _ = minimise(
                    linear, objective, LEAST_ALPHA, damping, tolerance, coefficients, pricer.scores, tried
                )
                if not expected > allowed_loss(spread_loss, free):
                    break
            alpha = max(alpha / 4, LEAST_ALPHA)
        before = misfit + penalty(anchors, alpha, coefficients)
        promised = before - expected - penalty(anchors, alpha, proposal)
        if not promised > 0:
            return alpha, iteration, misfit < np.inf
        length, gain, misfit = _take_step(
            pricer, objective, substeps, phase, alpha, before, coefficients, proposal, tried
        )
        # Too little was left to gain, or the step did what the linear model said it would.
        if promised < tolerance or (settled and length == 1 and abs(promised - gain) < tolerance):
            return alpha, iteration, True
        damping = (
            max(damping / 4, _LEAST_DAMPING) if gain > 0.5 * promised else damping * (3 if length == 1 else 8)
        )
    return alpha, phase.iterations, False


@inner_kernel
def _take_step(
    pricer: Pricer,
    objective: Objective,
    substeps: int,
    phase: Phase,
    alpha: float,
    before: float,
    coefficients: FloatArray,
    proposal: FloatArray,
    tried: FloatArray,
) -> tuple[float, float, float]:
    """Go as far towards the proposal as helps. Returns that share, the gain and the quote loss."""
    rows, count, _, loss, anchors = objective
    longest = _LONGEST_STEP
    for index in range(WIDTH):
        longest = max(longest, abs(proposal[index] - coefficients[index]))
    for shrinking in (1.0, 0.35, 0.12, 0.04, 0.0):
        length = shrinking * _LONGEST_STEP / longest
        for index in range(WIDTH):
            moved = coefficients[index] + length * (proposal[index] - coefficients[index])
            tried[index] = min(max(moved, _LOWEST), _HIGHEST)
        reprice(pricer, rows, count, substeps, tried)
        rescore(pricer, rows, count, phase.rough)
        misfit = quote_loss(loss, rows, count, pricer.scores)
        gain = before - misfit - penalty(anchors, alpha, tried)
        if gain > 0:
            break
    copy(tried, coefficients)
    return length, gain, misfit
