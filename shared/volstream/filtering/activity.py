"""VGSA as a state-space model: variance gamma on a clock whose speed y is hidden.

    dy = kappa (eta - y) dt + lambda sqrt(y) dW          move = VG(y dt; sigma, nu, theta) + noise

The root of the next y is taken as normal, with the mean and variance of y that the square-root process
has. Unlike an Euler step, that holds over a weekend as over a second, and never goes below zero.
"""

import math
from typing import NamedTuple

from volstream.compiled import kernel


class ActivityModel(NamedTuple):
    """All floats."""

    sigma: float
    nu: float
    theta: float
    kappa: float
    eta: float
    lambda_: float


class Observation(NamedTuple):
    """What is seen at the end of one step. All floats."""

    years: float  # since the step before
    move: float = 0.0  # the log return less its drift
    move_years: float = 0.0  # the time that the move took; zero if none was seen
    noise: float = 1e-6  # the deviation of the move's own error, as from rounding to a tick
    implied: float = 0.0  # the mean activity that options imply over `horizon`; zero if none was seen
    implied_error: float = 0.05  # the deviation of its logarithm
    horizon: float = 7 / 365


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
def persistence(kappa: float, horizon: float) -> float:
    """The weight of today's activity in the mean expected over `horizon`. The rest is eta's."""
    return -math.expm1(-kappa * horizon) / (kappa * horizon)
