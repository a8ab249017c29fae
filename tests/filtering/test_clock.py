from datetime import date, timedelta

import numpy as np
import pytest

import volstream
from tests.support.sessions import DAY_VARIANCE, MOVE, RESULTS, dated, ordinary_variance, share_chain
from volstream.calibration.fit import snapshot_of
from volstream.filtering.settings import FilterSettings
from volstream.filtering.tracker import Tracker

SETTINGS = FilterSettings(renew_seconds=0)


def readings(spots, events=(), reference=None):
    tracker, fit = Tracker.start("ACME"), None
    for day, spot in spots.items():
        snapshot = snapshot_of(share_chain(day, spot=spot, events=events), reference)
        tracker, guidance = tracker.before_fit(snapshot, SETTINGS)
        fit = volstream.fit_snapshot(snapshot, prior=fit, guidance=guidance)
        tracker = Tracker.from_json(tracker.after_fit(fit, SETTINGS).to_json())
        yield tracker.reading


def test_known_earnings_gap_is_no_change_of_regime_and_a_sudden_one_is():
    spots = {RESULTS + timedelta(days=days): spot for days, spot in ((-1, 100.0), (0, 101.0), (1, 90.0))}
    *before, known = readings(spots, [(RESULTS, MOVE)], dated(RESULTS))
    *_, sudden = readings(spots)
    assert known.surprise < 2.2 < 5 < sudden.surprise
    assert known.high_regime_probability < 0.3 < sudden.high_regime_probability
    implied = [each.implied_variance for each in (*before, known)]
    assert implied == pytest.approx([DAY_VARIANCE * 260] * 3, rel=0.12)


def test_one_deviation_over_a_weekend_is_one_surprise():
    friday, monday = date(2026, 7, 10), date(2026, 7, 13)
    *_, last = readings({friday: 100.0, monday: 100 * np.exp(ordinary_variance(friday, monday) ** 0.5)})
    assert last.surprise == pytest.approx(1, abs=0.08)
