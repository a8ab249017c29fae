"""A calibrator stage with its state, and all that it has published."""

import json

from tests.support.chains import NOW
from volstream.calibration.prepare import take_snapshot
from volstream.messages.snapshots import encode_snapshot
from volstream_services.calibrator.settings import CalibratorSettings
from volstream_services.calibrator.stage import CalibratorStage


def record_of(chain):
    return encode_snapshot(take_snapshot(chain), NOW)


class Calibrator:
    def __init__(self, underlying="TEST", **settings):
        self.stage = CalibratorStage(CalibratorSettings(**settings))
        self.state, self.outputs = self.stage.start(underlying), []

    def take(self, chain):
        step = self.stage.step(self.state, record_of(chain), NOW)
        self.state = step.state
        self.outputs += step.outputs
        return step

    def take_all(self, chains):
        for chain in chains:
            self.take(chain)
        return self

    def messages(self, topic):
        return [json.loads(output.value) for output in self.outputs if output.topic is topic]
