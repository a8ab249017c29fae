"""The previous fit, carried forward to be this one's prior.

Variance belongs to the time between two instants, so expiries may come and go. It is used up on the market's
clock, and an event's goes when the event has passed. After a move of the spot, the shape
that comes here has been advanced already. As an expiry nears its smile narrows, and so does the prior.
"""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.problem import Prior
from volstream.compiled import inner_kernel
from volstream.models.lvg.shape import LOG_VARIANCE_RANGE, Steps
from volstream.models.lvg.variance import control_point, rough_log_variance
from volstream.numerics.lanes import WIDTH

MOST_ALPHA = 50.0
SAME_EXPIRY_YEARS = 1e-9
_ALPHA_GROWTH = 2.0
_NARROWING = 0.4
_LOWEST, _HIGHEST = LOG_VARIANCE_RANGE
# The loss for each quote that the spreads allow. Within minutes of the last fit, more of a miss is noise.
_SPREAD_LOSS, _STILL_LOSS, _STILL_YEARS = 0.02, 0.15, 10 / (365 * 24 * 60)


class Carried(NamedTuple):
    """One value for each new expiry, but for the first two."""

    bounds: FloatArray  # now and each new expiry, as maturities of the previous fit
    spread_loss: float
    twins: IntArray  # the previous fit's expiry in whose step this one ends
    stretches: FloatArray
    log_levels: FloatArray
    alphas: FloatArray  # where the discrepancy rule starts; zero for an expiry with no prior


def nothing_carried(years: FloatArray) -> Carried:
    zeros = np.zeros(len(years))
    return Carried(np.zeros(1), 0.0, np.zeros(len(years), np.int64), zeros + 1, zeros, zeros)


def carry(prior: Prior, previous: Steps, years: FloatArray, fixed_alpha: float | None) -> Carried:
    elapsed, guidance = float(prior.elapsed_years + prior.advanced_years), prior.guidance
    starts = np.concatenate([[0.0], years[:-1]])
    bounds = prior.maturities(np.concatenate([[0.0], years]))
    twins = np.searchsorted(previous.years[:-1], bounds[1:] - SAME_EXPIRY_YEARS)
    last = previous.entropy_weights[twins]
    alphas = np.where(last > 0, np.minimum(_ALPHA_GROWTH * last, MOST_ALPHA), MOST_ALPHA) / guidance.looseness
    is_covered = bounds[:-1] < previous.years[-1] - SAME_EXPIRY_YEARS
    return Carried(
        bounds=bounds,
        spread_loss=np.inf if fixed_alpha else _SPREAD_LOSS + _STILL_LOSS / (1 + elapsed / _STILL_YEARS),
        twins=twins,
        stretches=(bounds[1:] / np.maximum(bounds[1:] - bounds[0], 1e-12)) ** _NARROWING,
        log_levels=guidance.shift(0.5 * (starts + years)),
        alphas=is_covered * (fixed_alpha or alphas),
    )


@inner_kernel
def fill_prior(previous: Steps, carried: Carried, expiry: int, knots: FloatArray, prior: FloatArray) -> None:
    """The previous fit's variance over the interval that ends at `expiry`, as new coefficients."""
    start, end = carried.bounds[expiry], carried.bounds[expiry + 1]
    for index in range(WIDTH):
        prior[index] = 0.0
    for step in range(carried.twins[expiry] + 1):
        opens, closes = previous.years[step - 1] if step else 0.0, previous.years[step]
        overlap = (end if step == carried.twins[expiry] else closes) - max(start, opens)
        if overlap > 1e-6 * (end - start):
            for index in range(WIDTH):
                point = carried.stretches[expiry] * control_point(knots, index)
                log_variance = rough_log_variance(previous.knots[step], previous.log_variances[step], point)
                prior[index] += math.exp(log_variance) * overlap / (closes - opens)
    for index in range(WIDTH):
        prior[index] = min(max(math.log(prior[index]) + carried.log_levels[expiry], _LOWEST), _HIGHEST)
