"""The early-exercise premium of American options, at a constant vol.

The share less the present value of its cash dividends is lognormal (the escrowed model). The premium is the
American less the European value on one binomial tree, so that most of the tree's error cancels, and is then
extrapolated from two tree sizes. A block of contracts is rolled back together, which vectorises.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.compiled import kernel
from volstream.numerics.lanes import (
    WIDTH,
    Lanes,
    add_scaled,
    lane_table,
    larger,
    load,
    scaled,
    store,
    times,
    zeros,
)

# The rows of a block of contracts
_TRAITS = 8
_RUNG, _BACK, _LOWEST, _STRIKE, _CALL, _PUT, _CELL, _BEND = range(_TRAITS)

_FEWEST_STEPS, _MOST_STEPS = 10, 60
_VOLATILE_REFINEMENT, _IN_THE_MONEY_REFINEMENT = 3, 5
_HIGH_VOL = 0.35
_STEPS_WITH_DIVIDENDS = (100, 900)  # past 1,000, the chance of the lowest node underflows
_ALIGNMENTS = 50
# The tree's error grows with the interest and yield that early exercise can earn.
_STEPS_PER_ROOT_CARRY = 170


@dataclass(frozen=True, slots=True, eq=False)
class Carry:
    """How the underlying gets from its spot to an expiry's forward. What dividends leave open is borrow."""

    spot: float
    forward: float
    discount: float
    years: float
    dividend_years: FloatArray = field(default_factory=lambda: np.zeros(0))  # those before the expiry
    dividends: FloatArray = field(default_factory=lambda: np.zeros(0))

    @property
    def rate(self) -> float:
        return -math.log(self.discount) / self.years

    @property
    def risky_spot(self) -> float:
        escrowed = self.dividends @ np.exp(-self.rate * self.dividend_years) if len(self.dividends) else 0.0
        return max(self.spot - float(escrowed), 0.01 * self.spot)

    @property
    def borrow(self) -> float:
        """The continuous yield that the forward implies, beyond the cash dividends."""
        return math.log(self.risky_spot / (self.forward * self.discount)) / self.years


def early_exercise_premium(
    carry: Carry, strikes: FloatArray, deviations: FloatArray, calls: BoolArray, quick: bool = False
) -> FloatArray:
    """Present values. `deviations` are vol * sqrt(years).

    Options in the money lie near the exercise boundary, and get the finest tree unless `quick` is set.
    """
    premiums, rate, borrow = np.zeros(len(strikes)), carry.rate, carry.borrow
    market = (carry.risky_spot, rate, borrow, carry.years, carry.dividend_years, carry.dividends)
    call_may_pay = borrow > 0 or rate < 0 or len(carry.dividends) > 0
    is_volatile = deviations > np.maximum(
        _HIGH_VOL * math.sqrt(carry.years), np.abs(np.log(strikes / carry.forward))
    )
    refinements = np.where(is_volatile, _VOLATILE_REFINEMENT, 1)
    if not quick:
        refinements[calls == (strikes < carry.forward)] = _IN_THE_MONEY_REFINEMENT
    refinements[~np.where(calls, call_may_pay, rate > 0 or borrow < 0)] = 0
    wanted = _STEPS_PER_ROOT_CARRY * math.sqrt(max(abs(rate), abs(borrow)) * carry.years)
    for refinement in (1, _VOLATILE_REFINEMENT, _IN_THE_MONEY_REFINEMENT):
        rows = np.flatnonzero(refinements == refinement)
        if not len(rows):
            continue
        steps = refinement * int(min(max(wanted, _FEWEST_STEPS), _MOST_STEPS))
        contracts = (np.where(calls[rows], 1.0, -1.0), strikes[rows], deviations[rows])
        if len(carry.dividends):  # the error jumps about as dates meet steps, and cannot be extrapolated
            premiums[rows] = _premiums(_aligned_steps(carry, 4 * steps), *market, *contracts)
        else:
            premiums[rows] = 2 * _premiums(2 * steps, *market, *contracts) - _premiums(
                steps, *market, *contracts
            )
    return np.maximum(premiums, 0.0)


def _aligned_steps(carry: Carry, steps: int) -> int:
    """Calls are exercised just before a dividend, the last above all: put steps close to those dates."""
    counts = np.clip(steps, *_STEPS_WITH_DIVIDENDS) + np.arange(_ALIGNMENTS)
    places = counts[:, None] * carry.dividend_years / carry.years
    return int(counts[np.argmin(np.abs(places - places.round()) @ carry.dividend_years**2)])


@kernel
def _premiums(
    steps: int,
    spot: float,
    rate: float,
    borrow: float,
    years: float,
    dividend_years: FloatArray,
    dividends: FloatArray,
    signs: FloatArray,
    strikes: FloatArray,
    deviations: FloatArray,
) -> FloatArray:
    interval = years / steps
    # By step, the dividends still to come. Calls are exercised before one on that step, puts after it.
    escrow = np.zeros((steps + 1, 2))
    for paid in range(len(dividends)):
        ex_step = round(dividend_years[paid] / interval)
        for step in range(ex_step + 1):
            value = dividends[paid] * math.exp(-rate * (dividend_years[paid] - step * interval))
            escrow[step, 0] += value
            escrow[step, 1] += value * (step < max(ex_step, 1))
    growth, discount = math.exp((rate - borrow) * interval), math.exp(-rate * interval)
    premiums, block, values = np.empty(len(strikes)), lane_table(_TRAITS), lane_table(steps + 1)
    for start in range(0, len(strikes), WIDTH):
        count = min(WIDTH, len(strikes) - start)
        for lane in range(count):
            sign, strike = signs[start + lane], strikes[start + lane]
            # Up and down are equally likely, which suits any vol and any drift.
            move = deviations[start + lane] / math.sqrt(steps + 1 / 3)
            rung = math.exp(2 * move * (1 + move * move / 12))
            down = 2 * growth / (1 + rung)
            block[_RUNG, lane], block[_BACK, lane], block[_LOWEST, lane] = (
                rung,
                1 / down,
                sign * spot * down**steps,
            )
            block[_STRIKE, lane], block[_CALL, lane], block[_PUT, lane] = -sign * strike, sign > 0, sign < 0
            block[_CELL, lane], block[_BEND, lane] = move * strike, 0.25 / (move * strike)
        _roll_back(block, discount, escrow, values)
        for lane in range(count):
            premiums[start + lane] = values[0, lane]
    return premiums


@kernel
def _roll_back(block: FloatArray, discount: float, escrow: FloatArray, values: FloatArray) -> None:
    """Leaves the premiums in the first row of `values`. Shares and strikes carry the payoff's sign."""
    steps, rung = len(escrow) - 1, load(block, _RUNG)
    share = lowest = load(block, _LOWEST)
    european, chance = zeros(), (0.5 * discount) ** steps
    for node in range(steps + 1):
        payoff = _cell_payoff(block, add_scaled(share, 1.0, load(block, _STRIKE)))
        store(
            values,
            node,
            larger(payoff, _cell_payoff(block, add_scaled(share, 1.0, _cash(block, escrow, steps)))),
        )
        european, share = add_scaled(european, chance, payoff), times(share, rung)
        chance *= (steps - node) / (node + 1)
    for step in range(steps - 1, -1, -1):
        share = lowest = times(lowest, load(block, _BACK))
        cash = _cash(block, escrow, step)
        for node in range(step + 1):
            waiting = scaled(0.5 * discount, add_scaled(load(values, node), 1.0, load(values, node + 1)))
            store(values, node, larger(add_scaled(share, 1.0, cash), waiting))
            share = times(share, rung)
    store(values, 0, add_scaled(load(values, 0), -1.0, european))


@kernel
def _cash(block: FloatArray, escrow: FloatArray, step: int) -> Lanes:
    """What exercise pays besides the risky part of the share."""
    with_calls = add_scaled(load(block, _STRIKE), escrow[step, 0], load(block, _CALL))
    return add_scaled(with_calls, -escrow[step, 1], load(block, _PUT))


@kernel
def _cell_payoff(block: FloatArray, gain: Lanes) -> Lanes:
    """The payoff averaged over a node's cell, so that the result does not swing with the strike."""
    near = larger(add_scaled(load(block, _CELL), -1.0, larger(gain, scaled(-1.0, gain))), zeros())
    return add_scaled(larger(gain, zeros()), 1.0, times(times(near, near), load(block, _BEND)))
