"""`sweep`: many simulations into one folder, which a second call resumes."""

import inspect
import math
import types
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pytwpa import _checks as checks
from pytwpa import _units as units
from pytwpa._arrays import Floats
from pytwpa._errors import InputError, SynthesisError, TwpaError, collected_warnings, suggestion
from pytwpa._limits import allowed_cores
from pytwpa._stored import stamp
from pytwpa.circuit.circuit import elements_of
from pytwpa.io.files import PathLike, as_path
from pytwpa.io.netlist import overridden
from pytwpa.solver.drives import Drives, split_drives
from pytwpa.studies import executors
from pytwpa.studies.axes import Grid, build_grid
from pytwpa.studies.figures import Band, inside
from pytwpa.studies.folder import Field, Folder, Manifest, digest
from pytwpa.studies.jobs import (
    ARRAYS,
    PUMP_OPTIONS,
    SIGNAL_OPTIONS,
    DesignSource,
    FunctionSource,
    Job,
    Source,
    fields_for,
)
from pytwpa.synthesis.design import Design
from pytwpa.synthesis.keys import lookup

if TYPE_CHECKING:
    from pytwpa.studies.sweep_result import Sweep

Progress = Callable[[int, int], object]
_FIXED_TABLES = ("signal", "sweep", "keep", "target", "yield", "compress", "fabrication")
_NEEDS_BOTH_ENDS = {"reflection_db", "reverse_gain_db"}
_CHUNK_WORK, _LARGEST_CHUNK, _LEAST_CHUNKS, _CHUNK_BYTES = 1.2e8, 500, 16, 16e6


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
    progress: Progress | None = None,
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
    options: harmonics, sidebands, max_order, dc, port_temperature and loss_temperature.
    """
    for name in set(options) - {*PUMP_OPTIONS, *SIGNAL_OPTIONS}:
        raise InputError(
            f"sweep has no option {name!r}.{suggestion(name, [*PUMP_OPTIONS, *SIGNAL_OPTIONS])}"
        )
    made: Source
    if isinstance(source, Design):
        if any(split_drives(drives)):
            raise InputError("A design has its own drives. Change them with design.with_values.")
        with source._named():
            grid = build_grid(
                source._needs("sweep") if over is None else over,
                lambda key, value: read_key(source, key, value),
            )
        signal = source.signal() if signal is None else signal
        keep, band = source._spec.keep.arrays if keep is None else keep, band or source._band()
        made, size = DesignSource(source, options), _prepare(source, grid)
        identity: Any = source._fingerprint(
            "sweep", "keep", "target", "yield_", "compress", "fabrication"
        )
    elif callable(source):
        if signal is None:
            raise InputError("A sweep over a function needs signal, its frequencies.")
        grid = build_grid(over or {}, lambda _key, value: _read_plain(value))
        made = FunctionSource(
            source, [drive for group in split_drives(drives) for drive in group], options
        )
        identity, size = _identify(made, grid)
    else:
        raise InputError("sweep takes a Design, or a function that builds the circuit.")
    job = make_job(
        made,
        grid,
        checks.frequency_grid(signal),
        tuple(keep or ()),
        band,
        [identity, options],
        size,
        "sweep",
    )
    return run(job, out, workers, client, progress)


def _read_plain(value: Any) -> tuple[Any, str]:
    with suppress(InputError):
        number, unit = units.split(value) if isinstance(value, str) else (value, "")
        return number, unit or ""
    return value, ""


def read_key(design: Design, key: str, value: Any) -> tuple[Any, str]:
    """Validate a value as the design would, and return it with its unit."""
    if key.split(".")[0] in _FIXED_TABLES or key == "netlist" or key.endswith(".file"):
        raise InputError(f"{key} cannot vary: every point must share it.")
    if key.startswith("parameters."):
        if isinstance(design._spec.netlist, list):
            overridden(design._spec.parameters, {key.removeprefix("parameters."): value})
        number, unit = _read_plain(value)
        return float(number) if isinstance(number, int) else number, unit
    if design._spec.netlist and "." not in key:
        raise InputError(f'To vary a netlist\'s parameter, write "parameters.{key}".')
    found = lookup(design.with_values({key: value})._spec, key)
    return (float(found), getattr(found, "unit", "")) if isinstance(found, float) else (found, "")


def _prepare(design: Design, grid: Grid) -> int:
    """Read every file that the design names, catch what is wrong at all points, and return its
    size.
    """
    first = design.with_values(grid.point(0))
    for stage in (*design._spec.before, *design._spec.after):
        if stage.file is not None:
            design._files.text(stage.file)
    try:
        with collected_warnings():
            first._ports()
        return len(elements_of(first.circuit()).names)
    except SynthesisError:
        return 3 * first._spec.line.cells if first._spec.line else 1


def _described(value: Any, depth: int = 0) -> Any:
    """Describe a function by its code and the plain values that it closes over or names."""
    if isinstance(value, str | int | float | complex | None):
        return repr(value)
    if isinstance(value, list | tuple):
        return [_described(item, depth) for item in value]
    if isinstance(value, types.CodeType):
        return [value.co_code.hex(), value.co_names, _described(value.co_consts, depth)]
    if not inspect.isfunction(value) or depth > 3:
        return type(value).__name__
    seen = inspect.getclosurevars(value)
    named = {
        name: _described(item, depth + 1)
        for name, item in {**seen.globals, **seen.nonlocals}.items()
        if not isinstance(item, list)
    }
    return [_described(value.__code__), _described(value.__defaults__), named]


def _identify(source: FunctionSource, grid: Grid) -> tuple[Any, int]:
    """A function is known by its code, and by what it builds at the first and last points."""
    built, size = [], 1
    for index in (0, len(grid) - 1):
        with suppress(TwpaError), collected_warnings():
            case = source.case(grid.point(index), 1)
            built.append(
                digest(
                    case.circuit.to_rows(),
                    repr(split_drives(case.drives)),
                    case.ports,
                    dict(case.options),
                )
            )
            size = max(size, len(elements_of(case.circuit).names))
    return [_described(source.function), built], size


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
    by_time, by_bytes = (
        _CHUNK_WORK / (size * (len(signal) + 200) + 2.4e5),
        _CHUNK_BYTES / (16 * len(signal) * (1 + len(keep))),
    )
    chunk = max(
        int(min(by_time, by_bytes, _LARGEST_CHUNK, math.ceil(len(grid) / _LEAST_CHUNKS))), 1
    )
    fingerprint = digest(
        identity, [vars(column) for column in grid.columns], signal.tolist(), sorted(fields), band
    )
    return Job(
        source,
        Manifest(fingerprint, grid, signal.tolist(), fields, chunk, stamp(kind)),
        band,
        bool(_NEEDS_BOTH_ENDS & set(keep)),
    )


def run(
    job: Job, out: PathLike, workers: int | None, client: Any, progress: Progress | None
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
        missing = [
            chunk for chunk in range(manifest.chunks) if folder.read(manifest, chunk, ()) is None
        ]
        done = len(manifest.grid) - sum(len(manifest.span(chunk)) for chunk in missing)
        report(done, len(manifest.grid))
        finished: Any
        if client is not None:
            finished = executors.on_dask(job, missing, client)
        elif min(count, len(missing)) > 1:
            finished = executors.in_processes(job, missing, min(count, len(missing)))
        else:
            job.threads = count  # for a last chunk, which has the cores to itself
            finished = ((chunk, job(chunk)) for chunk in missing)
        for chunk, arrays in stack.enter_context(closing(finished)):
            folder.write(manifest, chunk, arrays)
            report(done := done + len(manifest.span(chunk)), len(manifest.grid))
        from pytwpa.studies.sweep_result import Sweep

        result = Sweep(folder.path)
        result.to_csv(folder.path / "points.csv")
    return result
