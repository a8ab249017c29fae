"""Least squares plus alpha times the relative entropy to the prior, with alpha found by Morozov's rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.entropy import allowed_loss
from volstream.calibration.least_squares import Evaluate, Linearised, Minimum, minimise, sum_of_squares
from volstream.calibration.problem import Prior

_SEARCHES = 8
_TOLERANCE = 2e-4
# The search aims at this share of the room above the free fit's loss, and is content with the second.
_AIM, _CONTENT = 0.92, 0.8
_LONGEST_STRIDE = math.log(30)
# Once this little of the free fit's entropy is left, a larger alpha would change nothing.
_PINNED = 1e-4


@dataclass(frozen=True, slots=True, eq=False)
class Regularised:
    point: FloatArray
    alpha: float | None  # None if the free fit is the answer, and no earlier alpha is known
    loss: float  # of the quotes alone
    entropy: float
    iterations: int
    converged: bool


def entropy_residuals(log_rates: FloatArray, prior_log_rates: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Signed roots of q log(q / p) - q + p, and their slopes in log q. Either rate may underflow."""
    log_ratio = log_rates - prior_log_rates
    size = np.abs(log_ratio)
    fall = np.expm1(-size)
    # The entropy over the larger rate and the squared log ratio; it tends to 1/2 as the rates meet.
    exact = np.where(log_ratio > 0, size + fall, -fall - size * (1 + fall)) / np.maximum(size, 1e-5) ** 2
    root = np.sqrt(np.where(size > 1e-5, exact, 0.5))
    half_larger = 0.5 * np.maximum(log_rates, prior_log_rates)
    return log_ratio * root * np.exp(half_larger), 0.5 * np.exp(log_rates - half_larger) / root


def penalised(
    quotes: Evaluate,
    entropy: Evaluate,
    alpha: float,
    start: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    scale: FloatArray | None = None,
    iterations: int = 60,
) -> Regularised:
    """The fit at one alpha."""
    root = math.sqrt(alpha)

    def evaluate(point: FloatArray) -> Linearised:
        (misses, miss_slopes), (moves, move_slopes) = quotes(point), entropy(point)
        return np.concatenate([misses, root * moves]), lambda: np.vstack(
            [miss_slopes(), root * move_slopes()]
        )

    best = minimise(evaluate, start, lower, upper, iterations, _TOLERANCE, scale)
    moves = entropy(best.point)[0]
    loss = sum_of_squares(best.residuals[: len(best.residuals) - len(moves)])
    return Regularised(best.point, alpha, loss, sum_of_squares(moves), best.iterations, best.converged)


def regularise(
    quotes: Evaluate,
    entropy: Evaluate,
    free: Minimum,
    prior_point: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    spread_loss: float,
    prior: Prior,
    scale: FloatArray | None = None,
    other_room_used: Callable[[FloatArray], float] | None = None,
) -> Regularised:
    """The fit with the largest alpha whose quote loss the rule allows. `free` is the fit with no prior.

    The search starts from the prior's own alpha. The prior's looseness divides the alpha that is used, but
    not the one that is returned, which the next fit starts from. `other_room_used` adds a limit of the
    caller's own: the share of it that a point uses, which is zero at the free fit and must not pass one.
    """
    free_entropy = sum_of_squares(entropy(free.point)[0])
    best = Regularised(free.point, prior.entropy_weight, free.loss, free_entropy, 0, free.converged)
    room = allowed_loss(spread_loss, free.loss) - free.loss
    if not (0 < free_entropy < math.inf and 0 < room < math.inf):
        return replace(best, iterations=free.iterations)
    natural = math.log(room / free_entropy)
    carried = math.log(max(prior.entropy_weight or 3 * room / free_entropy, 1e-300))
    log_alpha, start, spent = min(max(carried, natural), natural + 12), prior_point, free.iterations
    tried: list[tuple[float, float]] = []
    for _ in range(_SEARCHES):
        trial = penalised(quotes, entropy, math.exp(log_alpha), start, lower, upper, scale)
        spent, used = spent + trial.iterations, (trial.loss - free.loss) / room
        if other_room_used and used < math.inf:
            used = max(used, other_room_used(trial.point))
        start = trial.point if used < math.inf else free.point
        if used <= 1:
            best = trial
            if used >= _CONTENT or trial.entropy <= _PINNED * free_entropy:
                break
        tried.append((log_alpha, math.log(min(max(used, 1e-3), 1e3) / _AIM)))
        log_alpha = _next_log_alpha(tried)
    if prior.guidance.looseness > 1 and best.alpha and best.point is not free.point:
        loose = penalised(
            quotes, entropy, best.alpha / prior.guidance.looseness, best.point, lower, upper, scale
        )
        best, spent = replace(loose, alpha=best.alpha), spent + loose.iterations
    return replace(best, iterations=spent)


def _next_log_alpha(tried: list[tuple[float, float]]) -> float:
    """The secant method on (log alpha, log of the room used over the aim), kept inside what is bracketed."""
    below = max((each for each in tried if each[1] < 0), default=None)
    above = min((each for each in tried if each[1] >= 0), default=None)
    if below and above:
        share = min(max(below[1] / (below[1] - above[1]), 0.15), 0.85)
        return below[0] + share * (above[0] - below[0])
    log_alpha, miss = tried[-1]
    slope = (miss - tried[-2][1]) / (log_alpha - tried[-2][0]) if len(tried) > 1 else 0.8
    return log_alpha - min(max(miss / max(slope, 0.02), -_LONGEST_STRIDE), _LONGEST_STRIDE)
