from datetime import timedelta

import numpy as np
import pytest

import volstream
from tests.support import xlf
from tests.support.chains import NOW, black_call, jittered, make_chain, skewed, with_quotes
from tests.support.dupire import VARIANTS
from tests.support.levy import own_chain
from tests.support.real import SPX_2026, deribit_crash, nifty_day, real_chain
from volstream.calibration.local_vol.first_guess import book_guess, carried_guess
from volstream.calibration.local_vol.smile import smile_of
from volstream.calibration.local_vol.term import quote_residuals
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.problem import Guidance, Prior
from volstream.calibration.targets import targets_of
from volstream.errors import FitError, InputError
from volstream.models.local_vol.mesh import PAYOFF
from volstream.models.local_vol.variance import Form

MODELS = ("elvg", "glvg", "lipton-sepp", "itkin-lipton")
every_model = pytest.mark.parametrize("model", MODELS)
every_variant = pytest.mark.parametrize(("model", "shape"), VARIANTS)


def noisy_chain():
    return make_chain(days=(7, 30, 91), strikes=61, noise=0.3)


def chain_from(truth, strikes, days):
    return own_chain(truth, days=days, strikes=strikes, rate=0, dividend_yield=0, half_spread=1e-4)


@every_variant
def test_root_finding_recovers_the_curves_that_made_the_quotes(model, shape):
    strikes = np.array([88.0, 94, 99, 104, 110])
    variances = np.array([[0.09, 0.06, 0.04, 0.03, 0.035], [0.07, 0.06, 0.05, 0.04, 0.03]])
    knots = [np.log(strikes / 100)] * 2
    truth = volstream.model(model, shape=shape, years=[0.2, 1.0], knots=knots, variances=variances)
    fit = volstream.fit(chain_from(truth, strikes, (73, 365)), model, shape=shape, solver="roots")
    assert np.array(fit.surface.shape.to_parameters()["variances"]) == pytest.approx(variances, rel=1e-3)
    assert "2 of 2 expiries meet their mids exactly, by root finding" in fit.report.notes


@pytest.mark.parametrize("model", ["glvg", "itkin-lipton"])
def test_first_guess_is_near_the_true_variance(model):
    knots = np.array([-0.1, 0.0, 0.1])
    truth = volstream.model(model, years=[0.2], knots=[[-0.3, 0.3]], variances=[[0.09, 0.02]])
    smile = smile_of(targets_of(take_snapshot(chain_from(truth, np.arange(84.0, 118, 2.5), (73,)))), 0)
    guess = book_guess(type(truth), Form.LOG_VARIANCE, smile, PAYOFF, 0.2, 0.2, knots[[0, 2]])
    assert np.exp(guess) == pytest.approx(truth.curves[0].variance(knots[[0, 2], None])[:, 0], rel=0.15)


@every_variant
def test_xlf_table_is_met_within_a_tenth_of_a_vol_point_where_it_is_free_of_arbitrage(model, shape):
    fit, is_sound = volstream.fit(xlf.xlf_chain(), model, shape=shape), ~xlf.in_arbitrage()
    assert is_sound.sum() == 70
    assert np.abs(xlf.misses_in_vol_points(fit.surface)[is_sound]).max() < 0.1
    assert fit.report.arbitrage_free


def test_root_finding_says_why_it_cannot_serve():
    with pytest.raises(FitError, match=r"in 10\.0 days, as its mids hold arbitrage"):
        volstream.fit(xlf.xlf_chain(), "elvg", solver="roots")
    with pytest.raises(FitError, match="at most 28 knots"):
        volstream.fit(noisy_chain(), "elvg", solver="roots")


@every_model
def test_least_squares_is_nearer_to_the_truth_than_the_noisy_mids(model):
    surface, expiry = volstream.fit(noisy_chain(), model).surface, NOW + timedelta(days=30)
    strikes = np.linspace(88, 108, 50)
    truth = surface.discount(expiry) * skewed(surface.forward(expiry), strikes, 30 / 365)
    assert np.sqrt(np.mean((surface.price(expiry, strikes, "C") - truth) ** 2)) < 0.7 * 0.3 * 0.02


def test_one_wrong_quote_does_not_bend_the_curve():
    chain = make_chain(days=(91,), strikes=61)
    shift = 1.0 * (chain.quotes.strike == np.unique(chain.quotes.strike)[25])
    wrong = with_quotes(chain, bid=chain.quotes.bid + shift, ask=chain.quotes.ask + shift)
    moved = volstream.fit(wrong, "glvg").fair_value - volstream.fit(chain, "glvg").fair_value
    assert np.abs(moved).max() < 0.02


def test_a_thin_early_expiry_that_is_too_dear_spoils_only_the_nearest_strikes_of_a_later_one():
    def calls(forward, strikes, years):
        dear = np.where(np.abs(strikes - 100) < 1, black_call(forward, strikes, years, 0.3), np.nan)
        return dear if years < 0.08 else black_call(forward, strikes, years, 0.2)

    chain = make_chain(calls, days=(28, 30), strikes=np.arange(88.0, 113))
    assert volstream.fit(chain, "glvg").report.expiries[-1].share_inside >= 0.8


@every_model
def test_refit_starts_from_the_prior_and_is_repeatable(model):
    chain = noisy_chain()
    first, later = volstream.fit(chain, model), jittered(chain, 0.02, seed=1)
    warm = volstream.fit(later, model, first)
    stored = volstream.fit(later, model, volstream.Surface.from_json(first.surface.to_json()))
    assert warm.report.iterations < 0.8 * volstream.fit(later, model).report.iterations
    assert stored.surface.to_json() == warm.surface.to_json()


def test_prior_is_carried_to_the_same_dates_and_moved_by_the_filter():
    shape = volstream.model("glvg", years=[0.1, 0.2], knots=[[0.0]] * 2, variances=[[0.04], [0.08]])
    prior = Prior(shape, 0.05, None, Guidance(variance_ratio=2.0, reversion_years=1e9))
    assert np.exp(carried_guess(prior, Form.LOG_VARIANCE, 0.1, 0.1, np.zeros(1))) == pytest.approx(2 * 0.06)
    assert carried_guess(prior, Form.VOL, 0.1, 0.1, np.zeros(1)) is None


@every_model
@pytest.mark.parametrize(
    ("days", "strikes"), [((30,), [100.0]), ((30, 31), [99.0, 101]), ((60,), [90.0, 93, 96])]
)
def test_thin_and_one_sided_chains_are_met(model, days, strikes):
    report = volstream.fit(make_chain(days=days, strikes=strikes), model).report
    assert report.share_inside == 1
    assert report.arbitrage_free


def test_slopes_of_the_loss_agree_with_differences():
    smile = smile_of(targets_of(take_snapshot(noisy_chain())), 0)
    values = smile.goal + smile.half_spread * np.random.default_rng(0).normal(0, 5, len(smile.goal))
    differences = (quote_residuals(smile, values + 1e-9)[0] - quote_residuals(smile, values - 1e-9)[0]) / 2e-9
    assert quote_residuals(smile, values)[1] == pytest.approx(differences, rel=1e-5)


@pytest.mark.parametrize(
    "options", [{"shape": "vol"}, {"solver": "x"}, {"knots": 1}, {"wing_slope": -1}, {"x": 1}]
)
def test_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        volstream.fit(noisy_chain(), "elvg", **options)


@every_model
def test_spx_is_fitted_with_under_half_the_error_of_black_scholes(model):
    chain = real_chain(SPX_2026[0])
    report = volstream.fit(chain, model).report
    assert report.price_rmse < 0.5 * volstream.fit(chain, "bs").report.price_rmse
    assert report.share_inside > 0.99
    assert report.arbitrage_free


@every_model
def test_btc_and_nifty_are_fitted(model):
    for chain, share in ((deribit_crash()[0], 0.98), (nifty_day()[0], 0.65)):
        report = volstream.fit(chain, model).report
        assert report.share_inside > share
        assert report.arbitrage_free
