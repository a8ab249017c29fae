"""The carry of a chain, and the forwards that follow from it.

European parity gives each forward and rate by itself, and leaves only the spot to find. American parity is an
inequality, and a chain of one right has none: those are fitted to the whole model.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.carry.dividends import Fitted, Search
from volstream.calibration.carry.evidence import KnownForwards, Pairs, QuotedSpot, choose_pairs
from volstream.calibration.carry.given import Given
from volstream.calibration.carry.hold import held
from volstream.calibration.carry.model import REGIMES, SPOT, Model, Rates, Regime
from volstream.calibration.carry.one_sided import Singles
from volstream.calibration.carry.posterior import Evidence, solve
from volstream.calibration.carry.verdict import judged
from volstream.errors import FitError
from volstream.market.carry import Carry
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_SECOND, to_micros, years_between
from volstream.market.curve import ForwardCurve
from volstream.market.dead_rows import Live, find_live
from volstream.market.forwards import VENUE_ERROR, Parity, parity_forwards, smooth_rates, venue_forwards
from volstream.market.parity import parity_lines
from volstream.market.quotes import Dividend
from volstream.market.reference import ChainReference
from volstream.market.settlement import accrue

_QUOTED_SPOT_ERROR = 1e-3
_YIELD_ERROR, _LUMPY_YIELD, _YIELD_YEARS = 0.03, 0.01, 0.25
_SEARCH_EVERY = 300 * MICROS_PER_SECOND
_LEAST_DIVIDEND = 1e-6  # of the spot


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
    prior = prior if prior is not None and prior.time <= chain.time else None
    task = _Task(
        chain, years, accrue(given.settlement, to_micros(chain.time), years), starts, stale, given, prior
    )
    quotes = chain.quotes
    venue = venue_forwards(starts, quotes.forward, quotes.quoted_at)
    if chain.terms.american:
        live = find_live(chain, years, starts, stale, given.rates.middle)
        carry, forwards, errors = task.from_quotes(live, venue)
    else:
        lines = parity_lines(years, starts, quotes.strike, quotes.bid, quotes.ask, stale)
        rates = smooth_rates(years, lines, given.rates.middle if given.has_rate else None)
        live = find_live(chain, years, starts, stale, rates[0])
        if live.misfit.any():
            lines = parity_lines(
                years, starts, quotes.strike, np.where(live.misfit, np.nan, quotes.bid), quotes.ask, stale
            )
            rates = smooth_rates(years, lines, given.rates.middle if given.has_rate else None)
        parity = parity_forwards(
            years, lines, *rates, venue, task.cum_dividend(live), chain.terms.separate_futures
        )
        carry, forwards, errors = task.from_parity(parity) if parity else task.from_quotes(live, venue)
    carry = judged(carry, chain, forwards, errors, np.where(venue > 0, np.inf, live.pairs))
    curve = ForwardCurve(years, forwards, np.exp(-carry.rates * years))
    return Estimate(carry, curve.following(carry, chain.terms.separate_futures), errors, live.dead)


Found = tuple[Carry, FloatArray, FloatArray]  # with the forwards and their errors


@dataclass(frozen=True, slots=True, eq=False)
class _Task:
    chain: Chain
    years: FloatArray
    accrued: FloatArray
    starts: IntArray
    stale: BoolArray
    given: Given
    prior: Carry | None

    def cum_dividend(self, live: Live) -> FloatArray | float:
        """Roughly, each forward as it would be with no given dividend, over what it is."""
        spot = live.forwards[0]
        if not (self.given.dividends and spot > 0):
            return 1.0
        paid = self._present_values(self.given.coming(), self.given.rates.middle)
        return 1 + np.minimum(paid / spot, 10)

    def from_parity(self, parity: Parity) -> Found:
        chain, years, forwards = self.chain, self.years, parity.forwards
        dividends = self.given.coming()
        if any(each.implied for each in dividends):
            model = self._model(float(forwards[0]), 0, Rates(parity.rates, 0.0, 0.0))
            known = KnownForwards(np.arange(len(years)), forwards, parity.forward_errors + VENUE_ERROR)
            search = Search(model, [*self._spot(), known], self.given.calendar)
            fitted = search.with_known(self.given.dividends, _start(model, forwards), ())
            dividends = self._dividends(fitted, fitted.posterior.unknowns, fitted.posterior.covariance())
        paid = self._present_values(dividends, parity.rates)
        if chain.terms.separate_futures:
            spot, error, borrows = chain.spot or float(forwards[0]), 0.0, parity.rates
            borrow_errors = parity.rate_errors
        else:
            spot, error = self._spot_behind(parity, paid)
            borrows = parity.rates + np.log(np.maximum(spot - paid, 0.01 * spot) / forwards) / years
            borrow_errors = np.hypot(
                parity.rate_errors, np.hypot(parity.forward_errors, error / spot) / years
            )
        notes = (
            []
            if parity.has_rates or self.given.has_rate
            else ["no rate was given, and the quotes imply none: it is taken as zero"]
        )
        return (
            self._carry(
                spot, error, parity.rates, parity.rate_errors, borrows, borrow_errors, dividends, notes
            ),
            forwards,
            parity.forward_errors,
        )

    def _spot_behind(self, parity: Parity, paid: FloatArray) -> tuple[float, float]:
        """The first forward, taken back at the carry of the next months. The quoted spot has a say only
        within the error of that, as even a slight gap would read as a vast borrow near expiry."""
        years, errors = self.years, parity.forward_errors
        later = min(int(years.searchsorted(years[0] + _YIELD_YEARS)), len(years) - 1)
        first, last = (
            parity.forwards[[0, later]] + paid[[0, later]] * np.exp(parity.rates * years)[[0, later]]
        ).tolist()
        span, noise = self.accrued[later] - self.accrued[0], errors[0] ** 2 + errors[later] ** 2 + 1e-12
        usual, precision = (
            parity.rates[0] - (self.given.reference.dividend_yield or 0.0),
            _YIELD_ERROR**-2 + span**2 / noise,
        )
        carry = (usual / _YIELD_ERROR**2 + span * np.log(last / first) / noise) / precision
        spot, error = (
            first * np.exp(-carry * self.accrued[0]),
            np.hypot(precision**-0.5, _LUMPY_YIELD) * years[0],
        )
        if self.chain.spot:
            gap = np.log(self.chain.spot / spot)
            say = 1 / (1 + (0.2 * _QUOTED_SPOT_ERROR / error) ** 2 + min(abs(gap) / (3 * error), 1e3) ** 8)
            spot, error = spot * np.exp(say * gap), error * np.sqrt(1 - say)
        return float(spot), float(spot * np.hypot(error, errors[0]))

    def from_quotes(self, live: Live, venue: FloatArray) -> Found:
        chain, given, usable = self.chain, self.given, ~live.misfit
        rough = np.where(venue > 0, venue, live.forwards)
        if np.isnan(rough).all() and chain.spot is None:
            raise FitError(
                f"{chain.underlying}: no forward can be found, as no strike has a two-sided call and put, "
                "and the quotes give neither a forward nor a spot: give one with --spot"
            )
        known = np.flatnonzero(rough > 0)
        rough = (
            np.interp(self.years, self.years[known], rough[known])
            if len(known)
            else np.full(len(rough), chain.spot)
        )
        pairs = (
            choose_pairs(chain.quotes, self.starts, rough, usable, self.stale)
            if chain.terms.american and live.pairs.any()
            else None
        )
        pairs = pairs if pairs and len(pairs.strikes) else None
        told = np.flatnonzero(venue > 0)
        evidence: list[Evidence] = [
            *self._spot(),
            KnownForwards(told, venue[told], np.full(len(told), VENUE_ERROR)),
        ]
        evidence.append(pairs or Singles(chain.quotes, self.starts, usable, chain.terms.american))
        anchor = int(((live.pairs > 0) | (venue > 0)).argmax())
        spot = rough[anchor] * np.exp(-given.rates.middle[anchor] * self.years[anchor])
        model = self._model(float(spot), anchor, given.rates, rough if chain.terms.separate_futures else None)
        fitted = self._fit(model, evidence, pairs, _start(model, rough))

        model, unknowns, covariance = (
            fitted.posterior.model,
            fitted.posterior.unknowns,
            fitted.posterior.covariance(),
        )
        if self.prior is not None and self.prior.given == given.checksum:
            unknowns = held(model, unknowns, covariance, chain, self.prior)
        values, errors = model.values(unknowns), np.sqrt(covariance.diagonal())
        slopes = model.forward_slopes(unknowns, values)
        forwards, rates = np.where(venue > 0, venue, values.forwards), unknowns[model.rate_at]
        spot, borrows = float(values.spots[0]), rates + np.log(values.risky / forwards) / self.years
        borrow_errors = errors[model.borrow_at] / self.years
        if chain.terms.separate_futures:
            spot, borrows, borrow_errors = chain.spot or float(forwards[0]), rates, errors[model.rate_at]
        dividends = self._dividends(fitted, unknowns, covariance)
        notes = [*given.rate_notes(), *self._assumptions(dividends, pairs is None and not len(told))]
        carry = self._carry(
            spot,
            spot * float(errors[SPOT]),
            rates,
            errors[model.rate_at],
            borrows,
            borrow_errors,
            dividends,
            notes,
        )
        return carry, forwards, np.sqrt(np.maximum((slopes @ covariance * slopes).sum(axis=1), 0))

    def _fit(self, model: Model, evidence: list[Evidence], pairs: Pairs | None, start: FloatArray) -> Fitted:
        given, prior, search = self.given, self.prior, Search(model, evidence, self.given.calendar)
        bare = solve(model, evidence, start, steps=5)
        if pairs:
            pairs.learn_scatter(bare.rows.residuals[-len(pairs.strikes) :])
            bare = solve(model, evidence, bare.unknowns, steps=2)
        earlier = (
            [
                each
                for each in prior.dividends
                if given.calendar.now < each.ex_time <= given.calendar.last_expiry
            ]
            if prior
            else []
        )
        is_due = (
            prior is None
            or (prior.given, len(prior.years)) != (given.checksum, len(self.years))
            or to_micros(prior.time) // _SEARCH_EVERY != to_micros(self.chain.time) // _SEARCH_EVERY
        )
        if given.dividends:
            return search.with_known(given.dividends, bare.unknowns, None if is_due else earlier)
        if pairs and model.futures is None and given.reference.dividend_yield is None:
            return search.with_none_known(bare, [each for each in earlier if each.date_implied], is_due)
        return Fitted(bare, (), bare.cost)

    def _model(self, spot: float, anchor: int, rates: Rates, futures: FloatArray | None = None) -> Model:
        regimes: tuple[Regime, ...] = REGIMES
        dividend_yield = self.given.reference.dividend_yield
        if futures is not None:
            regimes = REGIMES[:1]
        elif dividend_yield is not None:
            regimes = tuple(
                each._replace(borrow=each.borrow - REGIMES[0].borrow + dividend_yield) for each in REGIMES
            )
        if not self.chain.terms.american:  # an index has a yield, and is never hard to borrow
            regimes = regimes[:2] if dividend_yield is not None or self.given.dividends else regimes[2:4]
        return Model(self.years, self.accrued, spot, rates, anchor, regimes=regimes, futures=futures)

    def _spot(self) -> list[QuotedSpot]:
        chain = self.chain
        return (
            [QuotedSpot(chain.spot, _QUOTED_SPOT_ERROR)]
            if chain.spot and not chain.terms.separate_futures
            else []
        )

    def _present_values(self, dividends: tuple[Dividend, ...], rates: FloatArray) -> FloatArray:
        paid = np.zeros(len(rates))
        for each in dividends:
            ex_years = years_between(self.chain.time, each.ex_time)
            paid += each.amount * np.exp(-rates * ex_years) * (ex_years <= self.years)
        return paid

    def _dividends(
        self, fitted: Fitted, unknowns: FloatArray, covariance: FloatArray
    ) -> tuple[Dividend, ...]:
        """Those beyond the last expiry are as given, or else like the last that was implied."""
        model, found = fitted.posterior.model, []
        columns = (
            unknowns[model.dividend_at].tolist(),
            np.sqrt(covariance.diagonal()[model.dividend_at]).tolist(),
        )
        for each, amount, error in zip(fitted.dividends, *columns, strict=True):
            found.append(
                replace(each, amount=max(amount, _LEAST_DIVIDEND * model.spot), error=error)
                if each.implied
                else each
            )
        for each in self.given.dividends:
            if each.ex_time > self.given.calendar.last_expiry and (found or not each.implied):
                found.append(
                    replace(each, amount=found[-1].amount, error=found[-1].error) if each.implied else each
                )
        return tuple(sorted((each for each in found if each.amount > 0), key=lambda each: each.ex_time))

    def _assumptions(self, dividends: tuple[Dividend, ...], is_one_sided: bool) -> list[str]:
        notes, guessed = [], [each for each in dividends if each.date_implied]
        is_told = bool(self.given.dividends) or self.given.reference.dividend_yield is not None
        if is_one_sided:
            basis = "the dividends given" if is_told else "a guess at the yield (--dividend-yield gives one)"
            notes.append(
                f"no strike has both a call and a put, so the forwards are assumed from "
                f"the spot, the rate, {basis} and the quotes deep in the money"
            )
        elif not (is_told or dividends or self.chain.terms.separate_futures):
            notes.append("no dividends were given and the quotes show none; any yield counts as borrow")
        if guessed:
            first = f"{guessed[0].amount:.3g} near {self.given.calendar.day_of(guessed[0].ex_time)}"
            notes.append(
                f"dividends are assumed to go on after those given, from {first}"
                if is_told
                else f"no dividends were given; the quotes imply some, from {first}"
            )
        return notes

    def _carry(
        self,
        spot: float,
        spot_error: float,
        rates: FloatArray,
        rate_errors: FloatArray,
        borrows: FloatArray,
        borrow_errors: FloatArray,
        dividends: tuple[Dividend, ...],
        notes: list[str],
    ) -> Carry:
        return Carry(
            time=self.chain.time,
            spot=spot,
            spot_error=spot_error,
            years=self.years,
            rates=rates,
            rate_errors=rate_errors,
            borrows=borrows,
            borrow_errors=borrow_errors,
            doubtful=np.zeros(len(rates), np.bool_),
            dividends=dividends,
            settlement=self.given.settlement,
            quoted_spot=self.chain.spot,
            given=self.given.checksum,
            notes=tuple(notes),
        )


def _start(model: Model, forwards: FloatArray) -> FloatArray:
    unknowns = model.beliefs[0][0].copy()
    unknowns[model.borrow_at] += np.log(model.values(unknowns).forwards / forwards)
    return unknowns
