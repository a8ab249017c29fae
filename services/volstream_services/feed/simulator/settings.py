"""What kind of market to simulate, and its truth at the start."""

from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from typing import Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from volstream.messages.market import Underlying
from volstream_services.feed.simulator.quarters import Quarterly
from volstream_services.feed.simulator.sessions import Sessions, day_of, when_open
from volstream_services.feed.simulator.truth import DIVIDEND_YIELD, LONG_RUN_VARIANCE, RATE, Truth

_INDEX_SPOT, _SHARE_SPOT = 5_000.0, 100.0
_SHARE_VARIANCE, _SHARE_BORROW, _SHARE_DIVIDEND = 0.09, 0.005, 0.5
_SHARE_ETA, _SHARE_RHO = 0.6, -0.4  # a flatter smile than an index has
_SHARE_EXPIRIES, _SHARE_STRIKES = 12, 40
_EX_DIVIDEND, _AFTER_THE_CLOSE = time(9, 30), time(16, 5)


class MarketSettings(BaseModel):
    """The defaults make a market of about the size of SPX, which never closes."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    underlying: Underlying = "SIM"
    underlyings: int = Field(1, ge=1, le=10_000, description="If more than one, they are numbered")
    expiries: int = Field(50, ge=1, le=100, description="A share has 12 unless this is given")
    strikes: int = Field(
        300, ge=5, le=600, description="For each expiry. A share has 40 unless this is given"
    )
    seed: int = Field(0, ge=0)
    start: AwareDatetime = Field(
        datetime(2026, 1, 5, 15, tzinfo=UTC),
        gt=datetime(1972, 1, 1, tzinfo=UTC),
        lt=datetime(2200, 1, 1, tzinfo=UTC),
    )
    step_seconds: float = Field(1.0, ge=0.001, le=7 * 86_400)
    activity: float = Field(0.05, ge=0, le=1, description="The share of quotes renewed at random in a step")
    mispricings: float = Field(1.0, ge=0, le=20, description="How many stand at a time, on average")
    share: bool = Field(False, description="American options on a share, in place of an index's European")
    rate: float = Field(RATE, ge=-0.02, le=0.2, description="Continuous")
    borrow: float | None = Field(None, ge=-0.02, le=0.6, description="A share's fee, or an index's yield")
    dividend: float | None = Field(None, ge=0, le=2, description="A share's cash each quarter")
    dividend_days: int = Field(30, ge=0, le=91, description="From the start to an ex-date")
    sessions: bool = Field(False, description="New York's hours, which a share and earnings always keep")
    night_weight: float = Field(Sessions().night, ge=0.01, le=5, description="Of a session's variance")
    closed_day_weight: float = Field(Sessions().closed_day, ge=0, le=5, description="Of a session's variance")
    earnings_move: float = Field(0.0, ge=0, le=0.3, description="The standard deviation of each jump")
    earnings_days: int = Field(16, ge=0, le=91, description="From the start to a day of earnings")
    vol: float | None = Field(None, ge=0.02, le=1.5, description="At the start; drawn if not given")
    long_run_vol: float | None = Field(None, ge=0.05, le=1.5, description="To which the vol reverts")

    @model_validator(mode="after")
    def _only_a_share_pays_cash(self) -> Self:
        if self.dividend and not self.share:
            raise ValueError(
                "a cash dividend needs a share: add --share, or give an index's yield as --borrow"
            )
        return self

    @property
    def has_sessions(self) -> bool:
        return self.sessions or self.share or self.earnings_move > 0

    @property
    def listing(self) -> tuple[int, int]:
        """How many expiries, and how many strikes for each."""
        if not self.share:
            return self.expiries, self.strikes
        given = self.model_fields_set
        return (
            self.expiries if "expiries" in given else _SHARE_EXPIRIES,
            self.strikes if "strikes" in given else _SHARE_STRIKES,
        )

    def name_of(self, number: int) -> str:
        return self.underlying + (f"{number + 1:03}" if self.underlyings > 1 else "")


def first_truth(settings: MarketSettings, number: int, random: np.random.Generator) -> Truth:
    """Each underlying's dates fall a week after those of the one before."""
    usual = _SHARE_VARIANCE if settings.share else LONG_RUN_VARIANCE
    long_run = settings.long_run_vol**2 if settings.long_run_vol else usual
    variance, level = long_run * random.uniform(0.5, 1.1), random.uniform(0.95, 1.05)
    variance = settings.vol**2 if settings.vol else variance
    truth = Truth(settings.start, _INDEX_SPOT * level, variance, long_run, settings.rate, DIVIDEND_YIELD)

    def quarterly(days: int, clock: time, size: float) -> Quarterly | None:
        return (
            Quarterly(day_of(truth.time) + timedelta(days=days, weeks=number), clock, size) if size else None
        )

    if settings.has_sessions:
        sessions = Sessions(settings.night_weight, settings.closed_day_weight)
        truth = replace(truth, time=when_open(settings.start), sessions=sessions)
        earnings = quarterly(settings.earnings_days, _AFTER_THE_CLOSE, settings.earnings_move)
        truth = replace(truth, earnings=earnings)
    if settings.share:
        cash = _SHARE_DIVIDEND if settings.dividend is None else settings.dividend
        dividend = quarterly(settings.dividend_days, _EX_DIVIDEND, cash)
        truth = replace(
            truth, spot=_SHARE_SPOT * level, borrow=_SHARE_BORROW, american=True, dividend=dividend
        )
        truth = replace(truth, smile_eta=_SHARE_ETA, smile_rho=_SHARE_RHO)
    return truth if settings.borrow is None else replace(truth, borrow=settings.borrow)
