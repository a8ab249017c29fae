import numpy as np
import pytest

import volstream
from tests.support.chains import flat, make_chain
from tests.support.surfaces import surface_of
from volstream.surface.variance_swap import variance_swap, variance_swap_curve


@pytest.mark.parametrize("vol", [0.05, 0.3, 1.2])
def test_flat_smile_gives_its_own_variance_from_an_hour_to_three_years(vol):
    surface = surface_of(volstream.model("bs", sigma=vol), (1 / 24, 30, 1095))
    assert [variance_swap(surface, each) for each in surface.expiries] == pytest.approx(
        [vol**2] * 3, rel=1e-6
    )


def test_variance_gamma_gives_the_closed_form_of_its_log_contract():
    sigma, nu, theta = 0.2, 0.2, -0.3
    surface = surface_of(volstream.model("vg", sigma=sigma, nu=nu, theta=theta))
    exact = -2 * (theta + np.log(1 - theta * nu - sigma**2 * nu / 2) / nu)
    assert variance_swap_curve(surface)["variance"].to_numpy() == pytest.approx(exact, rel=1e-5)


def test_curve_of_a_fit_recovers_the_vol_between_two_expiries():
    def calls(forward, strikes, years):
        return flat(0.2 if years < 0.3 else np.sqrt((0.2**2 + 0.3**2) / 2))(forward, strikes, years)

    chain = make_chain(calls, days=(91, 182), strikes=81, half_spread=0.002, deviations=4.5)
    curve = variance_swap_curve(volstream.fit(chain).surface)
    assert curve["forward_vol"].to_list() == pytest.approx([0.2, 0.3], abs=1e-3)
