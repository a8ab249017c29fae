"""What every entry of the registry must do."""

from datetime import timedelta
from functools import cache

import numpy as np
import pytest

import volstream
from tests.support.chains import NOW, jittered, make_chain
from volstream.errors import InputError
from volstream.models.registry import MODELS

pytestmark = pytest.mark.parametrize("model", MODELS)

CHAIN = make_chain(days=(30, 91, 365), strikes=15)
# Before, on, between and after the quoted expiries
EXPIRIES = [NOW + timedelta(days=days) for days in (20, 91, 200, 500)]
STRIKES = np.array([96.0, 99.0, 103.0])


@cache
def fitted(model):
    return volstream.fit(CHAIN, model)


def test_fit_is_close_and_free_of_arbitrage(model):
    report = fitted(model).report
    assert report.arbitrage_free
    assert report.price_rmse < (0.6 if model == "bs" else 0.3)


def test_warm_fit_from_a_stored_surface_is_as_close(model):
    prior = volstream.Surface.from_json(fitted(model).surface.to_json())
    report = volstream.fit(jittered(CHAIN, 0.2, seed=0), model, prior).report
    assert report.warm and report.arbitrage_free
    assert report.price_rmse < 1.3 * fitted(model).report.price_rmse + 0.02


def test_json_gives_back_the_same_prices(model):
    surface = fitted(model).surface
    copy = volstream.Surface.from_json(surface.to_json())
    assert copy.to_json() == surface.to_json()
    for expiry in EXPIRIES:
        assert copy.price(expiry, STRIKES, "C") == pytest.approx(
            surface.price(expiry, STRIKES, "C"), rel=1e-12
        )


def test_density_is_the_bend_of_prices(model):
    surface = fitted(model).surface
    for expiry in EXPIRIES:
        strikes = np.linspace(85, 97, 121)
        low, middle, high = surface.price(expiry, strikes[[0, 60, 120]], "P") / surface.discount(expiry)
        butterfly = np.trapezoid(surface.density(expiry, strikes) * (6 - np.abs(strikes - 91)), strikes)
        assert butterfly == pytest.approx(low - 2 * middle + high, rel=0.02)


def test_vols_and_greeks_are_sound(model):
    surface = fitted(model).surface
    for expiry in EXPIRIES:
        calls, puts = (surface.greeks(expiry, STRIKES, right) for right in "CP")
        assert surface.implied_vol(expiry, STRIKES) == pytest.approx(0.2, abs=0.1)
        assert ((local := surface.local_vol(expiry, STRIKES)) > 0.02).all() and (local < 1.5).all()
        assert np.isfinite(list(dict(calls).values())).all()
        assert (calls.delta > 0).all() and (puts.delta < 0).all() and (calls.gamma > 0).all()


def test_parameters_that_are_not_the_models_are_refused(model):
    parameters = fitted(model).surface.shape.to_parameters()
    with pytest.raises(InputError):
        volstream.model(model)
    if model != "lvg":  # which ignores the entries that it does not know
        with pytest.raises(InputError, match="misspelt"):
            volstream.model(model, **parameters, misspelt=1)
    with pytest.raises(InputError):
        volstream.model(model, **dict.fromkeys(parameters, "text"))


def test_advanced_surface_keeps_the_vols_and_has_no_arbitrage(model):
    surface = fitted(model).surface
    same = surface.advance(NOW)
    misses = np.abs(
        [same.implied_vol(x, STRIKES) - surface.implied_vol(x, STRIKES) for x in surface.expiries]
    )
    # At 30 days these two have a density with a spike, which no diffusion has.
    assert np.median(misses) < 2e-4 and misses.max() < (0.01 if model in ("vg", "vgsa") else 5e-4)
    later = volstream.Surface.from_json(surface.advance(NOW + timedelta(days=35), 93.0).to_json())
    assert later.implied_spot == 93.0
    strikes = np.linspace(40, 180, 141)
    calls = np.array([later.calendar_shape.price(100, strikes, later.years(x), "C") for x in EXPIRIES[1:]])
    assert min(np.diff(calls, 2).min(), -np.diff(calls).max(), np.diff(calls, axis=0).min()) > -1e-12
