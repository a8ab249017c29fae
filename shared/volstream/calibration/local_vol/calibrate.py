"""The bootstrap: each expiry's curve is fitted from the prices that the earlier curves leave."""

from typing import cast

import numpy as np

from volstream.calibration.local_vol.first_guess import book_guess, carried_guess
from volstream.calibration.local_vol.smile import smile_of, spread_knots
from volstream.calibration.local_vol.term import Fitted, Term
from volstream.calibration.options import check_names, choice, count, number
from volstream.calibration.problem import Options, Prior, Solution, Targets
from volstream.errors import FitError
from volstream.models.local_vol.mesh import PAYOFF
from volstream.models.local_vol.shape import MOST_EXPIRIES, STEEPEST_WING, WING_SLOPE, PiecewiseModel
from volstream.models.registry import shape_class

SOLVERS = ("auto", "roots", "least-squares")
_KNOTS, _MOST_KNOTS = 28, 44


def calibrate(model: str, targets: Targets, prior: Prior | None, options: Options) -> Solution:
    kind = cast(type[PiecewiseModel], shape_class(model))
    check_names(model, options, ("shape", "solver", "knots", "wing_slope"))
    form, solver = kind.FORMS[choice(options, "shape", list(kind.FORMS))], choice(options, "solver", SOLVERS)
    most_knots = count(options, "knots", _KNOTS, 2, _MOST_KNOTS)
    wing_slope = number(options, "wing_slope", WING_SLOPE, 0.0, STEEPEST_WING)
    if len(targets.years) > MOST_EXPIRIES:
        raise FitError(f"{model} takes at most {MOST_EXPIRIES} expiries, and found {len(targets.years)}")
    ends, profiles, fits, roots = [0.0], [PAYOFF], [], 0
    for expiry, years in enumerate(targets.years.tolist()):
        smile = smile_of(targets, expiry)
        if not smile.quoted:
            continue
        term = Term(smile, profiles[-1], years, years - ends[-1], form, kind.CLOCK, wing_slope)
        fitted = (
            None if solver == "least-squares" else _root(kind, term, prior, most_knots, solver == "roots")
        )
        roots += fitted is not None
        fits.append(fitted or _least_squares(kind, term, prior, most_knots))
        ends.append(years)
        profiles.append(fits[-1].end)
    if not fits:
        raise FitError(f"{model} needs a quote whose mid implies a vol, and found none")
    return Solution(
        shape=kind(np.array(ends[1:]), tuple(fitted.curve for fitted in fits), tuple(profiles)),
        parameter_count=sum(len(fitted.curve.knots) for fitted in fits),
        iterations=sum(fitted.iterations for fitted in fits),
        converged=all(fitted.converged for fitted in fits),
        notes=(f"{roots} of {len(fits)} expiries meet their mids exactly, by root finding",) if roots else (),
    )


def _root(
    kind: type[PiecewiseModel], term: Term, prior: Prior | None, most_knots: int, insist: bool
) -> Fitted | None:
    """The curve through every mid. Unless the user insists, it must also leave the asks within reach."""
    smile = term.smile
    if smile.quoted > most_knots:
        obstacle = f"it has {smile.quoted} strikes, and at most {most_knots} knots"
    elif not term.mids_are_attainable():
        obstacle = "its mids hold arbitrage"
    else:
        guess = carried_guess(prior, term.form, term.years, term.step_years, smile.strikes)
        if guess is None:
            guess = book_guess(kind, term.form, smile, term.start, term.years, term.step_years, smile.strikes)
        fitted = term.find_root(guess)
        if fitted.converged and (insist or (fitted.end.at(smile.points) <= smile.goal)[smile.quoted :].all()):
            return fitted
        obstacle = "no positive variance was found that meets its mids"
    if insist:
        raise FitError(
            f"{kind.NAME} finds no root for the expiry in {365 * term.years:.1f} days, as {obstacle}: "
            "use the solver auto or least-squares"
        )
    return None


def _least_squares(kind: type[PiecewiseModel], term: Term, prior: Prior | None, most_knots: int) -> Fitted:
    knots = spread_knots(term.smile, most_knots)
    carried = carried_guess(prior, term.form, term.years, term.step_years, knots)
    if prior is not None and carried is not None:
        return term.least_squares(knots, carried, prior_weight=1 / prior.guidance.looseness)
    guess = book_guess(kind, term.form, term.smile, term.start, term.years, term.step_years, knots)
    return term.least_squares(knots, guess, prior_weight=0.0)
