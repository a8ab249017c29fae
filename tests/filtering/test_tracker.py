import json
import math
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from tests.support.activity import MODEL, rmse, simulate
from tests.support.chains import NOW, flat, make_chain
from tests.support.real import deribit_crash
from tests.support.tracking import YEAR, follow, vgsa_chains
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.problem import Guidance
from volstream.errors import InputError
from volstream.filtering import renewal
from volstream.filtering.gaps import GapRatios
from volstream.filtering.settings import FilterSettings
from volstream.filtering.tracker import Tracker
from volstream.messages.codec import decode, encode
from volstream.messages.filter import FilterMessage

FIXED = FilterSettings(renew_seconds=0)
SECOND, MINUTE, DAY = timedelta(seconds=1), timedelta(minutes=1), timedelta(days=1)


def chain_at(after, spot=100.0, vol=0.2, days=(30, 91)):
    market = {"rate": 0.0, "dividend_yield": 0.0, "half_spread": 1e-3}
    return make_chain(flat(vol), days, 21, spot, time=NOW + after, **market)


def walk(vols, gap, seed=0):
    """The spot moves at `vols`, while the options stay at 20 %."""
    moves = np.asarray(vols) * math.sqrt(gap / YEAR) * np.random.default_rng(seed).standard_normal(len(vols))
    return [chain_at(index * gap, spot) for index, spot in enumerate(100 * np.exp(np.cumsum(moves)))]


def last(chains, settings=FIXED):
    return list(follow(chains, settings))[-1]


def test_first_surface_sets_the_level_and_waits_for_no_other_fit(monkeypatch):
    monkeypatch.setattr(renewal, "solve", lambda *_, **__: pytest.fail("the first surface waited for a fit"))
    tracker, guidance, _ = last([chain_at(0 * DAY, vol=0.3)], FilterSettings())
    reading = tracker.reading
    assert guidance == Guidance()
    assert reading.variance_low < 0.09 < reading.variance_high
    assert reading.gauges()["implied_short_vol"] == pytest.approx(0.3, abs=1e-3)
    assert (reading.log_return, reading.parameters_time, reading.signals) == (None, None, ())


def test_tracker_follows_a_simulated_market_and_renews_its_parameters():
    path = simulate(40, seed=4)
    readings = [tracker.reading for tracker, _, _ in follow(vgsa_chains(path))]
    truth = path.activity * (MODEL.sigma**2 + MODEL.theta**2 * MODEL.nu)
    assert rmse(np.log([each.variance for each in readings]), np.log(truth)) < 0.1
    assert [each.log_return for each in readings[1:]] == pytest.approx(path.moves[1:], abs=2e-4)
    assert readings[-1].parameters_time == readings[-1].time
    fitted = readings[-1].parameters["vgsa"]
    assert fitted["lambda"] == pytest.approx(MODEL.lambda_ * MODEL.sigma, rel=0.3)
    assert fitted["eta"] == pytest.approx(MODEL.sigma**2, rel=0.3)


def test_saved_state_resumes_bit_for_bit_at_every_step():
    chains = list(vgsa_chains(simulate(6, seed=5)))
    steps = list(follow(chains))
    for stop, (tracker, _, fit) in enumerate(steps[:-1], start=1):
        *_, (resumed, _, _) = follow(chains[stop:], tracker=Tracker.from_json(tracker.to_json()), prior=fit)
        assert resumed.to_json() == steps[-1][0].to_json()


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


def test_jump_in_implied_vol_is_followed_at_once():
    tracker, _, _ = last([chain_at(0 * DAY), chain_at(SECOND, 100.001), chain_at(2 * SECOND, 100.0, vol=0.3)])
    assert tracker.reading.variance == pytest.approx(0.09, rel=0.15)


def test_unchanged_forward_is_no_news_and_the_next_return_spans_the_wait():
    still = [chain_at(hour * 60 * MINUTE) for hour in range(5)]
    tracker, guidance, _ = last(still)
    assert (tracker.reading.log_return, guidance.variance_ratio) == (0, 1)
    moved, _, _ = last([*still, chain_at(240 * MINUTE + SECOND, 100.4)])
    assert moved.reading.surprise == pytest.approx(0.004 / (0.2 * math.sqrt(240 * MINUTE / YEAR)), rel=0.05)


def test_return_skips_an_expiry_that_has_gone_and_is_absent_if_all_have():
    first = chain_at(0 * DAY, days=(2, 30))
    assert last([first, chain_at(3 * DAY, 101.0)])[0].reading.log_return == pytest.approx(
        math.log(1.01), abs=1e-4
    )
    assert last([first, chain_at(40 * DAY, 101.0, days=(60, 91))])[0].reading.log_return is None


def test_repeated_snapshot_changes_nothing():
    chains = walk([0.2] * 3, MINUTE)
    tracker, _, _ = last(chains)
    for chain in chains:
        assert tracker.before_fit(take_snapshot(chain), FIXED)[0] is tracker
    assert last([*chains, chains[-1]])[0].reading.variance == tracker.reading.variance


@pytest.mark.parametrize("gap", [0.2 * SECOND, MINUTE])
def test_steady_gap_between_realised_and_implied_is_learned_and_raises_no_signal(gap):
    readings = [tracker.reading for tracker, _, _ in follow(walk([0.4] * 150, gap), FIXED)]
    assert not any(each.signals for each in readings)
    assert np.mean([each.surprise**2 for each in readings[50:]]) == pytest.approx(1, abs=0.35)
    assert readings[-1].variance == pytest.approx(0.04, rel=0.1)


def test_lasting_change_in_returns_is_not_learned_in_an_hour_but_is_in_a_day():
    gaps, minute, ratios = GapRatios(counts=(50.0,) * 5), MINUTE / YEAR, []
    for _ in range(1440):
        gaps = gaps.learn(minute, 4 / math.sqrt(gaps.ratio(minute)), in_burst=True)
        ratios.append(gaps.ratio(minute))
    assert ratios[60] < 1.3
    assert ratios[-1] > 16 / 3


def test_restart_with_another_particle_count_keeps_the_belief():
    chains = walk([0.2] * 4, MINUTE)
    tracker, _, fit = last(chains[:3])
    [(resized, _, _)] = follow(chains[3:], FilterSettings(particles=2000, renew_seconds=0), tracker, fit)
    assert resized.reading.particles == 2000
    assert resized.reading.variance == pytest.approx(tracker.reading.variance, rel=0.02)


def test_chain_too_thin_for_a_renewal_keeps_the_old_parameters():
    chains = [make_chain(flat(), (30,), np.array([95.0, 100, 105]), time=NOW + day * DAY) for day in range(3)]
    tracker, _, _ = last(chains, FilterSettings())
    assert tracker.reading.parameters_time is None
    assert tracker.reading.variance == pytest.approx(0.04, rel=0.15)


@pytest.mark.parametrize("is_next_morning", [False, True])
def test_underlyings_that_open_together_renew_at_different_moments_of_the_first_minute(is_next_morning):
    evening, _, _ = last([chain_at(n * MINUTE) for n in range(4)], FilterSettings())
    chain, due_after = chain_at(DAY), []
    for name in (f"U{n}" for n in range(40)):
        before = evening.changed(underlying=name) if is_next_morning else None
        [(tracker, _, _)] = follow([replace(chain, underlying=name)], FilterSettings(), before)
        assert tracker.reading.parameters_time != chain.time
        source = tracker.belief.parameters.vgsa
        due_after.append(next(s for s in range(61) if source.is_due(tracker.micros + s * 10**6, 900)))
    assert np.histogram(due_after, bins=6, range=(0, 60))[0].max() <= 14


def test_renewal_put_off_in_the_morning_is_not_put_off_again():
    times = [*(n * MINUTE for n in range(4)), DAY, 2 * DAY, 3 * DAY]
    *_, morning, second, third = (
        each.reading for each, _, _ in follow(map(chain_at, times), FilterSettings())
    )
    assert morning.parameters_time < morning.time
    assert (second.parameters_time, third.parameters_time) == (second.time, third.time)


def test_each_underlying_has_its_own_random_numbers():
    chain = chain_at(0 * DAY)
    bands = [last([replace(chain, underlying=name)])[0].reading.variance_low for name in ("A", "B", "A")]
    assert bands[0] == bands[2] != bands[1]


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("version", 2),
        ("belief.joint.variances", "AAAA"),
        ("belief.joint.log_weights", "AAAAAAAAAAA="),
        ("belief.parameters.variance.kappa", 0),
        ("belief.gaps.ratios", [1.0]),
        ("forwards.logs", "AAAAAAAAAAA="),
    ],
)
def test_damaged_state_is_refused_with_its_place(place, value):
    state = part = json.loads(last([chain_at(0 * DAY)])[0].to_json())
    *parents, name = place.split(".")
    for parent in parents:
        part = part[parent]
    part[name] = value
    with pytest.raises(InputError, match=place.split(".")[0]):
        Tracker.from_json(json.dumps(state))


def test_filter_rises_with_a_real_crash_and_its_message_reads_back():
    readings = [tracker.reading for tracker, _, _ in follow(deribit_crash())]
    assert max(each.variance for each in readings) > 2 * readings[0].variance
    worst = max(readings, key=lambda each: each.implied_variance)
    assert [signal.name for signal in worst.signals] == ["high_regime"]
    assert not any(each.signals for each in readings[:5])
    for reading in readings:
        assert reading.variance == pytest.approx(reading.implied_variance, rel=0.35)
        message = FilterMessage.of(reading, "lvg", NOW)
        assert decode(FilterMessage, encode(message)) == message
