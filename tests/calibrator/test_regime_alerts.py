import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pytest

from tests.support.calibrator import Calibrator
from tests.support.chains import NOW, make_chain
from tests.support.data import ROOT
from volstream.market.book import Book
from volstream_services.feed.simulator import MarketSettings, simulate
from volstream_services.runtime.stage import Topic

MINUTE = timedelta(minutes=1)
TRADING_MINUTES = 252 * 390
WARM_UP = """
import gc
from datetime import timedelta
from numba.core.dispatcher import Dispatcher
from tests.support.calibrator import Calibrator
from tests.support.chains import NOW, make_chain

def loaded():
    kernels = [each for each in gc.get_objects() if type(each) in Dispatcher.__subclasses__()]
    names = ("volstream.filtering", "volstream.numerics.fourier")
    ours = [each for each in kernels if each.py_func.__module__.startswith(names)]
    return {(each.py_func.__name__, types) for each in ours for types in each.signatures}

calibrator = Calibrator()
calibrator.stage.warm_up()
before = loaded()
calibrator.take_all(make_chain(time=NOW + timedelta(seconds=seconds)) for seconds in (0, 61, 66, 71))
parameters = calibrator.state.tracker.belief.parameters
assert parameters.vgsa.fitted_micros and parameters.markov.fitted_micros
assert before and loaded() == before, loaded() - before
"""


def regime_alerts(calibrator):
    return [each for each in calibrator.messages(Topic.ALERTS) if each["kind"] == "regime"]


def test_burst_of_returns_that_options_ignore_opens_alerts_in_minutes_and_calm_closes_them():
    vols = np.repeat([0.2, 0.8, 0.2], [50, 100, 50])
    moves = vols * np.random.default_rng(1).standard_normal(len(vols)) / np.sqrt(TRADING_MINUTES)
    calibrator = Calibrator().take_all(
        make_chain(days=(7, 30), strikes=15, spot=spot, time=NOW + minute * MINUTE)
        for minute, spot in enumerate(100 * np.exp(np.cumsum(moves)))
    )
    alerts = [each for each in regime_alerts(calibrator) if each["state"] != "update"]
    for signal, latest in (("high_regime", 75), ("returns_above_options", 110)):
        opened, closed = (each for each in alerts if each["signal"] == signal)
        assert (opened["state"], closed["state"], closed["id"]) == ("open", "close", opened["id"])
        began, ended = ((datetime.fromisoformat(each["time"]) - NOW) / MINUTE for each in (opened, closed))
        assert 50 <= began <= latest
        assert ended >= 150
    assert len(alerts) == 4


@pytest.mark.parametrize(("seconds", "steps"), [(1, 700), (60, 100)])
def test_ordinary_simulated_market_raises_no_regime_alert(seconds, steps):
    calibrator, book = Calibrator("SIM"), Book.empty("SIM")
    for moment in simulate(MarketSettings(expiries=6, strikes=40, seed=1, step_seconds=seconds), steps):
        book = book.apply(moment.update)
        calibrator.take(book.chain())
    assert calibrator.state.tracker.belief.is_settled
    assert regime_alerts(calibrator) == []


def test_warm_up_loads_every_kernel_that_the_filter_and_its_renewals_need():
    done = subprocess.run([sys.executable, "-c", WARM_UP], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
