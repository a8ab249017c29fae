"""What the filter infers. `test_copy.py` checks that a copy of its observation fails each of these."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.special import gammaln

from tests.support.activity import HORIZON, MODEL, mean_ahead, rmse, simulate
from tests.support.chains import NOW
from tests.support.real import deribit_crash
from tests.support.tracking import (
    DAY,
    FIXED,
    MINUTE,
    SECOND,
    SKEW,
    YEAR,
    chain_at,
    follow,
    last,
    skewed_market,
    vgsa_chains,
    walk,
)
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.problem import Guidance
from volstream.filtering.settings import FilterSettings
from volstream.filtering.tracker import Tracker
from volstream.messages.codec import decode, encode
from volstream.messages.filter import FilterMessage


def test_tracker_follows_a_simulated_market_and_renews_its_parameters():
    path = simulate(40, seed=4)
    readings = [tracker.reading for tracker, _, _ in follow(vgsa_chains(path))]
    truth = path.activity * (MODEL.sigma**2 + MODEL.theta**2 * MODEL.nu)
    # The filter's scale is the variance at the money, which a gamma clock lowers by this factor.
    shape = mean_ahead(MODEL, path.activity) * HORIZON / MODEL.nu
    truth *= np.exp(2 * (gammaln(shape + 0.5) - gammaln(shape))) / shape
    filtered, copied = (
        rmse(np.log([getattr(each, name) for each in readings]), np.log(truth))
        for name in ("variance", "implied_variance")
    )
    assert filtered < 0.6 * copied
    assert [each.log_return for each in readings[1:]] == pytest.approx(path.moves[1:], abs=2e-4)
    assert readings[-1].parameters_time == readings[-1].time
    fitted = readings[-1].parameters["vgsa"]
    assert fitted["lambda"] == pytest.approx(MODEL.lambda_ * MODEL.sigma, rel=0.3)
    assert fitted["eta"] == pytest.approx(MODEL.sigma**2, rel=0.3)


def test_crash_raises_and_loosens_the_prior_and_a_quiet_day_does_not():
    tracker, _, _ = last([chain_at(0 * DAY)])
    _, quiet = tracker.before_fit(take_snapshot(chain_at(DAY, 100.1)))
    _, crash = tracker.before_fit(take_snapshot(chain_at(DAY, 80.0)))
    _, unguided = tracker.before_fit(take_snapshot(chain_at(DAY, 80.0)), FilterSettings(guide=False))
    assert (quiet.looseness, unguided) == (1, Guidance())
    assert quiet.variance_ratio == pytest.approx(1, abs=0.03)
    assert crash.variance_ratio > 1.05
    assert crash.looseness > 50


def test_guidance_outlasts_a_failed_fit_and_ends_with_a_good_one():
    tracker, _, fit = last([chain_at(0 * DAY)])
    failed, first = tracker.before_fit(take_snapshot(chain_at(DAY, 90.0)), FIXED)
    later = [chain_at(DAY + SECOND, 90.001), chain_at(DAY + 2 * SECOND, 90.002)]
    (_, second, _), (_, third, _) = follow(later, FIXED, Tracker.from_json(failed.to_json()), fit)
    assert second.looseness == first.looseness > 10
    assert second.variance_ratio == pytest.approx(first.variance_ratio, rel=0.01)
    assert third.looseness == 1


def test_jump_in_implied_vol_is_followed_at_once_and_a_flicker_is_not():
    chains = [chain_at(0 * DAY), chain_at(SECOND, 100.001), chain_at(2 * SECOND, 100.0, vol=0.3)]
    assert last([*chains[:2], chain_at(2 * SECOND, 100.0, vol=0.203)])[0].reading.variance < 0.2025**2
    tracker, _, _ = last(chains)
    assert tracker.reading.variance == pytest.approx(0.09, rel=0.15)


@pytest.mark.parametrize("gap", [0.2 * SECOND, MINUTE])
def test_steady_gap_between_realised_and_implied_is_learned_and_raises_no_signal(gap):
    readings = [tracker.reading for tracker, _, _ in follow(walk([0.4] * 150, gap), FIXED)]
    assert not any(each.signals for each in readings)
    assert np.mean([each.surprise**2 for each in readings[50:]]) == pytest.approx(1, abs=0.35)
    assert readings[-1].variance == pytest.approx(0.04, rel=0.1)


def test_filter_foresees_a_real_crash_from_its_returns_and_its_message_reads_back():
    steps = list(follow(deribit_crash()))
    readings, foreseen = [tracker.reading for tracker, _, _ in steps], []
    for (tracker, _, _), (_, _, fit) in pairwise(steps):
        belief = tracker.before_fit(fit.snapshot)[0].belief
        foreseen.append(belief.dynamics.implied(belief.pending.expected, belief.horizon))
    seen = np.log([each.implied_variance for each in readings])
    assert rmse(np.log(foreseen), seen[1:]) < 0.9 * rmse(seen[:-1], seen[1:])
    assert max(each.variance for each in readings) > 2 * readings[0].variance
    worst = max(readings, key=lambda each: each.implied_variance)
    assert [signal.name for signal in worst.signals] == ["high_regime"]
    assert not any(each.signals for each in readings[:5])
    for reading in readings:
        assert reading.variance == pytest.approx(reading.implied_variance, rel=0.35)
        message = FilterMessage.of(reading, "lvg", NOW)
        assert decode(FilterMessage, encode(message)) == message


def test_noisy_surfaces_are_smoothed_and_clean_ones_are_not_lagged():
    errors = {}
    for noise in (0.1, 0.0):
        chains, vols = skewed_market(160, 30 * MINUTE, ssr=1.0, noise=noise)
        readings = [tracker.reading for tracker, _, _ in follow(chains, FIXED)][60:]
        errors[noise] = [
            rmse(np.log([getattr(each, name) for each in readings]), 2 * np.log(vols[60:]))
            for name in ("variance", "implied_variance")
        ]
        assert errors[noise][0] < (0.6 * errors[noise][1] if noise else 0.02)


@pytest.mark.parametrize("spot", [98.0, 102.0])
def test_return_moves_the_variance_against_itself_before_any_surface_and_not_without_leverage(spot):
    chains, _ = skewed_market(1, DAY, ssr=1.0)
    later = take_snapshot(chain_at(DAY, spot, days=(7, 31)))
    for settings, slope in ((FIXED, 2 * SKEW / 0.2), (FilterSettings(leverage=False), 0.0)):
        tracker, _, _ = last(chains, settings)
        assert (tracker.reading.parameters["vgsa"]["rho"] < -0.3) == settings.leverage
        moved, guidance = tracker.before_fit(later, settings)
        change = moved.belief.pending.expected / tracker.reading.variance - 1
        assert change == pytest.approx(slope * math.log(spot / 100), abs=0.05)
        assert guidance.variance_ratio == pytest.approx(1, abs=0.05)  # advancing the prior does the rest


def test_forecasts_beat_the_last_noisy_surface_and_their_bands_hold():
    chains, _ = skewed_market(200, 30 * MINUTE, ssr=1.0, noise=0.1, seed=1)
    trackers = [tracker for tracker, _, _ in follow(chains, FIXED)][40:]
    seen = np.array([each.reading.implied_variance for each in trackers])
    ahead = [each.forecast(30 * MINUTE / YEAR) for each in trackers[:-1]]
    assert (
        rmse(np.log([x.implied_variance for x in ahead]), np.log(seen[1:]))
        < 0.9 * np.diff(np.log(seen)).std()
    )
    assert (
        0.84
        < np.mean([x.implied_low < y < x.implied_high for x, y in zip(ahead, seen[1:], strict=True)])
        < 0.97
    )
    day, week = (trackers[-1].reading.forecasts[name] for name in ("day", "week"))
    assert (day.years, week.years) == pytest.approx((1 / 365, 7 / 365))
    assert week.variance_low < day.variance_low < day.variance < day.variance_high < week.variance_high
