"""The capacitors of a line, which share its dielectric. The element's own is not among them."""

from pytwpa import elements
from pytwpa.circuit.parts import Part
from pytwpa.design.schema import LineTable


def line_capacitor(capacitance: float, line: LineTable) -> Part:
    """Return a capacitor with the line's loss. Synthesised and as-built lines both use this."""
    return elements.capacitor(capacitance, loss_tangent=line.loss_tangent)
