"""Real chains that follow one another."""

from itertools import islice

import volstream
from tests.support.data import data_files, data_path
from tests.support.real import NIFTY_DAYS, SPX_2026, SPX_BANK_RUN, deribit_crash, nifty_day, real_chain
from volstream.market.book import Book
from volstream.market.files.read import read_updates


def replayed(path, every=1):
    """The book after each of a file's instants, or after every so many."""

    def chains():
        book = None
        for update in read_updates([path]):
            book = (book or Book.empty(update.underlying)).apply(update)
            yield book

    return [book.chain() for book in islice(chains(), every - 1, None, every)]


def daily(folder, underlying=None):
    return [volstream.read_chain(path, underlying=underlying) for path in data_files(folder)]


def _only(folder):
    return data_files(folder)[0]


# Each gives a list of runs of chains.
SEQUENCES = {
    "SPX, 2019": lambda: [daily("spx-daily-2019")],
    "SPX, March 2023": lambda: [list(map(real_chain, SPX_BANK_RUN))],
    "SPX, August 2026": lambda: [list(map(real_chain, SPX_2026))],
    "BTC, daily": lambda: [daily("deribit-daily", "BTC")],
    "ETH, daily": lambda: [daily("deribit-daily", "ETH")],
    "BTC and ETH crash": lambda: [deribit_crash("BTC"), deribit_crash("ETH")],
    "NIFTY, three days": lambda: [[chain for day in NIFTY_DAYS for chain in nifty_day(day)]],
    "NIFTY, minutes": lambda: [replayed(_only("nifty-minutes"), 2)],
    "ES, minutes": lambda: [replayed(_only("es-minutes"), 10)],
    "GOOG, minutes": lambda: [replayed(data_path("goog-minutes/goog_2015-12-24.csv.gz"), 2)],
    "Eight shares, daily": lambda: list(map(replayed, data_files("earnings-daily"))),
}
