import csv
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

import volstream
from tests.support.chains import black_call, flat, make_chain
from volstream.market.quotes import Terms


@pytest.fixture(scope="module")
def surface():
    return volstream.fit(make_chain(flat(), half_spread=0.002)).surface


@pytest.fixture
def price(run, surface):
    def price(lines, *arguments, **changes):
        Path("surface.json").write_text(replace(surface, **changes).to_json())
        Path("contracts.csv").write_text("\n".join(["expiry,strike,right", *lines]) + "\n")
        result = run("price", "surface.json", "contracts.csv", *arguments)
        result.rows = list(csv.DictReader(result.out.splitlines()))
        return result

    return price


def test_prices_follow_black_in_the_order_of_the_file(price):
    result = price(["2027-03-02T15:00:00Z,105,C", "2026-04-01T15:00:00Z,100,P", "2027-03-02T15:00:00Z,105,P"])
    call, _, put = result.rows
    assert (result.code, [row["line"] for row in result.rows]) == (0, ["2", "3", "4"])
    assert float(call["price"]) == pytest.approx(
        np.exp(-0.03) * black_call(100 * np.exp(0.02), 105, 1, 0.2), abs=2e-3
    )
    assert float(put["vol"]) == pytest.approx(0.2, abs=1e-4)
    assert float(call["delta"]) - float(put["delta"]) == pytest.approx(np.exp(-0.01), abs=1e-4)


def test_bad_rows_are_reported_by_line_and_the_rest_are_priced(price):
    good = "2026-06-01T15:00:00Z,100,C"
    bad = ["2026-06-01,1OO,C", "2020-01-01,100,C", "2026-06-01,-5,P", "soon,100,C", "2026-06-01,100,X"]
    result = price([good, *bad, "2026-06-01,,C", "2190-06-01,100,C", "2026-06-01,100", good])
    assert (result.code, [row["line"] for row in result.rows]) == (1, ["2", "11"])
    assert [line.split(":")[0] for line in result.err.splitlines()[:-1]] == [
        f"contracts.csv line {line}" for line in range(3, 11)
    ]


def test_date_alone_means_the_listed_expiry_or_else_the_usual_settlement(price):
    rows = price(["2026-04-01,100,C", "2026-04-17,100,C", "2026-04-20,100,C"], underlying="SPX").rows
    assert [row["expiry"][5:16] for row in rows] == ["04-01T15:00", "04-17T13:30", "04-20T20:00"]


def test_midnight_with_no_zone_is_a_date_as_a_spreadsheet_writes_it(price):
    rows = price(["2026-04-01 00:00:00,100,C", "2026-04-01T00:00:00Z,100,C"]).rows
    assert [row["expiry"] for row in rows] == ["2026-04-01T15:00:00Z", "2026-04-01T00:00:00Z"]


def test_contracts_on_another_underlying_are_warned_of(run, surface):
    Path("surface.json").write_text(replace(surface, underlying="SPX").to_json())
    Path("book.csv").write_text("ticker,expiry,strike,right\nSPXW,2026-04-01,100,C\nMSFT,2026-04-01,100,C\n")
    assert (
        "contracts on MSFT are priced from a surface of SPX" in run("price", "surface.json", "book.csv").err
    )


def test_date_with_two_settlements_takes_the_first_and_says_so(price, surface):
    expiries = (*surface.expiries[:2], datetime(2026, 4, 1, 20, tzinfo=UTC), *surface.expiries[3:])
    result = price(["2026-04-01,100,C"], expiries=expiries)
    assert result.rows[0]["expiry"] == "2026-04-01T15:00:00Z" and "2026-04-01T20:00:00Z" in result.err


def test_exercise_is_that_of_the_quotes_unless_given(price):
    def put(*arguments, **changes):
        return float(price(["2027-03-02T15:00:00Z,125,P"], *arguments, **changes).rows[0]["price"])

    european, american = put(), put("--exercise", "american")
    assert american >= 25 > european
    assert put(terms=Terms(american=True)) == american
    assert put("--exercise", "european", terms=Terms(american=True)) == european


def test_whole_backtest_file_is_refused_with_advice(run, surface):
    Path("surfaces.jsonl").write_text(2 * (surface.to_json() + "\n"))
    assert "a surface on each line" in run("price", "surfaces.jsonl", "contracts.csv").err
