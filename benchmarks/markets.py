"""One chain from each of three unlike markets: the first of each data set."""

from benchmarks.peers import FULL_SPX
from tests.support.data import data_files
from tests.support.real import real_chain


def three_markets():
    deribit, nifty = (data_files(folder)[0].name for folder in ("deribit-crash", "nifty-intraday"))
    return {
        "SPX": real_chain(FULL_SPX),
        "BTC": real_chain(f"deribit-crash/{deribit}", "BTC"),
        "NIFTY": real_chain(f"nifty-intraday/{nifty}"),
    }
