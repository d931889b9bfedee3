"""The sources and the analysis that end a SPICE export."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass

from pytwpa.base.constants import TWO_PI
from pytwpa.base.errors import warn
from pytwpa.base.units import show
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.drives import incident_current
from pytwpa.circuit.kinds import FIRST_NONLINEAR, LAWS, Kind
from pytwpa.circuit.nports import TransmissionLine
from pytwpa.exchange.writers.run import TYPICAL_FREQUENCY, Run

STEPS_PER_PERIOD = 200  # second-order integration then errs by 3e-4 of the phase
_DEFAULT_SWEEP = (1e9, 16e9, 16)  # start, stop and points, where no signal is given
_RAMP_PERIODS = 20  # over which a bias rises, slowly enough that no junction overshoots
_LEAST_PERIODS = 200  # in a run
_TRANSITS = 3  # of the line in a run: out, back and out again
_TIME_CONSTANTS = 10  # after which a bias is within 5e-5 of its final value
_SETTLING_STEP = 1e-6  # s. Backward Euler damps every microwave resonance in one such step
# ngspice's first step is 1/100 of the step. Over that, this many RC times keep the current that
# charges the capacitors under 1% of the bias. Far longer steps let rounding into the phases.
_RC_TIMES = 1e4
_SETTLING_STEPS = 100  # each at least one time constant, and so halving what is left


@dataclass(frozen=True)
class WrittenPort:
    """A port, by the names that the export gave it."""

    resistor: str
    plus: str
    minus: str
    impedance: float
    drive_sign: float


PortsByNumber = Mapping[int, WrittenPort]


def _source(name: str, port: WrittenPort, waveform: str) -> str:
    """A current source drives its current into its second node."""
    return f"{name} {port.minus} {port.plus} {waveform}"


def _charging_time(elements: Elements, ports: PortsByNumber, run: Run) -> float:
    """Return L/R of the largest inductor and a biased port, which is how slowly a bias rises."""
    largest = elements.values[elements.of_kind(Kind.INDUCTOR), 0].max(initial=0.0)
    return max((float(largest) / ports[bias.port].impedance for bias in run.biases), default=0.0)


def _transit_time(elements: Elements, ports: PortsByNumber) -> float:
    """A matched line delays a wave by L/Z. Counting every nonlinear element overstates it."""
    inductance = 0.0
    for kind, law in LAWS.items():
        values = elements.values[elements.of_kind(kind)]
        inductance += float((values[:, 0] * law.in_series(values)).sum())
    delays = [
        nport.model.delay for nport in elements.nports if isinstance(nport.model, TransmissionLine)
    ]
    return inductance / ports[min(ports)].impedance + float(sum(delays))


def _transient_drives(
    elements: Elements, ports: PortsByNumber, run: Run
) -> tuple[list[str], float]:
    """Return the sources' cards, and how long to run."""
    period = 1 / min((float(pump.frequency) for pump in run.pumps), default=TYPICAL_FREQUENCY)
    ramp = _RAMP_PERIODS * period
    stop = max(_LEAST_PERIODS * period, ramp + _TRANSITS * _transit_time(elements, ports))
    if (needed := _TIME_CONSTANTS * _charging_time(elements, ports, run)) > stop:
        warn(
            f"The bias may take {show(needed, 's')} to charge the largest inductor, and the "
            f"exported run lasts {show(stop, 's')}. Use a smaller choke, or lengthen the run."
        )
    cards = []
    for k, bias in enumerate(run.biases, 1):
        port = ports[bias.port]
        current = float(port.drive_sign * bias.current)
        cards.append(_source(f"Ibias{k}", port, f"pwl(0 0 {ramp!r} {current!r})"))
    for k, pump in enumerate(run.pumps, 1):
        port, frequency = ports[pump.port], float(pump.frequency)
        size, phase = cmath.polar(2 * port.drive_sign * incident_current(pump, port.impedance))
        # A sine that starts late, at a zero, is the cosine of that phase.
        delay = (-phase - math.pi / 2) % TWO_PI / (TWO_PI * frequency)
        cards.append(_source(f"Ipump{k}", port, f"sin(0 {size!r} {frequency!r} {delay!r})"))
    return cards, stop


def josim_run(elements: Elements, ports: PortsByNumber, run: Run, step: float) -> list[str]:
    sources, stop = _transient_drives(elements, ports, run)
    # JoSIM looks a name up among the elements first, so a node's name could mislead it.
    probes = " ".join(f"v({ports[number].resistor})" for number in sorted(ports))
    return [*sources, f".tran {step!r} {stop!r}", f".print {probes}"]


def _print_cards(analysis: str, ports: PortsByNumber) -> list[str]:
    """ngspice turns v(0,b) into -v(b), and would subtract it from a probe before it on its card."""
    cards: list[str] = []
    for _, port in sorted(ports.items()):
        if not cards or port.plus == "0":
            cards.append(f".print {analysis}")
        cards[-1] += f" v({port.plus})" if port.minus == "0" else f" v({port.plus},{port.minus})"
    return cards


def ngspice_run(elements: Elements, ports: PortsByNumber, run: Run, start: list[str]) -> list[str]:
    """Return an ac sweep where that gives the right answer, and otherwise a transient run.

    `start` holds the cards that put a sweep in its biased state, if that is known.
    """
    if is_sweep(elements, run):
        return [*start, *_ac_sweep(elements, ports, run, bool(start)), *_print_cards("ac", ports)]
    if not run.pumps and run.signal:
        warn(
            "ngspice cannot find a biased operating point through transmission lines, so the "
            "export has a transient run in place of the ac sweep. Add a sine source for the "
            "signal, or export the circuit without its lines."
        )
    sources, stop = _transient_drives(elements, ports, run)
    step = 1 / (STEPS_PER_PERIOD * run.highest_frequency)
    return [*sources, f".tran {step!r} {stop!r} 0 {step!r} uic", *_print_cards("tran", ports)]


def is_sweep(elements: Elements, run: Run) -> bool:
    """Return whether ngspice can do an ac sweep. In `optran`, a transmission line passes no dc."""
    is_biased = bool(run.biases) or elements.values[elements.of_kind(Kind.FLUX), 0].any()
    is_nonlinear = (elements.kinds >= FIRST_NONLINEAR).any()
    return not run.pumps and not (is_biased and is_nonlinear and elements.nports)


def _settling_step(elements: Elements, ports: PortsByNumber, run: Run, is_charged: bool) -> float:
    capacitance = float(elements.values[elements.of_kind(Kind.CAPACITOR), 0].sum())
    resistance = max((ports[bias.port].impedance for bias in run.biases), default=0.0)
    charging = 0.0 if is_charged else _charging_time(elements, ports, run)
    return max(_SETTLING_STEP, _RC_TIMES * resistance * capacitance, charging)


def _ac_sweep(elements: Elements, ports: PortsByNumber, run: Run, is_charged: bool) -> list[str]:
    """ngspice's usual operating point shorts every inductor, and so knows nothing of flux.

    `optran` finds it by a transient run instead, in which flux is conserved. `is_charged` says
    that the coils start with their dc currents.
    """
    signal = run.signal
    start, stop, points = (signal[0], signal[-1], len(signal)) if signal else _DEFAULT_SWEEP
    port = ports[run.in_port or min(ports)]
    cards = [_source("Iport", port, f"dc 0 ac {2 / port.impedance!r}")]
    for k, bias in enumerate(run.biases, 1):
        port = ports[bias.port]
        cards.append(_source(f"Ibias{k}", port, f"dc {float(port.drive_sign * bias.current)!r}"))
    if (elements.kinds >= FIRST_NONLINEAR).any():
        step = _settling_step(elements, ports, run, is_charged)
        cards += [
            # Gear's first order is backward Euler, and vntol is the tolerance of a phase, in rad.
            # Only the end state matters, so trtol stops ngspice from resolving the way there.
            ".options method=gear maxord=1 vntol=1e-4 trtol=1e12",
            ".control",
            f"optran 0 0 0 {step!r} {_SETTLING_STEPS * step!r} 0",
            ".endc",
        ]
    else:
        cards.append(".options noopac")
    # Asked for two points, ngspice gives only the first.
    return [*cards, f".ac lin {3 if points == 2 else points} {start!r} {stop!r}"]
