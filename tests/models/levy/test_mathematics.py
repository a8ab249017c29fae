import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import volstream
from tests.support.levy import HOUR, MODELS, PARAMETERS, example

POINTS = np.array([0.5, 0.5 + 3j, -1 + 40j, 60 + 150j, -400 + 900j])
STRIKES = np.array([70.0, 95, 100, 104, 140])
VG = PARAMETERS["vg"]


def test_published_prices():
    growth = np.exp(0.1)
    assert example("bs").price(100 * growth, 100, 1, "C") / growth == pytest.approx(13.2697, abs=5e-5)
    # Fang and Oosterlee's test cases
    assert example("vg").price(100 * growth, 90, 1, "C") / growth == pytest.approx(19.099354724, abs=1e-8)
    for y, price in ((0.5, 19.812948843), (1.5, 49.790905469)):
        model = volstream.model("cgmy", C=1, G=5, M=5, Y=y)
        assert model.price(100 * growth, 100, 1, "C") / growth == pytest.approx(price, abs=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        example("vg"),
        example("bg"),
        *(volstream.model("cgmy", c=1, g=4, m=9, y=y) for y in (-0.5, 0, 0.5, 1, 1.4)),
    ],
    ids=repr,
)
def test_exponent_is_the_levy_khintchine_integral_of_the_density(model):
    z, mean = 0.7 + 2j, model.cumulants(1.0)[0]

    def integrand(root):
        jump = root * abs(root)
        return (np.expm1(z * jump) - z * jump) * model.levy_density(jump) * 2 * abs(root)

    integral = sum(quad(integrand, *ends, complex_func=True)[0] for ends in ((-4, 0), (0, 3)))
    assert model.exponent(np.array([z]))[0] == pytest.approx(integral + z * mean, rel=1e-7)


@pytest.mark.parametrize("years", [0.01, 3.0])
def test_two_state_moment_is_a_matrix_exponential(years):
    model = example("vg-markov")
    switching = np.array([[-model.lambda01, model.lambda01], [model.lambda10, -model.lambda10]])
    exponents = np.array([state.exponent(POINTS) for state in model.states]).T
    expected = [
        [model.p, 1 - model.p] @ expm(years * (switching + np.diag(each))) @ [1, 1] for each in exponents
    ]
    assert np.exp(model.cumulant(POINTS, years)) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("years", [0.01, 5.0])
def test_vgsa_cumulant_solves_the_riccati_equation_with_no_jump_of_branch(years):
    model = example("vgsa")

    def slopes(_, state, psi):
        return [
            model.kappa * model.eta * state[1],
            psi - model.kappa * state[1] + (model.lambda_ * state[1]) ** 2 / 2,
        ]

    solved = (
        solve_ivp(slopes, (0, years), [0j, 0j], args=(psi,), rtol=1e-10, atol=1e-12)
        for psi in model.jumps.exponent(POINTS)
    )
    assert model.cumulant(POINTS, years) == pytest.approx([each.y[:, -1].sum() for each in solved], rel=1e-7)


def vg_as_bilateral():
    low, high = example("vg").moment_range(1.0)
    return {"bp": 1 / high, "cp": 5, "bn": -1 / low, "cn": 5}


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("bg", vg_as_bilateral()),
        ("bg-sato", {**vg_as_bilateral(), "gamma": 0.7}),
        ("bg-forward", {"breaks": [0.3], **{key: [value] * 2 for key, value in vg_as_bilateral().items()}}),
        ("cgmy", {"C": 5, "G": 1 / vg_as_bilateral()["bn"], "M": 1 / vg_as_bilateral()["bp"], "Y": 0}),
        ("vgsa", {**VG, "kappa": 2, "eta": 1, "lambda": 0}),
        (
            "vg-markov",
            {**PARAMETERS["vg-markov"], **{f"{key}0": VG[key] for key in VG}, "lambda01": 0, "p": 1},
        ),
        (
            "vg-markov",
            {**PARAMETERS["vg-markov"], **{f"{key}{state}": VG[key] for key in VG for state in "01"}},
        ),
    ],
)
def test_each_model_holds_variance_gamma_as_a_special_case(name, parameters):
    expected = example("vg").price(100, STRIKES, 1, "C")
    assert volstream.model(name, **parameters).price(100, STRIKES, 1, "C") == pytest.approx(
        expected, abs=1e-9
    )


def test_sato_keeps_its_skewness_where_a_levy_process_loses_it():
    def skewness(name, years):
        _, variance, third, _ = example(name).cumulants(years)
        return third / variance**1.5

    assert skewness("bg-sato", 4.0) == pytest.approx(skewness("bg-sato", 0.25))
    assert skewness("bg", 4.0) == pytest.approx(skewness("bg", 0.25) / 4)


@pytest.mark.parametrize("years", [1e-4, 5.0])
def test_cumulants_match_their_closed_form(years):
    bp, cp, bn, cn = PARAMETERS["bg"].values()
    orders = np.arange(1, 5)
    expected = years * np.array([1, 1, 2, 6]) * (cp * bp**orders + cn * (-bn) ** orders)
    assert example("bg").cumulants(years) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("name", ["vg", "bg"])
def test_minutes_from_expiry_the_wings_of_the_density_are_the_levy_measure(name):
    model, years, jumps = example(name), HOUR / 20, np.array([-0.3, -0.1, -0.03, 0.03, 0.1])
    density = model.strike_slopes(years, np.exp(jumps))[1]
    assert density * np.exp(jumps) == pytest.approx(years * model.levy_density(jumps), rel=5e-3)
    assert (model.strike_slopes(years, np.geomspace(0.01, 100, 2001))[1] >= 0).all()


@pytest.mark.parametrize("name", MODELS)
def test_density_has_unit_mass_and_mean(name):
    moneyness = np.exp(np.linspace(-3, 2, 2001))
    density = example(name).strike_slopes(1.0, moneyness)[1]
    assert np.trapezoid([density, density * moneyness], moneyness) == pytest.approx([1, 1], abs=1e-4)
