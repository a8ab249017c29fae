"""The closed-form local-volatility models and `bg-local`: accuracy, closeness of fit, time and memory."""

import subprocess
import sys
import time

import numpy as np

import volstream
from benchmarks.measure import Result, duration
from benchmarks.peers import FULL_SPX, andreasen_huge_seconds
from benchmarks.streaming import megabytes, peak_bytes
from tests.support import dupire, logistic, xlf
from tests.support.chains import make_chain
from tests.support.data import ROOT
from tests.support.real import real_chain

TITLE = "Local-volatility models"
METHOD = """
Times are of one whole cold `volstream.fit` of a full SPX chain, with scoring and the arbitrage audit, against
QuantLib's Andreasen-Huge calibration on 20 strikes an expiry. Memory is the peak of a process that reads the
chain and fits it. Finite differences use 8,001 strikes, and 100 and 200 extrapolated steps to each of
four expiries; the figure is the worst over zero, tiny and steep slopes, as a share of the forward.
The XLF quotes that count are those that are no leg of a vertical, butterfly or calendar arbitrage.
"""
_FIT_AND_WAIT = f"""
import sys, volstream
from tests.support.real import real_chain
volstream.fit(real_chain({FULL_SPX!r}), "bg-local")
print(flush=True)
sys.stdin.read()
"""


def run():
    yield from _finite_differences()
    yield from _xlf()
    yield from _markov_chain()
    yield from _spx()
    yield _memory()


def _label(model, shape):
    return f"`{model}` ({shape})" if model == "glvg" else f"`{model}`"


def _finite_differences():
    for model, shape in dupire.VARIANTS:
        gap = max(dupire.worst_gap(model, shape, slopes) for slopes in dupire.SLOPES)
        limit = 1e-5 if dupire.is_diffusion(model) else 1e-6
        yield Result(
            f"{_label(model, shape)} against finite differences",
            f"{gap:.1e}",
            target=f"{limit:g}",
            met=bool(gap < limit),
        )


def _xlf():
    is_sound = ~xlf.in_arbitrage()
    for model, shape in dupire.VARIANTS:
        fit, seconds = _timed_fit(xlf.xlf_chain(), model, shape=shape)
        worst = np.abs(xlf.misses_in_vol_points(fit.surface)[is_sound]).max()
        what = f"{_label(model, shape)} on XLF, worst of {is_sound.sum()} quotes in {len(is_sound)}"
        yield Result(
            what, f"{worst:.3f} vol points, in {duration(seconds)}", target="0.1", met=bool(worst < 0.1)
        )


def _markov_chain():
    for years in (0.04, 1.0):
        gaps = [
            logistic.gap_to_fourier(logistic.FOURIER_LAW, years, states) for states in (100, 200, 400, 800)
        ]
        what = f"Chain of 100, 200, 400 and 800 states against Fourier `bg`, {years:g} years"
        yield Result(
            what, ", ".join(f"{gap:.1e}" for gap in gaps), target="falls", met=bool((np.diff(gaps) < 0).all())
        )
    truth = logistic.logistic_laws(logistic.NODES)

    def errors(laws):
        return ", ".join(f"{each:.0%}" for each in np.abs(laws / truth - 1).max(axis=1))

    for name, start, paper in (
        ("the paper's", truth, f"{errors(logistic.PAPER)}, the paper"),
        ("a flat", logistic.FLAT_START, ""),
    ):
        laws, rmse = logistic.recover(start)
        yield Result(
            f"Logistic case from {name} start: worst error in bp, cp, bn, cn",
            f"{errors(laws)}; price RMSE {rmse:.1e}",
            paper,
        )


def _spx():
    chain, peer = real_chain(FULL_SPX), andreasen_huge_seconds()
    black, forward = (volstream.fit(chain, model).report.price_rmse for model in ("bs", "bg-forward"))
    cases = [(_label(model, shape), model, {"shape": shape}, 10) for model, shape in dupire.VARIANTS]
    for label, model, options, allowed in [*cases, ("`bg-local`", "bg-local", {}, 30)]:
        fit, seconds = _timed_fit(chain, model, **options)
        ratio, rmse = seconds / peer, fit.report.price_rmse
        baseline = f"{duration(peer)}, Andreasen-Huge"
        yield Result(
            f"{label} on SPX, time",
            duration(seconds),
            baseline,
            f"{ratio:.2g}x as long",
            f"{allowed}x",
            ratio <= allowed,
        )
        ours = f"{rmse:.3g} ({fit.report.share_inside:.1%} inside)"
        yield Result(
            f"{label} on SPX, price RMSE",
            ours,
            f"{black:.3g}, `bs`",
            f"{rmse / black:.2g}",
            "0.5",
            rmse < 0.5 * black,
        )
    what = "`bg-local` against `bg-forward` on SPX, price RMSE"
    yield Result(
        what, f"{rmse:.3g}", f"{forward:.3g}, `bg-forward`", f"{rmse / forward:.2g}", "1", rmse < forward
    )


def _timed_fit(chain, model, **options):
    volstream.fit(make_chain(days=(30,), strikes=9), model, **options)  # loads the kernels
    start = time.process_time()
    return volstream.fit(chain, model, **options), time.process_time() - start


def _memory():
    """Read from outside: the child's own `getrusage` would start at the peak of this process."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", _FIT_AND_WAIT], cwd=ROOT, **pipes) as child:
        if not child.stdout.readline():
            raise RuntimeError("the fit of bg-local failed")
        peak = peak_bytes(child)
    return Result("`bg-local` on SPX, peak memory", megabytes(peak), target="2 GB", met=0 < peak < 2e9)
