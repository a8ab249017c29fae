"""Surfaces whose smiles are known formulas, and messages as a calibrator sends them."""

import json
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np

import volstream
from tests.support.chains import NOW, make_chain
from volstream.market.clock import rfc3339
from volstream.market.curve import ForwardCurve
from volstream.messages.codec import encode
from volstream.messages.surfaces import surface_message
from volstream.surface.surface import Surface

SPOT, RATE, YIELD = 100.0, 0.04, 0.01


def surface_of(shape, days=(30, 91, 365), **fields):
    years = np.array(days) / 365
    curve = ForwardCurve(years, SPOT * np.exp((RATE - YIELD) * years), np.exp(-RATE * years))
    expiries = tuple(NOW + timedelta(days=day) for day in days)
    return Surface("TEST", NOW, "bs", expiries, curve, shape, SPOT, **fields)


@cache
def small_fit():
    return volstream.fit(make_chain(noise=0.3))


def now():
    return rfc3339(datetime.now(UTC))


def surface_json(underlying="TEST", **fields):
    """Just made, from quotes of long ago."""
    message = json.loads(encode(surface_message(small_fit(), NOW)))
    return message | {"underlying": underlying, "made_at": now()} | fields


def status_json(underlying="TEST", **fields):
    header = {"version": 1, "underlying": underlying, "model": "lvg", "time": rfc3339(NOW), "made_at": now()}
    return header | {"ok": True, "surface_time": rfc3339(NOW)} | fields


def alert_json(name, state="open", underlying="TEST", edge=1.0, **fields):
    leg = {
        "expiry": rfc3339(NOW + timedelta(days=30)),
        "strike": 100,
        "right": "C",
        "quantity": -1,
        "price": 3,
    }
    times = {"time": rfc3339(NOW), "opened_at": rfc3339(NOW), "made_at": now()}
    alert = {"id": name, "state": state, "kind": "rich", "edge": edge, "legs": [leg], "detail": "sell it"}
    return {"version": 1, "underlying": underlying, "model": "lvg"} | times | alert | fields
