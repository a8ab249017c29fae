"""The particle filter against an exact filter, EWMA and plain NumPy, and its cost in the calibrator."""

import numpy as np

from benchmarks.measure import Result, best_seconds, duration, speed_up
from tests.support import activity
from tests.support.activity import coverage, grid_track, numpy_track, particle_track, rmse, simulate
from tests.support.chains import jittered
from tests.support.data import DATA
from tests.support.tracking import follow
from volstream import read_chain
from volstream.calibration.prepare import take_snapshot
from volstream.filtering.renewal import FewQuotes
from volstream.filtering.tracker import Tracker

TITLE = "The particle filter"
METHOD = """Daily VGSA paths with sigma 0.16, nu 0.002, theta -0.15, kappa 4, eta 1 and lambda 2, filtered
with those parameters and 1,000 particles. Options show the week's expected activity with an error of 5 %.
The exact filter has 400 nodes, the noncentral chi-squared transition and the Bessel density; it is compared
on 1,000 days with the mean of 20 runs, whose standard error is given. Coverage and tracking are over ten
paths of ten years, and EWMA has the best decay for each path in hindsight. The NumPy filter is a vectorised
bootstrap filter with SciPy's Bessel function and no move. The calibrator's step is both of its calls, at
the default settings, on the SPX chain of 2025-08-29."""


def run():
    for options, seen in ((False, "returns"), (True, "returns and options")):
        yield from _against_the_grid(options, seen)
    yield from _tracking()
    path = simulate(500, seed=0)
    ours, plain = (best_seconds(lambda f=f: f(path, 0)) / 500 for f in (particle_track, numpy_track))
    yield speed_up("One step of 1,000 particles", ours, plain, "plain NumPy", 5)
    yield from _in_the_calibrator()


def _against_the_grid(options, seen):
    path = simulate(1000, seed=1)
    exact, runs = (
        grid_track(path, options=options),
        [particle_track(path, i, options=options) for i in range(20)],
    )
    totals, means = np.array([each.log_likelihood for each in runs]), np.array([each.means for each in runs])
    error, miss = totals.std(ddof=1) / np.sqrt(len(runs)), abs(totals.mean() - exact.log_likelihood)
    ours, grid = f"{totals.mean():.2f} ± {error:.2f}", f"{exact.log_likelihood:.2f}, exact filter"
    yield Result(
        f"Log-likelihood, {seen}", ours, grid, f"{miss / error:.1f} errors", "3 errors", miss < 3 * error
    )
    miss, scatter = rmse(means.mean(axis=0), exact.means), np.sqrt(means.var(axis=0, ddof=1).mean())
    what, baseline = (
        f"Mean activity less the exact filter's (RMS), {seen}",
        f"{scatter:.4f}, scatter of one run",
    )
    yield Result(what, f"{miss:.4f}", baseline, f"{miss / scatter:.2f}", "under 1", miss < scatter)


def _tracking():
    paths = [simulate(2520, seed) for seed in range(10, 20)]
    before, rival = np.mean([activity.best_ewma_error(path) for path in paths]), "best EWMA"
    for options, seen in ((False, "returns"), (True, "returns and options")):
        tracks = [(particle_track(path, 0, options=options, bands=True), path) for path in paths]
        covered = np.mean([coverage(*each) for each in tracks])
        yield Result(
            f"90 % band covers, {seen}", f"{covered:.1%}", target="85 to 95 %", met=0.85 < covered < 0.95
        )
        error = np.mean([rmse(track.means, path.activity) for track, path in tracks])
        what, baseline = f"Error in activity (RMS), {seen}", f"{before:.3f}, {rival}"
        yield Result(what, f"{error:.3f}", baseline, f"{error / before:.2f}", "under 1", error < before)
        before, rival = error, "returns alone"


def _in_the_calibrator():
    chain = read_chain(DATA / "cboe/spx_2025-08-29_pt.csv")
    chains = [jittered(chain, 0.3, seed, seconds) for seed, seconds in enumerate((0, 60, 61, 62))]
    *_, (tracker, _, _), (_, _, fit) = follow(chains)
    snapshot = take_snapshot(chains[-1])
    step = best_seconds(lambda: tracker.before_fit(snapshot)[0].after_fit(fit), 50)
    yield Result("A step in the calibrator", duration(step))
    saved = tracker.to_json()
    yield Result(f"Saving its state, {len(saved) / 1000:.0f} kB", duration(best_seconds(tracker.to_json, 50)))
    yield Result("Loading it", duration(best_seconds(lambda: Tracker.from_json(saved), 50)))
    for source in (tracker.belief.parameters.vgsa, tracker.belief.parameters.markov):
        seconds = best_seconds(
            lambda source=source: source.renewed(
                FewQuotes.of(fit.targets).targets(tracker.micros), tracker.micros
            )
        )
        yield Result(f"Renewing the {source.model} parameters", duration(seconds))
