"""Mazzoni's rivals, fitted as he fits them: one set of parameters for all expiries, to the vols."""

from collections.abc import Callable

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.least_squares import by_differences, minimise
from volstream.calibration.problem import Targets
from volstream.calibration.quote_loss import require_quotes
from volstream.calibration.thinning import thin
from volstream.models.hermite.gatheral_wang import GatheralWang
from volstream.models.parametric.sabr import SABR
from volstream.numerics.implied_vol import implied_deviations

# Total variance, of a point, years and k
Formula = Callable[[FloatArray, FloatArray, FloatArray], FloatArray]


def fit_gatheral_wang(targets: Targets) -> GatheralWang:
    def shape(point: FloatArray) -> GatheralWang:
        return GatheralWang.from_parameters(
            dict(zip(("a", "b", "rho", "m", "delta"), point.tolist(), strict=True))
        )

    def formula(point: FloatArray, years: FloatArray, k: FloatArray) -> FloatArray:
        return shape(point).total_variance(years, k)

    box = [(0.02, -5, 10), (0.1, 0, 50), (-0.5, -0.999, 0.999), (0.1, -5, 5), (0.2, 0, 50)]
    return shape(_fit_vols("the SVI local vol", formula, targets, box))


def fit_one_sabr(targets: Targets) -> SABR:
    """With beta = 1."""

    def formula(point: FloatArray, years: FloatArray, k: FloatArray) -> FloatArray:
        return SABR.formula(np.insert(point, 1, 1.0), years, k)

    alpha, rho, nu = _fit_vols("SABR", formula, targets, [(0.3, 1e-3, 10), (-0.3, -0.999, 0.999), (1, 0, 20)])
    return SABR.from_parameters({"alpha": alpha, "rho": rho, "nu": nu})


def _fit_vols(
    name: str, formula: Formula, targets: Targets, box: list[tuple[float, float, float]]
) -> FloatArray:
    """`box` has each parameter's start and bounds."""
    require_quotes(name, targets, len(box))
    few = thin(targets.select(implied_deviations(targets.bid, targets.moneyness) > 0), None, 20)
    years, k = np.repeat(few.years, np.diff(few.starts)), np.log(few.moneyness)
    goal, scale = implied_deviations(few.mid, few.moneyness), np.sqrt(few.weight / years)

    def residuals(point: FloatArray) -> FloatArray:
        return np.nan_to_num(np.sqrt(np.maximum(formula(point, years, k), 0)) - goal) * scale

    start, lower, upper = np.array(box, dtype=np.float64).T
    return minimise(by_differences(residuals, upper), start, lower, upper, iterations=200).point
