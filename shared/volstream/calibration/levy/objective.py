"""The two parts of what a fit minimises, each as residuals with a Jacobian."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.discrepancy import entropy_residuals
from volstream.calibration.least_squares import Evaluate, Linearised, by_differences
from volstream.calibration.levy.coordinates import Coordinates
from volstream.calibration.levy.jump_rates import LogRates, log_rates
from volstream.calibration.problem import Targets
from volstream.calibration.quote_loss import QuoteLoss
from volstream.errors import InputError
from volstream.numerics.fourier.contour import Inversion

# Far inside any spread, at two thirds of the cost of a published price.
_TOLERANCE = 1e-8
# A fitted model must have a forward well past the chain's last expiry.
_LEAST_HORIZON_YEARS, _HORIZON_OVER_LAST_EXPIRY = 3.0, 2.0


@dataclass(frozen=True, slots=True, eq=False)
class QuoteMisses:
    """An `Evaluate`. The Jacobian is exact: the cumulant's own gradient, integrated on the same contour."""

    coordinates: Coordinates[Any]
    targets: Targets
    loss: QuoteLoss

    def __call__(self, point: FloatArray) -> Linearised:
        targets = self.targets
        try:
            model = self.coordinates.model_at(point)
        except InputError:
            return _nowhere(len(targets))
        if model.horizon_years <= max(_LEAST_HORIZON_YEARS, _HORIZON_OVER_LAST_EXPIRY * targets.years[-1]):
            return _nowhere(len(targets))
        inversion = Inversion(model, targets.years, targets.starts, targets.moneyness, _TOLERANCE)

        def jacobian() -> FloatArray:
            slopes = inversion.slopes(model.cumulant_gradient) * self.coordinates.slopes_at(point)
            return self.loss.jacobian(inversion.values, slopes)

        return self.loss.residuals(inversion.values), jacobian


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


def _nowhere(count: int) -> Linearised:
    residuals = np.full(count, np.nan)
    return residuals, lambda: residuals[:, None]
