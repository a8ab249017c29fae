import numpy as np
import pytest
from arch import arch_model
from typer.testing import CliRunner

from tests.support.activity import prices_of
from tests.support.data import data_path
from volstream.filtering.estimation import likelihoods
from volstream.filtering.estimation.estimate import estimate
from volstream.filtering.estimation.report import Estimate
from volstream.filtering.estimation.returns import Returns, read_returns
from volstream_services.cli.app import build_app
from volstream_services.cli.estimate_view import show_estimate


@pytest.fixture(scope="module")
def sp500():
    file = str(data_path("returns/sp500_daily.csv"))
    run = CliRunner().invoke(
        build_app(), ["estimate", file, "--from", "1994-01-03", "--to", "1998-12-31", "--json"]
    )
    assert run.exit_code == 0, run.output
    return Estimate.model_validate_json(run.stdout)


def test_sp500_figures_are_reproduced(sp500):
    gbm, vg = sp500.models["gbm"], sp500.models["vg"]
    assert (sp500.returns, sp500.returns_per_year, sp500.notes) == (1262, 252, [])
    assert (gbm.log_likelihood, vg.log_likelihood) == pytest.approx((4141.94, 4262.99), abs=0.005)
    found = (gbm.parameters["sigma"], vg.parameters["sigma"], vg.parameters["nu"])
    assert found == pytest.approx((0.1442, 0.1382, 0.0033), abs=5e-5)
    assert sp500.models["vg-binned"].log_likelihood == pytest.approx(vg.log_likelihood, abs=0.3)
    assert sp500.particle_log_likelihood == pytest.approx(sp500.models["vgsa"].log_likelihood, abs=2)


def test_sp500_rejects_gbm_for_vg_and_vg_for_two_states(sp500):
    tests = {test.alternative: test for test in sp500.likelihood_ratio_tests}
    assert tests["vg"].statistic == pytest.approx(242, abs=0.5)
    assert tests["vg-markov-binned"].statistic == pytest.approx(24.1, abs=3)  # the paper's, on its own data
    assert max(test.p_value for test in tests.values()) < 0.01


def test_sp500_kurtosis_outlasts_vgs(sp500):
    month = next(each for each in sp500.term_structure if each.returns == 21)
    nu = sp500.models["vg"].parameters["nu"]
    assert month.models["vg"].excess_kurtosis == pytest.approx(3 * nu * 12, rel=0.01)
    for name in ("vg-markov", "vgsa"):
        assert month.models[name].excess_kurtosis == pytest.approx(month.data.excess_kurtosis, rel=0.4)


def test_sp500_fit_predicts_later_years_better_than_vg_and_nearly_as_well_as_garch(sp500):
    later = read_returns(data_path("returns/sp500_daily.csv"), sp500.last, sp500.last.replace(year=2003))
    earlier = read_returns(data_path("returns/sp500_daily.csv"), sp500.first, sp500.last)
    garch = arch_model(100 * earlier.values, dist="t").fit(disp="off").params
    peer = arch_model(100 * later.values, dist="t").fix(garch).loglikelihood / len(later.values) + np.log(100)
    filtered = likelihoods.vgsa_by_particles(sp500.models["vgsa"].parameters, later).mean()
    assert filtered > likelihoods.vg(sp500.models["vg"].parameters, later).mean() + 0.1
    assert filtered > peer - 0.02
    assert (
        likelihoods.vgsa_by_particles(sp500.models["vgsa-leverage"].parameters, later).mean()
        > filtered + 0.01
    )


def test_tables_show_every_part(sp500, capsys):
    show_estimate(sp500)
    shown = capsys.readouterr().out
    for part in ("1,262 returns", "4262.99", "242.1", "Waiting times: one exponential", "excess kurtosis"):
        assert part in shown


def test_short_gaussian_series_rejects_nothing():
    result = estimate(Returns.of_prices(prices_of(np.random.default_rng(0).normal(0, 0.01, 150))))
    assert min(test.p_value for test in result.likelihood_ratio_tests) > 0.05
    assert result.models["gbm"].parameters["sigma"] == pytest.approx(0.01 * np.sqrt(252), rel=0.1)
