"""Least squares over all the intervals and nodes at once.

The unknowns are the logs of b and of the variance c b^2 on each side. Quotes fix a variance well and the
size of its jumps poorly, and in these terms the poor direction is an axis.
"""

from dataclasses import replace

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.least_squares import Linearised, Minimum, minimise
from volstream.calibration.markov_chain.layout import carried_laws, first_model
from volstream.calibration.markov_chain.tangents import QuotePricer
from volstream.calibration.options import check_names, choice, count
from volstream.calibration.problem import Options, Prior, Solution, Targets
from volstream.calibration.quote_loss import WEIGHTINGS, QuoteLoss, require_quotes
from volstream.calibration.thinning import thin
from volstream.models.markov_chain.bg_local import FEWEST_STATES, STATES, BilateralGammaLocal

_FEWEST_QUOTES, _MOST_STATES = 4, 600
_EXPIRIES, _STRIKES = 64, 30
_ITERATIONS, _TOLERANCE = 60, 3e-3
# bp, its variance, bn and its variance. The forward is infinite from bp = 1 on.
_LOWER, _UPPER = np.log([2e-4, 1e-7, 2e-4, 1e-7]), np.log([0.9, 50.0, 5.0, 50.0])
_TO_LOG_LAW = np.kron(np.eye(2), [[1.0, 0.0], [-2.0, 1.0]])
# For each quote: penalties on the step from node to node, and on the distance from the start.
_ROUGHNESS, _ANCHOR = 1e-3, 1e-4


def calibrate(model: str, targets: Targets, prior: Prior | None, options: Options) -> Solution:
    check_names(model, options, ("weights", "states"))
    weighting = choice(options, "weights", WEIGHTINGS)
    states = count(options, "states", STATES, FEWEST_STATES, _MOST_STATES)
    require_quotes(model, targets, _FEWEST_QUOTES)
    few = thin(targets, _EXPIRIES, _STRIKES)
    start = first_model(few, states)
    if (laws := carried_laws(prior, start, float(few.years[-1]))) is not None:
        start = replace(start, laws=laws)
    shape, best = fit_laws(start, few, weighting)
    return Solution(shape, shape.laws.size, best.iterations, best.converged)


def fit_laws(
    start: BilateralGammaLocal, targets: Targets, weighting: str
) -> tuple[BilateralGammaLocal, Minimum]:
    """The intervals, nodes and grid stay those of `start`."""
    price = QuotePricer(targets, start.breaks, start.nodes, start.grid)
    loss = QuoteLoss.of(targets, weighting)
    intervals, _, nodes = size = start.laws.shape
    to_log_laws = np.kron(np.eye(intervals), np.kron(_TO_LOG_LAW, np.eye(nodes)))
    lower, upper = (np.broadcast_to(limit[:, None], size).ravel() for limit in (_LOWER, _UPPER))
    origin = np.clip(np.linalg.solve(to_log_laws, np.log(start.laws).ravel()), lower, upper)
    mass = targets.weight.sum() / intervals
    roughness = np.sqrt(_ROUGHNESS * mass) * np.kron(np.eye(4 * intervals), np.diff(np.eye(nodes), axis=0))
    anchor = np.sqrt(_ANCHOR * mass) * np.eye(len(origin))

    def evaluate(point: FloatArray) -> Linearised:
        values, slopes = price((to_log_laws @ point).reshape(size))
        residuals = np.concatenate([loss.residuals(values), roughness @ point, anchor @ (point - origin)])
        return residuals, lambda: np.vstack(
            [loss.jacobian(values, slopes()) @ to_log_laws, roughness, anchor]
        )

    best = minimise(evaluate, origin, lower, upper, _ITERATIONS, _TOLERANCE, np.ones(len(origin)))
    return replace(start, laws=np.exp(to_log_laws @ best.point).reshape(size)), best
