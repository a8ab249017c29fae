import numpy as np
import pytest
from scipy.special import kl_div

from volstream.calibration.discrepancy import entropy_residuals, regularise
from volstream.calibration.entropy import DISCREPANCY
from volstream.calibration.least_squares import by_differences, minimise
from volstream.calibration.problem import Guidance, Prior

BOX = np.full(4, 10.0)


def test_entropy_residuals_square_to_the_entropy_and_have_the_stated_slopes():
    prior = np.full(7, 0.3)
    rates = prior + np.array([-30, -1, -1e-3, 1e-7, 1e-3, 1, 8])
    residuals, slopes = entropy_residuals(rates, prior)
    assert residuals**2 == pytest.approx(kl_div(np.exp(rates), np.exp(prior)), rel=1e-8, abs=1e-15)
    up, down = (entropy_residuals(rates + step, prior)[0] for step in (1e-4, -1e-4))
    assert slopes == pytest.approx((up - down) / 2e-4, rel=1e-5, abs=1e-9)


def test_entropy_is_finite_where_a_rate_underflows():
    residuals, slopes = entropy_residuals(np.array([0.0, -2000.0]), np.array([-2000.0, 0.0]))
    assert residuals**2 == pytest.approx([1999, 1])
    assert np.isfinite(slopes).all()


def refit(seed, alpha=None, looseness=1.0):
    generator = np.random.default_rng(seed)
    matrix = generator.uniform(size=(30, 4))
    goal = matrix @ np.full(4, 2.0) + 0.3 * generator.normal(size=30)
    quotes = by_differences(lambda point: matrix @ np.exp(point) - goal, BOX)
    entropy = by_differences(lambda point: entropy_residuals(point, np.zeros(4))[0], BOX)
    free = minimise(quotes, np.zeros(4), -BOX, BOX)
    prior = Prior(None, 0.0, alpha, Guidance(looseness=looseness))
    return free, regularise(quotes, entropy, free, np.zeros(4), -BOX, BOX, 0.0, prior)


@pytest.mark.parametrize("alpha", [None, 1e-9, 1e9])
@pytest.mark.parametrize("seed", range(4))
def test_alpha_uses_the_room_that_the_rule_allows_wherever_the_search_starts(seed, alpha):
    free, fit = refit(seed, alpha)
    assert 1.075 < fit.loss / free.loss <= DISCREPANCY


def test_a_surprise_loosens_this_fit_but_not_the_next():
    (_, tight), (_, loose) = refit(0), refit(0, looseness=10)
    assert loose.loss < tight.loss
    assert loose.entropy > tight.entropy
    assert loose.alpha == tight.alpha
