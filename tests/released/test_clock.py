"""The market's clock changes only what lies between and beyond the listed expiries."""

import json
from dataclasses import replace

import numpy as np

import volstream
from tests.support.sessions import FRIDAYS, MOVE, RESULTS, at, dated, share_chain
from volstream.market.clock import to_micros


def test_released_recipe_holds_around_a_dated_event_and_at_an_expiry_with_no_bids(release):
    chain, recipe = share_chain(events=[(RESULTS, MOVE)], two_outcomes=True), {}
    exec((release / "pricing-recipe.txt").read_text(), recipe)
    for unfitted in (FRIDAYS[1], FRIDAYS[-1]):
        bids = np.where(chain.quotes.expiry == to_micros(at(unfitted)), np.nan, chain.quotes.bid)
        fit = volstream.fit(replace(chain, quotes=replace(chain.quotes, bid=bids)), reference=dated(RESULTS))
        message, strikes = json.loads(fit.surface.to_json()), np.linspace(70, 130, 30)
        assert (message["version"], len(message["events"]), len(message["parameters"]["years"])) == (1, 1, 7)
        for expiry in fit.surface.expiries:
            theirs = recipe["price"](message, expiry.isoformat(), strikes, "C")
            np.testing.assert_allclose(theirs, fit.surface.price(expiry, strikes, "C"), rtol=1e-9, atol=1e-9)
