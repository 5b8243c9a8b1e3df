"""What `diagnose` returns."""

from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any, Literal, NamedTuple

from nmix_jax.errors import unknown

Severity = Literal["ok", "caution", "problem"]


class Finding(NamedTuple):
    """The result of one check.

    Attributes:
        name: Which check.
        severity: "ok", "caution" or "problem".
        verdict: What it found, in words.
        advice: What to do next; empty if there is nothing to do.
        values: The figures behind it, by name.
    """

    name: str
    severity: Severity
    verdict: str
    advice: str
    values: dict[str, Any]


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """Whether the counts determine a fit's estimates. Index it by a finding's name.

    Attributes:
        verdict: The conclusion, in one sentence.
        findings: Those of the checks that apply to the model.
    """

    verdict: str
    findings: tuple[Finding, ...]

    @property
    def severity(self) -> Severity:
        """That of the worst finding."""
        return worst(self.findings)

    def __getitem__(self, name: str) -> Finding:
        named = {finding.name: finding for finding in self.findings}
        if name not in named:
            raise unknown("finding", name, named)
        return named[name]

    def __repr__(self) -> str:
        lines = [fill(self.verdict, 100), ""]
        for name, severity, verdict, advice, _ in self.findings:
            lines.append(fill(f"{severity:<8} {name}: {verdict}", 100, subsequent_indent=" " * 9))
            if advice:
                lines.append(fill(advice, 100, initial_indent=" " * 9 + "Next: ", subsequent_indent=" " * 9))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f'<td style="text-align:left">{escape(cell)}</td>' for cell in finding[:4]) + "</tr>"
            for finding in self.findings
        )
        header = "".join(f'<th style="text-align:left">{x}</th>' for x in ("Check", "Result", "Finding", "Next"))
        return f"<div><p><strong>{escape(self.verdict)}</strong></p><table><tr>{header}</tr>{rows}</table></div>"


def worst(findings: tuple[Finding, ...]) -> Severity:
    return max((finding.severity for finding in findings), key=("ok", "caution", "problem").index)


def listed(names: list[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else names[0]
