import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.optimize import brentq

import volstream
from tests.support.chains import black_call
from volstream.errors import InputError
from volstream.models.parametric.ssvi import largest_eta
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage
from volstream.surface.shape import Shape

STRIKES = np.array([40, 70, 95, 99.9999, 100, 108, 160.0])
SVI = {"a": 0.01, "b": 0.12, "rho": -0.5, "m": 0.04, "sigma": 0.2}
SIGMOID = {
    "level": 0.04,
    "centre_skew": -0.005,
    "centre": 0.1,
    "skew": 0.1,
    "kurtosis": 0.2,
    "alpha": 1.5,
    "beta": 1.2,
}
TWO_SMILES = {
    "years": [0.5, 1.5],
    "a": [0.01, 0.04],
    "b": [0.08, 0.12],
    "rho": [-0.5, -0.4],
    "m": [0, 0.05],
    "sigma": [0.2, 0.3],
}
SHAPES = {
    "svi": ("svi", TWO_SMILES),
    "pinned svi": ("svi", TWO_SMILES | {"pinned_years": 0.8, "pinned_shares": 0.7}),
    "ssvi": ("ssvi", {"years": [0.5, 1.5], "theta": [0.02, 0.07], "rho": -0.6, "eta": 1.1, "gamma": 0.4}),
    "sigmoid": ("sigmoid", {"years": 1.0} | SIGMOID),
    "sabr": ("sabr", {"alpha": 0.2, "rho": -0.4, "nu": 0.3}),
    "carr-pelts": (
        "carr-pelts",
        {"years": [0.5, 1.5], "tau": [0.15, 0.3], "knots": [-1, 0.4], "curvatures": [0.4, 1, 3]},
    ),
}


def test_svi_agrees_with_quantlib():
    section = ql.SviSmileSection(0.7, 100.0, [SVI[name] for name in ("a", "b", "sigma", "rho", "m")])
    prices = volstream.model("svi", **SVI).price(100, STRIKES, 0.7, "C")
    assert prices == pytest.approx([section.optionPrice(strike) for strike in STRIKES], abs=1e-11)


@pytest.mark.parametrize("beta", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("rho", [-0.95, 0.0, 0.6])
def test_sabr_agrees_with_quantlib(beta, rho):
    vols = [
        ql.sabrVolatility(strike, 100, 2.0, 0.25 * 100 ** (1 - beta), beta, 0.7, rho) for strike in STRIKES
    ]
    prices = volstream.model("sabr", alpha=0.25, beta=beta, rho=rho, nu=0.7).price(100, STRIKES, 2.0, "C")
    assert prices == pytest.approx(black_call(100, STRIKES, 2.0, np.array(vols)), abs=1e-7)


@pytest.mark.parametrize("m", [-0.1, 0.0, 0.04, 0.5])
def test_jump_wings_give_back_the_raw_parameters(m):
    raw = volstream.model("svi", years=0.7, **SVI | {"m": m})
    assert volstream.model("svi", **raw.jump_wings()).values == pytest.approx(raw.values, abs=1e-12)


def test_jump_wings_describe_the_smile():
    shape, k = volstream.model("svi", years=0.7, **SVI), np.linspace(-1, 1, 20001)
    wings, variance = shape.jump_wings(), lambda k: shape.formula(shape.values, 0.7, k)
    root = np.sqrt(variance(0.0))
    assert wings["min_variance"] == pytest.approx([variance(k).min() / 0.7])
    assert wings["atm_skew"] == pytest.approx((np.sqrt(variance(1e-7)) - root) / 1e-7, rel=1e-5)
    assert wings["put_slope"] == pytest.approx(variance(-1e8) / 1e8 / root)


@pytest.mark.parametrize("years", [0.2, 0.7, 1.1, 3.0])
@pytest.mark.parametrize("name", SHAPES)
def test_slopes_and_dupire_from_variance_agree_with_differences_of_prices(name, years):
    model, parameters = SHAPES[name]
    shape, moneyness = volstream.model(model, **parameters), np.array([0.75, 0.93, 1.0, 1.04, 1.3])
    slopes = np.array(shape.strike_slopes(years, moneyness))
    assert slopes == pytest.approx(np.array(Shape.strike_slopes(shape, years, moneyness)), rel=1e-3, abs=1e-6)
    assert shape.local_variance(years, moneyness) == pytest.approx(
        Shape.local_variance(shape, years, moneyness), rel=5e-3
    )


@pytest.mark.parametrize("name", SHAPES)
def test_sound_smiles_give_a_sound_surface_before_between_and_after(name):
    model, parameters = SHAPES[name]
    years = np.array([0.01, 0.3, 0.5, 0.5001, 0.8, 1.5, 1.5001, 4.0])
    assert find_arbitrage(volstream.model(model, **parameters), years).worst <= TOLERANCE


def test_flat_smiles_go_on_as_black_after_the_last_expiry():
    shape = volstream.model("svi", years=1, a=0.04, b=0, rho=0, m=0, sigma=1)
    assert shape.price(100, STRIKES, 3.0, "C") == pytest.approx(black_call(100, STRIKES, 3.0, 0.2), abs=1e-8)


def test_vogts_smile_is_reported_for_its_butterfly():
    shape = volstream.model("svi", years=1, a=-0.041, b=0.1331, rho=0.306, m=0.3586, sigma=0.4153)
    assert find_arbitrage(shape, np.ones(1)).butterfly > 1e-8
    assert np.isnan(shape.local_variance(1.0, np.exp([0.9]))).all()


def test_ssvi_conditions_rule_out_arbitrage_up_to_their_edge():
    generator, years = np.random.default_rng(1), np.array([0.01, 0.3, 5.0])
    for _ in range(20):
        rho, gamma, vol = generator.uniform([-0.99, 0, 0.05], [0.99, 0.5, 1.2])
        form = {"years": years, "theta": vol**2 * years, "rho": rho, "gamma": gamma}
        shape = volstream.model("ssvi", eta=largest_eta(rho, gamma), **form)
        assert shape.meets_conditions
        assert find_arbitrage(shape, years).worst <= TOLERANCE
    beyond = volstream.model("ssvi", theta=0.04, rho=-0.7, eta=4.0)
    assert not beyond.meets_conditions
    assert find_arbitrage(beyond, years).worst > 1e-6


def test_carr_pelts_with_constant_curvature_is_black():
    shape = volstream.model("carr-pelts", tau=0.1, knots=[-1, 0.5], curvatures=[4, 4, 4])
    assert shape.price(100, STRIKES, 2.0, "C") == pytest.approx(black_call(100, STRIKES, 2.0, 0.2), abs=1e-11)


def test_carr_pelts_agrees_with_quadrature_of_its_law():
    def h(z):  # curvatures 0.4, 1 and 3
        return 0.5 * (z * z - 0.6 * min(z + 1, 0) ** 2 + 2 * max(z - 0.4, 0) ** 2)

    def below(z):
        return quad(lambda u: np.exp(-h(u)), -15, z, points=[each for each in (-1, 0.4) if each < z])[0]

    shape = volstream.model("carr-pelts", **SHAPES["carr-pelts"][1])
    for x in (0.5, 0.9, 1.0, 1.3):
        z = brentq(lambda z, x=x: h(z) - h(z + 0.3) - np.log(x), -12, 12)
        assert shape.price(1, x, 1.5, "C") == pytest.approx(
            (below(z + 0.3) - x * below(z)) / below(15), abs=1e-8
        )


def test_sigmoid_has_its_level_at_the_centre_and_straight_wings():
    shape = volstream.model("sigmoid", **SIGMOID)
    variance = shape.formula(shape.values, 0.25, np.array([0.05, -1000, -1001, 1000, 1001]))
    assert variance[0] == pytest.approx(0.04)
    assert np.diff(variance)[1::2] == pytest.approx(
        [0.1 / 1.5 + 0.2 / 1.5**2, 0.2 / 1.2**2 - 0.1 / 1.2], rel=1e-6
    )


@pytest.mark.parametrize(
    ("model", "parameters", "words"),
    [
        ("svi", SVI | {"a": -1}, "lowest variance"),
        ("svi", SVI | {"rho": 1}, "rho"),
        ("svi", SVI | {"m": float("nan")}, "m"),
        ("svi", SVI | {"years": [1, 2]}, "one value for each"),
        ("svi", TWO_SMILES | {"years": [2, 1]}, "above the one before"),
        ("svi", {"atm_variance": 0.04}, "jump-wings"),
        ("sigmoid", SIGMOID | {"skew": 1}, "wing"),
        ("sabr", {"alpha": 0.2, "rho": 0, "nu": 1, "gamma": 1}, "gamma"),
        ("ssvi", {"theta": [0.1, 0.2], "rho": 0, "eta": 1}, "theta"),
        ("carr-pelts", {"tau": 0.2, "knots": [0], "curvatures": [1]}, "one value more"),
    ],
)
def test_impossible_parameters_are_named(model, parameters, words):
    with pytest.raises(InputError, match=words):
        volstream.model(model, **parameters)
