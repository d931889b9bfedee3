"""One cell of a chip as built, from the keys that state its components."""

from pytwpa import elements
from pytwpa.circuit.parts import Cell, Part, combine
from pytwpa.design.capacitors import line_capacitor
from pytwpa.design.schema import LineTable
from pytwpa.design.schema_built import PartTree


def built_cell(table: LineTable, element: Part | None, host: int, kelvin: float) -> Cell:
    """Return the cell that `table` states, with its losses at the temperature `kelvin`.

    The element joins the series (`host` 0) or the shunt branch (1), unless a network places it.
    """
    branches: tuple[list[Part], list[Part]] = [], _to_ground(table, kelvin)
    networks = table.series, table.shunt
    if element is not None and not any(network and network.elements() for network in networks):
        branches[host].insert(0, element)
    for side, network in enumerate(networks):
        if network is not None:
            branches[side].extend(_members(network, element, table, kelvin))
    return Cell(_joined(branches[0], in_series=True), _joined(branches[1], in_series=False))


def _joined(parts: list[Part], *, in_series: bool) -> Part | None:
    return combine(parts, in_series=in_series) if parts else None


def _to_ground(table: LineTable, kelvin: float) -> list[Part]:
    parts = []
    if table.ground_capacitance:
        ground = line_capacitor(table.ground_capacitance, table, kelvin)
        if table.stub_inductance:
            ground = elements.inductor(table.stub_inductance) + ground
        parts.append(ground)
    if resonator := table.resonator:
        tank = line_capacitor(resonator.capacitance, table, kelvin)
        tank |= elements.inductor(resonator.inductance)
        parts.append(line_capacitor(resonator.coupling, table, kelvin) + tank)
    return parts


def _members(
    network: PartTree, element: Part | None, table: LineTable, kelvin: float
) -> list[Part]:
    parts = [element] if network.element and element is not None else []
    if network.inductance is not None:
        parts.append(elements.inductor(network.inductance))
    if network.capacitance is not None:
        parts.append(line_capacitor(network.capacitance, table, kelvin))
    if network.resistance is not None:
        parts.append(elements.resistor(network.resistance))
    for in_series, groups in ((True, network.series), (False, network.parallel)):
        for group in groups:
            if members := _members(group, element, table, kelvin):
                parts.append(combine(members, in_series=in_series))
    return parts
