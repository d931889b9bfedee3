"""What is wired around the line: cables, measured blocks, filters, diplexers."""

from pytwpa import elements
from pytwpa.base.errors import InputError, brief, warn
from pytwpa.base.files import Files
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.joining import PortOf, join, nport_elements
from pytwpa.circuit.ladder import ladder
from pytwpa.circuit.parts import Cell, combine
from pytwpa.design.parameters import used_names
from pytwpa.design.schema import Specification, Stage
from pytwpa.formats.netlist import circuit_from
from pytwpa.formats.touchstone.networks import parse_table
from pytwpa.synthesis.filters import diplexer, ladder_filter

_WIRE = 1e-15  # henry: joins the two ports of a lone shunt


def _stage(
    stage: Stage, impedance: float, files: Files, is_before: bool
) -> tuple[Circuit, tuple[int, int]]:
    """Return the stage, and its ports on the input and the output side."""
    match stage.kind:
        case "line":
            losses = {"loss_tangent": stage.loss_tangent, "skin_loss_db": stage.skin_loss}
            return elements.transmission_line(
                stage.impedance or 0, stage.delay or 0, **losses, port_impedance=impedance
            ), (1, 2)
        case "touchstone":
            table = parse_table(files.text(stage.file or ""), stage.file or "", stage.extend)
            return Circuit(nport_elements("SP", table, table.impedances.tolist())), stage.ports
        case "netlist":
            reading = {"convention": stage.convention, "dialect": stage.dialect}
            return circuit_from(files, stage.file or "", None, None, **reading), stage.ports
        case "filter":
            shape = {"zeros": stage.zeros, "poles": stage.poles}
            return ladder_filter(
                stage.order or 0,
                stage.cutoff or 0,
                ripple_db=stage.ripple,
                impedance=impedance,
                form=1,
                **shape,
            ), (1, 2)
        case "diplexer":
            arm = 1 if stage.through == "low" else 2
            circuit = diplexer(
                stage.order or 0, stage.crossover or 0, ripple_db=stage.ripple, impedance=impedance
            )
            return circuit, (arm, 3) if is_before else (3, arm)
    makers = (
        (stage.resistance, elements.resistor),
        (stage.inductance, elements.inductor),
        (stage.capacitance, elements.capacitor),
    )
    part = combine(
        [make(value) for value, make in makers if value is not None],
        in_series=stage.kind == "series",
    )
    cell = Cell(part) if stage.kind == "series" else Cell(elements.inductor(_WIRE), part)
    return ladder([cell], impedance=impedance), (1, 2)


def netlist_circuit(spec: Specification, files: Files) -> Circuit:
    """Return the design's own netlist, without what is wired around it."""
    if not isinstance(spec.netlist, str):
        rows = spec.netlist or []
        circuit = Circuit.from_rows(rows, spec.parameters, convention=spec.convention)
        if unused := sorted(set(spec.parameters) - used_names(rows, spec.parameters)):
            warn(
                f"No row of the netlist uses {', '.join(map(brief, unused))} in [parameters], so "
                "changing that has no effect. Check the spelling, or remove it."
            )
        return circuit
    reading = {"convention": spec.convention, "dialect": spec.dialect}
    return circuit_from(files, spec.netlist, spec.ports or None, spec.parameters, **reading)


def surround(core: Circuit, spec: Specification, files: Files) -> Circuit:
    """Return the core with [[before]] and [[after]] joined to it.

    The chain's ends take the numbers of the core's first two ports. Spare ports follow in order.
    """
    if not spec.before and not spec.after:
        return core
    numbers = sorted(core.ports)
    if spec.after and len(numbers) < 2:
        raise InputError(
            "[[after]] needs a second port, and the netlist has only one. Use [[before]]."
        )
    ends = numbers[0], numbers[min(1, len(numbers) - 1)]
    chain = [_stage(stage, core.ports[ends[0]], files, True) for stage in spec.before]
    chain += [
        (core, ends),
        *(_stage(stage, core.ports[ends[1]], files, False) for stage in spec.after),
    ]
    for circuit, pair in chain:
        if circuit is not core and (not set(pair) <= set(circuit.ports) or pair[0] == pair[1]):
            raise InputError(
                f"ports = {list(pair)} must name two of the block's ports, {sorted(circuit.ports)}."
            )
    wires = [((k, chain[k][1][1]), (k + 1, chain[k + 1][1][0])) for k in range(len(chain) - 1)]
    used = {port for wire in wires for port in wire}
    at = len(spec.before)
    order: list[PortOf] = [
        (0, chain[0][1][0]),
        (len(chain) - 1, chain[-1][1][1]),
        *((at, n) for n in numbers),
    ]
    order += [(k, n) for k, (circuit, _) in enumerate(chain) for n in sorted(circuit.ports)]
    return join(
        *(circuit for circuit, _ in chain),
        connect=wires,
        ports=[port for port in dict.fromkeys(order) if port not in used],
    )
