"""Where the market has stood, as far as a book's updates tell, and the last break in its path.

The *level* is the log of the underlying's price, up to a constant. An expiry's *basis* is its log forward
less the level, so a forward that is not quoted again still follows the market.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray

GAP, HALT, SPLIT = 1, 2, 3
LEAST_JUMP = 0.01

# Times are microseconds, and zero stands for none.
MARKS = np.dtype(
    [
        ("newest", "i8"),  # the last time at which something was quoted
        ("american", "i8"),
        ("had_bids", "i8"),
        ("pace", "f8"),  # the usual wait between such times
        ("waits", "i8"),  # how many have been seen
        ("spot", "f8"),
        ("spot_level", "f8"),  # the level when it last changed
        ("noise", "f8"),  # of the level, when parity last gave it
        ("measured", "i8"),  # the expiry that last gave the level, if one did so alone
        # Since parity last gave the level
        ("opened", "i8"),  # only later quotes count towards the next
        ("silence", "i8"),  # the longest wait
        ("halted", "i8"),  # 1 if that was out of the usual, and too short for a night
        ("paused", "i8"),  # 1 if it was at least long enough to call a jump after it a halt
        ("listed", "i8"),  # quotes of contracts that the book did not have
        ("requoted", "i8"),
        ("call_moves", "f8"),  # the sum of the moves that the calls imply
        ("put_moves", "f8"),
        ("leap", "f8"),  # a jump that parity has yet to bear out
        ("leapt", "i8"),
        # A run of quotes that do not bear the level out
        ("since", "i8"),
        ("dissent", "i8"),  # those above it less those below, worn down by those that agree
        ("voters", "i8"),
        ("lead", "f8"),  # the move that they imply
        ("in_doubt", "i8"),  # 1 if that is enough to set the earlier quotes aside
        # The last break
        ("kind", "i8"),
        ("broke", "i8"),
        ("move", "f8"),
        ("ratio", "f8"),  # new shares for each old one
        ("replaced", "i8"),  # the contracts that a split took away
        ("interrupted", "i8"),
    ]
)


Marks = Any  # a record of these, whose fields are attributes in compiled code


class Level(NamedTuple):
    marks: np.ndarray  # one record of `MARKS`
    # A step function of time. The first value holds for all earlier times too.
    times: IntArray
    path: FloatArray
    # One value for each expiry that has had a forward
    expiries: IntArray
    bases: FloatArray
    widths: FloatArray  # how far off a basis may be


def unknown_level() -> Level:
    nothing = np.zeros(0)
    return Level(
        np.zeros(1, MARKS), np.zeros(1, np.int64), np.zeros(1), np.zeros(0, np.int64), nothing, nothing
    )


BreakKind = Literal["gap", "halt", "split", "withdrawn"]


@dataclass(frozen=True, slots=True)
class Break:
    """A break in the market: a jump of its level, or the loss of all its quotes."""

    kind: BreakKind
    time: datetime  # of the first quote after it
    move: float = 0.0  # the log of the new level over the old, a split's part included
    ratio: float = 1.0  # of a split: new shares for each old one
    settled: bool = True  # the book has been quoted again, or has had time to be
    interrupted: bool = True  # false for a mere step between two whole pictures of the market

    def describe(self) -> str:
        if self.kind == "withdrawn":
            return "the market is withdrawn: no contract has a bid any more, so there is nothing to fit"
        if self.kind == "split":
            terms = f"{self.ratio:g}-for-1" if self.ratio > 1 else f"1-for-{1 / self.ratio:.6g}"
            return f"a {terms} split: the old contracts have left the book"
        size = f"{abs(np.expm1(self.move)):.1%} {'higher' if self.move > 0 else 'lower'}"
        if self.kind == "gap":
            return f"a gap: the market is {size}"
        return f"a halt: quotes came back {size if self.move else 'and do not yet show where the market is'}"
