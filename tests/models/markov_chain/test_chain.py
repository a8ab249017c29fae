import json

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import volstream
from tests.support.logistic import FOURIER_LAW, NODES, gap_to_fourier, local_model, logistic_laws
from volstream.errors import InputError
from volstream.models.markov_chain.forward import evolve
from volstream.models.markov_chain.gaussian_process import interpolation_weights
from volstream.models.markov_chain.generator import generator
from volstream.models.markov_chain.grid import Grid
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage

GRID = Grid(80, 0.02, -3.0, 2.0)
STRIKES = np.array([0.6, 0.83, 0.95, 1.03, 1.15, 1.4])
# Drifting up, drifting down, and nearly a diffusion: the three cases of the neighbours' rates.
LAWS = [FOURIER_LAW, (0.3, 1.0, 0.02, 1.0), (0.002, 5000.0, 0.002, 5000.0)]


def everywhere(law):
    return np.tile(np.array(law)[:, None], GRID.count)


def random_model(seed):
    generator = np.random.default_rng(seed)
    sizes, speeds = np.exp(generator.uniform(-5, -1, (2, 3, 7))), np.exp(generator.uniform(-2, 4, (2, 3, 7)))
    laws = {"bp": sizes[0], "cp": speeds[0], "bn": sizes[1], "cn": speeds[1]}
    return volstream.model("bg-local", breaks=[0.1, 0.5], nodes=[NODES] * 3, states=100, **laws)


@pytest.mark.parametrize(("years", "finest"), [(0.04, 2e-6), (1.0, 4e-4)])
def test_constant_parameters_converge_to_the_fourier_price(years, finest):
    gaps = np.array([gap_to_fourier(FOURIER_LAW, years, states) for states in (100, 200, 400, 800)])
    assert (gaps[1:] < 0.6 * gaps[:-1]).all()
    assert gaps[-1] < finest


def test_wings_are_positive_and_near_the_fourier_price_where_the_papers_fft_is_negative():
    strikes = np.append(np.arange(30, 90), np.arange(110, 131)) / 100
    chain = local_model([0.0], np.array(FOURIER_LAW)[:, None]).time_value(0.04, strikes)
    fourier = volstream.model("bg", **dict(zip(("bp", "cp", "bn", "cn"), FOURIER_LAW, strict=True)))
    assert chain == pytest.approx(fourier.time_value(0.04, strikes), rel=0.02)


@pytest.mark.parametrize("law", LAWS)
def test_rates_are_those_of_a_martingale(law):
    rates, _ = generator(GRID.states, everywhere(law))
    assert (rates - np.diag(rates.diagonal()) >= 0).all()
    assert np.abs([rates.sum(axis=1), rates @ GRID.states]).max() < 1e-13 * np.abs(rates).max()


def test_far_rates_are_the_levy_measure_of_the_cell():
    bp, cp, bn, cn = FOURIER_LAW
    rates, logs = generator(GRID.states, everywhere(FOURIER_LAW))[0], np.log(GRID.states)
    for target, scale, speed in ((10, bn, cn), (38, bn, cn), (42, bp, cp), (70, bp, cp)):
        near, far = np.sort(np.abs(0.5 * (logs[target] + logs[[target - 1, target + 1]]) - logs[40]))
        mass = speed * quad(lambda jump, scale: np.exp(-jump / scale) / jump, near, far, args=(scale,))[0]
        assert rates[40, target] == pytest.approx(mass, rel=1e-7)


def test_neighbours_supply_the_variance_of_small_jumps():
    rates, logs = generator(GRID.states, everywhere(LAWS[2]))[0], np.log(GRID.states)
    assert rates[20] @ (logs - logs[20]) ** 2 == pytest.approx(0.04, rel=1e-6)


@pytest.mark.parametrize("law", LAWS)
def test_slopes_of_the_rates_agree_with_differences(law):
    laws = everywhere(law)
    for shift, slopes in zip(1e-5 * np.eye(4)[:, :, None], generator(GRID.states, laws)[1], strict=True):
        above, below = (generator(GRID.states, laws * np.exp(sign * shift))[0] for sign in (1, -1))
        assert np.abs(slopes - (above - below) / 2e-5).max() < 1e-6 * np.abs(slopes).max()


@pytest.mark.parametrize("law", LAWS)
def test_forward_equation_agrees_with_scipys_matrix_exponential(law):
    rates, years = generator(GRID.states, everywhere(law))[0], np.array([1e-7, 0.013, 2.7])
    expected = [GRID.start @ expm(rates * each) for each in years]
    assert evolve(GRID.start, rates, years) == pytest.approx(np.array(expected), abs=1e-11)


def test_gaussian_process_meets_its_nodes_and_follows_a_logistic_between():
    points = np.linspace(-0.7, 0.7, 141)
    assert interpolation_weights(NODES, NODES) == pytest.approx(np.eye(7), abs=1e-7)
    between = np.exp(np.log(logistic_laws(NODES)) @ interpolation_weights(NODES, points).T)
    assert between == pytest.approx(logistic_laws(points), rel=0.04)


@pytest.mark.parametrize("seed", range(4))
def test_random_laws_hold_no_arbitrage(seed):
    assert find_arbitrage(random_model(seed), np.array([0.01, 0.1, 0.3, 2.0])).worst <= TOLERANCE


def test_slopes_of_the_price_agree_with_differences():
    ours, step = random_model(0), 1e-5
    low, middle, high = (ours.price(1.0, STRIKES + shift, 0.5, "C") for shift in (-step, 0, step))
    slope, density = ours.strike_slopes(0.5, STRIKES)
    assert slope == pytest.approx((high - low) / (2 * step), abs=1e-7)
    assert density == pytest.approx((high - 2 * middle + low) / step**2, abs=1e-4)
    growth = (middle - ours.price(1.0, STRIKES, 0.5 - step, "C")) / step
    assert ours.time_slope(0.5, STRIKES) == pytest.approx(growth, rel=1e-3)


def test_parameters_rebuild_the_same_prices_in_any_order_of_asking():
    ours = random_model(1)
    ours.masses(np.linspace(0.01, 1, 600))
    again = volstream.model("bg-local", **json.loads(json.dumps(ours.to_parameters())))
    for years in (0.7, 0.05):
        assert again.time_value(years, STRIKES) == pytest.approx(ours.time_value(years, STRIKES), rel=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"breaks": [0.5, 0.1]}, "breaks that rise"),
        ({"breaks": []}, "nodes as 1 lists"),
        ({"nodes": [NODES[::-1]] * 3}, "nodes that rise"),
        ({"bp": [[0.1]] * 3}, "lists of one length"),
        ({"cn": [[-1.0] * 7] * 3}, "cn in lists of numbers"),
        ({"states": 10**6}, "states as a number from 60 to 2000"),
        ({"states": 100.5}, "whole number"),
        ({"lowest": 0.3}, "lowest as a number"),
    ],
)
def test_impossible_parameters_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        volstream.model("bg-local", **{**random_model(0).to_parameters(), **change})
