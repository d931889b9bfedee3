"""SPICE netlists, in JoSIM's dialect and for ngspice."""

import cmath
import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pytwpa._constants import PHI0, TWO_PI
from pytwpa._errors import InputError
from pytwpa.circuit.builder import entries_of
from pytwpa.circuit.circuit import Elements
from pytwpa.circuit.kinds import FIRST_NONLINEAR, JOSEPHSON, Kind
from pytwpa.circuit.laws import sine_terms, taylor_slope
from pytwpa.circuit.nports import Line
from pytwpa.solver.drives import Bias, Pump, incident_current

_LETTERS = {Kind.RESISTOR: "R", Kind.INDUCTOR: "L", Kind.CAPACITOR: "C"}
_LOSSLESS = 1e18  # ohm: JoSIM's junction always has a resistance


def refuse(name: str, what: str, dialect: str, remedy: str) -> InputError:
    return InputError(f"{name} is {what}, which {dialect} cannot hold. {remedy}")


def law_body(kind: Kind, values: Sequence[float], flux: float) -> list[str]:
    """Return behavioural cards between nodes a and b. Node ph integrates the voltage into a
    phase.
    """
    phase = f"(v(ph)+({TWO_PI * flux!r}))" if flux else "v(ph)"
    if kind in JOSEPHSON:
        count, amplitudes = sine_terms(kind, values)
        current = "+".join(
            f"({PHI0 * a!r})*sin({k / count!r}*{phase})" for k, a in enumerate(amplitudes, 1)
        )
    elif kind == Kind.KINETIC:
        current = (
            f"{2 * values[1]!r}*sinh(asinh({1.5 * PHI0 / (values[0] * values[1])!r}*{phase})/3)"
        )
    else:
        current = "0"
        for k, slope in reversed(
            list(enumerate(taylor_slope(np.array(values, dtype=float)).tolist(), 1))
        ):
            current = f"{phase}*(({PHI0 * slope / k!r})+{current})"
    return [f"Gph 0 ph a b {1e-9 / PHI0!r}", "Cph ph 0 1e-9", f"Blaw a b I={current}"]


class _Names:
    """SPICE ignores case and splits on punctuation, so names are made plain and kept distinct."""

    def __init__(self, *reserved: str) -> None:
        self.known: dict[tuple[str, str], str] = {}
        self.taken = set(reserved)

    def __call__(self, name: str, letter: str = "") -> str:
        if (name, letter) not in self.known:
            plain = re.sub(r"[^A-Za-z0-9_]", "_", name)[:60]
            plain = candidate = plain if plain.upper().startswith(letter) else letter + plain
            while candidate.lower() in self.taken:
                candidate = f"{plain}_{len(self.taken)}" if candidate == plain else candidate + "_"
            self.taken.add(candidate.lower())
            self.known[name, letter] = candidate
        return self.known[name, letter]


class _Writer:
    def __init__(self, elements: Elements, dialect: str) -> None:
        self.elements, self.dialect = elements, dialect
        self.label, self._nodes = _Names(), _Names("0", "gnd", "time", "frequency")
        self.cards: list[str] = []
        self.definitions: list[str] = []
        self.laws: dict[tuple[object, ...], str] = {}
        self.ports: dict[int, tuple[str, str, float]] = {}

    def node(self, name: str) -> str:
        return (
            "0"
            if name == "0"
            else self._nodes(name, "N" if name.lower().startswith("law_") else "")
        )

    def write(self) -> None:
        entries = entries_of(self.elements)
        flux: dict[str, float] = defaultdict(float)
        port_pairs = {frozenset(entry[2:4]) for entry in entries if entry[1] == Kind.PORT}
        for _, kind, target, _, values in entries:
            flux[target] += values[0] if kind == Kind.FLUX else 0
        for name, kind, a, b, values in entries:
            if kind == Kind.MUTUAL:
                self.cards.append(
                    f"{self.label(name, 'K')} {self.label(a, 'L')} {self.label(b, 'L')} "
                    f"{values[0]!r}"
                )
            elif kind == Kind.RESISTOR and frozenset((a, b)) in port_pairs:
                middle = f"\0{name}"  # in one piece it would be read back as the port's impedance
                self._element(name, kind, self.node(a), self.node(middle), [values[0] / 2], 0)
                self._element(middle, kind, self.node(middle), self.node(b), [values[0] / 2], 0)
            elif kind != Kind.FLUX:
                self._element(name, kind, self.node(a), self.node(b), values, flux[name])
        for nport in self.elements.nports:
            if not isinstance(nport.model, Line) or nport.model.lossy:
                raise refuse(
                    nport.name,
                    "a lossy line or a measured block",
                    "SPICE",
                    "Export the rows as JSON.",
                )
            nodes = " ".join(
                self.node(self.elements.node_name(n)) for pair in nport.terminals for n in pair
            )
            self.cards.append(
                f"{self.label(nport.name, 'T')} {nodes} TD={float(nport.model.delay)!r} "
                f"Z0={float(nport.model.impedance)!r}"
            )

    def _element(
        self, name: str, kind: Kind, a: str, b: str, values: Sequence[float], flux: float
    ) -> None:
        if kind == Kind.PORT:
            self.ports[int(values[0])] = a, b, values[1]
            self.cards += [
                f"* pytwpa port {int(values[0])} {a} {b}",
                f"{self.label(name, 'R')} {a} {b} {values[1]!r}",
            ]
        elif kind == Kind.SOURCE:
            raise refuse(
                name,
                "a built-in dc current",
                "SPICE",
                "Drive the line with Bias currents, which become sources.",
            )
        elif kind == Kind.CAPACITOR and values[1]:
            raise refuse(
                name,
                "a capacitor with a loss tangent",
                "SPICE",
                "Set the loss tangent to 0, or use a resistor.",
            )
        elif kind < FIRST_NONLINEAR:
            self.cards.append(f"{self.label(name, _LETTERS[kind])} {a} {b} {values[0]!r}")
        elif self.dialect == "ngspice":
            self._behavioural(name, kind, a, b, values, flux)
        elif kind in JOSEPHSON:
            self._junctions(name, kind, a, b, values, flux)
        else:
            raise refuse(
                name, f"a {kind.name.lower()} inductor", "JoSIM", "Export for ngspice instead."
            )

    def _behavioural(
        self, name: str, kind: Kind, a: str, b: str, values: Sequence[float], flux: float
    ) -> None:
        if kind == Kind.KINETIC and len(values) > 2:
            raise refuse(
                name, "a kinetic inductor with a quartic term", "ngspice", 'Use law = "taylor".'
            )
        if (key := (kind, flux, *values)) not in self.laws:
            self.laws[key] = f"law_{len(self.laws) + 1}"
            note = f"* pytwpa law {kind.name.lower()} {' '.join(map(repr, key[1:]))}"
            self.definitions += [
                f".subckt {self.laws[key]} a b",
                note,
                *law_body(kind, values, flux),
                ".ends",
            ]
        self.cards.append(f"{self.label(name, 'X')} {a} {b} {self.laws[key]}")

    def _junctions(
        self, name: str, kind: Kind, a: str, b: str, values: Sequence[float], flux: float
    ) -> None:
        count = int(values[1]) if kind == Kind.CHAIN else 1
        harmonics = tuple(values[1:]) if kind == Kind.HARMONIC else ()
        if (key := (flux / count, *harmonics)) not in self.laws:
            self.laws[key] = f"law_{len(self.laws) + 1}"
            extra = f", phi={-TWO_PI * flux / count!r}" if flux else ""
            extra += f", cpr={{{', '.join(map(repr, harmonics))}}}" if harmonics else ""
            self.definitions.append(
                f".model {self.laws[key]} jj(rtype=0, icrit=1e-6, cap=0, rn={_LOSSLESS}, "
                f"r0={_LOSSLESS}{extra})"
            )
        nodes = [a, *(self.node(f"\0{name}_{k}") for k in range(1, count)), b]
        for k in range(count):
            self.cards.append(
                f"{self.label(name + chr(0) * k, 'B')} {nodes[k]} {nodes[k + 1]} {self.laws[key]} "
                f"ic={PHI0 / values[0]!r}"
            )

    def analysis(
        self, pumps: Sequence[Pump], biases: Sequence[Bias], signal: Sequence[float]
    ) -> list[str]:
        """A pumped circuit gets a transient run, and a bare one an ac sweep where there is one."""
        probes = " ".join(
            f"v({a})" if b == "0" else f"v({a},{b})" if self.dialect == "ngspice" else f"v({a} {b})"
            for a, b, _ in self.ports.values()
        )
        if not pumps and not biases:
            if self.dialect != "ngspice":
                return [".tran 0.25p 1n", f".print {probes}"]
            a, b, impedance = self.ports[min(self.ports)]
            grid = list(signal) or np.linspace(1e9, 16e9, 16).tolist()
            sweep = f".ac lin {len(grid)} {grid[0]!r} {grid[-1]!r}"
            return [
                f"Iport {b} {a} dc 0 ac {2 / impedance!r}",
                ".options noopac rshunt=1e14",
                sweep,
                f".print ac {probes}",
            ]
        period = 1 / max((pump.frequency for pump in pumps), default=10e9)
        cards = [
            f"Ibias{k} {self.ports[x.port][1]} {self.ports[x.port][0]} pwl(0 0 {20 * period!r} "
            f"{float(x.current)!r})"
            for k, x in enumerate(biases, 1)
        ]
        for k, pump in enumerate(pumps, 1):
            a, b, impedance = self.ports[pump.port]
            size, phase = cmath.polar(2 * incident_current(pump, impedance))
            # A sine that starts late, at a zero, is the cosine of that phase.
            delay = (-phase - math.pi / 2) % TWO_PI / (TWO_PI * pump.frequency)
            cards.append(f"Ipump{k} {b} {a} sin(0 {size!r} {float(pump.frequency)!r} {delay!r})")
        run = f".tran {period / 200!r} {200 * period!r}"
        return [
            *cards,
            *(
                [f"{run} 0 {period / 200!r} uic", f".print tran {probes}"]
                if self.dialect == "ngspice"
                else [run, f".print {probes}"]
            ),
        ]


def spice_text(
    elements: Elements,
    dialect: str,
    pumps: Sequence[Pump],
    biases: Sequence[Bias],
    signal: Sequence[float],
) -> str:
    writer = _Writer(elements, dialect)
    writer.write()
    return "\n".join(
        [
            f"* Written by pytwpa, for {dialect}",
            *writer.definitions,
            *writer.cards,
            *writer.analysis(pumps, biases, signal),
            ".end",
            "",
        ]
    )
