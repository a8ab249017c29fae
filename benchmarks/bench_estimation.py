"""The backtests of Sioutis's thesis, and prediction of S&P 500 returns."""

from dataclasses import replace
from datetime import date

import numpy as np
from arch import arch_model
from scipy.stats import t as student

from benchmarks.measure import Result
from tests.support.activity import (
    MODEL,
    THESIS,
    Path,
    particle_track,
    prices_of,
    rmse,
    simulate,
    thesis_prices,
)
from tests.support.data import DATA
from tests.support.tracking import follow, vgsa_at, vgsa_chains
from volstream import fit
from volstream.filtering.estimation import fits, likelihoods
from volstream.filtering.estimation.estimate import estimate
from volstream.filtering.estimation.returns import Returns, read_returns
from volstream.filtering.estimation.units import Units

TITLE = "Estimation from returns"
METHOD = """Recovered parameters are the median and quartiles over 8 ten-year daily VGSA paths, and over 40
paths like the thesis's: one year of VG at ten prices a day, rounded to cents. The simulated market has ten
years of returns, and option chains on its last 40 days; price errors are the mean absolute error over the
mean price, against the true prices. For prediction, each model is estimated on one decade of S&P 500 closes
and then held fixed through the next, 1989 to 2018. The figure is the mean log density of the next day's
return, so higher is better; the standard error is of its gap from GARCH(1,1) with Student's t errors, by
`arch`."""

SP500 = DATA / "returns/sp500_daily.csv"


def run():
    yield from _the_paper()
    yield from _recovery()
    yield from _one_market()
    yield from _prediction()


def _the_paper():
    result = estimate(read_returns(SP500, date(1994, 1, 3), date(1998, 12, 31)))
    papers = {"vg": "239.3, Konikov and Madan", "vg-markov-binned": "24.1, Konikov and Madan"}
    for test in result.likelihood_ratio_tests:
        what = f"S&P 500, 1994 to 1998: ratio statistic of {test.alternative} over {test.null}"
        yield Result(what, f"{test.statistic:.1f}", papers.get(test.alternative, ""))


def _fit_vgsa(path):
    returns = Returns.of_prices(prices_of(path.moves))
    return fits.fit_vgsa(returns, fits.fit_vg(returns).values).values


def _fit_vg(prices):
    units = Units.of(Returns.of_prices(prices, per_year=2520))
    return units.restore(fits.fit_vg(units.standard)).values


def _recovery():
    vgsa = {name.rstrip("_"): value for name, value in MODEL._asdict().items() if name not in ("eta", "rho")}
    cases = (
        ("VGSA", vgsa, [_fit_vgsa(simulate(2520, seed)) for seed in range(8)]),
        ("The thesis's VG", THESIS, [_fit_vg(thesis_prices(seed)) for seed in range(40)]),
    )
    for model, truth, found in cases:
        for name, value in truth.items():
            low, middle, high = np.quantile([each[name] for each in found], [0.25, 0.5, 0.75])
            yield Result(
                f"{model}: {name}", f"{middle:.3g} ({low:.3g} to {high:.3g})", f"{value:g}, the truth"
            )


def _one_market(days=40):
    path = simulate(2520, seed=8)
    recent = Path(*(column[-days:] for column in vars(path).values()))
    chains, truths = list(vgsa_chains(recent)), [vgsa_at(each) for each in recent.activity]
    values = _fit_vgsa(path)
    model = likelihoods.activity_model(values)
    moves = path.moves - values["drift"] * path.years
    filtered = [
        vgsa_at(each, model) for each in particle_track(replace(path, moves=moves), 0, model).means[-days:]
    ]
    calibrated, prior = [], None
    for chain in chains:
        prior = fit(chain, "vgsa", prior)
        calibrated.append(prior.surface.shape)
    true_vols = np.array([_vol(each) for each in truths])
    for name, shapes in (("RMEMC on options", calibrated), ("the filter on returns", filtered)):
        error = rmse(np.array([_vol(each) for each in shapes]), true_vols)
        yield Result(f"One market, {name}: error in vol (RMS)", f"{100 * error:.2f} points")
        found, true = (np.array([_prices(each) for each in some]) for some in (shapes, truths))
        yield Result(
            f"One market, {name}: error in prices", f"{np.abs(found - true).mean() / true.mean():.2%}"
        )
    joint = np.sqrt([tracker.reading.variance for tracker, _, _ in follow(chains)])
    yield Result(
        "One market, the calibrator's filter: error in vol (RMS)",
        f"{100 * rmse(joint, true_vols):.2f} points",
    )


def _vol(shape):
    return np.sqrt(shape.sigma**2 + shape.theta**2 * shape.nu)


def _prices(shape):
    return [shape.time_value(years, np.linspace(0.9, 1.1, 11)) for years in (1 / 12, 0.25, 0.5)]


def _prediction():
    decades = [_next_decade(year) for year in (1979, 1989, 1999)]
    scores = {name: np.concatenate([each[name] for each in decades]) for name in decades[0]}
    garch = scores.pop("GARCH-t")
    for name, score in scores.items():
        gap = f"{np.mean(score - garch):+.4f} ± {np.std(score - garch) / np.sqrt(len(garch)):.4f}"
        yield Result(f"Prediction: {name}", f"{score.mean():.4f}", f"{garch.mean():.4f}, GARCH-t", gap)


def garch_scores(known, whole, asymmetric=False):
    """The log density of each return, with Student's t errors. `asymmetric` makes it GJR-GARCH."""
    garch = arch_model(100 * known.values, o=int(asymmetric), dist="t").fit(disp="off").params
    vols = arch_model(100 * whole.values, o=int(asymmetric), dist="t").fix(garch).conditional_volatility
    return student.logpdf(
        whole.values, garch["nu"], garch["mu"] / 100, vols * np.sqrt(1 - 2 / garch["nu"]) / 100
    )


def _next_decade(year):
    known, whole = (read_returns(SP500, date(year, 1, 1), date(year + span, 12, 31)) for span in (9, 19))
    vg = fits.fit_vg(known).values
    scores = {
        "GARCH-t": garch_scores(known, whole),
        "VGSA particle filter": likelihoods.vgsa_by_particles(fits.fit_vgsa(known, vg).values, whole),
        "two-state filter": likelihoods.vg_markov(fits.fit_vg_markov(known, vg).values, whole),
        "plain VG": likelihoods.vg(vg, whole),
    }
    return {name: score[len(known.values) :] for name, score in scores.items()}
