"""Vol, skewness and kurtosis by horizon. Under a Levy process the last two fade as 1/sqrt(t) and 1/t."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from volstream.arrays import ComplexArray
from volstream.filtering.estimation.fits import vg_markov_of
from volstream.filtering.estimation.likelihoods import Values, activity_model, variance_gamma
from volstream.filtering.estimation.report import Horizon, Moments
from volstream.filtering.estimation.units import Units
from volstream.models.levy.vgsa import VGSA

Cumulant = Callable[[ComplexArray, float], ComplexArray]

_HORIZONS, _FEWEST_WINDOWS = (1, 2, 5, 10, 21, 63), 15
_CIRCLE: ComplexArray = np.exp(2j * np.pi * np.arange(16) / 16)


def term_structure(units: Units, fitted: Mapping[str, Values]) -> list[Horizon]:
    """The data's moments are of overlapping sums. The models' hidden states have their long-run laws."""
    returns, vol_unit = units.standard, units.factor("sigma")
    cumulants: dict[str, Cumulant] = {
        "vg": variance_gamma(fitted["vg"]).cumulant,
        "vg-markov": vg_markov_of(fitted["vg-markov"]).cumulant,
        "vgsa": stationary_vgsa(fitted["vgsa"]),
    }
    path, horizons = np.concatenate([[0.0], np.cumsum(returns.values)]), []
    for count in _HORIZONS:
        sums, years = path[count:] - path[:-count], count * returns.years
        if len(returns.values) < _FEWEST_WINDOWS * count or sums.std() == 0:
            continue
        second, third, fourth = (float(np.mean((sums - sums.mean()) ** power)) for power in (2, 3, 4))
        # Well inside the nearest pole, which lies about one over the largest move away.
        radius = 0.1 / max(np.abs(returns.values).max(), math.sqrt(count) * returns.values.std())
        data = _standardised(second, third, fourth - 3 * second**2, years, vol_unit)
        models = {name: model_moments(each, years, radius, vol_unit) for name, each in cumulants.items()}
        horizons.append(Horizon(returns=count, data=data, models=models))
    return horizons


def model_moments(cumulant: Cumulant, years: float, radius: float, vol_unit: float = 1.0) -> Moments:
    """Derivatives by Cauchy's integral round a small circle, which loses none of the digits."""
    taylor = np.fft.fft(cumulant(_CIRCLE * complex(radius), years)).real / len(_CIRCLE)
    second, third, fourth = (math.factorial(order) * taylor[order] / radius**order for order in (2, 3, 4))
    return _standardised(second, third, fourth, years, vol_unit)


def stationary_vgsa(values: Values) -> Cumulant:
    """The cumulant is eta * A + y(0) * B. Two etas give A and B; y(0) then takes its gamma law."""
    model = VGSA(*activity_model(values)[:6])
    doubled, shape = replace(model, eta=2.0), 2 * model.kappa / model.lambda_**2

    def cumulant(z: ComplexArray, years: float) -> ComplexArray:
        once, twice = model.cumulant(z, years), doubled.cumulant(z, years)
        return twice - once - shape * np.log(1 - (2 * once - twice) / shape)

    return cumulant


def _standardised(second: float, third: float, fourth: float, years: float, vol_unit: float) -> Moments:
    return Moments(
        vol=vol_unit * math.sqrt(second / years),
        skewness=third / second**1.5,
        excess_kurtosis=fourth / second**2,
    )
