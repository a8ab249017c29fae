"""Holding the carry to the previous fit's, so that it does not swing with the noise in the quotes.

The previous values pull on this fit's as observations would, the less the older they are and the more the
quotes contradict them. Errors stay those of the present quotes: the same quotes seen twice are no surer.
"""

import math

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.carry.model import SPOT, Model
from volstream.compiled import kernel
from volstream.market.carry import Carry
from volstream.market.chain import Chain
from volstream.market.clock import years_between
from volstream.numerics.cholesky import factorise, substitute

_WEIGHT = 4.0  # of the previous fit, against this one's one
# How far each may move in a year: the log spot beside the quoted one, the rate, the borrow, a dividend's log
_SPOT_DRIFT, _RATE_DRIFT, _BORROW_DRIFT, _DIVIDEND_DRIFT = 0.3, 0.01, 0.05, 0.5
_SAME_YEARS = 1e-9

# An unknown's place, the gap to its previous value, that value's error, and its drift
_Pull = tuple[int, float, float, float]


def held(
    model: Model, unknowns: FloatArray, covariance: FloatArray, chain: Chain, prior: Carry
) -> FloatArray:
    elapsed, values = years_between(prior.time, chain.time), model.values(unknowns)
    now, years, count = unknowns.tolist(), model.years.tolist(), len(model.years)
    rates: list[_Pull] = []
    borrows: list[_Pull] = []
    for new, old in _matches(model.years, prior.years - elapsed):
        rate, was, span = model.rate_at.start + new, prior.borrows[old], years[new]
        rates.append((rate, prior.rates[old] - now[rate], prior.rate_errors[old], _RATE_DRIFT))
        gap = (was - now[rate]) * span - math.log(values.risky[new] / values.forwards[new])
        borrows.append(
            (rate + count, gap, prior.borrow_errors[old] * span, (_BORROW_DRIFT + 5 * abs(was)) * span)
        )
    groups = [rates]
    if model.futures is None:
        spot = prior.spot * (chain.spot / prior.quoted_spot if chain.spot and prior.quoted_spot else 1.0)
        spots = [(SPOT, math.log(spot) - now[SPOT], prior.spot_error / prior.spot, _SPOT_DRIFT)]
        groups += [spots, borrows, _dividends(model, now, chain, prior)]
    table = np.array([(*pull, len(group)) for group in groups for pull in group], np.float64).reshape(-1, 5)
    return _pulled(unknowns, covariance, table[:, 0].astype(np.int64), table, elapsed)


def _dividends(model: Model, now: list[float], chain: Chain, prior: Carry) -> list[_Pull]:
    if not (implied := [each for each in prior.dividends if each.implied]):
        return []
    pulls, years = [], np.array([years_between(chain.time, each.ex_time) for each in implied])
    for new, old in _matches(model.schedule.years, years):
        place, was = model.dividend_at.start + new, implied[old]
        pulls.append((place, was.amount - now[place], was.error, _DIVIDEND_DRIFT * was.amount))
    return pulls


@kernel
def _pulled(
    unknowns: FloatArray, covariance: FloatArray, places: IntArray, table: FloatArray, elapsed: float
) -> FloatArray:
    """A row of the table is a pull, and then the number of its kind, which share one say."""
    system, gaps = np.empty((len(places), len(places))), np.empty(len(places))
    for row in range(len(places)):
        gaps[row], square, drift = table[row, 1], table[row, 2] ** 2, table[row, 3] ** 2 * elapsed + 1e-20
        for column in range(row + 1):
            system[row, column] = covariance[places[row], places[column]]
        surprise = gaps[row] ** 2 / (2 * (system[row, row] + square + drift))
        system[row, row] += (square * table[row, 4] / _WEIGHT + drift) * (1 + surprise**3)
    factorise(system)
    substitute(system, gaps)
    result = unknowns.copy()
    for row in range(len(places)):
        for place in range(len(result)):
            result[place] += covariance[place, places[row]] * gaps[row]
    return result


def _matches(new: FloatArray, old: FloatArray) -> list[list[int]]:
    return np.argwhere(np.abs(new[:, None] - old) < _SAME_YEARS).tolist()
