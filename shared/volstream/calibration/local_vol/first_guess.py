"""Where the search starts: the previous fit, or the model's own equation solved for the variance."""

import numpy as np
from scipy.ndimage import median_filter

from volstream.arrays import FloatArray
from volstream.calibration.local_vol.smile import Smile
from volstream.calibration.problem import Prior
from volstream.models.local_vol.mesh import Profile
from volstream.models.local_vol.shape import DiffusionModel, PiecewiseModel
from volstream.models.local_vol.variance import Form
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.total_variance import dupire_variance

_MOST_STRIKES = 15
# Differences of real quotes are wild. A guess stays this near to the mean implied variance, as a factor.
_LEAST, _MOST = 0.1, 10.0


def book_guess(
    kind: type[PiecewiseModel],
    form: Form,
    smile: Smile,
    start: Profile,
    years: float,
    step_years: float,
    knots: FloatArray,
) -> FloatArray:
    """Log variances. Strikes at which the differences give none take their neighbours'."""
    chosen = np.unique(np.linspace(0, smile.quoted - 1, _MOST_STRIKES).round().astype(int))
    points, mids, totals = smile.strikes[chosen], smile.mids[chosen], smile.deviations[chosen] ** 2
    moneyness, before = np.exp(points), np.maximum(start.at(points), 0.0)
    growth = (totals - np.nan_to_num(implied_deviations(before, moneyness)) ** 2) / step_years
    variances = growth
    if len(points) > 2 and issubclass(kind, DiffusionModel):
        variances = dupire_variance(
            points, (totals, np.gradient(totals, points), _bend(totals, points)), growth
        )
    elif len(points) > 2:
        density = _bend(mids + np.maximum(1 - moneyness, 0), moneyness)
        variances = 2 * (mids - before) / (step_years * moneyness**2 * np.where(density > 0, density, np.nan))
    typical, is_known = totals / years, variances > 0
    ratios = np.log(np.clip(variances[is_known] / typical[is_known], _LEAST, _MOST))
    guess = np.interp(knots, points, np.log(typical))
    if is_known.any():
        guess += np.interp(knots, points[is_known], median_filter(ratios, 3, mode="nearest"))
    return guess + 2 * knots * (form is Form.NORMAL_VARIANCE)


def carried_guess(
    prior: Prior | None, form: Form, years: float, step_years: float, knots: FloatArray
) -> FloatArray | None:
    """The log of the prior's mean variance over the same dates, moved as the filter advises."""
    if prior is None or not isinstance(prior.shape, PiecewiseModel) or prior.shape.curves[0].form is not form:
        return None
    ends = np.concatenate([[0.0], prior.shape.years[:-1], [np.inf]])
    start, end = prior.maturities(np.array([years - step_years, years]))
    shares = np.diff(np.clip(ends, start, end)) / step_years
    mean = sum(
        shares[each] * prior.shape.curves[each].variance(knots[:, None])[:, 0]
        for each in np.flatnonzero(shares)
    )
    return np.log(mean) + prior.guidance.shift(years, knots)


def _bend(values: FloatArray, points: FloatArray) -> FloatArray:
    """Second differences. Each end takes its neighbour's."""
    return np.pad(2 * np.diff(np.diff(values) / np.diff(points)) / (points[2:] - points[:-2]), 1, mode="edge")
