import numpy as np
import pytest

from tests.support.chains import black_call
from volstream.errors import InputError
from volstream.surface.interpolation import interpolate_puts

BASES = ["x log x", "x^2"]


def puts(strikes, vol=0.3):
    return black_call(1.0, strikes, 1.0, vol) - 1 + strikes


def least_butterfly(values):
    return np.diff(values, 2).min()


def test_unlimited_form_is_linear_in_the_books_basis():
    strikes, at = np.array([0.9, 1.1]), np.linspace(0.9, 1.1, 7)
    expected = np.interp(at * np.log(at), strikes * np.log(strikes), puts(strikes))
    assert interpolate_puts(strikes, puts(strikes), at, limited=False) == pytest.approx(expected)


@pytest.mark.parametrize("basis", BASES)
def test_books_form_is_concave_across_a_strike_deep_in_the_money_and_the_limited_one_is_not(basis):
    strikes, at = np.linspace(0.6, 3, 13), np.linspace(0.6, 3, 481)
    assert least_butterfly(interpolate_puts(strikes, puts(strikes), at, basis, limited=False)) < -1e-4
    assert least_butterfly(interpolate_puts(strikes, puts(strikes), at, basis)) > -1e-14


@pytest.mark.parametrize("basis", BASES)
def test_it_is_closer_than_the_chord_near_the_money(basis):
    strikes, at = np.linspace(0.8, 1.2, 5), np.linspace(0.8, 1.2, 81)
    miss = np.abs(interpolate_puts(strikes, puts(strikes), at, basis) - puts(at)).max()
    assert miss < 0.8 * np.abs(np.interp(at, strikes, puts(strikes)) - puts(at)).max()


@pytest.mark.parametrize("basis", BASES)
def test_any_sound_quotes_give_sound_prices_through_them(basis):
    generator = np.random.default_rng(0)
    for _ in range(50):
        strikes = np.sort(generator.uniform(0.1, 3, 8))
        quoted = puts(strikes, generator.uniform(0.3, 1))
        at = np.linspace(strikes[0], strikes[-1], 300)
        slopes = np.diff(interpolate_puts(strikes, quoted, at, basis)) / np.diff(at)
        assert np.diff([0, *slopes, 1]).min() > -1e-10
        assert interpolate_puts(strikes, quoted, strikes, basis) == pytest.approx(quoted)


@pytest.mark.parametrize(
    ("quoted", "at", "words"),
    [
        ([0.1, 0.18, 0.2], 1.0, "arbitrage around strike 1"),
        ([0.1, 0.14, 0.2], 2.0, "only from"),
        ([0.1], 1.0, "each"),
    ],
)
def test_unusable_quotes_are_refused(quoted, at, words):
    with pytest.raises(InputError, match=words):
        interpolate_puts([0.9, 1.0, 1.1], quoted, at)
