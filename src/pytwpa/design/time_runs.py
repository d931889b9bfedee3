"""Runs the transient solver as a design's [transient] or [readout] table says."""

from collections.abc import Callable

import numpy as np

from pytwpa.analysis.readout.api import readout
from pytwpa.analysis.readout.result import Readout
from pytwpa.base.errors import InputError, warn
from pytwpa.base.stored import with_origin
from pytwpa.circuit.drives import Pump, incident_current
from pytwpa.circuit.waveforms import Pulse, Waveform
from pytwpa.design.running import design_run, operating_point
from pytwpa.design.time_tables import ToneTable, TransientTable
from pytwpa.design.workings import Workings
from pytwpa.solver.transient.api import transient
from pytwpa.solver.transient.result import Transient
from pytwpa.solver.transient.sources import Drive

Progress = Callable[[str, float], object]

# A design that lists no tone gets one weak pulse, so that there is something to see.
_PROBE_CURRENT = 1e-3  # of the pump's
_UNPUMPED_PROBE = 1e-9  # amperes
_PROBE_PLACE = 0.3  # along the signal's grid: most amplifiers have a pump or a gap in the middle
_PROBE_START, _PROBE_LENGTH = 0.35, 0.35  # of the run


def run_transient(workings: Workings, threads: int | None, progress: Progress | None) -> Transient:
    table, device = workings.spec.transient or TransientTable(), workings.device
    device.check_fits({"harmonics": 1}, 0)
    out_port, in_port = device.signal_ports()
    with workings.document.named():
        drives = [*workings.pumping.drives(), *_signals(workings, table, in_port)]
        run = transient(
            device.circuit(),
            drives,
            table.duration,
            rise=table.rise,
            start=operating_point(workings, threads) if table.start == "steady" else None,
            tolerance=table.tolerance,
            step=table.step,
            bandwidth=table.bandwidth,
            envelopes=table.envelopes,
            smoothing=table.smoothing,
            snapshots=table.snapshots,
            threads=threads,
            progress=progress,
        )
    return with_origin(run, design_run(workings), signal_in_port=in_port, signal_out_port=out_port)


def _signals(workings: Workings, table: TransientTable, in_port: int) -> list[Drive]:
    if table.tone is None and table.waveform is None:
        return _probe(workings, table.duration, in_port)
    waveforms = [
        Waveform(**dict(waveform.model_copy(update={"port": waveform.port or in_port})))
        for waveform in table.waveform or ()
    ]
    return [*(_tone(tone, in_port) for tone in table.tone or ()), *waveforms]


def _tone(table: ToneTable, in_port: int) -> Pump | Pulse:
    tone = Pump(
        frequency=table.frequency,
        current=table.current,
        power_dbm=table.power,
        port=table.port or in_port,
        phase=table.phase,
    )
    if table.length is None:
        return tone
    return Pulse(**vars(tone), start=table.start or 0.0, length=table.length, rise=table.rise)


def _probe(workings: Workings, duration: float, in_port: int) -> list[Drive]:
    if workings.spec.compress is not None:
        frequency = workings.spec.compress.frequency
    elif workings.spec.signal is not None:
        frequency = float(np.quantile(workings.document.signal(), _PROBE_PLACE))
    else:
        warn(
            "No frequency is given for a signal, so the pump runs alone. Add a [[transient.tone]] "
            "or a [signal] table, or write `tone = []` under [transient] if that is what you want."
        )
        return []
    ports = workings.device.circuit().ports
    pumps = [drive for drive in workings.pumping.drives() if isinstance(drive, Pump)]
    strongest = max((abs(incident_current(p, ports.get(p.port, 1.0))) for p in pumps), default=0)
    pulse = Pulse(
        frequency=frequency,
        current=_PROBE_CURRENT * strongest or _UNPUMPED_PROBE,
        port=in_port,
        start=_PROBE_START * duration,
        length=_PROBE_LENGTH * duration,
    )
    return [pulse]


def run_readout(workings: Workings, threads: int | None, progress: Progress | None) -> Readout:
    table, device = workings.spec.readout, workings.device
    with workings.document.named():
        if table is None:
            raise InputError(
                "this needs a [readout] table that lists the tones, such as:\n"
                '[readout]\nfrequencies = ["6 GHz", "6.1 GHz", "6.21 GHz"]\npower = "-115 dBm"'
            )
        device.check_fits({}, 0)
        out_port, in_port = device.signal_ports()
        signal, count = workings.spec.signal, len(table.frequencies)
        is_assumed = out_port == 2 and not (signal and signal.out_port)
        powers, phases = (np.broadcast_to(each, count) for each in (table.power, table.phase))
        tones = [
            Pump(frequency=frequency, power_dbm=float(power), phase=float(phase), port=in_port)
            for frequency, power, phase in zip(table.frequencies, powers, phases, strict=True)
        ]
        result = readout(
            device.circuit(),
            workings.pumping.drives(),
            tones,
            out_port=None if is_assumed else out_port,
            near=table.near,
            window=table.window,
            tolerance=table.tolerance,
            threads=threads,
            progress=progress,
        )
    return with_origin(result, design_run(workings))
