"""A reader written against a release understands today's messages."""

import io
import json
from functools import cache

import jsonschema
import numpy as np
import polars as pl
import pytest

import volstream
from tests.released import market
from tests.released.values import read_json
from tests.support.sessions import MOVE, RESULTS, share_chain
from volstream.messages.snapshots import read_header

CHAINS = {
    "european": market.european_chain,
    "american": market.american_chain,
    "dividends": market.dividend_chain,
    "futures": market.futures_chain,
    "clock": lambda: share_chain(name="SIM", events=[(RESULTS, MOVE)]),
}
pytestmark = pytest.mark.parametrize("kind", CHAINS)


@cache
def todays_records(kind):
    return market.records_of([market.mispriced(CHAINS[kind]())])


def test_released_recipe_gives_todays_european_prices_at_listed_expiries(release, kind):
    recipe, message = {}, json.loads(todays_records(kind)["surfaces"])
    exec((release / "pricing-recipe.txt").read_text(), recipe)
    surface = volstream.Surface.from_json(message)
    for index, expiry in enumerate(surface.expiries):
        own = (
            message | {"parameters": message["parameters"]["parts"][index]} if kind == "futures" else message
        )
        forward = surface.forward(expiry)
        strikes = forward * np.exp(np.linspace(-0.7, 0.5, 40))
        for right in "CP":
            np.testing.assert_allclose(
                recipe["price"](own, expiry.isoformat(), strikes, right),
                surface.price(expiry, strikes, right, "european"),
                rtol=1e-9,
                atol=1e-11 * forward,
            )


def test_todays_messages_follow_the_released_schemas(release, kind):
    records = todays_records(kind)
    records = records | {"snapshots": read_header(records["snapshots"]).model_dump_json()}
    schemas = {path.name.partition(".")[0]: read_json(path) for path in (release / "schemas").iterdir()}
    assert len(schemas) >= 8
    for topic, schema in schemas.items():
        jsonschema.validate(json.loads(records[topic]), schema)


def test_todays_messages_have_every_released_field(release, kind):
    """Many are optional in the schemas."""
    for topic in ("surfaces", "alerts", "filter", "status", "dead-letter"):
        was = read_json(release / f"topics/{topic}.record")
        assert was.keys() - json.loads(todays_records(kind)[topic]).keys() == set()


def test_todays_snapshots_keep_the_released_columns(release, kind):
    def columns(record):
        return set(pl.read_ipc_stream(io.BytesIO(record)).explode("quotes").unnest("quotes").schema.items())

    assert columns((release / "topics/snapshots.record").read_bytes()) <= columns(
        todays_records(kind)["snapshots"]
    )
