"""Each model's unknowns, bounds and starting points. A richer model starts from the plain VG fit."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.stats import kurtosis

from volstream.arrays import FloatArray
from volstream.filtering.estimation import likelihoods
from volstream.filtering.estimation.likelihoods import Values
from volstream.filtering.estimation.maximise import Maximum, Unknown, maximise
from volstream.filtering.estimation.returns import Returns
from volstream.models.levy.vg_markov import VGMarkov

_MOST_RHO = 0.9  # beyond it the nodes of the filter no longer resolve the independent part of a step


def fit_gbm(returns: Returns) -> Maximum:
    count = len(returns.values)
    sigma = float(returns.values.std()) * math.sqrt(returns.per_year)
    values = {"drift": float(returns.values.mean()) * returns.per_year, "sigma": sigma}
    errors = {"drift": sigma / math.sqrt(count * returns.years), "sigma": sigma / math.sqrt(2 * count)}
    return Maximum(values, {**errors}, float(likelihoods.gbm(values, returns).sum()), converged=True)


def fit_vg(returns: Returns) -> Maximum:
    return maximise(
        lambda values: likelihoods.vg(values, returns), _vg_unknowns(returns), [_moments(returns)]
    )


def fit_vg_binned(returns: Returns, vg: Values) -> Maximum:
    def binned(values: Values) -> FloatArray:
        model = likelihoods.variance_gamma(values)
        return likelihoods.binned(lambda z: model.cumulant(z, returns.years), values, returns)

    return maximise(binned, _vg_unknowns(returns), [vg])


def fit_vg_markov_binned(returns: Returns, vg: Values) -> Maximum:
    """As Konikov and Madan have it: every return starts afresh, in state 0 with probability p."""

    def binned(values: Values) -> FloatArray:
        return likelihoods.binned(lambda z: vg_markov_of(values).cumulant(z, returns.years), values, returns)

    unknowns = _markov_unknowns(returns) | {"p": Unknown(1e-4, 1 - 1e-4, unit=0.3)}
    shapes = ((1.0, 1.0, 0.5), (0.7, 1.4, 0.6), (0.9, 2.5, 0.95))
    starts = [_split(returns, vg, low, high) | {"p": p} for low, high, p in shapes]
    for sign in (-1, 1):  # a further peak lies where the drift and both thetas offset each other
        shift = 0.3 * sign * vg["sigma"] * math.sqrt(returns.per_year)
        thetas = {"theta0": vg["theta"] - 1.5 * shift, "theta1": vg["theta"] - 0.3 * shift}
        starts.append(starts[1] | thetas | {"drift": vg["drift"] + shift})
    return _calm_first(maximise(binned, unknowns, starts))


def fit_vg_markov(returns: Returns, vg: Values) -> Maximum:
    starts = [_split(returns, vg, low, high) for low, high in ((1.0, 1.0), (0.7, 1.5))]
    found = maximise(lambda values: likelihoods.vg_markov(values, returns), _markov_unknowns(returns), starts)
    return _calm_first(found)


def fit_vgsa(returns: Returns, vg: Values) -> Maximum:
    clustered = {"nu": vg["nu"] / 2, "kappa": returns.per_year / 50, "feller": 2.0}
    return _fit_activity(returns, {**vg, **clustered}, {})


def fit_vgsa_leverage(returns: Returns, vgsa: Values) -> Maximum:
    """It starts from the fit with no leverage."""
    start = {**vgsa, "feller": 2 * vgsa["kappa"] / vgsa["lambda"] ** 2, "rho": 0.0}
    return _fit_activity(returns, start, {"rho": Unknown(-_MOST_RHO, _MOST_RHO, unit=0.5)})


def _fit_activity(returns: Returns, start: Values, further: Mapping[str, Unknown]) -> Maximum:
    def with_lambda(values: dict[str, float]) -> dict[str, float]:
        feller, later = values.pop("feller"), {name: values.pop(name) for name in further}
        return values | {"lambda": math.sqrt(2 * values["kappa"] / feller)} | later

    # The nodes of the filter resolve one step of the activity down to this kappa. Feller's ratio,
    # 2 kappa / lambda^2, runs from where the step stops being exact to where the model is plain VG.
    kappa, feller = Unknown(returns.per_year / 252, returns.per_year), Unknown(0.5, 1e4)
    return maximise(
        lambda values: likelihoods.vgsa(values, returns),
        _vg_unknowns(returns) | {"kappa": kappa, "feller": feller, **further},
        [start],
        with_lambda,
    )


def vg_markov_of(values: Values) -> VGMarkov:
    """With no `p`, the chain starts from its long-run law."""
    long_run = {"p": values["lambda10"] / (values["lambda01"] + values["lambda10"])}
    return VGMarkov(**(long_run | {name: value for name, value in values.items() if name != "drift"}))


def _moments(returns: Returns) -> dict[str, float]:
    drift, mean = float(np.median(returns.values)), float(returns.values.mean())
    return {
        "drift": drift * returns.per_year,
        "sigma": float(returns.values.std()) * math.sqrt(returns.per_year),
        "nu": max(float(kurtosis(returns.values)) / 3, 0.05) * returns.years,
        "theta": (mean - drift) * returns.per_year,
    }


def _vg_unknowns(returns: Returns) -> dict[str, Unknown]:
    start = _moments(returns)
    drift, sigma = start["drift"], start["sigma"]
    drift_unit = (
        max(np.median(np.abs(returns.values - drift * returns.years)), returns.noise) * returns.per_year
    )
    theta_unit = sigma / math.sqrt(max(start["nu"], returns.years))
    return {
        "drift": Unknown(drift - 5 * drift_unit, drift + 5 * drift_unit, float(drift_unit)),
        "sigma": Unknown(sigma / 30, sigma * 10),
        "nu": Unknown(0.02 * returns.years, 2e4 * returns.years),
        "theta": Unknown(-10 * theta_unit, 10 * theta_unit, theta_unit),
    }


def _markov_unknowns(returns: Returns) -> dict[str, Unknown]:
    plain, rate = _vg_unknowns(returns), Unknown(1e-4 * returns.per_year, returns.per_year)
    states = {f"{name}{state}": plain[name] for state in (0, 1) for name in ("sigma", "nu", "theta")}
    return {"drift": plain["drift"], **states, "lambda01": rate, "lambda10": rate}


def _split(returns: Returns, vg: Values, low: float, high: float) -> dict[str, float]:
    """Two states from one, with these multiples of its sigma. Sigmas that differ take over some kurtosis."""
    start = {"drift": vg["drift"], "lambda01": returns.per_year / 100, "lambda10": returns.per_year / 50}
    for state, multiple in enumerate((low, high)):
        nu = vg["nu"] * low / high
        start |= {f"sigma{state}": multiple * vg["sigma"], f"nu{state}": nu, f"theta{state}": vg["theta"]}
    return start


def _calm_first(found: Maximum) -> Maximum:
    values = found.values
    variances = [values[f"sigma{i}"] ** 2 + values[f"theta{i}"] ** 2 * values[f"nu{i}"] for i in (0, 1)]
    if variances[0] <= variances[1]:
        return found
    twin: Mapping[str, str] = {name: name.translate(str.maketrans("01", "10")) for name in values}
    swapped = {name: 1 - values[name] if name == "p" else values[twin[name]] for name in values}
    errors = {name: found.errors[twin[name]] for name in values}
    return Maximum(swapped, errors, found.log_likelihood, found.converged)
