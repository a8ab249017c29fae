"""What surrounds the filter: its returns, renewals, learned ratios and saved state."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from tests.support.activity import simulate
from tests.support.chains import NOW, flat, make_chain
from tests.support.tracking import (
    DAY,
    FIXED,
    MINUTE,
    SECOND,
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
from volstream.errors import InputError
from volstream.filtering import renewal
from volstream.filtering.gaps import GapRatios
from volstream.filtering.settings import FilterSettings
from volstream.filtering.tracker import Tracker


def test_first_surface_sets_the_level_and_waits_for_no_other_fit(monkeypatch):
    monkeypatch.setattr(renewal, "solve", lambda *_, **__: pytest.fail("the first surface waited for a fit"))
    tracker, guidance, _ = last([chain_at(0 * DAY, vol=0.3)], FilterSettings())
    reading = tracker.reading
    assert guidance == Guidance()
    assert reading.variance_low < 0.09 < reading.variance_high
    assert reading.gauges()["implied_short_vol"] == pytest.approx(0.3, abs=1e-3)
    assert (reading.log_return, reading.parameters_time, reading.signals) == (None, None, ())


def test_saved_state_resumes_bit_for_bit_at_every_step():
    chains = list(vgsa_chains(simulate(6, seed=5)))
    steps = list(follow(chains))
    for stop, (tracker, _, fit) in enumerate(steps[:-1], start=1):
        *_, (resumed, _, _) = follow(chains[stop:], tracker=Tracker.from_json(tracker.to_json()), prior=fit)
        assert resumed.to_json() == steps[-1][0].to_json()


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


@pytest.mark.parametrize("ssr", [0.0, 1.0, 2.0])
def test_ssr_is_learned_part_of_the_way_and_reaches_the_surface(ssr):
    steps = list(follow(skewed_market(80, 30 * MINUTE, ssr, seed=2)[0], FIXED))
    assert steps[3][0].reading.ssr == pytest.approx(1, abs=0.1)
    (before, _, _), (tracker, guidance, fit) = steps[-2:]
    assert tracker.reading.ssr - 1 == pytest.approx(0.5 * (ssr - 1), abs=0.25 if ssr != 1 else 0.1)
    assert fit.surface.ssr == guidance.ssr == before.reading.ssr


def test_state_from_before_leverage_has_none_until_its_next_surface():
    chains, _ = skewed_market(3, DAY, 1.0)
    tracker, _, fit = last(chains[:2])
    state = json.loads(tracker.to_json())
    del state["ssr"], state["reading"]["ssr"], state["reading"]["forecasts"]
    for name in ("leverage", "horizon", "noise", "record"):
        del state["belief"][name]
    del state["belief"]["parameters"]["variance"]["rho"]
    old = Tracker.from_json(json.dumps(state))
    assert old.belief.dynamics == old.belief.parameters.variance and old.belief.dynamics.rho == 0
    [(resumed, _, _)] = follow(chains[2:], FIXED, old, fit)
    assert resumed.reading.parameters["vgsa"]["rho"] < -0.3


def test_forecast_needs_a_surface_and_a_horizon():
    with pytest.raises(InputError, match="until it has seen a surface"):
        Tracker.start("A").forecast(0.1)
    with pytest.raises(InputError, match="years"):
        last([chain_at(0 * DAY)])[0].forecast(-1)
