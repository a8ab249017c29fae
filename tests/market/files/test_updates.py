"""Streams of updates, and plain CSV written from them."""

import io
from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from tests.market.files import samples
from tests.market.files.samples import assert_same_chain, long_table, read
from tests.support.chains import make_chain
from volstream.market.files import spool
from volstream.market.files.plain import write_chain
from volstream.market.files.read import read_updates
from volstream.market.quotes import Dividend, Terms
from volstream.market.reasons import Reason
from volstream_services.cli.app import build_app

REMOVAL = "2026-03-02T21:16:00Z,SPX,2026-03-27T20:00:00Z,5000,C,0,99\n"


def intervals(*times, root="SPXW"):
    header = "underlying_symbol,quote_datetime,root,expiration,strike,option_type,bid,ask"
    row = "{0},2026-03-02 {1},{0},2026-03-27,{{strike}},{{right}},{{bid}},{{ask}}"
    return "".join(long_table(header, row.format(root, time)) for time in times)


def test_plain_rows_amend_the_book_and_a_zero_removes_a_bid(tmp_path):
    chain = read(tmp_path, samples.plain() + REMOVAL)
    assert (len(chain), chain.quotes.ask[3]) == (6, 99)
    assert np.isnan(chain.quotes.bid[3])
    assert read(tmp_path, samples.plain() + REMOVAL, as_of=samples.CLOSE).quotes.bid[3] == 98.5


def test_vendor_snapshot_replaces_the_book(tmp_path):
    assert len(read(tmp_path, intervals("10:00", "10:30").rsplit("\n", 2)[0])) == 5


def test_updates_come_in_time_order_across_files(tmp_path):
    contents = (
        samples.plain() + "oops\n" + REMOVAL,
        intervals("12:00", "10:00"),
        intervals("11:00", root="SPY"),
    )
    paths = [tmp_path / f"{number}.csv" for number in range(3)]
    for path, content in zip(paths, contents, strict=True):
        path.write_text(content)
    notes, steps = [], []
    updates = list(read_updates(paths, note=notes.append, progress=lambda *step: steps.append(step)))
    assert [
        (f"{each.time:%H:%M}", each.underlying, len(each.quotes), each.full_picture) for each in updates
    ] == [
        ("15:00", "SPX", 6, True),
        ("16:00", "SPY", 6, True),
        ("17:00", "SPX", 6, True),
        ("21:15", "SPX", 6, False),
        ("21:16", "SPX", 1, False),
    ]
    assert [each.dropped for each in updates if each.dropped] == [{Reason.UNREADABLE_ROW: 1}]
    assert any("0.csv line 8" in note for note in notes)
    assert (steps[0][0], steps[-1]) == ("reading", ("replaying", 25, 25))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(st.integers(0, 12), min_size=1, max_size=30), min_size=1, max_size=6))
def test_spool_merges_like_a_stable_sort_and_never_splits_a_time(runs):
    times = [time for run in runs for time in run]
    rows = np.zeros(len(times), spool.ROW)
    rows["time"], rows["strike"] = times, range(len(times))
    store = spool.Spool()
    added = [store.add(run) for run in np.split(rows, np.cumsum([len(run) for run in runs])[:-1])]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "_MERGE_ROWS", 6)
        patch.setattr(spool, "_FEWEST_ROWS", 2)
        blocks = list(store.blocks(added))
    store.close()
    assert np.concatenate(blocks)["strike"].tolist() == sorted(range(len(times)), key=times.__getitem__)
    assert sum(len(set(block["time"])) for block in blocks) == len(set(times))


@pytest.mark.parametrize(
    ("underlying", "terms"),
    [
        ("TEST", Terms(simulated=True)),
        ("VIX", Terms(separate_futures=True)),
        ("VIX", Terms()),
        ("CL-1", Terms(american=True, separate_futures=True)),
        ("BTC", Terms()),
        ('=SUM(1,"2")', Terms()),
    ],
)
def test_written_chain_reads_back_the_same(tmp_path, underlying, terms):
    chain, out = replace(make_chain(noise=1.0), underlying=underlying, terms=terms), io.StringIO()
    write_chain(chain, out)
    assert_same_chain(read(tmp_path, out.getvalue()), chain)
    assert '"=' not in out.getvalue()


@pytest.fixture(scope="module")
def convert():
    app = build_app()
    return lambda *arguments: CliRunner().invoke(app, ["convert", *map(str, arguments)])


def test_convert_writes_rows_to_output_and_notes_beside_it(tmp_path, convert):
    chain = read(tmp_path, samples.cboe())
    result = convert(tmp_path / "quotes.csv")
    assert result.stdout.splitlines()[:2] == [
        "time,underlying,expiry,strike,right,bid,ask,spot,exercise",
        "2026-03-02T21:15:00Z,SPX,2026-03-27T20:00:00Z,4000.0,P,,0.55,5010.25,european",
    ]
    assert result.stderr.splitlines() == list(chain.notes)


def test_convert_withdraws_what_a_later_snapshot_leaves_out(tmp_path, convert):
    path = tmp_path / "intervals.csv"
    path.write_text(intervals("10:00", "10:30").rsplit("\n", 2)[0])
    assert (
        convert(path)
        .stdout.splitlines()[-1]
        .endswith("15:30:00Z,SPX,2026-03-27T20:00:00Z,5500.0,C,,,european")
    )
    assert len(convert(path, "--as-of", "2026-03-02 10:30").stdout.splitlines()) == 1 + 5


@pytest.mark.parametrize(
    "arguments",
    [
        ("--dividend", "soon=1"),
        ("--dividend", "2026-03-10=-1"),
        ("--column", "bid"),
        ("--day-order", "x"),
        ("--zone", "Mars"),
        ("--market", "moon"),
        ("--encoding", "hex"),
    ],
)
def test_bad_option_is_named_in_the_error(tmp_path, convert, arguments):
    read(tmp_path, samples.plain())
    error = convert(tmp_path / "quotes.csv", *arguments).exception
    assert type(error).__name__ == "InputError"
    assert arguments[1].split("=")[0] in str(error)


def test_dividends_go_ex_at_the_open(tmp_path):
    chain = read(tmp_path, intervals("10:00", root="SPY"), dividends=((date(2026, 3, 20), 1.8),))
    assert chain.terms == Terms(
        american=True, dividends=(Dividend(datetime(2026, 3, 20, 13, 30, tzinfo=UTC), 1.8),)
    )
