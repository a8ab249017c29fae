from datetime import timedelta
from decimal import Decimal

import numpy as np
import pytest

import volstream
from tests.support.american import quantlib_american
from tests.support.chains import NOW, black_call
from tests.support.surfaces import RATE, SPOT, YIELD, surface_of
from volstream.errors import InputError
from volstream.market.quotes import Dividend, Terms
from volstream.surface.portfolio import Position, portfolio_risk, scenario_table

BOOK = [
    Position(NOW + timedelta(days=30), 95, "P", -20),
    Position(NOW + timedelta(days=30), 103, "C", 35),
    Position(NOW + timedelta(days=200), 80, "C", 10),
    Position(NOW + timedelta(days=365), 120, "P", 5),
]
SCENARIOS = [(0, 0), (-0.1, 0.05), (0.07, -0.03), (0.03, 0)]


@pytest.fixture(scope="module")
def skewed():
    return surface_of(volstream.model("vg", sigma=0.2, nu=0.05, theta=-0.4))


def by_hand(surface, spot_shift, vol_shift, sticky):
    """Black's formula, one position at a time."""
    total = 0.0
    for expiry, strike, right, quantity, _ in BOOK:
        years = (expiry - NOW).days / 365
        forward = SPOT * (1 + spot_shift) * np.exp((RATE - YIELD) * years)
        vol = surface.implied_vol(expiry, strike if sticky == "strike" else strike / (1 + spot_shift))
        call = black_call(forward, strike, years, vol + vol_shift)
        total += quantity * np.exp(-RATE * years) * (call if right == "C" else call - forward + strike)
    return total


@pytest.mark.parametrize("sticky", ["strike", "moneyness"])
@pytest.mark.parametrize(("spot", "vol"), SCENARIOS)
def test_value_and_greeks_match_blacks_formula_and_its_differences(skewed, sticky, spot, vol):
    risk, step = portfolio_risk(skewed, BOOK, spot, vol, sticky), 5e-4
    down, level, up = (by_hand(skewed, spot + side * step, vol, sticky) for side in (-1, 0, 1))
    lower, higher = (by_hand(skewed, spot, vol + side * step, sticky) for side in (-1, 1))
    assert risk.value == pytest.approx(level, rel=1e-9)
    assert risk.delta == pytest.approx((up - down) / (2 * step * SPOT), rel=1e-3)
    assert risk.gamma == pytest.approx((up - 2 * level + down) / (step * SPOT) ** 2, rel=5e-3)
    assert risk.vega == pytest.approx((higher - lower) / (2 * step), rel=1e-3)


def test_the_two_sticky_rules_differ_under_skew(skewed):
    one, other = (portfolio_risk(skewed, BOOK, -0.1, 0, sticky).value for sticky in ("strike", "moneyness"))
    assert abs(one - other) > 1


@pytest.mark.parametrize("dividends", [(), ((45, 2.0),)])
def test_american_put_after_a_fall_matches_quantlib(dividends):
    paid = tuple(Dividend(NOW + timedelta(days=day), cash) for day, cash in dividends)
    surface = surface_of(volstream.model("bs", sigma=0.3), (1, 182), terms=Terms(True, dividends=paid))
    for day, cash in dividends:
        surface.curve.forwards[1] *= 1 - cash * np.exp(-RATE * day / 365) / SPOT
    risk = portfolio_risk(surface, [Position(surface.expiries[1], 100, "P")], -0.15, 0.05)
    assert risk.value == pytest.approx(
        quantlib_american(85, 100, False, 182, 0.35, RATE, YIELD, dividends), abs=0.02
    )


def test_table_has_every_pair_and_counts_profit_from_now(skewed):
    table = scenario_table(skewed, BOOK, [-0.1, 0.1], [0, 0.05], "moneyness")
    assert table.select("spot_shift", "vol_shift").rows() == [(-0.1, 0), (-0.1, 0.05), (0.1, 0), (0.1, 0.05)]
    expected = by_hand(skewed, 0.1, 0.05, "moneyness") - by_hand(skewed, 0, 0, "moneyness")
    assert table["profit"][-1] == pytest.approx(expected)


def test_one_shift_needs_no_list_and_a_quantity_may_be_a_decimal(skewed):
    book = [each._replace(quantity=Decimal(each.quantity)) for each in BOOK]
    assert scenario_table(skewed, book, 0.1, 0).equals(scenario_table(skewed, BOOK, [0.1], [0]))


def test_vol_shifted_below_zero_leaves_the_discounted_payoff(skewed):
    risk = portfolio_risk(skewed, [(skewed.expiries[2], 80, "C")], vol_shift=-1)
    assert risk.value == pytest.approx(SPOT * np.exp(-YIELD) - 80 * np.exp(-RATE))
    assert portfolio_risk(skewed, []).value == 0


@pytest.mark.parametrize(
    ("position", "options", "message"),
    [
        ((NOW, 100, "C"), {}, "position 5: expiry .* is not after"),
        ((BOOK[0].expiry, -1, "C"), {}, "position 5: strike"),
        ((BOOK[0].expiry, 100, "X"), {}, "position 5: right"),
        ((BOOK[0].expiry, 100, ["C", "P"]), {}, "position 5: right must be one"),
        ((BOOK[0].expiry, [90, 100], "C"), {}, "position 5: strike must be one number"),
        ((BOOK[0].expiry, 100, "C", np.nan), {}, "position 5: quantity"),
        (BOOK[0], {"spot_shift": -5}, "a fall of 5 %"),
        (BOOK[0], {"vol_shift": 5}, "five points"),
        (BOOK[0], {"sticky": "delta"}, "neither"),
    ],
)
def test_bad_input_is_named(skewed, position, options, message):
    with pytest.raises(InputError, match=message):
        portfolio_risk(skewed, [*BOOK, position], **options)
