"""Records of the reference topic as a plain client would write them: each is a key and a value."""

import json

from tests.support.toy import TOY
from volstream_services.runtime.stage import Topic

JOINING = (*TOY, "--reference")


def _record(key, **fields):
    return key.encode(), json.dumps({"version": 1, "kind": key.partition("/")[0], **fields}).encode()


def dividends(underlying, amount, day="2099-01-15"):
    return _record(
        f"dividends/{underlying}", underlying=underlying, dividends=[{"day": day, "amount": amount}]
    )


def curve(day, rate):
    return _record(f"curve/USD/{day}", day=str(day), currency="USD", years=[1], rates=[rate])


def dividends_in_force(pipeline, underlying):
    """The amounts that the toy service uses for a record sent now."""
    number = len(pipeline.read(Topic.SURFACES)) + 1
    pipeline.send(Topic.QUOTES, underlying, {"n": number})
    return next(
        each["dividends"] for each in pipeline.messages(Topic.SURFACES, number) if each["n"] == number
    )
