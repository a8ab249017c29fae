"""Fitting a model that has a smile for each expiry: `svi`, `sigmoid` or `sabr`."""

from dataclasses import replace

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.calibration.parametric.charts import Chart
from volstream.calibration.parametric.conditions import Conditions
from volstream.calibration.parametric.search import Search
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.problem import Prior, Solution
from volstream.errors import FitError
from volstream.models.parametric.smiles import Smiles
from volstream.numerics.black import black_time_values


def fit_smiles(model: str, chart: Chart, quotes: SmileQuotes, prior: Prior | None) -> Solution:
    lone = quotes.counts == 1
    lone[[0, -1]] = False
    fitted, iterations = quotes.select(~lone), 0
    carried = _carried_forward(chart, fitted, prior)
    for start in [None] if carried is None else [carried, None]:
        search = Search(chart, fitted, chart.first_guess(fitted) if start is None else start)
        with np.errstate(all="ignore"):  # a trial step may leave the formula's range, and is then refused
            converged = search.run()
        iterations += search.iterations
        if converged:
            break
    values, kept = search.values, np.ones(len(fitted.years), bool)
    if not converged:
        kept = _free_of_arbitrage(search.fine, values)
    if not kept.any():
        raise FitError(f"no {model} smile that is free of arbitrage was found for these quotes")
    years, values = fitted.years[kept], values[:, kept]
    pins = _pins(chart.KIND.of(years, values), quotes.select(lone))
    notes = [
        f"the expiry in {365 * each:.1f} days is interpolated: its {model} smile held arbitrage"
        for each in fitted.years[~kept]
    ]
    count = len(search.start) * len(years) + len(pins)
    return Solution(chart.KIND.of(years, values, pins), count, iterations, converged, notes=tuple(notes))


def _carried_forward(chart: Chart, quotes: SmileQuotes, prior: Prior | None) -> FloatArray | None:
    """Each expiry's earlier coordinates, or its neighbours' if it is new. The quotes set the level anew."""
    if prior is None or not isinstance(old := prior.shape, chart.KIND) or not old.years:
        return None
    years = np.array(old.years)
    width = np.sqrt(old.formula(old.values, years, np.zeros(1)))
    point = chart.point(old.values, years, width)
    return np.array([np.interp(prior.maturities(quotes.years), years, row) for row in point])


def _free_of_arbitrage(conditions: Conditions, values: FloatArray) -> BoolArray:
    """Leave out the smile that most breaks a condition, until none does."""
    kept = np.ones(values.shape[1], bool)
    while kept.any():
        table = replace(conditions, quotes=conditions.quotes.select(kept)).table(values[:, kept])
        worst = np.nan_to_num(table, nan=-np.inf).min(axis=1)
        if worst.min() >= 0:
            break
        kept[np.flatnonzero(kept)[np.argmin(worst)]] = False
    return kept


def _pins(shape: Smiles, lone: SmileQuotes) -> dict[float, float]:
    """For each lone quote, the mixture of the neighbouring smiles that is nearest to it and in order."""
    pins: dict[float, float] = {}
    for years, k, deviation in zip(lone.years.tolist(), lone.k[:, :1], lone.goal[:, :1], strict=True):
        later = int(np.searchsorted(shape.years, years))
        if not 0 < later < len(shape.years):
            continue
        start, end = shape.years[later - 1 : later + 1]
        low, high = (shape.time_value(each, np.exp(k))[0] for each in (start, end))
        if high > low:
            least = max((share for time, share in pins.items() if time > start), default=0.0)
            share = (black_time_values(np.exp(k), deviation)[0] - low) / (high - low)
            pins[years] = float(np.clip(share, least + 1e-3 * (1 - least), 1 - 1e-3 * (1 - least)))
    return pins
