from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import volstream
from tests.support import measures
from tests.support.chains import NOW, flat, jittered, make_chain, with_quotes, without
from tests.support.real import SPX_2026, SPX_BANK_RUN, SPX_CBOE, deribit_crash, nifty_day, real_chain
from volstream.calibration.fit import fit_snapshot
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.problem import Guidance
from volstream.errors import InputError


def test_still_market_jitters_at_most_a_fifth_as_much_as_cold_fits():
    cold, warm = measures.jitter(real_chain(SPX_CBOE[-1]))
    assert warm < cold / 5


@pytest.mark.parametrize("market", ["SPX", "NIFTY"])
def test_hidden_wing_has_at_most_half_the_cold_error(market):
    chains = [real_chain(name) for name in SPX_2026] if market == "SPX" else nifty_day()
    cold, warm = np.mean(
        [measures.hidden_wing_errors(*chains[at : at + 2]) for at in range(len(chains) - 1)], axis=0
    )
    assert warm < cold / 2


@pytest.mark.parametrize(
    "source", [SPX_BANK_RUN, SPX_2026, "BTC", "ETH"], ids=["bank run", "2026", "BTC", "ETH"]
)
def test_prior_costs_under_half_a_point_of_share_inside(source):
    chains = deribit_crash(source) if isinstance(source, str) else [real_chain(name) for name in source]
    assert measures.worst_shortfall(chains) < 0.005


def test_alpha_stays_high_in_a_still_market_and_falls_when_vol_jumps():
    first, later = volstream.fit(make_chain(flat(0.2))), NOW + timedelta(seconds=1)
    still = volstream.fit(make_chain(flat(0.2), noise=0.2, time=later), prior=first)
    jumped = volstream.fit(make_chain(flat(0.5), time=later), prior=first)
    assert jumped.surface.entropy_weight < still.surface.entropy_weight / 10
    assert still.report.share_inside == jumped.report.share_inside == 1


def test_larger_fixed_alpha_stays_nearer_the_prior():
    first, chain = volstream.fit(make_chain(flat(0.2))), make_chain(flat(0.203))
    entropies = [volstream.fit(chain, prior=first, alpha=alpha).report.entropy for alpha in (1, 100, 1e4)]
    assert entropies[0] > entropies[1] > entropies[2] > 0


def test_expiries_may_come_and_go():
    first = volstream.fit(make_chain(days=(1, 30, 91)))
    chain = make_chain(days=(10, 30, 60, 365, 700), time=NOW + timedelta(days=2), spot=103.0)
    assert volstream.fit(chain, prior=first).report.share_inside == 1


def test_only_a_changed_expiry_and_those_after_it_are_refitted():
    chain = make_chain(noise=0.3)
    first = volstream.fit(chain)
    shift = 0.01 * (chain.quotes.expiry == np.unique(chain.quotes.expiry)[3])
    moved = with_quotes(chain, bid=chain.quotes.bid + shift, ask=chain.quotes.ask + shift)
    second = volstream.fit(replace(moved, time=NOW + timedelta(seconds=1)), prior=first)
    old, new = (each.surface.shape.steps.log_variances for each in (first, second))
    assert (old == new).all(axis=1).tolist() == [True, True, True, False, False]
    assert second.report.notes == ["3 unchanged expiries were not refitted"]


def test_prior_read_from_json_gives_exactly_the_same_fit():
    first, chain = volstream.fit(make_chain()), jittered(make_chain(), 0.4, seed=1)
    stored = volstream.Surface.from_json(first.surface.to_json())
    assert (
        volstream.fit(chain, prior=stored).surface.to_json()
        == volstream.fit(chain, prior=first).surface.to_json()
    )


def test_guidance_moves_the_level_where_there_are_no_quotes():
    first, chain = volstream.fit(make_chain(flat(0.2), [30])), make_chain(flat(0.26), [30])
    snapshot = take_snapshot(without(chain, chain.quotes.strike < 98))
    guided = Guidance(variance_ratio=1.3**2, reversion_years=100.0)
    vols = [
        fit_snapshot(snapshot, "lvg", first, guidance=g).surface.implied_vol(chain.expiries[0], 88)
        for g in (None, guided)
    ]
    assert abs(vols[1] - 0.26) < 0.2 * abs(vols[0] - 0.26)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"underlying": "OTHER"}, "'OTHER'"),
        ({"model": "svi"}, "svi"),
        ({"time": NOW + timedelta(hours=1)}, "later"),
    ],
)
def test_prior_that_does_not_belong_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        volstream.fit(make_chain(), prior=replace(volstream.fit(make_chain()).surface, **change))
