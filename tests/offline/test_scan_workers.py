import signal
import subprocess
import sys
from contextlib import closing

import psutil
import pytest

from tests.support.tasks import DiesOnArrival, own_pid, square_or_die
from tests.support.waiting import wait_until
from volstream.errors import VolstreamError
from volstream_services.offline.scan.workers import Death, in_workers, usable_cores


@pytest.mark.parametrize("count", [1, 3])
def test_worker_that_dies_costs_only_the_task_that_it_held(count):
    assert dict(in_workers(square_or_die, range(8), count)) == {n: n**2 for n in range(8)} | {
        3: Death("was killed, perhaps for lack of memory"),
        5: Death("ended with status 7"),
    }


def test_worker_that_cannot_start_is_an_error_and_not_a_death_for_each_task():
    with pytest.raises(VolstreamError, match="could not start: it ended with status 9"):
        list(in_workers(DiesOnArrival(), range(1000), 2))


def test_closing_early_ends_the_workers():
    with closing(in_workers(own_pid, range(100), 2)) as results:
        _, pid = next(results)
        assert pid in {child.pid for child in psutil.Process().children()}
    assert not psutil.pid_exists(pid)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_workers_in_the_middle_of_long_tasks_end_with_their_parent(number):
    code = """
import signal, time
from volstream_services.offline.scan.workers import in_workers
signal.signal(signal.SIGINT, signal.default_int_handler)
for task, _ in in_workers(time.sleep, [0, 600, 0, 600, 600], 2):
    print(task, flush=True)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as parent:
        assert [parent.stdout.readline() for _ in range(2)] == [b"0\n"] * 2
        workers = psutil.Process(parent.pid).children()
        parent.send_signal(number)
    assert len(workers) == 2
    wait_until(lambda: not any(map(_is_alive, workers)), "the workers to end")


def _is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_container_s_cpu_limit_bounds_the_default_number_of_workers(tmp_path):
    limit, unlimited = tmp_path / "cpu.max", usable_cores(tmp_path / "absent")
    for text, cores in {"50000 100000": 1, "max 100000": unlimited, "900000000 100000": unlimited}.items():
        limit.write_text(text)
        assert usable_cores(limit) == cores
