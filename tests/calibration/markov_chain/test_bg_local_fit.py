from functools import cache

import numpy as np
import pytest

import volstream
from tests.support.chains import jittered, make_chain
from tests.support.logistic import FLAT_START, NODES, logistic_laws, recover
from tests.support.real import SPX_2026, deribit_crash, nifty_day, real_chain
from volstream.calibration.markov_chain.layout import first_model
from volstream.calibration.markov_chain.tangents import QuotePricer
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.targets import targets_of
from volstream.errors import FitError, InputError

CHAIN = make_chain(days=(30, 91, 365), strikes=15)


@cache
def small_problem():
    targets = targets_of(take_snapshot(make_chain(days=(7, 14, 21, 30, 60, 91, 120, 182, 365), strikes=9)))
    model = first_model(targets, 80)
    return targets, model, QuotePricer(targets, model.breaks, model.nodes, model.grid)


def test_search_prices_agree_with_the_exact_exponential():
    targets, model, price = small_problem()
    exact = model.time_values(targets.years, targets.starts, targets.moneyness)
    assert price(np.log(model.laws))[0] == pytest.approx(exact, abs=1e-6)


def test_derivatives_in_all_196_parameters_agree_with_differences():
    _, model, price = small_problem()
    generator = np.random.default_rng(0)
    point = np.log(model.laws) + generator.normal(0, 0.2, model.laws.shape)
    slopes = price(point)[1]()
    assert slopes.shape[1] == 196
    for direction in generator.standard_normal((6, *point.shape)):
        differences = (price(point + 1e-6 * direction)[0] - price(point - 1e-6 * direction)[0]) / 2e-6
        assert slopes @ direction.ravel() == pytest.approx(differences, abs=1e-6 * np.abs(differences).max())


def test_logistic_case_is_recovered_from_the_papers_start():
    truth = logistic_laws(NODES)
    laws, rmse = recover(truth)
    assert rmse < 1e-3
    assert laws[1:, 2:] == pytest.approx(truth[1:, 2:], rel=0.05)
    assert laws[[0, 2, 3]] == pytest.approx(truth[[0, 2, 3]], rel=0.1)


def test_logistic_case_is_recovered_from_a_flat_start_but_for_rare_up_jumps_at_low_prices():
    truth = logistic_laws(NODES)
    laws, rmse = recover(FLAT_START)
    assert rmse < 1e-3
    assert laws[2:] == pytest.approx(truth[2:], rel=0.1)
    assert laws[:2, 4:] == pytest.approx(truth[:2, 4:], rel=0.1)


def test_refit_starts_from_the_prior_and_is_repeatable():
    first, later = volstream.fit(CHAIN, "bg-local", states=100), jittered(CHAIN, 0.1, seed=1)
    warm = volstream.fit(later, "bg-local", first, states=100)
    stored = volstream.fit(
        later, "bg-local", volstream.Surface.from_json(first.surface.to_json()), states=100
    )
    assert first.report.share_inside == warm.report.share_inside == 1
    assert warm.report.iterations < first.report.iterations
    assert stored.surface.to_json() == warm.surface.to_json()


def test_single_expiry_has_one_interval():
    report = volstream.fit(make_chain(days=(30,), strikes=15), "bg-local", states=100).report
    assert (report.parameter_count, report.share_inside) == (28, 1)


def test_too_few_quotes_and_bad_options_are_explained():
    with pytest.raises(FitError, match="too few quotes for bg-local"):
        volstream.fit(make_chain(days=(30,), strikes=[99.0, 101.0]), "bg-local")
    with pytest.raises(InputError, match="option states"):
        volstream.fit(CHAIN, "bg-local", states=5000)


def test_spx_is_fitted_better_than_by_bg_forward_and_twice_as_well_as_by_black_scholes():
    chain = real_chain(SPX_2026[0])
    local, forward, black = (volstream.fit(chain, model).report for model in ("bg-local", "bg-forward", "bs"))
    assert local.parameter_count == 196
    assert local.price_rmse < min(forward.price_rmse, 0.5 * black.price_rmse)
    assert local.share_inside > forward.share_inside
    assert local.arbitrage_free


def test_btc_and_nifty_are_fitted():
    for chain, share in ((deribit_crash()[0], 0.85), (nifty_day()[0], 0.3)):
        report = volstream.fit(chain, "bg-local", states=120).report
        assert report.share_inside > share
        assert report.arbitrage_free
