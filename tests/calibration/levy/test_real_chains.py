from functools import cache

import pytest

from tests.support.levy import MODELS, apart_and_chained, error_ratios, movement, weighted_error
from tests.support.real import NIFTY_DAYS, SPX_2026, SPX_BANK_RUN, deribit_crash, nifty_day, real_chain
from volstream.calibration.fit import fit_snapshot
from volstream.calibration.prepare import take_snapshot


@cache
def snapshots(market):
    if market == "bank run":
        return [take_snapshot(real_chain(name)) for name in SPX_BANK_RUN]
    if market in NIFTY_DAYS:
        return [take_snapshot(chain) for chain in nifty_day(market)[::2]]
    return [take_snapshot(real_chain(SPX_2026[0]) if market == "SPX" else deribit_crash()[6])]


@pytest.mark.parametrize("market", ["SPX", "BTC"])
def test_richer_models_fit_better_and_none_holds_arbitrage(market):
    fits = {name: fit_snapshot(snapshots(market)[0], name) for name in MODELS}
    assert all(fit.report.converged and fit.report.arbitrage_free for fit in fits.values())
    for measure in (weighted_error, lambda fit: fit.report.price_rmse):
        error = {name: measure(fit) for name, fit in fits.items()}
        assert error["bg-forward"] < error["bg-sato"] < error["bg"]
        assert max(error["vgsa"], error["vg-markov"]) < error["vg"]


# The benchmark has every model on every day. On the first of these NIFTY days a few quotes of the nearest
# expiry rule the loss, and on the second vgsa has two minima that are level in it.
@pytest.mark.parametrize(
    ("market", "name"),
    [("bank run", "vg"), ("bank run", "vgsa"), (NIFTY_DAYS[0], "bg"), (NIFTY_DAYS[1], "vgsa")],
)
def test_the_prior_halves_the_movement_for_a_tenth_more_error(market, name):
    apart, chained = apart_and_chained(name, snapshots(market))
    assert movement(chained) <= 0.5 * movement(apart)
    assert error_ratios(chained, apart).max() <= 1.1
    assert all(fit.report.converged and fit.report.arbitrage_free for fit in chained)
