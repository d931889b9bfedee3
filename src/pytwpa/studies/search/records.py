"""What a search asks of a worker, and what it gets back. Both are kept as JSON."""

from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from pytwpa.solver.stability.modes import Mode
from pytwpa.studies.optimise.watch import MarginCheck
from pytwpa.studies.targets import Check

Stage = Literal["sift", "descend", "verify", "chip"]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")


class KnownMode(Record):
    """Enough of a growing mode to look for it again."""

    growth_rate: float
    frequency: float
    partner_frequency: float

    @classmethod
    def of(cls, mode: Mode) -> "KnownMode":
        return cls(**{name: getattr(mode, name) for name in cls.model_fields})

    def mode(self) -> Mode:
        return Mode(self.growth_rate, self.frequency, self.partner_frequency, np.zeros(0), "", 0.0)


class KeptCheck(Record):
    name: str
    value: float
    limit: float
    unit: str
    is_upper_limit: bool
    finding: str | None = None  # of the check of stability

    def check(self) -> Check:
        numbers = self.model_dump(exclude_none=True)
        return Check(**numbers) if self.finding is None else MarginCheck(**numbers)


class Candidate(Record):
    """One design, with what the search has learnt about it."""

    family: dict[str, Any] = {}  # the architecture, where there is a choice
    numbers: dict[str, float]
    reserves: dict[str, float] = {}  # dB by which to aim inside each limit, by the check's name
    modes: list[KnownMode] = []


class Task(Record):
    stage: Stage
    candidate: Candidate
    steps: int = 0  # of a descent
    is_thorough: bool = False  # a verification then goes on after a miss
    chip: int = 0  # of the yield, whose stability is asked for
    values: dict[str, Any] = {}  # that give the design of that chip
    seconds: float = np.inf  # after which a descent begins no step; any outcome serves a rerun


class Outcome(Record):
    candidate: Candidate  # as it now is
    error: str = ""  # why it could not be simulated
    merit: float = -np.inf  # about its worst margin, in dB, with its reserves
    is_met: bool = False  # with those reserves, and some to spare
    passes: bool = False  # the target itself
    miss: float = np.inf  # the sum of the misses of the target itself, in dB
    worst: str = ""  # the name of the check with the least margin
    has_stalled: bool = False
    stable: bool | None = None  # with the margin's further power; None if it was not checked
    gain: float = np.nan  # the least in the band
    ripple: float = np.nan
    efficiency: float = np.nan  # the least in the band
    cells: int = 0
    parts: int = 0
    values: dict[str, Any] = {}  # that turn the user's file into this design
    screening_seconds: float = 0.0  # that a descent's last check of stability took
    checks: list[KeptCheck] = []  # of a verification
