"""Handing targets to the method that fits a model: all together, or an expiry at a time."""

from dataclasses import replace
from importlib import import_module

import numpy as np

from volstream.calibration.problem import Options, Prior, Solution, Targets, Uncertainty
from volstream.errors import FitError
from volstream.models.registry import entry
from volstream.surface.separate import SeparateExpiries

_SAME_EXPIRY_YEARS = 1e-9


def solve(
    model: str, targets: Targets, prior: Prior | None, options: Options, separate_futures: bool
) -> Solution:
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
    return _join(solutions, failures)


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
