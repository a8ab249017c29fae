from functools import partial

from benchmarks import rivals
from benchmarks.markets import three_markets
from benchmarks.measure import duration
from tests.support.real import real_chain
from volstream.calibration.solve import solve
from volstream.surface.arbitrage import TOLERANCE

TITLE = "Quality beside other libraries"
METHOD = """Every method gets the same forwards, discounts and screened quotes, and is scored on every
two-sided quote out of the money. The others take only mid vols. QuantLib's SVI is vega-weighted and starts on
each expiry's own scale. quantflow's eSSVI has its default weights. QuantLib's Andreasen-Huge has every expiry
and 20 strikes of each, with its default settings and with the closest of the six that we tried: stepped local
vol, fitted to calls and puts. Arbitrage is the worst violation as a share of the forward: for the others,
only at quoted expiries and within the quoted strikes. Time is that of the calibration alone. Andreasen-Huge's
optimiser turns on rounding, so its rows differ between processors: stepped, on SPX, it has reached 90 %
inside and 83 % held out."""

METHODS = {
    "volstream lvg": lambda targets: solve("lvg", targets, None, {}, False).shape,
    "QuantLib SVI": rivals.quantlib_svi,
    "quantflow eSSVI": rivals.quantflow_essvi,
    "QuantLib Andreasen-Huge, default": rivals.andreasen_huge,
    "QuantLib Andreasen-Huge, stepped": partial(rivals.andreasen_huge, kind=rivals.SteppedAndreasenHuge),
}


def run():
    for market, chain in (
        three_markets() | {"SPX, 2020 crash": real_chain("cboe/spx_2020-03-20.dat")}
    ).items():
        for name, calibrate in METHODS.items():
            try:
                held_out, found = rivals.held_out(calibrate, chain), rivals.quality(calibrate, chain)
            except (ImportError, RuntimeError, ValueError) as error:
                cells = (f"not run: {error}", *["-"] * 5)
            else:
                cells = (
                    f"{found.inside:.2%}",
                    f"{held_out:.2%}",
                    f"{found.price_rmse:.4g}",
                    f"{100 * found.vol_rmse:.2f}",
                    "none" if found.arbitrage <= TOLERANCE else f"{found.arbitrage:.0e}",
                    duration(found.seconds),
                )
            columns = ("inside", "held out", "price RMSE", "vol RMSE", "arbitrage", "time")
            yield {"market": market, "method": name, **dict(zip(columns, cells, strict=True))}
