from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import pytest

import volstream
from tests.support.chains import flat, make_chain, without
from tests.support.shares import EX_DAYS, NOW, Share
from volstream.calibration.score import score
from volstream.market.reference import ExDate, RateCurve, Reference


def curve(rate, day=date(2026, 7, 9)):
    return Reference((RateCurve(day, (1.0,), (rate,)),))


def forwards(share):
    return [share.forward(each) for each in share.expiries]


def has_note(fit, words):
    return any(words in note for note in fit.report.notes)


@pytest.mark.parametrize("seed", range(8))
def test_forwards_of_random_shares_are_within_their_errors_and_quotes_in_the_money_are_inside(seed):
    draw = np.random.default_rng(seed).uniform
    share = Share(
        rate=draw(0.01, 0.06),
        borrow=draw(0, 0.2) * (seed % 2),
        dividend=draw(0.3, 1.2) * (seed % 4 == 0),
        vol=draw(0.2, 0.45),
    )
    fit = volstream.fit(share.chain(draw(0.99, 1.01), seed=seed), reference=curve(share.rate - 0.004))
    misses = np.abs(np.log(fit.surface.curve.forwards / forwards(share)))
    assert (misses < 4 * fit.snapshot.forward_errors + 2e-4).all()
    assert misses.max() < 1.5e-3
    assert fit.surface.implied_spot == pytest.approx(100, abs=0.03)
    assert fit.surface.borrow(share.expiries[-1]) == pytest.approx(share.borrow, abs=0.004)
    assert fit.report.share_all_inside > 0.97


def test_thin_wide_chain_keeps_the_curves_rate_and_a_sharp_one_leaves_it():
    share, last = Share(rate=0.07), Share().expiries[-1]
    thin = volstream.fit(share.chain(strikes=3, half_spread=1.5), reference=curve(0.04)).surface
    sharp = volstream.fit(share.chain(strikes=31, half_spread=0.005), reference=curve(0.06)).surface
    assert thin.rate(last) == pytest.approx(0.044, abs=0.003)
    assert sharp.rate(last) == pytest.approx(0.07, abs=0.002)


def test_rate_far_below_zero_is_believed_only_if_it_is_given():
    chain = Share(rate=-0.04).chain(half_spread=0.01)
    fit = volstream.fit(chain)
    assert fit.surface.carry.rates == pytest.approx(0.035)
    assert has_note(fit, "not believed")
    assert not fit.report.expiries[-1].trusted
    assert volstream.fit(chain, reference=Reference(rate=-0.04)).surface.carry.rates == pytest.approx(-0.04)


def test_with_no_reference_data_the_notes_say_what_was_assumed():
    fit = volstream.fit(Share().chain())
    assert fit.surface.reference is None
    assert has_note(fit, "no rate was given")
    assert has_note(fit, "no dividends were given and the quotes show none")


def test_amounts_are_implied_for_given_ex_dates_and_the_forward_steps_at_each():
    share = Share(dividend=0.8)
    reference = replace(curve(0.041), dividends={"TEST": tuple(map(ExDate, EX_DAYS))})
    surface = volstream.fit(share.chain(), reference=reference).surface
    assert [(each.ex_time.date(), each.implied) for each in surface.terms.dividends] == [
        (day, True) for day in EX_DAYS
    ]
    assert [each.amount for each in surface.terms.dividends] == pytest.approx([0.8] * 4, abs=0.06)
    ex_time, minute = datetime.combine(EX_DAYS[1], time(), UTC), timedelta(minutes=1)
    for instant in (ex_time - minute, ex_time + minute):
        assert surface.forward(instant) == pytest.approx(share.forward(instant), abs=0.06)


def test_recurring_dividends_are_found_with_nothing_given():
    found = volstream.fit(Share(dividend=0.8).chain()).surface.terms.dividends
    assert [each.amount for each in found] == pytest.approx([0.8] * 4, abs=0.12)
    assert all(each.date_implied for each in found)
    assert abs(found[0].ex_time.date() - EX_DAYS[0]) <= timedelta(days=5)


@pytest.mark.parametrize("borrow", [0.0, 0.03, 0.5])
def test_borrow_is_not_taken_for_dividends(borrow):
    surface = volstream.fit(
        Share(borrow=borrow, vol=0.6).chain(half_spread=0.1), reference=curve(0.041)
    ).surface
    assert surface.terms.dividends == ()
    assert surface.borrow(surface.expiries[-1]) == pytest.approx(borrow, abs=0.01)


def test_carry_is_held_to_the_last_fit_but_follows_a_real_change():
    def last_borrows(is_held):
        prior, found = None, []
        for step in range(14):
            share = Share(borrow=0.03 if step < 12 else 0.15, now=NOW + timedelta(seconds=step))
            chain = share.chain(strikes=5, half_spread=0.3, seed=step)
            prior = volstream.fit(chain, prior=prior if is_held else None, reference=curve(0.041))
            found.append(prior.surface.borrow(share.expiries[-1]))
        return np.array(found)

    held, cold = last_borrows(True), last_borrows(False)
    assert np.diff(held[:12]).std() < 0.6 * np.diff(cold[:12]).std()
    assert held[12:] == pytest.approx(0.15, abs=0.01)


def test_expiry_whose_forward_is_barely_identified_or_implausible_is_untrusted():
    wide = volstream.fit(Share(borrow=0.1, vol=0.9).chain(half_spread=4, noise=0.5)).report
    absurd = volstream.fit(Share(borrow=-0.2).chain(), reference=curve(0.041)).report
    assert wide.expiries[-1].distrust == absurd.expiries[-1].distrust == "carry"


@pytest.mark.parametrize("calls", [True, False])
def test_chain_of_one_right_gives_the_vol_and_says_what_was_assumed(calls):
    whole = make_chain(flat(0.18), (365,), spot=6000.0, rate=0.045, half_spread=1.0)
    chain = without(whole, whole.quotes.is_call != calls)
    told = volstream.fit(chain, reference=Reference(rate=0.045, dividend_yield=0.01))
    guessed = volstream.fit(chain)
    for fit, tolerance in ((told, 0.001), (guessed, 0.004)):
        assert fit.surface.implied_vol(chain.expiries[0], 6000.0) == pytest.approx(0.18, abs=tolerance)
        assert has_note(fit, "forwards are assumed")


def test_expiry_that_is_missed_at_the_money_is_untrusted_though_most_quotes_are_inside():
    fit = volstream.fit(make_chain(half_spread=0.2))
    quotes, forwards = fit.snapshot.chain.quotes, fit.snapshot.per_row(fit.surface.curve.forwards)
    near = (np.abs(np.log(quotes.strike / forwards)) < 0.07) & (quotes.expiry == quotes.expiry[-1])
    scored = score(np.where(near, 0.5, 1) * fit.fair_value, fit.snapshot)
    assert scored.inside[-1] > 0.8 * scored.quotes[-1]
    assert scored.distrust(np.zeros(5, bool)) == [None] * 4 + ["poor_fit"]


def test_given_spot_overrides_the_chains_and_a_bad_one_is_refused():
    chain = Share().chain(0.5)
    assert volstream.fit(chain, spot=100.0).surface.spot == 100
    with pytest.raises(volstream.VolstreamError, match="spot"):
        volstream.fit(chain, spot=-1.0)


def test_forward_accrues_by_settlement_days():
    """With a day's lag, a trade on Friday settles three days after one on Thursday."""
    share = Share()
    quotes = share.quotes()
    at_the_close = np.where(quotes.expiry < 1.795e15, 2, 3) * 3_600_000_000
    chain = replace(
        share.chain(), quotes=replace(share.chain().quotes, expiry=np.sort(quotes.expiry + at_the_close))
    )
    surface = volstream.fit(chain, reference=Reference(rate=0.045)).surface
    wednesday = datetime(2026, 8, 5, 18, tzinfo=UTC)
    logs = np.log([surface.forward(wednesday + timedelta(days=days)) for days in (0, 1, 2, 5)])
    assert np.diff(logs) / (logs[1] - logs[0]) == pytest.approx([1, 3, 1])
    assert logs[1] - logs[0] == pytest.approx(0.045 / 365, rel=0.3)
