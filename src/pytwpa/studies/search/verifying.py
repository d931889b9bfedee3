"""The final checks of a design as it is written: cold, on a dense grid, and to convergence."""

import math
from dataclasses import asdict
from functools import partial

import numpy as np

from pytwpa.analysis.compression import compress
from pytwpa.analysis.figures import across_band
from pytwpa.analysis.fridge import pump_power_dbm
from pytwpa.base.errors import ConvergenceError
from pytwpa.design.design import Design, workings_of
from pytwpa.design.schema import Fabrication, Target
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.signal.outputs import StageProgress
from pytwpa.studies import targets
from pytwpa.studies.optimise.watch import Watch
from pytwpa.studies.ranges import corners_of
from pytwpa.studies.search.margins import COMPRESSION_DB, SATURATION, ripples_in_band
from pytwpa.studies.search.records import Candidate, KeptCheck, Outcome
from pytwpa.studies.sweep.jobs import Case
from pytwpa.studies.targets import Check, worst_of

MARGIN, YIELD, TRUNCATION = "stability margin", "yield", "truncation error"
_PER_RIPPLE = 40  # frequencies: they see a crest to 0.2%, and the narrow dips of high sidebands
_FEWEST_POINTS, _MOST_POINTS = 801, 4001
_OFF_MIDDLE = 0.487  # of the band: its very middle may be half of a three-wave pump
_POWERS = (-9.0, -3.0, 0.0)  # dB from the highest signal power of a compression curve
_BEYOND_DB = 3.0  # by which that exceeds the 1 dB point that is expected, or asked for
_PER_YIELD = 3.0  # dB for the whole yield, so that a tenth weighs as much as 0.3 dB of ripple
_DB_PER_UNIT = {
    "quantum efficiency": targets.PER_EFFICIENCY,
    "reflection": targets.PER_REFLECTION,
    YIELD: _PER_YIELD,
}
# About where each check begins and ends, as shares of the time of all.
_SHARES = {"gain": (0.1, 0.25), SATURATION: (0.25, 0.4), "stability": (0.4, 1.0)}
_MORE_RESERVE = 0.03  # dB beyond an unforeseen miss; a descent adds more where there is room


def margin_of(check: Check) -> float:
    """Return how far a check is inside its limit, in the decibels of a search's margins."""
    spare = check.limit - check.value if check.is_upper_limit else check.value - check.limit
    return float(np.nan_to_num(spare * _DB_PER_UNIT.get(check.name, 1.0), nan=-100, neginf=-100))


def saturation_of(case: Case, target: Target, guess: float, threads: int) -> Check:
    """Find the 1 dB point, or else a power well over the target's that it lies above.

    A signal far past that point is slow to solve, so the powers creep up from a `guess` in dBm.
    """
    assert target.saturation_power is not None
    (low, high), enough = target.band, target.saturation_power + _BEYOND_DB
    top = min(guess + _BEYOND_DB, enough)
    while True:
        found = compress(
            case.circuit,
            case.drives,
            low + _OFF_MIDDLE * (high - low),
            top + np.array(_POWERS),
            out_port=case.ports[0],
            in_port=case.ports[1],
            dc=case.options.get("dc"),
            threads=threads,
        )
        power, solved = found.input_p1db_dbm, found.power_dbm[np.isfinite(found.gain_db)]
        if math.isfinite(power) or solved.max() < top or top >= enough:
            power = power if math.isfinite(power) else float(solved.max())
            return Check(SATURATION, power, target.saturation_power, "dBm", False)
        top = min(top + _BEYOND_DB, enough)


def verify(
    design: Design,
    candidate: Candidate,
    watch: Watch | None,
    threads: int,
    report: StageProgress,
    *,
    is_thorough: bool,
) -> Outcome:
    """Check all but the yield, the cheapest first. The candidate's reserves learn from a miss."""
    spec = workings_of(design).spec
    target, checks, cases, states, curves = spec.target, [], [], [], []
    assert target is not None
    corners = corners_of(design, target.robust)

    def begin(check: str, corner: int, share: float = 0.0) -> None:
        start, end = _SHARES[check]
        report(f"Verifying the {check}", start + (end - start) * (corner + share) / len(corners))

    for k, corner in enumerate(corners):
        begin("gain", k)
        moved = corner.design(design)
        case = Case.of(moved, {}, corner.circuit(moved))
        point = case.solve(None, threads)
        if not steady_of(point).is_sound:
            raise ConvergenceError(" ".join(steady_of(point).notes), 1.0)
        count = _PER_RIPPLE * ripples_in_band(case, point, target)
        signal = across_band(target.band, int(np.clip(count, _FEWEST_POINTS, _MOST_POINTS)) | 1)
        result = case.scatter(point, signal, threads, both_ends=target.reflection is not None)
        curves.append(case.curves(result, target, threads))
        fabrication = Fabrication() if corner.shifts else spec.fabrication
        checks += targets.checks_of(target, fabrication, curves[-1], steady_of(point))
        if result.truncation_error_db > (tolerance := steady_of(point).problem.tolerance):
            checks.append(Check(TRUNCATION, result.truncation_error_db, tolerance, "dB", True))
        cases.append(case)
        states.append(steady_of(point))

    def goes_on() -> bool:
        return is_thorough or all(check.met for check in checks)

    if target.saturation_power is not None:
        for k, (case, steady, found) in enumerate(zip(cases, states, curves, strict=True)):
            if not goes_on():
                break
            begin(SATURATION, k)
            guess = pump_power_dbm(steady.problem) - float(found.gain.mean()) - COMPRESSION_DB
            checks.append(saturation_of(case, target, guess, threads))
    stable = None
    for k, steady in enumerate(states):
        if watch is None or not goes_on() or stable is False:
            break
        begin("stability", k)
        if (margin := watch.check(steady, partial(begin, "stability", k, 0.5))[1]) is not None:
            checks = [*(check for check in checks if check.name != targets.OSCILLATION), margin]
            stable = margin.met
    checks, reserves = worst_of(checks), dict(candidate.reserves)
    for check in checks:
        if not check.met and check.name != MARGIN:
            reserves[check.name] = reserves.get(check.name, 0.0) - margin_of(check) + _MORE_RESERVE
    return Outcome(
        candidate=candidate.model_copy(update={"reserves": reserves}),
        stable=stable,
        gain=float(curves[0].gain.min()),
        ripple=float(np.ptp(curves[0].gain)),
        efficiency=float(curves[0].efficiency.min()),
        checks=[KeptCheck(**asdict(check)) for check in checks],
    )
