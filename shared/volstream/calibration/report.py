"""How close a fit is, in the same measures for every model."""

from pydantic import AwareDatetime, Field

from volstream.surface.arbitrage import Arbitrage
from volstream.surface.document import Document


class ExpiryQuality(Document):
    expiry: AwareDatetime
    quotes: int = Field(description="Out-of-the-money quotes with a bid, and an ask at or above it")
    share_inside: float | None = Field(description="The share of those with a fair value inside the spread")
    share_all_inside: float | None = Field(None, description="The same of every two-sided quote")
    trusted: bool
    distrust: str | None = Field(None, description="Why it is not trusted: thin, carry, stale or poor_fit")


class FitReport(Document):
    quotes: int
    share_inside: float
    share_all_inside: float | None = Field(
        None, description="The same of every two-sided quote, in or out of the money"
    )
    price_rmse: float = Field(description="Against the mids, in the strike's currency")
    average_percentage_error: float = Field(description="Mean absolute error over mean mid, in percent")
    arbitrage: Arbitrage
    arbitrage_free: bool = Field(description="No violation is above the tolerance")
    converged: bool
    iterations: int
    parameter_count: int
    warm: bool = Field(description="The fit started from a prior")
    entropy: float | None = Field(None, description="Relative entropy to the prior")
    rejections: dict[str, int] = Field(description="Quotes left out, by reason")
    expiries: list[ExpiryQuality]
    notes: list[str]
