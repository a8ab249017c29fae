import gzip
import math
from datetime import UTC, date, datetime, time, timedelta, timezone

import numpy as np
import polars as pl
import pytest
import QuantLib as ql
import xlsxwriter

import volstream
from tests.support.data import data_path
from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream.market.reference import ExDate, ScheduledEvent, rows
from volstream.market.reference.zero_rates import bootstrap

CLOSE = datetime(2026, 7, 10, 20, tzinfo=UTC)
TREASURY = 'Date,"1 Mo","6 Mo","2 Yr"\n07/10/2026,3.70,4.00,4.20\n07/09/2026,3.60,3.90,4.10\n'
DIVIDENDS = "underlying,ex_date,amount\nKO,2026-06-15,0.51\nKO,2026-09-15,0.53\nKO,2026-12-01,\n"
KO = (ExDate(date(2026, 6, 15), 0.51), ExDate(date(2026, 9, 15), 0.53), ExDate(date(2026, 12, 1)))


@pytest.fixture
def read(tmp_path):
    def from_texts(*contents, **options):
        paths = [tmp_path / f"{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return volstream.read_reference(*paths, options=ReadOptions(**options))

    return from_texts


def warnings(reference):
    return [note.rpartition("/")[2] for note in reference.notes if note.startswith("Warning")]


@pytest.mark.parametrize("seed", range(5))
def test_par_bonds_are_worth_par_on_the_zero_curve_by_quantlib(seed):
    random = np.random.default_rng(seed)
    years = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
    par = random.uniform(0.005, 0.07) + np.cumsum(random.normal(0.001, 0.002, len(years)))
    (zero,) = bootstrap(years, par[None])
    start, count = ql.Date(15, 1, 2026), ql.Thirty360(ql.Thirty360.BondBasis)
    ends = [start + ql.Period(round(12 * each), ql.Months) for each in years]
    curve = ql.ZeroCurve([start, *ends], [zero[0], *zero], count)
    for end, coupon in zip(ends, par, strict=True):
        bond = ql.FixedRateBond(0, 100, ql.MakeSchedule(start, end, ql.Period("6M")), [coupon], count)
        assert ql.BondFunctions.cleanPrice(bond, curve, start) == pytest.approx(100, abs=1e-8)


def test_treasury_download_gives_continuous_rates_of_the_chains_day():
    reference = volstream.read_reference(data_path("truth/treasury_par_yields_2026.csv"))
    curve = reference.select("KO", datetime(2026, 8, 23, 20, tzinfo=UTC)).curve
    assert (curve.day, curve.currency, len(curve.years)) == (date(2026, 8, 21), "USD", 14)
    assert curve.years[:3] == pytest.approx((1 / 12, 1.5 / 12, 2 / 12))
    assert math.exp(curve.rates[3] / 4) == pytest.approx(1 + 0.0388 / 4)
    assert not warnings(reference)


def test_fred_series_in_separate_files_join_and_a_holiday_gives_no_curve(read):
    reference = read(
        "observation_date,DGS3MO\n2026-07-02,3.80\n2026-07-03,\n2026-07-06,3.90\n",
        "DATE,SOFR\n2026-07-02,3.60\n2026-07-03,.\n",
    )
    assert [each.day.day for each in reference.curves] == [2, 6]
    curve = reference.curves[-1]
    assert math.exp(curve.rates[0] / 365) == pytest.approx(1 + 0.036 / 360, abs=1e-11)
    assert math.exp(curve.rates[1] / 4) == pytest.approx(1 + 0.039 / 4)
    assert not warnings(reference)


def test_bill_quoted_at_a_discount_gives_the_rate_of_its_price(read):
    (curve,) = read("observation_date,DTB4WK\n2026-07-10,3.60\n").curves
    assert math.exp(-curve.rates[0] * 28 / 365) == pytest.approx(1 - 0.036 * 28 / 360)


def test_published_yields_near_zero_are_still_percent(read):
    (curve,) = read("DATE,DGS3MO\n2021-05-20,0.02\n").curves
    assert curve.rates[0] == pytest.approx(0.0002, rel=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "date,tenor,rate\n2026-07-10,1y,4.5\n2026-07-10,73d,4.25\n",
        "date,tenor,rate\n2026-07-10,12M,0.045\n2026-07-10,0.2,0.0425\n",
        "Date;Tenor;Rate\n10.07.2026;1 Year;4,5 %\n10.07.2026;0,2;4,25 %\n",
        "date,73D,1Y\n2026-07-10,4.25,4.5\n",
    ],
)
def test_own_curve_is_the_same_in_percent_and_in_fractions(read, text):
    (curve,) = read(text).curves
    assert (curve.day, curve.years, curve.rates) == (date(2026, 7, 10), (0.2, 1), (0.0425, 0.045))


def test_unit_of_own_rates_is_noted_and_refused_where_unclear(read):
    assert "as percent, so 4.5 is 4.5 %" in read("date,tenor,rate\n2026-07-10,1y,4.5\n").notes[0]
    with pytest.raises(InputError, match=r'line 2: rate "0.5" leaves it unclear'):
        read("date,tenor,rate\n2026-07-10,1y,0.5\n")
    assert read("date,tenor,rate_percent\n2026-07-10,1y,0.5\n").curves[0].rates == (0.005,)


def test_fraction_among_percent_is_left_out(read):
    reference = read("date,tenor,rate\n2026-07-10,1m,4.4\n2026-07-10,3m,0.045\n2026-07-10,1y,4.6\n")
    assert reference.curves[0].rates == (0.044, 0.046)
    assert "line 3" in warnings(reference)[0]


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        (TREASURY, "07/08/2026,3.7O,4,4", '1 Mo yield "3.7O" is not a number'),
        (TREASURY, "07/08/2026,370,4,4", '1 Mo yield "370" is outside'),
        (TREASURY, "soon,3.7,4,4", 'date "soon" is not a date'),
        (DIVIDENDS, "KO,2026-02-30,0.5", 'date "2026-02-30" is not a date'),
        (DIVIDENDS, "KO,2027-03-15,-0.5", 'amount "-0.5" is not a sum of cash'),
        (DIVIDENDS, "KO,2027-03-15,3%", 'amount "3%" is not a sum of cash'),
        (DIVIDENDS, "KO,2027-03-15,inf", 'amount "inf" is not a sum of cash'),
        (DIVIDENDS, ",2027-03-15,0.5", "the underlying is missing"),
        (DIVIDENDS, "KO,2027-03-15,0,53", "the row has 4 cells"),
        ("date,tenor,rate\n2026-07-10,1y,4.5\n", "2026-07-10,3Q,4.4", 'tenor "3Q" is not like'),
        ("date,tenor,rate\n2026-07-10,1y,4.5\n", "2026-07-10,3m,", "the rate is missing"),
        ("date,tenor,rate\n2026-07-10,1y,0.04\n", "2026-07-10,3m,999", 'rate "999" is outside'),
        ("underlying,date,when\nKO,2026-07-21,bmo\n", "PG,2026-07-29,noonish", 'when "noonish" is not'),
    ],
)
def test_bad_row_is_named_by_file_and_line_and_the_rest_are_used(read, good, bad, cause):
    header, _, rest = good.partition("\n")
    clean, spoilt = read(good), read(f"{header}\n{bad}\n{rest}")
    assert (spoilt.curves, spoilt.dividends, spoilt.events) == (clean.curves, clean.dividends, clean.events)
    (warning,) = warnings(spoilt)
    assert warning.startswith(f"0.csv line 2: {cause}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("underlying,ex_date,amount\nKO,never,1\n", 'line 2: date "never" is not a date, and no other row'),
        ("strike,bid,ask\n1,2,3\n", "is not reference data: its columns are strike, bid, ask"),
        ("Date,5 YR,7 YR,10 YR\n07/10/2026,1.5,1.7,1.9\n", "real yields"),
        ("underlying,ex_date,amount\nKO,03/04/2026,1\n", "line 2: .* may have the day or the month first"),
    ],
)
def test_file_that_cannot_be_used_is_refused_with_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_file_past_the_limit_of_rows_is_refused(read, monkeypatch):
    monkeypatch.setattr(rows, "MOST_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read(DIVIDENDS)


def test_day_order_of_the_quotes_settles_only_a_doubt(read):
    reference = read(TREASURY, "underlying,ex_date,amount\nKO,03/08/2026,1\n", day_order="day-first")
    assert reference.curves[-1].day == date(2026, 7, 10)
    assert reference.dividends["KO"][0].day == date(2026, 8, 3)


@pytest.mark.parametrize(
    "content",
    [
        "\ufeffMy dividends\r\n\r\nTicker;Ex-Dividend Date;Amount;Note\r\nko;15.06.2026;0,51;x\r\n"
        "KO;15.09.2026;$0,53;\r\nKO;01.12.2026;TBD;\r\n",
        gzip.compress(DIVIDENDS.encode()),
        DIVIDENDS.encode("utf-16"),
    ],
    ids=["spreadsheet", "gzip", "utf-16"],
)
def test_dividends_as_people_save_them_are_the_same(read, content):
    assert read(content).dividends == {"KO": KO}


def test_workbook_may_hold_a_sheet_of_each_kind_and_a_frame_may_stand_for_a_file(tmp_path):
    frame = pl.read_csv(DIVIDENDS.encode(), try_parse_dates=True)
    events = pl.DataFrame({"underlying": ["*"], "date": [date(2026, 7, 29)], "when": [time(14)]})
    with xlsxwriter.Workbook(tmp_path / "all.xlsx") as book:
        frame.write_excel(book, "dividends")
        events.write_excel(book, "events")
    reference = volstream.read_reference(tmp_path / "all.xlsx")
    assert reference.dividends == volstream.read_reference(frame).dividends == {"KO": KO}
    assert reference.events == {"*": (ScheduledEvent(date(2026, 7, 29), time(14)),)}


def test_events_take_words_and_times(read):
    days = "KO,2026-07-21,Before Open,\nKO,2026-10-20,AMC,\n*,2026-07-29,2 pm ET,FOMC\n*,2026-08-07,8:30,\n"
    assert read("underlying,date,when,name\n" + days).select("KO", CLOSE).events == (
        ScheduledEvent(date(2026, 7, 21), "before_open"),
        ScheduledEvent(date(2026, 7, 29), time(14, tzinfo=timezone(timedelta(hours=-4))), "FOMC"),
        ScheduledEvent(date(2026, 8, 7), time(8, 30)),
        ScheduledEvent(date(2026, 10, 20), "after_close"),
    )


def test_later_file_moves_a_date_fills_an_amount_cancels_and_adds(read):
    later = (
        "underlying,ex_date,amount\nKO,2026-09-14,0.53\nKO,2026-12-01,0.55\nKO,2027-03-15,\nKO,2026-06-15,0\n"
    )
    reference = read(DIVIDENDS, later)
    expected = ExDate(date(2026, 9, 14), 0.53), ExDate(date(2026, 12, 1), 0.55), ExDate(date(2027, 3, 15))
    assert reference.dividends["KO"] == expected
    assert warnings(reference) == [
        "1.csv line 2: 2026-09-14 replaces KO's 2026-09-15, from an earlier table."
    ]


def test_next_weekly_dividend_is_not_taken_for_a_revision(read):
    header = "underlying,ex_date,amount\n"
    reference = read(header + "W,2026-07-02,1\nW,2026-07-09,1\n", header + "W,2026-07-16,1\n")
    assert len(reference.dividends["W"]) == 3


def test_later_file_overrides_the_days_curve(read):
    own = "date,tenor,rate\n2026-07-10,1y,5%\n"
    assert read(TREASURY, own).select("KO", CLOSE).curve.rates == (0.05,)
    assert read(own, TREASURY).select("KO", CLOSE).curve.currency == "USD"


def test_users_conventions_and_market_give_the_currency(read, tmp_path):
    roots = tmp_path / "roots.toml"
    entry = '[roots.{}]\nzone = "Europe/Berlin"\nsettles = "13:00"\n'
    roots.write_text(entry.format("DAX") + 'currency = "eur"\n' + entry.format("SMI"))
    others = "date,tenor,rate,currency\n2026-07-10,1y,2%,EUR\n2026-07-10,1y,6%,inr\n"
    reference = read(TREASURY, others, conventions=roots)
    assert reference.select("DAX", CLOSE).curve.rates == (0.02,)
    assert reference.select("SMI", CLOSE).curve is None
    assert read(TREASURY, others, market="nse").select("HAL", CLOSE).curve.rates == (0.06,)
