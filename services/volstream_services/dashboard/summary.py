"""What is said of a surface without pricing anything."""

from datetime import datetime
from typing import Self

from pydantic import AwareDatetime, BaseModel, Field

from volstream.alerts.trust import not_checked
from volstream.messages.surfaces import SurfaceMessage


class Summary(BaseModel):
    underlying: str
    model: str
    time: AwareDatetime = Field(description="Event time of the quotes")
    made_at: AwareDatetime = Field(description="The calibrator's wall time")
    latency_seconds: float | None = Field(description="From the newest quote's sending to the surface's")
    simulated: bool
    trusted: bool
    arbitrage_free: bool
    exercise: str
    spot: float | None
    front_forward: float | None
    expiries: int
    untrusted_expiries: int
    quotes: int
    share_inside: float
    share_all_inside: float | None = None
    price_rmse: float
    rejections: dict[str, int]
    notes: list[str]
    not_checked: str | None = Field(None, description="Where rich and cheap were not checked, and why")
    heartbeat_seconds: float | None = Field(None, description="With economy: how long a surface may stand")

    @classmethod
    def of(cls, message: SurfaceMessage, sent_at: datetime) -> Self:
        quality = message.quality
        return cls(
            **message.model_dump(include=cls.model_fields.keys() - {"expiries"}),
            **quality.model_dump(
                include={"arbitrage_free", "quotes", "share_inside", "share_all_inside", "price_rmse"}
            ),
            latency_seconds=(sent_at - message.quoted_at).total_seconds() if message.quoted_at else None,
            front_forward=next(iter(message.forwards), None),
            expiries=len(message.expiries),
            untrusted_expiries=sum(not each.trusted for each in quality.expiries),
            rejections={reason[:40]: count for reason, count in list(quality.rejections.items())[:50]},
            notes=[note[:500] for note in quality.notes[:20]],
            not_checked=(not_checked(quality) or "")[:500] or None,
        )
