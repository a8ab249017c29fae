from benchmarks.markets import three_markets
from volstream.calibration.compare import compare
from volstream_services.offline.comparison import HEADERS, cells

TITLE = "Every model on SPX, BTC and NIFTY"
METHOD = """The table of `volstream compare`, with default options. SPX is the close of 2026-08-10, BTC is
Deribit on 2026-02-04, and NIFTY is the morning of 2025-11-17. Price RMSE is in the strike's currency, and vol
RMSE in vol points. On SPX, every model is to have under half the price RMSE of `bs`."""


def run():
    for market, chain in three_markets().items():
        rows = list(compare(chain))
        black = next(row.price_rmse for row in rows if row.model == "bs")
        for row in rows:
            share = row.error or f"{row.price_rmse / black:.3f}"
            if market == "SPX" and row.model != "bs" and not row.error and row.price_rmse >= black / 2:
                share += " (target missed)"
            yield {
                "market": market,
                **dict(zip(HEADERS, cells(row), strict=True)),
                "RMSE over that of bs": share,
            }
