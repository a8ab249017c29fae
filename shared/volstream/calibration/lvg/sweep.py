"""Fitting the expiries in turn, each on the one before."""

import math

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.lvg.caps import later_caps
from volstream.calibration.lvg.expiry import LOSS, fit_expiry
from volstream.calibration.lvg.guess import central_deviation, fill_guess, two_sided_quotes, variance_gain
from volstream.calibration.lvg.knots import choose_knots
from volstream.calibration.lvg.linear import Objective, empty_linear
from volstream.calibration.lvg.penalty import empty_anchors, entropy, remember_wings
from volstream.calibration.lvg.pricer import begin, empty_pricer
from volstream.calibration.lvg.prior import Carried, fill_prior
from volstream.calibration.lvg.rows import Quoted, empty_rows, fill_rows, most_rows
from volstream.compiled import kernel
from volstream.models.lvg.grid import CENTRE
from volstream.models.lvg.shape import Steps
from volstream.models.lvg.step import copy


@kernel
def sweep(
    quoted: Quoted,
    previous: Steps,
    carried: Carried,
    first: int,
    steps: Steps,
    time_values: FloatArray,
    masses: FloatArray,
) -> tuple[int, int, float]:
    """Fill in `steps` and the tables from expiry `first` on.

    Returns the iterations taken, how many expiries did not converge, and the entropy.
    """
    years, size = quoted.years, most_rows(quoted.starts)
    rows, pricer, linear, anchors = empty_rows(size), empty_pricer(size), empty_linear(size), empty_anchors()
    caps = later_caps(quoted.starts, quoted.moneyness, quoted.ask, quoted.half_spread, quoted.weight, first)
    two_sided = np.empty((2, size))
    iterations, unconverged, total_entropy = 0, 0, 0.0
    for expiry in range(first, len(years)):
        knots, coefficients, substeps = (
            steps.knots[expiry],
            steps.log_variances[expiry],
            steps.substeps[expiry],
        )
        quotes = two_sided_quotes(quoted, expiry, two_sided[0], two_sided[1])
        moneyness, mids = two_sided[0, :quotes], two_sided[1, :quotes]
        deviation, alpha = central_deviation(moneyness, mids), carried.alphas[expiry]
        old_knots = previous.knots[carried.twins[expiry]] if alpha else knots[:0]
        choose_knots(moneyness, deviation, old_knots, carried.stretches[expiry], knots)
        share_of_life = 1 - years[expiry - 1] / years[expiry] if expiry else 1.0
        gain = variance_gain(deviation, time_values[expiry, CENTRE], share_of_life)
        fill_guess(moneyness, mids, deviation, gain, knots, anchors.guess)
        if alpha:
            fill_prior(previous, carried, expiry, knots, anchors.prior)
        quoted_range = (math.log(moneyness[0]), math.log(moneyness[-1])) if alpha else (-np.inf, np.inf)
        remember_wings(anchors, knots, *quoted_range)
        copy(anchors.prior if alpha else anchors.guess, coefficients)

        objective = Objective(rows, fill_rows(quoted, expiry, caps[expiry], rows), quotes, LOSS, anchors)
        begin(pricer, knots, masses[expiry], time_values[expiry])
        alpha, taken, converged = fit_expiry(
            pricer, linear, objective, knots, deviation, substeps, alpha, carried.spread_loss, coefficients
        )

        steps.entropy_weights[expiry] = alpha
        copy(pricer.time_values, time_values[expiry + 1])
        copy(pricer.step.masses[substeps - 1], masses[expiry + 1])
        iterations, unconverged = iterations + taken, unconverged + (not converged)
        total_entropy += entropy(anchors, coefficients) if alpha else 0.0
    return iterations, unconverged, total_entropy
