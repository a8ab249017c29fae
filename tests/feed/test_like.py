import numpy as np
import pytest

import volstream
from volstream.errors import InputError
from volstream.market.book import Book
from volstream.market.files.read import read_updates
from volstream_services.feed import run
from volstream_services.feed.settings import FeedSettings
from volstream_services.feed.simulator import MarketSettings, simulate
from volstream_services.feed.simulator.like import animate


def test_animated_chain_stays_a_market_while_its_spot_walks_at_its_own_vol():
    first = next(simulate(MarketSettings(expiries=4, strikes=30, mispricings=0, vol=0.2), 1)).update
    chain = Book.empty("SIM").apply(first).chain()
    updates = list(animate([chain], MarketSettings(seed=1), 400))
    returns = np.diff(np.log([each.spot for each in updates]))
    assert returns.std() * np.sqrt(252 * 6.5 * 3600) == pytest.approx(0.2, rel=0.2)
    assert np.mean([len(each.quotes) for each in updates[1:]]) == pytest.approx(len(chain) / 10, rel=0.05)
    *_, last = animate([chain], MarketSettings(seed=1, activity=1), 400)
    fit, before = volstream.fit(Book.empty("SIM").apply(last).chain()), volstream.fit(chain)
    assert fit.report.share_inside > 0.97
    moved = fit.surface.curve.forwards / before.surface.curve.forwards
    assert moved == pytest.approx(last.spot / chain.spot, abs=1e-4)
    assert abs(last.spot / chain.spot - 1) > 5e-4


def test_file_is_animated_into_one_that_plays_again(tmp_path):
    source, out = tmp_path / "market.csv", tmp_path / "moving.csv"
    run.simulate_to_file(FeedSettings(share=True, underlyings=3, expiries=2, strikes=8), source)
    run.simulate_to_file(FeedSettings(like=source, underlyings=2, steps=4, activity=0.5), out)
    updates = list(read_updates([out]))
    assert len({each.underlying for each in updates}) == 2
    assert len({each.time for each in updates}) == 4
    assert updates[0].terms.american
    assert updates[0].terms.simulated
    with pytest.raises(InputError, match="--strikes cannot be given"):
        run.simulate_to_file(FeedSettings(like=source, strikes=9), out)
