"""The capacitors of a line, which share its dielectric. The element's own is not among them."""

from pytwpa import elements
from pytwpa.circuit.parts import Part
from pytwpa.design.schema import LineTable


def line_capacitor(capacitance: float, line: LineTable, kelvin: float) -> Part:
    """Return a capacitor with the line's loss. Synthesised and as-built lines both use this."""
    if line.tls_critical_voltage is None:
        return elements.capacitor(capacitance, loss_tangent=line.loss_tangent)
    return elements.capacitor(
        capacitance,
        loss_tangent=line.loss_tangent,
        tls_loss_tangent=line.tls_loss_tangent,
        tls_critical_voltage=line.tls_critical_voltage,
        tls_temperature=kelvin,
    )
