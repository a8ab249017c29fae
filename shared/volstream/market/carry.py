"""What takes an underlying from its spot to its forwards: interest, cash dividends and borrow.

forward = (spot - present value of the dividends before expiry) * exp((rate - borrow) * years)
"""

from dataclasses import dataclass
from datetime import datetime

from volstream.arrays import BoolArray, FloatArray
from volstream.market.quotes import Dividend
from volstream.market.settlement import Settlement


@dataclass(frozen=True, slots=True, eq=False)
class Carry:
    """Errors are one standard error. Rates and borrows are continuous, on calendar years."""

    time: datetime
    spot: float  # what the options say
    spot_error: float
    # One value for each expiry
    years: FloatArray
    rates: FloatArray
    rate_errors: FloatArray
    borrows: FloatArray
    borrow_errors: FloatArray
    doubtful: BoolArray  # implausible, or not borne out by the quotes
    dividends: tuple[Dividend, ...] = ()  # those to come, given or implied
    settlement: Settlement | None = None
    quoted_spot: float | None = None
    given: int = 0  # a checksum of the rates and dividends that were given, so that a change is noticed
    notes: tuple[str, ...] = ()  # what was assumed, and what looked wrong
