"""For each model: where its parameters may lie, and where to start looking when there is no prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.levy.coordinates import Axis, Coordinates, values_of
from volstream.calibration.problem import Targets
from volstream.models.levy.bg_forward import BilateralGammaForward
from volstream.models.levy.bg_sato import BilateralGammaSato
from volstream.models.levy.bilateral_gamma import BilateralGamma
from volstream.models.levy.black_scholes import BlackScholes
from volstream.models.levy.cgmy import CGMY
from volstream.models.levy.fourier_model import FourierModel
from volstream.models.levy.variance_gamma import VarianceGamma
from volstream.models.levy.vg_markov import VGMarkov
from volstream.models.levy.vgsa import VGSA
from volstream.numerics.implied_vol import implied_deviations

_VG = (Axis(0.01, 8.0, 0.7), Axis(1e-4, 10.0), Axis(-20.0, 20.0, 0.5, is_log=False))
_BG = (Axis(1e-3, 0.9), Axis(1e-3, 1e5, 2.0), Axis(1e-3, 5.0), Axis(1e-3, 1e5, 2.0))
_SWITCH = Axis(1e-3, 500.0)
_CGMY = (Axis(1e-5, 1e5, 2.0), Axis(0.05, 1e3), Axis(1.05, 1e3), Axis(0.0, 1.95, 0.4, is_log=False))
_COORDINATES: dict[str, Coordinates[Any]] = {
    "bs": Coordinates([Axis(1e-3, 20.0)], BlackScholes),
    "vg": Coordinates(_VG, VarianceGamma),
    "cgmy": Coordinates(_CGMY, CGMY),
    "vgsa": Coordinates([*_VG, Axis(0.05, 200.0), Axis(0.01, 100.0), Axis(0.05, 100.0)], VGSA),
    "vg-markov": Coordinates(
        [*_VG, *_VG, _SWITCH, _SWITCH, Axis(1e-3, 1 - 1e-3, 0.3, is_log=False)], VGMarkov
    ),
    "bg": Coordinates(_BG, BilateralGamma),
    "bg-sato": Coordinates([*_BG, Axis(0.1, 1.2, 0.2, is_log=False)], BilateralGammaSato),
}

# The breaks of bg-forward are fixed maturities, so that one fit's intervals mean the same as the next one's.
_BREAK_YEARS = np.array([5, 16, 45, 120, 280, 650]) / 365
_QUOTES_PER_INTERVAL = 6
# Starting jump sizes, in standard deviations at the typical maturity, and the share of variance due to falls.
_STARTS = ((0.6, 0.75), (1.5, 0.7), (0.25, 0.55), (0.7, 0.35))
MOST_STARTS = 8


@dataclass(frozen=True, slots=True, eq=False)
class Search:
    coordinates: Coordinates[Any]
    starts: list[FloatArray]

    def point_near(self, model: FourierModel) -> FloatArray:
        """Where an earlier fit lies, though it may have had other intervals."""
        if not isinstance(model, BilateralGammaForward):
            return self.coordinates.point_of(values_of(model))
        intervals = pairwise([0.0, *self.coordinates.model_at(self.starts[0]).breaks, np.inf])
        # The last interval has no end, and is known by its beginning.
        pieces = [
            model.piece_at(start + 1e-9 if end == np.inf else 0.5 * (start + end)) for start, end in intervals
        ]
        return self.coordinates.point_of([value for piece in pieces for value in values_of(piece)])


def search_for(model: str, targets: Targets) -> Search:
    vols = _money_vols(targets)
    if model == "bg-forward":
        return _forward_search(targets, vols)
    coordinates, vol = _COORDINATES[model], float(np.median(vols))
    years = float(np.exp(np.log(targets.years).mean()))
    starts = [
        _start(model, vol, years, size, falls) for size, falls in _STARTS[: 1 if model == "bs" else None]
    ]
    starts[1:1] = _other_regimes(model, vol)
    return Search(coordinates, [coordinates.point_of(start) for start in starts])


def _money_vols(targets: Targets) -> FloatArray:
    """Each expiry's vol at its dearest quote, which is the one nearest the forward."""
    dearest = [start + np.argmax(targets.bid[start:stop]) for start, stop in pairwise(targets.starts)]
    vols = implied_deviations(targets.mid[dearest], targets.moneyness[dearest]) / np.sqrt(targets.years)
    return np.clip(np.nan_to_num(vols, nan=1.0), 0.01, 5.0)


def _start(model: str, vol: float, years: float, size: float, falls: float) -> Sequence[float]:
    """Parameters with the variance `vol` squared, and jumps of about `size` deviations at `years`."""
    jump = min(size * vol * years**0.5, 0.4)
    bp, cp, bn, cn = bg = _bilateral_start(vol, jump, falls)
    nu = (jump / vol) ** 2
    theta = jump * ((1 - falls) ** 0.5 - falls**0.5) / nu
    sigma = vol * (4 * falls * (1 - falls)) ** 0.25
    starts = {
        "bs": [vol],
        "vg": [sigma, nu, theta],
        "cgmy": [vol**2 / (bp + bn) / 2, 0.5 / bn, 0.5 / bp, 1.0],
        "vgsa": [sigma, nu / 3, 2 * theta, 3 / size, 1.0, 4 / size**0.5],
        "vg-markov": [
            0.7 * sigma,
            nu / 8,
            2 * theta,
            1.5 * sigma,
            nu / 3,
            4 * theta,
            1 / size,
            2 / size,
            0.9,
        ],
        "bg": bg,
        "bg-sato": [min(bp / years**0.5, 0.2), cp * years, bn / years**0.5, cn * years, 0.5],
    }
    return starts[model]


def _other_regimes(model: str, vol: float) -> list[Sequence[float]]:
    """The hidden state can explain a surface in quite different ways, and each is a local minimum."""
    if model == "vgsa":
        return [[vol, 1e-3, -vol, 100.0, 1.0, 35.0]]  # all the kurtosis comes from a fast clock
    if model != "vg-markov":
        return []
    rare_falls = [0.7 * vol, 2.0, -0.6 * vol]
    return [
        [vol, 0.015, -3 * vol, *rare_falls, 10.0, 0.5, 0.99],  # small jumps give way to rare, large ones
        [0.7 * vol, 1e-3, vol, 2 * vol, 3.0, -2 * vol, 0.7, 10.0, 0.95],  # brief crashes
        [1.5 * vol, 5e-4, -4 * vol, *rare_falls, 150.0, 60.0, 0.99],  # switches within days
        [2 * vol, 3e-3, -10 * vol, 0.8 * vol, 0.2, -vol, 60.0, 0.5, 0.9],  # a panic that is about to pass
    ]


def _bilateral_start(vol: float, jump: float, falls: float) -> list[float]:
    bp, bn = jump * (1 - falls), jump * falls
    return [bp, (1 - falls) * (vol / bp) ** 2, bn, falls * (vol / bn) ** 2]


def _forward_search(targets: Targets, vols: FloatArray) -> Search:
    breaks = _breaks(targets)

    def build(*values: float) -> BilateralGammaForward:
        return BilateralGammaForward(breaks, *(values[first::4] for first in range(4)))

    coordinates = Coordinates(_BG * (len(breaks) + 1), build)
    ends = np.array([*breaks, targets.years[-1]])
    levels = list(zip(np.interp(ends, targets.years, vols).tolist(), ends.tolist(), strict=True))
    starts = [
        [
            value
            for vol, end in levels
            for value in _bilateral_start(vol, min(size * vol * end**0.5, 0.4), falls)
        ]
        for size, falls in _STARTS
    ]
    return Search(coordinates, [coordinates.point_of(start) for start in starts])


def _breaks(targets: Targets) -> list[float]:
    """Those of the fixed breaks that leave every interval enough quotes to fit."""
    quoted = np.repeat(targets.years, np.diff(targets.starts))[targets.bid > 0]
    breaks, used = [], 0
    for years, before in zip(
        _BREAK_YEARS.tolist(), np.searchsorted(quoted, _BREAK_YEARS, "right"), strict=True
    ):
        if min(before - used, len(quoted) - before) >= _QUOTES_PER_INTERVAL:
            breaks.append(years)
            used = before
    return breaks
