"""VGSA as a state-space model: variance gamma on a clock whose speed y is hidden.

    dy = kappa (eta - y) dt + lambda sqrt(y) dW          move = VG(y dt; sigma, nu, theta) + noise

The root of the next y is taken as normal, with the mean and variance of y that the square-root process
has. Unlike an Euler step, that holds over a weekend as over a second, and never goes below zero.

With leverage, W has the correlation rho with the move. The part of the step that is independent comes first,
the move is drawn at that activity, and the move then shifts it. At rho 0 this is the papers' model.
"""

import math
from typing import NamedTuple

from volstream.compiled import kernel

_LARGEST_SHOCK, _LEAST_KEPT = 8.0, 0.3  # in deviations of the move; and as a share of the activity's root


class ActivityModel(NamedTuple):
    """All floats."""

    sigma: float
    nu: float
    theta: float
    kappa: float
    eta: float
    lambda_: float
    rho: float = 0.0


class Observation(NamedTuple):
    """What is seen at the end of one step. All floats."""

    years: float  # since the step before
    move: float = 0.0  # the log return less its drift
    move_years: float = 0.0  # the time that the move took; zero if none was seen
    noise: float = 1e-6  # the deviation of the move's own error, as from rounding to a tick
    implied: float = 0.0  # the mean activity that options imply over `horizon`; zero if none was seen
    implied_error: float = 0.05  # the deviation of its logarithm
    horizon: float = 7 / 365
    leverage_years: float = 0.0  # over which the move shifted the activity; zero for `years`


@kernel
def root_transition(activity: float, decay: float, model: ActivityModel) -> tuple[float, float]:
    """The mean and variance of the root of the next activity. `decay` is 1 - exp(-kappa years)."""
    kept, gained = activity * (1 - decay), model.eta * decay
    mean = kept + gained
    # No squared normal varies by more than twice its mean squared. The cap binds only very near zero.
    half_variance = min(0.5 * model.lambda_**2 * decay / model.kappa * (kept + 0.5 * gained), mean * mean)
    centre_squared = math.sqrt(mean * mean - half_variance)
    return math.sqrt(centre_squared), half_variance / (mean + centre_squared)


@kernel
def leverage(model: ActivityModel, years: float) -> float:
    """What a move of one deviation over `years` adds to the root of the activity."""
    return 0.5 * model.rho * model.lambda_ * math.sqrt(-math.expm1(-model.kappa * years) / model.kappa)


@kernel
def after_move(
    root: float, size: float, model: ActivityModel, move: float, years: float, noise: float
) -> float:
    """The root of the activity, once a move has shifted it. `size` is its `leverage`."""
    clock = root * root * years
    variance = (model.sigma**2 + model.theta**2 * model.nu) * clock + noise * noise
    shock = min(max((move - model.theta * clock) / math.sqrt(variance), -_LARGEST_SHOCK), _LARGEST_SHOCK)
    return max(root + size * shock, _LEAST_KEPT * root)


@kernel
def persistence(kappa: float, horizon: float) -> float:
    """The weight of today's activity in the mean expected over `horizon`. The rest is eta's."""
    return -math.expm1(-kappa * horizon) / (kappa * horizon)
