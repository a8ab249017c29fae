"""The stylised case of Madan and Schoutens: bilateral gamma parameters that are logistic in the log price."""

import numpy as np

import volstream
from tests.support.chains import make_chain
from volstream.calibration.markov_chain.calibrate import fit_laws
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.targets import targets_of
from volstream.models.markov_chain.bg_local import LAW

LEFT, RIGHT = np.array([0.07, 0.7886, 0.1854, 1.8992]), np.array([0.0632, 2.4291, 0.2802, 1.4439])
NODES = np.array([-0.5, -0.2, -0.1, -0.05, 0.05, 0.15, 0.3])
FLAT_START = np.tile([[0.15], [2.0], [0.15], [2.0]], len(NODES))
# The law with which the paper compares its chain with Fourier inversion.
FOURIER_LAW = (0.0906, 0.5183, 0.3501, 0.4805)
# The paper's own result, by node. It started from the true values.
PAPER = np.array(
    [
        [0.0660, 0.0699, 0.0692, 0.0682, 0.0650, 0.0635, 0.0632],
        [0.7066, 0.7394, 1.1278, 1.3565, 2.0245, 2.3484, 2.3750],
        [0.2154, 0.1871, 0.1967, 0.2109, 0.2547, 0.2757, 0.2800],
        [2.0010, 1.7586, 2.1669, 2.0031, 2.1637, 1.9735, 1.5700],
    ]
)


def local_model(nodes, laws, **grid):
    """With no dependence on time. `laws` is by [parameter, node]."""
    rows = {name: [row] for name, row in zip(LAW, laws, strict=True)}
    return volstream.model("bg-local", breaks=[], nodes=[nodes], **rows, **grid)


def logistic_laws(points):
    return LEFT[:, None] + (RIGHT - LEFT)[:, None] / (1 + np.exp(-20 * points))


def logistic_chain():
    dense = np.linspace(-0.5, 0.5, 81)
    truth = local_model(dense, logistic_laws(dense))
    return make_chain(
        lambda forward, strikes, years: truth.price(forward, strikes, years, "C"),
        days=(91, 182, 273, 365),
        strikes=np.arange(50, 151),
        rate=0,
        dividend_yield=0,
        half_spread=1e-4,
    )


def recover(start_laws):
    """The laws fitted at NODES from these, and the price RMSE at a spot of 100."""
    targets = targets_of(take_snapshot(logistic_chain()))
    shape, _ = fit_laws(local_model(NODES, start_laws), targets, "price")
    misses = shape.time_values(targets.years, targets.starts, targets.moneyness) - targets.mid
    return shape.laws[0], 100 * np.sqrt(np.mean(misses**2))


def gap_to_fourier(law, years, states):
    """With one law at every price: the largest difference from `bg`, over the forward."""
    strikes = np.arange(30, 131) / 100
    fourier = volstream.model("bg", **dict(zip(LAW, law, strict=True))).price(1, strikes, years, "C")
    chain = local_model([0.0], np.array(law)[:, None], states=states)
    return np.abs(chain.price(1, strikes, years, "C") - fourier).max()
