import pickle
import random
from datetime import UTC, date, datetime, time, timedelta, timezone

import pytest

from volstream.errors import InputError
from volstream.market.reference import ChainReference, ExDate, Financing, RateCurve, Reference, ScheduledEvent
from volstream.surface.reference_document import ReferenceDocument
from volstream_services.cli.reference_options import load_reference

DAY, CLOSE = date(2026, 7, 10), datetime(2026, 7, 10, 20, tzinfo=UTC)


def after(days):
    return DAY + timedelta(days)


def curve(days=0, currency="USD"):
    return RateCurve(after(days), (1.0,), (0.04,), currency, "rates.csv")


def test_curve_is_the_last_on_or_before_the_exchanges_day():
    reference = Reference((curve(1), curve(-3), curve(0)))
    assert reference.select("KO", CLOSE + timedelta(hours=6)).curve == curve(0)  # 22:00 in New York
    assert reference.select("KO", CLOSE - timedelta(days=1)).curve == curve(-3)
    assert reference.select("KO", CLOSE - timedelta(days=4)).curve is None


@pytest.mark.parametrize(
    ("underlying", "given", "used"),
    [
        ("NIFTY", ["USD"], []),
        ("NIFTY", ["INR", "USD"], ["INR"]),
        ("NIFTY", [None, "USD"], [None]),
        ("SPX", ["INR"], []),
        ("UNLISTED", ["USD", "INR"], ["USD"]),
        ("UNLISTED", ["INR"], ["INR"]),
        ("UNLISTED", ["INR", "EUR"], []),
    ],
)
def test_curve_is_in_the_underlyings_currency(underlying, given, used):
    found = Reference(tuple(curve(0, each) for each in given)).select(underlying, CLOSE).curve
    assert ([found.currency] if found else []) == used


@pytest.mark.parametrize("names", [("BRK.B", "BRK-B", "BRKB", "brk/b"), ("^SPX", "SPX", "SPXW", "$SPX.X")])
def test_every_spelling_of_a_name_finds_its_dividends(names):
    for stated in names:
        reference = pickle.loads(pickle.dumps(Reference(dividends={stated: (ExDate(DAY, 1.0),)})))
        assert all(reference.select(name, CLOSE).dividends for name in names)
        assert not reference.select("BRK.A", CLOSE)


def test_dividends_reach_back_a_year_and_events_start_on_the_day():
    reference = Reference(
        dividends={"KO": tuple(ExDate(after(days)) for days in (60, -380, -460))},
        events={
            "KO": tuple(ScheduledEvent(after(days), "after_close") for days in (-1, 0, 90)),
            "*": (ScheduledEvent(after(19), time(14)),),
        },
    )
    chosen = reference.select("KO", CLOSE)
    assert [each.day for each in chosen.dividends] == [after(-380), after(60)]
    assert [each.day for each in chosen.events] == [after(0), after(19), after(90)]
    assert chosen.describe() == "2 ex-dates (2 to be implied), 3 events"


def test_underlyings_own_financing_comes_before_the_markets():
    reference = Reference(financing={"^SPX": Financing(dividend_yield=0.013), "*": Financing(rate=0.045)})
    assert reference.select("SPX", CLOSE).describe() == "rate 4.5 %, dividend yield 1.3 %"
    assert reference.select("KO", CLOSE) == ChainReference(rate=0.045)


@pytest.mark.parametrize("seed", range(10))
def test_document_gives_back_exactly_what_was_stored(seed):
    draw = random.Random(seed)
    years = tuple(sorted(30 * draw.random() for _ in range(14)))
    whens = ["before_open", "after_close", time(8, 30), time(14, tzinfo=timezone(timedelta(hours=-4)))]
    reference = ChainReference(
        RateCurve(DAY, years, tuple(draw.gauss(0.04, 0.01) for _ in years), draw.choice([None, "USD"]), "é"),
        tuple(ExDate(after(91 * n), draw.choice([None, draw.random()])) for n in range(5)),
        tuple(ScheduledEvent(after(n), when, "x") for n, when in enumerate(whens)),
        draw.choice([None, 0.0, draw.random() / 10]),
        draw.choice([None, 0.0, draw.random() / 10]),
    )
    stored = ReferenceDocument.of(reference).model_dump_json()
    assert ReferenceDocument.model_validate_json(stored).to_reference() == reference


def test_long_schedules_are_cut_to_what_a_document_holds():
    days = [after(n) for n in range(1000)]
    events = tuple(ScheduledEvent(day, "after_close") for day in days)
    chosen = Reference((), {"KO": tuple(map(ExDate, days))}, {"KO": events, "*": events}).select("KO", CLOSE)
    assert ReferenceDocument.of(chosen).dividends[0].day == DAY
    with pytest.raises(InputError, match="events"):
        ReferenceDocument.of(ChainReference(events=events))


@pytest.mark.parametrize(
    ("text", "rate", "is_noted"),
    [("0.045", 0.045, False), ("4.5%", 0.045, False), ("4,5", 0.045, True), ("0.5 %", 0.005, False)],
)
def test_rate_flag_takes_a_fraction_or_percent(capsys, text, rate, is_noted):
    assert load_reference(None, text).rate == rate
    assert ("is taken as" in capsys.readouterr().err) == is_noted


@pytest.mark.parametrize(
    ("text", "cause"), [("0.5", "ambiguous"), ("450", "outside"), ("nan", "should look"), ("", "should look")]
)
def test_rate_flag_refuses_what_is_ambiguous_or_absurd(text, cause):
    with pytest.raises(InputError, match=f"--rate .*{cause}"):
        load_reference(None, text)
