"""From a chain to a snapshot: carry, forwards, staleness and rejections."""

from datetime import timedelta

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.american import de_americanise
from volstream.calibration.carry.estimate import estimate_carry
from volstream.calibration.moved import carry_across, fresh_part, with_carried_forwards
from volstream.errors import FitError
from volstream.market.ageing import BEHIND, STALE, ages_of, last_break
from volstream.market.carry import Carry
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_YEAR, rfc3339, to_micros
from volstream.market.futures import european_among
from volstream.market.level import unknown_level
from volstream.market.reasons import Reason
from volstream.market.reference import ChainReference
from volstream.market.screen import screen
from volstream.market.snapshot import Snapshot
from volstream.numerics.implied_vol import implied_vol

STALE_AFTER = timedelta(minutes=30)


def take_snapshot(
    chain: Chain,
    stale_after: timedelta = STALE_AFTER,
    *,
    reference: ChainReference | None = None,
    prior: Carry | None = None,
) -> Snapshot:
    """A quote is stale when it is older than the chain's newest by more than `stale_after`, or when the
    market has since moved its value by more than half its spread.

    `prior` is the carry of an earlier snapshot. Raises `FitError` if the chain is empty or has no forward.
    """
    quotes = chain.quotes
    if not len(quotes):
        raise FitError(f"{chain.underlying}: no contract is alive at {rfc3339(chain.time)}")
    changes = np.flatnonzero(quotes.expiry[1:] != quotes.expiry[:-1])
    starts = np.concatenate([[0], changes + 1, [len(quotes)]])
    expiries = quotes.expiry[starts[:-1]]
    years = (expiries - to_micros(chain.time)) / MICROS_PER_YEAR
    stale = quotes.quoted_at < quotes.quoted_at.max() - stale_after // timedelta(microseconds=1)
    bid, ask = quotes.bid, quotes.ask
    level, now, counts = chain.level or unknown_level(), to_micros(chain.time), np.diff(starts)
    ages = ages_of(quotes, level, now)
    found = last_break(quotes, level, ages, now)
    prior = carry_across(prior, found)
    has_moved = ages.grades.any() or (ages.forwards > 0).any()
    fresh = fresh_part(chain, ages, counts) if has_moved else chain
    estimate = estimate_carry(fresh, expiries, years, starts, stale, reference, prior)
    if has_moved:
        estimate = with_carried_forwards(estimate, ages, chain, prior)
        stale |= (ages.grades >= STALE) | ages.quiet.repeat(counts)
    carry, curve, errors, dead = estimate
    reason = screen(starts, curve.forwards, curve.discounts, errors, quotes.strike, quotes.is_call, bid, ask)
    if dead_count := np.count_nonzero(dead):  # one alone is more likely a slip, and keeps any plainer reason
        reason[dead & (reason != Reason.CROSSED if dead_count > 1 else reason == Reason.OK)] = Reason.DEAD
    reason[ages.grades == BEHIND] = Reason.LEFT_BEHIND
    if chain.terms.american:
        bid, ask = de_americanise(chain, starts, curve, reason == Reason.OK)
        if (european := european_among(chain.terms.market, expiries)).any():
            bid, ask = np.where(european.repeat(counts), (quotes.bid, quotes.ask), (bid, ask))
    reference = None if reference == ChainReference() else reference
    return Snapshot(chain, expiries, starts, curve, errors, reason, stale, bid, ask, carry, reference, found)


def quote_vols(snapshot: Snapshot) -> FloatArray:
    """The bid, mid and ask vols of each row of the chain, as three rows. NaN where there is none."""
    quotes, curve = snapshot.chain.quotes, snapshot.curve
    bid, ask = snapshot.european_bid, snapshot.european_ask
    forwards, years, discounts = map(snapshot.per_row, (curve.forwards, curve.years, curve.discounts))
    sides = (bid, 0.5 * (bid + ask), ask)
    return np.array(
        [implied_vol(side, forwards, quotes.strike, years, quotes.is_call, discounts) for side in sides]
    )
