"""`sweep`: many simulations into one folder, which a second call resumes."""

import math
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pytwpa.analysis.figures import Band, inside
from pytwpa.base import checks, units
from pytwpa.base.arrays import Array, Floats
from pytwpa.base.errors import InputError, SynthesisError, collected_warnings, suggestion, warn
from pytwpa.base.files import PathLike, as_path
from pytwpa.base.limits import MemoryLimitError, allowed_cores
from pytwpa.base.origin import Origin, OriginAttributes
from pytwpa.base.stored import stamp
from pytwpa.circuit.circuit import elements_of
from pytwpa.circuit.drives import Drives, split_drives
from pytwpa.circuit.expression import overridden
from pytwpa.design.bias_keys import warn_if_chip_follows
from pytwpa.design.design import Design, workings_of
from pytwpa.design.keys import lookup
from pytwpa.design.running import design_run
from pytwpa.studies.sweep import checking, executors, functions, resuming
from pytwpa.studies.sweep.axes import Grid, build_grid, read_written
from pytwpa.studies.sweep.folder import (
    STABILITY_FIELDS,
    Field,
    Folder,
    Manifest,
    SweepAttributes,
    digest,
)
from pytwpa.studies.sweep.jobs import (
    ARRAYS,
    OPTIONAL_FIELDS,
    PUMP_OPTIONS,
    SIGNAL_OPTIONS,
    DesignSource,
    FunctionSource,
    Job,
    Source,
    fields_for,
)
from pytwpa.studies.sweep.rehearsal import rehearse

if TYPE_CHECKING:
    from pytwpa.studies.sweep.result import Sweep

SweepProgress = Callable[[int, int], object]
_FIXED_TABLES = ("signal", "sweep", "keep", "target", "yield", "compress", "fabrication")
# Work is counted in elements × frequencies. This much takes a few seconds, which is all that an
# interruption loses.
_CHUNK_WORK = 1.2e8
_PUMP_WORK = 200  # frequencies, which cost about as much as solving the pump
_POINT_WORK = 2.4e5  # the overhead of any point, however small its circuit
_LARGEST_CHUNK = 500  # points, so that progress shows on the smallest circuits too
_LEAST_CHUNKS = 16  # so that a short sweep still spreads over the workers
_CHUNK_BYTES = 16e6  # keeps a worker's reply, and each file, small
_ELEMENTS_PER_CELL = 3  # a guess for a line that cannot be built; it only sizes the chunks
_SMALL = 1500  # elements. A verdict takes a few tenths of a second at most, so every point gets one
_REBUILT_ALONE = 200  # points, which take about as long to build as workers do to start


def sweep(
    source: Design | Callable[..., Any],
    out: PathLike,
    *,
    over: Mapping[str, Any] | None = None,
    drives: Drives = (),
    signal: Any = None,
    keep: Iterable[str] | None = None,
    band: Band | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: SweepProgress | None = None,
    stability: bool | None = None,
    check_progress: SweepProgress | None = None,
    **options: Any,
) -> "Sweep":
    """Simulate at every point of a grid. Calling it again with the same folder resumes.

    source: a Design, or a function that takes the keys of `over` and returns a Circuit,
        (Circuit, drives) or a Design.
    over, signal, keep, band: as the design's [sweep], [signal] and [keep], which they replace.
    drives: for a function that returns only a circuit.
    workers: processes on this machine; left out, one for each core allowed.
    client: a Dask client, or a scheduler's address, to run there instead.
    progress: called with the number of points done, and the total.
    stability: False leaves the points unchecked. Left out, they are checked unless the design's
        `solver.stability` is false.
    check_progress: as `progress`, for the points whose stability is checked in a second stage.
    options: harmonics, sidebands, max_order, dc, tolerance, port_temperature and loss_temperature.
    """
    for name in set(options) - {*PUMP_OPTIONS, *SIGNAL_OPTIONS}:
        raise InputError(
            f"sweep has no option {name!r}.{suggestion(name, [*PUMP_OPTIONS, *SIGNAL_OPTIONS])}"
        )
    made: DesignSource | FunctionSource
    if isinstance(source, Design):
        if any(split_drives(drives)):
            raise InputError("A design has its own drives. Change them with design.with_values.")
        document = workings_of(source).document
        with document.named():
            grid = build_grid(
                document.needs("sweep") if over is None else over,
                lambda key, value: read_key(source, key, value),
            )
        warn_if_chip_follows(document.spec, [column.key for column in grid.columns])
        signal = source.signal() if signal is None else signal
        keep = document.spec.keep.arrays if keep is None else keep
        band = band or document.band()
        made, size = DesignSource(source, options), _prepare(source, grid, options)
        identity: Any = document.fingerprint(
            "sweep", "keep", "target", "yield_", "compress", "fabrication"
        )
    elif callable(source):
        if signal is None:
            raise InputError("A sweep over a function needs signal, its frequencies.")
        made = FunctionSource(
            source, [drive for group in split_drives(drives) for drive in group], options
        )
        grid = functions.function_grid(made, over or {})
        identity, size = functions.identify(made, grid)
    else:
        raise InputError("sweep takes a Design, or a function that builds the circuit.")
    frequencies, kept = checks.frequency_grid(signal), tuple(keep or ())
    origin = None
    if isinstance(source, Design):
        origin = design_run(workings_of(source), "simulate", options, frequencies)()
        given = {
            "sweep": document.spec.sweep if over is None else over,
            "keep": {"arrays": kept} if band is None else {"arrays": kept, "band": band},
        }
        origin = replace(origin, tables={**origin.tables, **given})
    job = make_job(
        made, grid, frequencies, kept, band, [identity, options], size, "sweep", origin=origin
    )
    # A folder from an earlier release has every range between integers rounded, and must resume.
    rounded = functions.rounded_grid(over or {}) if isinstance(made, FunctionSource) else None
    if isinstance(made, FunctionSource) and rounded is not None and rounded != grid:
        identity, size = functions.identify(made, rounded)
        earlier = make_job(
            made, rounded, frequencies, kept, band, [identity, options], size, "sweep"
        )
        if Folder(as_path(out)).holds(earlier.manifest):
            job = earlier
            warn(
                f"{out} was begun with its ranges rounded to whole numbers, and goes on at "
                "those points. Choose another folder for evenly spaced ones."
            )
    rehearse(replace(made), job.manifest.grid, remote=client is not None)
    plan_checks(job, stability, source if isinstance(source, Design) else None)
    if job.stability is not False and size > _SMALL:
        job.strength_axis = checking.strength_axis(replace(made), job.manifest.grid)
        job.checks_at_once = job.strength_axis is None
    if isinstance(source, Design):
        _judge_by_target(job, source)
    return run(job, out, workers, client, progress, check_progress)


def plan_checks(job: Job, stability: bool | None, design: Design | None) -> None:
    """Say whether a job checks stability: as the call says, or else as the design does."""
    checks.one_of(stability, "stability", (None, True, False))
    is_swept = any(column.key == "solver.stability" for column in job.manifest.grid.columns)
    if stability is None and design is not None and not is_swept:
        stability = workings_of(design).spec.solver.stability is not False
    if stability is not False and not STABILITY_FIELDS.keys() <= job.manifest.optional:
        stability = False
        warn("Stability is unchecked, since a key has the name of its result. Rename the key.")
    job.stability = stability


def _judge_by_target(job: Job, design: Design) -> None:
    spec, frequency = workings_of(design).spec, job.manifest.frequency
    if spec.target is None:
        return
    low, high = spec.target.band
    if min(frequency) <= low <= high <= max(frequency) and any(low <= f <= high for f in frequency):
        job.target = spec.target, spec.fabrication
        job.manifest = job.manifest.with_optional({"meets_target": Field("float")})


def _check_written(design: Design, key: str, value: str, unit: str) -> None:
    """Points hold plain numbers, so the netlist sees each unit once here, to refuse a wrong one."""

    def failure(given: Any) -> InputError | None:
        try:
            with collected_warnings():
                design.with_values({key: given}).circuit()
        except InputError as error:
            return error
        return None

    def check() -> None:
        number = read_written(key, value)[0]
        # A value that fails as a plain number too is one point's trouble.
        if (error := failure(value)) and (isinstance(number, str) or not failure(number)):
            raise error

    workings_of(design).device.once(f"{key} in {unit}", check)


def read_key(design: Design, key: str, value: Any) -> tuple[Any, str]:
    """Validate a value as the design would, and return it with its unit."""
    if key.split(".")[0] in _FIXED_TABLES or key == "netlist" or key.endswith(".file"):
        raise InputError(f"{key} cannot vary: every point must share it.")
    workings = workings_of(design)
    if key.startswith("parameters."):
        if isinstance(workings.spec.netlist, list):
            overridden(workings.spec.parameters, {key.removeprefix("parameters."): value})
        number, unit = read_written(key, value)
        if isinstance(value, str) and (suffix := units.suffix_of(value)):
            _check_written(design, key, value, unit or suffix)
        return float(number) if isinstance(number, int) else number, unit
    if workings.spec.netlist and "." not in key:
        raise InputError(f'To vary a netlist\'s parameter, write "parameters.{key}".')
    found = lookup(workings_of(design.with_values({key: value})).spec, key)
    return (float(found), getattr(found, "unit", "")) if isinstance(found, float) else (found, "")


def _prepare(design: Design, grid: Grid, options: Mapping[str, Any]) -> int:
    """Read the design's files, catch what is wrong at all points, and count its elements."""
    first = design.with_values(grid.point(0))
    workings = workings_of(design)
    for stage in (*workings.spec.before, *workings.spec.after):
        if stage.file is not None:
            workings.document.files.text(stage.file)
    try:
        with collected_warnings():
            workings_of(first).device.check_fits(options, 0)
            workings_of(first).device.signal_ports()
        return len(elements_of(first.circuit()).names)
    except (SynthesisError, MemoryLimitError):
        line = workings_of(first).spec.line
        return _ELEMENTS_PER_CELL * line.cells if line else 1


def make_job(
    source: Source,
    grid: Grid,
    signal: Floats,
    keep: tuple[str, ...],
    band: Band | None,
    identity: Any,
    size: int,
    kind: str,
    extras: dict[str, Field] | None = None,
    origin: Origin | None = None,
) -> Job:
    for name in keep:
        checks.one_of(name, "keep", tuple(ARRAYS))
    if band is not None:
        inside(signal, band)
    fields = fields_for(keep) | (extras or {})
    for name in set(grid.sizes) & {*fields, "frequency"}:
        raise InputError(
            f"The key {name!r} is also the name of a result. Rename it, as in pump_frequency."
        )
    # A chunk is a few seconds' work, and its size does not depend on the machine.
    work = size * (len(signal) + _PUMP_WORK) + _POINT_WORK
    stored_bytes = 16 * len(signal) * (1 + len(keep))  # 16 for a complex number
    share = math.ceil(len(grid) / _LEAST_CHUNKS)
    most = min(_CHUNK_WORK / work, _CHUNK_BYTES / stored_bytes, _LARGEST_CHUNK, share)
    chunk = max(int(most), 1)
    fingerprint = digest(
        identity, [vars(column) for column in grid.columns], signal.tolist(), sorted(fields), band
    )
    recorded = origin.attributes() if origin else OriginAttributes()
    attributes: SweepAttributes = {**stamp(kind), **recorded}
    manifest = Manifest(fingerprint, grid, signal.tolist(), fields, chunk, attributes)
    return Job(source, manifest.with_optional(OPTIONAL_FIELDS), band, both_ends=True)


def _results(
    work: executors.Work, chunks: list[int], workers: int, client: Any
) -> Generator[tuple[int, dict[str, Array]], None, None]:
    if client is not None:
        yield from executors.on_dask(work, chunks, client)
    elif min(workers, len(chunks)) > 1:
        yield from executors.in_processes(work, chunks, min(workers, len(chunks)))
    else:
        yield from ((chunk, work(chunk)) for chunk in chunks)


def _check(folder: Folder, job: Job, workers: int, client: Any, report: SweepProgress) -> None:
    """Run the second stage, which also covers points that an earlier run left unchecked."""
    work = checking.Checking.of(folder, job.manifest, job.source, job.strength_axis)
    work.is_forced = bool(job.stability)
    if not (total := work.points):
        return
    report(0, total)
    if client is None and min(workers, len(work.batches)) <= 1:
        work.threads = workers
    with closing(_results(work, list(range(len(work.batches))), workers, client)) as finished:
        checking.record(folder, job.manifest, finished, lambda done: report(done, total))


def run(
    job: Job,
    out: PathLike,
    workers: int | None,
    client: Any,
    progress: SweepProgress | None,
    check_progress: SweepProgress | None = None,
) -> "Sweep":
    folder = Folder(as_path(out))
    count = allowed_cores() if workers is None else checks.whole(workers, "workers", 1)
    report = progress or (lambda _done, _total: None)
    with ExitStack() as stack:
        if client is not None:
            client = (
                stack.enter_context(executors.connect(client))
                if isinstance(client, str)
                else client
            )
            executors.check_cluster(client)
        manifest = stack.enter_context(folder.claimed(job.manifest))
        job = replace(job, manifest=manifest)
        present = [c for c in range(manifest.chunks) if folder.read(manifest, c, ()) is not None]
        missing = sorted(set(range(manifest.chunks)) - set(present))
        done = sum(len(manifest.span(chunk)) for chunk in present)
        report(done, len(manifest.grid))
        if isinstance(job.source, FunctionSource):
            # A few circuits are built sooner than workers start.
            place = (count, client) if done > _REBUILT_ALONE else (1, None)
            rebuilt = _results(job.rebuild, present, *place)
            resuming.check_function(folder, job, stack.enter_context(closing(rebuilt)))
        resuming.update_figures(folder, job, present)
        resuming.forget_other_target(folder, job, present)
        if client is None and min(count, len(missing)) <= 1:
            job.threads = count  # for a last chunk, which has the cores to itself
        for chunk, arrays in stack.enter_context(closing(_results(job, missing, count, client))):
            folder.write(manifest, chunk, arrays)
            report(done := done + len(manifest.span(chunk)), len(manifest.grid))
            if client is not None or count > 1:  # others are at work, so xarray loads for free
                import_module("pytwpa.studies.sweep.result")
        if job.stability is not False and (present or not job.checks_at_once):
            _check(folder, job, count, client, check_progress or (lambda _done, _total: None))
        from pytwpa.studies.sweep.result import Sweep  # defers xarray

        result = Sweep(folder.path)
        result.to_csv(folder.path / "points.csv")
    return result
