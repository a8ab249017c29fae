import json

import jsonschema
import pytest

from tests.support.calibrator import Calibrator
from tests.support.chains import make_chain
from tests.support.data import ROOT
from tests.support.mispricings import moved
from volstream.messages.schemas import CHANNELS, schema_files
from volstream_services.runtime.stage import Topic


def test_committed_schemas_have_not_drifted():
    committed = {path.name: path.read_text() for path in (ROOT / "schemas").iterdir()}
    assert committed == schema_files(), "run `volstream schemas schemas`"


def test_every_topic_has_a_channel_whose_references_resolve():
    files = schema_files()
    assert set(CHANNELS) == set(Topic)
    for channel in json.loads(files["asyncapi.json"])["channels"].values():
        for message in channel["messages"].values():
            assert message["payload"].get("$ref", "./asyncapi.json")[2:] in files


def test_what_a_calibrator_publishes_follows_its_schemas():
    calibrator = Calibrator().take_all([moved(make_chain(), 101, 0.3)])
    records = [(output.topic, output.value) for output in calibrator.outputs]
    records.append((Topic.STATE, calibrator.stage.save(calibrator.state)))
    assert len({topic for topic, _ in records}) == 5
    files = schema_files()
    for topic, record in records:
        schema, message = json.loads(files[f"{topic}.schema.json"]), json.loads(record)
        jsonschema.validate(message, schema)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(message | {"version": 2}, schema)
