from datetime import timedelta

import numpy as np
import pytest
from scipy.optimize import minimize

import volstream
from benchmarks import rivals
from tests.support.chains import NOW, black_call, flat, jittered, make_chain, skewed, without
from tests.support.real import SPX_2026, deribit_crash, nifty_day, real_chain
from volstream.calibration.parametric import carr_pelts, search
from volstream.calibration.parametric.penalised_step import penalised_step
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.errors import FitError, InputError
from volstream.market.clock import to_micros

SMILES = ["svi", "sigmoid", "sabr"]
MODELS = [*SMILES, "ssvi", "carr-pelts"]


def falling(forward, strikes, years):
    """The second expiry is cheaper than the first."""
    return black_call(forward, strikes, years, 0.15 if 0.1 < years < 0.2 else 0.3)


def v_shaped(forward, strikes, years):
    return black_call(forward, strikes, years, 0.2 + 0.8 * np.abs(np.log(strikes / forward)))


def w_shaped(forward, strikes, years):
    return sum(black_call(forward * side, strikes, years, 0.15) for side in (0.92, 1.08)) / 2


@pytest.mark.parametrize("model", ["svi", "ssvi"])
def test_an_ssvi_market_is_met_exactly(model):
    report = volstream.fit(make_chain(skewed), model).report
    assert (report.share_inside, report.arbitrage_free, report.converged) == (1, True, True)
    assert report.price_rmse < 2e-3


def test_sabr_parameters_are_recovered_at_a_given_beta():
    truth = volstream.model("sabr", alpha=0.2, beta=0.7, rho=-0.4, nu=0.5)
    chain = make_chain(lambda f, k, t: truth.price(f, k, t, "C"), days=(91, 182), half_spread=0.002)
    values = volstream.fit(chain, "sabr", beta=0.7).surface.shape.values
    assert values == pytest.approx(np.tile(truth.values, 2), rel=0.02)


@pytest.mark.parametrize("model", MODELS)
def test_flat_market_stays_flat_and_its_local_vol_is_positive_far_out(model):
    fit = volstream.fit(make_chain(flat()), model)
    assert fit.report.share_inside > 0.97
    for days in (1, 7, 8, 365, 700):
        assert (fit.surface.local_vol(NOW + timedelta(days=days), np.geomspace(20, 500, 41)) > 0).all()


@pytest.mark.parametrize("model", MODELS)
def test_quotes_with_calendar_arbitrage_give_a_surface_with_none(model):
    report = volstream.fit(make_chain(falling, days=(30, 45, 91)), model).report
    assert report.arbitrage_free
    assert report.share_inside < 0.9


@pytest.mark.parametrize("model", MODELS)
def test_thin_and_noisy_chains_fit_with_no_arbitrage(model):
    generator = np.random.default_rng(3)
    for seed in range(4):
        chain = make_chain(strikes=7, noise=1.0, seed=seed, deviations=1.5, days=(2, 30, 31, 400)[seed:])
        strikes = np.unique(chain.quotes.strike)
        chain = without(chain, np.isin(chain.quotes.strike, generator.choice(strikes, len(strikes) // 3)))
        report = volstream.fit(chain, model).report
        assert report.arbitrage_free
        assert report.price_rmse < 0.25


@pytest.mark.parametrize("model", SMILES)
def test_an_expiry_with_one_quote_is_interpolated_through_it(model):
    chain = make_chain(
        lambda f, k, t: skewed(f, k, 0.3 if 0.2 < t < 0.3 else t), days=(30, 91, 182), strikes=21
    )
    middle = chain.quotes.expiry == to_micros(NOW + timedelta(days=91))
    kept = np.unique(chain.quotes.strike[middle])[12]
    fit = volstream.fit(without(chain, middle & (chain.quotes.strike != kept)), model)
    assert len(fit.surface.shape.years) == 2
    assert (fit.report.expiries[1].share_inside, fit.report.arbitrage_free) == (1, True)


def test_sigmoid_holds_what_four_quotes_cannot_tell():
    shape = volstream.fit(make_chain(days=(91,), strikes=4, deviations=1), "sigmoid").surface.shape
    assert shape.alpha == pytest.approx(shape.beta, rel=1e-2)


def test_a_search_cut_short_leaves_out_the_smiles_that_hold_arbitrage(monkeypatch):
    monkeypatch.setattr(search, "_ROUNDS", 1)
    report = volstream.fit(make_chain(falling, days=(30, 45, 91)), "svi").report
    assert (report.converged, report.arbitrage_free) == (False, True)
    assert "45.0 days is interpolated" in report.notes[-1]


@pytest.mark.parametrize("model", [*MODELS, "hermite"])
def test_rigid_model_reports_a_w_shaped_smile_as_a_poor_fit_and_raises_no_alerts(model):
    chain = make_chain(w_shaped, days=(7,), strikes=np.arange(85.0, 116), half_spread=0.01)
    fit = volstream.fit(chain, model)
    assert fit.report.expiries[0].distrust == "poor_fit"
    assert not volstream.find_mispricings(chain, fit)


# On one expiry carr-pelts is not rigid: it meets every quote but that at the kink.
@pytest.mark.parametrize("model", [*SMILES, "ssvi", "hermite"])
def test_rigid_model_raises_no_alerts_on_a_v_shaped_smile(model):
    chain = make_chain(v_shaped, days=(30,), strikes=np.arange(80.0, 121), half_spread=0.005)
    fit = volstream.fit(chain, model)
    assert fit.report.arbitrage_free
    assert not volstream.find_mispricings(chain, fit)


def test_carr_pelts_gradient_agrees_with_differences():
    quotes = SmileQuotes.of(volstream.fit(make_chain(days=(30, 365), strikes=15), "ssvi").targets, 48)
    point = np.append(np.linspace(-0.7, 1, len(carr_pelts.KNOTS) + 1), [1.0, 0.7])
    for column, step in zip(
        carr_pelts.linearise(quotes, point)[1]().T, 1e-6 * np.eye(len(point)), strict=True
    ):
        high, low = (carr_pelts.linearise(quotes, point + each)[0] for each in (step, -step))
        assert column == pytest.approx((high - low) / 2e-6, rel=1e-3, abs=1e-3)


def test_penalised_step_finds_the_minimum():
    generator = np.random.default_rng(0)
    roots, gradient = generator.normal(size=(4, 3, 3)), generator.normal(size=(4, 3))
    curvature, owner = roots @ roots.transpose(0, 2, 1) + np.eye(3), np.repeat(np.arange(4), 6)
    values, slopes = generator.normal(size=24), 3 * generator.normal(size=(24, 6))
    slopes[owner == 0, :3] = 0

    def objective(flat_step):
        step = flat_step.reshape(4, 3)
        moved = values + (slopes * np.hstack([step[owner - 1], step[owner]])).sum(axis=1)
        return (
            np.einsum("ei,eij,ej", step, curvature, step)
            + 2 * np.vdot(gradient, step)
            + (moved.clip(max=0) ** 2).sum()
        )

    step, _ = penalised_step(curvature, gradient, owner, values, slopes)
    assert objective(step) == pytest.approx(minimize(objective, np.zeros(12)).fun, rel=1e-3)


def test_unusable_requests_say_why():
    with pytest.raises(FitError, match="needs 3 strikes"):
        volstream.fit(make_chain(days=(91,), strikes=2, deviations=0.5), "svi")
    with pytest.raises(InputError, match="no option 'beta'"):
        volstream.fit(make_chain(), "svi", beta=1)


@pytest.mark.parametrize("model", [*MODELS, "hermite"])
def test_real_spx_has_under_half_the_error_of_black_and_no_arbitrage(model):
    chain = real_chain(SPX_2026[0])
    report = volstream.fit(chain, model).report
    assert report.arbitrage_free
    assert report.price_rmse < volstream.fit(chain, "bs").report.price_rmse / 2


def test_svi_is_as_close_to_real_spx_as_quantlibs_which_holds_arbitrage():
    chain = real_chain(SPX_2026[0])
    ours, peer = volstream.fit(chain, "svi").report, rivals.quality(rivals.quantlib_svi, chain)
    assert ours.share_inside > peer.inside > 0.3
    assert ours.price_rmse < peer.price_rmse
    assert peer.arbitrage > 1e-6


@pytest.mark.parametrize("model", MODELS)
def test_btc_and_nifty_fit_cold_and_warm_with_no_arbitrage(model):
    for earlier, later in (deribit_crash()[:2], nifty_day()[:2]):
        prior = volstream.fit(earlier, model)
        cold, warm = volstream.fit(later, model).report, volstream.fit(later, model, prior).report
        assert prior.report.arbitrage_free and cold.arbitrage_free and warm.arbitrage_free
        assert warm.price_rmse < 1.3 * cold.price_rmse


@pytest.mark.parametrize("model", ["svi", "sigmoid", "carr-pelts"])
def test_the_previous_fit_saves_iterations(model):
    chain = real_chain(SPX_2026[0])
    cold = volstream.fit(chain, model)
    assert volstream.fit(jittered(chain, 0.1, seed=0), model, cold).report.iterations < cold.report.iterations
