"""The `lvg` method."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.lvg.descent import LEAST_ALPHA
from volstream.calibration.lvg.prior import MOST_ALPHA, carry, nothing_carried
from volstream.calibration.lvg.rows import Quoted
from volstream.calibration.lvg.sweep import sweep
from volstream.calibration.lvg.uncertainty import errors_and_leverage
from volstream.calibration.lvg.unchanged import count_unchanged, signatures
from volstream.calibration.options import check_names, number
from volstream.calibration.problem import Options, Prior, Solution, Targets, Uncertainty
from volstream.errors import FitError
from volstream.models.lvg.shape import LocalVarianceGamma, Steps
from volstream.models.lvg.step import MAX_SUBSTEPS, payoff_tables
from volstream.numerics.lanes import WIDTH


def calibrate(model: str, targets: Targets, prior: Prior | None, options: Options) -> Solution:
    """The one option, `alpha`, fixes the prior's weight in place of the discrepancy rule."""
    check_names(model, options, ("alpha",))
    fixed_alpha = number(options, "alpha", MOST_ALPHA, LEAST_ALPHA, 1e6) if "alpha" in options else None
    quoted = Quoted(*(np.ascontiguousarray(getattr(targets, name)) for name in Quoted._fields))
    steps, tables = _blank_steps(quoted), payoff_tables(len(targets.years))
    previous, carried, kept = steps, nothing_carried(targets.years), 0
    if prior is not None and isinstance(prior.shape, LocalVarianceGamma):
        previous = prior.shape.steps
        carried = carry(prior, previous, targets.years, fixed_alpha)
        kept = count_unchanged(previous, steps, prior.elapsed_years)
        _keep(kept, prior.shape, steps, tables)
    iterations, unconverged, entropy = sweep(quoted, previous, carried, kept, steps, *tables)
    if not np.isfinite(steps.log_variances).all():
        raise FitError("lvg found no finite variance for these quotes")
    alphas = np.sort(steps.entropy_weights[steps.entropy_weights > 0])
    return Solution(
        shape=LocalVarianceGamma(steps, tables),
        parameter_count=steps.log_variances.size,
        iterations=-(-iterations // len(targets.years)),
        converged=not unconverged,
        entropy_weight=float(alphas[len(alphas) // 2]) if len(alphas) else None,
        entropy=None if prior is None else entropy,
        notes=(f"{kept} unchanged expiries were not refitted",) if kept else (),
        uncertainty=lambda: Uncertainty(*errors_and_leverage(quoted, steps, *tables)),
    )


def _blank_steps(quoted: Quoted) -> Steps:
    """A single step that brings much of the total variance leaves a cusp in the density, so it is divided."""
    years, count = quoted.years, len(quoted.years)
    substeps = np.full(count, MAX_SUBSTEPS)
    substeps[1:] = np.maximum(np.ceil(MAX_SUBSTEPS * (1 - years[:-1] / years[1:]) - 1e-9), 1)
    return Steps(
        years,
        substeps,
        np.empty((count, WIDTH - 1)),
        np.empty((count, WIDTH)),
        np.zeros(count),
        signatures(quoted),
    )


def _keep(count: int, shape: LocalVarianceGamma, steps: Steps, tables: tuple[FloatArray, FloatArray]) -> None:
    if count:
        for name in set(Steps._fields) - {"years"}:
            getattr(steps, name)[:count] = getattr(shape.steps, name)[:count]
        for table, old in zip(tables, shape.tables, strict=True):
            table[: count + 1] = old[: count + 1]
