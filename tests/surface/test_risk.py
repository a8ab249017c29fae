import pickle
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

import volstream
from tests.support.chains import NOW, black_call
from tests.support.real import SPX_2026, real_chain
from tests.support.surfaces import RATE, SPOT, YIELD, surface_of
from volstream import Position
from volstream.errors import InputError
from volstream.market.curve import ForwardCurve
from volstream.market.quotes import Terms
from volstream.surface.explain import CAUSES
from volstream.surface.scenario import Scenario, aged

BOOK = [Position("30d", 95, "P", -20), Position("60d", 103, "C", 35), Position("1y", 120, "P", 5)]


@pytest.fixture(scope="module")
def skewed():
    return surface_of(volstream.model("vg", sigma=0.2, nu=0.05, theta=-0.4))


def flat(days=0, spot=SPOT, vol=0.2, rate=RATE):
    """A Black and Scholes market, `days` after the others."""
    surface = surface_of(volstream.model("bs", sigma=vol))
    years = surface.curve.years - days / 365
    curve = ForwardCurve(years, spot * np.exp((rate - YIELD) * years), np.exp(-rate * years))
    return replace(surface, time=NOW + timedelta(days=days), curve=curve, spot=spot)


def by_black(days=0, spot=SPOT, vol=0.2, rate=RATE):
    years, strikes = (np.array([30, 60, 365]) - days) / 365, np.array([95, 103, 120])
    forwards = spot * np.exp((rate - YIELD) * years)
    calls = black_call(forwards, strikes, years, vol)
    return np.array([-20, 35, 5]) * np.exp(-rate * years) * (calls - [1, 0, 1] * (forwards - strikes))


def test_position_still_unpacks_into_five_and_keeps_its_labels():
    position = Position(NOW, 100, "C", id=7, underlying="X")
    assert len(position) == 5 and position != Position(NOW, 100, "C") == (NOW, 100, "C", 1.0, None)
    assert pickle.loads(pickle.dumps(position._replace(strike=90))) == Position(
        NOW, 90, "C", id=7, underlying="X"
    )


def test_rows_hold_blacks_values_and_buckets_that_add_up():
    table = volstream.risk_table(flat(), BOOK)
    assert table["value"].to_numpy() == pytest.approx(by_black())
    assert table["vega"].to_numpy() == pytest.approx(
        (by_black(vol=0.2001) - by_black(vol=0.1999)) / 2e-4, 1e-5
    )
    for buckets in (r"^vega_\d+[dy]$", r"^vega_(\d+[pc]|atm)$"):
        assert table.select(pl.sum_horizontal(buckets)).to_numpy().ravel() == pytest.approx(table["vega"])
    assert table["vega_30d"].to_numpy() == pytest.approx(table["vega"].to_numpy() * [1, 0.5, 0])


def test_vega_of_a_25_delta_put_lies_in_its_bucket(skewed):
    strike = skewed.strike_at_delta("30d", -0.25)
    row = volstream.risk_table(skewed, [("30d", strike, "P"), ("30d", strike, "C")])
    assert row["vega_25p"].to_numpy() == pytest.approx(row["vega"].to_numpy(), rel=2e-3)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_vanna_and_volga_are_differences_of_delta_and_vega(exercise):
    low, level, high = (flat(vol=vol).greeks("1y", [80, 95, 108], "P", exercise) for vol in (0.29, 0.3, 0.31))
    tolerance = 0.02 if exercise == "american" else 0.005
    assert level.vanna == pytest.approx((high.delta - low.delta) / 0.02, abs=tolerance)
    assert level.volga == pytest.approx((high.vega - low.vega) / 0.02, abs=40 * tolerance)


def test_book_spans_underlyings_and_a_bad_position_is_a_row_with_its_cause():
    surfaces = [replace(flat(), underlying="AAPL"), replace(flat(spot=50), underlying="KO")]
    book = [
        Position(symbol="AAPL  260401C00105000", quantity=100, id="a"),
        {"underlying": "KO", "expiry": "2026-04-01", "strike": 50, "right": "P"},
        Position(symbol="KO", quantity=-30),
        Position(symbol="AAPL  250401C00105000"),
        Position(symbol="MSFT  260401C00105000"),
        Position("30d", 100, "C"),
        Position(strike=90, symbol="KO260401C00050000"),
        Position(symbol="KO261341C00050000"),
        None,
    ]
    table = volstream.risk_table(surfaces, book)
    expected = [100 * surfaces[0].price("30d", 105, "C"), surfaces[1].price("30d", 50, "P"), -1500]
    assert table["value"][:3].to_list() == pytest.approx(expected) and table["value"].null_count() == 6
    assert table["id"][0] == "a" and table["delta"][2] == -30 and table["error"].null_count() == 3
    causes = (
        "not after",
        'no surface of "MSFT"',
        "underlying is missing",
        "not that of the symbol",
        "no such date",
    )
    assert all(cause in error for cause, error in zip(causes, table["error"][3:], strict=False))
    totals = volstream.scenario_table(surfaces, book, 0.1, 0, strict=False)
    assert totals.select("underlying", "left_out").rows() == [("AAPL", 6), ("KO", 6)]
    assert totals["profit"].sum() == pytest.approx(
        volstream.risk_table(surfaces, book, spot_shift=0.1)["profit"].sum()
    )


@pytest.mark.parametrize("seed", range(5))
def test_scenarios_in_time_and_rate_match_blacks_formula(seed):
    days, spot, vol, rate = np.random.default_rng(seed).uniform([0, -0.2, -0.1, -0.03], [29, 0.2, 0.1, 0.03])
    table = volstream.risk_table(flat(), BOOK, days=days, spot_shift=spot, vol_shift=vol, rate_shift=rate)
    expected = by_black(days, SPOT * (1 + spot), 0.2 + vol, RATE + rate) - by_black()
    assert table["profit"].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_option_that_expires_within_a_scenario_pays_off_at_its_spot():
    table = volstream.scenario_table(flat(), BOOK[:1], -0.1, 0, days=[45, 500])
    assert table["value"].to_list() == pytest.approx([-100, -100]) and (table["delta"] == 0).all()


def test_skew_and_term_shifts_move_what_they_name(skewed):
    now, tilted, bent = (
        volstream.desk_metrics(each.applied(skewed), ["30d", "120d"])
        for each in (Scenario(), Scenario(skew_shift=-0.01), Scenario(term_shift=0.02))
    )
    assert (tilted["risk_reversal_25"] - now["risk_reversal_25"]).to_list() == pytest.approx(
        [-0.01] * 2, 0.15
    )
    assert (tilted["atm_vol"] - now["atm_vol"]).abs().max() < 1e-3
    assert (bent["atm_vol"] - now["atm_vol"]).to_list() == pytest.approx([0.02, 0.01])


@pytest.mark.parametrize(
    ("change", "causes"),
    [
        ({"spot": 100.5}, ("delta", "gamma")),
        ({"vol": 0.25}, ("vega",)),
        ({"days": 3}, ("theta",)),
        ({"rate": 0.05}, ("carry",)),
    ],
)
def test_one_change_is_put_down_to_its_own_cause(change, causes):
    table = volstream.explain(flat(), flat(**change), BOOK)
    profit = by_black(**change) - by_black()
    assert table["profit"].to_numpy() == pytest.approx(profit)
    assert sum(table[name] for name in causes).to_numpy() == pytest.approx(profit, rel=5e-3)
    assert table.select(*(set(CAUSES) - set(causes))).to_numpy() == pytest.approx(0, abs=1e-6)


def test_tilt_of_the_smile_is_skew(skewed):
    table = volstream.explain(skewed, Scenario(skew_shift=-0.02).applied(skewed), BOOK[:1])
    assert table["skew"][0] == pytest.approx(table["profit"][0], rel=0.1) and table["profit"][0] < -1


def test_explain_names_what_it_cannot_price():
    later = replace(flat(), time=NOW + timedelta(days=40))
    table = volstream.explain(flat(), aged(flat(), later.time), BOOK)
    assert "expired" in table["error"][0] and table["profit"].null_count() == 1
    with pytest.raises(InputError, match="is later than"):
        volstream.explain(flat(days=1), flat(), BOOK)


def test_each_future_moves_by_itself():
    before = replace(flat(), terms=Terms(separate_futures=True))
    after = replace(
        before, curve=replace(before.curve, forwards=before.curve.forwards + np.array([0.2, 0, 0]))
    )
    table = volstream.explain(before, after, [BOOK[0], BOOK[2]])
    assert table["delta"].to_list() == pytest.approx(table["profit"].to_list(), rel=0.05, abs=1e-9)


def test_ex_date_is_no_move_of_a_real_share():
    before = volstream.fit(real_chain("dividends/KO_2026-08-21.csv.gz")).surface
    dividend = before.terms.dividends[0]
    after = aged(before, dividend.ex_time + timedelta(hours=1))
    assert after.implied_spot == pytest.approx(before.implied_spot - dividend.amount)
    table = volstream.explain(before, after, [Position(right="S"), Position("1y", before.implied_spot, "C")])
    assert table.select("delta", "vega", "skew", "carry", "residual").to_numpy() == pytest.approx(0, abs=1e-6)
    assert table["profit"][0] == pytest.approx(0) and table["theta"][1] < 0


def test_real_day_is_explained_and_time_passes_on_the_markets_clock():
    before, after = (volstream.fit(real_chain(name)).surface for name in SPX_2026[:2])
    book = [(x, before.strike_at_delta(x, d), d > 0) for x in ("9d", "30d", "1y") for d in (-0.1, -0.4, 0.25)]
    table = volstream.explain(before, after, book)
    assert table["residual"].abs().sum() < 0.03 * table["profit"].abs().sum()
    days = (before.clock.next_close(before.time) - before.time) / timedelta(days=1)
    overnight = volstream.risk_table(before, book, days=days)["profit"].to_numpy()
    assert overnight == pytest.approx(
        volstream.risk_table(before, book)["theta_to_close"].to_numpy(), rel=1e-3
    )
