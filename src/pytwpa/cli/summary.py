"""The lines of `pytwpa run`'s summary."""

import math

import numpy as np

from pytwpa.analysis.figures import Band, figures, outruns_scan
from pytwpa.analysis.fridge import fridge_figures
from pytwpa.base.stored import attributes_of, has_variable, values_of
from pytwpa.base.units import show
from pytwpa.cli.output import Output
from pytwpa.design.design import Design, workings_of
from pytwpa.design.running import Run
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.result import Result
from pytwpa.solver.signal.scattering import Status
from pytwpa.studies.targets import Curves, checks_of

_MARKS = {
    Status.REDONE: "redone by sparse LU",
    Status.SIDEBAND_AT_ZERO: "with a sideband at 0 Hz, given as the limit",
    Status.SINGULAR: "singular, left as NaN",
}


def doubt(error: float) -> str:
    return f", truncation error {f'about {error:.2g} dB' if math.isfinite(error) else 'unknown'}"


def _covers(result: Result, band: Band) -> bool:
    frequency = result.frequency
    has_points = ((frequency >= band[0]) & (frequency <= band[1])).any()
    return bool(has_points and frequency[0] <= band[0] <= band[1] <= frequency[-1])


def summarise(design: Design, run: Run, off: Result, output: Output) -> None:
    workings, result = workings_of(design), run.result
    ports, band = workings.device.signal_ports(), workings.document.band()
    if band and not _covers(result, band):
        band = None
    found = figures(
        result.frequency, result.gain_db(*ports), result.quantum_efficiency(*ports), band
    )
    where = (
        f"from {show(band[0], 'Hz')} to {show(band[1], 'Hz')}"
        if band
        else "within the 3 dB bandwidth"
    )
    output.line("Circuit", repr(design.circuit())[10:-1])
    if has_variable(result, "pump_frequency"):
        _say_pumps(design, result, output)
    output.line(
        "Peak gain",
        f"{found['peak_gain_db']:.2f} dB at {show(found['peak_frequency'], 'Hz')} "
        f"(S{ports[0]}{ports[1]})",
        **found,
    )
    bandwidth = show(found["bandwidth"], "Hz", 3)
    if outruns_scan(result.frequency, result.gain_db(*ports)):
        bandwidth = f"at least {bandwidth}, since [signal] ends inside it"
    output.line("3 dB bandwidth", bandwidth)
    output.line("Mean gain", f"{found['band_gain_db']:.2f} dB {where}")
    output.line(
        "Ripple",
        f"{found['ripple_db']:.2f} dB peak to peak, {where if band else 'about the trend'}",
    )
    output.line("QE", f"{found['band_quantum_efficiency']:.3f} of the ideal, {where}")
    kelvin = workings.spec.noise.amplifier_temperature
    measured = fridge_figures(steady_of(run.point), result, off, ports, band, kelvin)
    _say_fridge(measured, ports, kelvin, output)
    _say_convergence(result, output)


def _say_pumps(design: Design, result: Result, output: Output) -> None:
    columns = (
        values_of(result, f"pump_{key}").tolist() for key in ("frequency", "current", "port")
    )
    pumps, texts = [], []
    for table, frequency, current, port in zip(
        workings_of(design).spec.pump, *columns, strict=True
    ):
        watts = current**2 * design.circuit().ports[port] / 2
        dbm = 10 * math.log10(watts / 1e-3) if watts else -math.inf
        pump = {"frequency": frequency, "current": current, "port": port, "power_dbm": dbm}
        power = f"{dbm:.2f} dBm at the chip"
        if table.attenuation:
            pump["generator_dbm"] = dbm + table.attenuation
            power += f", {pump['generator_dbm']:.2f} dBm at the generator"
        pumps.append(pump)
        texts.append(f"{show(frequency, 'Hz', 6)}, {show(current, 'A')}, into port {port}, {power}")
    output.line("Pump", "; ".join(texts), pumps=pumps)


def _say_fridge(
    found: dict[str, float], ports: tuple[int, int], kelvin: float | None, output: Output
) -> None:
    out, into = ports
    lines = {
        "on_off_gain_db": ("On/off gain", "{:.2f} dB"),
        "insertion_loss_db": ("Insertion loss", "{:.2f} dB with the pump off"),
        "isolation_db": ("Isolation", f"{{:.2f}} dB (S{into}{out}, with the pump on)"),
        "snr_improvement_db": (
            "SNR improvement",
            f"{{:.2f}} dB, before an amplifier of {show(kelvin or 0, 'K')}",
        ),
        "peak_current_share": ("Peak current", "{:.1%} of critical"),
        "pump_leakage_dbm": ("Pump leakage", f"{{:.1f}} dBm out of port {into}"),
    }
    if found.get("peak_current_share", 0) > 1:
        meaning = "{:.1%} of critical, counting each radian of a junction past π/2 as 100% more"
        lines["peak_current_share"] = ("Peak current", meaning)
    output.data |= found
    for name, (label, form) in lines.items():
        if math.isfinite(found[name]):
            output.line(label, form.format(round(found[name], 6) + 0.0))  # never "-0.00"


def _say_convergence(result: Result, output: Output) -> None:
    steps, error = int(attributes_of(result)["newton_steps"]), result.truncation_error_db
    output.line(
        "Convergence",
        f"{result.harmonics} harmonics, {result.sidebands} sidebands{doubt(error)}; "
        f"{steps} Newton steps",
        harmonics=result.harmonics,
        sidebands=result.sidebands,
        truncation_error_db=error,
    )
    worst = float(np.nan_to_num(result.commutation_error).max())
    status = values_of(result, "status")
    marked = "".join(
        f"; {count} {text}" for code, text in _MARKS.items() if (count := (status == code).sum())
    )
    output.line(
        "Commutation error",
        f"at most {worst:.1e} ({attributes_of(result)['solver']}{marked})",
        commutation_error=worst,
    )


def say_target(design: Design, run: Run, off: Result, output: Output) -> None:
    """Judge [target] on the run's own grid. Its margin would take a further verdict."""
    workings = workings_of(design)
    spec, ports = workings.spec, workings.device.signal_ports()
    if spec.target is None:
        return
    if not _covers(run.result, spec.target.band):
        output.line(
            "Target", "not judged, since [signal] does not cover its band", meets_target=None
        )
        return
    curves = Curves.of(run.result, ports, spec.target, off, spec.noise.amplifier_temperature)
    checks = checks_of(spec.target, spec.fabrication, curves, steady_of(run.point))
    missed = [str(check).removesuffix(": MISSED") for check in checks if not check.met]
    text = f"MISSED: {'; '.join(missed)}" if missed else "met (its stability margin is unchecked)"
    output.line("Target", text, meets_target=not missed)
