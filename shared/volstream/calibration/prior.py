"""An earlier surface as the prior of a fit, moved as the spot has since."""

import math
from contextlib import suppress
from dataclasses import replace

from volstream.calibration.advance import advance, expected_spot
from volstream.calibration.problem import Guidance, Prior
from volstream.errors import InputError
from volstream.market.clock import rfc3339, years_between
from volstream.market.snapshot import Snapshot
from volstream.surface.stickiness import SmileMove
from volstream.surface.surface import Surface

# A smaller return moves no vol by more than a tenth of a point, and a larger one is no return at all.
_SMALLEST_RETURN, _LARGEST_RETURN = 1e-3, 0.7


def prior_from(surface: Surface, snapshot: Snapshot, model: str, guidance: Guidance, ssr: float) -> Prior:
    """`lvg` is advanced. The other models keep their parameters, and the guidance tells them of the move."""
    _check(surface, snapshot, model)
    time, log_return, advanced_years = snapshot.chain.time, _log_return(surface, snapshot), 0.0
    if _SMALLEST_RETURN < abs(log_return) < _LARGEST_RETURN:
        if model == "lvg":
            with suppress(InputError):  # none of its fitted expiries is left
                spot, age = expected_spot(surface, time) * math.exp(log_return), surface.time
                surface = advance(replace(surface, ssr=ssr, coverage=None), time, spot)
                advanced_years = years_between(age, time)
        elif not surface.terms.separate_futures:
            years, elapsed = surface.curve.years, years_between(surface.time, time)
            smile = SmileMove.of(surface.shape, years[years > elapsed], log_return, ssr)
            guidance = replace(guidance, smile=smile and smile._replace(years=smile.years - elapsed))
    timeline = None if surface.calendar_shape is surface.shape else surface.timeline
    elapsed = years_between(surface.time, time)
    return Prior(surface.shape, elapsed, surface.entropy_weight, guidance, timeline, advanced_years)


def _log_return(surface: Surface, snapshot: Snapshot) -> float:
    """The median over the first expiries, so that one wrong forward does not count. A split is no return."""
    elapsed, curve, found = (
        years_between(surface.time, snapshot.chain.time),
        snapshot.curve,
        snapshot.last_break,
    )
    if surface.expiries[-1] <= snapshot.chain.time:
        return 0.0
    nearest = zip(curve.years[:3].tolist(), curve.forwards[:3].tolist(), strict=True)
    ratios = sorted(forward / surface.curve.at(years + elapsed)[0] for years, forward in nearest)
    return math.log(ratios[len(ratios) // 2] * (found.ratio if found and found.time > surface.time else 1.0))


def _check(surface: Surface, snapshot: Snapshot, model: str) -> None:
    chain = snapshot.chain
    if not isinstance(surface, Surface):
        raise InputError(f"the prior must be an earlier fit or its surface, not a {type(surface).__name__}")
    if surface.model != model:
        raise InputError(f"the prior is a {surface.model} surface, and cannot start a {model} fit")
    if surface.underlying != chain.underlying:
        raise InputError(f"the prior is of {surface.underlying!r}, but the chain is of {chain.underlying!r}")
    if surface.time > chain.time:
        raise InputError(
            f"the prior, of {rfc3339(surface.time)}, is later than the chain, of {rfc3339(chain.time)}"
        )
