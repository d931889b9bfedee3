"""The entries of [[fit.data]], read into traces that know how they were taken."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import InputError, brief
from pytwpa.base.files import as_path
from pytwpa.base.units import show
from pytwpa.design.schema_fit import FitData
from pytwpa.design.workings import Workings
from pytwpa.formats.measured.arrays import ArrayFile
from pytwpa.formats.measured.reader import pick, read_traces
from pytwpa.formats.measured.trace import Trace

_ON_OFF = re.compile(r"(?<![a-z])on[ _/-]?(over[ _]|to[ _])?off", re.IGNORECASE)
_FEWEST_POINTS = 8  # fewer leave too little, beside the cables' unknowns, to tell the noise from
_NOTHING_DB = -400  # files write an exact zero for what was not measured


@dataclass(frozen=True, eq=False)
class Measurement:
    """One trace, on rising frequencies, with the state of the chip that it shows."""

    name: str
    entry: int  # its place in [[fit.data]]
    frequency: Floats
    s: Complexes  # real where the phase was not measured
    has_magnitude: bool
    has_phase: bool
    ports: tuple[int, int]  # (out, in)
    settings: dict[str, Any]
    is_pumped: bool
    is_ratio: bool  # of pump on to pump off
    cable: str | None  # traces with one name went through the same cables


def read_measurements(workings: Workings, entries: list[FitData]) -> list[Measurement]:
    """Read every entry. The files stay out of the design, which does not depend on them."""
    found = []
    for rank, entry in enumerate(entries):
        try:
            for trace, row in _traces(workings, entry):
                found.append(_measurement(workings, rank, entry, trace, row))
        except InputError as error:
            raise InputError(f"fit.data.{rank}: {error}") from None
    return found


def _path(workings: Workings, name: str) -> Path:
    path = workings.document.files.folder / as_path(name)
    return path if path.exists() else workings.document.files.folder / name.replace("\\", "/")


def _traces(workings: Workings, entry: FitData) -> list[tuple[Trace, dict[str, float]]]:
    """Return each chosen trace, with what its row of a map sets."""
    path = _path(workings, entry.file)
    if path.suffix.lower() == ".npz":
        return _rows(ArrayFile(path), entry)
    if entry.rows:
        raise InputError("rows is for an .npz file. Give each trace an entry, with trace and set.")
    traces = read_traces(path, entry.columns)
    if entry.trace:
        return [(pick(traces, name, entry.file), {}) for name in entry.trace]
    out_port, in_port = workings.device.signal_ports()
    wanted = entry.out_port or out_port, entry.in_port or in_port
    chosen = traces if len(traces) == 1 else [trace for trace in traces if trace.ports == wanted]
    if len(chosen) != 1:
        names = [trace.name for trace in traces]
        raise InputError(
            f"{entry.file} has the traces {brief(names)}. Choose among them with trace, or say "
            'what its columns hold, as in columns = ["frequency (Hz)", "S21 (dB)", "S21 (deg)"].'
        )
    return [(chosen[0], {})]


def _rows(file: ArrayFile, entry: FitData) -> list[tuple[Trace, dict[str, float]]]:
    if entry.columns:
        raise InputError("columns is for a CSV file. Name an .npz file's array with trace.")
    names = entry.trace or file.trace_names()
    if not entry.trace and len(names) != 1:
        raise InputError(
            f"{entry.file} has the arrays {brief(list(file.arrays))}. Name one with trace."
        )
    found = []
    for name in names:
        traces = file.traces(name)
        if len(traces) > 1 and not entry.rows:
            raise InputError(
                f"{brief(name)} has {len(traces)} rows. Say which array holds each row's setting, "
                'as in rows = { "bias.current" = "current" }.'
            )
        settings = {key: file.settings(array, len(traces)) for key, array in entry.rows.items()}
        for k, trace in enumerate(traces):
            found.append((trace, {key: values[k] for key, values in settings.items()}))
    return found


def _ports(workings: Workings, entry: FitData, trace: Trace) -> tuple[int, int]:
    signal, known = workings.device.signal_ports(), sorted(workings.device.circuit().ports)
    # A reflection amplifier is measured through a circulator, so its file may call it S21.
    is_circulated = signal[0] == signal[1] and not entry.trace
    stated = trace.ports if trace.ports and set(trace.ports) <= set(known) else signal
    out_port, in_port = signal if is_circulated else stated
    ports = entry.out_port or out_port, entry.in_port or in_port
    if not set(ports) <= set(known):
        raise InputError(f"port {max(ports)} is named, and the circuit's ports are {known}.")
    return ports


def _measurement(
    workings: Workings, rank: int, entry: FitData, trace: Trace, row: dict[str, float]
) -> Measurement:
    name = " ".join([Path(entry.file).name, trace.name, *(f"{x:.5g}" for x in row.values())])
    if entry.use == "phase" and trace.s is None:
        raise InputError(f'{name} has no phase. Remove use = "phase".')
    low, high = entry.band or (0, np.inf)
    order = np.argsort(trace.frequency, kind="stable")
    frequency = trace.frequency[order]
    is_kept = (frequency > 0) & (frequency >= low) & (frequency <= high)
    kept = order[is_kept & (trace.db[order] > _NOTHING_DB)]
    if len(np.unique(trace.frequency[kept])) < _FEWEST_POINTS:
        where = f" from {show(low, 'Hz')} to {show(high, 'Hz')}" if entry.band else ""
        raise InputError(
            f"{name} has values at fewer than {_FEWEST_POINTS} frequencies{where}: too few."
        )
    settings, ports = entry.set | row, _ports(workings, entry, trace)
    is_named_ratio = bool(_ON_OFF.search(trace.name)) and entry.pump is not False
    is_ratio = is_named_ratio if entry.ratio is None else entry.ratio
    has_pump = bool(workings.spec.pump) or any(key.startswith("pump.") for key in settings)
    if (entry.pump or is_ratio) and not has_pump:
        raise InputError(f"{name} was taken with the pump on. Add a [pump] table that states it.")
    path = f"S{ports[0]}{ports[1]}"
    cable = path if entry.cable is True else f"{entry.cable} {path}"
    return Measurement(
        name=name,
        entry=rank,
        frequency=trace.frequency[kept],
        s=(10 ** (trace.db / 20) + 0j if trace.s is None else trace.s)[kept],
        has_magnitude=entry.use != "phase",
        has_phase=entry.use != "magnitude" and trace.s is not None,
        ports=ports,
        settings=settings,
        is_pumped=has_pump and entry.pump is not False,
        is_ratio=is_ratio,
        cable=None if is_ratio or entry.cable is False else cable,
    )
