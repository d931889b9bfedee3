"""`fit`: checks the task, searches, converges the truncation, and judges the result."""

from collections.abc import Callable

import numpy as np

from pytwpa.base import checks
from pytwpa.base.arrays import Floats
from pytwpa.base.errors import (
    ConvergenceError,
    InputError,
    brief,
    collected_warnings,
    suggestion,
    warn,
)
from pytwpa.design.bias_keys import warn_if_chip_follows
from pytwpa.design.design import Design, workings_of
from pytwpa.design.schema_fit import FitTable
from pytwpa.solver.backend import thread_count
from pytwpa.studies.fit.data import Measurement, read_measurements
from pytwpa.studies.fit.model import Model, bare
from pytwpa.studies.fit.result import Fit, cables_of, traces_of, written
from pytwpa.studies.fit.rivals import Rivals
from pytwpa.studies.fit.search import Minimum, Search
from pytwpa.studies.fit.slopes import Slopes
from pytwpa.studies.fit.space import Space
from pytwpa.studies.fit.uncertainty import Uncertainty
from pytwpa.studies.fit.views import Comparison
from pytwpa.studies.ranges import Box

_TRUNCATION_ROUNDS = 4  # of correcting the truncation and descending again; two usually do
_UNMOVED = 1.0  # in χ²: a descent that gains less after a correction has nothing left to mend
_MOST_MOVES = 6  # to a better rival; each is a fringe or a mirror image
_MUCH_BETTER = 1.0  # per residual, in −2·ln(likelihood): the residual is 1.6 times smaller
# Of a range. A key that is known no better may owe even that to the errors of old or one-sided
# derivatives, so they are taken again with care.
_LOOSE = 0.005
_ONE_POINT = 0.5  # of a key's variance: one frequency then outweighs all the others
_AT_BOUND = 1e-4  # of a range
_NOT_FITTED = ("solver", "noise")  # tables that do not describe the chip or its drives


def fit(
    design: Design,
    *,
    minutes: float = 10.0,
    threads: int | None = None,
    progress: Callable[[str, float], object] | None = None,
) -> Fit:
    """Vary the keys in the design's [fit] until it matches the measured traces there.

    minutes: no new step is begun after this long.
    threads: left out, every core allowed.
    progress: called with a description, and the share of that time that has gone.
    """
    if not isinstance(design, Design):
        raise InputError("fit takes a Design. To read a file, use read_design.")
    seconds, workings = 60 * checks.positive(minutes, "minutes"), workings_of(design)
    thread_count(threads)
    with workings.document.named():
        if (table := workings.spec.fit) is None:
            raise InputError(
                'this needs a [fit] table, with vary = { "KEY" = [low, high] }, and a [[fit.data]] '
                "that names each measured file."
            )
        chip = bare(workings)
        with collected_warnings() as notes:
            traces = read_measurements(chip, table.data)
            highest = max(float(trace.frequency.max()) for trace in traces)
            if finer := chip.document.cut_for(highest):
                chip = chip.with_values(finer)
            warn_if_chip_follows(chip.spec, _keys_set(table, traces))
        with collected_warnings():
            space = Space(Box.of(design, table.vary, "fit.vary"))
            model, start = Model(chip, table, space, traces, threads), space.place(design)
            _check(table, model, traces, start)
            report = progress or (lambda _text, _share: None)
            search = Search(model, Slopes(model), start, seconds, report)
            minimum = search.widen(_search(search, traces, notes))
            minimum, uncertainty = _finish(search, traces, minimum.found.x)
            notes += _doubts(search, minimum, uncertainty)
    result = _result(design, minimum, uncertainty, list(dict.fromkeys(notes)))
    for note in result.notes:
        warn(note)
    return result


def _check(table: FitTable, model: Model, traces: list[Measurement], start: Floats) -> None:
    """Refuse what would fail in every trial."""
    used = {key for trace in traces for key in trace.settings}
    for name in table.controls.keys() - used:
        raise InputError(
            f"fit.controls.{name} is set by no entry of [[fit.data]].{suggestion(name, used)} Name "
            "it in set or rows, or remove it."
        )
    for key in table.vary:
        if key.split(".")[0] in _NOT_FITTED or key.startswith("fit.data"):
            raise InputError(f"fit.vary: {brief(key)} is no property of the chip. Remove it.")
        if all(key in trace.settings for trace in traces):
            raise InputError(f"fit.vary: every trace sets {key}, so it cannot vary. Remove one.")
    for trace in traces:
        try:
            workings = model.design(model.changes(start, trace.settings))
            if workings.spec.netlist is not None:
                workings.device.circuit()
        except InputError as error:
            raise InputError(f"fit.data.{trace.entry}: {error}") from None
        if trace.is_pumped and any(pump.frequency == "auto" for pump in workings.spec.pump):
            raise InputError(
                f'fit.data.{trace.entry}: the pump\'s frequency is "auto". State the one that was '
                "used, in [pump] or in set, or add pump = false."
            )
    points = sum(len(trace.s) * (trace.has_magnitude + trace.has_phase) for trace in traces)
    if points <= len(start) + 4:
        raise InputError(f"{points} measured numbers cannot fix {len(start)} keys and the cables.")


def _keys_set(table: FitTable, traces: list[Measurement]) -> list[str]:
    """Return the design's keys that any trace sets, directly or through a control."""
    names = sorted({name for trace in traces for name in trace.settings})
    return [table.controls[name].key if name in table.controls else name for name in names]


def _search(search: Search, traces: list[Measurement], notes: list[str]) -> Minimum:
    """Search with shared cables. Only if the data deny that does each entry get its own."""
    shared = search.run(traces, search.start)
    apart = {trace: trace.cable and f"{trace.cable} of fit.data.{trace.entry}" for trace in traces}
    if shared.is_explained or len(set(apart.values())) == len({trace.cable for trace in traces}):
        return shared
    search.cables = apart
    try:
        start = shared.found.x if search.model.pumped_states else search.start
        separate = search.run(traces, start, thorough=False)
    except ConvergenceError:
        separate = shared
    search.cables = {}
    again = search.sharp(shared.view.traces, separate.found.x)
    best = again if again and again.view.surprise < shared.view.surprise else shared
    gain = best.view.surprise - separate.view.surprise
    is_only_way = separate.is_explained and not best.is_explained
    if not is_only_way and gain < _MUCH_BETTER * len(best.found.raw):
        return best
    search.cables = apart
    notes.append(
        "The files do not fit with the same cables, so each was given its own. If one is an on/off "
        'ratio, add ratio = true. Otherwise say which share their cables, with cable = "a name".'
    )
    return separate


def _converged(search: Search, traces: list[Measurement], x: Floats) -> Minimum:
    """Descend with all traces, until the converged truncation leaves the minimum where it is."""
    model = search.model
    for _ in range(_TRUNCATION_ROUNDS):
        search.say("Checking the truncation" if model.pumped_states else "Fitting every point")
        model.converge(x, is_final=True)
        descent = search.descent(traces)
        if (found := descent.trial(x)) is None:
            raise ConvergenceError(f"The best fit cannot be simulated in full: {model.failure}")
        minimum = Minimum(descent, descent.settle(found))
        gain = descent.view.compare(x, found.predicted).cost - minimum.found.cost
        x = minimum.found.x
        if gain < _UNMOVED or model.is_converged_at(x) or descent.is_late():
            break
    return minimum


def _finish(search: Search, traces: list[Measurement], x: Floats) -> tuple[Minimum, Uncertainty]:
    rivals: list[Comparison] = []
    for _ in range(_MOST_MOVES):
        minimum = _converged(search, traces, x)
        descent, found = minimum.descent, minimum.found
        search.say("Finding the uncertainties")
        if descent.sigmas(found).max() > _LOOSE:
            predicted = dict(zip(traces, found.predicted, strict=True))
            search.slopes.take(found.x, predicted, central=True)
        held = descent.jacobian(found)
        rivals = Rivals(descent, found, descent.view.projected(found, held)).explore()
        best = min(rivals, key=lambda rival: rival.cost, default=found)
        if best.cost > found.cost - _UNMOVED or descent.is_late():
            break
        x = best.x
    return minimum, Uncertainty.of(search.model.space, descent.view, found, held, rivals)


def _doubts(search: Search, minimum: Minimum, uncertainty: Uncertainty) -> list[str]:
    view, model = minimum.view, search.model
    notes = [uncertainty.describe(group) for group in uncertainty.confused()]
    for key, place, is_unknown in zip(
        model.space.keys, minimum.found.x, uncertainty.is_unknown, strict=True
    ):
        if min(place, 1 - place) < _AT_BOUND and not is_unknown:
            notes.append(f"{key} is at the end of its range. Widen the range in fit.vary.")
    for k in np.flatnonzero((uncertainty.support > _ONE_POINT) & ~uncertainty.is_unknown):
        notes.append(
            f"{model.space.keys[k]} rests mostly on one frequency, where a spike or noise could "
            "have set it, so it may be far off. Measure in finer steps around the sharp features."
        )
    if not minimum.is_explained:
        worst = max(view.noises, key=lambda c: view.noises[c].excess + 100 * view.noises[c].missed)
        notes.append(
            f"The residual is more than noise, most of all in {worst.trace.name}. The design lacks "
            "something, or the search missed the best values. The uncertainties allow for the "
            "misfit only roughly. Look at the residual, and vary more keys or narrow the band."
        )
    if search.share_used > 1:
        notes.append(
            "The time ran out, so the values may not be the best, and their uncertainties may be "
            "too small. Allow more minutes."
        )
    return notes + model.notes_at(minimum.found.x)


def _result(design: Design, minimum: Minimum, uncertainty: Uncertainty, notes: list[str]) -> Fit:
    space, found = uncertainty.space, minimum.found
    sigma = np.where(uncertainty.is_unknown, np.inf, uncertainty.sigma * space.rates(found.x))
    return Fit(
        design=design.with_values(written(space.values(found.x), _units(space))),
        values=space.values(found.x),
        uncertainties=dict(zip(space.keys, sigma.tolist(), strict=True)),
        units=_units(space),
        correlation=uncertainty.correlation,
        undetermined=[tuple(space.keys[k] for k in group) for group in uncertainty.confused()],
        cables=cables_of(found),
        traces=traces_of(minimum.view, found),
        explained=minimum.is_explained,
        notes=notes,
    )


def _units(space: Space) -> dict[str, str]:
    return {key: unit or "" for key, unit in zip(space.keys, space.box.units, strict=True)}
