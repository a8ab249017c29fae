"""Each price carries its own expiry's trust and quote age, and whether it is extrapolated."""

import csv
import io
import json
from datetime import timedelta
from functools import cache

import pytest

import volstream
from tests.support.breaks import Market, messages
from tests.support.data import ROOT
from volstream.market.files.options import ReadOptions
from volstream.messages.codec import decode
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.client import SurfaceUpdate
from volstream_services.offline.contracts import read_contracts
from volstream_services.offline.pricing import write_prices

DAY = timedelta(days=1)


@cache
def message():
    """The last expiry has not been quoted for 20 seconds, in which the market fell 3 %."""
    market = Market().trade()
    return messages(market.trade(20, market.owner < 3, move=-0.0015))["surfaces"][-1]


def saved():
    return volstream.Surface.from_json(volstream.Surface.from_json(message()).to_json())


@pytest.mark.parametrize(
    ("index", "days", "expected"),
    [
        (0, -1, (True, None, 0, [True, True])),
        (1, 0, (True, None, 0, [False, True])),
        (1, 1, (True, None, 0, [False, True])),
        (2, 1, (False, "stale", 20, [True, True])),
        (3, 0, (False, "stale", 20, [True, True])),
    ],
)
def test_saved_surface_knows_what_stands_behind_each_price(index, days, expected):
    surface = saved()
    trust = surface.trust(surface.expiries[index] + days * DAY, [400, 900])
    assert (*trust[:3], trust.extrapolated.tolist()) == expected


def test_client_gives_the_price_with_its_own_expirys_trust():
    update = SurfaceUpdate(saved(), decode(SurfaceMessage, json.dumps(message()).encode()))
    priced = update.price(update.surface.expiries[3], [400], "C")
    assert update.message.trusted and priced[1:4] == (False, "stale", 20)
    assert priced.price == update.surface.price(update.surface.expiries[3], [400], "C")


def test_price_command_has_the_columns(tmp_path):
    surface, out, path = saved(), io.StringIO(), tmp_path / "contracts.csv"
    path.write_text(
        "expiry,strike,right\n" + "".join(f"{surface.expiries[at].isoformat()},400,C\n" for at in (0, 3))
    )
    write_prices(surface, read_contracts(path, surface, ReadOptions()), None, out)
    rows = [row[-4:] for row in csv.reader(out.getvalue().splitlines())]
    assert rows[1:] == [["true", "", "0.0", "false"], ["false", "stale", "20.0", "true"]]


def test_released_message_gives_trust_but_no_age_and_a_released_file_neither():
    folder = ROOT / "tests" / "released" / "0.1.0"
    record = (folder / "topics" / "surfaces.record").read_bytes()
    for surface in (
        volstream.Surface.from_json(record),
        volstream.Surface.from_document(decode(SurfaceMessage, record)),
    ):
        expiry = surface.expiries[-1]
        trust = surface.trust(expiry, [surface.forward(expiry), 1e9])
        assert (*trust[:3], trust.extrapolated.tolist()) == (True, None, None, [False, True])
        assert surface.trust(expiry + DAY, 100)[:2] == (False, "beyond_last_expiry")
    surface = volstream.Surface.from_json((folder / "surfaces" / "lvg.json").read_bytes())
    assert surface.trust(surface.expiries[0], 100) == (None, None, None, None)
