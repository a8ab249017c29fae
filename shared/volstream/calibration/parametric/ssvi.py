"""Fitting SSVI, in coordinates that cannot leave its no-arbitrage conditions."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.least_squares import Linearised, Minimum, minimise
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.problem import Prior, Solution
from volstream.models.parametric.ssvi import SSVI, largest_eta, raw_svi
from volstream.models.parametric.svi import SVI

# rho, gamma, and eta as a share of the largest that is allowed
_START = np.array([-0.3, 0.45, 0.4])
_LOWER, _UPPER = np.array([-0.999, 0.0, 1e-4]), np.array([0.999, 0.5, 0.9999])
# Holds what a thin chain leaves open, and is too weak to show otherwise.
_ANCHOR = 0.03
_LEAST_RISE = 1e-3  # of theta between expiries, as a share of its mean rate
_STEP = 1e-7


def fit_ssvi(quotes: SmileQuotes, prior: Prior | None) -> Solution:
    start = _START
    if prior is not None and isinstance(old := prior.shape, SSVI):
        gamma = min(old.gamma, 0.5)
        start = np.array([old.rho, gamma, old.eta / largest_eta(old.rho, gamma)])
    # The other unknowns are the rises of theta, in units of theta as the quotes show it.
    unit, rises = quotes.width**2, np.diff(quotes.width**2, prepend=0) / quotes.width**2
    least = _LEAST_RISE * np.diff(quotes.years, prepend=0) / quotes.years
    used = quotes.weight > 0
    theta_slopes = np.tril(np.ones((len(unit), len(unit))) * unit)[np.nonzero(used)[0]]

    def evaluate(point: FloatArray) -> Linearised:
        form, theta = point[:3], np.cumsum(point[3:] * unit)
        here = _residuals(quotes, form, theta)

        def jacobian() -> FloatArray:
            by_form = [(here - _residuals(quotes, form - step, theta))[used] for step in _STEP * np.eye(3)]
            by_theta = ((_residuals(quotes, form, theta + _STEP * unit) - here) / unit[:, None])[used]
            rows = np.column_stack([*by_form, by_theta[:, None] * theta_slopes]) / _STEP
            return np.vstack([rows, _ANCHOR * np.eye(3, len(point))])

        return np.append(here[used], _ANCHOR * (form - start)), jacobian

    upper = np.append(_UPPER, np.full(len(unit), 10.0))
    found = minimise(evaluate, np.append(start, rises), np.append(_LOWER, least), upper, tolerance=1e-4)
    theta = np.cumsum(found.point[3:] * unit)
    shape = SSVI.from_parameters({"years": quotes.years, "theta": theta, **_form(found.point[:3])})
    return Solution(shape, len(found.point), found.iterations, found.converged)


def rough_smiles(quotes: SmileQuotes) -> FloatArray:
    """Raw SVI values by expiry, from an SSVI fit with theta held where the quotes show it."""
    theta = quotes.width**2

    def evaluate(form: FloatArray) -> Linearised:
        def residuals(form: FloatArray) -> FloatArray:
            return np.append(_residuals(quotes, form, theta), _ANCHOR * (form - _START))

        here = residuals(form)
        return (
            here,
            lambda: np.column_stack([here - residuals(form - step) for step in _STEP * np.eye(3)]) / _STEP,
        )

    found: Minimum = minimise(
        evaluate, _START, np.maximum(_LOWER, [-0.9, 0, 0.02]), np.minimum(_UPPER, 0.9), tolerance=1e-2
    )
    return raw_svi(theta, **_form(found.point))


def _form(form: FloatArray) -> dict[str, float]:
    rho, gamma, share = form.tolist()
    return {"rho": rho, "gamma": gamma, "eta": share * largest_eta(rho, gamma)}


def _residuals(quotes: SmileQuotes, form: FloatArray, theta: FloatArray) -> FloatArray:
    return quotes.residuals(SVI.formula(raw_svi(theta[:, None], **_form(form)), 1.0, quotes.k))
