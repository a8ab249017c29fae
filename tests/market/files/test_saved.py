"""A file as people save it gives the clean file's chain, or a message that names the cause."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile

import pandas as pd
import polars as pl
import pytest

from tests.market.files import samples
from tests.market.files.samples import assert_has_the_quotes, long_table, noted, read
from volstream import read_chain
from volstream.errors import InputError
from volstream.market.files import encodings, sources
from volstream.market.reasons import Reason

FRENCH = samples.cboe("Date: 2 mars 2026 à 16:30 UTC-5")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def continental(text):
    text = re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))
    return re.sub(r";(\d)(\d{3})(?=[,;])", r";\1.\2", text)


WAYS = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    "windows lines": lambda text: text.replace("\n", "\r\n"),
    "old mac lines": lambda text: text.replace("\n", "\r"),
    "blank rows": lambda text: text.replace("\n", "\n,,,\n\n"),
    "title": lambda text: 'My quotes, "bid" and ask\nsaved 2020-01-01 10:00\n' + text,
    "upper case": str.upper,
    "lower case": str.lower,
    "tabs": lambda text: text.replace(",", "\t"),
    "padding": lambda text: text.replace(",", " , "),
    "all quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "rows as single cells": lambda text: re.sub(r".+", r'"\g<0>"', text),
    "absent as Bloomberg writes it": lambda text: text.replace(",0,0.55", ",#N/A N/A,0.55"),
    "decimal commas": continental,
    "digit groups": lambda text: re.sub(r",(\d)(\d{3}(\.\d+)?)(?=,)", r',"\1,\2"', text),
    "full width": lambda text: text.replace("98.5", "\uff19\uff18.5"),
    "no last newline": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": lambda text: zipped(
        **{"__MACOSX/._a": "x", "README.txt": "hello", "a.gz": gzip.compress(text.encode())}
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("text", [samples.plain(), FRENCH], ids=["plain", "cboe"])
def test_saved_file_gives_the_clean_chain(tmp_path, text, way):
    chain = read(tmp_path, WAYS[way](text))
    assert_has_the_quotes(chain)
    assert not chain.dropped
    assert chain.spot == (5010.25 if text is FRENCH else None)


@pytest.mark.parametrize("piece", [7, 64, 101])
def test_pieces_may_end_anywhere(tmp_path, monkeypatch, piece):
    monkeypatch.setattr(encodings, "PIECE_BYTES", piece)
    text = samples.plain().replace("\n", ',"two\nlines é"\n').replace('"two\nlines é"', "remark", 1)
    chain = read(tmp_path, (text + "\n" * 300 + "oops\n").replace("\n", "\r\n"))
    assert_has_the_quotes(chain)
    assert noted(chain, "line 314")


def typed_frame():
    return pl.read_csv(samples.plain().encode(), try_parse_dates=True)


def test_polars_and_pandas_frames():
    assert_has_the_quotes(read_chain(typed_frame().with_columns(pl.col("ask").cast(pl.Float32)).lazy()))
    frame = pd.read_csv(io.StringIO(samples.plain()), parse_dates=["time", "expiry"])
    assert_has_the_quotes(read_chain(frame.set_index(["time", "strike"])))
    with pytest.raises(InputError, match="not list"):
        read_chain([1, 2])


@pytest.mark.parametrize("orient", ["records", "columns", "split"])
def test_json_saved_by_pandas(tmp_path, orient):
    assert_has_the_quotes(read(tmp_path, pd.read_csv(io.StringIO(samples.plain())).to_json(orient=orient)))


def test_json_of_columns_with_shared_values_beside_them(tmp_path):
    columns = pl.read_csv(samples.plain().encode()).to_dict(as_series=False)
    document = columns | {"status": "ok", "underlying": "SPX", "errors": []}
    assert_has_the_quotes(read(tmp_path, json.dumps(document)))


def test_row_that_opens_with_a_spreadsheet_error_is_no_comment(tmp_path):
    text = "last," + samples.plain().rstrip().replace("\n", "\n#N/A,", 1).replace("\n2", "\n#DIV/0!,2")
    chain = read(tmp_path, text + "\n# the end\n")
    assert_has_the_quotes(chain)
    assert not chain.dropped


def test_damaged_parquet_gets_a_message_and_prints_nothing(tmp_path, capfd):
    buffer, messages = io.BytesIO(), []
    typed_frame().write_parquet(buffer, compression="uncompressed")
    for place in range(4, 120):
        damaged = bytearray(buffer.getvalue())
        damaged[place] ^= 0xFF
        try:
            read(tmp_path, bytes(damaged))
        except InputError as error:
            messages.append(str(error))
    assert any("cannot be read as Parquet" in message for message in messages)
    assert capfd.readouterr().err == ""


def test_packed_file_too_long_to_keep_is_unpacked_again(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_ALWAYS_ALLOWED_BYTES", 3 * sources.MIB // 2)
    remarks = "".join(f"\n#{number}" for number in range(300_000))
    assert_has_the_quotes(read(tmp_path, gzip.compress((samples.plain() + remarks).encode(), 1)))


def test_parquet_and_excel_by_content(tmp_path):
    parquet, workbook = io.BytesIO(), io.BytesIO()
    typed_frame().write_parquet(parquet)
    dated = typed_frame().with_columns(pl.col("time", "expiry").dt.date())
    dated.write_excel(workbook, position="B3")
    for content in (parquet.getvalue(), workbook.getvalue(), zipped(inner=parquet.getvalue())):
        assert_has_the_quotes(read(tmp_path, content, "quotes.dat"))


def test_calls_and_puts_saved_apart_make_one_chain(tmp_path):
    rows = long_table("contractSymbol,lastTradeDate,bid,ask", "{symbol},TIME,{bid},{ask}").splitlines()
    puts = "\n".join([rows[0], *rows[1::2]]).replace("TIME", "2026-03-02 19:00:00+00:00")
    calls = "\n".join(rows[0::2]).replace("TIME", "2026-03-02 21:15:00+00:00")
    assert_has_the_quotes(read(tmp_path, zipped(calls=calls, puts=puts)))


@pytest.mark.parametrize(
    ("old", "new", "reason", "words"),
    [
        ("5000,P", '"5,0O0",P', Reason.UNREADABLE_ROW, 'strike "5,0O0" is not a number'),
        ("80.25", "8,0.25", Reason.UNREADABLE_ROW, "8 cells where the header has 7"),
        ("80.25,", "", Reason.UNREADABLE_ROW, "6 cells"),
        ("80.25", '"80.25', Reason.UNREADABLE_ROW, "6 cells"),
        ("80.25", "\x1b[31m", Reason.UNREADABLE_ROW, 'bid "?[31m"'),
        ("5000,P", "5000,X", Reason.UNREADABLE_ROW, 'right "X"'),
        ("03-27T20:00:00Z,5000,P", "02-30,5000,P", Reason.UNREADABLE_ROW, 'expiry "2026-02-30"'),
        ("5000,P", "-5,P", Reason.BAD_STRIKE, "-5"),
        ("80.25", "inf", Reason.NOT_FINITE, "infinite"),
        ("80.25", "-1", Reason.NEGATIVE_PRICE, "negative"),
        ("1004.25\n2026", "1004.25\n2062", Reason.EXPIRED, "later than its expiry"),
    ],
)
def test_bad_row_is_counted_and_named_and_harms_no_other(tmp_path, old, new, reason, words):
    chain = read(tmp_path, samples.plain().replace(old, new))
    assert (len(chain), chain.dropped, chain.time) == (5, {reason: 1}, samples.CLOSE)
    assert noted(chain, "quotes.csv line 4: ")
    assert noted(chain, words)


def generic(date="2026-03-02", root="SPX", expiry="2026-03-27"):
    header = "date,ticker,expiry,strike,type,bid,ask"
    return long_table(header, f"{date},{root},{expiry},{{strike}},{{right}},{{bid}},{{ask}}")


@pytest.mark.parametrize(
    ("text", "words", "option"),
    [
        (generic("02/03/2026"), "line 2.*02/03/2026.*--day-order", {"day_order": "day-first"}),
        (generic().replace("date,", "x,"), "no quote time.*--as-of", {"as_of": "2026-03-02 16:15"}),
        (generic() + generic(root="SPY"), r"\(SPX, SPY\).*--underlying", {"underlying": "^spx"}),
        (
            generic().replace("ticker", "x"),
            "does not name its underlying.*--underlying",
            {"underlying": "SPX"},
        ),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, text, words, option):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)
    assert_has_the_quotes(read(tmp_path, text, **option))


def test_unknown_root_needs_a_market_or_a_zone(tmp_path):
    for text, words, option in (
        (generic(root="QZ"), '"QZ" is not listed.*--market', {"market": "us-index"}),
        (samples.cboe(root="QZ", title="Q Z INDEX"), '"QZ" is not listed', {"market": "us-index"}),
        (samples.plain("2026-03-02 21:15", "QZ"), "no time zone.*--zone", {"zone": "UTC"}),
    ):
        with pytest.raises(InputError, match=words):
            read(tmp_path, text)
        assert_has_the_quotes(read(tmp_path, text, **option), underlying="QZ")


def test_one_clear_date_settles_the_day_order_of_the_rest(tmp_path):
    assert_has_the_quotes(read(tmp_path, generic("02/03/2026", expiry="27/03/2026")))
    assert_has_the_quotes(read(tmp_path, generic("3/2/26", expiry="3/27/26")))


def test_symbol_settles_the_day_order(tmp_path):
    text = "date,symbol,expiry,bid,ask\n02/03/2026,SPXW260401C05000000,01/04/2026,1,2\n"
    assert read(tmp_path, text).time == samples.CLOSE


def test_lone_group_of_three_digits_is_ambiguous(tmp_path):
    text = "date;ticker;expiry;strike;type;bid;ask\n2026-03-02;SPX;2026-03-27;4.500;C;1;2\n"
    with pytest.raises(InputError, match=r'line 2.*"4\.500".*--decimal'):
        read(tmp_path, text)
    assert [read(tmp_path, text, decimal=mark).quotes.strike[0] for mark in ("point", "comma")] == [4.5, 4500]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("time,underlying,expiry,strike,right,bid,ask\n", "no rows"),
        ("<!DOCTYPE html><p>Access denied", "web page"),
        ('{"error": "busy"}', "no object"),
        (samples.cboe_json()[:-20], "line 1 column"),
        (gzip.compress(samples.plain().encode())[:-12], "damaged or cut short"),
        (b"PAR1 and no more", "cannot be read as Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0", "is not text"),
        (zipped(), "no data file"),
    ],
)
def test_unusable_file_gets_its_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


def test_missing_file_and_folder(tmp_path):
    for path, words in ((tmp_path / "none.csv", "No such file"), (tmp_path, "directory")):
        with pytest.raises(InputError, match=words):
            read_chain(path)
