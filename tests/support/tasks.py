"""Work for a scan's workers, which must be able to import it."""

import os
import signal
from dataclasses import dataclass

from volstream_services.offline.scan.fitting import Fitter


def square_or_die(number):
    if number == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    if number == 5:
        os._exit(7)
    return number**2


def own_pid(_):
    return os.getpid()


class DiesOnArrival:
    def __reduce__(self):
        return os._exit, (9,)


@dataclass(frozen=True, slots=True)
class KilledByOneChain(Fitter):
    def __call__(self, task):
        if task.chain.underlying == "BBB":
            os.kill(os.getpid(), signal.SIGKILL)
        return Fitter.__call__(self, task)
