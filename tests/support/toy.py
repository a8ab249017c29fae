"""A service for testing the runner: it starts at once, and each output shows the whole history of its state.

A record is {"n": 1}, and may ask to `sleep`, to wait for a `gate` file, to `fail`, or for a `large` output.
It may also say that it is `replayable`. With --reference, each output shows the dividends in force.
"""

import json
import sys
import time
import zlib
from pathlib import Path

from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.stage import Output, Step, Topic

TOY = (sys.executable, "-m", "tests.support.toy")


def numbered(key, numbers, **order):
    return [(key, {"n": number, **order}) for number in numbers]


def digests(messages, underlying):
    return [message["digest"] for message in messages if message["underlying"] == underlying]


def chained(numbers):
    """The digests that an undisturbed run publishes for these records."""
    digests = [0]
    for number in numbers:
        digests.append(zlib.crc32(str(number).encode(), digests[-1]))
    return digests[1:]


class ToyStage:
    def start(self, underlying):
        return {"underlying": underlying, "digest": 0, "n": None, "held": False}

    def step(self, state, record, now, reference=None):
        try:
            order = json.loads(record)
        except ValueError as error:
            raise UnreadableRecord(Reason.UNREADABLE_RECORD, str(error)) from None
        _obey(order)
        digest = zlib.crc32(str(order["n"]).encode(), state["digest"])
        state = state | {"digest": digest, "n": order["n"], "held": order.get("hold", False)}
        if reference is not None:
            dividends = reference.select(state["underlying"], now).dividends
            state = state | {"dividends": [each.amount for each in dividends]}
        step = Step(state) if state["held"] else self._publish(state, now, order.get("large", 0))
        return step._replace(replayable=order.get("replayable", False))

    def quiet(self, state, now, reference=None):
        return self._publish(state | {"held": False}, now) if state["held"] else Step(state)

    def _publish(self, state, now, padding=0):
        value = json.dumps(state).encode() + b" " * padding
        outputs = [Output(Topic.SURFACES, value), Output(Topic.ALERTS, value)]
        return Step(state, outputs, gauges={"last_number": state["n"]}, event_time=now, quoted_at=now)

    def save(self, state):
        return b"damaged" if state["n"] == -1 else json.dumps(state).encode()

    def load(self, checkpoint):
        return json.loads(checkpoint)


def _obey(order):
    if order.get("fail"):
        raise ZeroDivisionError("as asked")
    if gate := order.get("gate"):
        Path(f"{gate}.reached").touch()
        while not Path(gate).exists():
            time.sleep(0.02)
    if "sleep" in order:
        time.sleep(order["sleep"])


def toy_role(skipping=False, joining=False):
    is_whole = (lambda record: record.startswith(b"{")) if skipping else None
    return Role(ToyStage(), "toy", Topic.QUOTES, "surface", is_whole=is_whole, joins_reference=joining)


if __name__ == "__main__":
    from volstream_services.runtime.runner.run import run_stage
    from volstream_services.runtime.service import running
    from volstream_services.runtime.settings import load_settings

    with running(load_settings(), "toy") as service:
        run_stage(service, toy_role("--skip" in sys.argv, "--reference" in sys.argv))
