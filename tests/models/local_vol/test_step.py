from dataclasses import replace

import numpy as np
import pytest

from tests.support.dupire import VARIANTS, example
from volstream.models.local_vol.mesh import Profile, nodes_of
from volstream.models.local_vol.step import Step


@pytest.mark.parametrize(("model", "shape"), VARIANTS)
@pytest.mark.parametrize("slopes", ["zero", "steep"])
@pytest.mark.parametrize("expiry", [0, 1])
def test_sensitivities_agree_with_differences(model, shape, slopes, expiry):
    ours = example(model, shape, slopes)
    curve, edges = ours.curves[expiry], ours.profiles[expiry + 1].edges
    start = Profile(edges, ours.profiles[expiry].at(nodes_of(edges)))
    years = np.diff(ours.years, prepend=0)[expiry]

    def gain(shift):
        return Step(start, replace(curve, variances=curve.variances * np.exp(shift)), years, ours.CLOCK).gain

    differences = np.stack(
        [(gain(shift) - gain(-shift)) / 2e-3 for shift in 1e-3 * np.eye(len(curve.knots))], -1
    )
    exact = Step(start, curve, years, ours.CLOCK).sensitivities()
    assert np.abs(exact - differences).max() < 1e-5 * np.abs(differences).max()
