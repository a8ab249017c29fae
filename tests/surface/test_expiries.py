from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import volstream
from tests.support.chains import NOW
from tests.support.surfaces import surface_of
from volstream.errors import InputError

MORNING, EVENING = datetime(2026, 4, 17, 13, 30, tzinfo=UTC), datetime(2026, 4, 17, 20, tzinfo=UTC)


@pytest.fixture(scope="module")
def spx():
    days = [(each - NOW) / timedelta(days=1) for each in (MORNING, EVENING)]
    shape = volstream.model("vg", sigma=0.2, nu=0.05, theta=-0.4)
    return replace(surface_of(shape, (30, *days, 365)), underlying="SPX")


@pytest.mark.parametrize(
    ("given", "instant"),
    [
        ("30d", NOW + timedelta(days=30)),
        ("2W", NOW + timedelta(days=14)),
        ("3m", NOW + timedelta(days=91)),
        ("1y", NOW + timedelta(days=365)),
        (timedelta(hours=5), NOW + timedelta(hours=5)),
        (date(2026, 4, 17), MORNING),
        ("2026-04-17", MORNING),
        ("17 Apr 2026", MORNING),
        (np.datetime64("2026-04-17", "ns"), MORNING),
        ("2026-04-17 16:00", EVENING),
        ("2026-04-20", datetime(2026, 4, 20, 20, tzinfo=UTC)),
    ],
)
def test_dates_and_tenors_stand_for_instants(spx, given, instant):
    assert spx.expiry(given) == instant
    assert spx.price(given, 95, "P") == spx.price(instant, 95, "P")
    assert volstream.variance_swap(spx, given) == volstream.variance_swap(spx, instant)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("soon", "not an instant"),
        ("03/04/2027", "day or the month"),
        (0.5, "tenor"),
        ("0d", "not after"),
        ("99999y", "years away"),
        ([], "at least one"),
        (["30d", "60d", "90d"], "expiry has 3, strikes has 2"),
    ],
)
def test_unusable_expiry_is_named(spx, given, message):
    with pytest.raises(InputError, match=message):
        spx.implied_vol(given, [90, 100])


def test_arrays_of_expiries_broadcast_with_strikes_and_rights(spx):
    tenors, strikes = ["30d", MORNING, "30d"], [90, 100, 110]
    one_by_one = [spx.price(*each) for each in zip(tenors, strikes, "PCC", strict=True)]
    assert spx.price(tenors, strikes, list("PCC")) == pytest.approx(one_by_one)
    grid = spx.greeks(np.array(tenors)[:, None], strikes=strikes, right="C").vega
    assert grid.shape == (3, 3) and grid[1] == pytest.approx(spx.greeks(MORNING, strikes, "C").vega)
    column = pl.Series([MORNING, EVENING]).dt.convert_time_zone("Asia/Tokyo")
    assert spx.forward(column).tolist() == [spx.forward(MORNING), spx.forward(EVENING)]
    assert spx.years(np.array(["2026-04-17"], "M8[D]"))[0] == spx.years(MORNING)


def test_roots_of_a_third_friday_pick_their_own_settlement(spx):
    book = [
        volstream.Position(symbol="SPX   260417P00095000"),
        volstream.Position(symbol="SPXW260417P00095000"),
        volstream.Position("2026-04-17", 95, "P", underlying="SPXW"),
        volstream.Position("2026-04-17", 95, "P"),
    ]
    assert volstream.risk_table(spx, book)["expiry"].to_list() == [MORNING, EVENING, EVENING, MORNING]


def test_quantlib_takes_a_date_as_we_do_unless_given_the_later_instant(spx):
    for dates, meant in (((), MORNING), ([EVENING], EVENING)):
        market = volstream.to_quantlib(spx, dates=dates)
        total = spx.implied_vol(meant, 100) ** 2 * spx.years(meant)
        assert market.volatility.blackVariance(market.date + 46, 100.0) == pytest.approx(total, rel=1e-5)
