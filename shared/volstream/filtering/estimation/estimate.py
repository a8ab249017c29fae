"""Every model fitted to one series of returns, and the tests between them."""

from collections.abc import Callable

from scipy.special import chdtrc

from volstream.filtering.estimation import fits
from volstream.filtering.estimation.likelihoods import vgsa_by_particles
from volstream.filtering.estimation.maximise import Maximum
from volstream.filtering.estimation.moments import term_structure
from volstream.filtering.estimation.report import Estimate, ModelEstimate, RatioTest
from volstream.filtering.estimation.returns import Returns
from volstream.filtering.estimation.units import Units
from volstream.filtering.estimation.waiting import waiting_tests

# Each model's method, its fit, and the model from which that starts.
_RICHER = {
    "vg-binned": ("binned FFT", fits.fit_vg_binned, "vg"),
    "vg-markov-binned": ("binned FFT", fits.fit_vg_markov_binned, "vg"),
    "vg-markov": ("two-state filter", fits.fit_vg_markov, "vg"),
    "vgsa": ("activity filter", fits.fit_vgsa, "vg"),
    "vgsa-leverage": ("activity filter", fits.fit_vgsa_leverage, "vgsa"),
}
_NESTED = (
    ("gbm", "vg"),
    ("vg-binned", "vg-markov-binned"),
    ("vg", "vg-markov"),
    ("vg", "vgsa"),
    ("vgsa", "vgsa-leverage"),
)


def estimate(returns: Returns, progress: Callable[[str], object] = lambda model: None) -> Estimate:
    """`progress` is told each model's name as its fit begins."""
    units = Units.of(returns)
    standard = units.standard
    progress("vg")
    found = {"gbm": fits.fit_gbm(standard), "vg": fits.fit_vg(standard)}
    methods = dict.fromkeys(found, "exact density")
    for name, (method, fit, simpler) in _RICHER.items():
        progress(name)
        found[name], methods[name] = fit(standard, found[simpler].values), method
    stalled = [
        f"warning: the {name} fit did not converge" for name, each in found.items() if not each.converged
    ]
    return Estimate(
        first=returns.first,
        last=returns.last,
        returns=len(returns.values),
        returns_per_year=returns.per_year,
        models={name: _document(units.restore(each), methods[name]) for name, each in found.items()},
        particle_log_likelihood=units.log_likelihood(vgsa_by_particles(found["vgsa"].values, standard).sum()),
        likelihood_ratio_tests=[_ratio_test(found, *pair) for pair in _NESTED],
        waiting_times=waiting_tests(returns.values),
        term_structure=term_structure(units, {name: each.values for name, each in found.items()}),
        notes=[*returns.notes, *stalled],
    )


def _document(found: Maximum, method: str) -> ModelEstimate:
    return ModelEstimate(
        method=method,
        parameters=found.values,
        standard_errors=found.errors,
        log_likelihood=found.log_likelihood,
        converged=found.converged,
    )


def _ratio_test(found: dict[str, Maximum], null: str, alternative: str) -> RatioTest:
    # The null lies at the edge of the alternative's bounds, so it can come out a little ahead.
    statistic = max(2 * (found[alternative].log_likelihood - found[null].log_likelihood), 0.0)
    freedom = len(found[alternative].values) - len(found[null].values)
    return RatioTest(
        null=null,
        alternative=alternative,
        statistic=statistic,
        degrees_of_freedom=freedom,
        p_value=chdtrc(freedom, statistic),
    )
