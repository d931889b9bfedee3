"""What `optimize` returns."""

from dataclasses import dataclass
from typing import Any

from pytwpa.design.design import Design
from pytwpa.solver.result import Result
from pytwpa.studies.optimise.report import Report
from pytwpa.studies.targets import Check


@dataclass(frozen=True, eq=False)
class Optimum:
    """What `optimize` returns. `checks` holds each limit's worst case on the dense grid."""

    design: Design
    values: dict[str, Any]  # as they are written to a file; whole tables, for a [process]
    checks: list[Check]
    before: Result | None  # None if the design as given does not converge, or has no line
    after: Result
    report: Report | None = None  # of a search in stages

    @property
    def met(self) -> bool:
        return all(check.met for check in self.checks)

    def __repr__(self) -> str:
        return f"<Optimum: {'; '.join(map(str, self.checks))}>"
