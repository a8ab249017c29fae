"""The log-likelihood of each return, given those before it, under each model.

A return is `drift` times its length, plus a move of the model's process.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy import fft, special
from scipy.interpolate import CubicSpline

from volstream.arrays import ComplexArray, FloatArray
from volstream.compiled import vector_kernel
from volstream.filtering.activity import ActivityModel, Observation, after_move, leverage, root_transition
from volstream.filtering.density import log_densities
from volstream.filtering.estimation.returns import Returns
from volstream.filtering.particles import Cloud, step
from volstream.filtering.regimes import TwoStates, filter_states, log_joint_densities
from volstream.models.levy.variance_gamma import VarianceGamma

Values = Mapping[str, float]
Cumulant = Callable[[ComplexArray], ComplexArray]

_MOVE_SPACING = 0.2
_ACTIVITY_NODES, _DENSITY_NODES, _ACTIVITY_TAIL = 80, 20, 1e-9
_BINS_PER_DEVIATION, _MOST_BINS, _BINNED_FLOOR = 64, 2**15, 1e-10


def _moves(values: Values, returns: Returns) -> FloatArray:
    return returns.values - values["drift"] * returns.years


def gbm(values: Values, returns: Returns) -> FloatArray:
    variance = values["sigma"] ** 2 * returns.years
    return -0.5 * (_moves(values, returns) ** 2 / variance + math.log(2 * math.pi * variance))


def vg(values: Values, returns: Returns) -> FloatArray:
    """Also the particle filter's likelihood when the activity is constant, as all particles then agree."""
    law = (values["sigma"], values["nu"], values["theta"], returns.noise)
    return log_densities(_moves(values, returns), np.array([returns.years]), *law)[:, 0]


def binned(cumulant: Cumulant, values: Values, returns: Returns) -> FloatArray:
    """Returns taken as independent, and counted in the bins at which one FFT gives their density."""
    deviation, centre = returns.values.std(), np.median(returns.values)
    reach = np.abs(returns.values - centre).max() + 12 * deviation
    width = max(deviation / _BINS_PER_DEVIATION, 2 * reach / _MOST_BINS)
    count = fft.next_fast_len(int(2 * reach / width), real=True)
    u = 2 * np.pi * fft.rfftfreq(count, width)
    # Blurring over two bins ends the transform before the FFT does, however sharp the density's peak.
    blur = 0.5 * (max(2 * width, returns.noise) * u) ** 2
    exponent = cumulant(1j * u) + 1j * u * (values["drift"] * returns.years - centre) - blur
    density = np.abs(fft.irfft(np.exp(exponent).conj(), count)) / width
    bins = np.rint((returns.values - centre) / width).astype(np.int64)
    return np.log(density[bins] + _BINNED_FLOOR / deviation)


def variance_gamma(values: Values, state: str = "") -> VarianceGamma:
    return VarianceGamma(values[f"sigma{state}"], values[f"nu{state}"], values[f"theta{state}"])


def two_states(values: Values) -> TwoStates:
    low, high = variance_gamma(values, "0"), variance_gamma(values, "1")
    return TwoStates(low, high, values["lambda01"], values["lambda10"])


def vg_markov(values: Values, returns: Returns) -> FloatArray:
    """By the exact two-state filter, from the chain's long-run law."""
    model = two_states(values)
    log_joint = _tabulated(
        lambda moves: log_joint_densities(model, moves, returns.years, returns.noise), values, returns
    )
    return filter_states(log_joint, model.long_run_high)[1]


def activity_model(values: Values) -> ActivityModel:
    """Returns cannot tell eta from sigma, nu and theta, so it is one. With no rho there is no leverage."""
    sigma, nu, theta, kappa, lambda_ = (values[name] for name in ("sigma", "nu", "theta", "kappa", "lambda"))
    return ActivityModel(sigma, nu, theta, kappa, 1.0, lambda_, values.get("rho", 0.0))


def vgsa_by_particles(values: Values, returns: Returns, particles: int = 1000, seed: int = 0) -> FloatArray:
    model, generator = activity_model(values), np.random.default_rng(seed)
    shape = 2 * model.kappa / model.lambda_**2
    cloud, logs = Cloud.of(generator.gamma(shape, 1 / shape, particles)), []
    for move in _moves(values, returns).tolist():
        filtered = step(
            cloud, model, Observation(returns.years, move, returns.years, returns.noise), generator
        )
        cloud = filtered.cloud
        logs.append(filtered.log_likelihood)
    return np.array(logs)


def vgsa(values: Values, returns: Returns) -> FloatArray:
    """What `vgsa_by_particles` tends to with many particles: the same recursion, on fixed nodes.

    Resampling makes a particle likelihood jump as the parameters move. This one is smooth, so it can be
    maximised by gradients and gives standard errors.
    """
    model = activity_model(values)
    shape = 2 * model.kappa / model.lambda_**2
    low, high = np.sqrt(special.gammaincinv(shape, [_ACTIVITY_TAIL, 1 - _ACTIVITY_TAIL]) / shape)
    roots = low + (high - low) * (np.arange(_ACTIVITY_NODES) + 0.5) / _ACTIVITY_NODES
    decay = -math.expm1(-model.kappa * returns.years)
    moments = np.array([root_transition(root**2, decay, model) for root in roots.tolist()])
    centres, variances = moments[:, :1], (1 - model.rho**2) * moments[:, 1:]
    transition = sum(np.exp(-0.5 * (roots - sign * centres) ** 2 / variances) for sign in (1, -1))
    start = special.softmax((2 * shape - 1) * np.log(roots) - shape * roots**2)

    def on_nodes(moves: FloatArray) -> FloatArray:
        logs = 2 * np.linspace(np.log(roots[0]), np.log(roots[-1]), _DENSITY_NODES)
        table = log_densities(moves, np.exp(logs) * returns.years, *model[:3], returns.noise)
        return CubicSpline(logs, table, axis=1)(2 * np.log(roots))

    table = _tabulated(on_nodes, values, returns)
    top = table.max(axis=1)
    transition = np.maximum(transition / np.sum(transition, axis=1, keepdims=True), 1e-100)  # no denormals
    seen = (model, _moves(values, returns), returns.years, returns.noise)
    return top + np.log(_forward(start, transition, np.exp(table - top[:, None]), roots, *seen))


def _tabulated(function: Callable[[FloatArray], FloatArray], values: Values, returns: Returns) -> FloatArray:
    """A function of the move, interpolated from points that crowd towards the density's peak."""
    places = np.arcsinh(_moves(values, returns) / returns.noise)
    nodes = _MOVE_SPACING * np.arange(places.min() // _MOVE_SPACING - 2, places.max() // _MOVE_SPACING + 4)
    return CubicSpline(nodes, function(returns.noise * np.sinh(nodes)))(places)


@vector_kernel
def _forward(
    start: FloatArray,
    transition: FloatArray,
    likelihoods: FloatArray,
    roots: FloatArray,
    model: ActivityModel,
    moves: FloatArray,
    years: float,
    noise: float,
) -> FloatArray:
    size = leverage(model, years)
    belief, predicted, totals = start.copy(), np.empty(len(start)), np.empty(len(likelihoods))
    for time in range(len(likelihoods)):
        predicted[:] = 1e-200
        for source in range(len(start)):
            weight = belief[source]
            if abs(weight) > 1e-30:
                for target in range(len(start)):
                    predicted[target] += weight * transition[source, target]
        total = 0.0
        for node in range(len(start)):
            predicted[node] = max(predicted[node], 1e-200)
            total += predicted[node] * likelihoods[time, node]
        for node in range(len(start)):
            belief[node] = predicted[node] * likelihoods[time, node] / total
        totals[time] = total
        if size:
            predicted[:] = 0.0
            for node in range(len(start)):
                if belief[node] > 1e-30:
                    root = after_move(roots[node], size, model, moves[time], years, noise)
                    _share_out(belief[node], (root - roots[0]) / (roots[1] - roots[0]), predicted)
            belief, predicted = predicted, belief
    return totals


@vector_kernel
def _share_out(weight: float, place: float, nodes: FloatArray) -> None:
    """Among four nodes, by weights that keep three moments. Sharing between two would blur the belief."""
    place = min(max(place, 0.0), len(nodes) - 1.0)
    node = min(max(int(place), 1), len(nodes) - 3)
    t = place - node
    nodes[node - 1] -= weight * t * (t - 1) * (t - 2) / 6
    nodes[node] += weight * (t + 1) * (t - 1) * (t - 2) / 2
    nodes[node + 1] -= weight * (t + 1) * t * (t - 2) / 2
    nodes[node + 2] += weight * (t + 1) * t * (t - 1) / 6
