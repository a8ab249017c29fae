"""The exact filter for two variance gamma processes that take turns, after Konikov and Madan.

The joint density of a move and of the state that it ends in is the Fourier inverse of

    exp(years * (generator + diag(psi_0(u), psi_1(u))))

which allows for any number of switches within the step. The inverse is taken along a hyperbola through
the saddle point. There the integrand dies quickly however short the step, and far tails keep their digits.
"""

from dataclasses import dataclass

import numpy as np

from volstream.arrays import ComplexArray, FloatArray
from volstream.compiled import kernel
from volstream.models.levy.variance_gamma import VarianceGamma

_NODES = np.arange(112) + 0.5
_ANGLE = np.pi / 8  # half way to where a Gaussian factor would start to grow
_LEAST_SHARE = 1e-14


@dataclass(frozen=True, slots=True)
class TwoStates:
    low: VarianceGamma
    high: VarianceGamma
    rate_up: float  # switches a year, from low to high
    rate_down: float

    @property
    def long_run_high(self) -> float:
        return self.rate_up / (self.rate_up + self.rate_down)


def log_joint_densities(model: TwoStates, moves: FloatArray, years: float, noise: float) -> FloatArray:
    """By move, state before and state after. Each move is seen through normal noise."""
    tilt, width = _saddle(model, moves, years, noise)
    reach = 80 / np.maximum(np.abs(moves), 10 * noise)
    spacing = (np.arcsinh(reach / width) / len(_NODES))[:, None]
    turn = np.where(moves < 0, 1j, -1j)[:, None] * _ANGLE
    along = spacing * _NODES + turn
    u = width[:, None] * (np.sinh(along) - np.sinh(turn)) - 1j * tilt[:, None]
    exponent, matrix = _transform(model, u, years)
    exponent -= u * (1j * moves[:, None] + 0.5 * noise**2 * u)
    log_scale = exponent[:, :1].real
    weights = np.exp(exponent - log_scale) * np.cosh(along) * (width[:, None] * spacing / np.pi)
    densities = (matrix * weights).real.sum(axis=-1).T
    densities = np.maximum(densities, _LEAST_SHARE * densities.max(axis=1, keepdims=True))
    return (np.log(densities) + log_scale).reshape(-1, 2, 2)


def _saddle(model: TwoStates, moves: FloatArray, years: float, noise: float) -> tuple[FloatArray, FloatArray]:
    """Where the path crosses the imaginary axis, and the scale on which the integrand changes there."""
    tilt, strips = moves / noise**2, []
    for state in (model.low, model.high):
        centre, shape = -state.theta / state.sigma**2, years / state.nu + 1
        radius = np.sqrt(centre**2 + 2 / (state.sigma**2 * state.nu))
        own = centre + moves * radius**2 / (np.hypot(shape, moves * radius) + shape)
        tilt = np.clip(tilt, np.minimum(own, 0), np.maximum(own, 0))
        strips.append((centre, radius, shape))
    low, high = ((radius - np.abs(tilt - centre)) / np.sqrt(shape) for centre, radius, shape in strips)
    return tilt, np.minimum(np.minimum(low, high), 1 / noise)


def _transform(model: TwoStates, u: ComplexArray, years: float) -> tuple[ComplexArray, ComplexArray]:
    """The matrix exponential, as the log of a common factor and the four entries that it multiplies."""
    up, down = model.rate_up * years, model.rate_down * years
    low, high = years * model.low.exponent(1j * u) - up, years * model.high.exponent(1j * u) - down
    half_gap = 0.5 * (low - high)
    root = np.sqrt(half_gap**2 + up * down)
    fall = -0.5 * np.expm1(-2 * root)
    even, odd = 1 - fall, fall / root
    matrix = np.array([even + half_gap * odd, up * odd, down * odd, even - half_gap * odd])
    return 0.5 * (low + high) + root, matrix


def high_after(log_joint: FloatArray, high: float) -> float:
    """One step of `filter_states`. Not compiled, so that a live market's first return does not wait."""
    to_low, to_high = np.array([1 - high, high]) @ np.exp(log_joint - log_joint.max())
    return float(to_high / (to_low + to_high))


@kernel
def filter_states(log_joint: FloatArray, high: float) -> tuple[FloatArray, FloatArray]:
    """After each move, the probability of the high state and the log-likelihood of that move."""
    probabilities, log_likelihoods = np.empty(len(log_joint)), np.empty(len(log_joint))
    for step, logs in enumerate(log_joint):
        top = max(logs[0, 0], logs[0, 1], logs[1, 0], logs[1, 1])
        to_low = (1 - high) * np.exp(logs[0, 0] - top) + high * np.exp(logs[1, 0] - top)
        to_high = (1 - high) * np.exp(logs[0, 1] - top) + high * np.exp(logs[1, 1] - top)
        high = to_high / (to_low + to_high)
        probabilities[step], log_likelihoods[step] = high, top + np.log(to_low + to_high)
    return probabilities, log_likelihoods
