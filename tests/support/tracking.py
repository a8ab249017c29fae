"""Option markets with a known variance, and a tracker driven through them as the calibrator drives it."""

import math
from datetime import timedelta

import numpy as np

from tests.support.activity import MODEL
from tests.support.chains import NOW, black_call, flat, make_chain
from volstream.calibration.fit import fit_snapshot
from volstream.calibration.prepare import take_snapshot
from volstream.filtering.settings import FilterSettings
from volstream.filtering.tracker import Tracker
from volstream.models.levy.vgsa import VGSA

SECOND, MINUTE, DAY, YEAR = (timedelta(seconds=each) for each in (1, 60, 86_400, 365 * 86_400))
FIXED = FilterSettings(renew_seconds=0)
SKEW = -0.8  # of the vol at the money, by log strike


def vgsa_at(activity, model=MODEL):
    """The same process, written so that today's activity is one."""
    sigma, nu, theta, kappa, eta, lambda_ = model[:6]
    root = math.sqrt(activity)
    return VGSA(sigma * root, nu / activity, theta * activity, kappa, eta / activity, lambda_ / root)


def vgsa_chains(path, model=MODEL, noise=0.3):
    """One chain after each step of the path, with weekly and four-weekly expiries that roll."""
    spots, elapsed = 100 * np.exp(np.cumsum(path.moves)), np.cumsum(path.years)
    for index, (spot, years, activity) in enumerate(zip(spots, elapsed, path.activity, strict=True)):
        shape, week = vgsa_at(activity, model), int(365 * years + 1) // 7
        days = [7 * (week + ahead) for ahead in (1, 2)] + [28 * (week // 4 + ahead) for ahead in (2, 4, 8)]

        def calls(forward, strikes, years, shape=shape):
            return shape.price(forward, strikes, years, "C")

        time = NOW + years * YEAR
        yield make_chain(calls, days, 61, spot, half_spread=0.01, noise=noise, seed=index, time=time)


def chain_at(after, spot=100.0, vol=0.2, days=(30, 91)):
    market = {"rate": 0.0, "dividend_yield": 0.0, "half_spread": 1e-3}
    return make_chain(flat(vol), days, 21, spot, time=NOW + after, **market)


def walk(vols, gap, seed=0):
    """The spot moves at `vols`, while the options stay at 20 %."""
    moves = np.asarray(vols) * math.sqrt(gap / YEAR) * np.random.default_rng(seed).standard_normal(len(vols))
    return [chain_at(index * gap, spot) for index, spot in enumerate(100 * np.exp(np.cumsum(moves)))]


def skewed_market(steps, gap, ssr, noise=0.0, vol_of_variance=1.0, seed=0):
    """Chains whose true vol moves by the `ssr` and by shocks of its own, and that vol after each step.

    The log variance of each chain is off by `noise`. The skew is that of SSVI with a fixed shape.
    """
    generator, years, spot, vol, chains, vols = np.random.default_rng(seed), gap / YEAR, 100.0, 0.2, [], []
    for step in range(steps):
        shown = vol * math.exp(0.5 * noise * generator.standard_normal())

        def calls(forward, strikes, years, shown=shown):
            k = -SKEW / shown / 0.3 * np.log(strikes / forward)
            return black_call(
                forward, strikes, years, shown * np.sqrt((1 - 0.6 * k + np.hypot(k - 0.6, 0.8)) / 2)
            )

        days = [int(step * gap / DAY) + ahead for ahead in (7, 31)]
        chains.append(make_chain(calls, days, 25, spot, 0.0, 0.0, 1e-3, time=NOW + step * gap))
        vols.append(vol)
        move, shock = math.sqrt(years) * generator.standard_normal(2) * (vol, 0.5 * vol_of_variance)
        spot, vol = spot * math.exp(move), vol * math.exp(shock + ssr * SKEW * move / vol)
    return chains, np.array(vols)


def last(chains, settings=FIXED):
    return list(follow(chains, settings))[-1]


def follow(chains, settings=None, tracker=None, prior=None):
    """Yields the tracker, its guidance and the fit after each chain."""
    settings = settings or FilterSettings()
    for chain in chains:
        snapshot = take_snapshot(chain)
        tracker, guidance = (tracker or Tracker.start(chain.underlying)).before_fit(snapshot, settings)
        prior = fit_snapshot(snapshot, prior=prior, guidance=guidance)
        tracker = tracker.after_fit(prior, settings)
        yield tracker, guidance, prior
