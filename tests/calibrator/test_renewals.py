from datetime import timedelta

from tests.support.calibrator import Calibrator
from tests.support.chains import NOW, make_chain
from volstream.filtering import renewal
from volstream_services.runtime.stage import Topic

CHAINS = [make_chain(time=NOW + timedelta(seconds=each)) for each in (0, 61, 62, 67, 68, 73)]


def do_chores(calibrator):
    while chore := calibrator.stage.chore():
        chore()


def test_no_step_fits_a_renewal_when_there_is_idle_time_between_steps(monkeypatch):
    calibrator, solve, fits = Calibrator(), renewal.solve, []
    monkeypatch.setattr(renewal, "solve", lambda *args, **kw: fits.append(args[0]) or solve(*args, **kw))
    for chain in CHAINS:
        before = len(fits)
        calibrator.take(chain)
        assert len(fits) == before
        do_chores(calibrator)
    assert fits == ["vgsa", "vg-markov"]
    times = [each["parameters_time"] for each in calibrator.messages(Topic.FILTER)]
    assert [each is not None for each in times] == [False, False, False, True, True, True]


def test_idle_time_and_resumption_change_no_result():
    idle, busy, resumed = Calibrator(), Calibrator().take_all(CHAINS), Calibrator()
    for chain in CHAINS:
        idle.take(chain)
        do_chores(idle)
        resumed.take(chain)
        resumed.state = resumed.stage.load(resumed.stage.save(resumed.state))
    assert idle.outputs == busy.outputs == resumed.outputs
