"""Fitting the Hermite expansion by damped Gauss-Newton steps, with its analytic gradient."""

from dataclasses import replace

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.hermite.objective import Objective, Spreads
from volstream.calibration.least_squares import Minimum, best_of, sum_of_squares
from volstream.calibration.options import check_names, choice, count
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.problem import Options, Prior, Solution, Targets
from volstream.calibration.quote_loss import QuoteLoss, require_quotes
from volstream.calibration.thinning import thin
from volstream.errors import FitError, InputError
from volstream.models.hermite.shape import MOST_ORDER, MOST_TERMS, Hermite
from volstream.surface.arbitrage import TOLERANCE
from volstream.surface.shape import audit_maturities

_ORDERS = ("drift_order", "diffusion_order")  # -1 leaves the term out
_EXPIRIES, _STRIKES = 8, 20
# The repair leaves only calendar arbitrage. Each try adds the worst spreads of the last, and charges more.
_STRICTNESSES = (1.0, 5.0, 25.0, 125.0)
# From Black's model the search tends to a negative diffusion, where the series is ill-conditioned and it
# sticks. So it also starts from fat tails, and from a density that narrows with time: gamma, a and b.
_STARTS = ((1.0, (), ()), (3.0, (0.0, 0.0, 0.0), (0.1, 0.0, 0.05)), (1.0, (0.0, 0.6, 0.05), (0.1, 0.0, 0.05)))


def calibrate(model: str, targets: Targets, prior: Prior | None, options: Options) -> Solution:
    check_names(model, options, (*_ORDERS, "terms", "weights"))
    drift, diffusion = (count(options, name, 2, -1, MOST_ORDER) + 1 for name in _ORDERS)
    terms = count(options, "terms", 45, 2, MOST_TERMS)
    require_quotes(model, targets, 2 + drift + diffusion)
    few = thin(targets, _EXPIRIES, _STRIKES)
    loss = QuoteLoss.of(few, choice(options, "weights", ("price", "vega", "spread")))
    objective = Objective(few, loss, drift, terms, float(targets.years[-1]))
    quotes = SmileQuotes.of(few, _STRIKES)
    vol = np.median(quotes.width / np.sqrt(quotes.years))
    starts = [
        np.concatenate([np.log([vol, gamma]), _padded(a, drift), _padded(b, diffusion)])
        for gamma, a, b in _STARTS
    ]
    black = starts[0]
    objective = replace(objective, unit=float(np.linalg.norm(objective(black)[0])))
    try:
        with np.errstate(all="ignore"):  # a trial step may make the expansion diverge, and is then refused
            old = prior and prior.shape
            if isinstance(old, Hermite) and (len(old.a), len(old.b)) == (drift, diffusion):
                carried = objective.point(old)
                starts = [carried] if sum_of_squares(objective(carried)[0]) < objective.unit**2 else starts
            return _search(objective, starts, black, targets.years)
    except InputError as error:
        raise FitError(str(error)) from None


def _padded(values: tuple[float, ...], length: int) -> FloatArray:
    return np.append(values, np.zeros(length))[:length]


def _search(objective: Objective, starts: list[FloatArray], black: FloatArray, years: FloatArray) -> Solution:
    iterations = 0
    for strictness in _STRICTNESSES:
        found = _descend(replace(objective, strictness=strictness), starts, black)
        starts, shape, iterations = [found.point], objective.shape(found.point), iterations + found.iterations
        if not (broken := _broken_spreads(shape, years)):
            break
        objective = replace(objective, spreads=(*objective.spreads, *broken))
    return Solution(shape, len(black), iterations, found.converged, notes=(_describe(shape, years),))


def _descend(objective: Objective, starts: list[FloatArray], black: FloatArray) -> Minimum:
    reach = np.append(1.5, np.full(len(black) - 1, 5.0))
    powers = np.append(np.arange(objective.drift_terms), np.arange(len(black) - 2 - objective.drift_terms))
    scale = np.append([0.3, 1.0], 0.4 / 3.0**powers)
    return best_of(objective, starts, black - reach, black + reach, 50, 5e-3, scale, trial_iterations=7)


def _broken_spreads(shape: Hermite, years: FloatArray) -> list[Spreads]:
    """The worst, the first and the last of the pairs of maturities that the audit finds out of order."""
    maturities = audit_maturities(years)
    moneyness, values = shape.audit_table(years)
    falls = -np.diff(values, axis=0)
    broken = np.flatnonzero(falls.max(axis=1) > TOLERANCE)
    chosen = np.unique([broken[0], np.argmax(falls.max(axis=1)), broken[-1]]) if len(broken) else broken
    near = [np.convolve(falls[each] > TOLERANCE, np.ones(7), "same") > 0 for each in chosen]
    return [
        Spreads(maturities[each : each + 2], moneyness[own]) for each, own in zip(chosen, near, strict=True)
    ]


def _describe(shape: Hermite, years: FloatArray) -> str:
    defects = [shape.defects(each) for each in years.tolist()]
    negative, mass, mean = np.array([(each.negative_mass, each.mass, each.mean) for each in defects]).T
    return (
        f"before its repair, the expansion has negative mass up to {negative.max():.2g}, "
        f"mass {mass.min():.4f} to {mass.max():.4f}, "
        f"and mean {mean.min():.4f} to {mean.max():.4f} of the forward"
    )
