"""American prices and implied vols for arrays of contracts, as users give them."""

import math

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel, kernel
from volstream.errors import InputError
from volstream.market.contracts import is_call
from volstream.numerics.arguments import flat_columns, numbers
from volstream.numerics.early_exercise.premium import (
    DEVIATION_RANGE,
    FULL,
    Space,
    contract_premium,
    new_space,
    open_market,
)
from volstream.numerics.early_exercise.schedule import (
    ESCROW,
    LEAST_RISKY_SHARE,
    amounts_at,
    european_value,
    exercise_bounds,
)
from volstream.numerics.implied_vol import implied_deviation

_GIVEN, _STRIKE, _CALL, _SPOT, _YEARS, _RATE, _BORROW = range(7)
_MOST_CARRY = 20.0  # a rate or a borrow, times the years
_IDENTIFIED = 1e-6  # the least share of a price that must be owed to the vol
_LAST_STEP = 1e-6  # of the deviation; the error left after it is far smaller


def american_price(
    spot: ArrayLike,
    strike: ArrayLike,
    years: ArrayLike,
    vol: ArrayLike,
    right: ArrayLike,
    rate: ArrayLike = 0.0,
    borrow: ArrayLike = 0.0,
    dividends: ArrayLike = (),
) -> FloatArray:
    """Present values. `vol` is that of the share less the present value of its dividends.

    `rate` and `borrow` are continuous; for an option on a future, give the rate as the borrow too.
    `dividends` are pairs of the years to an ex-date and the cash amount, and all else broadcasts.
    NaN for an impossible contract, and where vol * sqrt(years) is over 8.
    """
    return _evaluate(
        False,
        dividends,
        vol=vol,
        strike=strike,
        right=is_call(right),
        spot=spot,
        years=years,
        rate=rate,
        borrow=borrow,
    )


def american_implied_vol(
    price: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    years: ArrayLike,
    right: ArrayLike,
    rate: ArrayLike = 0.0,
    borrow: ArrayLike = 0.0,
    dividends: ArrayLike = (),
) -> FloatArray:
    """The inverse of `american_price`.

    NaN where the price identifies no vol: above what any vol gives, or less than a millionth over what the
    option is worth with no vol, as is one that should be exercised now.
    """
    return _evaluate(
        True,
        dividends,
        price=price,
        strike=strike,
        right=is_call(right),
        spot=spot,
        years=years,
        rate=rate,
        borrow=borrow,
    )


def _evaluate(invert: bool, dividends: ArrayLike, **given: ArrayLike) -> FloatArray:
    shape, columns = flat_columns(**given)
    order = np.lexsort(columns[_SPOT:])  # contracts of one expiry share their work
    results = np.empty(len(order))
    results[order] = _each_contract(np.column_stack(columns)[order], *_dividends(dividends), invert)
    return results.reshape(shape)[()]


def _dividends(given: ArrayLike) -> tuple[FloatArray, FloatArray]:
    pairs = numbers(given, "each dividend's time and amount")
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise InputError("dividends must be pairs of years and amount, such as [(0.1, 0.5), (0.35, 0.5)]")
    pairs = pairs.reshape(-1, 2)
    for years, amount in pairs.tolist():
        if not (math.isfinite(years) and 0 <= amount < math.inf):
            raise InputError(
                f"the dividend ({years:g}, {amount:g}) needs a finite time and an amount of 0 or more"
            )
    order = np.argsort(pairs[:, 0])
    return pairs[order, 0], pairs[order, 1]


@kernel
def _each_contract(
    contracts: FloatArray, dividend_years: FloatArray, dividends: FloatArray, invert: bool
) -> FloatArray:
    results, space = np.empty(len(contracts)), new_space(len(dividends))
    market, schedule = (math.nan, math.nan, math.nan, math.nan), space[-1]
    for row, contract in enumerate(contracts):
        given, strike, call = contract[_GIVEN], contract[_STRIKE], contract[_CALL] > 0
        spot, years, rate, borrow = contract[_SPOT], contract[_YEARS], contract[_RATE], contract[_BORROW]
        results[row] = math.nan
        is_carried = abs(rate * years) <= _MOST_CARRY and abs(borrow * years) <= _MOST_CARRY
        if not (is_carried and 0 < spot < math.inf and 0 < strike < math.inf and years >= 0 and given >= 0):
            continue
        if years == 0:
            results[row] = math.nan if invert else max(spot - strike if call else strike - spot, 0.0)
            continue
        if (years, spot, rate, borrow) != market:
            market = years, spot, rate, borrow
            schedule = open_market(space, years, spot, rate, borrow, dividend_years, dividends)
        if schedule[0, ESCROW] > (1 - LEAST_RISKY_SHARE) * spot:
            continue
        if invert:
            results[row] = _deviation(space, schedule, rate, borrow, strike, given, call) / math.sqrt(years)
        elif given * math.sqrt(years) <= DEVIATION_RANGE[1]:
            results[row] = _price(space, schedule, rate, borrow, strike, given * math.sqrt(years), call)
    return results


@inner_kernel
def _price(
    space: Space,
    schedule: FloatArray,
    rate: float,
    borrow: float,
    strike: float,
    deviation: float,
    call: bool,
) -> float:
    premium = contract_premium(space, schedule, rate, borrow, strike, max(deviation, 1e-9), call, FULL)
    return european_value(schedule, strike, deviation, call) + premium


@inner_kernel
def _deviation(
    space: Space, schedule: FloatArray, rate: float, borrow: float, strike: float, price: float, call: bool
) -> float:
    """The secant method within a bracket, on time values turned into Black deviations to straighten them."""
    most, _, least = exercise_bounds(schedule, strike, call)
    cash, shares = amounts_at(schedule, len(schedule) - 1, strike, call)
    if not price - least > _IDENTIFIED * price:
        return math.nan
    unit = most * max(shares / cash, 1.0)  # so that every time value is within Black's bounds
    target = implied_deviation((price - least) / unit, cash / shares)
    if math.isnan(target):
        return math.nan
    low, high = DEVIATION_RANGE
    european = implied_deviation((price - max(cash - shares, 0.0)) / shares, cash / shares)
    deviation, before, miss_before = european if european < high else 0.5 * high, math.nan, math.nan
    for _ in range(60):
        value = _price(space, schedule, rate, borrow, strike, deviation, call)
        low, high = (low, deviation) if value > price else (deviation, high)
        miss = implied_deviation((value - least) / unit, cash / shares) - target
        slope = 1.0 if math.isnan(miss_before) else (miss - miss_before) / (deviation - before)
        step = -miss / slope
        if abs(step) < _LAST_STEP * deviation and abs(miss) < 10 * _LAST_STEP * target:
            return deviation + step
        if high - low < 1e-3 * _LAST_STEP * high:
            return deviation if DEVIATION_RANGE[0] < low and high < DEVIATION_RANGE[1] else math.nan
        if not math.isnan(miss):
            before, miss_before = deviation, miss
        deviation = deviation + step if low < deviation + step < high else 0.5 * (low + high)
    return math.nan
