from datetime import date

import numpy as np
import pytest

from volstream.errors import InputError
from volstream.filtering.estimation.returns import read_returns

DAYS = np.busday_offset("2020-01-06", np.arange(150))
PRICES = np.round(100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 150))), 2)
ROWS = [f"{day},{price}" for day, price in zip(DAYS, PRICES, strict=True)]


@pytest.fixture
def read(tmp_path):
    def read(rows, header="Date,Close", **arguments):
        (tmp_path / "prices.csv").write_text("\n".join([header, *rows]))
        return read_returns(tmp_path / "prices.csv", **arguments)

    return read


def test_newest_first_with_a_holiday_and_a_repeat_gives_the_clean_result(read):
    returns = read([*ROWS[::-1], "2020-01-11,", ROWS[3]])
    assert np.array_equal(returns.values, np.diff(np.log(PRICES)))
    assert (returns.per_year, returns.first, len(returns.notes)) == (252, date(2020, 1, 6), 2)


def test_adjusted_close_is_preferred(read):
    returns = read([row.replace(",", ",7,") for row in ROWS], header="Date,Close,Adj Close")
    assert np.array_equal(returns.values, np.diff(np.log(PRICES)))


@pytest.mark.parametrize(("spacing", "per_year"), [(24, 365), (168, 52), (1, 8766)])
def test_dates_tell_how_many_returns_make_a_year(read, spacing, per_year):
    times = np.datetime64("2020-01-06T00:00") + np.arange(150) * np.timedelta64(spacing, "h")
    returns = read([f"{time},{price}" for time, price in zip(times, PRICES, strict=True)])
    assert returns.per_year == pytest.approx(per_year)


def test_yearly_prices_give_one_return_a_year_wherever_the_leap_days_fall(read):
    assert read([f"{1903 + year}-12-31,{price}" for year, price in enumerate(PRICES[:122])]).per_year == 1


@pytest.mark.parametrize(
    ("rows", "arguments", "message"),
    [
        (ROWS[:50], {}, "gives 49 returns, and an estimate needs at least 100"),
        (ROWS[:1], {}, "gives 0 returns"),
        (ROWS, {"start": date(2021, 1, 1)}, "runs from 2020-01-06 to 2020-07-31"),
        (ROWS, {"start": date(2021, 1, 1), "end": date(2020, 1, 1)}, "is after --to"),
        (ROWS, {"per_year": float("nan")}, "returns per year must be"),
        ([*ROWS, "2020-09-01,0"], {}, "line 152.*above zero"),
        ([*ROWS, "2020-01-07,5"], {}, "line 152.*another price on line 3"),
        ([f"{day},5" for day in DAYS], {}, "every return is the same"),
    ],
)
def test_unusable_series_gets_a_message_that_names_the_cause(read, rows, arguments, message):
    with pytest.raises(InputError, match=message):
        read(rows, **arguments)
