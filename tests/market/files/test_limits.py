"""Files past the limits, and files of any content: a result or a clear error."""

import gzip
import io

import polars as pl
import pytest
import xlsxwriter
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.market.files import samples
from tests.market.files.samples import read
from tests.market.files.test_formats import LAYOUTS
from tests.market.files.test_saved import zipped
from volstream import read_chain
from volstream.errors import InputError
from volstream.market.files.sources import LARGEST_BYTES, MIB


def test_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(LARGEST_BYTES + 1)
    with pytest.raises(InputError, match="limit of 4,096 MiB"):
        read_chain(tmp_path / "big.csv")


def test_chain_past_the_limit_of_contracts_is_refused_rather_than_cut():
    rows = pl.select(n=pl.int_range(250_100)).select(
        time=pl.lit("2026-01-05T15:00:00Z"),
        underlying=pl.lit("BIG"),
        expiry=pl.datetime(2026, 2, 1, 21, time_zone="UTC") + pl.duration(days=pl.col("n") // 2501),
        strike=1.0 + pl.col("n") % 2501,
        right=pl.lit("C"),
        bid=1.0,
        ask=1.1,
    )
    with pytest.raises(InputError, match="BIG is 100 rows over the limit of 250,000 contracts"):
        read_chain(rows)


def stray_cell():
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "bid")
        sheet.write("XFD1048576", 1)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gzip.compress(b"1,2\n" * (MIB // 4)) * 5_000, "expands past the limit"),
        (lambda: zipped(a=b"1,2\n" * 5 * MIB), "expands past the limit"),
        (lambda: zipped(a=zipped(a=zipped(a=zipped(a="x")))), "times over"),
        (lambda: "x" * 3 * MIB, "line longer"),
        (lambda: "a," * 2_000, "1,000 columns"),
        (lambda: "[" * 100_000, "nested too deeply"),
        (stray_cell, "spans more than"),
    ],
)
def test_limit_is_named(tmp_path, make, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, make())


def containers():
    frame, parquet, workbook = pl.read_csv(samples.plain().encode()), io.BytesIO(), io.BytesIO()
    frame.write_parquet(parquet)
    frame.write_excel(workbook)
    return [
        parquet.getvalue(),
        workbook.getvalue(),
        zipped(a=samples.plain()),
        gzip.compress(b"bid,ask\n1,2", mtime=0),
    ]


TEXTS = [*LAYOUTS.values(), samples.nse_json()]
ODD = [
    "",
    '"',
    "\n",
    ",",
    "nan",
    "-inf",
    "1e999",
    "9" * 25,
    "0001-01-01",
    "9999-12-31T23:59-23:00",
    "[]",
    "{}",
    "null",
    "true",
    "1,5",
    "\x00",
    "٣",
    "bid",
    "Puts",
    "12:00",
    "01/02/03",
]
fuzz = settings(
    max_examples=150,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def check(action):
    try:
        chain = action()
    except InputError as error:
        assert str(error).isprintable()
    else:
        assert (chain.quotes.strike > 0).all()
        assert not (chain.quotes.bid <= 0).any()
        assert all(note.isprintable() for note in chain.notes)


@fuzz
@given(
    st.sampled_from([text.encode() for text in TEXTS] + containers()),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 20), st.binary(max_size=8)), min_size=1, max_size=4),
)
def test_damaged_bytes(tmp_path, content, splices):
    for place, length, patch in splices:
        start = int(place * len(content))
        content = content[:start] + patch + content[start + length :]
    check(lambda: read(tmp_path, content, "spx.csv"))


@fuzz
@given(st.sampled_from(TEXTS), st.data())
def test_odd_cells(tmp_path, text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        cells = sorted(set(text.replace("\n", ",").replace('": ', ",").split(",")) - {""}) or ["x"]
        new = data.draw(st.sampled_from(ODD) | st.sampled_from(cells) | st.text(max_size=6))
        text = text.replace(data.draw(st.sampled_from(cells)), new, data.draw(st.sampled_from([1, -1])))[
            :20_000
        ]
    check(lambda: read(tmp_path, text, "spx.csv"))


@settings(fuzz, max_examples=80)
@given(
    st.sampled_from(
        ["time", "underlying", "expiry", "strike", "right", "bid", "spot", "exercise", "date", "symbol"]
    ),
    st.one_of(
        st.lists(st.none() | values, min_size=6, max_size=6)
        for values in (
            st.floats(),
            st.integers(-(2**63), 2**63 - 1),
            st.booleans(),
            st.dates(),
            st.times(),
            st.binary(),
            st.lists(st.booleans()),
        )
    ),
)
def test_frames_with_columns_of_any_type(name, values):
    check(lambda: read_chain(pl.read_csv(samples.plain().encode()).with_columns(pl.Series(name, values))))
