"""Handing targets to the method that fits a model: all together, or an expiry at a time."""

from contextlib import suppress
from dataclasses import replace
from importlib import import_module

import numpy as np

from volstream.arrays import IntArray
from volstream.calibration.problem import Options, Prior, Solution, Targets, Uncertainty
from volstream.errors import FitError
from volstream.models.registry import entry
from volstream.surface.separate import SeparateExpiries
from volstream.surface.shape import Shape

_SAME_EXPIRY_YEARS = 1e-9
_ORDER_POINTS, _ORDER_TOLERANCE = 401, 1e-8


def solve(
    model: str,
    targets: Targets,
    prior: Prior | None,
    options: Options,
    separate_futures: bool,
    futures: IntArray | None = None,
) -> Solution:
    """`futures` numbers each expiry's future, where some may share one."""
    calibrate = import_module(f"volstream.calibration.{entry(model).method}.calibrate").calibrate
    if not separate_futures:
        is_alike = prior is not None and not isinstance(prior.shape, SeparateExpiries)
        return calibrate(model, targets, prior if is_alike else None, options)
    owner = np.repeat(np.arange(len(targets.years)), np.diff(targets.starts))
    solutions: dict[float, Solution] = {}
    failures = []
    for expiry, years in enumerate(targets.years.tolist()):
        try:
            solutions[years] = calibrate(
                model, targets.select(owner == expiry), _part_of(prior, years), options
            )
        except FitError as error:
            failures.append(f"the expiry in {365 * years:.1f} days was not fitted: {error}")
    if not solutions:
        raise FitError(failures[0])
    for future in () if futures is None else np.flatnonzero(np.bincount(futures) > 1):
        shared = [each for each in targets.years[futures == future].tolist() if each in solutions]
        own = targets.select(np.isin(targets.years, shared)[owner])
        if len(shared) > 1 and not _is_in_order([solutions[each].shape for each in shared], own):
            with suppress(FitError):
                solutions |= _as_parts(calibrate(model, own, None, options), shared)
    return _join(solutions, failures)


def _is_in_order(shapes: list[Shape], targets: Targets) -> bool:
    """On one future, time value cannot fall with the expiry, at the quoted strikes or well beyond them."""
    reach = 2 * np.abs(np.log(targets.moneyness)).max()
    moneyness = np.exp(np.linspace(-reach, reach, _ORDER_POINTS))
    values = [
        shape.time_value(own, moneyness) for shape, own in zip(shapes, targets.years.tolist(), strict=True)
    ]
    return bool(np.diff(values, axis=0).min() > -_ORDER_TOLERANCE)


def _as_parts(joint: Solution, years: list[float]) -> dict[float, Solution]:
    """Each expiry reads the joint shape at its own maturity. The first carries the counts and the errors."""
    nothing = Uncertainty(np.zeros(0), np.zeros(0))
    rest = replace(
        joint, parameter_count=0, entropy=None, uncertainty=joint.uncertainty and (lambda: nothing)
    )
    return dict.fromkeys(years[1:], rest) | {years[0]: joint}


def _part_of(prior: Prior | None, years: float) -> Prior | None:
    if prior is None or not isinstance(prior.shape, SeparateExpiries):
        return None
    for own, part in zip(prior.shape.years, prior.shape.parts, strict=True):
        if abs(own - prior.elapsed_years - years) < _SAME_EXPIRY_YEARS:
            return replace(prior, shape=part)
    return None


def _join(solutions: dict[float, Solution], failures: list[str]) -> Solution:
    parts = list(solutions.values())
    weights = [part.entropy_weight for part in parts if part.entropy_weight is not None]
    entropies = [part.entropy for part in parts if part.entropy is not None]
    sources = [part.uncertainty for part in parts if part.uncertainty is not None]

    def uncertainty() -> Uncertainty:
        each = [source() for source in sources]
        return Uncertainty(
            np.concatenate([u.errors for u in each]), np.concatenate([u.leverage for u in each])
        )

    return Solution(
        shape=SeparateExpiries(tuple(solutions), tuple(part.shape for part in parts)),
        parameter_count=sum(part.parameter_count for part in parts),
        iterations=max(part.iterations for part in parts),
        converged=all(part.converged for part in parts),
        entropy_weight=float(np.median(weights)) if weights else None,
        entropy=sum(entropies) if entropies else None,
        notes=(*failures, *dict.fromkeys(note for part in parts for note in part.notes)),
        uncertainty=uncertainty if len(sources) == len(parts) and not failures else None,
    )
