"""The outcome of one check, and of many."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ctmc_polling.results import latex
from ctmc_polling.results.tables import aligned, html_table, printable
from ctmc_polling.runtime.files import FilePath, write_text

Verdict = Literal["passed", "failed", "skipped"]


def _plain(value: object) -> object:
    """Valid JSON. A complex number is a pair, and a figure that does not exist is None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex):
        return [_plain(value.real), _plain(value.imag)]
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Check:
    """`gap` and `allowed` belong to the figure whose gap is largest beside what it is allowed. NaN if skipped."""

    name: str
    source: str
    status: Verdict
    gap: float = math.nan
    allowed: float = math.nan
    reason: str = ""

    @property
    def passed(self) -> bool:
        return self.status == "passed"

    def to_dict(self) -> dict[str, Any]:
        return {field.name: _plain(getattr(self, field.name)) for field in dataclasses.fields(self)}

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        figures = "" if math.isnan(self.gap) else f", gap {self.gap:.1e}, allowed {self.allowed:.1e}"
        return printable(f"{self.name}: {self.status}{figures}{'. ' if self.reason else ''}{self.reason}")


class CheckReport:
    """It has `passed` if some check was made and none failed."""

    def __init__(self, checks: Sequence[Check]) -> None:
        self.checks = tuple(checks)

    @property
    def passed(self) -> bool:
        statuses = {check.status for check in self.checks}
        return "passed" in statuses and "failed" not in statuses

    def to_dict(self) -> dict[str, Any]:
        return {"passed": self.passed, "checks": [check.to_dict() for check in self.checks]}

    def to_latex(self, path: FilePath | None = None) -> str:
        """The checks as a tabular for booktabs, which is also written to `path` if one is given."""
        rows = [
            [latex.text(printable(words)) for words in (check.name, check.source, check.status)]
            + [latex.number(figure, digits=2) for figure in (check.gap, check.allowed)]
            for check in self.checks
        ]
        text = latex.tabular(["check", "source", "status", "gap", "allowed"], rows, "lllrr")
        if path is not None:
            write_text(path, text)
        return text

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        made = [row[:5] for row in self._rows() if row[0] != "skipped"]
        notes: dict[tuple[str, str], list[str]] = {}
        for check in self.checks:
            if not check.passed:
                notes.setdefault((check.status, check.reason), []).append(check.name)
        paragraphs = [aligned(made, left=3)] if len(made) > 1 else []
        for (status, reason), names in sorted(notes.items(), key=lambda note: note[0][0], reverse=True):
            paragraphs.append(f"{status}: {printable('; '.join(names))}\n  {printable(reason)}")
        return "\n\n".join([*paragraphs, self._verdict()])

    def _repr_html_(self) -> str:
        return html_table(self._rows(), self._verdict())

    def _rows(self) -> list[list[str]]:
        rows = [["status", "check", "source", "gap", "allowed", "reason"]]
        for check in self.checks:
            figures = ["-" if math.isnan(figure) else f"{figure:.1e}" for figure in (check.gap, check.allowed)]
            rows.append([check.status, check.name, check.source, *figures, check.reason])
        return rows

    def _verdict(self) -> str:
        counts = {
            status: sum(check.status == status for check in self.checks) for status in ("passed", "failed", "skipped")
        }
        verdict = "PASSED" if self.passed else "FAILED" if counts["failed"] else "NOTHING CHECKED"
        return f"{verdict}: {', '.join(f'{count} {status}' for status, count in counts.items())}"
