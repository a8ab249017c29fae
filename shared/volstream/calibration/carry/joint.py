"""Spot, rates, dividends and borrow, fitted together to the quotes.

This is for chains where parity does not settle them: American ones, where it is an inequality, and those of
only calls or only puts.
"""

from dataclasses import replace

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.carry.dividends import Fitted, Search
from volstream.calibration.carry.evidence import QUOTED_SPOT_ERROR, KnownForwards, Pairs, choose_pairs
from volstream.calibration.carry.hold import held
from volstream.calibration.carry.model import SPOT, Model
from volstream.calibration.carry.one_sided import Singles
from volstream.calibration.carry.posterior import Evidence, Posterior, solve
from volstream.calibration.carry.task import Found, Task
from volstream.errors import FitError
from volstream.market.clock import MICROS_PER_SECOND, to_micros
from volstream.market.dead_rows import Live
from volstream.market.forwards import VENUE_ERROR
from volstream.market.futures import european_among
from volstream.market.quotes import Dividend

_SEARCH_EVERY = 300 * MICROS_PER_SECOND
_LOWEST_RATE = -0.015
_PAIRS_FOR_ANY_BORROW, _HUGE_BORROW = 10, 0.2
_YIELD_ERROR, _TOLD_YIELD_ERROR = 0.01, 0.002
_PRICER_RATE_ERROR = 0.002  # one vol for a premium is not the market's model, however many quotes agree


def from_quotes(task: Task, live: Live) -> Found:
    found, given = _fitted(task, live), task.given
    if given.has_rate or found.rates.min() >= _LOWEST_RATE:
        return found
    # Old quotes from several days can lean one way, and no currency's rate has been so low.
    assumed = replace(given, rates=given.rates._replace(level_error=0.0, shape_error=0.0))
    again = _fitted(replace(task, given=assumed), live)
    note = f"warning: the quotes imply a rate of {found.rates.min():.1%}, which is not believed"
    errors = np.abs(again.rates - found.rates)
    return again._replace(
        rate_errors=errors,
        forward_errors=np.hypot(again.forward_errors, errors * task.years),
        notes=[note, *again.notes],
    )


def _fitted(task: Task, live: Live) -> Found:
    chain, given, years, venue = task.chain, task.given, task.years, task.venue
    rough, told = _rough_forwards(task, live), np.flatnonzero(venue > 0)
    quoted = _quoted_evidence(task, live, rough)
    known = [KnownForwards(told, venue[told], np.full(len(told), VENUE_ERROR))] if len(told) else []
    evidence: list[Evidence] = [*task.quoted_spot(), *known, quoted]
    anchor = int(((live.pairs > 0) | (venue > 0)).argmax())
    spot = float(rough[anchor] * np.exp(-given.rates.middle[anchor] * years[anchor]))
    model = task.model(spot, anchor, given.rates, rough if chain.terms.separate_futures else None)
    full_pairs = np.count_nonzero(quoted.loose == 0) if isinstance(quoted, Pairs) else 0
    if not len(told) and full_pairs < _PAIRS_FOR_ANY_BORROW:  # a few old quotes are far likelier
        model = replace(
            model, regimes=tuple(each for each in model.regimes if each.borrow_error < _HUGE_BORROW)
        )
    fitted = _with_dividends(task, _without_dividends(task, model, evidence, rough), evidence)

    model, unknowns, covariance = (
        fitted.posterior.model,
        fitted.posterior.unknowns,
        fitted.posterior.covariance(),
    )
    if task.prior is not None and task.prior.given == given.checksum:
        unknowns = held(model, unknowns, covariance, chain, task.prior)
    values, errors = model.values(unknowns), np.sqrt(covariance.diagonal())
    slopes = model.forward_slopes(unknowns, values)
    forwards = np.where(venue > 0, venue, values.forwards)
    forward_errors = np.sqrt(np.maximum((slopes @ covariance * slopes).sum(axis=1), 0))
    is_assumed = isinstance(quoted, Singles) and not len(told)
    if is_assumed:  # how far a smile's wings may bend is itself a guess
        yield_error = _TOLD_YIELD_ERROR if given.has_dividends else _YIELD_ERROR
        forward_errors = np.hypot(
            forward_errors, np.hypot(0.5 * given.rates.level_error, yield_error) * years
        )
    floor = min(_PRICER_RATE_ERROR, 0.5 * given.rates.level_error)
    rates, rate_errors = unknowns[model.rate_at], np.maximum(errors[model.rate_at], floor)
    spot, borrows = values.spot, rates + np.log(values.risky / forwards) / years
    borrow_errors = np.maximum(errors[model.borrow_at] / years, floor)
    if chain.terms.separate_futures:
        spot, borrows, borrow_errors = chain.spot or float(forwards[0]), rates, rate_errors
    dividends = task.dividends(fitted, unknowns, covariance)
    notes = [
        *given.rate_notes(),
        *_assumptions(task, dividends, is_assumed),
    ]
    by_expiry = (rates, rate_errors, borrows, borrow_errors, forwards, forward_errors)
    return Found(spot, spot * float(errors[SPOT]), *by_expiry, dividends, notes)


def _rough_forwards(task: Task, live: Live) -> FloatArray:
    chain, rough = task.chain, np.where(task.venue > 0, task.venue, live.forwards)
    if (known := rough > 0).any():
        return np.interp(task.years, task.years[known], rough[known])
    if chain.spot is None:
        raise FitError(
            f"{chain.underlying}: no forward can be found, as no strike has a two-sided call and put, "
            "and the quotes give neither a forward nor a spot: give one with --spot"
        )
    return np.full(len(rough), chain.spot)


def _quoted_evidence(task: Task, live: Live, rough: FloatArray) -> Pairs | Singles:
    quotes, is_american, usable = task.chain.quotes, task.chain.terms.american, ~live.misfit
    # Where many rows are plainly dead, so are some of those that passed.
    share_dead = 0.01 + min(
        (np.count_nonzero(live.misfit) + 1) / (np.count_nonzero(quotes.bid > 0) + 15), 0.4
    )
    if is_american and task.chain.terms.separate_futures:
        european = european_among(task.chain.terms.market, quotes.expiry[task.starts[:-1]])
    else:
        european = np.zeros(len(rough), np.bool_)
    if is_american and live.pairs.any():
        has_level = (live.pairs > 0).repeat(np.diff(task.starts))
        pairs = choose_pairs(quotes, task.starts, rough, usable & has_level, task.stale, share_dead)
        pairs.pricer.leave_out(european)
        if len(pairs.strikes):
            return pairs
    return Singles(quotes, task.starts, usable, is_american, share_dead)


def _without_dividends(task: Task, model: Model, evidence: list[Evidence], rough: FloatArray) -> Posterior:
    bare, pairs = solve(model, evidence, model.start(rough), steps=5), evidence[-1]
    for quoted in task.quoted_spot():
        if abs(bare.rows.residuals[0]) > 3 * QUOTED_SPOT_ERROR:  # the quotes overruled it: hear its side too
            start = model.usual()
            start[SPOT] = np.log(quoted.spot)
            bare = min(bare, solve(model, evidence, start, steps=5), key=lambda each: each.cost)
    if isinstance(pairs, Pairs):
        pairs.learn_scatter(bare.rows.residuals[-len(pairs.strikes) :])
        bare = solve(model, evidence, bare.unknowns, steps=2)
    return bare


def _with_dividends(task: Task, bare: Posterior, evidence: list[Evidence]) -> Fitted:
    """The search for dates is dear, so those of the last fit stand for some minutes."""
    given, prior, pairs, calendar = task.given, task.prior, evidence[-1], task.given.calendar
    search = Search(bare.model, evidence, calendar)
    earlier = [
        each
        for each in (prior.dividends if prior else ())
        if calendar.now < each.ex_time <= calendar.last_expiry
    ]
    is_due = (
        prior is None
        or (prior.given, len(prior.years)) != (given.checksum, len(task.years))
        or to_micros(prior.time) // _SEARCH_EVERY != to_micros(task.chain.time) // _SEARCH_EVERY
    )
    if given.dividends:
        return search.with_known(given.dividends, bare.unknowns, None if is_due else earlier)
    if isinstance(pairs, Pairs) and bare.model.futures is None and given.reference.dividend_yield is None:
        guessed = [each for each in earlier if each.date_implied]
        vol = pairs.vol(bare.model, bare.unknowns) if is_due else 0.0  # it counts only in a search
        return search.with_none_known(bare, guessed, is_due, vol, pairs.share_dead)
    return Fitted(bare, (), bare.cost)


def _assumptions(task: Task, dividends: tuple[Dividend, ...], is_one_sided: bool) -> list[str]:
    notes, given = [], task.given
    is_told = given.has_dividends
    if is_one_sided:
        basis = "the dividends given" if is_told else "a guess at the yield (--dividend-yield gives one)"
        notes.append(
            "no strike has both a usable call and put, so the forwards are assumed from the spot, "
            f"the rate, {basis} and the quotes deep in the money"
        )
    elif not (is_told or dividends or task.chain.terms.separate_futures):
        notes.append("no dividends were given and the quotes show none; any yield counts as borrow")
    if guessed := next((each for each in dividends if each.date_implied), None):
        start = (
            "dividends are assumed to go on after those given"
            if is_told
            else "no dividends were given; the quotes imply some"
        )
        notes.append(f"{start}, from {guessed.amount:.3g} near {given.calendar.day_of(guessed.ex_time)}")
    return notes
