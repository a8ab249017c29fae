"""Several models on one chain, in the same measures."""

import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from pydantic import Field

from volstream.calibration.fit import fit_snapshot, snapshot_of
from volstream.calibration.held_out import held_out_share
from volstream.calibration.problem import Targets
from volstream.errors import VolstreamError
from volstream.market.chain import Chain
from volstream.market.reference import Reference
from volstream.market.snapshot import Snapshot
from volstream.models.registry import MODELS, entry
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.arbitrage import Arbitrage
from volstream.surface.document import Document
from volstream.surface.shape import Shape


class Comparison(Document):
    """One model's row. If the model cannot serve the chain, `error` says why and there are no figures."""

    model: str
    error: str | None = None
    quotes: int | None = None
    share_inside: float | None = None
    held_out_share: float | None = Field(
        None, description="On every fifth strike, hidden from forwards and fit"
    )
    price_rmse: float | None = Field(None, description="Against the mids, in the strike's currency")
    vol_rmse: float | None = Field(None, description="Against the mids' vols; 0.01 is one vol point")
    arbitrage: Arbitrage | None = None
    arbitrage_free: bool | None = None
    converged: bool | None = None
    parameter_count: int | None = None
    fit_seconds: float | None = Field(None, description="Processor time from snapshot to checked surface")
    notes: list[str] = Field(default_factory=list)


def model_names(models: Iterable[str] | None) -> list[str]:
    """Each once. An unknown name is refused before any work is done."""
    names = list(dict.fromkeys(MODELS if models is None else models))
    for name in names:
        entry(name)
    return names


def compare(
    chain: Chain,
    models: Iterable[str] | None = None,
    starting: Callable[[str], None] | None = None,
    *,
    reference: Reference | None = None,
    spot: float | None = None,
) -> Iterator[Comparison]:
    """A row for each model, by default all, as it is fitted. `starting` is told each name beforehand."""
    names, snapshot = model_names(models), snapshot_of(chain, reference, spot)
    for name in names:
        if starting:
            starting(name)
        try:
            yield _measure(snapshot, name, reference)
        except VolstreamError as error:
            yield Comparison(model=name, error=str(error))
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            yield Comparison(model=name, error=f"the fit failed numerically: {error}")


def vol_rmse(shape: Shape, targets: Targets) -> float | None:
    """Over the two-sided quotes. Where the model gives an option no value, its vol counts as zero."""
    targets = targets.select(targets.bid > 0)
    values = shape.time_values(targets.years, targets.starts, targets.moneyness)
    fitted = np.nan_to_num(implied_deviations(values, targets.moneyness))
    misses = (fitted - implied_deviations(targets.mid, targets.moneyness)) ** 2
    squares = (misses / np.repeat(targets.years, np.diff(targets.starts)))[np.isfinite(misses)]
    return float(np.sqrt(squares.mean())) if len(squares) else None


def _measure(snapshot: Snapshot, model: str, reference: Reference | None) -> Comparison:
    # The held-out fit goes first, so that it is the one to pay for loading and compiling the model.
    notes, held_out = [], np.nan
    try:
        held_out = held_out_share(snapshot.chain, model, reference=reference)
    except VolstreamError as error:
        notes.append(f"no held-out share: {error}")
    start = time.process_time()
    fit = fit_snapshot(snapshot, model)
    seconds, report = time.process_time() - start, fit.report
    return Comparison(
        model=model,
        quotes=report.quotes,
        share_inside=report.share_inside,
        held_out_share=None if np.isnan(held_out) else held_out,
        price_rmse=report.price_rmse,
        vol_rmse=vol_rmse(fit.surface.shape, fit.targets),
        arbitrage=report.arbitrage,
        arbitrage_free=report.arbitrage_free,
        converged=report.converged,
        parameter_count=report.parameter_count,
        fit_seconds=seconds,
        notes=[*report.notes, *notes],
    )
