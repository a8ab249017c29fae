import numpy as np
import pytest
from scipy.linalg import expm_frechet

import volstream
from tests.support.chains import make_chain
from tests.support.levy import own_chain
from volstream.calibration.compare import vol_rmse
from volstream.calibration.hermite.gradient import coefficient_slopes
from volstream.calibration.hermite.objective import Objective
from volstream.calibration.hermite.rivals import fit_gatheral_wang, fit_one_sabr
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.quote_loss import QuoteLoss
from volstream.calibration.targets import targets_of
from volstream.errors import FitError
from volstream.models.hermite.basis import normal_coefficients, operators
from volstream.models.hermite.gatheral_wang import GatheralWang
from volstream.models.hermite.shape import Hermite, clock

TRUTH = Hermite(sigma=0.2, gamma=2.0, a=(-0.6, 0.05, 0.2), b=(0.1, 0.05, 0.04))


def chain_of(shape):
    return own_chain(shape, days=(30, 120, 365), strikes=15, deviations=2, half_spread=0.005)


def test_ladder_gives_the_exponential_and_its_frechet_derivatives():
    years, start = np.array([0.003, 0.4, 2.0]), normal_coefficients(45)
    for found, time in zip(coefficient_slopes(TRUTH, years), clock(2.0, years), strict=True):
        for index, direction in enumerate(operators(3, 3, 45)):
            value, slope = expm_frechet(time * TRUTH.generator, time * direction)
            assert found[0] == pytest.approx(value @ start, abs=1e-11)
            assert found[2 + index] == pytest.approx(slope @ start, abs=1e-8)


def test_analytic_gradient_agrees_with_differences():
    targets = targets_of(take_snapshot(chain_of(TRUTH)))
    objective = Objective(targets, QuoteLoss.of(targets, "price"), 3, 45, 1.0, unit=100.0)
    point = objective.point(TRUTH) * 1.1
    for column, step in zip(objective(point)[1]().T, 1e-7 * np.eye(len(point)), strict=True):
        differences = (objective(point + step)[0] - objective(point - step)[0]) / 2e-7
        assert np.abs(column - differences).max() < 1e-3 * np.abs(differences).max()


def test_fit_gives_back_the_models_own_prices_and_reports_its_defects():
    report = volstream.fit(chain_of(TRUTH), "hermite").report
    assert report.price_rmse < 0.005
    assert report.arbitrage_free
    assert "negative mass" in report.notes[-1]


def test_a_higher_order_fits_more_closely():
    chain = make_chain(days=(30, 120, 365), strikes=15)
    low, high = (
        volstream.fit(chain, "hermite", drift_order=a, diffusion_order=b).report for a, b in ((-1, 0), (3, 4))
    )
    assert (low.parameter_count, high.parameter_count) == (3, 11)
    assert high.price_rmse < low.price_rmse / 5


def test_too_few_quotes_are_refused():
    with pytest.raises(FitError, match="needs 8 strikes"):
        volstream.fit(make_chain(days=(91,), strikes=5, deviations=1), "hermite")


@pytest.mark.parametrize(
    ("truth", "calibrate"),
    [
        (GatheralWang(a=0.02, b=0.1, rho=-0.7, m=0.1, delta=0.3), fit_gatheral_wang),
        (volstream.model("sabr", alpha=0.22, rho=-0.6, nu=0.9), fit_one_sabr),
    ],
)
def test_rivals_give_back_their_own_vols(truth, calibrate):
    targets = targets_of(take_snapshot(chain_of(truth)))
    assert vol_rmse(calibrate(targets), targets) < 1e-4
