"""Option markets with a known variance, and a tracker driven through them as the calibrator drives it."""

import math
from datetime import timedelta

import numpy as np

from tests.support.activity import MODEL
from tests.support.chains import NOW, make_chain
from volstream.calibration.fit import fit_snapshot
from volstream.calibration.prepare import take_snapshot
from volstream.filtering.settings import FilterSettings
from volstream.filtering.tracker import Tracker
from volstream.models.levy.vgsa import VGSA

YEAR = timedelta(days=365)


def vgsa_at(activity, model=MODEL):
    """The same process, written so that today's activity is one."""
    sigma, nu, theta, kappa, eta, lambda_ = model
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


def follow(chains, settings=None, tracker=None, prior=None):
    """Yields the tracker, its guidance and the fit after each chain."""
    settings = settings or FilterSettings()
    for chain in chains:
        snapshot = take_snapshot(chain)
        tracker, guidance = (tracker or Tracker.start(chain.underlying)).before_fit(snapshot, settings)
        prior = fit_snapshot(snapshot, prior=prior, guidance=guidance)
        tracker = tracker.after_fit(prior, settings)
        yield tracker, guidance, prior
