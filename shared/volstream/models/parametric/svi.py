"""SVI: each expiry's total variance is a hyperbola in log-strike.

    w(k) = a + b (rho (k - m) + sqrt((k - m)^2 + sigma^2))

The jump-wings form describes the same curve by what a trader sees of it. Gatheral and Jacquier (2014), as
given in chapter 4 of Itkin's Fitting Local Volatility.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.models.parametric.parameters import Correlations, NonNegatives, Positives, Reals
from volstream.models.parametric.smiles import Smiles
from volstream.surface.total_variance import Slopes

JUMP_WINGS = ("atm_variance", "atm_skew", "put_slope", "call_slope", "min_variance")


class SVI(Smiles):
    NAMES = ("a", "b", "rho", "m", "sigma")

    a: Reals
    b: NonNegatives
    rho: Correlations
    m: Reals
    sigma: Positives

    @model_validator(mode="after")
    def _check_variance(self) -> Self:
        if not (_lowest(self.values) > 0).all():
            raise ValueError("the lowest variance, a + b sigma sqrt(1 - rho^2), must be above zero")
        return self

    @staticmethod
    def formula(values: FloatArray, years: FloatArray | float, k: FloatArray) -> FloatArray:
        a, b, rho, m, sigma = values
        return a + b * (rho * (k - m) + np.sqrt((k - m) ** 2 + sigma**2))

    @classmethod
    def formula_slopes(cls, values: FloatArray, years: FloatArray | float, k: FloatArray) -> Slopes:
        a, b, rho, m, sigma = values
        offset = k - m
        square = offset * offset + sigma * sigma
        root = np.sqrt(square)
        return a + b * (rho * offset + root), b * (rho + offset / root), b * sigma * sigma / (square * root)

    def jump_wings(self) -> dict[str, list[float]]:
        """Parameters that `from_parameters` also takes. Variances are per year; with no `years`, at one."""
        years = np.array(self.years or [1.0])
        _, b, rho, _, _ = self.values
        total, slope, _ = self.formula_slopes(self.values, years, np.zeros(1))
        root = np.sqrt(total)
        columns = (
            total / years,
            0.5 * slope / root,
            b * (1 - rho) / root,
            b * (1 + rho) / root,
            _lowest(self.values) / years,
        )
        return {"years": years.tolist()} | {
            name: column.tolist() for name, column in zip(JUMP_WINGS, columns, strict=True)
        }

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        is_jump_wings = isinstance(parameters, Mapping) and any(name in parameters for name in JUMP_WINGS)
        return super().from_parameters(_raw(parameters) if is_jump_wings else parameters)


def _lowest(values: FloatArray) -> FloatArray:
    a, b, rho, _, sigma = values
    return a + b * sigma * np.sqrt(1 - rho**2)


def _raw(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Lemma 4.1, rearranged to hold at m = 0 too."""
    try:
        columns = [np.asarray(parameters[name], np.float64) for name in ("years", *JUMP_WINGS)]
        years, atm, skew, put, call, lowest = np.broadcast_arrays(*columns)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"jump-wings needs numbers for each of years, {', '.join(JUMP_WINGS)}") from None
    sound = (years > 0) & (put > 0) & (call > 0) & (-put < 2 * skew) & (2 * skew < call)
    if not (sound & (lowest > 0) & (lowest < atm) & (skew != 0)).all():
        raise InputError(
            "jump-wings needs years and both slopes above zero, -put_slope < 2 atm_skew < call_slope, "
            "0 < min_variance < atm_variance, and a skew other than zero, which would leave sigma open"
        )
    b, rho = 0.5 * np.sqrt(atm * years) * (call + put), (call - put) / (call + put)
    cosine = rho - 4 * skew / (call + put)
    sine, rest = np.sqrt(1 - cosine**2), np.sqrt(1 - rho**2)
    radius = 2 * (atm - lowest) * years / (b * ((rho - cosine) ** 2 + (rest - sine) ** 2))
    a = lowest * years - b * radius * sine * rest
    others = {name: value for name, value in parameters.items() if name not in JUMP_WINGS}
    return others | {"years": years, "a": a, "b": b, "rho": rho, "m": radius * cosine, "sigma": radius * sine}
