"""Regularised minimum-entropy calibration (RMEMC), after Cont and Tankov and the thesis of Sioutis.

With no prior: weighted least squares, from several starts. With one: the same plus alpha times the relative
entropy of the jump rates to the prior's. The search sees a thinned chain; the report scores the whole one.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.discrepancy import penalised, regularise
from volstream.calibration.least_squares import Minimum, best_of
from volstream.calibration.levy.jump_rates import log_rates
from volstream.calibration.levy.objective import QuoteMisses, entropy_to
from volstream.calibration.levy.searches import MOST_STARTS, search_for
from volstream.calibration.options import check_names, choice, count, number
from volstream.calibration.problem import Options, Prior, Solution, Targets
from volstream.calibration.quote_loss import WEIGHTINGS, QuoteLoss, mid_vegas, require_quotes
from volstream.calibration.thinning import thin
from volstream.errors import FitError, InputError
from volstream.models.levy.fourier_model import FourierModel
from volstream.models.levy.vg_markov import VGMarkov

_OPTIONS = ("weights", "rule", "alpha", "starts", "expiries", "strikes", "max_iterations")
_RULES = ("discrepancy", "vega", "fixed")
_TOLERANCE = 3e-4
# A gain below this share of what the spreads allow is no gain.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, slots=True)
class _Settings:
    weights: str
    rule: str
    alpha: float
    starts: int
    expiries: int
    strikes: int
    max_iterations: int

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
            expiries=count(options, "expiries", 24 if model == "bg-forward" else 12, 1, 1000),
            strikes=count(options, "strikes", 20, 3, 10_000),
            max_iterations=count(options, "max_iterations", 150, 1, 1000),
        )


def calibrate(model: str, targets: Targets, prior: Prior | None, options: Options) -> Solution:
    settings = _Settings.of(model, options)
    few = thin(targets, settings.expiries, settings.strikes)
    search = search_for(model, few)
    require_quotes(model, few, len(search.coordinates.axes))
    misses = QuoteMisses(search.coordinates, few, QuoteLoss.of(few, settings.weights))
    if prior is not None and isinstance(prior.shape, FourierModel):
        start = search.point_near(prior.shape)
        if np.isfinite(misses(start)[0]).all():
            return _refit(misses, prior.shape, prior, start, settings)
    best = _free_fit(misses, search.starts[: settings.starts], settings)
    if best.loss == math.inf:
        raise FitError(f"{model} has no finite forward at vols as high as these quotes imply")
    notes = () if prior is None else ("the prior cannot price these expiries, and was not used",)
    shape = _calm_state_first(search.coordinates.model_at(best.point))
    return Solution(shape, len(best.point), best.iterations, best.converged, notes=notes)


def _free_fit(misses: QuoteMisses, starts: list[FloatArray], settings: _Settings) -> Minimum:
    box, negligible = misses.coordinates, _NEGLIGIBLE * misses.loss.spread_loss
    return best_of(
        misses, starts, box.lower, box.upper, settings.max_iterations, _TOLERANCE, box.scale, negligible
    )


def _refit(
    misses: QuoteMisses, earlier: FourierModel, prior: Prior, start: FloatArray, settings: _Settings
) -> Solution:
    box, targets = misses.coordinates, misses.targets
    entropy = entropy_to(log_rates(earlier).guided(prior.guidance, targets.years), box)
    if settings.rule == "discrepancy":
        free = _free_fit(misses, [start], settings)
        fit = regularise(
            misses, entropy, free, start, box.lower, box.upper, misses.loss.spread_loss, prior, box.scale
        )
    else:
        alpha = settings.alpha * (
            float(targets.weight @ mid_vegas(targets)) if settings.rule == "vega" else 1.0
        )
        loosened = alpha / prior.guidance.looseness
        fit = replace(
            penalised(misses, entropy, loosened, start, box.lower, box.upper, box.scale), alpha=alpha
        )
    return Solution(
        box.model_at(fit.point), len(start), fit.iterations, fit.converged, fit.alpha, fit.entropy
    )


def _calm_state_first(model: FourierModel) -> FourierModel:
    """The two states can swap names without changing a price. Readers expect state 1 to be the wild one."""
    if not isinstance(model, VGMarkov):
        return model
    first, second = model.states
    if first.sigma**2 + first.theta**2 * first.nu <= second.sigma**2 + second.theta**2 * second.nu:
        return model
    jumps = (second.sigma, second.nu, second.theta, first.sigma, first.nu, first.theta)
    return VGMarkov(*jumps, model.lambda10, model.lambda01, 1 - model.p)
