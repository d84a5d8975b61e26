"""One answer of `acqlive doctor`, or of a rehearsal."""

from dataclasses import dataclass
from enum import StrEnum

from acqlive.remedies import Text


class Health(StrEnum):
    OK = "ok"
    NOTE = "note"
    """Something is lacking that not everybody needs, or could not be tried."""
    FAULT = "FAULT"


@dataclass(frozen=True)
class Check:
    subject: str
    health: Health
    text: str

    def __str__(self) -> str:
        return Text(f"{self.health:6}{self.subject}: ", self.text)
