"""The message of the alerts topic."""

from pydantic import AwareDatetime, Field

from volstream.alerts.alert import Alert, Outcome, State
from volstream.messages.header import CalibratorHeader


class AlertHeader(CalibratorHeader):
    id: str = Field(description="The same from open to close, and never used again")
    state: State
    opened_at: AwareDatetime = Field(description="Event time")
    outcome: Outcome | None = Field(None, description="Why it closed")


class AlertMessage(Alert, AlertHeader):
    """A mispricing, or a change of regime. A close repeats the alert as it was last published."""
