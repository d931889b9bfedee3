"""`optimize`: chooses the search that a design needs, and reports what it found."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from pytwpa.analysis.figures import across_band
from pytwpa.base import checks
from pytwpa.base.errors import InputError, TwpaError, collected_warnings, warn
from pytwpa.base.files import PathLike, as_path
from pytwpa.base.limits import allowed_cores
from pytwpa.base.units import show
from pytwpa.design.design import Design, workings_of
from pytwpa.design.schema import Target
from pytwpa.solver.result import Result
from pytwpa.solver.stability.verdict import FINEST, Verdict, with_verdict
from pytwpa.studies.invent import reach
from pytwpa.studies.invent.inventor import Inventor
from pytwpa.studies.invent.layouts import Layout
from pytwpa.studies.invent.reasons import reasons_for
from pytwpa.studies.optimise.optimiser import NO_RANGES, refine
from pytwpa.studies.optimise.optimum import Optimum
from pytwpa.studies.optimise.report import Contender, Report
from pytwpa.studies.optimise.watch import OSCILLATES
from pytwpa.studies.search.contest import Contest
from pytwpa.studies.search.entries import Entry, checks_in
from pytwpa.studies.search.journal import Journal
from pytwpa.studies.search.records import Outcome
from pytwpa.studies.search.space import has_whole_numbers
from pytwpa.studies.search.stages import Stages
from pytwpa.studies.search.varied import Varied
from pytwpa.studies.search.verifying import MARGIN
from pytwpa.studies.sweep import executors
from pytwpa.studies.sweep.jobs import Case

_SHOWN_POINTS = 801  # across the band, in the results that are returned
_RUNNERS_UP = 5
_DIGITS = 9  # of a pump's frequency that was searched for


def is_staged(design: Design) -> bool:
    """Tell whether a design needs more than the plain descent over real numbers can give."""
    spec = workings_of(design).spec
    target: Target = workings_of(design).document.needs("target")
    aims = target.saturation_power, target.pump_distance, target.yield_
    if spec.awaits_line or (spec.process and spec.process.grid):
        return True
    return any(aim is not None for aim in aims) or has_whole_numbers(design, target.vary)


def optimize(
    design: Design,
    *,
    minutes: float = 10.0,
    workers: int | None = None,
    progress: Callable[[str, float], object] | None = None,
    on_improvement: Callable[[dict[str, Any]], object] | None = None,
    on_out_of_reach: Callable[[str], object] | None = None,
    folder: PathLike | None = None,
    client: Any = None,
) -> Optimum:
    """Vary the keys in the design's [target] until it is met, and return the best that was found.

    A design with a [process] and no [line] is given a whole line and its pump. The result keeps
    `target.stability_margin`, unless `solver.stability` is false. A stable design that misses the
    target ranks above an oscillator that meets it.

    minutes: the time allowed. A search in stages leaves part of it for the final checks, which
        are always finished.
    progress: called with a description, and the share of that time, or of those checks, that has
        gone.
    on_improvement: called with the best values so far, so that they outlive Ctrl-C.
    on_out_of_reach: called with the reason, before any simulation, if a process cannot meet the
        target. Left out, that is a warning. The search then goes on for the nearest target.
    folder: where finished steps are kept. Calling it again with the same folder resumes.
    client: a Dask client, or a scheduler's address, to run there instead.
    """
    minutes = checks.positive(minutes, "minutes")
    report, keep = progress or (lambda _t, _s: None), on_improvement or (lambda _v: None)
    document = workings_of(design).document
    with document.named():
        if folder is None and client is None and not is_staged(design):
            return refine(design, minutes, workers, report, keep)
        count = allowed_cores() if workers is None else checks.whole(workers, "workers", 1)
        with ExitStack() as stack:
            if isinstance(client, str):
                client = stack.enter_context(executors.connect(client))
            if client is not None:
                executors.check_cluster(client)
            if folder is None:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="pytwpa-"))
            report("Proposing", 0.0)
            source, fixed = _source_for(design, on_out_of_reach or warn)
            identity = workings_of(source.request).document.fingerprint()
            journal = Journal(Stages(source), identity, _usable(folder), count, client, stack)
            contest = Contest(source, journal, minutes, report, lambda found: keep(fixed | found))
            contest.run()
        report("Writing the report", 0.0)
        return _optimum(contest, source, fixed)


def _usable(folder: PathLike) -> Path:
    path = as_path(folder)
    if not next(place for place in (path, *path.absolute().parents) if place.exists()).is_dir():
        raise InputError(f"{path} is a file, or lies under one, and the search needs a folder.")
    return path


def _source_for(
    design: Design, on_out_of_reach: Callable[[str], object]
) -> tuple[Inventor | Varied, dict[str, Any]]:
    """Return where candidates come from, and any key that was settled beforehand."""
    workings, fixed = workings_of(design), dict[str, Any]()
    for stage in (*workings.spec.before, *workings.spec.after):
        if stage.file is not None:  # workers may not see this machine's files
            workings.document.files.text(stage.file)
    if workings.spec.awaits_line:
        inventor = Inventor(design)
        if (found := inventor.out_of_reach) is not None:
            on_out_of_reach(
                f"The target is out of reach: the coupled-mode estimate keeps the rest of it only "
                f"up to a gain of about {found.gain:.0f} dB. {found.limit}"
            )
            inventor.aim_at(found.gain)
        return inventor, fixed
    ranges = workings.document.needs("target").vary
    if not ranges:
        raise InputError(NO_RANGES)
    if workings.spec.pump and workings.spec.pump[0].frequency == "auto":
        fixed["pump.0.frequency"] = show(workings.pumping.frequency(), "Hz", _DIGITS)
    source = Varied(design.with_values(fixed))
    source.space()  # refuses a wrong range here, and not once for each candidate
    if workings.spec.netlist is not None:
        source.request.circuit()  # reads its file
    return source, {} if {"pump.frequency", "pump.0.frequency"} & set(ranges) else fixed


def _simulated(design: Design, threads: int) -> Result:
    signal = across_band(workings_of(design).document.needs("target").band, _SHOWN_POINTS)
    case = Case.of(design, {})
    return case.scatter(case.solve(None, threads), signal, threads, both_ends=True)


def _optimum(contest: Contest, source: Inventor | Varied, fixed: dict[str, Any]) -> Optimum:
    winner, threads = contest.best[0], contest.journal.workers
    design, found, before = source.request.with_values(winner.values), checks_in(winner), None
    with collected_warnings() as notes:
        after = _simulated(design, threads)
    for note in dict.fromkeys([*notes, *after.notes]):
        warn(note)
    if any(check.name == MARGIN and check.value > OSCILLATES for check in found):
        after = with_verdict(after, Verdict(True, (), FINEST))
    if isinstance(source, Varied):
        with suppress(TwpaError), collected_warnings():
            before = _simulated(source.request, threads)
    report = _report(contest, source, design)
    return Optimum(design, fixed | winner.values, found, before, after, report)


def _fate(entry: Entry) -> str:
    if entry.verifications:
        missed = [check.name for check in checks_in(entry.verifications[-1]) if not check.met]
        return f"verified: missed the {', '.join(missed)}" if missed else "verified: met"
    found, stage = entry.latest, "finished" if entry.descents else "sifted"
    if found.stable is False:
        return f"{stage}: unstable"
    if found.passes:
        return f"{stage}: passes"
    return f"{stage}: missed the {found.worst}"


def _report(contest: Contest, source: Inventor | Varied, design: Design) -> Report:
    winner, winning = contest.best
    others = [entry for entry in contest.ranked() if entry is not winning]

    def contender(outcome: Outcome, fate: str) -> Contender:
        numbers = outcome.candidate.numbers
        description = ", ".join(f"{key} = {value:.4g}" for key, value in numbers.items())
        if isinstance(source, Inventor):
            description = str(Layout(**outcome.candidate.family))
        return Contender(
            description, outcome.cells, outcome.parts, outcome.gain, outcome.ripple, fate
        )

    contenders = [contender(winner, "won" if contest.is_won else "came nearest")]
    for entry in others:
        rival = contender((entry.verifications or [entry.latest])[-1], _fate(entry))
        # Several descents may end on the same design.
        if all((rival.description, rival.parts) != (c.description, c.parts) for c in contenders):
            contenders.append(rival)
    contenders = contenders[: 1 + _RUNNERS_UP]
    effort = {
        "sifted": len(contest.tried),
        "finished": sum(entry.descents > 0 for entry in contest.entries),
        "verified": sum(bool(entry.verifications) for entry in contest.entries),
    }
    reasons = [
        "It was the first to pass every final check. Fewer parts are checked first."
        if contest.is_won
        else "No design passed every final check, and this one came nearest."
    ]
    if contest.is_cut_short and not contest.is_won:
        reasons.append("The time ran out. Run it again to go on from here.")
    if isinstance(source, Varied):
        return Report(effort, reasons, contenders)
    layout, limit = Layout(**winner.candidate.family), ""
    if source.out_of_reach is not None:
        limit = source.out_of_reach.limit
    elif not contest.is_won:
        limit = reach.binding_limit(source.brief, layout)
    return Report(
        {"estimated": source.estimated} | effort,
        reasons + reasons_for(source, winner, design, [entry.latest for entry in others]),
        contenders,
        reach.trade_offs(source.brief, winner, is_met=contest.is_won),
        limit,
    )
