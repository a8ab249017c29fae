"""Fine finite differences for the closed-form local-volatility models. They share no code with them."""

import numpy as np
from scipy.linalg import solve_banded

import volstream

VARIANTS = (
    ("elvg", "normal-variance"),
    ("glvg", "log-variance"),
    ("glvg", "variance"),
    ("glvg", "vol"),
    ("lipton-sepp", "tiles"),
    ("itkin-lipton", "log-variance"),
)
YEARS = (0.02, 0.25, 0.251, 1.0)
KNOTS = (
    (-0.1, -0.03, 0.02, 0.08),
    (-0.3, -0.12, -0.1, 0.01, 0.2),
    (-0.2, 0.05, 0.1),
    (-0.6, -0.2, 0.15, 0.5),
)
SLOPES = {
    "zero": ([[0.04] * len(row) for row in KNOTS], 0.0),
    "tiny": ([[0.04 + 1e-9 * knot for knot in row] for row in KNOTS], 1e-9),
    "steep": (
        [[0.9, 0.1, 0.01, 0.3], [0.6, 0.5, 0.02, 0.004, 0.2], [0.002, 0.3, 0.01], [1.0, 0.05, 0.01, 0.4]],
        2.0,
    ),
}


def is_diffusion(model):
    return "lipton" in model


def example(model, shape, slopes):
    variances, wing_slope = SLOPES[slopes]
    return volstream.model(
        model, shape=shape, years=YEARS, knots=KNOTS, variances=variances, wing_slope=wing_slope
    )


def price_variance(shape, knots, variances, wing_slope, x):
    k, knots, variances = np.log(x), np.array(knots), np.array(variances)
    if shape == "tiles":
        return x**2 * variances[np.abs(k[:, None] - knots).argmin(axis=1)]
    if shape == "normal-variance":
        return np.interp(x, np.exp(knots), variances) + wing_slope * np.abs(
            x - np.clip(x, *np.exp(knots[[0, -1]]))
        )
    inner = {
        "log-variance": np.interp(k, knots, variances),
        "variance": np.interp(x, np.exp(knots), variances),
        "vol": np.interp(x, np.exp(knots), np.sqrt(variances)) ** 2,
    }[shape]
    return x**2 * (inner + wing_slope * np.abs(k - np.clip(k, knots[0], knots[-1])))


def finite_differences(model, shape, slopes, half_points=4000, time_steps=100):
    """Moneyness, and the time values at each of YEARS."""
    variances, wing_slope = SLOPES[slopes]
    x = np.exp(0.03 * np.sinh(np.linspace(-1, 1, 2 * half_points + 1) * np.arcsinh(16 / 0.03)))
    gaps, inner = np.diff(x), x[1:-1]
    values, tables = np.zeros(len(inner)), []
    for knots, own, years in zip(KNOTS, variances, np.diff(YEARS, prepend=0), strict=True):
        # Averaging 1 / variance under each node's hat keeps second order where the variance jumps.
        shares = (np.arange(16) + 0.5) / 16
        inverse = [
            1 / price_variance(shape, knots, own, wing_slope, x[:-1] + share * gaps) for share in shares
        ]
        mass = 2 / 16 * ((shares @ inverse * gaps)[:-1] + ((1 - shares) @ inverse * gaps)[1:])
        if is_diffusion(model):
            coarse, fine = (
                _implicit(values, mass, gaps, years, steps) for steps in (time_steps, 2 * time_steps)
            )
            values = 2 * fine - coarse
        else:
            values = _implicit(values, mass, gaps, years, 1)
        tables.append(values)
    return inner, tables


def _implicit(values, mass, gaps, years, steps):
    weight = mass * steps / years
    bands = np.array([-1 / gaps[:-1], weight + 1 / gaps[:-1] + 1 / gaps[1:], -1 / gaps[1:]])
    kink = np.arange(len(values)) == len(values) // 2
    for _ in range(steps):
        values = solve_banded((1, 1), bands, weight * values + kink, check_finite=False)
    return values


def worst_gap(model, shape, slopes, **fineness):
    """The largest difference from finite differences, over the forward, from a tenth of it to ten times."""
    x, tables = finite_differences(model, shape, slopes, **fineness)
    near, ours = np.abs(np.log(x)) < 2.3, example(model, shape, slopes)
    return max(
        np.abs(ours.time_value(t, x[near]) - table[near]).max()
        for t, table in zip(YEARS, tables, strict=True)
    )
