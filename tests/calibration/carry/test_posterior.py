from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from volstream.calibration.carry.model import REGIMES, Model, Rates, Schedule
from volstream.calibration.carry.posterior import FREEDOM, Rows, solve
from volstream.calibration.carry.premiums import Premiums

YEARS = np.array([0.05, 0.2, 0.5, 1.1])
SCHEDULE = Schedule(np.array([0.1, 0.6]), np.full(2, 0.8), np.full(2, 0.5), np.full(2, 0.1))
MODEL = Model(YEARS, YEARS, 100.0, Rates(np.full(4, 0.04), 0.01, 0.004), 0, SCHEDULE)


class Linear(NamedTuple):
    observed: np.ndarray
    slopes: np.ndarray
    noise: np.ndarray
    expiries: np.ndarray

    def rows(self, model, unknowns):
        residuals = self.observed - self.slopes @ unknowns
        return Rows(residuals, self.slopes, self.noise, self.expiries, 0 * self.noise, self.noise)


def test_posterior_of_linear_evidence_is_the_dense_normal_one():
    model, random = replace(MODEL, regimes=REGIMES[2:3]), np.random.default_rng(1)
    mean, factor = model.usual(), model.beliefs[1]
    prior = factor @ factor.T
    prior[model.borrow_at, model.borrow_at] = np.linalg.inv(model.borrows.precisions[0])
    expiries, noise = np.arange(4).repeat(5), random.uniform(0.01, 0.02, 20)
    slopes = random.normal(size=(20, model.size))
    slopes[:, model.borrow_at] *= np.eye(4)[expiries]
    truth = random.multivariate_normal(mean, 1e-6 * prior)  # so near that Student's weights are level
    posterior = solve(model, [Linear(slopes @ truth, slopes, noise, expiries)], mean, steps=2)
    variances = np.diag(noise**2 * FREEDOM / (FREEDOM + 1))
    spread = slopes @ prior @ slopes.T + variances
    gain = prior @ slopes.T @ np.linalg.inv(spread)
    assert posterior.unknowns - mean == pytest.approx(gain @ slopes @ (truth - mean), rel=1e-4, abs=1e-10)
    assert posterior.covariance() == pytest.approx(prior - gain @ slopes @ prior, rel=1e-4, abs=1e-10)
    peaks = multivariate_normal(cov=variances).logpdf(0) - multivariate_normal(cov=spread).logpdf(0)
    assert posterior.cost == pytest.approx(peaks - np.log(REGIMES[2].chance), abs=1e-3)


@pytest.mark.parametrize("move", [1e-4, 0.05])
def test_kept_slopes_of_premiums_stay_close_to_fresh_ones(move):
    contracts = np.arange(4).repeat(2), np.tile([110.0, 90.0], 4), np.tile([False, True], 4)
    deviations, used, unknowns = 0.25 * np.sqrt(YEARS).repeat(2), Premiums(*contracts), MODEL.usual()
    used.with_slopes(MODEL, unknowns, deviations)
    moved = unknowns + move * np.eye(MODEL.size)[0]
    kept, fresh = (each.with_slopes(MODEL, moved, deviations) for each in (used, Premiums(*contracts)))
    assert (kept[0] == fresh[0]).all()
    assert kept[1] == pytest.approx(fresh[1], abs=0.01 * np.abs(fresh[1]).max())
