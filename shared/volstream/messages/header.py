"""The fields with which a calibrator's alerts, filter readings and status all begin."""

from typing import Literal

from pydantic import AwareDatetime, Field

from volstream.surface.document import Document


class CalibratorHeader(Document):
    version: Literal[1] = 1
    underlying: str
    time: AwareDatetime = Field(description="Event time of the quotes")
    made_at: AwareDatetime
    model: str = Field(description="The model of the calibrator that sent this")
    simulated: bool = False
