"""The answer of `doctor`."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from parshift.results.base import Report, counted


@dataclass(frozen=True)
class Finding:
    name: str
    found: str
    status: Literal["ok", "warning", "problem"] = "ok"
    """With a warning parshift works, but slower or with less; with a problem it does not."""
    advice: str | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnosis(Report):
    findings: list[Finding]

    @property
    def failure(self) -> str | None:
        names = [finding.name for finding in self.findings if finding.status == "problem"]
        return f"found {counted(len(names), 'problem')}: {', '.join(names)}" if names else None

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"findings": [asdict(finding) for finding in self.findings]}

    def __str__(self) -> str:
        width = max(len(finding.name) for finding in self.findings)
        lines = []
        for finding in self.findings:
            lines.append(f"{finding.status:<8} {finding.name:<{width}}  {finding.found}")
            if finding.advice:
                lines.append(f"{'':<{width + 11}}-> {finding.advice}")
        return "\n".join(lines)
