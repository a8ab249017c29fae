import numpy as np
import pytest

from tests.support.chains import black_call
from tests.support.exercise_peers import QuantLibOption, finite_differences, tree_premiums
from volstream import american_implied_vol, american_price
from volstream.errors import InputError
from volstream.numerics.early_exercise.premium import Markets, early_exercise_premiums

SPOT = 100.0
QUARTERLY = [(0.1 + 0.25 * quarter, 0.8) for quarter in range(10)]


def drawn(seed, count, reach=2.0):
    """Strikes, years, vols and rights."""
    random = np.random.default_rng(seed)
    years, vols = np.exp(random.uniform(np.log([0.005, 0.08]), np.log([2.5, 1.2]), (count, 2))).T
    strikes = SPOT * np.exp(vols * years**0.5 * random.uniform(-reach, reach, count))
    return strikes, years, vols, random.random(count) < 0.5


def european(strikes, years, vols, calls, rate, borrow=0.0, dividends=()):
    risky = SPOT - sum(amount * np.exp(-rate * when) * (when <= years) for when, amount in dividends)
    forwards = risky * np.exp((rate - borrow) * years)
    return np.exp(-rate * years) * (
        black_call(forwards, strikes, years, vols) - ~calls * (forwards - strikes)
    )


def premiums(strikes, years, vols, calls, rate, borrow, dividends, quick, spot=SPOT):
    """Each contract in a market of its own."""
    dates, amounts = np.reshape(dividends, (-1, 2)).T
    each_market = (np.full(len(years), each) for each in (spot, rate, borrow))
    markets = Markets(years, *each_market, dates, np.tile(amounts, (len(years), 1)))
    starts = np.arange(len(years) + 1)
    return early_exercise_premiums(markets, starts, strikes, vols * years**0.5, calls, quick)


@pytest.mark.parametrize(
    ("rate", "borrow", "tolerance"),
    [
        (0.05, 0, 1e-6),
        (0.05, 0.02, 1e-6),
        (0.03, 0.03, 1e-6),
        (0.04, -0.02, 1e-6),
        (0.3, 0.01, 1e-6),
        (0.01, 0.4, 2e-5),
    ],
)
def test_prices_without_dividends_are_those_of_quantlibs_fixed_point_engine(rate, borrow, tolerance):
    contracts = drawn(1, 40)
    expected = [
        QuantLibOption(SPOT, strike, years, call, rate, borrow, method="highPrecision").price(vol)
        for strike, years, vol, call in zip(*contracts, strict=True)
    ]

    assert np.abs(american_price(SPOT, *contracts, rate, borrow) - expected).max() < tolerance * SPOT
    assert (expected - european(*contracts, rate, borrow)).max() > 1e-3 * SPOT


@pytest.mark.parametrize(
    ("rate", "dividends"),
    [
        (0.05, QUARTERLY),
        (0.0, QUARTERLY),
        (0.04, [(0.003, 6.0)]),
        (0.05, [(n / 12, 0.4) for n in range(1, 30)]),
    ],
    ids=["quarterly", "no interest", "special tomorrow", "monthly"],
)
def test_prices_with_dividends_are_those_of_quantlibs_finite_differences(rate, dividends):
    contracts = drawn(2, 12)
    expected = [finite_differences(SPOT, *each, rate, dividends) for each in zip(*contracts, strict=True)]

    assert np.abs(american_price(SPOT, *contracts, rate, 0.0, dividends) - expected).max() < 2e-5 * SPOT
    assert (expected - european(*contracts, rate, 0.0, dividends)).max() > 1e-3 * SPOT


@pytest.mark.parametrize(
    ("rate", "borrow", "dividends"),
    [
        (0.04, 0.15, [(0.1, 1.0), (0.35, 1.0)]),
        (0.04, -0.02, [(0.25, 1.0)]),
        (0.04, 0.0, [(0.499, 2.0)]),
        (-0.02, -0.08, []),
        (-0.03, 0.0, []),
    ],
    ids=["hard to borrow", "rebate", "on the eve of expiry", "two boundaries", "negative rate"],
)
def test_premiums_that_quantlib_lacks_are_those_of_a_plain_tree(rate, borrow, dividends):
    strikes, calls = np.arange(70.0, 131, 10).repeat(2), np.tile([False, True], 7)
    expected = tree_premiums(SPOT, strikes, 0.5, 0.3, calls, rate, borrow, dividends)

    ours = american_price(SPOT, strikes, 0.5, 0.3, calls, rate, borrow, dividends)
    ours -= european(strikes, 0.5, 0.3, calls, rate, borrow, dividends)
    assert np.abs(ours - expected).max() < 2e-5 * SPOT < 0.01 * expected.max()


@pytest.mark.parametrize("dividends", [(), QUARTERLY])
def test_price_is_at_least_the_european_and_the_payoff_and_rises_with_vol(dividends):
    strikes, years, vols, calls = contracts = drawn(3, 5_000, reach=5)
    prices = american_price(SPOT, *contracts, 0.05, 0.02, dividends)
    wilder = american_price(SPOT, strikes, years, 1.05 * vols, calls, 0.05, 0.02, dividends)
    rounding = 1e-12 * np.maximum(SPOT, strikes)

    assert (prices >= european(*contracts, 0.05, 0.02, dividends) - rounding).all()
    assert (prices >= np.where(calls, SPOT - strikes, strikes - SPOT) - rounding).all()
    assert (prices <= np.where(calls, SPOT, strikes)).all()
    assert (wilder >= prices - 1e-5 * np.maximum(SPOT, strikes)).all()


def test_a_price_does_not_depend_on_the_other_contracts():
    strikes, _, vols, calls = drawn(4, 60)
    years = np.tile([0.05, 1.0], 30)
    for dividends in ((), QUARTERLY):
        together = american_price(SPOT, strikes, years, vols, calls, 0.05, 0.02, dividends)
        contracts = zip(strikes, years, vols, calls, strict=True)
        assert together.tolist() == [american_price(SPOT, *each, 0.05, 0.02, dividends) for each in contracts]


@pytest.mark.parametrize("dividends", [(), QUARTERLY])
@pytest.mark.parametrize(("rate", "borrow"), [(0.05, 0.0), (0.02, 0.3), (-0.01, -0.03)])
def test_implied_vol_recovers_the_vol(rate, borrow, dividends):
    strikes, years, vols, calls = contracts = drawn(5, 2_000, reach=3)
    market = (rate, borrow, dividends)
    prices = american_price(SPOT, *contracts, *market)
    is_identified = prices - american_price(SPOT, strikes, years, 0.9 * vols, calls, *market) > 1e-4 * prices

    implied = american_implied_vol(prices, SPOT, strikes, years, calls, *market)
    assert is_identified.mean() > 0.7
    np.testing.assert_allclose(implied[is_identified], vols[is_identified], rtol=1e-5)


@pytest.mark.parametrize("dividends", [(), QUARTERLY])
@pytest.mark.parametrize("borrow", [0.0, 0.1])
def test_quick_premiums_are_within_a_few_percent(borrow, dividends):
    quick, full = (premiums(*drawn(6, 2_000), 0.045, borrow, dividends, each) for each in (True, False))
    errors = np.abs(quick - full) / (full + 2e-4 * SPOT)

    assert np.sqrt(np.mean(errors**2)) < 0.02
    assert errors.max() < 0.15


@pytest.mark.parametrize("amount", [None, 0.0, 0.8])
@pytest.mark.parametrize("moved", ["rate", "borrow", "spot"])
def test_quick_premiums_have_no_steps(moved, amount):
    """Each contract's roughest stretch is narrowed until only a step could still change its premium."""
    dividends = [] if amount is None else [(when, amount) for when, _ in QUARTERLY]
    contracts, market = drawn(7, 200), {"rate": 0.04, "borrow": 0.0, "spot": SPOT}
    reach, each = 0.02 * (SPOT if moved == "spot" else 1), np.arange(200)
    low, high = np.full(200, market[moved] - reach), np.full(200, market[moved] + reach)
    for count in (200, 16, 16, 16, 16):
        values = np.linspace(low, high, count)
        path = [
            premiums(*contracts, **market | {moved: row}, dividends=dividends, quick=True) for row in values
        ]
        roughest = np.abs(np.diff(path, 3, axis=0)).argmax(axis=0)
        low, high = values[roughest, each], values[roughest + 3, each]

    assert np.abs(np.diff(path, 2, axis=0)).max() < 2e-6 * SPOT


def test_quick_premiums_do_not_jump_when_a_dividend_rises_from_zero():
    none, tiny = (premiums(*drawn(8, 200), 0.04, 0.01, [(0.1, each)], True) for each in (0.0, 1e-7))

    assert np.abs(tiny - none).max() < 1e-6


def test_limits_of_no_time_and_no_vol():
    assert american_price(SPOT, [90, 110], 0, 0.3, "P", 0.05).tolist() == [0, 10]
    assert american_price(SPOT, 110, 1, 0, "P", 0.05) == pytest.approx(10)
    before_the_dividend = SPOT - 90 * np.exp(-0.05 * 0.5)
    assert american_price(SPOT, 90, 1, 0, "C", 0.05, 0, [(0.5, 5)]) == pytest.approx(before_the_dividend)


def test_dividends_come_in_any_order_and_those_outside_the_life_are_ignored():
    tidy, untidy = (
        [(0.2, 1.0), (0.4, 1.0)],
        [(0.4, 0.25), (-0.1, 3), (0.2, 1), (0.7, 9), (0.4, 0.75), (0.3, 0)],
    )
    expected, got = (american_price(SPOT, 90, 0.5, 0.3, ["P", "C"], 0.05, 0, each) for each in (tidy, untidy))

    np.testing.assert_allclose(got, expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["spot", "strike", "years", "vol", "rate", "borrow"])
def test_an_impossible_contract_is_nan_and_spares_the_rest(name):
    good = {
        "spot": SPOT,
        "strike": 105.0,
        "years": 0.5,
        "vol": 0.3,
        "right": "P",
        "rate": 0.05,
        "borrow": 0.0,
    }
    bad = [np.nan, np.inf, -np.inf, -1e3]
    *others, last = american_price(**good | {name: [*bad, good[name]]})

    assert np.isnan(others).all()
    assert last == american_price(**good) > 5


def test_dividends_worth_the_whole_share_give_nan():
    assert np.isnan(american_price(SPOT, 100, 1, 0.3, "P", 0.05, 0, [(0.5, 120)]))


def test_price_that_identifies_no_vol_gives_nan():
    prices = [np.nan, -1, 0, 19.9, 20, 120, 1e9]

    assert np.isnan(american_implied_vol(prices, SPOT, 120, 0.5, "P", 0.05)).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dividends": [0.1, 0.5]}, "pairs of years and amount"),
        ({"dividends": [(0.1, -0.5)]}, r"\(0.1, -0.5\)"),
        ({"dividends": [(np.nan, 0.5)]}, "finite time"),
        ({"dividends": [("2026-03-20", 0.5)]}, "dividend"),
        ({"dividends": [(0.1, 0.5), (0.2,)]}, "dividend"),
        ({"right": "straddle"}, "STRADDLE"),
        ({"strike": [1, 2, 3], "vol": [0.2, 0.3]}, "strike"),
    ],
)
def test_bad_arguments_name_their_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        american_price(**{"spot": SPOT, "strike": 100, "years": 1, "vol": 0.3, "right": "P"} | changes)
