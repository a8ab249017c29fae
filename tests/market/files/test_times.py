import os
import time as system_time
from datetime import UTC, date, datetime, timedelta

import pytest

from tests.market.files import samples
from tests.market.files.samples import CLOSE, EXPIRY, long_table, noted, read
from volstream import read_chain
from volstream.errors import InputError
from volstream.market.files.stamps import parse_stamp
from volstream.market.reasons import Reason


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    "text",
    [
        "Date: July 14, 2025 at 6:55\u202fPM EDT",
        "Jul 14 2025 @ 18:55 ET",
        "14 July 2025 at 18:55 GMT-4",
        "14. Juli 2025 um 18:55 GMT-4",
        "14 juillet 2025 à 18:55 UTC\u22124",
        "14 juillet 2025 à 18 h 55 HAE",
        "14 de julio de 2025, 6:55 p. m. GMT-4",
        "14 luglio 2025 alle ore 18:55 GMT-4",
        "14 lipca 2025 18:55 GMT-4",
        "14. července 2025 v 18:55 GMT-4",
        "14. heinäkuuta 2025 klo 18.55 UTC-4",
        "14 Temmuz 2025 18:55 GMT-4",
        "14 июля 2025 \u0433. в 18:55 GMT-4",
        "2025年7月14日 GMT-4 下午6:55",
        "2025년 7월 14일 오후 6:55 GMT-4",
        "2025. július 14. 18:55 GMT-4",
        "Mon Jul 14 2025 18:55:00 GMT-0400",
        "2025-07-15T04:25:00+05:30",
        "2025-07-1422:55Z",
        "20250714T225500Z",
        "7/14/25 6:55 PM -04:00",
        "1752533700",
        "1.7525337e12",
        "1752533700000000000",
    ],
)
def test_ways_to_write_one_instant(text):
    stamp = parse_stamp(text, day_first=False)
    assert stamp.zone is not None
    assert stamp.instant(UTC) == utc("2025-07-14 22:55")


@pytest.mark.parametrize("text", ["2025-02-30", "July 2025", "25:61", "4500", "1/2/3", "9" * 30, "1a2b2025"])
def test_not_a_date(text):
    assert parse_stamp(text, day_first=False) is None


@pytest.mark.parametrize(
    ("download", "root", "quotes_from"),
    [
        ("March 2 2026 11:00 EST", "SPXW", "2026-03-02 15:45"),
        ("March 2 2026 18:00 EST", "SPXW", "2026-03-02 21:15"),
        ("March 2 2026 18:00 EST", "AAPL", "2026-03-02 21:00"),
        ("March 2 2026 21:00 EST", "SPXW", "2026-03-03 01:45"),  # the overnight session
        ("March 2 2026 21:00 EST", "NDXP", "2026-03-02 21:15"),  # which this root does not have
        ("March 3 2026 9:40 EST", "AAPL", "2026-03-02 21:00"),  # the delay reaches back before the open
        ("March 6 2026 21:00 EST", "SPXW", "2026-03-06 21:15"),  # Friday night
        ("March 8 2026 12:00 EDT", "SPXW", "2026-03-06 21:15"),  # Sunday, after the clocks changed
        ("February 16 2026 12:00 EST", "SPY", "2026-02-13 21:15"),  # a holiday
        ("November 28 2025 15:00 EST", "SPXW", "2025-11-28 18:15"),  # a half-day
    ],
)
def test_download_gets_the_time_that_its_quotes_are_from(tmp_path, download, root, quotes_from):
    assert read(tmp_path, samples.cboe(download, root, "Name")).time == utc(quotes_from)


def test_bids_on_settled_options_show_that_overnight_quotes_are_frozen(tmp_path):
    chain = read(tmp_path, samples.cboe("March 30 2026 5:00 EDT"))
    assert chain.time == utc("2026-03-27 20:15")


def third_friday():
    rows = [f"2026-03-19 12:00,{samples.occ(5000, 'C', root, '260320')},1,2" for root in ("SPX", "SPXW")]
    return "\n".join(["time,symbol,bid,ask", *rows])


def test_spx_and_spxw_of_a_third_friday_are_two_expiries(tmp_path):
    morning, evening = read(tmp_path, third_friday()).expiries
    assert (morning, evening - morning) == (utc("2026-03-20 13:30"), timedelta(hours=6.5))
    later = read(tmp_path, third_friday(), as_of="2026-03-20 11:00")
    assert (later.expiries, later.dropped) == ((evening,), {Reason.EXPIRED: 1})


@pytest.mark.parametrize(("seconds", "count"), [(-60, 6), (0, 0), (1, 0)])
def test_expiry_retires_at_its_instant(tmp_path, seconds, count):
    chain = read(tmp_path, samples.plain(), as_of=EXPIRY + timedelta(seconds=seconds))
    assert (len(chain), sum(chain.dropped.values())) == (count, 6 - count)
    assert noted(chain, "well before --as-of")


@pytest.fixture(params=["UTC", "Asia/Tokyo", "America/Los_Angeles"])
def local_zone(request, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(os.environ, "TZ", request.param)
        system_time.tzset()
        yield
    system_time.tzset()


def test_date_only_expiries_settle_truly_in_any_local_zone(tmp_path, local_zone):
    settlements = {
        "2025-10-31": "2025-10-31 20:00",  # summer time
        "2025-11-03": "2025-11-03 21:00",
        "2025-11-21": "2025-11-21 14:30",  # a third Friday
        "2025-11-28": "2025-11-28 18:00",  # a half-day
        "2026-06-19": "2026-06-18 13:30",  # a third Friday that is a holiday
    }
    rows = [f"2025-10-30 12:00,SPX,{day},5000,C,1,2" for day in settlements]
    chain = read(tmp_path, "\n".join(["time,underlying,expiry,strike,right,bid,ask", *rows]))
    assert chain.time == utc("2025-10-30 16:00")
    assert chain.expiries == tuple(map(utc, settlements.values()))


def test_option_metrics_flag_tells_morning_from_evening(tmp_path):
    rows = [f"108105,20260302,20260320,P,5000000,1,2,{flag}" for flag in (0, 1)]
    text = "\n".join(["secid,date,exdate,cp_flag,strike_price,best_bid,best_offer,am_settlement", *rows])
    assert read(tmp_path, text).expiries == (utc("2026-03-20 13:30"), utc("2026-03-20 20:00"))


def test_as_of_picks_a_day_or_gives_its_time(tmp_path):
    text = "".join(
        long_table("date,symbol,bid,ask", f"2026-03-0{day},{{symbol}},{day},{{ask}}") for day in (4, 2, 3)
    )
    assert read(tmp_path, text).quotes.bid[0] == 4
    chain = read(tmp_path, text, as_of=date(2026, 3, 3))
    assert (chain.time, chain.quotes.bid[0]) == (CLOSE + timedelta(days=1), 3)
    chain = read(tmp_path, text, as_of="2026-03-02T11:00")
    assert (chain.time, chain.quotes.bid[0]) == (utc("2026-03-02 16:00"), 2)
    with pytest.raises(InputError, match="before the first quote"):
        read(tmp_path, text, as_of="2026-02-27")
    with pytest.raises(InputError, match="not a clear date"):
        read(tmp_path, text, as_of="02/03/2026")
    with pytest.raises(InputError, match="time zone"):
        read_chain(tmp_path / "quotes.csv", as_of=datetime(2026, 3, 2))
