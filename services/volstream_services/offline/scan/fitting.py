"""Fitting many chains, each to a row of the table whatever becomes of it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from volstream.alerts.settings import AlertSettings
from volstream.calibration.fit import Fit, fit_snapshot, snapshot_of
from volstream.errors import FitError
from volstream.market.chain import Chain
from volstream.market.reference import Reference
from volstream.messages.surfaces import surface_message
from volstream.surface.surface import Surface
from volstream_services.calibrator.refit import describe_error
from volstream_services.offline.scan.table import Row, alert_cells, failed_row, fitted_row
from volstream_services.offline.scan.workers import Death, in_workers


class Task(NamedTuple):
    chain: Chain
    prior: str | None = None  # as stored


class Outcome(NamedTuple):
    row: Row
    surface: bytes = b""  # a line of the file of surfaces


@dataclass(frozen=True, slots=True)
class Fitter:
    """What is the same for every underlying. Each worker gets a copy."""

    model: str
    options: Mapping[str, Any]
    keeps_surfaces: bool = False
    reference: Reference | None = None
    spot: float | None = None
    alerts: AlertSettings = field(default_factory=AlertSettings)

    def __call__(self, task: Task) -> Outcome:
        if not len(task.chain) and task.chain.notes:  # the reader's first note is the cause
            return Outcome(failed_row(task.chain, self.model, task.chain.notes[0]))
        notes = []
        if task.prior is not None:
            try:
                return self._outcome(self._fit(task.chain, Surface.from_json(task.prior)))
            except Exception as error:  # one bad surface must not spoil every scan after it
                notes.append(
                    f"warning: started cold, as the fit from the prior failed: {describe_error(error)}"
                )
        try:
            return self._outcome(self._fit(task.chain, None), notes)
        except Exception as error:  # whatever the numerics throw, the other underlyings go on
            return Outcome(failed_row(task.chain, self.model, describe_error(error)))

    def _fit(self, chain: Chain, prior: Surface | None) -> Fit:
        with np.errstate(all="ignore"):
            snapshot = snapshot_of(chain, self.reference, self.spot, prior)
            fitted = fit_snapshot(snapshot, self.model, prior, options=self.options)
        if fitted.report.arbitrage.worst >= 1:
            raise FitError("the fitted surface has prices that are not numbers")
        return fitted

    def _outcome(self, fitted: Fit, notes: Sequence[str] = ()) -> Outcome:
        row = fitted_row(fitted, notes) | alert_cells(fitted, self.alerts)
        if not self.keeps_surfaces:
            return Outcome(row)
        message = surface_message(fitted, fitted.surface.time)
        return Outcome(row, message.model_dump_json(exclude={"made_at", "quoted_at"}).encode() + b"\n")


def fit_all(
    fitter: Fitter, tasks: Sequence[Task], workers: int, progress: Callable[[str, int, int], None]
) -> list[Outcome]:
    """In order of name. The largest chains start first, so that the workers finish together."""
    outcomes: dict[str, Outcome] = {}
    progress("fitting", 0, len(tasks))
    with closing(in_workers(fitter, sorted(tasks, key=lambda task: -len(task.chain)), workers)) as finished:
        for (chain, _), outcome in finished:
            if isinstance(outcome, Death):
                outcome = Outcome(failed_row(chain, fitter.model, f"its worker {outcome.cause}"))
            outcomes[chain.underlying] = outcome
            progress("fitting", len(outcomes), len(tasks))
    return [outcomes[name] for name in sorted(outcomes)]
