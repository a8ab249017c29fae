"""Real chains, each read once."""

from functools import cache

import volstream
from tests.support.data import data_files, data_path

SPX_CBOE = (
    "cboe/spx_2019-05-10.dat",
    "cboe/spx_2020-03-20.dat",
    "cboe/spx_2022-06-10.csv",
    "cboe/spx_2024-01-05.csv",
    "cboe/spx_2025-08-29_pt.csv",
)
SPX_BANK_RUN = tuple(f"spx-2023-bank-run/spx_202303{day}.csv" for day in ("09", "10", "11", "14"))
SPX_2026 = tuple(f"spx-2026/2026-08-{day}.csv.gz" for day in (10, 11, 12, 13))
NIFTY_DAYS = ("20251117", "20251118", "20251120")


@cache
def real_chain(name, underlying=None):
    return volstream.read_chain(data_path(name), underlying=underlying)


def nifty_day(day=NIFTY_DAYS[0]):
    return [real_chain(f"nifty-intraday/{path.name}") for path in data_files("nifty-intraday", f"*_{day}T*")]


def deribit_crash(underlying="BTC"):
    return [real_chain(f"deribit-crash/{path.name}", underlying) for path in data_files("deribit-crash")]
