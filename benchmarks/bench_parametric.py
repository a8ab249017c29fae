import numpy as np

import volstream
from benchmarks import rivals
from benchmarks.measure import Result, best_seconds, speed_up
from benchmarks.peers import FULL_SPX, andreasen_huge_seconds
from tests.support.real import real_chain
from volstream.calibration.compare import vol_rmse
from volstream.calibration.hermite.rivals import fit_gatheral_wang, fit_one_sabr
from volstream.calibration.solve import solve
from volstream.numerics.implied_vol import implied_deviations

TITLE = "Parametric models"
METHOD = """Cold fits of the SPX close of 2026-08-10 unless stated. Our times are for all of `volstream.fit`,
from chain to checked surface; a peer's are for its calibration alone. QuantLib's SVI is vega-weighted, starts
on each expiry's own scale, and is free to hold arbitrage. The last rows repeat Mazzoni's comparison on what
resembles his sample: quotes of one to eighteen months, within two deviations of the forward, fitted and
scored by vol."""

MODELS = ("svi", "ssvi", "sigmoid", "carr-pelts", "sabr", "hermite")


def run():
    chain = real_chain(FULL_SPX)
    black = volstream.fit(chain, "bs").report.price_rmse
    for model in MODELS:
        report = volstream.fit(chain, model).report
        seconds = best_seconds(lambda model=model: volstream.fit(chain, model), 3, warm_up=False)
        yield speed_up(f"`{model}`, time", seconds, andreasen_huge_seconds(), "Andreasen-Huge", 1)
        ratio = report.price_rmse / black
        yield Result(
            f"`{model}`, price RMSE",
            f"{report.price_rmse:.3g}",
            f"{black:.3g}, `bs`",
            f"{ratio:.2f}",
            "under 0.5",
            ratio < 0.5,
        )
    yield from _against_quantlib("2026-08-10", chain)
    for name in ("cboe/spx_2025-08-29_pt.csv", "cboe/spx_2020-03-20.dat"):
        yield from _against_quantlib(name[9:19], real_chain(name))
    yield from _mazzoni(chain)


def _against_quantlib(day, chain):
    peer = rivals.quality(rivals.quantlib_svi, chain)
    ours = rivals.quality(lambda targets: solve("svi", targets, None, {}, False).shape, chain)
    seconds = best_seconds(lambda: volstream.fit(chain, "svi"))
    yield speed_up(f"`svi`, {day}, time", seconds, peer.seconds, "QuantLib's SVI", 10)
    yield Result(
        f"`svi`, {day}, inside",
        f"{ours.inside:.1%}",
        f"{peer.inside:.1%}",
        "",
        "no less",
        ours.inside >= peer.inside,
    )
    closer = ours.price_rmse <= peer.price_rmse
    yield Result(
        f"`svi`, {day}, price RMSE", f"{ours.price_rmse:.3g}", f"{peer.price_rmse:.3g}", "", "no more", closer
    )
    yield Result(
        f"`svi`, {day}, vol RMSE in points", f"{100 * ours.vol_rmse:.2f}", f"{100 * peer.vol_rmse:.2f}"
    )
    yield Result(f"`svi`, {day}, arbitrage in forwards", f"{ours.arbitrage:.0e}", f"{peer.arbitrage:.0e}")


def _mazzoni(chain):
    targets = volstream.fit(chain, "ssvi").targets
    years = np.repeat(targets.years, np.diff(targets.starts))
    near = np.abs(np.log(targets.moneyness)) < 2 * implied_deviations(targets.mid, targets.moneyness)
    sample = targets.select(near & (years > 1 / 12) & (years < 1.5) & (targets.bid > 0))
    shapes = {
        "`hermite`": (solve("hermite", sample, None, {"weights": "vega"}, False).shape, 0.38),
        "one SABR for all expiries": (fit_one_sabr(sample), 0.82),
        "Gatheral-Wang SVI local vol": (fit_gatheral_wang(sample), 1.10),
    }
    for name, (shape, paper) in shapes.items():
        yield Result(
            f"{name}, vol RMSE in points",
            f"{100 * vol_rmse(shape, sample):.2f}",
            f"{paper:.2f}, the paper on DAX",
        )
