"""The carry of a chain, and the forwards that follow from it."""

from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.carry.european import from_parity, live_parity
from volstream.calibration.carry.given import Given
from volstream.calibration.carry.joint import from_quotes
from volstream.calibration.carry.task import Task
from volstream.calibration.carry.verdict import doubtful_expiries, spot_notes
from volstream.market.carry import Carry
from volstream.market.chain import Chain
from volstream.market.curve import ForwardCurve
from volstream.market.forwards import venue_forwards
from volstream.market.reference import ChainReference


class Estimate(NamedTuple):
    carry: Carry
    curve: ForwardCurve
    forward_errors: FloatArray
    dead: BoolArray


def estimate_carry(
    chain: Chain,
    expiries: IntArray,
    years: FloatArray,
    starts: IntArray,
    stale: BoolArray,
    reference: ChainReference | None,
    prior: Carry | None,
) -> Estimate:
    given = Given.of(chain, expiries, years, reference)
    venue = venue_forwards(starts, chain.quotes.forward, chain.quotes.quoted_at)
    task = Task(
        chain, years, starts, stale, venue, given, prior if prior and prior.time <= chain.time else None
    )
    live, parity = (task.live(given.rates.middle), None) if chain.terms.american else live_parity(task)
    found = from_parity(task, parity) if parity else from_quotes(task, live)
    carry = Carry(
        time=chain.time,
        spot=found.spot,
        spot_error=found.spot_error,
        years=years,
        rates=found.rates,
        rate_errors=found.rate_errors,
        borrows=found.borrows,
        borrow_errors=found.borrow_errors,
        doubtful=doubtful_expiries(task, found, live),
        dividends=found.dividends,
        settlement=given.settlement,
        quoted_spot=chain.spot,
        given=given.checksum,
        notes=(*found.notes, *spot_notes(chain, found)),
    )
    curve = ForwardCurve(years, found.forwards, np.exp(-found.rates * years))
    return Estimate(
        carry, curve.following(carry, chain.terms.separate_futures), found.forward_errors, live.dead
    )
