"""The least memory that simulating a design needs, found before its circuit is built.

It errs low, so that no run that would fit is refused. The solver checks each stage again.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pytwpa.base.errors import SynthesisError, collected_warnings
from pytwpa.base.limits import check_limit, check_memory
from pytwpa.circuit.circuit import elements_of
from pytwpa.design.line import SynthesisedLine
from pytwpa.design.schema import Specification
from pytwpa.solver.model.tones import Tones, Truncation, labels_within

_CIRCUIT_BYTES = 300  # for each node: its name, and the arrays of two elements
_PUMP_VECTORS = 24  # copies of the unknowns that Newton's method holds
_SMALLEST_GROUP = 16  # unknowns that are factorised together, where there are many
# A shorter line is built in under a second, so the solver's own refusal comes soon enough.
_LONG_LINE, _SAMPLE_CELLS = 10_000, 64
_WIDEST_RATIO = 15  # as an order of truncation, it finds every ratio of tones that the solver does
# The least (harmonics, sidebands) that an automatic truncation ends at, by the number of tones,
# for odd laws and for the rest.
_AUTOMATIC = {
    True: {1: (11, 4), 2: (5, 2), 3: (5, 2), 4: (5, 2)},
    False: {1: (6, 3), 2: (4, 2), 3: (3, 1), 4: (3, 1)},
}


def _nodes(spec: Specification) -> float:
    """Count a line's nodes, from a short piece of it if it is long. A netlist's are unknown."""
    if spec.line is None:
        return 0
    if spec.line.cells < _LONG_LINE or spec.is_built:
        return spec.line.cells
    piece = {
        "line": spec.line.model_copy(update={"cells": _SAMPLE_CELLS}),
        "stopband": [],
        "taper": None,
        "filter": spec.filter if spec.filter and spec.filter.every <= _SAMPLE_CELLS else None,
    }
    try:
        with collected_warnings():
            circuit = SynthesisedLine(spec.model_copy(update=piece)).circuit()
    except SynthesisError:
        return spec.line.cells
    at_the_ends = 3
    per_cell = (len(elements_of(circuit).node_names) - at_the_ends) / _SAMPLE_CELLS
    return spec.line.cells * max(per_cell, 1)


def _modes(tones: int, options: Mapping[str, Any], *, odd: bool) -> tuple[int, int]:
    """Return a node's real unknowns in the pump, and the number of the signal's modes."""
    harmonics, sidebands = _AUTOMATIC[odd][tones]
    if options.get("harmonics") is not None:
        harmonics = options["harmonics"]
    if options.get("sidebands") is not None:
        sidebands = options["sidebands"]
    pump = Truncation.parse(harmonics, tones, "harmonics", 1, options.get("max_order"))
    signal = Truncation.parse(sidebands, tones, "sidebands", 0)
    unknowns = int(labels_within(pump, 1 if odd else None).any(axis=1).sum())
    return unknowns, len(labels_within(signal, 0 if odd else None))


def _independent_tones(spec: Specification) -> int:
    """Products of tones that are in a simple ratio coincide, so such tones count as one."""
    frequencies = {pump.frequency for pump in spec.pump}
    check_limit("tones", len(frequencies))
    known = np.array([value for value in frequencies if value != "auto"], dtype=float)
    if len(known) < 2:
        return len(frequencies)
    widest = Truncation((_WIDEST_RATIO,) * len(known), _WIDEST_RATIO)
    return len(frequencies) if Tones.relate(known, widest).independent else 1


def least_memory(
    spec: Specification, options: Mapping[str, Any] | None = None, frequencies: int | None = None
) -> float:
    """Return bytes. `options` are `simulate`'s, and replace those of [solver].

    frequencies: how many have the whole of S kept; left out, those of [signal].
    """
    options = dict(spec.solver) | dict(options or {})
    if frequencies is None:
        frequencies = len(spec.signal.grid()) if spec.signal else 0
    nodes, tones = _nodes(spec), _independent_tones(spec)
    if not tones or spec.element is None:
        return _CIRCUIT_BYTES * nodes
    if tones < len({pump.frequency for pump in spec.pump}):
        options |= {"harmonics": 1, "sidebands": 0}  # how many modes remain is the solver's to find
    needs = []
    for odd in (True, False):  # the bias decides which, and it is not solved yet
        unknowns, modes = _modes(tones, options, odd=odd)
        factors = 4 * min(unknowns, _SMALLEST_GROUP)  # bytes for each unknown, in single precision
        pump = nodes * unknowns * (8 * _PUMP_VECTORS + factors)
        rows = 1 if options.get("out_ports") is not None else 2
        rows *= 1 if options.get("out_modes") is not None else modes
        needs.append(max(pump, 16 * frequencies * rows * 2 * modes))
    return _CIRCUIT_BYTES * nodes + min(needs)


def check_fits(
    spec: Specification, options: Mapping[str, Any] | None = None, frequencies: int | None = None
) -> None:
    """Refuse a simulation that cannot fit in memory. The arguments are `least_memory`'s."""
    check_memory(
        least_memory(spec, options, frequencies),
        "Even at the least, this simulation",
        "Use fewer cells, harmonics, sidebands or frequencies, or ask for more memory.",
    )
