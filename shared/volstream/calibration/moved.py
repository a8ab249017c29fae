"""The carry of a chain in which some quotes are from before the market moved."""

from dataclasses import replace

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.calibration.carry.estimate import Estimate
from volstream.market.ageing import Ages
from volstream.market.carry import Carry
from volstream.market.chain import Chain
from volstream.market.clock import years_between
from volstream.market.level import Break

_CARRIED_ERROR = 1e-3
_EXERCISE_BIAS = 0.015  # of a forward by plain parity
_SAME_YEARS = 1e-9


def fresh_part(chain: Chain, ages: Ages, counts: np.ndarray) -> Chain:
    """Without the quotes that have no say in a forward. If no expiry keeps one, the level gives all."""
    quotes, is_carried = chain.quotes, ages.forwards > 0
    hidden = {
        name: np.where(ages.grades, np.nan, getattr(quotes, name)) for name in ("bid", "ask", "forward")
    }
    hidden["forward"][is_carried.repeat(counts)] = np.nan
    if not ages.anchored.any():
        hidden["forward"] = ages.forwards.repeat(counts)
    return replace(chain, quotes=replace(quotes, **hidden))


def with_carried_forwards(estimate: Estimate, ages: Ages, chain: Chain, prior: Carry | None) -> Estimate:
    """An expiry with no forward of its own keeps its distance from those that have one."""
    carry, curve, is_carried = estimate.carry, estimate.curve, ages.forwards > 0
    forwards = np.where(is_carried, ages.forwards, curve.forwards)
    if prior is not None and chain.terms.american and ages.anchored.any():
        forwards = _spaced_as_before(forwards, is_carried, int(ages.anchored.argmax()), carry, prior)
    carry = replace(
        carry,
        borrows=carry.borrows
        - np.log(forwards / curve.forwards) / curve.years * (not chain.terms.separate_futures),
        doubtful=np.where(is_carried, ages.quiet, carry.doubtful),
    )
    errors = np.where(is_carried, _CARRIED_ERROR, estimate.forward_errors)
    return estimate._replace(carry=carry, curve=replace(curve, forwards=forwards), forward_errors=errors)


def _spaced_as_before(
    forwards: FloatArray, is_carried: BoolArray, anchor: int, carry: Carry, prior: Carry
) -> FloatArray:
    """The level's forwards ignore early exercise, which the last carry did not."""
    years = prior.years - years_between(prior.time, carry.time)
    places = np.minimum(years.searchsorted(carry.years - _SAME_YEARS), len(years) - 1)
    is_known = np.abs(years[places] - carry.years) < _SAME_YEARS
    risky = np.full(len(years), prior.spot)
    for each in prior.dividends:
        ex_years = years_between(prior.time, each.ex_time)
        risky -= each.amount * np.exp(-prior.rates * ex_years) * (ex_years <= prior.years)
    before = (risky * np.exp((prior.rates - prior.borrows) * prior.years))[places]
    spaced = forwards[anchor] * before / before[anchor]
    is_better = is_carried & is_known & is_known[anchor] & (np.abs(spaced / forwards - 1) < _EXERCISE_BIAS)
    return np.where(is_better, spaced, forwards)


def carry_across(prior: Carry | None, found: Break | None) -> Carry | None:
    """An earlier carry, in the shares of today."""
    if prior is None or found is None or found.ratio == 1 or prior.time >= found.time:
        return prior
    ratio = found.ratio
    return replace(
        prior,
        spot=prior.spot / ratio,
        spot_error=prior.spot_error / ratio,
        quoted_spot=prior.quoted_spot and prior.quoted_spot / ratio,
        dividends=tuple(
            replace(each, amount=each.amount / ratio, error=each.error / ratio) for each in prior.dividends
        ),
    )
