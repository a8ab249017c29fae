"""Levenberg-Marquardt inside a box, for problems of up to a few hundred parameters.

SciPy's bounded solver spends longer on each step than these models take to price, and cannot share work
between the residuals and a Jacobian that is needed only if the step is accepted.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from volstream.arrays import FloatArray

# Residuals, and a way to get their Jacobian (by residual, then by parameter).
# Residuals that are not finite mark a point where the model does not exist.
Linearised = tuple[FloatArray, Callable[[], FloatArray]]
Evaluate = Callable[[FloatArray], Linearised]

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-14, 1e8
_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True, slots=True, eq=False)
class Minimum:
    point: FloatArray
    residuals: FloatArray
    loss: float  # the sum of squares; infinite if the model does not exist at the start
    iterations: int
    converged: bool


def minimise(
    evaluate: Evaluate,
    start: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    iterations: int = 60,
    tolerance: float = 1e-5,
    scale: FloatArray | None = None,
    negligible: float = 1e-12,
) -> Minimum:
    """Converged once two steps running gain less than `tolerance` of the loss, plus `negligible`.

    `scale` is the size of a large step in each parameter. Given it, no step is larger, and a parameter that
    the residuals hardly depend on stays where it is.
    """
    point = np.clip(start, lower, upper)
    residuals, jacobian = evaluate(point)
    loss = sum_of_squares(residuals)
    if loss == math.inf:
        return Minimum(point, residuals, loss, 0, False)
    damping, metric, was_small = _FIRST_DAMPING, np.zeros(len(point)), False
    for iteration in range(1, iterations + 1):
        slopes = jacobian()
        gradient, curvature = residuals @ slopes, slopes.T @ slopes
        if not np.isfinite(curvature).all():
            return Minimum(point, residuals, loss, iteration, False)
        metric = _metric(curvature.diagonal(), metric, scale)
        enough, growth = tolerance * loss + negligible, 2.0
        while True:
            step = _step(curvature + np.diag(damping * metric), gradient, lower - point, upper - point)
            if scale is not None and (np.abs(step) > scale).any() and damping < _MOST_DAMPING:
                damping *= 3
                continue
            promised = -step @ (2 * gradient + curvature @ step)
            trial = np.clip(point + step, lower, upper)
            trial_residuals, trial_jacobian = evaluate(trial)
            gain = loss - sum_of_squares(trial_residuals)
            if gain > 0:
                break
            if 0 <= promised <= enough or damping >= _MOST_DAMPING:
                return Minimum(point, residuals, loss, iteration, bool(promised <= enough))
            damping, growth = damping * growth, 2 * growth
        agreement = min(float(gain / promised), 1.0) if promised > 0 else 0.0
        damping = max(damping * max(0.1, 1 - (2 * agreement - 1) ** 3), _LEAST_DAMPING)
        point, residuals, jacobian = trial, trial_residuals, trial_jacobian
        loss = sum_of_squares(residuals)
        if gain <= enough and was_small:
            return Minimum(point, residuals, loss, iteration, True)
        was_small = gain <= enough
    return Minimum(point, residuals, loss, iterations, False)


def best_of(
    evaluate: Evaluate,
    starts: Iterable[FloatArray],
    lower: FloatArray,
    upper: FloatArray,
    iterations: int = 60,
    tolerance: float = 1e-5,
    scale: FloatArray | None = None,
    negligible: float = 1e-12,
    trial_iterations: int = 10,
    rank: Callable[[Minimum], float] | None = None,
) -> Minimum:
    """Take a few steps from each start, and finish from the one whose loss, or else `rank`, is least."""
    brief = min(trial_iterations, iterations)
    trials = [minimise(evaluate, each, lower, upper, brief, tolerance, scale, negligible) for each in starts]
    best = min(trials, key=rank or (lambda trial: trial.loss))
    spent = sum(trial.iterations for trial in trials)
    if best.converged or brief == iterations:
        return replace(best, iterations=spent)
    best = minimise(evaluate, best.point, lower, upper, iterations - brief, tolerance, scale, negligible)
    return replace(best, iterations=spent + best.iterations)


def by_differences(residuals: Callable[[FloatArray], FloatArray], upper: FloatArray) -> Evaluate:
    """For residuals with no analytic Jacobian. Parameters should be of order one, or larger."""

    def evaluate(point: FloatArray) -> Linearised:
        here = residuals(point)

        def jacobian() -> FloatArray:
            steps = _DIFFERENCE_STEP * np.maximum(np.abs(point), 1.0)
            steps = np.where(point + steps > upper, -steps, steps)
            return np.column_stack([residuals(point + step) - here for step in np.diag(steps)]) / steps

        return here, jacobian

    return evaluate


def sum_of_squares(residuals: FloatArray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(residuals @ residuals)
    return total if total < math.inf else math.inf


def _metric(diagonal: FloatArray, earlier: FloatArray, scale: FloatArray | None) -> FloatArray:
    """What the damping multiplies. Without a scale it is Marquardt's, at its largest so far."""
    if scale is not None:
        return max((diagonal * scale**2).max(), 1e-100) / scale**2
    return np.maximum(np.maximum(diagonal, earlier), 1e-14 * diagonal.max() + 1e-100)


def _step(matrix: FloatArray, gradient: FloatArray, least: FloatArray, most: FloatArray) -> FloatArray:
    """The damped Gauss-Newton step. What would leave the box stays on its wall, and the rest is redone."""
    step = np.zeros(len(gradient))
    free = ~(((least >= 0) & (gradient > 0)) | ((most <= 0) & (gradient < 0)))
    while free.any():
        step[free] = 0.0
        step[free] = np.linalg.solve(matrix[free][:, free], -(gradient + matrix @ step)[free])
        outside = (step < least) | (step > most)
        if not outside.any():
            break
        step, free = np.clip(step, least, most), free & ~outside
    return step
