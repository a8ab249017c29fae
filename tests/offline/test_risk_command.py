import csv
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import polars as pl
import pytest

import volstream
from tests.support.chains import make_chain
from tests.support.surfaces import small_fit
from volstream_services.offline.scan.table import fitted_row


@pytest.fixture
def risk(run):
    def risk(text, *arguments, names=("AAPL",)):
        surfaces = (replace(small_fit().surface, underlying=name).to_json() for name in names)
        Path("surface.json").write_text("\n".join(surfaces))
        Path("book.csv").write_text(text)
        result = run("risk", "surface.json", "book.csv", *arguments)
        result.rows = list(csv.DictReader(result.out.splitlines()))
        return result

    return risk


def test_brokers_file_gives_a_row_for_each_line(risk):
    lines = [
        "Trade ID;Symbol;Side;Qty;Multiplier",
        "=1+1;AAPL  260401P00095000;Short;2;100",
        "b;KO;Long;1.500,5;",
        "c;AAPL  250401P00095000;Long;1;100",
        "d;AAPL  260401P00095000;Long;many;100",
        "e;AAPL  260401P00095000;Sideways;1;100",
    ]
    result, surface = risk("\n".join(lines), names=("T", "VZ", "AAPL", "KO")), small_fit().surface
    values = [float(row["value"]) for row in result.rows[:2]]
    assert values == pytest.approx([-200 * surface.price("30d", 95, "P"), 1500.5 * surface.implied_spot])
    assert [row["id"] for row in result.rows] == ["'=1+1", "b", "c", "d", "e"] and result.code == 0
    assert 'line 5: quantity "many" is not a number' in result.rows[3]["error"]
    assert "3 of 5 positions" in result.err and f"value {sum(values):,.2f}" in result.err


def test_scenario_flags_and_a_frame_agree_with_python(risk):
    text = "expiry,strike,right,quantity\n30d,95,put,(2)\n2026-06-01,105,C,3\n"
    result = risk(text, "--multiplier", 100, "--days", 3, "--skew-shift", -0.01)
    surface = replace(small_fit().surface, underlying="AAPL")
    table = volstream.risk_table(surface, pl.read_csv("book.csv"), days=3, skew_shift=-0.01)
    assert [float(row["profit"]) for row in result.rows] == pytest.approx(100 * table["profit"].to_numpy())
    assert [row["quantity"] for row in risk(text.replace(",3", ",3-")).rows] == ["-2.0", "-3.0"]
    assert "units of the underlying" in risk(text).err


def test_since_explains_the_profit_and_warns_of_an_untrusted_price(risk):
    now = replace(small_fit().surface, underlying="AAPL")
    before = replace(now, time=now.time - timedelta(days=1), carry=None)
    Path("before.json").write_text(before.to_json())
    result = risk("expiry,strike,right,quantity\n2026-06-01,105,C,3\n9y,900,C,1\n", "--since", "before.json")
    opening = volstream.Surface.from_json(before.to_json()).price("2026-06-01", 105, "C")
    assert float(result.rows[0]["profit"]) == pytest.approx(3 * (now.price("2026-06-01", 105, "C") - opening))
    assert "residual" in result.rows[0] and "1 of the prices are not trusted" in result.err
    verdicts = [(row["trusted"], row["distrust"], row["extrapolated"]) for row in result.rows]
    assert verdicts == [("true", "", "false"), ("false", "beyond_last_expiry", "true")]


def test_book_with_nothing_to_price_fails(risk):
    assert risk("symbol,quantity\nMSFT260401P00095000,1\n").code == 1
    assert "no quantity column" in risk("expiry,strike,right\n30d,95,P\n").err


def test_scan_has_the_desks_numbers_only_where_quotes_reach():
    row, desk = fitted_row(small_fit()), volstream.desk_metrics(small_fit().surface, ["30d", "60d", "90d"])
    for name in ("risk_reversal_25", "butterfly_25", "variance_swap_vol"):
        assert row[f"{name}_90d"] == pytest.approx(desk[name][2], abs=1e-4)
    assert row["forward_vol_30d_60d"] == pytest.approx(desk["forward_vol"][1])
    assert row["vix"] == pytest.approx(volstream.vix(small_fit().snapshot.chain), abs=0.01)
    chain = make_chain()
    narrow = fitted_row(volstream.fit(replace(chain, quotes=chain.quotes.take(chain.quotes.strike > 98))))
    assert narrow["atm_vol_90d"] and not {"risk_reversal_25_90d", "variance_swap_vol_90d", "vix"} & set(
        narrow
    )
