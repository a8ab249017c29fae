"""A chain together with what its quotes imply: forwards, discounts, and which rows can be used."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.market.carry import Carry
from volstream.market.chain import Chain
from volstream.market.curve import ForwardCurve
from volstream.market.level import Break
from volstream.market.reasons import Reason, count_reasons
from volstream.market.reference import ChainReference


@dataclass(frozen=True, slots=True, eq=False)
class Snapshot:
    """Made by `volstream.calibration.prepare.take_snapshot`."""

    chain: Chain
    # One value for each expiry of the chain
    expiries: IntArray  # microseconds
    starts: IntArray  # expiry j holds rows starts[j] to starts[j + 1]
    curve: ForwardCurve
    forward_errors: FloatArray  # one standard error, as a share of the forward
    # One value for each row of the chain
    reason: CodeArray  # a `Reason`
    stale: BoolArray
    european_bid: FloatArray  # the quotes less any early-exercise premium
    european_ask: FloatArray
    carry: Carry | None = None  # a snapshot stored before there was one has none
    reference: ChainReference | None = None
    last_break: Break | None = None  # the one under way, or else the last that the book has seen

    def per_row(self, per_expiry: FloatArray) -> FloatArray:
        return np.repeat(per_expiry, self.starts[1:] - self.starts[:-1])

    def rejections(self) -> dict[Reason, int]:
        """Rows that did not reach the chain, and rows of it that are not fitted."""
        return dict(Counter(self.chain.dropped) + Counter(count_reasons(self.reason)))
