"""The two parts of what a fit minimises, each as residuals with a Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.discrepancy import entropy_residuals
from volstream.calibration.least_squares import Evaluate, Linearised, Minimum, by_differences
from volstream.calibration.levy.calendar_order import Watch, shortfall_slopes, shortfalls
from volstream.calibration.levy.coordinates import Coordinates
from volstream.calibration.levy.jump_rates import LogRates, log_rates
from volstream.calibration.problem import Targets
from volstream.calibration.quote_loss import MID_NOISE, QuoteLoss
from volstream.errors import InputError
from volstream.numerics.fourier.contour import Inversion

# Far inside any spread, at two thirds of the cost of a published price.
_TOLERANCE = 1e-8
_WING_TOLERANCE = 1e-10
# The root-mean-square and the mean price error of a refit, over those of the free fit.
_MOST_PRICE_ERROR = 1.08
# A fitted model must have a forward well past the chain's last expiry.
_LEAST_HORIZON_YEARS, _HORIZON_OVER_LAST_EXPIRY = 3.0, 2.0


@dataclass(frozen=True, slots=True, eq=False)
class QuoteMisses:
    """An `Evaluate`. The Jacobian is exact: the cumulant's own gradient, integrated on the same contour."""

    coordinates: Coordinates[Any]
    targets: Targets
    loss: QuoteLoss
    watch: Watch | None = None
    watch_weight: float = 0.0

    def __call__(self, point: FloatArray) -> Linearised:
        try:
            model = self.coordinates.model_at(point)
        except InputError:
            return _nowhere()
        if model.horizon_years <= max(
            _LEAST_HORIZON_YEARS, _HORIZON_OVER_LAST_EXPIRY * self.targets.years[-1]
        ):
            return _nowhere()
        quotes = Inversion(model, self.targets.years, self.targets.starts, self.targets.moneyness, _TOLERANCE)
        residuals = self.loss.residuals(quotes.values)
        watched = self.watch and Inversion(model, *self.watch.layout(), _WING_TOLERANCE)
        if watched:
            residuals = np.append(residuals, self.watch_weight * shortfalls(watched.values))

        def jacobian() -> FloatArray:
            slopes = self.loss.jacobian(quotes.values, quotes.slopes(model.cumulant_gradient))
            if watched:
                extra = shortfall_slopes(watched.values, watched.slopes(model.cumulant_gradient))
                slopes = np.vstack([slopes, self.watch_weight * extra])
            return slopes * self.coordinates.slopes_at(point)

        return residuals, jacobian


def joint_error(misses: QuoteMisses, minimum: Minimum) -> float:
    """The weighted error times the price RMSE, by which local minima are ranked.

    Two of nearly equal loss can be far apart in price. By loss alone, fits would flip between them.
    """
    if minimum.loss == np.inf:
        return np.inf
    return float(np.sqrt(minimum.loss) * _price_errors(misses, minimum.residuals)[0])


def price_room_used(misses: QuoteMisses, free: Minimum) -> Callable[[FloatArray], float]:
    """The weights favour cheap options, so a prior could cost little loss and yet much in price."""
    least = _price_errors(misses, free.residuals)
    noise = _price_errors(misses, MID_NOISE * misses.targets.half_spread * misses.loss.scale)
    room = _MOST_PRICE_ERROR * np.maximum(least, noise) - least
    return lambda point: float(((_price_errors(misses, misses(point)[0]) - least) / room).max())


def _price_errors(misses: QuoteMisses, residuals: FloatArray) -> FloatArray:
    """Their root mean square and their mean, each up to a constant factor."""
    targets = misses.targets
    shares, errors = targets.weight * (targets.bid > 0), residuals[: len(targets)] / misses.loss.scale
    return np.array([np.sqrt(shares @ errors**2), shares @ np.abs(errors)])


def entropy_to(prior: LogRates, coordinates: Coordinates[Any]) -> Evaluate:
    earlier = prior.flat()

    def logs(point: FloatArray) -> FloatArray:
        try:
            return log_rates(coordinates.model_at(point)).flat()
        except InputError:
            return np.full(len(earlier), np.nan)

    def evaluate(point: FloatArray) -> Linearised:
        rates, rate_slopes = by_differences(logs, coordinates.upper)(point)
        residuals, slopes = entropy_residuals(rates, earlier)
        return residuals, lambda: slopes[:, None] * rate_slopes()

    return evaluate


def _nowhere() -> Linearised:
    return np.full(1, np.nan), lambda: np.full((1, 1), np.nan)
