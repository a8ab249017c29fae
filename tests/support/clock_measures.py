"""How well the market's clock serves on real chains, beside calendar time."""

import csv
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

import volstream
from tests.support.data import data_path
from volstream.market.clock import from_micros
from volstream.market.variance_time import CALENDAR_TIME

NEW_YORK = ZoneInfo("America/New_York")


def on_calendar_time(surface):
    """As it would price with no clock."""
    return replace(surface, clock=CALENDAR_TIME, events=(), pace_beyond=1.0)


def atm_vol(surface, expiry):
    return float(surface.implied_vol(expiry, surface.forward(expiry)))


def hidden_expiry_errors(chain, days, every_other, reference=None):
    """Vol points at the money against a fit that saw them: a row for each expiry, of clock and calendar."""
    whole = volstream.fit(chain, reference=reference)
    fitted = whole.targets.expiries
    inner = fitted[1:-1][whole.targets.years[1:-1] <= days / 365]
    errors = []
    for hidden in [inner[::2], inner[1::2]] if every_other else inner[:, None]:
        rest = replace(chain, quotes=chain.quotes.take(~np.isin(chain.quotes.expiry, hidden)))
        surface = volstream.fit(rest, reference=reference).surface
        for expiry in map(from_micros, hidden.tolist()):
            truth = atm_vol(whole.surface, expiry)
            errors.append([atm_vol(each, expiry) - truth for each in (surface, on_calendar_time(surface))])
    return 100 * np.array(errors)


@cache
def earnings_reference():
    return volstream.read_reference(data_path("truth/earnings.csv"))


def next_earnings(underlying, after):
    """The instant, read from the file without the library."""
    hours = {"before_open": time(8), "after_close": time(16, 20)}
    with data_path("truth/earnings.csv").open() as file:
        instants = [
            datetime.combine(datetime.fromisoformat(row["date"]), hours[row["when"]], NEW_YORK)
            for row in csv.DictReader(file)
            if row["underlying"] == underlying
        ]
    return min(each for each in instants if each > after).astimezone(UTC)


def thirty_day_vols(surface):
    """Plain and ex-event."""
    expiry = surface.time + timedelta(days=30)
    return np.array([atm_vol(surface, expiry), surface.ex_event_vol(expiry, surface.forward(expiry))])
