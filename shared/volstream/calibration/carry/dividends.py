"""Which dividends the quotes imply.

A step in the forwards is a dividend, and a slope is borrow. Calls in the money are exercised just before an
ex-date, so they say where between two expiries it lies. Rival schedules are each fitted, and judged by their
evidence, against a borrow with no dividends.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.carry.model import Model, Schedule
from volstream.calibration.carry.posterior import Evidence, Posterior, solve
from volstream.calibration.carry.recurrence import CHANCES, ExCalendar, months_between
from volstream.market.clock import years_between
from volstream.market.quotes import Dividend

_USUAL_YIELD, _YIELD_ERROR = 0.02, 0.03
_OWN_ERROR, _CHANGE_ERROR, _LEAST_ERROR = 0.1, 0.15, 3e-5  # of the amount, the same, and of the spot
_SPECIAL_ERROR = 0.03  # of the spot
# In log odds
_PROOF, _LOYALTY, _GOING_ON, _SPECIAL, _MOVE = 1.0, 3.0, 1.0, 3.0, 2.0
_VOLATILE, _VOLATILE_PROOF, _DEAD_PROOF = 0.5, 8.0, 20.0
_LEAST_SIGNIFICANCE, _LEAST_STEP = 3.0, 2.0  # in standard errors
_LEAST_YIELD = 0.004
_STRIDES = (4, 2, 1)  # sessions
_SLIP, _SLIPPING = timedelta(days=16), 5  # how far a later date may be from its rule, and how many are tried


class Fitted(NamedTuple):
    posterior: Posterior
    dividends: tuple[Dividend, ...]  # as the model has them; an implied one's amount is only a first guess
    cost: float


@dataclass(frozen=True, slots=True)
class Search:
    model: Model  # with no dividends
    evidence: Sequence[Evidence]
    calendar: ExCalendar
    is_rough: bool = False  # its schedules are only trials

    def with_known(
        self, known: Sequence[Dividend], start: FloatArray, earlier: Sequence[Dividend] | None
    ) -> Fitted:
        """`known` may include past ones. An implied one is a date whose amount is to be found."""
        calendar = self.calendar
        days = [calendar.day_of(each.ex_time) for each in known]
        months, usual = (
            months_between(days),
            next((each.amount for each in known[::-1] if not each.implied), None),
        )
        guess = usual or self._usual_amount(months)
        coming = tuple(
            replace(each, amount=guess) if each.implied else each
            for each in known
            if calendar.now < each.ex_time <= calendar.last_expiry
        )
        error = _CHANGE_ERROR * usual if usual else self._amount_error(months)
        later = [day for day in calendar.recurring(days[-1], months) if day > days[-1]]
        if earlier is not None:
            later = [calendar.day_of(each.ex_time) for each in earlier if each.date_implied]
        best = self._fit(coming + self._guessed(later, guess), start, error, steps=4)
        if any(each.implied for each in best.dividends) and not usual:
            best = self._refit(best, best.dividends, error)
        if later and earlier is None:
            best = self._slipped(best, error)
            best = min(best, self._refit(best, coming, error, _GOING_ON), key=_cost)
        if any(each.implied for each in coming):
            best = min(best, self._refit(best, best.dividends, error, _SPECIAL, _SPECIAL_ERROR), key=_cost)
        return best

    def with_none_known(
        self, bare: Posterior, earlier: Sequence[Dividend], is_due: bool, vol: float, share_dead: float
    ) -> Fitted:
        """`earlier` are those that the last fit found. They stand until a search `is_due`.

        More proof is asked of a volatile share, as few pay any, and among dead rows, which can mimic steps.
        """
        proof = _PROOF + _VOLATILE_PROOF * np.log(max(vol / _VOLATILE, 1)) + _DEAD_PROOF * share_dead
        best = Fitted(bare, (), bare.cost - proof)
        if earlier:
            error = self._amount_error(
                months_between([self.calendar.day_of(each.ex_time) for each in earlier])
            )
            kept = self._fit(tuple(earlier), bare.unknowns, error, steps=3, penalty=-_LOYALTY)
            if not is_due or _is_significant(kept):
                best = min(best, kept, key=_cost) if is_due else kept
        found = replace(self, is_rough=True)._search(bare) if is_due else None
        if found is None or not found.cost < best.cost:
            return best
        exact = solve(found.posterior.model.in_earnest(), self.evidence, found.posterior.unknowns, steps=1)
        found = found._replace(posterior=exact)
        return found if _is_significant(found) else best

    def _search(self, bare: Posterior) -> Fitted | None:
        """Through a grid of first dates, and then from the best of them by ever fewer sessions."""
        annual, calendar = _yield_to_explain(bare) * self.model.spot, self.calendar
        if not annual:
            return None
        tried, shares = {}, {}
        for months, chance in CHANCES.items():
            firsts = calendar.first_dates(months)
            for first in filter(calendar.is_covered, firsts):
                dividends = self._guessed(calendar.recurring(first, months), annual * months / 12)
                tried[months, first] = self._fit(
                    dividends, bare.unknowns, self._amount_error(months), steps=1
                )
                shares[months, first] = np.log(chance / len(firsts))
        if not tried:
            return None
        months, first = key = min(tried, key=lambda key: tried[key].cost - shares[key])
        if tried[key].cost - shares[key] > bare.cost + _LOYALTY:
            return None
        error = self._amount_error(months)
        best, seen = self._refit(tried[key], tried[key].dividends, error), {first}
        for stride in _STRIDES:
            for direction in (-1, 1):
                while (
                    calendar.is_covered(day := calendar.sessions_on(first, direction * stride))
                    and day not in seen
                ):
                    seen.add(day)
                    rival = self._refit(
                        best, self._guessed(calendar.recurring(day, months), _typical(best)), error
                    )
                    if rival.cost > best.cost - _MOVE / 4:
                        break
                    first, best = day, rival
        tried[key] = best = self._slipped(best, error)
        return best._replace(
            cost=-float(np.logaddexp.reduce([shares[key] - tried[key].cost for key in tried]))
        )

    def _slipped(self, best: Fitted, error: float) -> Fitted:
        """Dates stray from any rule, and it matters on which side of an expiry they fall."""
        calendar, years = self.calendar, self.model.years
        guessed = [place for place, each in enumerate(best.dividends) if each.date_implied]
        for place in guessed[:_SLIPPING]:
            own = best.dividends[place]
            expiry = calendar.now + timedelta(
                days=365 * years[np.abs(years - years_between(calendar.now, own.ex_time)).argmin()]
            )
            day = calendar.sessions_on(calendar.day_of(expiry), 0)
            day = calendar.sessions_on(day, 1) if own.ex_time <= expiry else day
            ends = [each.ex_time for each in best.dividends[max(place - 1, 0) : place + 2] if each is not own]
            moved = replace(own, ex_time=calendar.instant(day))
            if (
                abs(expiry - own.ex_time) < _SLIP
                and moved.ex_time > calendar.now
                and all(abs(moved.ex_time - each) > _SLIP for each in ends)
            ):
                rival = self._refit(
                    best, (*best.dividends[:place], moved, *best.dividends[place + 1 :]), error
                )
                if rival.posterior.cost + _MOVE < best.posterior.cost:
                    best = rival._replace(cost=best.cost + rival.posterior.cost + _MOVE - best.posterior.cost)
        return best

    def _guessed(self, days: Sequence[date], amount: float) -> tuple[Dividend, ...]:
        return tuple(
            Dividend(self.calendar.instant(day), amount, implied=True, date_implied=True) for day in days
        )

    def _usual_amount(self, months: int) -> float:
        return _USUAL_YIELD * self.model.spot * months / 12

    def _amount_error(self, months: int) -> float:
        return _YIELD_ERROR * self.model.spot * months / 12

    def _refit(
        self,
        near: Fitted,
        dividends: Sequence[Dividend],
        error: float,
        penalty: float = 0.0,
        own_error: float = 0.0,
    ) -> Fitted:
        if (
            any(each.implied for each in near.dividends)
            and error > 2 * _CHANGE_ERROR * near.dividends[-1].amount
        ):
            dividends = [replace(each, amount=_typical(near)) if each.implied else each for each in dividends]
        return self._fit(tuple(dividends), _rebased(near), error, 2, penalty, own_error)

    def _fit(
        self,
        dividends: tuple[Dividend, ...],
        start: FloatArray,
        error: float,
        steps: int,
        penalty: float = 0.0,
        own_error: float = 0.0,
    ) -> Fitted:
        """`start` has the forwards of a model with no dividends."""
        years = np.array([years_between(self.calendar.now, each.ex_time) for each in dividends])
        amounts, free = (
            np.array([each.amount for each in dividends]),
            np.array([each.implied for each in dividends]),
        )
        own_errors = _OWN_ERROR * amounts + (_LEAST_ERROR + own_error) * self.model.spot
        is_guess = all(each.date_implied for each in dividends)
        schedule = Schedule(years, amounts, error * free, own_errors * free, is_guess, self.is_rough)
        model = self.model.with_schedule(schedule)
        unknowns = np.concatenate([start, amounts])
        values = model.values(unknowns)
        unknowns[model.borrow_at] += np.log(values.risky / values.spot)
        posterior = solve(model, self.evidence, unknowns, steps)
        return Fitted(posterior, dividends, posterior.cost + penalty)


def _yield_to_explain(bare: Posterior) -> float:
    """Zero where the forwards leave no room for dividends, or the quotes are too wide to show a step."""
    model, rows = bare.model, bare.rows
    last = model.borrow_at.start + int(rows.expiries.max())
    years = model.years[rows.expiries.max()]
    found, error = bare.unknowns[last] / years, np.sqrt(bare.covariance()[last, last]) / years
    annual = float(max(found, _LEAST_YIELD + error))
    quoted = rows.expiries >= 0
    sharpness = np.bincount(
        rows.expiries[quoted], (rows.slopes[quoted, model.borrow_at].sum(axis=1) / rows.noise[quoted]) ** 2
    )
    is_seen = np.count_nonzero(sharpness * (annual / 4) ** 2 > _LEAST_STEP**2) >= 2
    return annual if found + 2 * error > _LEAST_YIELD and is_seen else 0.0


def _cost(fitted: Fitted) -> float:
    return fitted.cost


def _rebased(fitted: Fitted) -> FloatArray:
    """The same forwards, with the dividends folded into the borrow."""
    model, unknowns = fitted.posterior.model, fitted.posterior.unknowns.copy()
    values = model.values(unknowns)
    unknowns[model.borrow_at] -= np.log(values.risky / values.spot)
    return unknowns[: model.dividend_at.start]


def _typical(fitted: Fitted) -> float:
    model = fitted.posterior.model
    amounts = fitted.posterior.unknowns[model.dividend_at][model.schedule.is_free]
    return max(float(amounts.mean()), _LEAST_ERROR * model.spot)


def _is_significant(fitted: Fitted) -> bool:
    """In the likeliest regime: the others' say is already in the cost."""
    posterior, model = fitted.posterior, fitted.posterior.model
    if not fitted.dividends:
        return False
    error = np.sqrt(posterior.best_covariance()[model.dividend_at, model.dividend_at].mean())
    return bool(posterior.unknowns[model.dividend_at].mean() > _LEAST_SIGNIFICANCE * error)
