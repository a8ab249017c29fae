import pytest

from tests.support.calibrator import Calibrator
from tests.support.chains import jittered, make_chain
from volstream.models.registry import MODELS
from volstream_services.runtime.stage import Topic


@pytest.mark.parametrize("model", MODELS)
def test_every_model_streams_resumes_exactly_and_raises_no_false_alert(model):
    chain = make_chain(days=(30, 91), strikes=13, noise=0.2)
    steady, restarted = Calibrator(model=model).take_all([chain]), Calibrator(model=model)
    restarted.state = restarted.stage.load(steady.stage.save(steady.state))
    later = jittered(chain, 0.1, 0)
    assert restarted.take(later).outputs == steady.take(later).outputs
    surfaces = steady.messages(Topic.SURFACES)
    assert [each["quality"]["warm"] for each in surfaces] == [False, True]
    assert not any(each["trusted"] and each["quality"]["share_inside"] < 0.6 for each in surfaces)
    assert steady.messages(Topic.ALERTS) == []
