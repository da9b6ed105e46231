"""What one check can find."""

from dataclasses import dataclass

OK, NOTE, UNKNOWN, FAILED = "ok", "note", "unknown", "failed"


@dataclass(frozen=True)
class Verdict:
    """One line of the doctor's report. A NOTE is advice, and an UNKNOWN is never a pass."""

    check: str
    status: str
    message: str
    #: The next step, unless the message ends in it.
    fix: str | None = None

    @property
    def passes(self) -> bool:
        """Whether this is known to be right."""
        return self.status in (OK, NOTE)

    def __str__(self) -> str:
        return f"{self.message} {self.fix}" if self.fix else self.message
