"""The rates whose relative entropy a refit pays for.

Between processes with endless small jumps the entropy is infinite, so the Levy measure is put on a fixed
grid of jump sizes that leaves the smallest out. A model that is not a Levy process has a measure that changes
with time, or with a hidden state, and adds the rates at which that state moves.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.problem import Guidance
from volstream.models.levy.bg_forward import BilateralGammaForward
from volstream.models.levy.bg_sato import BilateralGammaSato
from volstream.models.levy.black_scholes import BlackScholes
from volstream.models.levy.fourier_model import JumpProcess
from volstream.models.levy.vg_markov import VGMarkov
from volstream.models.levy.vgsa import VGSA
from volstream.surface.shape import Shape

_SIZES = np.geomspace(0.005, 1.0, 24)
JUMPS = np.concatenate([-_SIZES[::-1], _SIZES])
_LOG_WIDTHS = np.log(np.abs(JUMPS) * math.log(_SIZES[1] / _SIZES[0]))
# One maturity inside each interval that bg-forward can have.
HORIZON_YEARS = np.array([2, 10, 30, 90, 180, 365, 730]) / 365
_NO_STATE = np.empty(0)


@dataclass(frozen=True, slots=True, eq=False)
class LogRates:
    jumps: FloatArray  # jumps a year, by horizon and then by cell
    state: FloatArray

    def flat(self) -> FloatArray:
        """The horizons share a weight of one."""
        return np.append(self.jumps - math.log(len(self.jumps)), self.state)

    def guided(self, guidance: Guidance, years: FloatArray) -> "LogRates":
        """With the filter's change of variance. A Levy process takes its mean over maturities `years`."""
        is_levy = len(self.jumps) == 1
        shift = guidance.shift(years).mean() if is_levy else guidance.shift(HORIZON_YEARS)[:, None]
        return LogRates(self.jumps + shift, self.state)


def log_rates(model: Shape) -> LogRates:
    match model:
        case BlackScholes():
            # Brownian motion is the limit of a walk that steps to the nearest cell at this rate.
            return LogRates(np.full((1, 1), 2 * math.log(model.sigma / _SIZES[0])), _NO_STATE)
        case JumpProcess():
            return LogRates(_cells(model)[None], _NO_STATE)
        case BilateralGammaForward():
            return LogRates(
                np.array([_cells(model.piece_at(each)) for each in HORIZON_YEARS.tolist()]), _NO_STATE
            )
        case BilateralGammaSato():
            stretch = HORIZON_YEARS[:, None] ** model.gamma
            density = model.at_one_year.log_levy_density(JUMPS / stretch) - np.log(stretch)
            return LogRates(density + _LOG_WIDTHS - np.log(HORIZON_YEARS)[:, None], _NO_STATE)
        case VGSA():
            # A square-root process is a population: it gains by arrivals, loses by deaths, and branches.
            state = np.log(np.maximum([model.kappa * model.eta, model.kappa, model.lambda_**2], 1e-9))
            return LogRates(_cells(model.jumps) + np.log(model.mean_activity(HORIZON_YEARS))[:, None], state)
        case VGMarkov():
            first = model.share_in_first(HORIZON_YEARS)
            shares = np.log(np.maximum([first, 1 - first], 1e-9))[..., None]
            jumps = np.hstack(
                [share + _cells(state) for share, state in zip(shares, model.states, strict=True)]
            )
            return LogRates(
                jumps, np.log(np.maximum([model.lambda01, model.lambda10, model.p, 1 - model.p], 1e-9))
            )
    raise TypeError(f"no jump rates for {type(model).__name__}")


@lru_cache(maxsize=32)  # a step in one parameter leaves the other pieces and states as they were
def _cells(process: JumpProcess) -> FloatArray:
    return process.log_levy_density(JUMPS) + _LOG_WIDTHS
