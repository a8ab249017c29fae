"""Simulated VGSA paths, and filters for them that share no code with the project's."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.special import gammaln, kve
from scipy.stats import gamma, ncx2, norm

from volstream.filtering.activity import ActivityModel, Observation
from volstream.filtering.particles import Cloud, step

MODEL = ActivityModel(sigma=0.16, nu=0.002, theta=-0.15, kappa=4.0, eta=1.0, lambda_=2.0)
LEVERAGED = MODEL._replace(nu=0.0005, theta=0.0, rho=-0.7)
THESIS = {"sigma": 0.28, "nu": 0.41, "theta": 0.1}
DAY, HORIZON, IMPLIED_ERROR = 1 / 252, 7 / 365, 0.05


@dataclass(frozen=True)
class Path:
    years: np.ndarray
    activity: np.ndarray
    moves: np.ndarray
    implied: np.ndarray


def long_run_law(model):
    shape = 2 * model.kappa * model.eta / model.lambda_**2
    return gamma(shape, scale=model.eta / shape)


def exact_step(model, activity, years):
    """The square-root process's own transition: degrees of freedom, noncentrality and scale."""
    scale = model.lambda_**2 * -np.expm1(-model.kappa * years) / (4 * model.kappa)
    return (
        4 * model.kappa * model.eta / model.lambda_**2,
        activity * np.exp(-model.kappa * years) / scale,
        scale,
    )


def mean_ahead(model, activity):
    return model.eta + (activity - model.eta) * -np.expm1(-model.kappa * HORIZON) / (model.kappa * HORIZON)


def simulate(steps, seed, model=MODEL, years=DAY, parts=4):
    """The activity moves within each step, which the filter's model leaves out.

    With leverage, a share of each move is the activity's own shock, recovered from its exact path.
    """
    generator, years = np.random.default_rng(seed), np.broadcast_to(years, steps)
    level, activity, clock = long_run_law(model).rvs(random_state=generator), np.empty(steps), np.zeros(steps)
    first = level
    for index, part in enumerate(years / parts):
        for _ in range(parts):
            freedom, noncentrality, scale = exact_step(model, level, part)
            before, level = level, scale * generator.noncentral_chisquare(freedom, noncentrality)
            clock[index] += part * (before + level) / 2
        activity[index] = level
    business = generator.gamma(clock / model.nu, model.nu)
    shared = (np.diff(activity, prepend=first) - model.kappa * (model.eta * years - clock)) / model.lambda_
    own = np.sqrt((1 - model.rho**2) * business) * generator.standard_normal(steps)
    moves = model.theta * business + model.sigma * (own + model.rho * shared)
    implied = mean_ahead(model, activity) * np.exp(IMPLIED_ERROR * generator.standard_normal(steps))
    return Path(years, activity, moves, implied)


def simulate_switching(model, steps, seed, parts=20):
    generator, part = np.random.default_rng(seed), DAY / parts
    state, states = 0, np.empty(steps * parts, int)
    for index, draw in enumerate(generator.random(len(states))):
        state = states[index] = state ^ (draw < part * (model.rate_down if state else model.rate_up))
    sigma, nu, theta = np.array([(each.sigma, each.nu, each.theta) for each in (model.low, model.high)])[
        states
    ].T
    clock = generator.gamma(part / nu, nu)
    moves = theta * clock + sigma * np.sqrt(clock) * generator.standard_normal(len(states))
    return moves.reshape(steps, parts).sum(axis=1), states[parts - 1 :: parts]


def thesis_prices(seed):
    """The path of Sioutis's backtest: a year of plain VG, at ten prices a day, quoted in cents."""
    sigma, nu, theta = THESIS.values()
    generator, years = np.random.default_rng(seed), 1 / 2520
    clock = generator.gamma(years / nu, nu, 2520)
    drift = 0.1 + np.log(1 - theta * nu - sigma**2 * nu / 2) / nu
    moves = drift * years + theta * clock + sigma * np.sqrt(clock) * generator.standard_normal(len(clock))
    return np.round(prices_of(moves), 2)


def prices_of(moves):
    return 100 * np.exp(np.concatenate([[0.0], np.cumsum(moves)]))


def bessel_log_density(move, clock, sigma, nu, theta):
    shape, width = clock / nu, np.sqrt(2 * sigma**2 / nu + theta**2)
    argument = np.abs(move) * width / sigma**2
    constant = 0.5 * np.log(2 / np.pi) - np.log(sigma) - shape * np.log(nu) - gammaln(shape)
    power = (shape - 0.5) * np.log(np.abs(move) / width)
    return constant + theta * move / sigma**2 + power + np.log(kve(shape - 0.5, argument)) - argument


@dataclass(frozen=True)
class Track:
    means: np.ndarray
    log_likelihood: float
    bands: np.ndarray | None = None


def particle_track(path, seed, model=MODEL, particles=1000, options=False, bands=False):
    """The project's filter."""
    generator = np.random.default_rng(seed)
    cloud = Cloud.of(long_run_law(model).rvs(particles, random_state=generator))
    means, ranges, total = [], [], 0.0
    for years, move, implied in zip(
        path.years.tolist(), path.moves.tolist(), path.implied.tolist(), strict=True
    ):
        seen = Observation(years, move, years, 1e-30, implied * options, IMPLIED_ERROR, HORIZON)
        filtered = step(cloud, model, seen, generator)
        cloud, total = filtered.cloud, total + filtered.log_likelihood
        means.append(filtered.mean)
        if bands:
            ranges.append(cloud.band())
    return Track(np.array(means), total, np.array(ranges))


def grid_track(path, model=MODEL, options=False, nodes=400):
    """Bayes' rule on a dense grid, with the noncentral chi-squared transition and the Bessel density."""
    edges = np.linspace(0, np.sqrt(long_run_law(model).isf(1e-9)), nodes + 1)
    grid, edges = ((edges[1:] + edges[:-1]) / 2) ** 2, edges**2
    transitions = {}
    for years in np.unique(path.years):
        freedom, noncentrality, scale = exact_step(model, grid[:, None], years)
        transitions[years] = ncx2.pdf(grid / scale, freedom, noncentrality) * np.diff(edges) / scale
    belief, means, total = np.diff(long_run_law(model).cdf(edges)), [], 0.0
    for years, move, implied in zip(path.years, path.moves, path.implied, strict=True):
        belief = belief @ transitions[years] * np.exp(bessel_log_density(move, grid * years, *model[:3]))
        if options:
            belief *= norm.pdf(np.log(implied), np.log(mean_ahead(model, grid)), IMPLIED_ERROR)
        total += np.log(belief.sum())
        belief /= belief.sum()
        means.append(belief @ grid)
    return Track(np.array(means), total)


def numpy_track(path, seed, model=MODEL, particles=1000):
    """The plainest vectorised filter: a bootstrap proposal, systematic resampling and no move."""
    generator = np.random.default_rng(seed)
    cloud = long_run_law(model).rvs(particles, random_state=generator)
    log_weights, means, total = np.full(particles, -np.log(particles)), [], 0.0
    for years, move in zip(path.years, path.moves, strict=True):
        freedom, noncentrality, scale = exact_step(model, cloud, years)
        cloud = scale * generator.noncentral_chisquare(freedom, noncentrality)
        log_weights += bessel_log_density(move, cloud * years, *model[:3])
        gain = log_weights.max() + np.log(np.exp(log_weights - log_weights.max()).sum())
        log_weights, total = log_weights - gain, total + gain
        weights = np.exp(log_weights)
        means.append(weights @ cloud)
        if weights @ weights > 2 / particles:
            points = (np.arange(particles) + generator.random()) / particles
            cloud = cloud[np.minimum(np.searchsorted(np.cumsum(weights), points), particles - 1)]
            log_weights = np.full(particles, -np.log(particles))
    return Track(np.array(means), total)


def rmse(estimates, truth):
    return float(np.sqrt(np.mean((estimates - truth) ** 2)))


def best_ewma_error(path, model=MODEL):
    """The decay is chosen with hindsight, on the very path that is scored."""
    squares = path.moves**2 / ((model.sigma**2 + model.theta**2 * model.nu) * path.years)
    averages = (
        lfilter([1 - decay], [1, -decay], squares, zi=[decay * model.eta])[0]
        for decay in np.linspace(0.7, 0.995, 60)
    )
    return min(rmse(average, path.activity) for average in averages)


def coverage(track, path):
    return float(np.mean((track.bands[:, 0] <= path.activity) & (path.activity <= track.bands[:, 1])))
