from collections import Counter

import pytest

from volstream_services.runtime.runner.holdings import Lane, Partition
from volstream_services.runtime.runner.line import Line
from volstream_services.runtime.settings import Settings

HELD = Partition(0, 0, 0)


def lanes(names):
    return [Lane(name, None, -1, 0, 0) for name in names]


def turns(line, count):
    """Every lane always has more, and claims to have waited for ever."""
    for turn in range(1, count + 1):
        lane, _ = line.next()
        line.served(lane, 100 + turn, 0.01)
        line.join(lane, HELD, 0)
        yield lane.underlying


def test_longest_wait_goes_first_and_a_newer_record_does_not_cost_its_place():
    line, (a, b, c) = Line(), lanes("ABC")
    for lane, since in ((a, 3), (b, 1), (c, 2), (b, 9)):
        line.join(lane, HELD, since)
    assert "".join(turns(line, 6)) == "BCABCA"


def test_named_underlyings_go_first_and_leave_the_others_a_fifth_of_the_time():
    line = Line(["Y", "Z"])
    for since, lane in enumerate(lanes("ABCDYZ")):
        line.join(lane, HELD, since)
    order = list(turns(line, 2000))
    assert order[:4] == ["Y", "Z", "Y", "Z"]
    assert Counter(order) == pytest.approx(dict.fromkeys("ABCD", 100) | dict.fromkeys("YZ", 800), abs=5)


@pytest.mark.parametrize("text", ["SPX, BTC.okx", '["SPX", "BTC.okx"]'])
def test_names_come_from_a_variable(monkeypatch, text):
    monkeypatch.setenv("VOLSTREAM_FIRST_UNDERLYINGS", text)
    assert Settings().first_underlyings == ("SPX", "BTC.okx")
