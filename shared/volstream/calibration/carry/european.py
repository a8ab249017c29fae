"""The carry of a European chain. Parity gives each forward and rate, and leaves only the spot to find."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.carry.dividends import Search
from volstream.calibration.carry.evidence import QUOTED_SPOT_ERROR, KnownForwards
from volstream.calibration.carry.model import Rates
from volstream.calibration.carry.task import Found, Task
from volstream.market.dead_rows import Live
from volstream.market.forwards import VENUE_ERROR, Parity, parity_forwards, smooth_rates
from volstream.market.parity import Lines, parity_lines

_YIELD_ERROR, _LUMPY_YIELD, _YIELD_YEARS = 0.03, 0.01, 0.25


def live_parity(task: Task) -> tuple[Live, Parity | None]:
    """Parity of the rows that are not dead. None if it gives no forward."""
    quotes, given = task.chain.quotes, task.given

    def through(bid: FloatArray) -> tuple[Lines, tuple[FloatArray, FloatArray]]:
        lines = parity_lines(task.years, task.starts, quotes.strike, bid, quotes.ask, task.stale)
        return lines, smooth_rates(task.years, lines, given.rates.middle if given.has_rate else None)

    lines, rates = through(quotes.bid)
    live = task.live(rates[0])
    if live.misfit.any():
        lines, rates = through(np.where(live.misfit, np.nan, quotes.bid))
    cum_dividend: FloatArray | float = 1.0
    if given.dividends and live.forwards[0] > 0:
        cum_dividend = 1 + np.minimum(task.present_values(given.coming(), rates[0]) / live.forwards[0], 10)
    parity = parity_forwards(
        task.years, lines, *rates, task.venue, cum_dividend, task.chain.terms.separate_futures
    )
    return live if parity else task.live(given.rates.middle), parity


def from_parity(task: Task, parity: Parity) -> Found:
    chain, years, given = task.chain, task.years, task.given
    forwards, errors, rates, rate_errors, has_rates = parity
    dividends = given.coming()
    if any(each.implied for each in dividends):
        model = task.model(float(forwards[0]), 0, Rates(rates, 0.0, 0.0))
        known = KnownForwards(np.arange(len(years)), forwards, errors + VENUE_ERROR)
        search = Search(model, [*task.quoted_spot(), known], given.calendar)
        fitted = search.with_known(given.dividends, model.start(forwards), ())
        dividends = task.dividends(fitted, fitted.posterior.unknowns, fitted.posterior.covariance())
    if chain.terms.separate_futures:
        spot, error, borrows, borrow_errors = chain.spot or float(forwards[0]), 0.0, rates, rate_errors
    else:
        paid = task.present_values(dividends, rates)
        spot, error = _spot_behind(task, parity, paid)
        borrows = rates + np.log(np.maximum(spot - paid, 0.01 * spot) / forwards) / years
        borrow_errors = np.hypot(rate_errors, np.hypot(errors, error / spot) / years)
    notes = (
        []
        if has_rates or given.has_rate
        else ["no rate was given, and the quotes imply none: it is taken as zero"]
    )
    return Found(spot, error, rates, rate_errors, borrows, borrow_errors, forwards, errors, dividends, notes)


def _spot_behind(task: Task, parity: Parity, paid: FloatArray) -> tuple[float, float]:
    """The first forward, taken back at the carry of the next months.

    The quoted spot has a say only within the error of that: near expiry, a slight gap reads as a vast borrow.
    """
    years, accrued, errors = task.years, task.accrued, parity.forward_errors
    later = min(int(years.searchsorted(years[0] + _YIELD_YEARS)), len(years) - 1)
    first, last = (parity.forwards + paid * np.exp(parity.rates * years))[[0, later]].tolist()
    span, noise = accrued[later] - accrued[0], errors[0] ** 2 + errors[later] ** 2 + 1e-12
    usual = parity.rates[0] - (task.given.reference.dividend_yield or 0.0)
    precision = _YIELD_ERROR**-2 + span**2 / noise
    carry = (usual / _YIELD_ERROR**2 + span * np.log(last / first) / noise) / precision
    spot, error = first * np.exp(-carry * accrued[0]), np.hypot(precision**-0.5, _LUMPY_YIELD) * years[0]
    if task.chain.spot:
        gap = np.log(task.chain.spot / spot)
        say = 1 / (1 + (0.2 * QUOTED_SPOT_ERROR / error) ** 2 + min(abs(gap) / (3 * error), 1e3) ** 8)
        spot, error = spot * np.exp(say * gap), error * np.sqrt(1 - say)
    return float(spot), float(spot * np.hypot(error, errors[0]))
