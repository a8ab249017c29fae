import csv
import errno
import io
import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

import volstream
from tests.support.chains import NOW, flat, jittered, make_chain, with_quotes, without
from tests.support.tasks import KilledByOneChain
from volstream.errors import InputError
from volstream.market.clock import to_micros
from volstream.market.files.plain import write_chain
from volstream_services.offline.scan import fitting, priors
from volstream_services.offline.scan.fitting import Fitter, Task
from volstream_services.offline.scan.table import as_csv, failed_row, table_of
from volstream_services.offline.surface_files import write_files


def share(name, vol, **market):
    return replace(make_chain(flat(vol), **{"days": (20, 91, 200), "strikes": 15} | market), underlying=name)


def unquoted(name):
    chain = share(name, 0.2)
    nothing = np.full(len(chain), np.nan)
    return with_quotes(chain, bid=nothing, ask=nothing)


MARKET = [share("BBB", 0.3, spot=250.0, rate=0.05, dividend_yield=0.08), unquoted("CCC"), share("AAA", 0.2)]


@pytest.fixture
def market(tmp_path):
    frames = []
    for chain in MARKET:
        write_chain(chain, text := io.StringIO())
        frames.append(pl.read_csv(text.getvalue().encode(), infer_schema=False))
    pl.concat(frames, how="diagonal").write_csv(tmp_path / "market.csv")
    return tmp_path / "market.csv"


def row_of(chain, prior=None, **fitter):
    return table_of([Fitter("lvg", {}, **fitter)(Task(chain, prior)).row]).row(0, named=True)


def test_every_underlying_gets_a_row_and_the_same_bytes_with_any_number_of_workers(run, market, tmp_path):
    for workers in (1, 2):
        outputs = "--out", f"{workers}/table.parquet", "--surfaces", f"{workers}/surfaces.jsonl"
        result = run("scan", market, *outputs, "--workers", workers)
        assert result.code == 0 and "Fitting: 100% of 3 underlyings" in result.err
    for name in ("table.parquet", "surfaces.jsonl"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()

    table = pl.read_parquet("1/table.parquet")
    assert table.select("version", "underlying", "time", "contracts", "trusted").rows() == [
        (1, "AAA", NOW, 90, True),
        (1, "BBB", NOW, 90, True),
        (1, "CCC", NOW, 90, False),
    ]
    assert table["atm_vol_30d"].to_list() == [
        pytest.approx(0.2, abs=2e-3),
        pytest.approx(0.3, abs=2e-3),
        None,
    ]
    assert table["error"].is_null().to_list() == [True, True, False]
    assert "2 with lvg; 2 trusted" in result.out and f"CCC: {table['error'][2]}" in result.out
    surfaces = list(
        map(volstream.Surface.from_json, (tmp_path / "1/surfaces.jsonl").read_text().splitlines())
    )
    assert [(each.underlying, each.spot) for each in surfaces] == [("AAA", 100), ("BBB", 250)]


def test_row_gives_the_true_carry():
    row, years = row_of(MARKET[0]), 200 / 365
    assert row["last_expiry"] == row["furthest_forward_expiry"] == NOW + timedelta(days=200)
    assert row["last_borrow"] == pytest.approx(0.08, abs=1e-3)
    assert row["furthest_forward"] == pytest.approx(250 * np.exp(-0.03 * years), rel=1e-4)
    assert row["furthest_forward_gap"] == pytest.approx(np.expm1(-0.03 * years), abs=1e-4)


def test_furthest_forward_is_sought_only_within_a_year():
    assert row_of(share("A", 0.2, days=(30, 300, 700)))["furthest_forward_expiry"] == NOW + timedelta(
        days=300
    )
    assert row_of(share("A", 0.2, days=(400, 700)))["furthest_forward"] is None


def test_vols_are_null_outside_the_quoted_expiries_and_marked_beside_an_untrusted_one():
    chain = share("A", 0.25, days=(30, 75, 120, 300, 800))
    quotes = chain.quotes
    thin = (quotes.expiry == to_micros(NOW + timedelta(days=120))) & (abs(quotes.strike - 100) > 6)
    bid = np.where(quotes.expiry == quotes.expiry[-1], np.nan, quotes.bid)
    row = row_of(without(with_quotes(chain, bid=bid), thin))

    vols = {name.removeprefix("atm_vol_"): vol for name, vol in row.items() if name.startswith("atm_vol_")}
    inside = dict.fromkeys(("30d", "60d", "90d", "180d"), pytest.approx(0.25, abs=5e-3))
    assert vols == inside | dict.fromkeys(("7d", "1y", "2y"))
    assert (row["untrusted_tenors"], row["trusted_expiries"]) == ("90d, 180d", 3)
    assert (row["trusted"], row["distrust"], row["last_expiry_trusted"]) == (True, None, False)


def test_untrusted_row_says_why():
    row = row_of(share("A", 0.2, strikes=[98, 100, 102]))
    assert (row["trusted"], row["distrust"], row["expiry_distrust"]) == (False, "no_trusted_expiry", "3 thin")


def test_killed_worker_costs_one_row_with_the_cause(run, market, monkeypatch):
    monkeypatch.setattr(fitting, "Fitter", KilledByOneChain)
    assert run("scan", market, "--out", "table.csv", "--workers", 1).code == 0
    errors = pl.read_csv("table.csv")["error"].to_list()
    assert errors[:2] == [None, "its worker was killed, perhaps for lack of memory"]


def test_files_are_one_history_and_the_next_scan_starts_from_the_last_one_s_surfaces(run, save):
    first, later = share("AAA", 0.2), share("AAA", 0.22, time=NOW + timedelta(days=1))
    files = (
        save("later.csv", later),
        save("first.csv", first),
        save("new.csv", share("NEW", 0.4, time=later.time)),
    )
    earlier = ("--as-of", NOW.isoformat(), "--model", "ssvi", "--surfaces", "first.jsonl")
    assert run("scan", *files, "--out", "first.parquet", *earlier, "--workers", 1).code == 0
    result = run("scan", *files, "--out", "later.parquet", "--prior", "first.jsonl", "--workers", 1)

    assert "no earlier ssvi surface for 1 of 2 underlyings" in result.err
    columns = "underlying", "time", "model", "warm", pl.col("atm_vol_60d").round(2)
    assert pl.read_parquet("first.parquet").select(columns).rows() == [
        ("AAA", NOW, "ssvi", False, 0.2),
        ("NEW", None, "ssvi", None, None),
    ]
    assert pl.read_parquet("later.parquet").select(columns).rows() == [
        ("AAA", later.time, "ssvi", True, 0.22),
        ("NEW", later.time, "ssvi", False, 0.4),
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_prior_is_the_latest_of_its_model_that_is_not_later_and_a_bad_line_is_named(tmp_path, encoding):
    stored = json.loads(volstream.fit(share("A", 0.2)).surface.to_json())
    lines = [
        json.dumps(stored | {"time": (NOW + timedelta(hours=hours)).isoformat(), "model": model})
        for hours, model in [(-3, "lvg"), (-2, "lvg"), (-4, "lvg"), (-1, "svi"), (1, "lvg")]
    ]
    path, notes = tmp_path / "priors.jsonl", []
    path.write_text("\r\n".join([*lines, "", lines[0][:50]]), encoding)
    assert priors.read_priors(path, "lvg", {"A": NOW}, notes.append) == {"A": lines[1]}
    assert len(notes) == 1 and "priors.jsonl line 7: not a surface" in notes[0]


def test_unusable_prior_gives_a_cold_fit_and_a_note():
    chain = share("A", 0.2)
    stored = json.loads(volstream.fit(chain).surface.to_json())
    row = row_of(jittered(chain, 0.1, seed=0), json.dumps(stored | {"parameters": {}}))
    assert (row["trusted"], row["warm"]) == (True, False)
    assert "started cold" in row["notes"] and "needs the parameter" in row["notes"]


def test_underlying_that_cannot_be_read_gets_a_row_that_names_the_line(run, market):
    lines = market.read_text().splitlines()
    market.write_text("\n".join([*lines, lines[-1].replace("AAA", "DDD").replace(",C,", ",maybe,")]))
    result = run("scan", market, "--out", "table.csv", "--workers", 1)
    row = pl.read_csv("table.csv").row(-1, named=True)
    assert (row["underlying"], row["time"], row["contracts"], row["dropped_rows"]) == ("DDD", None, 0, 1)
    assert f"market.csv line {len(lines) + 1}" in row["error"]
    assert result.code == 0 and "dropped rows  1;" in result.out


def test_scan_that_fits_nothing_fails_but_writes_the_causes(run, save):
    result = run("scan", save("dead.csv", unquoted("CCC")), "--out", "table.CSV")
    assert result.code == 1 and "no underlying could be fitted" in result.err
    assert pl.read_csv("table.CSV").select("underlying", "distrust").rows() == [("CCC", "not_fitted")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--out table.xlsx", "should end in .parquet or .csv"),
        ("--out folder.csv", "is a folder"),
        ("--out quotes.csv/table.csv", "Not a directory"),
        (f"--out {'long' * 80}.csv", "too long"),
        ("--out folder.csv/../quotes.csv", "holds an input"),
        ("--out link.csv", "holds an input"),
        ("--out table.csv --surfaces quotes.csv", "holds an input"),
        ("--out table.csv --surfaces old.jsonl --prior old.jsonl", "holds an input"),
        ("--out table.csv --surfaces ./table.csv", "both --out and --surfaces"),
        ("--out table.csv --prior old.jsonl", "old.jsonl line 1: not a surface"),
        ("--out table.csv --prior absent.jsonl", "absent.jsonl: No such file"),
        ("--out table.csv --model heston", "unknown model"),
        ("--out table.csv --option smooth=1", "has no option 'smooth'"),
    ],
    ids=lambda text: text[:60],
)
def test_bad_argument_is_refused_before_the_quotes_are_read(run, tmp_path, arguments, message):
    for name in ("quotes.csv", "old.jsonl"):
        (tmp_path / name).write_text("reading this would be another error")
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "link.csv").symlink_to("quotes.csv")
    before = sorted(tmp_path.iterdir())
    result = run("scan", "quotes.csv", *arguments.split())
    assert result.code == 1 and message in result.err
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize("flag", ["--dividend=2026-04-01=1"])
def test_fact_about_one_underlying_is_refused_for_several(run, market, flag):
    result = run("scan", market, "--out", "table.csv", flag)
    assert result.code == 1 and "several (AAA, BBB, CCC)" in result.err


def test_failure_in_the_second_file_leaves_both_as_they_were(tmp_path):
    def until_the_disk_is_full():
        yield b"new"
        raise OSError(errno.ENOSPC, "No space left on device")

    table, surfaces = tmp_path / "table.csv", tmp_path / "surfaces.jsonl"
    write_files({table: [b"old"], surfaces: [b"o", b"ld"]})
    with pytest.raises(InputError, match=r"surfaces\.jsonl: No space left"):
        write_files({table: [b"new"], surfaces: until_the_disk_is_full()})
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == {table: b"old", surfaces: b"old"}


def test_csv_holds_no_formula_and_keeps_negative_numbers():
    names = ["=1+1", "+A", "-A", "@A", " =A", 'A;"=B']
    rows = [
        failed_row(replace(MARKET[0], underlying=name), "lvg", name) | {"last_borrow": -0.5} for name in names
    ]
    read = list(csv.DictReader(io.StringIO(as_csv(table_of(rows)).decode())))
    for column in ("underlying", "error"):
        assert {row[column] for row in read} == {"'=1+1", "'+A", "'-A", "'@A", "' =A", "A;'\"=B"}
    assert {(row["last_borrow"], row["time"]) for row in read} == {("-0.5", "2026-03-02T15:00:00Z")}
