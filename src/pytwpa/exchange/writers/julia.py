"""A script for JosephsonCircuits.jl."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import combinations
from math import isclose
from typing import Any

from pytwpa.base.errors import warn
from pytwpa.base.units import show
from pytwpa.circuit import orientation
from pytwpa.circuit.circuit import Circuit, elements_of
from pytwpa.circuit.drives import incident_current
from pytwpa.circuit.kinds import Kind
from pytwpa.exchange.writers import julia_circuit
from pytwpa.exchange.writers.dc_start import dc_start_of
from pytwpa.exchange.writers.run import Run

_DEFAULT_SWEEP = (1e9, 16e9, 301)  # start, stop and points, where no signal is given
_DEFAULT_ORDERS = {"sidebands": 8, "harmonics": 16}  # ample for most lines
_IDLE_TONE = 10e9  # Hz. Any frequency serves, since the tone has no source
_LOW_ORDER = 8  # tones in a ratio of numbers up to this share mixing products that matter


def _tuple(values: Sequence[object]) -> str:
    return f"({', '.join(map(str, values))},)"


def _circuit_lines(circuit: Circuit) -> list[str]:
    lines = ["# Written by pytwpa."]
    if len(elements_of(circuit).of_kind(Kind.TAYLOR)):
        lines.append('# The "poly" inductors need Malnou\'s extension of JosephsonCircuits.jl.')
    lines += ["using JosephsonCircuits", "", "circuit = Tuple{String,String,String,Any}[]"]
    for name, a, b, value in circuit.to_rows(convention=orientation.JOSEPHSONCIRCUITS):
        if name.startswith("P") and isinstance(value, str):
            value = int(value.split()[0])  # it is "reversed", and its sources are negated instead
        written = f'"{value}"' if name.startswith("NL") else value
        lines.append(f'push!(circuit, ("{name}", "{a}", "{b}", {written}))')
    return [*lines, "circuitdefs = Dict()", ""]


def _warn_of_related_tones(tones: Sequence[float]) -> None:
    for low, high in combinations(sorted(tones), 2):
        ratio = Fraction(low / high).limit_denominator(_LOW_ORDER)
        if isclose(ratio, low / high, rel_tol=1e-12):
            warn(
                f"The pumps at {show(low, 'Hz')} and {show(high, 'Hz')} are in the ratio {ratio}. "
                f"{julia_circuit.PROGRAM} keeps tones independent, and so misses the mixing "
                "products that coincide. In the script, write them as modes of one frequency."
            )


def _sources(
    circuit: Circuit, run: Run, tones: Sequence[float], biases: Mapping[int, float]
) -> list[str]:
    """There a source drives the port's higher node, whichever the row names first."""
    elements = elements_of(circuit)
    here = elements.drive_signs()
    there = orientation.to_josephsoncircuits(elements).drive_signs()
    sources = [
        f"(mode={_tuple([0] * len(tones))}, port={port}, "
        f"current={here[port] * there[port] * current!r})"
        for port, current in biases.items()
    ]
    for pump in run.pumps:
        current = there[pump.port] * incident_current(pump, circuit.ports[pump.port])
        mode = _tuple([int(tone == pump.frequency) for tone in tones])
        parts = f"{current.real + 0.0!r}, {current.imag + 0.0!r}"  # adding zero clears a −0
        sources.append(f"(mode={mode}, port={pump.port}, current=complex({parts}))")
    return sources


def _orders(run: Run, tones: int, solver: Mapping[str, Any]) -> str:
    if not run.pumps:
        return "(0,), (2,)"  # a dc state makes no sidebands
    orders = [solver.get(key) or default for key, default in _DEFAULT_ORDERS.items()]
    return ", ".join(_tuple([n] * tones if isinstance(n, int) else n) for n in orders)


def julia_text(circuit: Circuit, run: Run, solver: Mapping[str, Any]) -> str:
    elements = elements_of(circuit)
    entries, signs = julia_circuit.recast(elements), elements.drive_signs()
    given: dict[int, float] = defaultdict(float)
    for bias in run.biases:
        given[bias.port] += signs[bias.port] * float(bias.current)
    biases = julia_circuit.net_biases(entries, given)
    dc_start_of(circuit, run.biases)  # for its warnings
    rectifies = bool(run.pumps) and bool(elements.asymmetric_values().any())
    three_waves = bool(biases) or rectifies
    # A bias is a source at the dc mode, so that mode must be kept.
    dc = bool(biases) or (rectifies if solver.get("dc") is None else solver["dc"])
    if dc:
        entries = julia_circuit.with_dc_paths(entries, list(biases))
    recast = Circuit(julia_circuit.renamed_elements(entries))
    sorting = ":number" if orientation.has_numbered_nodes(elements_of(recast)) else ":name"
    signal = run.signal
    start, stop, points = (signal[0], signal[-1], len(signal)) if signal else _DEFAULT_SWEEP
    lines = [*_circuit_lines(recast), f"ws = 2*pi*range({start!r}, {stop!r}, length={points})"]
    if not run.pumps and not biases:
        lines.append(f"solution = hblinsolve(ws, circuit, circuitdefs; sorting={sorting})")
        return "\n".join([*lines, ""])
    tones = list(dict.fromkeys(float(pump.frequency) for pump in run.pumps)) or [_IDLE_TONE]
    _warn_of_related_tones(tones)
    if not run.pumps:
        lines.append("# There is no pump. The solver needs a tone, so this one has no source.")
    if biases:
        lines.append("# Resistors carry no dc here. Each bias is what its port's resistor leaves.")
    lines += [
        f"wp = {_tuple([f'2*pi*{tone!r}' for tone in tones])}",
        f"sources = [{', '.join(_sources(recast, run, tones, biases))}]",
        f"sidebands, harmonics = {_orders(run, len(tones), solver)}",
        "solution = hbsolve(ws, wp, sources, sidebands, harmonics, circuit, circuitdefs;",
        f"    dc={str(dc).lower()}, threewavemixing={str(three_waves).lower()}, "
        f"fourwavemixing=true, sorting={sorting})",
    ]
    return "\n".join([*lines, ""])
