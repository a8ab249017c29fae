from datetime import timedelta

import numpy as np
import pytest

import volstream
from volstream.errors import InputError

MODEL = volstream.model("vg", sigma=0.12, nu=0.2, theta=-0.14)


@pytest.mark.parametrize("pricer", [MODEL.price, MODEL.price_by_cos, MODEL.price_by_monte_carlo])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([100, 101], 100, 0.5, "C"), "forward must be one number, not 2"),
        ((100, 100, [0.5, 1], "C"), "years must be one number"),
        ((100, 100, 0.0, "C"), "years must be finite and above zero"),
        ((100, 100, np.timedelta64(3, "D"), "C"), "years must be a number, not a date or a duration"),
        ((100, [90, 100, 110], 0.5, ["C", "P"]), "strike has 3, right has 2"),
    ],
)
def test_a_pricer_names_the_argument_that_it_cannot_use(pricer, arguments, message):
    with pytest.raises(InputError, match=message):
        pricer(*arguments)


@pytest.mark.parametrize(
    ("price", "years", "message"),
    [
        ([5, 4, 3], 1, "price has 3, strike has 2"),
        ("n/a", 1, "price must be a number"),
        (5, timedelta(days=3), "years must be a number"),
        (5, np.array([3, 4], "timedelta64[D]"), "years must be a number, not a date or a duration"),
    ],
)
def test_implied_vol_names_the_argument_that_it_cannot_use(price, years, message):
    with pytest.raises(InputError, match=message):
        volstream.implied_vol(price, 100, [100, 105], years, "C")
