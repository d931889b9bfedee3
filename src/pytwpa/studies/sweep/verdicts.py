"""What a sweep records of a point's stability, and how it learns that from the point before."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pytwpa.solver.pump.state import SteadyState
from pytwpa.solver.signal.group_delay import APPEARS_TO_OSCILLATE
from pytwpa.solver.stability.modes import Mode
from pytwpa.solver.stability.nearby import find_again
from pytwpa.solver.stability.verdict import SLOWEST, Verdict, judge

OSCILLATES = "oscillates"  # a point's status
# The words of "stability_basis". It is empty where the point has not been looked at.
VERDICT, NEIGHBOUR, INFERRED = "verdict", "neighbour's mode", "inferred"
UNDECIDED, SEVERAL_PUMPS = "undecided", "none for several pumps"
_GUESS = re.compile(re.escape(APPEARS_TO_OSCILLATE) + r".*?for a verdict\. ?")


@dataclass(frozen=True)
class Finding:
    stable: int  # 1, 0 or −1
    basis: str
    reason: str = ""

    def changes(self, record: Mapping[str, Any]) -> dict[str, Any]:
        """Return what this alters in a point's record, which holds a status and a reason."""
        changed: dict[str, Any] = {"stable": self.stable, "stability_basis": self.basis}
        others = _GUESS.sub("", record["reason"]) if self.stable == 0 else record["reason"]
        changed["reason"] = f"{self.reason} {others}".strip()
        if self.stable == 0:
            changed["status"] = OSCILLATES
            if "meets_target" in record and not np.isnan(record["meets_target"]):
                changed["meets_target"] = False
        elif self.reason:
            changed["status"] = "warning"
        elif not changed["reason"]:
            changed["status"] = "ok"
        return changed


class Examiner:
    """Judges states in turn. It looks first for the last mode that it met, which is cheap."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.suspect: Mode | None = None

    def by_neighbour(self, steady: SteadyState) -> Verdict | None:
        if self.suspect is None:
            return None
        if (again := find_again(steady, self.suspect, SLOWEST, self.threads)) is None:
            return None
        self.suspect = again.mode
        return Verdict(False, (again.mode,), SLOWEST)

    def examine(self, steady: SteadyState) -> tuple[Verdict, Finding]:
        if (verdict := self.by_neighbour(steady)) is not None:
            return verdict, Finding(0, NEIGHBOUR, str(verdict))
        verdict = judge(steady, SLOWEST, self.threads, most=1)
        if verdict.stable:
            return verdict, Finding(1, VERDICT)
        if verdict.modes:
            self.suspect = verdict.modes[0]
            return verdict, Finding(0, VERDICT, str(verdict))
        if len(steady.problem.frequencies) > 1:
            return verdict, Finding(-1, SEVERAL_PUMPS)
        return verdict, Finding(-1, UNDECIDED, str(verdict))
