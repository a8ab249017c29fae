import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import eval_hermite, factorial

import volstream
from tests.support.chains import black_call
from volstream.errors import InputError
from volstream.models.hermite.basis import hermite_functions, operators
from volstream.models.hermite.gatheral_wang import GatheralWang
from volstream.models.hermite.payoffs import capped, importance_price, multinomial_price, quadrature_price
from volstream.models.hermite.shape import clock
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage

DAX = {"sigma": 0.225, "gamma": 2.2636, "a": (-1.4561, 0.1086, 0.4159), "b": (-0.1694, 0.1490, 0.0496)}
STRIKES = np.array([60, 85, 100, 112, 150.0])
Z, STEP = np.linspace(-14, 14, 28001, retstep=True)


def test_operators_agree_with_quadrature():
    order = np.arange(8)[:, None]
    functions = (
        eval_hermite(order, Z) * np.exp(-(Z**2) / 2) / np.sqrt(2.0**order * factorial(order) * np.sqrt(np.pi))
    )
    first = np.gradient(functions, STEP, axis=1)
    second = np.gradient(first, STEP, axis=1)
    expected = [STEP * (functions * Z**power) @ slopes.T for slopes in (first, second) for power in range(4)]
    assert np.abs(hermite_functions(Z, 8) - functions).max() < 1e-13
    assert operators(4, 4, 8) == pytest.approx(np.array(expected), rel=1e-4, abs=1e-4)


def test_with_no_terms_it_is_black():
    prices = volstream.model("hermite", sigma=0.2).price(100, STRIKES, 1.5, "C")
    assert prices == pytest.approx(black_call(100, STRIKES, 1.5, 0.2), abs=1e-6)


def test_constant_drift_and_diffusion_give_a_moved_and_wider_normal():
    shape, time = volstream.model("hermite", sigma=0.2, gamma=1.5, a=0.6, b=0.3), (1 - np.exp(-1.5)) / 1.5
    variance, defects = 1 + 0.6 * time, shape.defects(1.0)
    assert clock(1.5, 1.0) == pytest.approx(time)
    assert shape.price(100, STRIKES, 1.0, "C") == pytest.approx(
        black_call(100, STRIKES, variance, 0.2), abs=1e-5
    )
    assert (defects.negative_mass, defects.mass) == pytest.approx((0, 1), abs=1e-5)
    assert defects.mean == pytest.approx(np.exp(-0.12 * time + 0.02 * (variance - 1)), abs=1e-5)


def test_defects_of_the_papers_fit_agree_with_quadrature():
    shape = volstream.model("hermite", **DAX)
    density, defects = shape.density_of_z(1.0, Z), shape.defects(1.0)
    expected = [np.maximum(-density, 0).sum(), density.sum(), density @ np.exp(0.225 * Z - 0.225**2 / 2)]
    assert [defects.negative_mass, defects.mass, defects.mean] == pytest.approx(
        STEP * np.array(expected), rel=1e-4, abs=1e-7
    )
    assert defects.negative_mass > 0


def test_the_repair_removes_the_arbitrage_in_strike():
    raw, repaired = (
        find_arbitrage(volstream.model("hermite", **DAX, repaired=each), np.ones(1)) for each in (False, True)
    )
    assert raw.butterfly > 1e-6
    assert max(repaired.butterfly, repaired.vertical) <= TOLERANCE


@pytest.mark.parametrize(("strike", "cap", "right"), [(105, 125, "C"), (95, 70, "P")])
@pytest.mark.parametrize("repaired", [True, False])
def test_quadrature_and_both_monte_carlo_schemes_price_a_capped_option(strike, cap, right, repaired):
    shape, payoff = volstream.model("hermite", **DAX, repaired=repaired), capped(strike, cap, right)
    spread = shape.price(100, strike, 1.0, right) - shape.price(100, cap, 1.0, right)
    assert quadrature_price(shape, payoff, 100, 1.0, points=4000) == pytest.approx(spread, abs=5e-3)
    for scheme in (multinomial_price, importance_price):
        estimate = scheme(shape, payoff, 100, 1.0)
        assert abs(estimate.value - spread) < 4 * estimate.standard_error < 0.2
        assert scheme(shape, payoff, 100, 1.0) == estimate


def test_unusable_arguments_are_refused():
    with pytest.raises(InputError, match="cap"):
        capped(100, 90, "C")
    with pytest.raises(InputError, match="draws"):
        importance_price(volstream.model("hermite", sigma=0.2), capped(100, 110, "C"), 100, 1.0, draws=10**9)
    with pytest.raises(InputError, match="diverges"):
        volstream.model("hermite", sigma=0.2, b=-50).price(100, 100, 1.0, "C")


@pytest.mark.parametrize("k", [-0.5, 0.0, 0.3])
def test_gatheral_wang_variance_is_the_local_variance_summed_along_a_line(k):
    shape = GatheralWang(a=0.01, b=0.2, rho=-0.7, m=0.1, delta=0.4)

    def local(share):
        offset = share * k / np.sqrt(share * 0.8) - 0.1
        return 0.01 + 0.2 * (-0.7 * offset + np.sqrt(offset**2 + 0.16 * share * 0.8))

    assert shape.total_variance(0.8, np.array([k])) == pytest.approx(0.8 * quad(local, 0, 1)[0], rel=1e-7)
