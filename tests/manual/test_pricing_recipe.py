import json
from datetime import date, timedelta

import numpy as np
import pytest

import volstream
from tests.support.chains import make_chain
from tests.support.data import ROOT
from tests.support.manual import code_blocks
from tests.support.real import SPX_2026, nifty_day, real_chain
from tests.support.sessions import MOVE, RESULTS, dated, share_chain
from volstream.messages.codec import encode
from volstream.messages.surfaces import surface_message

CHAINS = {"synthetic": make_chain, "SPX": lambda: real_chain(SPX_2026[0]), "NIFTY": lambda: nifty_day()[0]}
CHAINS |= {
    "dated events": lambda: share_chain(events=[(RESULTS, MOVE)], two_outcomes=True),
    "event first": lambda: share_chain(date(2026, 7, 27), events=[(RESULTS, MOVE)], two_outcomes=True),
    "inferred event": lambda: share_chain(name="OTHER", events=[(RESULTS, MOVE)]),
    "coin": lambda: share_chain(name="COIN", market="deribit"),
}


@pytest.mark.parametrize("market", CHAINS)
def test_numpy_and_scipy_alone_price_from_a_message(market):
    code, recipe = "\n".join(block for _, block in code_blocks(ROOT / "docs" / "pricing.md")), {}
    assert "volstream" not in code
    exec(code, recipe)
    fit = volstream.fit(CHAINS[market](), reference=dated(RESULTS, date(2026, 10, 27)))
    surface, message = fit.surface, json.loads(encode(surface_message(fit, None)))

    unlisted = [surface.time + timedelta(days=days) for days in (0.01, 0.9, 2, 17.3, 19, 140, 400, 3000)]
    for expiry in (*surface.expiries[::4], surface.expiries[-1], *unlisted):
        forward = surface.forward(expiry)
        strikes = forward * np.exp(0.002 * np.sinh(np.linspace(-7.5, 7, 200)))
        for right in "CP":
            ours = recipe["price"](message, expiry.isoformat(), strikes, right)
            np.testing.assert_allclose(
                ours, surface.price(expiry, strikes, right), rtol=1e-9, atol=1e-11 * forward
            )
