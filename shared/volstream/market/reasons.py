"""Why something was left out. One list serves results, logs and metric labels."""

from enum import IntEnum

import numpy as np

from volstream.arrays import CodeArray


class Reason(IntEnum):
    """The numbers are stored in snapshots: add new ones, and never change one."""

    OK = 0

    # A quote that stays in the book but is not fitted
    NO_QUOTE = 1
    NO_ASK = 2
    CROSSED = 3
    BELOW_INTRINSIC = 4
    ABOVE_UPPER_BOUND = 5
    NO_FORWARD = 6
    DEAD = 7
    LEFT_BEHIND = 8  # the market has moved on. Once that is sure, the quote leaves the book

    # A row that never enters the book, or leaves it
    EXPIRED = 20
    NOT_FINITE = 21
    NEGATIVE_PRICE = 22
    BAD_STRIKE = 23
    UNREADABLE_ROW = 24
    DUPLICATE = 25
    ADJUSTED_CONTRACT = 26
    LATE = 27
    BOOK_FULL = 28
    BAD_EXPIRY = 29
    NOT_TRADING = 30

    # A whole record
    UNREADABLE_RECORD = 40
    UNKNOWN_VERSION = 41
    RECORD_TOO_LARGE = 42
    TOO_MANY_QUOTES = 43
    TOO_MANY_UNDERLYINGS = 44
    FUTURE_TIME = 45
    REPEATED = 46
    WRONG_KEY = 47
    INCOMPLETE_PICTURE = 48
    NOT_OWNER = 49  # another partition has the underlying
    LIVE_BOOK = 50  # a simulated or replayed record would have replaced live quotes
    MISSING_CHANGE = 55

    # A step of a service
    FIT_FAILED = 60
    ARBITRAGE_IN_FIT = 61
    SKIPPED = 62
    DAMAGED_CHECKPOINT = 63
    STAGE_FAILED = 64
    ALERT_CAPPED = 65
    FILTER_FAILED = 66
    REWOUND = 67  # a partition's offsets went back
    UNREAD = 68  # offsets that were deleted before they were read

    # A break in the market, across which nothing is raised
    GAP = 80
    HALT = 81
    SPLIT = 82
    WITHDRAWN = 83

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def is_of_record(self) -> bool:
        """Whether a whole record can be left out for it."""
        others = (Reason.LATE, Reason.SKIPPED, Reason.STAGE_FAILED)
        return Reason.UNREADABLE_RECORD <= self < Reason.FIT_FAILED or self in others


def count_reasons(codes: CodeArray) -> dict[Reason, int]:
    counts = np.bincount(codes[codes > 0])
    return {Reason(code): count for code, count in enumerate(counts.tolist()) if count}
