"""Fitting Carr and Pelts' two positive functions: the curvature of h, and the rise of tau."""

import numpy as np
from scipy.linalg import block_diag

from volstream.arrays import FloatArray
from volstream.calibration.least_squares import Linearised, minimise
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.problem import Prior, Solution
from volstream.models.parametric.carr_pelts import CarrPelts, LogConcaveLaw
from volstream.numerics.black import black_vega
from volstream.numerics.implied_vol import implied_deviations

_OUTER_KNOTS = 1.5 * np.sinh(np.arange(1, 13) / 6.5)
KNOTS = np.concatenate([-_OUTER_KNOTS[::-1], [0.0], _OUTER_KNOTS])
_PIECES = len(KNOTS) + 1
_LOG_CURVATURE_LIMIT = 8.0
# Steps in the log curvature, and kinks far more so, make spikes in the density. Stretching z and tau alike
# changes no price, so tau is held to the quotes' widths. All three are for each quote.
_STEP_WEIGHT, _KINK_WEIGHT, _GAUGE_WEIGHT = 1e-3, 0.05, 10.0
_LEAST_RISE = 1e-3  # of tau between expiries, as a share of its mean rate
_STEP = 1e-7


def fit_carr_pelts(quotes: SmileQuotes, prior: Prior | None) -> Solution:
    """The unknowns are the logs of the curvatures, and the rises of tau in units of each expiry's width."""
    rises = np.diff(quotes.width, prepend=0) / quotes.width
    least = _LEAST_RISE * np.diff(quotes.years, prepend=0) / quotes.years
    start = np.zeros(_PIECES)
    if prior is not None and isinstance(old := prior.shape, CarrPelts) and old.knots == tuple(KNOTS):
        start = np.log(old.curvatures)
    limit = np.full(_PIECES, _LOG_CURVATURE_LIMIT)
    found = minimise(
        lambda point: linearise(quotes, point),
        np.append(start, rises),
        np.append(-limit, least),
        np.append(limit, np.full(len(rises), 10.0)),
        iterations=100,
        tolerance=1e-3,
    )
    tau, curvatures = np.cumsum(found.point[_PIECES:] * quotes.width), np.exp(found.point[:_PIECES])
    shape = CarrPelts.from_parameters(
        {"years": quotes.years, "tau": tau, "knots": KNOTS, "curvatures": curvatures}
    )
    return Solution(shape, len(found.point), found.iterations, found.converged)


def linearise(quotes: SmileQuotes, point: FloatArray) -> Linearised:
    used = quotes.weight > 0
    owner, moneyness = np.nonzero(used)[0], np.exp(quotes.k[used])
    logs, sums = point[:_PIECES], np.tril(np.ones((len(quotes.width),) * 2) * quotes.width)
    law, taus = LogConcaveLaw(KNOTS, np.exp(logs)), sums @ point[_PIECES:]
    z, tau = law.solve(taus, owner, quotes.k[used]), taus[owner]
    values = law.time_value(z, tau, moneyness)
    deviations = np.ones(used.shape)
    deviations[used] = implied_deviations(
        np.clip(values, 1e-250, 0.999999 * np.minimum(moneyness, 1)), moneyness
    )
    here = quotes.residuals(deviations**2)[used]
    penalty, goal = _penalty(quotes, sums)

    def jacobian() -> FloatArray:
        per_deviation = (quotes.residuals((deviations * (1 + _STEP)) ** 2)[used] - here) / (
            _STEP * deviations[used]
        )
        per_value = per_deviation / black_vega(moneyness, deviations[used])
        nudged = (LogConcaveLaw(KNOTS, np.exp(logs + step)) for step in _STEP * np.eye(_PIECES))
        by_curvature = [(each.time_value(z, tau, moneyness) - values) / _STEP for each in nudged]
        by_rise = law.density(z + tau)[:, None] * sums[owner]
        return np.vstack([per_value[:, None] * np.column_stack([*by_curvature, by_rise]), penalty])

    return np.append(here, penalty @ point - goal), jacobian


def _penalty(quotes: SmileQuotes, sums: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A matrix, and what it should make of the point."""
    steps, kinks = (np.diff(np.eye(_PIECES), order, axis=0) for order in (1, 2))
    gauge = np.sqrt(_GAUGE_WEIGHT) * (sums / quotes.width[:, None]).mean(axis=0)
    matrix = block_diag(np.vstack([np.sqrt(_STEP_WEIGHT) * steps, np.sqrt(_KINK_WEIGHT) * kinks]), gauge)
    size = np.sqrt(quotes.weight.sum())
    return size * matrix, size * np.append(np.zeros(len(matrix) - 1), np.sqrt(_GAUGE_WEIGHT))
