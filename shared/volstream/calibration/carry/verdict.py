"""Which expiries' carry is not to be relied on, and what a user should know of the spot."""

import numpy as np

from volstream.arrays import BoolArray
from volstream.calibration.carry.task import Found, Task
from volstream.market.chain import Chain
from volstream.market.dead_rows import Live
from volstream.market.parity import units_differ

MAX_FORWARD_ERROR = 5e-3
_AMERICAN_RATES = (-0.02, 0.2)
# Nobody pays to lend a share out, so a forward cannot lie far above the spot and its interest.
_LOWEST_BORROW, _FORWARD_SLACK = -0.04, 0.006
_FAR_FROM_SPOT, _BEARING_PAIRS = 0.05, 4
_MANY_MISFITS, _MANY_DEAD = 0.1, 0.2
_SPLIT_GAP = 0.3  # so far from the quoted spot, the whole chain may be from before a split
_NOTABLE_GAP, _LARGE_GAP = 1e-3, 0.03


def doubtful_expiries(task: Task, found: Found, live: Live) -> BoolArray:
    chain, years = task.chain, task.years
    doubtful = found.forward_errors > MAX_FORWARD_ERROR
    if np.count_nonzero(live.misfit) > _MANY_MISFITS * len(chain) and units_differ(chain.quotes):
        doubtful[:] = True
    if chain.terms.american:
        doubtful |= (found.rates < _AMERICAN_RATES[0]) | (found.rates > _AMERICAN_RATES[1])
    if chain.terms.separate_futures:
        return doubtful
    if chain.terms.american:
        doubtful |= abs(np.log(found.spot / (chain.spot or found.spot))) > _SPLIT_GAP
        doubtful |= (found.borrows - _LOWEST_BORROW) * years < -_FORWARD_SLACK
    # With no live pair to vouch for them, lone quotes among dead rows may well be dead too.
    if not live.pairs.all():
        dead, quoted = (np.add.reduceat(each, task.starts[:-1]) for each in (live.dead, chain.quotes.ask > 0))
        doubtful |= (live.pairs == 0) & (dead > _MANY_DEAD * quoted)
    gaps = np.abs(np.log(found.forwards / (chain.spot or found.spot)) - found.rates * years)
    is_borne_out = (live.pairs >= _BEARING_PAIRS) | (task.venue > 0)
    return doubtful | ((gaps > _FAR_FROM_SPOT * (1 + years)) & ~is_borne_out)


def spot_notes(chain: Chain, found: Found) -> list[str]:
    if chain.spot is None:
        return []
    gap = found.spot / chain.spot - 1
    if abs(gap) <= max(_NOTABLE_GAP, 3 * found.spot_error / chain.spot):
        return []
    side, start = "above" if gap > 0 else "below", "warning: " if abs(gap) > _LARGE_GAP else ""
    return [
        f"{start}the options imply a spot of {found.spot:.6g}, "
        f"{abs(gap):.2%} {side} the quoted {chain.spot:g}"
    ]
