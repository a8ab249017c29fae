from dataclasses import replace

import numpy as np
import pytest

import volstream
from tests.support import dynamics_measures as measures
from tests.support.chains import NOW, make_chain
from tests.support.real import deribit_crash, nifty_day, real_chain
from volstream.calibration.held_out import every_fifth_strike
from volstream.messages.surfaces import surface_message

MARKETS = {
    "SPX": lambda: [real_chain("cboe/spx_2019-05-10.dat")],
    "BTC": lambda: deribit_crash()[:3],
    "NIFTY": lambda: nifty_day()[::4],
}


@pytest.mark.parametrize("market", MARKETS)
def test_two_errors_cover_held_out_strikes_and_wings(market):
    snapshots = list(map(volstream.take_snapshot, MARKETS[market]()))
    for hide in (lambda each: every_fifth_strike(each.chain), measures.outer_strikes):
        found = [measures.covered(volstream.fit_snapshot(x, hidden=hide(x)), hide(x)) for x in snapshots]
        full, curve_alone = np.hstack(found).mean(axis=1)
        assert curve_alone < full and 0.87 < full < 0.999


def test_error_of_the_forward_counts_by_delta():
    snapshot = volstream.take_snapshot(make_chain(days=(91,)))
    fit = volstream.fit_snapshot(replace(snapshot, forward_errors=np.array([0.01])))
    quotes = snapshot.chain.quotes
    deltas = np.abs(fit.surface.greeks(fit.surface.expiries[0], quotes.strike, quotes.is_call).delta)
    assert fit.error == pytest.approx(deltas * 100 * 0.01, abs=0.17)


def test_error_of_a_vol_widens_with_the_distance_beyond_the_last_quote():
    fit = volstream.fit(make_chain(days=(91,), strikes=np.arange(96.0, 105), half_spread=0.005))
    (errors,) = surface_message(fit, NOW).grid.errors
    middle, *puts = errors[5::-1]
    assert puts == sorted(puts) and puts[2] > 0.015 > 20 * middle
