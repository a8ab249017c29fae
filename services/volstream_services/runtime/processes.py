"""Child processes that do not outlive their parent, signals, and free ports on loopback."""

import ctypes
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

LOOPBACK = "127.0.0.1"
VOLSTREAM = (sys.executable, "-m", "volstream_services")

_PR_SET_PDEATHSIG = 1
_ports_given: set[int] = set()


def port_is_free(port: int) -> bool:
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


def free_port() -> int:
    """One below the range of outgoing connections, which could take it before its server starts."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        if port not in _ports_given and port_is_free(port):
            _ports_given.add(port)
            return port


def spawn(
    command: Sequence[str], log: Path, environment: Mapping[str, str] | None = None
) -> subprocess.Popen[bytes]:
    """The child has its own session, so that Ctrl-C reaches only the parent, which stops things in order."""
    with log.open("wb") as output:
        return subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            preexec_fn=_die_with_parent(),
        )


def _die_with_parent() -> Callable[[], object] | None:
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))


def stop_all(processes: Sequence[subprocess.Popen[bytes]], grace_seconds: float) -> None:
    deadline = time.monotonic() + grace_seconds
    for process in processes:
        process.terminate()
    for process in processes:
        try:
            process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


class _Stop(threading.Event):
    """A signal handler runs on the main thread, which may be holding the event's lock just then."""

    asked = False
    abandonable = False

    def on_signal(self, number: int, _frame: object) -> None:
        if self.asked and self.abandonable and number == signal.SIGINT:
            os._exit(128 + number)
        self.asked = True
        threading.Thread(target=self.set).start()

    def is_set(self) -> bool:
        return self.asked or super().is_set()


@contextmanager
def stop_on_signals(*, abandonable: bool = False) -> Iterator[threading.Event]:
    """An event that SIGTERM, Ctrl-C or a closed terminal sets. Signals that `nohup` ignores stay ignored.

    If the work is `abandonable`, a second Ctrl-C ends the process at once.
    """
    stop = _Stop()
    stop.abandonable = abandonable
    numbers = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, stop.on_signal) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
