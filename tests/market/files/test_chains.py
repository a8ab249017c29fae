import random
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

import volstream
from tests.market.files.samples import assert_same_chain, cboe, noted, occ
from tests.support.data import data_path
from volstream.errors import InputError
from volstream.market.files import decode, delimited, spool
from volstream.market.files.options import ReadOptions
from volstream.market.reasons import Reason

HEADER = "quote_datetime,underlying,contract_symbol,bid,ask,underlying_price"
NOON = "2026-03-02T17:00:00Z"


def row(name, strike=100, time=NOON, bid=1.0, root=None, day="260327", spot=100):
    return f"{time},{name},{occ(strike, 'C', root or name, day)},{bid},9,{spot}"


def write(folder, *rows, header=HEADER, name="market.csv"):
    (folder / name).write_text("\n".join([header, *rows]) + "\n")
    return folder / name


def by_name(*arguments, **options):
    return {chain.underlying: chain for chain in volstream.read_chains(*arguments, **options)}


def assert_as_read_alone(path, **options):
    chains = list(volstream.read_chains(path, **options))
    for chain in chains:
        alone = volstream.read_chain(path, chain.underlying, **options)
        assert_same_chain(chain, alone)
        assert (chain.dropped, chain.notes) == (alone.dropped, alone.notes)
    return chains


def test_chains_come_in_order_of_name_from_one_reading_of_each_file(tmp_path, monkeypatch):
    paths = [write(tmp_path, row("ZED"), row("ABC")), write(tmp_path, row("MID"), name="more.csv")]
    opened, steps, open_sources = [], [], decode.open_sources
    monkeypatch.setattr(decode, "open_sources", lambda path: opened.append(path) or open_sources(path))

    chains = volstream.read_chains(paths, progress=lambda *step: steps.append(step))

    assert [chain.underlying for chain in chains] == ["ABC", "MID", "ZED"]
    assert opened == paths
    size = sum(path.stat().st_size for path in paths)
    assert steps[-4:] == [("reading", size, size), ("chains", 1, 3), ("chains", 2, 3), ("chains", 3, 3)]


def test_each_underlying_has_its_own_download_time_and_its_own_close(tmp_path):
    path = write(
        tmp_path,
        row("AAPL", time="2026-03-02T23:00:00Z"),
        row("SPY", time="2026-03-02T23:00:05Z"),
        row("IBM", time="2026-03-02T17:00:00Z"),
        row("IBM", 105, time="2026-03-02T17:00:02Z"),
    )
    times = {chain.underlying: f"{chain.time:%H:%M:%S}" for chain in assert_as_read_alone(path)}
    assert times == {"AAPL": "21:00:00", "IBM": "17:00:02", "SPY": "21:15:00"}


def test_file_with_no_time_gives_each_underlying_that_of_its_own_last_trade(tmp_path):
    trades = {"AAA": "2026-03-02 15:00:00+00:00", "BBB": "2026-03-02 19:00:00+00:00", "CCC": ""}
    rows = [f"{occ(100, 'C', name)},{time},1,2" for name, time in trades.items()]
    chains = by_name(write(tmp_path, *rows, header="contractSymbol,lastTradeDate,bid,ask"))
    assert (chains["AAA"].time.hour, chains["BBB"].time.hour, len(chains["CCC"])) == (15, 19, 0)
    assert "states no quote time" in chains["CCC"].notes[0]


@pytest.mark.parametrize("seed", range(4))
def test_random_market_read_in_many_batches_gives_what_each_underlying_gives_alone(
    tmp_path, monkeypatch, seed
):
    draw, start = random.Random(seed), datetime(2026, 3, 2, 15, tzinfo=UTC)
    rows = []
    for name in ("AAA", "SPY", "ZZZ"):
        step, share = timedelta(minutes=draw.choice([1, 90])), draw.choice([0.3, 1])
        for count in range(draw.choice([1, 3, 5])):
            time = (start + count * step).isoformat()
            strikes = [strike for strike in range(60, 140) if draw.random() < share]
            rows += [
                row(name, k, time, draw.choice([1, 2, 3, 4, "x", -1]), spot=100 + count) for k in strikes
            ]
    if seed % 2:
        draw.shuffle(rows)
    blocks = delimited._blocks

    def small_blocks(*arguments):
        return (lines[at : at + 150] for lines in blocks(*arguments) for at in range(0, len(lines), 150))

    monkeypatch.setattr(delimited, "_blocks", small_blocks)
    monkeypatch.setattr(spool, "_MERGE_ROWS", 100)
    assert len(assert_as_read_alone(write(tmp_path, *rows))) == 3


@pytest.mark.parametrize(
    "name",
    [
        "deribit-crash/deribit_options_snapshot_20260205T155132Z.csv",
        "vendors/datashop_intervals_2021-04-26.csv",
    ],
)
def test_real_file_gives_what_each_underlying_gives_alone(name):
    assert all(map(len, assert_as_read_alone(data_path(name))))


def test_bad_rows_are_counted_and_named_only_for_their_own_underlying(tmp_path):
    rows = [row("AAA"), row("BBB"), row("AAA", 105, bid="x"), row("BBB", root="BBB1"), row("CCC")]
    chains = by_name(write(tmp_path, *rows))
    assert {name: chain.dropped for name, chain in chains.items()} == {
        "AAA": {Reason.UNREADABLE_ROW: 1},
        "BBB": {Reason.ADJUSTED_CONTRACT: 1},
        "CCC": {},
    }
    assert noted(chains["AAA"], 'line 4: bid "x" is not a number')
    assert not any(noted(chains["CCC"], words) for words in ("Dropped", "AAA", "BBB"))


def test_row_of_no_known_underlying_is_told_to_all_and_counted_only_where_there_is_one(tmp_path):
    for chain in volstream.read_chains(write(tmp_path, row("AAA"), "cut,short", row("BBB"))):
        assert chain.dropped == {}
        assert noted(chain, "underlying is unknown: Dropped 1 as unreadable_row")
    (alone,) = volstream.read_chains(write(tmp_path, row("AAA"), "cut,short"))
    assert alone.dropped == {Reason.UNREADABLE_ROW: 1}


@pytest.mark.parametrize(
    ("bad", "cause", "reason"),
    [
        (row("BAD", bid="x"), 'line 3: bid "x" is not a number', Reason.UNREADABLE_ROW),
        (row("^BAD", root="BAD"), 'the root "BAD" is not listed', Reason.BAD_EXPIRY),
        (row("BAD", day="260227"), "1 as expired", Reason.EXPIRED),
        (row("", root="BAD1"), "BAD1 is not a standard option", Reason.ADJUSTED_CONTRACT),
    ],
)
def test_underlying_with_no_usable_row_is_an_empty_chain_that_says_why(tmp_path, bad, cause, reason):
    chains = by_name(write(tmp_path, row("AAA"), bad, row("ZZZ")))
    assert {name: len(chain) for name, chain in chains.items()} == {"AAA": 1, "BAD": 0, "ZZZ": 1}
    assert cause in chains["BAD"].notes[0]
    assert (chains["BAD"].dropped, chains["BAD"].time) == ({reason: 1}, chains["AAA"].time)


def test_file_with_no_rows_among_others_is_an_empty_chain_and_alone_is_an_error(tmp_path):
    empty = write(tmp_path, name="MSFT_calls.csv")
    chains = by_name([empty, write(tmp_path, row("AAA"))])
    assert {name: len(chain) for name, chain in chains.items()} == {"AAA": 1, "MSFT": 0}
    assert "MSFT_calls.csv has a header but no rows" in chains["MSFT"].notes[0]
    with pytest.raises(InputError, match="header but no rows"):
        by_name(empty)


def test_as_of_picks_each_book_and_leaves_a_later_underlying_empty(tmp_path):
    later = "2026-03-02T20:00:00Z"
    path = write(tmp_path, row("AAA", bid=1), row("AAA", time=later, bid=2), row("BBB", time=later))
    chains = by_name(path, "2026-03-02T18:00Z")
    assert (chains["AAA"].quotes.bid.tolist(), chains["AAA"].time.hour) == ([1], 18)
    assert "is before the first quote" in chains["BBB"].notes[0]
    with pytest.raises(InputError, match="not a clear date"):
        by_name(path, "soon")


def test_date_as_of_that_an_unknown_market_cannot_place_stops_no_other_underlying(tmp_path):
    rows = [f"2026-03-02,{name},2026-03-27T20:00:00Z,100,C,1,2" for name in ("AAPL", "MINE")]
    chains = by_name(write(tmp_path, *rows, header="date,ticker,expiry,strike,type,bid,ask"), "2026-03-02")
    assert (len(chains["AAPL"]), len(chains["MINE"])) == (1, 0)
    assert "needs a time and a zone" in chains["MINE"].notes[0]


def test_parts_of_one_underlying_in_files_of_many_make_one_chain(tmp_path):
    near = write(tmp_path, row("AAA"), row("BBB"), name="near.csv")
    far = write(tmp_path, row("AAA", time="2026-03-02T17:05:00Z", day="260618"), name="far.csv")
    assert {name: len(chain) for name, chain in by_name([near, far]).items()} == {"AAA": 2, "BBB": 1}


def test_frame_vendor_file_and_chosen_underlying_are_read(tmp_path):
    path = write(tmp_path, row("AAA"), row("BBB"))
    assert list(by_name(pl.read_csv(path))) == ["AAA", "BBB"]
    assert list(by_name(path, options=ReadOptions(underlying="bbb"))) == ["BBB"]
    with pytest.raises(InputError, match="may be one of AAA, BBB"):
        by_name(path, options=ReadOptions(underlying="CCC"))
    (tmp_path / "cboe.csv").write_text(cboe())
    assert [chain.underlying for chain in assert_as_read_alone(tmp_path / "cboe.csv")] == ["SPX"]
