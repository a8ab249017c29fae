"""Every test of the filter must fail when the filter is replaced by a copy of its observation."""

import numpy as np
import pytest

from tests.filtering import test_particles, test_tracker
from tests.support import activity
from volstream.filtering import belief
from volstream.filtering.particles import Cloud, Filtered


def copy(cloud, model, seen, generator):
    """The options' variance if there is one, or else the squared move, or else what it had."""
    squared = seen.move**2 / (model.sigma**2 * seen.move_years) if seen.move_years else 0.0
    level, count = seen.implied or squared or cloud.mean(), len(cloud.activity)
    return Filtered(Cloud.of(np.full(count, level)), level, count, 0.0)


def cases():
    for module in (test_particles, test_tracker):
        for name, test in vars(module).items():
            if name.startswith("test_"):
                marks = (each.args for each in getattr(test, "pytestmark", ()))
                yield pytest.param(test, {name: values[-1] for name, values in marks}, id=name)


@pytest.mark.parametrize(("test", "arguments"), list(cases()))
def test_copy_fails(test, arguments, monkeypatch):
    for module in (belief, activity, test_particles):
        monkeypatch.setattr(module, "step", copy)
    with pytest.raises(AssertionError):
        test(**arguments)
