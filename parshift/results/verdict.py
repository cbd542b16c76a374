"""The outcome of checking a result."""

import math
from dataclasses import dataclass
from typing import Any

from parshift.results.base import Report


@dataclass(frozen=True)
class Check:
    findings: list[str]
    """What is wrong, a sentence each."""
    max_relative_difference: float | None
    """From SLEPc's eigenvalues; None if there was nothing to compare."""

    @property
    def agrees(self) -> bool:
        return not self.findings

    @property
    def failure(self) -> str | None:
        if self.agrees:
            return None
        more = f" (and {len(self.findings) - 1} more)" if len(self.findings) > 1 else ""
        return f"the check disagrees: {self.findings[0]}{more}"

    def to_dict(self) -> dict[str, Any]:
        return {"agrees": self.agrees, "max_relative_difference": self.max_relative_difference}

    def __str__(self) -> str:
        if not self.agrees:
            return "\n  ".join(["check: DISAGREES", *self.findings])
        difference = self.max_relative_difference
        detail = "" if difference is None else f" (largest relative difference {difference:.1e})"
        return f"check: agrees with SLEPc{detail}"


def finite_or_none(value: float | None) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Verdict(Report):
    """What `parshift check` says of a file."""

    check: Check
    measurements: list[str]

    @property
    def failure(self) -> str | None:
        return self.check.failure

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"check": self.check.to_dict()}

    def __str__(self) -> str:
        return "\n".join([*self.measurements, str(self.check)])
