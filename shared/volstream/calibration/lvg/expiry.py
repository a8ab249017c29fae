"""The phases of one expiry's fit: get near, fit, and then win as many more quotes as a smooth curve can."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.lvg.descent import Phase, descend
from volstream.calibration.lvg.linear import Linear, Objective
from volstream.calibration.lvg.loss import Loss, count_outside, quote_loss
from volstream.calibration.lvg.penalty import set_bending
from volstream.calibration.lvg.pricer import Pricer, reprice, rescore
from volstream.compiled import inner_kernel

LOSS = Loss(pull=0.3, wall_start=0.7, wall_height=20.0, wall_sharpness=0.25)

_APPROACH = Phase(
    Loss(0.3, 0.8, 300.0, 0.03), rough=True, iterations=6, tolerance=0.02, relative_tolerance=0.1
)
_FIT = Phase(LOSS, rough=False, iterations=30, tolerance=0.001, relative_tolerance=0.01)
# A wall that is steep and nearly at the spread's edge counts misses. A few are won with one such phase.
_NUDGE = Phase(Loss(0.3, 0.92, 30.0, 10.0), False, 3, 0.001, 0.003)
# Where there are many, that loss is full of local minima, and the wall is hardened by degrees.
_HARDENING = (
    Phase(Loss(0.3, 0.5, 30.0, 1.0), False, 3, 0.001, 0.003),
    Phase(Loss(0.2, 0.7, 30.0, 3.0), False, 3, 0.001, 0.003),
    Phase(Loss(0.2, 0.85, 30.0, 10.0), False, 3, 0.001, 0.003),
    Phase(Loss(0.2, 0.9, 60.0, 40.0), False, 5, 0.001, 0.001),
)
_PHASES = (_APPROACH, _FIT, _NUDGE, *_HARDENING)
_AT_APPROACH, _AT_FIT, _AT_NUDGE, _AT_HARDENING = range(4)

_MANY_OUTSIDE = 0.03
_FAR_LOSS = 30.0  # a quote's; a wall's height and more
_APPROACH_ALPHA = 1.0


@inner_kernel
def fit_expiry(
    pricer: Pricer,
    linear: Linear,
    objective: Objective,
    knots: FloatArray,
    deviation: float,
    substeps: int,
    alpha: float,
    spread_loss: float,
    coefficients: FloatArray,
) -> tuple[float, int, bool]:
    """Fit `coefficients` in place, and leave the pricer there. Returns alpha, iterations and convergence.

    `alpha` is zero with no prior. `spread_loss` is the loss for each quote that the spreads allow.
    """
    rows, count, quotes, _, anchors = objective
    set_bending(anchors, knots, deviation, rows, count, 0.0)
    reprice(pricer, rows, count, substeps, coefficients)
    rescore(pricer, rows, count, _FIT.rough)
    is_near = alpha > 0 and quote_loss(LOSS, rows, count, pricer.scores) < _FAR_LOSS * quotes
    stage, iterations, converged = _AT_FIT if is_near else _AT_APPROACH, 0, False
    while stage < len(_PHASES):
        phase = _PHASES[stage]
        weight = min(alpha, _APPROACH_ALPHA) if stage == _AT_APPROACH else alpha
        allowed = spread_loss * quotes if stage == _AT_FIT else np.inf
        staged = Objective(rows, count, quotes, phase.loss, anchors)
        weight, steps, settled = descend(
            pricer, linear, staged, substeps, phase, weight, allowed, coefficients
        )
        iterations += steps
        if stage == _AT_FIT:
            alpha, converged, outside = weight, settled, count_outside(rows, count, pricer.scores)
            if outside < 1:
                break
            set_bending(anchors, knots, deviation, rows, count, (outside - 1) / quotes)
            stage = _AT_NUDGE if outside < _MANY_OUTSIDE * quotes else _AT_HARDENING
        elif stage == _AT_NUDGE:
            break
        else:
            stage += 1
    return alpha, iterations, converged
