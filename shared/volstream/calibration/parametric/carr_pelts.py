"""Fitting Carr and Pelts' two positive functions: the curvature of h, and the rise of tau."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.least_squares import Linearised, minimise
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.problem import Prior, Solution
from volstream.models.parametric.carr_pelts import CarrPelts, LogConcaveLaw
from volstream.numerics.black import black_vega
from volstream.numerics.implied_vol import implied_deviations

_OUTER_KNOTS = np.array([0.25, 0.5, 0.8, 1.1, 1.5, 2.0, 2.6])
KNOTS = np.concatenate([-_OUTER_KNOTS[::-1], [0.0], _OUTER_KNOTS])
_PIECES = len(KNOTS) + 1
_LOG_CURVATURE_LIMIT = 8.0
# Neighbouring curvatures are drawn together. Stretching z and tau alike changes no price, so one is held to
# the quotes.
_SMOOTHING, _GAUGE = 1.0, 30.0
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
    penalty = np.zeros((_PIECES, len(point)))
    penalty[1:, :_PIECES] = _SMOOTHING * np.diff(np.eye(_PIECES), axis=0)
    penalty[0, _PIECES:] = _GAUGE * (sums / quotes.width[:, None]).mean(axis=0)

    def jacobian() -> FloatArray:
        per_deviation = (quotes.residuals((deviations * (1 + _STEP)) ** 2)[used] - here) / (
            _STEP * deviations[used]
        )
        per_value = per_deviation / black_vega(moneyness, deviations[used])
        nudged = (LogConcaveLaw(KNOTS, np.exp(logs + step)) for step in _STEP * np.eye(_PIECES))
        by_curvature = [(each.time_value(z, tau, moneyness) - values) / _STEP for each in nudged]
        by_rise = law.density(z + tau)[:, None] * sums[owner]
        return np.vstack([per_value[:, None] * np.column_stack([*by_curvature, by_rise]), penalty])

    return np.append(here, penalty @ point - _GAUGE * np.eye(_PIECES)[0]), jacobian
