"""Fitting the Hermite expansion by damped Gauss-Newton steps, with its analytic gradient."""

from dataclasses import replace

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.hermite.objective import Objective
from volstream.calibration.least_squares import minimise
from volstream.calibration.options import check_names, choice, count
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.problem import Options, Prior, Solution, Targets
from volstream.calibration.quote_loss import QuoteLoss, require_quotes
from volstream.calibration.thinning import thin
from volstream.errors import FitError, InputError
from volstream.models.hermite.shape import MOST_ORDER, MOST_TERMS, Hermite
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage

_ORDERS = ("drift_order", "diffusion_order")  # -1 leaves the term out
_EXPIRIES, _STRIKES = 10, 20
# The repair leaves only calendar arbitrage, which comes of ripples in the tails. A dearer negative mass flattens them.
_STRICTNESSES = (1.0, 10.0, 100.0, 1000.0)


def calibrate(model: str, targets: Targets, prior: Prior | None, options: Options) -> Solution:
    check_names(model, options, (*_ORDERS, "terms", "weights"))
    drift, diffusion = (count(options, name, 2, -1, MOST_ORDER) + 1 for name in _ORDERS)
    terms, weighting = (
        count(options, "terms", 45, 2, MOST_TERMS),
        choice(options, "weights", ("price", "vega", "spread")),
    )
    require_quotes(model, targets, 2 + drift + diffusion)
    few = thin(targets, _EXPIRIES, _STRIKES)
    objective = Objective(few, QuoteLoss.of(few, weighting), drift, terms, float(targets.years[-1]))
    quotes = SmileQuotes.of(few, _STRIKES)
    black = np.append(
        np.log([np.median(quotes.width / np.sqrt(quotes.years)), 1.0]), np.zeros(drift + diffusion)
    )
    objective = replace(objective, unit=float(np.linalg.norm(objective(black)[0])))
    starts = [black]
    old = prior and prior.shape
    if isinstance(old, Hermite) and (len(old.a), len(old.b)) == (drift, diffusion):
        starts.append(objective.point(old))
    try:
        with np.errstate(all="ignore"):  # a trial step may make the expansion diverge, and is then refused
            return _search(objective, starts, targets.years)
    except InputError as error:
        raise FitError(str(error)) from None


def _search(objective: Objective, starts: list[FloatArray], years: FloatArray) -> Solution:
    """The first start is Black's model."""
    black, iterations = starts[0], 0
    reach = np.append([1.5, 5.0], np.full(len(black) - 2, 5.0))
    lower, upper = black - reach, black + reach
    powers = np.append(np.arange(objective.drift_terms), np.arange(len(black) - 2 - objective.drift_terms))
    scale = np.append([0.3, 1.0], 0.4 / 3.0**powers)
    point = min(
        starts,
        key=lambda start: np.nan_to_num(
            np.linalg.norm(objective(np.clip(start, lower, upper))[0]), nan=np.inf
        ),
    )
    for strictness in _STRICTNESSES:
        found = minimise(replace(objective, strictness=strictness), point, lower, upper, 60, 3e-3, scale)
        point, shape, iterations = found.point, objective.shape(found.point), iterations + found.iterations
        if find_arbitrage(shape, years).worst <= TOLERANCE:
            break
    return Solution(shape, len(point), iterations, found.converged, notes=(_describe(shape, years),))


def _describe(shape: Hermite, years: FloatArray) -> str:
    defects = [shape.defects(each) for each in years.tolist()]
    negative, mass, mean = np.array([(each.negative_mass, each.mass, each.mean) for each in defects]).T
    return (
        f"before its repair, the expansion has negative mass up to {negative.max():.2g}, "
        f"mass {mass.min():.4f} to {mass.max():.4f}, and mean {mean.min():.4f} to {mean.max():.4f} of the forward"
    )
