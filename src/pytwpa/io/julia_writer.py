"""A script for JosephsonCircuits.jl."""

from collections.abc import Sequence
from typing import Any

from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.kinds import Kind
from pytwpa.io.spice_writer import refuse
from pytwpa.solver.drives import Bias, Pump, incident_current

_REFUSED = {
    Kind.KINETIC: ("an exact kinetic inductor", 'Use law = "taylor".'),
    Kind.CHAIN: ("a chain of junctions", 'Use law = "taylor", or separate junctions.'),
    Kind.HARMONIC: ("a junction with harmonics", 'Use law = "taylor".'),
    Kind.FLUX: ("an external flux", 'Use law = "taylor", or a mutual inductor and a Bias.'),
    Kind.SOURCE: ("a built-in dc current", 'Use law = "taylor", or Bias currents.'),
}


def _string(text: str) -> str:
    return (
        '"'
        + "".join(c if c.isprintable() and c not in '"\\$' else f"\\U{ord(c):08x}" for c in text)
        + '"'
    )


def _tuple(values: Sequence[object]) -> str:
    return f"({', '.join(map(str, values))},)"


def julia_text(
    circuit: Circuit,
    pumps: Sequence[Pump],
    biases: Sequence[Bias],
    signal: Sequence[float],
    solver: dict[str, Any],
) -> str:
    elements = elements_of(circuit)
    for row in elements.of_kind(*_REFUSED)[:1]:
        what, remedy = _REFUSED[Kind(elements.kinds[row])]
        raise refuse(elements.names[row], what, "JosephsonCircuits.jl", remedy)
    for nport in elements.nports:
        raise refuse(
            nport.name,
            "a transmission line or a measured block",
            "JosephsonCircuits.jl",
            "Export the line alone.",
        )
    lines = ["# Written by pytwpa."]
    if has_taylor := len(elements.of_kind(Kind.TAYLOR)):
        lines.append('# The "poly" inductors need Malnou\'s extension of JosephsonCircuits.jl.')
    lines += ["using JosephsonCircuits", "", "circuit = Tuple{String,String,String,Any}[]"]
    for name, a, b, value in circuit.to_rows():
        written = _string(value) if name.startswith("NL") else value
        lines.append(f"push!(circuit, ({_string(name)}, {_string(a)}, {_string(b)}, {written}))")
    lines += ["circuitdefs = Dict()", ""]
    grid = list(signal) or [1e9, 16e9]
    lines.append(f"ws = 2*pi*range({grid[0]!r}, {grid[-1]!r}, length={len(signal) or 301})")
    if not pumps:
        return "\n".join(
            [*lines, "solution = hblinsolve(ws, circuit, circuitdefs; sorting=:none)", ""]
        )
    tones = list(dict.fromkeys(pump.frequency for pump in pumps))
    sources = [
        f"(mode={_tuple([0] * len(tones))}, port={bias.port}, current={float(bias.current)!r})"
        for bias in biases
    ]
    for pump in pumps:
        current = incident_current(pump, circuit.ports[pump.port])
        mode = _tuple([int(tone == pump.frequency) for tone in tones])
        sources.append(
            f"(mode={mode}, port={pump.port}, current=complex({current.real!r}, {current.imag!r}))"
        )

    def orders(key: str, default: int) -> str:
        value = solver.get(key) or default
        return _tuple(value if isinstance(value, tuple) else [value] * len(tones))

    three_waves = bool(biases) or bool(
        has_taylor and elements.values[elements.of_kind(Kind.TAYLOR), 1::2].any()
    )
    dc = three_waves if solver.get("dc") is None else solver["dc"]
    return "\n".join(
        [
            *lines,
            f"wp = {_tuple([f'2*pi*{float(tone)!r}' for tone in tones])}",
            f"sources = [{', '.join(sources)}]",
            f"sidebands, harmonics = {orders('sidebands', 8)}, {orders('harmonics', 16)}",
            "solution = hbsolve(ws, wp, sources, sidebands, harmonics, circuit, circuitdefs;",
            f"    dc={str(dc).lower()}, threewavemixing={str(three_waves).lower()}, "
            "fourwavemixing=true, sorting=:none)",
            "",
        ]
    )
