"""`volstream demo`, as a process."""

import re
import signal
import subprocess
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest

from tests.support.deribit import Venue, crash_tickers
from tests.support.pipeline import Pipeline
from tests.support.venues.coins import Okx
from tests.support.waiting import wait_until
from volstream_services.runtime.processes import VOLSTREAM


@pytest.fixture
def outside(tmp_path, monkeypatch):
    """The demo brings its own broker, whatever the variables say, and its own temporary folder."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with Pipeline("127.0.0.1:1", tmp_path) as pipeline:
        yield pipeline


def survivors(processes):
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            alive += [process] if process.status() != psutil.STATUS_ZOMBIE else []
    return alive


def test_simulated_demo_is_labelled_serves_its_dashboard_and_leaves_nothing_after_ctrl_c(outside, tmp_path):
    demo = outside.start("demo", feed__expiries=5, feed__strikes=30)

    def shown(pattern):
        assert demo.popen.poll() is None, demo.log()
        return re.search(pattern, demo.log())

    wait_until(lambda: shown(r"SIM SIMULATED .*: surface \d+, 5 expiries"), "a surface")
    address = wait_until(lambda: shown(r"Dashboard: (http://127\.0\.0\.1:\d+)"), "the dashboard")[1]
    assert build_opener(ProxyHandler({})).open(address).status == 200
    children = psutil.Process(demo.pid).children(recursive=True)
    assert len(children) >= 5

    demo.popen.send_signal(signal.SIGINT)
    assert demo.popen.wait() == 0
    assert not survivors(children)
    assert not list(tmp_path.glob("volstream-demo-*"))
    assert "Traceback" not in demo.log()
    assert "\x1b" not in demo.log()


def test_demo_of_a_file_passes_on_its_options_and_ends_after_its_duration(outside, tmp_path):
    simulate = [
        *VOLSTREAM,
        "feed",
        "simulate",
        "--expiries=4",
        "--strikes=20",
        "--underlying=[red]X",
        "--out=-",
    ]
    path = tmp_path / "my quotes.csv"
    path.write_text(subprocess.check_output(simulate, text=True).replace(",bid,", ",odd,", 1))
    result = outside.run("demo", path, "--column", "bid=odd", "--duration", 0.5)
    assert result.returncode == 0, result.stderr
    assert "a replay of my quotes.csv" in result.stdout
    assert re.search(r"\[red\]X SIMULATED +2026-01-05 15:00:00", result.stdout)


def test_live_demo_follows_two_local_venues_and_stops_on_sigterm(outside):
    with Venue(crash_tickers(0)) as venue, Okx() as okx:
        urls = {"feed__deribit_url": venue.url, "feed__okx_url": okx.url, "feed__okx_rest_url": okx.rest_url}
        demo = outside.start("demo", "--live", "deribit:BTC", "--live", "okx:BTC", **urls)
        for line in (r"^BTC .*: surface", r"^BTC\.okx .*: surface"):
            wait_until(lambda line=line: re.search(line, demo.log(), re.M) or demo.popen.poll(), "a surface")
        children = psutil.Process(demo.pid).children(recursive=True)
        assert demo.stop() == 0, demo.log()
    assert "SIMULATED" not in demo.log()
    assert not survivors(children)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["no-such-file.csv"], "no-such-file.csv"),
        (["--live", "cboe:SPX"], "deribit:BTC"),
        (["--speed=x"], "speed"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(outside, arguments, words):
    result = outside.run("demo", *arguments)
    assert (result.returncode, result.stdout) == (1, "")
    (line,) = result.stderr.splitlines()
    assert words in line
