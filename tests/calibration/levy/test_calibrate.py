from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import volstream
from tests.support.chains import black_call, flat, jittered, make_chain, with_quotes
from tests.support.levy import HOUR, MODELS, PARAMETERS, example, own_chain, weighted_error
from volstream.calibration.fit import fit_snapshot
from volstream.calibration.least_squares import by_differences
from volstream.calibration.levy.objective import QuoteMisses
from volstream.calibration.levy.searches import search_for
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.problem import Guidance
from volstream.calibration.quote_loss import QuoteLoss
from volstream.errors import FitError, InputError
from volstream.surface.arbitrage import find_arbitrage

STRIKES = np.array([80.0, 95, 100, 103, 115])


@cache
def own_fit(name):
    return volstream.fit(own_chain(example(name), half_spread=0.005, noise=0.4), name)


@pytest.mark.parametrize("name", MODELS)
def test_prices_are_recovered_from_the_models_own_noisy_quotes(name):
    fit = own_fit(name)
    assert fit.report.converged
    assert fit.report.arbitrage_free
    for years in fit.snapshot.curve.years:
        expected = example(name).price(100, STRIKES, years, "C")
        assert fit.surface.shape.price(100, STRIKES, years, "C") == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "bg-forward"])
def test_parameters_are_recovered_from_the_models_own_noisy_quotes(name):
    assert own_fit(name).surface.shape.to_parameters() == pytest.approx(PARAMETERS[name], rel=0.1)


@pytest.mark.parametrize("name", MODELS)
def test_jacobian_matches_differences(name):
    targets = own_fit(name).targets
    search = search_for(name, targets)
    misses, point = QuoteMisses(search.coordinates, targets, QuoteLoss.of(targets)), search.starts[0]
    expected = by_differences(lambda each: misses(each)[0], search.coordinates.upper)(point)[1]()
    assert (np.abs(misses(point)[1]() - expected).max(axis=0) < 2e-3 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_surface_prices_alike_and_is_as_good_a_prior(name):
    fit = own_fit(name)
    stored, expiry = volstream.Surface.from_json(fit.surface.to_json()), fit.surface.expiries[1]
    assert np.array_equal(stored.price(expiry, STRIKES, "P"), fit.surface.price(expiry, STRIKES, "P"))
    later = make_chain(time=fit.surface.time)
    assert (
        volstream.fit(later, name, stored).surface.to_json()
        == volstream.fit(later, name, fit).surface.to_json()
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "settings",
    [{"days": (365 * HOUR,), "half_spread": 0.002}, {"days": (30, 90), "strikes": 5, "deviations": 1.5}],
    ids=["one expiry in an hour", "ten strikes"],
)
def test_thin_chains_fit_the_same_every_time(name, settings):
    chain = make_chain(**settings)
    fit, again = (volstream.fit(chain, name, starts=2) for _ in range(2))
    assert fit.report.arbitrage_free
    assert fit.surface.shape == again.surface.shape
    assert name == "bs" or weighted_error(fit) < 0.5 * weighted_error(volstream.fit(chain, "bs"))


@pytest.mark.parametrize("weights", ["spread", "vega", "price"])
def test_one_wrong_quote_does_not_move_a_fit(weights):
    chain = make_chain(flat(0.2), strikes=201, half_spread=0.002)
    wrong = 1 + 3 * (chain.quotes.strike == chain.quotes.strike[len(chain) // 2 + 20])
    spoiled = with_quotes(chain, bid=chain.quotes.bid * wrong, ask=chain.quotes.ask * wrong)
    assert volstream.fit(spoiled, "bs", weights=weights).surface.shape.sigma == pytest.approx(0.2, abs=2e-4)


def test_a_smile_of_two_humps_is_reported_as_a_poor_fit():
    def two_humps(forward, strikes, years):
        return sum(black_call(forward * shift, strikes, years, 0.1) for shift in (0.92, 1.08)) / 2

    report = volstream.fit(make_chain(two_humps, days=(30, 60)), "vg").report
    assert [expiry.distrust for expiry in report.expiries] == ["poor_fit"] * 2


def test_calendar_order_is_kept_where_the_closest_fit_would_break_it():
    model = volstream.model("vgsa", sigma=0.37, nu=0.15, theta=-0.33, kappa=1.4, eta=0.38, lambda_=12)
    fit = volstream.fit(own_chain(model), "vgsa")
    assert find_arbitrage(model, fit.snapshot.curve.years).calendar > 1e-7
    assert fit.report.arbitrage_free
    # The quotes come from a model that holds arbitrage, so an exact fit is not to be had.
    assert weighted_error(fit) < 0.2 * weighted_error(volstream.fit(own_chain(model), "vg"))
    assert any("calendar order" in note for note in fit.report.notes)


def test_larger_alpha_trades_error_for_entropy():
    fits = [volstream.fit(make_chain(), "bg", own_fit("bg"), alpha=alpha) for alpha in (0, 1e2, 1e4, 1e12)]
    assert (np.diff([fit.report.entropy for fit in fits]) < 0).all()
    assert (np.diff([weighted_error(fit) for fit in fits]) > 0).all()
    assert fits[-1].surface.shape.to_parameters() == pytest.approx(
        own_fit("bg").surface.shape.to_parameters(), 1e-4
    )


def test_vega_rule_sets_alpha_in_proportion_to_the_chains_vega():
    chain, prior = make_chain(flat(0.2), days=(365,), strikes=11, deviations=1), own_fit("bs")
    fit = volstream.fit(chain, "bs", prior, rule="vega", alpha=3)
    moneyness = fit.targets.moneyness
    vegas = (black_call(1, moneyness, 1, 0.2001) - black_call(1, moneyness, 1, 0.1999)) / 2e-4
    assert fit.surface.entropy_weight == pytest.approx(3 * vegas.sum(), rel=1e-3)


def test_the_filters_change_of_variance_moves_the_prior():
    prior = own_fit("bg")
    guidance = Guidance(variance_ratio=1.44, reversion_years=1e9)
    fit = fit_snapshot(take_snapshot(make_chain()), "bg", prior, guidance=guidance, options={"alpha": 1e12})
    assert fit.surface.shape.cumulants(1.0) == pytest.approx(
        1.44 * prior.surface.shape.cumulants(1.0), rel=1e-3
    )


def test_bg_forward_carries_on_when_its_intervals_change():
    later = jittered(own_chain(example("bg-forward"), days=(3, 30, 91, 700)), 0.3, seed=0)
    fit = volstream.fit(later, "bg-forward", own_fit("bg-forward"))
    assert fit.surface.shape.breaks != own_fit("bg-forward").surface.shape.breaks
    assert fit.report.share_inside > 0.9


def test_a_prior_with_no_forward_is_set_aside_with_a_note():
    exploding = volstream.model("bg-sato", **{**PARAMETERS["bg-sato"], "bp": 0.8})
    fit = volstream.fit(make_chain(), "bg-sato", replace(own_fit("bg-sato").surface, shape=exploding))
    assert fit.report.converged
    assert any("was not used" in note for note in fit.report.notes)


def test_a_fit_that_is_cut_short_says_so():
    report = volstream.fit(make_chain(), "vgsa", max_iterations=2).report
    assert not report.converged
    assert "did not converge" in report.notes[0]


def test_too_few_quotes_are_refused():
    with pytest.raises(FitError, match=r"too few quotes for vgsa: it needs 6 .* found 4"):
        volstream.fit(make_chain(days=(30,), strikes=4, deviations=1), "vgsa")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "vega"}, "vg has no option 'weight'"),
        ({"weights": "volume"}, "one of spread, vega, price"),
        ({"alpha": "much"}, "alpha must be a number"),
        ({"alpha": 1, "rule": "discrepancy"}, "finds alpha itself"),
        ({"starts": 1.5}, "whole number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        volstream.fit(make_chain(), "vg", **options)
