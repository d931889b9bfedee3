"""SPICE netlists, in JoSIM's dialect and for ngspice."""

from collections.abc import Sequence

from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.base.units import show
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.builder import Entry, entries_of
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.kinds import FIRST_NONLINEAR, LAWS, Kind
from pytwpa.circuit.nports import TransmissionLine
from pytwpa.exchange.writers import dc_start, josim_stepping, rewrites, spice_runs
from pytwpa.exchange.writers.dc_start import DcStart
from pytwpa.exchange.writers.names import Names, derived
from pytwpa.exchange.writers.rewrites import Pair, pair_of, refuse
from pytwpa.exchange.writers.run import Run
from pytwpa.exchange.writers.spice_runs import WrittenPort
from pytwpa.formats.spice.behavioural import law_body

_LETTERS = {Kind.RESISTOR: "R", Kind.INDUCTOR: "L", Kind.CAPACITOR: "C"}
# Ohm, for 1 µA. JoSIM's junction always has a resistance, which it scales as 1/Ic. This one is
# 5e7 times the reactance at 10 GHz. A million times more, and rounding ruins JoSIM's solution.
_LOSSLESS = 1e9

NamedLine = tuple[str, list[Pair], TransmissionLine]


def _check_element(entry: Entry, dialect: str, frequency: float) -> None:
    name, kind, _, _, values = entry
    if kind == Kind.SOURCE:
        remedy = "Drive the line with Bias currents, which become sources."
        raise refuse(name, "a built-in dc current", "SPICE", remedy)
    if kind == Kind.CAPACITOR and values[1]:
        resistance = 1 / (TWO_PI * frequency * values[1])
        remedy = (
            f"Set the loss tangent to 0. A resistor of {show(resistance, 'ohm')} across it gives "
            f"the same loss at {show(frequency, 'Hz')}."
        )
        raise refuse(name, "a capacitor with a loss tangent", "SPICE", remedy)
    if kind in LAWS:
        is_josim = dialect == "josim"
        if refusal := LAWS[kind].refusal("josim" if is_josim else "ngspice", values):
            raise refuse(name, refusal.what, "JoSIM" if is_josim else "ngspice", refusal.remedy)


def _lines_of(elements: Elements) -> list[NamedLine]:
    lines = []
    for nport in elements.nports:
        if not isinstance(nport.model, TransmissionLine) or nport.model.lossy:
            what = "a lossy line or a measured block"
            raise refuse(nport.name, what, "SPICE", "Export the rows as JSON.")
        ends = [(elements.node_name(a), elements.node_name(b)) for a, b in nport.terminals]
        lines.append((nport.name, ends, nport.model))
    return lines


def _with_port_shunts_halved(entries: list[Entry]) -> list[Entry]:
    """In one piece, a resistor across a port would be read back as part of its impedance."""
    ports = {pair_of(entry) for entry in entries if entry[1] == Kind.PORT}
    result = []
    for entry in entries:
        if entry[1] == Kind.RESISTOR and pair_of(entry) in ports:
            result += rewrites.in_series(entry, 2, Kind.RESISTOR, [entry[4][0] / 2])
        else:
            result.append(entry)
    return result


class _Writer:
    def __init__(self, dialect: str, drive_signs: dict[int, float]) -> None:
        self.dialect, self.drive_signs = dialect, drive_signs
        self.label, self.node = Names().element, Names().node
        self.cards: list[str] = []
        self.definitions: list[str] = []
        self.laws: dict[tuple[object, ...], str] = {}
        self.ports: dict[int, WrittenPort] = {}

    def write(self, entries: list[Entry], lines: list[NamedLine]) -> None:
        flux = rewrites.flux_by_element(entries)
        for name, kind, a, b, values in entries:
            if kind == Kind.MUTUAL:
                coils = f"{self.label(a, 'L')} {self.label(b, 'L')}"
                self.cards.append(f"{self.label(name, 'K')} {coils} {values[0]!r}")
            elif kind != Kind.FLUX:
                self._element(name, kind, self.node(a), self.node(b), values, flux[name])
        for name, ends, line in lines:
            nodes = " ".join(self.node(node) for pair in ends for node in pair)
            self.cards.append(
                f"{self.label(name, 'T')} {nodes} TD={float(line.delay)!r} "
                f"Z0={float(line.impedance)!r}"
            )

    def starting_cards(self, entries: list[Entry], start: DcStart) -> list[str]:
        """Return cards that put ngspice's `optran` in a dc state from its first step.

        It starts every coil with no current, so a source beside each carries the dc current.
        """
        if not start.phases:
            return []
        flux = rewrites.flux_by_element(entries)
        cards = ["* The dc state that pytwpa found. Export again if you change a value or a bias."]
        for name, _, a, b, _ in entries:
            if name in start.phases:
                phase = start.phases[name] - TWO_PI * flux[name]
                cards.append(f".ic v({self.label(name, 'X')}.ph)={phase!r}")
            elif current := start.currents.get(name):
                source = self.label(derived("Istart", name), "I")
                cards.append(f"{source} {self.node(a)} {self.node(b)} dc {current!r}")
        return cards

    def _element(
        self, name: str, kind: Kind, a: str, b: str, values: Sequence[float], flux: float
    ) -> None:
        if kind == Kind.PORT:
            number, resistor = int(values[0]), self.label(name, "R")
            self.ports[number] = WrittenPort(resistor, a, b, values[1], self.drive_signs[number])
            self.cards += [f"* pytwpa port {number} {a} {b}", f"{resistor} {a} {b} {values[1]!r}"]
        elif kind < FIRST_NONLINEAR:
            self.cards.append(f"{self.label(name, _LETTERS[kind])} {a} {b} {values[0]!r}")
        elif self.dialect == "ngspice":
            self.cards.append(f"{self.label(name, 'X')} {a} {b} {self._law(kind, values, flux)}")
        else:
            harmonics = josim_stepping.sine_law(kind).josim_harmonics(values)
            model = self._junction_model(harmonics, flux)
            self.cards.append(f"{self.label(name, 'B')} {a} {b} {model} ic={PHI0 / values[0]!r}")

    def _law(self, kind: Kind, values: Sequence[float], flux: float) -> str:
        """Return the name of a behavioural subcircuit, which is defined on its first use."""
        if (key := (kind, flux, *values)) not in self.laws:
            self.laws[key] = f"law_{len(self.laws) + 1}"
            note = f"* pytwpa law {kind.name.lower()} {' '.join(map(repr, key[1:]))}"
            self.definitions += [
                f".subckt {self.laws[key]} a b",
                note,
                *law_body(kind, values, flux),
                ".ends",
            ]
        return self.laws[key]

    def _junction_model(self, harmonics: Sequence[float], flux: float) -> str:
        """Return the name of a JoSIM model, which is defined on its first use."""
        if (key := (flux, *harmonics)) not in self.laws:
            self.laws[key] = f"law_{len(self.laws) + 1}"
            extra = f", phi={-TWO_PI * flux!r}" if flux else ""
            if harmonics:
                # JoSIM cannot parse braces around one term.
                terms = [*harmonics, 0.0] if len(harmonics) == 1 else harmonics
                extra += f", cpr={{{', '.join(map(repr, terms))}}}"
            self.definitions.append(
                f".model {self.laws[key]} jj(rtype=0, icrit=1e-6, cap=0, rn={_LOSSLESS}, "
                f"r0={_LOSSLESS}{extra})"
            )
        return self.laws[key]


def _for_josim(entries: list[Entry], lines: list[NamedLine], run: Run) -> tuple[list[Entry], float]:
    """Return elements that JoSIM can run, and its time step."""
    terminals = [(pair, line.impedance) for _, ends, line in lines for pair in ends]
    entries = rewrites.with_chains_unrolled(entries)
    entries = josim_stepping.with_stray_capacitance(entries, terminals)
    step = 1 / (spice_runs.STEPS_PER_PERIOD * run.highest_frequency)
    step = josim_stepping.stable_step(entries, terminals, step)
    delays = [line.delay for _, _, line in lines]
    return entries, josim_stepping.step_fitting_delays(delays, step, run.highest_frequency)


def _dc_states(circuit: Circuit, dialect: str, run: Run) -> tuple[DcStart, DcStart]:
    """Return the state with no bias, and the biased one if the run must be told it.

    A transient run ramps its biases up from zero, as pytwpa does. An ac sweep has them from the
    start, and left to itself would fall into any well.
    """
    biased = dc_start.dc_start_of(circuit, run.biases)
    if not run.biases:
        return biased, DcStart()
    is_sweep = dialect == "ngspice" and spice_runs.is_sweep(elements_of(circuit), run)
    return dc_start.dc_start_of(circuit, [], quiet=True), biased if is_sweep else DcStart()


def spice_text(circuit: Circuit, dialect: str, run: Run) -> str:
    elements = elements_of(circuit)
    entries, lines = rewrites.without_zeros(entries_of(elements)), _lines_of(elements)
    entries = rewrites.without_two_levels(entries, "SPICE")
    for entry in entries:
        _check_element(entry, dialect, run.highest_frequency)
    unbiased, biased = _dc_states(circuit, dialect, run)
    entries = dc_start.with_flux_shared(entries, unbiased.phases, [ends for _, ends, _ in lines])
    entries = _with_port_shunts_halved(rewrites.with_couplings_summed(entries))
    entries = rewrites.with_ground_ties(entries, [pair for _, ends, _ in lines for pair in ends])
    writer = _Writer(dialect, elements.drive_signs())
    if dialect == "josim":
        entries, step = _for_josim(entries, lines, run)
        writer.write(entries, lines)
        analysis = spice_runs.josim_run(elements, writer.ports, run, step)
    else:
        writer.write(entries, lines)
        start = writer.starting_cards(entries, biased)
        analysis = spice_runs.ngspice_run(elements, writer.ports, run, start)
    title = f"* Written by pytwpa, for {dialect}"
    return "\n".join([title, *writer.definitions, *writer.cards, *analysis, ".end", ""])
