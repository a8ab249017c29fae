from datetime import date, datetime, time
from zoneinfo import ZoneInfo

import pytest

import volstream
from volstream.market.clock import from_micros
from volstream.market.conventions import load_conventions, sessions

NEW_YORK, INDIA = ZoneInfo("America/New_York"), ZoneInfo("Asia/Kolkata")
find = load_conventions().find


def chain_of(tmp_path, quote_time, *symbols):
    path = tmp_path / "chain.csv"
    path.write_text(
        "quote_time,contract_symbol,bid,ask\n" + "".join(f"{quote_time},{x},9,10\n" for x in symbols)
    )
    return volstream.read_chain(path)


def test_spxo_settles_at_the_open_beside_spxw_at_the_close(tmp_path):
    chain = chain_of(tmp_path, "2026-11-20T15:00:00Z", "SPXO  261202C07000000", "SPXW  261202C07000000")

    assert (chain.underlying, chain.terms.american) == ("SPX", False)
    assert [from_micros(x).astimezone(NEW_YORK).time() for x in chain.quotes.expiry] == [
        time(9, 30),
        time(16),
    ]


def test_binary_options_on_xsp_are_dropped(tmp_path):
    symbols = (f"{root:6}261202C00700000" for root in ("XSP", "XSPBW", "XSPBX"))
    chain = chain_of(tmp_path, "2026-11-20T15:00:00Z", *symbols)

    assert (chain.underlying, len(chain.quotes), sum(chain.dropped.values())) == ("XSP", 1, 2)


@pytest.mark.parametrize(
    ("day", "closes"), [(date(2026, 7, 31), time(15, 30)), (date(2026, 8, 3), time(15, 40))]
)
def test_nse_trades_ten_minutes_longer_since_august_2026(day, closes):
    assert find("NIFTY").close(day).time() == closes


def test_past_the_end_of_a_calendar_fixed_holidays_hold_and_there_is_a_warning():
    last = sessions.sessions_of("XBOM").last_day
    later = (date(last.year + ahead, 1, 26) for ahead in range(1, 8))
    republic_day, rules = next(day for day in later if 0 < day.weekday() < 4), find("NIFTY")

    assert rules.close(republic_day).day == 25
    assert rules.close(republic_day.replace(day=27)).day == 27
    assert str(last) in rules.calendar_warning(datetime.combine(republic_day, time(12), INDIA))
    assert rules.calendar_warning(datetime.combine(last, time(12), INDIA)) is None


@pytest.mark.parametrize(
    ("root", "instant", "is_open"),
    [
        ("RUT", "2026-02-10T03:00", True),
        ("RUTW", "2026-02-05T03:00", False),
        *((root, "2026-03-10T16:40", True) for root in ("SPX", "SPXW", "XSP", "VIX")),
        ("SPX", "2026-03-10T17:05", False),
        ("SPX", "2026-03-14T16:40", False),  # a Saturday
        ("SPX", "2026-11-27T16:40", False),  # a half-day
        ("SPY", "2026-03-10T16:40", False),
    ],
)
def test_night_and_curb_sessions(root, instant, is_open):
    assert (
        find(root).in_overnight_session(datetime.fromisoformat(instant).replace(tzinfo=NEW_YORK)) == is_open
    )


@pytest.mark.parametrize("root", ["DBB", "DBO", "MOO", "SVIX", "UVIX", "VIXM", "VXZ"])
def test_late_closing_funds(root):
    assert find(root).close(date(2026, 3, 10)).time() == time(16, 15)
