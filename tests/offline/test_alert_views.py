"""Each command shows the undoubted first, counts the rest, and says what it did not check."""

import json
from pathlib import Path

import numpy as np
import polars as pl

from tests.support.chains import flat, make_chain, with_quotes
from tests.support.mispricings import moved, row_of

CHAIN = make_chain(flat(0.3), (91, 182), np.arange(80.0, 121.0, 2.0))
REAL, JUNK = row_of(CHAIN, 91, 96, "P"), row_of(CHAIN, 182, 110, "P")
WRONG = with_quotes(moved(CHAIN, [REAL, JUNK], [0.3, 2]), bid_size=10.0 * (np.arange(len(CHAIN)) != JUNK))
THIN = make_chain(flat(), (91,), [98, 100, 102])


def test_fit(run, save):
    out = run("fit", save("chain.csv", WRONG)).out
    assert "1 arbitrage, 1 rich; 2 doubted (2 no size), before fees" in out
    assert out.index("96 P") < out.index("110 P") and "not checked" not in out
    assert "rich and cheap were not checked: no expiry is trusted" in run("fit", save("thin.csv", THIN)).out
    Path("desk.toml").write_text("[calibrate.alerts]\nfee = 0.5\n")
    assert "none undoubted; " in run("fit", "chain.csv", "--config", "desk.toml").out


def test_scan(run, save):
    assert "2 undoubted; 2 doubted" in run("scan", save("a.csv", WRONG), "--out", "t.csv", "--workers", 1).out
    row = pl.read_csv("t.csv").row(0, named=True)
    assert "96 P" in row["best_alert"] and 0.2 < row["best_edge"] < 0.3 and row["not_checked"] is None


def test_backtest(run, save):
    summary = json.loads(run("backtest", save("a.csv", WRONG), "--out", "out", "--json").out)
    assert (summary["alerts"]["rich"]["opened"], summary["undoubted_alerts"]["rich"]["opened"]) == (2, 1)
    assert (summary["doubts"], summary["not_checked"]) == ({"no_size": 2}, 0)
    assert "were not checked" in run("backtest", save("thin.csv", THIN), "--out", "out").out
