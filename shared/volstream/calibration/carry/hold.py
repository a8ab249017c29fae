"""Holding the carry to the previous fit's, so that it does not swing with the noise in the quotes.

The previous values pull on this fit's as observations would, the less the older they are and the more the
quotes contradict them. Errors stay those of the present quotes: the same quotes seen twice are no surer.
"""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.carry.model import SPOT, Model
from volstream.market.carry import Carry
from volstream.market.chain import Chain
from volstream.market.clock import years_between

_WEIGHT = 4.0  # of the previous fit, against this one's one
# How far each may move in a year: the log spot beside the quoted one, the rate, the borrow, a dividend's log
_SPOT_DRIFT, _RATE_DRIFT, _BORROW_DRIFT, _DIVIDEND_DRIFT = 0.3, 0.01, 0.05, 0.5
_SAME_YEARS = 1e-9


def held(
    model: Model, unknowns: FloatArray, covariance: FloatArray, chain: Chain, prior: Carry
) -> FloatArray:
    elapsed, values = years_between(prior.time, chain.time), model.values(unknowns)
    new, old = _matches(model.years, prior.years - elapsed)
    borrows = unknowns[model.rate_at] + np.log(values.risky / values.forwards) / model.years
    years = model.years[new]
    implied = [each for each in prior.dividends if each.implied]
    now, then = _matches(
        model.schedule.years, np.array([years_between(chain.time, each.ex_time) for each in implied])
    )
    amounts, errors = (
        np.array([getattr(each, name) for each in implied])[then] for name in ("amount", "error")
    )
    # The place among the unknowns, the gap to the previous value, its error, and its drift
    rates = (
        model.rate_at.start + new,
        prior.rates[old] - unknowns[model.rate_at][new],
        prior.rate_errors[old],
        _RATE_DRIFT,
    )
    groups = [rates]
    if model.futures is None:
        spot = prior.spot * (chain.spot / prior.quoted_spot if chain.spot and prior.quoted_spot else 1.0)
        drifts = (_BORROW_DRIFT + 5 * np.abs(prior.borrows[old])) * years
        groups += [
            (
                np.array([SPOT]),
                np.log([spot]) - unknowns[SPOT],
                np.array([prior.spot_error / prior.spot]),
                _SPOT_DRIFT,
            ),
            (
                model.borrow_at.start + new,
                (prior.borrows[old] - borrows[new]) * years,
                prior.borrow_errors[old] * years,
                drifts,
            ),
            (
                model.dividend_at.start + now,
                amounts - unknowns[model.dividend_at][now],
                errors,
                _DIVIDEND_DRIFT * amounts,
            ),
        ]
    places, gaps = (np.concatenate([group[part] for group in groups]) for part in (0, 1))
    own = covariance[places, places]
    variances = np.concatenate(
        [error**2 * len(error) / _WEIGHT + drift**2 * elapsed for _, _, error, drift in groups]
    )
    expected = own + np.concatenate([error**2 + drift**2 * elapsed for _, _, error, drift in groups]) + 1e-20
    variances = (variances + 1e-20) * (1 + (gaps**2 / (2 * expected)) ** 3)
    return unknowns + covariance[:, places] @ np.linalg.solve(
        covariance[np.ix_(places, places)] + np.diag(variances), gaps
    )


def _matches(new: FloatArray, old: FloatArray) -> tuple[np.ndarray, ...]:
    return np.nonzero(np.abs(new[:, None] - old) < _SAME_YEARS)
