from datetime import date

import polars as pl
import pytest

from volstream.errors import InputError
from volstream.market.files.symbols import parse_symbol, scheme_of

APRIL, SEPTEMBER = date(2026, 4, 17), date(2026, 9, 25)
FORMS = {
    "SPX   260417C06000000": ("SPX", APRIL, 6000, True, None),
    "O:AAPL260417P00152500": ("AAPL", APRIL, 152.5, False, None),
    "BRK-B260417C00495000": ("BRK-B", APRIL, 495, True, None),
    ".BABA260417C145": ("BABA", APRIL, 145, True, None),
    "-F260417P12.5": ("F", APRIL, 12.5, False, None),
    "MSFT_052121P215": ("MSFT", date(2021, 5, 21), 215, False, None),
    "SPY|20210115|25.00C": ("SPY", date(2021, 1, 15), 25, True, None),
    "SPY1805A225": ("SPY", date(2018, 1, 5), 225, True, None),
    "SPY1805O225.5": ("SPY", date(2018, 3, 5), 225.5, False, None),
    "AAPL US 04/17/26 C145 Equity": ("AAPL", APRIL, 145, True, None),
    "SX5E 4/17/26 P5000 Index": ("SX5E", APRIL, 5000, False, None),
    "AAPL 04/17/2026 145.00 P": ("AAPL", APRIL, 145, False, None),
    "AAPL 17APR26 145 C": ("AAPL", APRIL, 145, True, None),
    "BTC-25SEP26-64000-C": ("BTC", SEPTEMBER, 64000, True, None),
    "XRP_USDC-25SEP26-1d4-P": ("XRP_USDC", SEPTEMBER, 1.4, False, False),
    "XRP-25SEP26-1.4-C-USDT": ("XRP", SEPTEMBER, 1.4, True, False),
    "XRP-260925-2.05-P": ("XRP", SEPTEMBER, 2.05, False, None),
    "BTC-USD-260925-64000-C": ("BTC", SEPTEMBER, 64000, True, True),
    "BTC-USD_UM-260925-64000-C": ("BTC", SEPTEMBER, 64000, True, False),
    "BTC/USD:BTC-260925-64000-C": ("BTC", SEPTEMBER, 64000, True, True),
    "ETH/USDT:USDT-260925-3000-P": ("ETH", SEPTEMBER, 3000, False, False),
    "EW2F6 C7000": ("EW2", None, None, True, None),
}


@pytest.mark.parametrize(("text", "expected"), FORMS.items())
def test_a_symbol_reads_the_same_alone_and_in_a_column(text, expected):
    symbol = parse_symbol(text)
    assert (*symbol[:4], symbol.in_coin) == expected
    scheme = scheme_of([text])
    parts = scheme.split(pl.Series([text]))
    assert (parts["root"][0], parts["right"][0].upper() == "C") == (symbol.root, symbol.is_call)
    if symbol.day:
        assert scheme.day_or_none(parts["day"][0]) == symbol.day
        assert parts["strike"][0] / scheme.strike_unit == symbol.strike


@pytest.mark.parametrize("text", ["SPY", "ESM4", "BTC-PERPETUAL", "BTC-25SEP26", "UD:1V: VT 2823148", ""])
def test_what_is_not_an_option_is_not_parsed(text):
    assert parse_symbol(text) is None


def test_a_day_that_does_not_exist_is_named():
    with pytest.raises(InputError, match="no such date as 260231"):
        parse_symbol("SPY260231C00500000")
