"""Regularised minimum-entropy calibration (RMEMC), after Cont and Tankov and the thesis of Sioutis.

With no prior: weighted least squares, from several starts. With one: the same plus alpha times the relative
entropy of the jump rates to the prior's. The search sees a thinned chain; the report scores the whole one.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.discrepancy import Regularised, penalised, regularise
from volstream.calibration.least_squares import Minimum, best_of
from volstream.calibration.levy.calendar_order import Watch
from volstream.calibration.levy.jump_rates import log_rates
from volstream.calibration.levy.objective import QuoteMisses, entropy_to, joint_error, price_room_used
from volstream.calibration.levy.searches import MOST_STARTS, search_for
from volstream.calibration.options import check_names, choice, count, number
from volstream.calibration.problem import Options, Prior, Solution, Targets
from volstream.calibration.quote_loss import WEIGHTINGS, QuoteLoss, mid_vegas, require_quotes
from volstream.calibration.thinning import SHORTEST_RUN, thin
from volstream.errors import FitError, InputError
from volstream.models.levy.fourier_model import FourierModel
from volstream.models.levy.vg_markov import VGMarkov

_OPTIONS = ("weights", "rule", "alpha", "starts", "expiries", "strikes", "max_iterations")
_RULES = ("discrepancy", "vega", "fixed")
_TOLERANCE = 3e-4
# A gain below this share of what the spreads allow is no gain.
_NEGLIGIBLE = 1e-3
_TRIAL_STEPS = 15
_NOT_MARTINGALES = ("vgsa", "vg-markov")
_WATCH_ROUNDS, _WATCH_WEIGHT = 6, 0.01


@dataclass(frozen=True, slots=True)
class _Settings:
    weights: str
    rule: str
    alpha: float
    starts: int
    expiries: int
    strikes: int
    max_iterations: int
    ranks_by_price: bool

    @classmethod
    def of(cls, model: str, options: Options) -> Self:
        check_names(model, options, _OPTIONS)
        rule = choice({"rule": "fixed", **options} if "alpha" in options else options, "rule", _RULES)
        if rule == "discrepancy" and "alpha" in options:
            raise InputError(
                "the discrepancy rule finds alpha itself: leave out alpha, or choose another rule"
            )
        return cls(
            weights=choice(options, "weights", WEIGHTINGS),
            rule=rule,
            alpha=number(options, "alpha", 1.0, 0.0, 1e12),
            starts=count(options, "starts", MOST_STARTS, 1, MOST_STARTS),
            expiries=count(options, "expiries", 24 if model == "bg-forward" else 14, 1, 1000),
            strikes=count(options, "strikes", 40, 3, 10_000),
            max_iterations=count(options, "max_iterations", 150, 1, 1000),
            # Its slow and its fast clock tie in loss. The minima of vg-markov are steadier by loss alone.
            ranks_by_price=model == "vgsa",
        )


def calibrate(model: str, targets: Targets, prior: Prior | None, options: Options) -> Solution:
    settings = _Settings.of(model, options)
    few = thin(targets, settings.expiries, settings.strikes, SHORTEST_RUN)
    search = search_for(model, few)
    require_quotes(model, few, len(search.coordinates.axes))
    misses = QuoteMisses(search.coordinates, few, QuoteLoss.of(few, settings.weights))
    starts, notes = search.starts[: settings.starts], list[str]()
    if prior is not None and isinstance(prior.shape, FourierModel):
        start = search.point_near(prior.shape)
        if np.isfinite(misses(start)[0]).all():
            starts = [start]
        else:
            prior, notes = None, ["the prior cannot price these expiries, and was not used"]
    fit = _fit(misses, starts, prior, settings)
    if fit.loss == math.inf:
        raise FitError(f"{model} has no finite forward at vols as high as these quotes imply")
    if model in _NOT_MARTINGALES:
        free_of_order, fit = fit, _keep_calendar_order(fit, misses, targets.years, prior, settings)
        if fit is not free_of_order:
            notes.append("the closest fit broke calendar order, and was made again with a penalty on that")
    shape = search.coordinates.model_at(fit.point)
    return Solution(
        shape=shape if prior else _calm_state_first(shape),
        parameter_count=len(fit.point),
        iterations=fit.iterations,
        converged=fit.converged,
        entropy_weight=fit.alpha,
        entropy=fit.entropy if prior else None,
        notes=tuple(notes),
    )


def _fit(
    misses: QuoteMisses, starts: list[FloatArray], prior: Prior | None, settings: _Settings
) -> Regularised:
    box, targets, spread_loss = misses.coordinates, misses.targets, misses.loss.spread_loss

    def free_fit() -> Minimum:
        steps, negligible = settings.max_iterations, _NEGLIGIBLE * spread_loss
        rank = partial(joint_error, misses) if settings.ranks_by_price else None
        return best_of(
            misses, starts, box.lower, box.upper, steps, _TOLERANCE, box.scale, negligible, _TRIAL_STEPS, rank
        )

    if prior is None:
        free = free_fit()
        return Regularised(free.point, None, free.loss, 0.0, free.iterations, free.converged)
    entropy = entropy_to(log_rates(prior.shape).guided(prior.guidance, targets.years), box)
    if settings.rule == "discrepancy":
        free = free_fit()
        room = price_room_used(misses, free)
        return regularise(
            misses, entropy, free, starts[0], box.lower, box.upper, spread_loss, prior, box.scale, room
        )
    alpha = settings.alpha * (float(targets.weight @ mid_vegas(targets)) if settings.rule == "vega" else 1.0)
    loosened = alpha / prior.guidance.looseness
    fit = penalised(
        misses, entropy, loosened, starts[0], box.lower, box.upper, box.scale, settings.max_iterations
    )
    return replace(fit, alpha=alpha)


def _keep_calendar_order(
    fit: Regularised, misses: QuoteMisses, years: FloatArray, prior: Prior | None, settings: _Settings
) -> Regularised:
    box = misses.coordinates
    watch = Watch.around(box.model_at(fit.point), years)
    weight = _WATCH_WEIGHT * math.sqrt(fit.loss + misses.loss.spread_loss)
    for _ in range(_WATCH_ROUNDS):
        if (wider := watch.widened(box.model_at(fit.point))) is None:
            break
        watch, weight = wider, 5 * weight
        again = _fit(replace(misses, watch=watch, watch_weight=weight), [fit.point], prior, settings)
        fit = replace(again, iterations=fit.iterations + again.iterations)
    return fit


def _calm_state_first(model: FourierModel) -> FourierModel:
    """The two states can swap names without changing a price. Readers expect state 1 to be the wild one."""
    if not isinstance(model, VGMarkov):
        return model
    first, second = model.states
    if first.sigma**2 + first.theta**2 * first.nu <= second.sigma**2 + second.theta**2 * second.nu:
        return model
    jumps = (second.sigma, second.nu, second.theta, first.sigma, first.nu, first.theta)
    return VGMarkov(*jumps, model.lambda10, model.lambda01, 1 - model.p)
