"""SABR, by the lognormal expansion of Hagan, Kumar, Lesniewski and Woodward (2002).

    dF = v F^beta dW,     dv = nu v dZ,     dW dZ = rho dt,     v(0) = alpha

The forward is one, so `alpha` is close to the vol at the money whatever `beta` is. For a forward F, the usual
alpha is this one times F^(1 - beta). The expansion is not the model: far out, its density turns negative.
"""

import numpy as np

from volstream.arrays import FloatArray
from volstream.models.parametric.parameters import Correlations, NonNegatives, Positives, Shares
from volstream.models.parametric.smiles import Smiles


class SABR(Smiles):
    NAMES = ("alpha", "beta", "rho", "nu")

    alpha: Positives
    beta: Shares = (1.0,)
    rho: Correlations
    nu: NonNegatives

    @staticmethod
    def formula(values: FloatArray, years: FloatArray | float, k: FloatArray) -> FloatArray:
        alpha, beta, rho, nu = values
        power = (1 - beta) * k
        vol = alpha * np.exp(-0.5 * power)
        drift = ((1 - beta) * vol) ** 2 / 24 + rho * beta * nu * vol / 4 + (2 - 3 * rho**2) * nu**2 / 24
        series = 1 + power**2 / 24 * (1 + power**2 / 80)
        return years * (vol / series * _z_over_chi(-nu * k / vol, rho) * (1 + drift * years)) ** 2


def _z_over_chi(z: FloatArray, rho: FloatArray) -> FloatArray:
    """chi(-z, -rho) = -chi(z, rho), and for z >= 0 there is a form in which nothing cancels at the money."""
    rho, z = np.where(z < 0, -rho, rho), np.maximum(np.abs(z), 1e-100)
    root = np.sqrt(1 + z * (z - 2 * rho))
    return z / np.log1p(z * (root + z + 1 - 2 * rho) / ((root + 1) * (1 - rho)))
