import json

import pytest

import volstream
from tests.support.chains import flat, make_chain
from volstream.calibration.compare import compare
from volstream.calibration.held_out import held_out_share

CHAIN = make_chain(strikes=21, noise=0.3)
THIN = make_chain(days=(91,), strikes=5, deviations=1)


def test_json_has_the_figures_of_the_named_models_in_order(run, save):
    path = save("chain.csv", CHAIN)
    result = run("compare", path, "--model", "svi,bs", "--model", "svi", "--json")
    (svi, black), chain = json.loads(result.out)["models"], volstream.read_chain(path)
    assert (svi["model"], black["model"], result.code) == ("svi", "bs", 0)
    assert svi["price_rmse"] == volstream.fit(chain, "svi").report.price_rmse
    assert black["held_out_share"] == held_out_share(chain, "bs") < svi["held_out_share"]
    assert "Fitting bs (2 of 2)" in result.err


def test_a_model_that_cannot_serve_the_chain_says_why_and_the_rest_go_on(run, save):
    result = run("compare", save("thin.csv", THIN), "--model", "hermite,ssvi")
    assert result.code == 0
    assert "hermite was not fitted: too few quotes" in result.out
    assert "100.00%" in next(line for line in result.out.splitlines() if line.startswith("ssvi"))


def test_it_fails_when_no_model_fits(run, save):
    result = run("compare", save("thin.csv", THIN), "--model", "hermite")
    assert result.code == 1
    assert "no model could be fitted" in result.err


def test_an_unknown_model_is_refused_before_the_file_is_read(run):
    result = run("compare", "missing.csv", "--model", "svi,heston")
    assert result.code == 1
    assert "unknown model 'heston'" in result.err


def test_vol_rmse_is_the_gap_between_flat_vols():
    def two_levels(forward, strikes, years):
        return flat(0.2 if years < 0.3 else 0.24)(forward, strikes, years)

    chain = make_chain(two_levels, days=(91, 182), strikes=11, deviations=1)
    vol = volstream.fit(chain, "bs").surface.shape.to_parameters()["sigma"]
    (row,) = compare(chain, ["bs"])
    assert row.vol_rmse == pytest.approx((((vol - 0.2) ** 2 + (vol - 0.24) ** 2) / 2) ** 0.5, rel=1e-4)
