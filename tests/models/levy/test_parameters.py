import json

import pytest

import volstream
from tests.support.levy import MODELS, PARAMETERS, example
from volstream.errors import InputError


@pytest.mark.parametrize("name", MODELS)
def test_parameters_survive_json(name):
    stored = json.loads(json.dumps(example(name).to_parameters()))
    assert stored == PARAMETERS[name]
    assert volstream.model(name, **stored) == example(name)


def test_names_may_be_in_either_case_and_lambda_may_be_legal_python():
    assert volstream.model("cgmy", c=0.5, g=6, m=15, y=0.6) == example("cgmy")
    assert volstream.model("vgsa", sigma=0.16, nu=0.05, theta=-0.3, kappa=3, eta=1.6, lambda_=3) == example(
        "vgsa"
    )


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("bs", {"sigma": -0.2}, "bs: sigma must be a number from 0.0001 to 20, not -0.2"),
        ("bs", {"sigma": float("nan")}, "sigma must be a number"),
        ("bs", {"sigma": "0.2"}, "sigma must be a number"),
        ("bs", {"sigma": True}, "sigma must be a number"),
        ("bs", {"vol": 0.2}, "bs has no parameter 'vol': it takes sigma"),
        ("vg", {"nu": 0}, "nu must be"),
        ("vg", {"nu": 2, "theta": 0.6}, "to have a forward"),
        ("cgmy", {"Y": 2}, "Y must be"),
        ("cgmy", {"M": 1}, "M must be"),
        ("cgmy", {"c": 1}, "c is given twice"),
        ("vgsa", {"lambda": -1}, "lambda must be"),
        ("vg-markov", {"p": 1.1}, "p must be"),
        ("vg-markov", {"theta1": 20}, "to have a forward"),
        ("bg", {"bp": 1}, "bp must be"),
        ("bg-sato", {"gamma": 0}, "gamma must be"),
        ("bg-forward", {"breaks": [0.5, 0.2]}, "breaks must rise"),
        ("bg-forward", {"breaks": [0.5]}, "each need 2 values"),
        ("bg-forward", {"bp": 0.1}, "bp must be a list"),
    ],
)
def test_impossible_parameters_are_named(name, changes, message):
    with pytest.raises(InputError, match=message):
        volstream.model(name, **{**PARAMETERS[name], **changes})


def test_missing_parameters_are_named():
    with pytest.raises(InputError, match="vg needs nu, theta"):
        volstream.model("vg", sigma=0.1)


@pytest.mark.parametrize(
    ("name", "changes"), [("bg-sato", {"bp": 0.5}), ("vgsa", {"theta": 1, "kappa": 0.1})]
)
def test_a_maturity_with_no_finite_forward_is_refused(name, changes):
    model = volstream.model(name, **{**PARAMETERS[name], **changes})
    assert 0 < model.price(1, 1, 0.99 * model.horizon_years, "C") <= 1
    with pytest.raises(InputError, match="the forward explodes"):
        model.price(1, 1, 5.0, "C")
