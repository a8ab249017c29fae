from dataclasses import replace

import numpy as np
import pytest

from tests.support.activity import (
    DAY,
    LEVERAGED,
    MODEL,
    best_ewma_error,
    coverage,
    grid_track,
    particle_track,
    rmse,
    simulate,
)
from volstream.filtering.activity import Observation
from volstream.filtering.particles import Cloud, step


@pytest.mark.parametrize("options", [False, True])
def test_filter_agrees_with_a_dense_grid_within_monte_carlo_error(options):
    path = simulate(250, seed=1, years=np.tile([1, 1, 1, 1, 3], 50) / 365)
    exact = grid_track(path, options=options, nodes=300)
    runs = [particle_track(path, seed, options=options) for seed in range(12)]
    totals, means = np.array([run.log_likelihood for run in runs]), np.array([run.means for run in runs])
    assert abs(totals.mean() - exact.log_likelihood) < 3 * totals.std(ddof=1) / np.sqrt(len(runs))
    assert totals.std() < 0.5
    error_of_one_run = np.sqrt(means.var(axis=0, ddof=1).mean())
    assert rmse(means.mean(axis=0), exact.means) < error_of_one_run < 0.03


def test_band_covers_the_truth_and_tracking_beats_ewma_and_gains_from_options():
    path = simulate(5000, seed=2)
    alone, joint = (
        particle_track(path, 0, particles=400, options=each, bands=True) for each in (False, True)
    )
    assert 0.85 < coverage(alone, path) < 0.95
    assert 0.85 < coverage(joint, path) < 0.95
    assert rmse(alone.means, path.activity) < best_ewma_error(path)
    assert rmse(joint.means, path.activity) < 0.5 * rmse(alone.means, path.activity)


def test_filter_recovers_from_zero_returns_a_long_weekend_and_a_gap_of_twenty_per_cent():
    calm = simulate(400, seed=3)
    moves, years = calm.moves.copy(), calm.years.copy()
    moves[20:30], years[40], moves[60], years[61], moves[61] = 0.0, 4 / 365, np.log(0.8), 0.2 / 3.15e7, 0.2
    shaken = particle_track(replace(calm, moves=moves, years=years), 0)
    assert np.isfinite(shaken.log_likelihood)
    assert shaken.means[29] < 0.9 * shaken.means[19]
    assert shaken.means[60] < 20 * shaken.means[59]
    assert shaken.means[60] > 1.5 * shaken.means[59]
    assert shaken.means[-50:] == pytest.approx(particle_track(calm, 0).means[-50:], rel=0.15)


def test_move_parts_the_copies_that_resampling_made():
    generator = np.random.default_rng(0)
    cloud = Cloud.around(1.0, 0.5, 1000, generator)
    filtered = step(cloud, MODEL, Observation(DAY, implied=1.5), generator)
    assert filtered.effective_sample_size < 400
    assert len(np.unique(filtered.cloud.activity)) > 900
    assert filtered.cloud.mean() == pytest.approx(filtered.mean, rel=0.01)


def test_any_observation_leaves_a_proper_cloud():
    generator = np.random.default_rng(0)
    cloud = Cloud.around(1.0, 0.5, 100, generator)
    varied = 0
    for _ in range(1000):
        years, size, noise, implied, lambda_ = 10 ** generator.uniform(
            [-9, -8, -7, -3, -2], [1, 1, -2, 2, 1.3]
        )
        seen = Observation(
            years, size * generator.integers(-1, 2), years, noise, implied * generator.integers(2)
        )
        filtered = step(
            cloud,
            MODEL._replace(lambda_=float(lambda_), rho=generator.uniform(-0.99, 0.99)),
            Observation(*map(float, seen)),
            generator,
        )
        cloud = filtered.cloud
        varied += len(np.unique(cloud.activity)) > 50
        assert np.isfinite(filtered.log_likelihood)
        assert cloud.activity.min() > 0
        assert np.exp(cloud.log_weights).sum() == pytest.approx(1)
    assert varied > 300


def test_leverage_predicts_and_tracks_better_where_there_is_some_and_its_band_holds():
    path = simulate(3000, seed=4, model=LEVERAGED)
    aware, blind = (
        particle_track(path, 0, model, particles=300, bands=True)
        for model in (LEVERAGED, LEVERAGED._replace(rho=0.0))
    )
    assert aware.log_likelihood > blind.log_likelihood + 20
    assert rmse(aware.means, path.activity) < 0.9 * rmse(blind.means, path.activity)
    assert 0.85 < coverage(aware, path) < 0.95
