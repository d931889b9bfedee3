"""SPICE netlists as users of JoSIM, WRspice and ngspice write them. See docs/formats.md."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from pytwpa.base.errors import InputError, brief, suggestion, warn
from pytwpa.base.files import Files
from pytwpa.base.limits import check_limit, check_memory
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.expression import overridden
from pytwpa.circuit.joining import Merged
from pytwpa.circuit.kinds import REFERRING, Kind
from pytwpa.circuit.rows import absorb_port_resistors
from pytwpa.formats.spice.cards import Scope, expanded_size, parse
from pytwpa.formats.spice.dialects import Doubts, Values, as_parameter
from pytwpa.formats.spice.elements import Flattener, Instance, at, canonical
from pytwpa.formats.spice.junctions import is_wrspice_junction, is_wrspice_model

PortNodes = Mapping[Any, tuple[Any, Any]]
_BYTES_PER_ELEMENT = 2500  # a rough size of one element's Python objects, for the memory check
_MOST_LISTED = 12  # sources that a warning names: about two lines of them


def _remove_sources(flat: Flattener, port_nodes: set[str]) -> dict[str, str]:
    """Short and open the sources, drop what then carries no current, and return merged nodes."""
    builder, same = flat.builder, Merged()

    root = same.root
    for pair in flat.shorts:
        same.merge(*pair)
    merged_into = {node: root(node) for node in same}
    builder.nports = [
        (name, [(root(a), root(b)) for a, b in pairs], model)
        for name, pairs, model in builder.nports
    ]
    anchored = {
        "0",
        *map(root, port_nodes),
        *(node for _, pairs, _ in builder.nports for pair in pairs for node in pair),
    }
    entries = {
        e[0]: (e if e[1] in REFERRING else (e[0], e[1], root(e[2]), root(e[3]), e[4]))
        for e in builder.entries + flat.junction_losses
    }
    was_apart = {e[0] for e in builder.entries + flat.junction_losses if e[2] != e[3]}
    coupled = {name for e in entries.values() if e[1] == Kind.MUTUAL for name in e[2:4]}
    idle = {
        name
        for name, e in entries.items()
        if e[2] == e[3] and name in was_apart and name not in coupled
    }
    touching = defaultdict(set)
    for name, entry in entries.items():
        for node in entry[2:4] if entry[1] not in REFERRING and name not in idle else ():
            touching[node].add(name)
    pending = [root(node) for node in flat.opened | set(same)]
    while pending:
        if (node := pending.pop()) not in anchored and len(touching[node]) == 1:
            idle.add(name := min(touching[node]))
            for end in entries[name][2:4]:
                touching[end].discard(name)
                pending.append(end)
    idle |= {name for name, e in entries.items() if e[1] in REFERRING and idle.intersection(e[2:4])}
    flat.set_aside += [f"{name} (then carries no current)" for name in sorted(idle)]
    builder.entries, flat.junction_losses = (
        [entries[e[0]] for e in group if e[0] not in idle]
        for group in (builder.entries, flat.junction_losses)
    )
    return merged_into


def _port_nodes(name: str, top: Scope, ports: PortNodes | None) -> dict[int, tuple[str, str]]:
    noted = {
        card.words[1]: tuple(card.words[2:])
        for kind, card in top.notes
        if kind == "port" and len(card.words) > 1
    }
    given: Any = ports or noted
    if not given or not isinstance(given, Mapping):
        raise InputError(
            f'{name}: SPICE has no ports, so name them: ports={{1: ("in", "0"), 2: ("out", "0")}} '
            "in Python, --port 1=in,0 on the command line, or a [ports] table."
        )
    found = {}
    for key, pair in given.items():
        if (
            not isinstance(pair, tuple | list)
            or len(pair) != 2
            or not re.fullmatch(r"[1-9][0-9]{0,5}", str(key))
        ):
            raise InputError(
                f"{name}: port {brief(key)} must be a number from 1 with two nodes, not "
                f"{brief(pair)}."
            )
        found[int(key)] = canonical(pair[0]), canonical(pair[1])
    return found


def _flatten(
    top: Scope,
    in_use: Iterable[Scope],
    parameters: Mapping[str, Any],
    dialect: str | None,
    doubts: Doubts,
) -> Flattener:
    """With no dialect named, every program that could have run the file gives its reading."""
    junctions = [
        (card, owner.models[word])
        for scope in in_use
        for card in scope.cards
        if card.text[0] in "bB"
        for word in card.words[3:]
        if (owner := scope.defining(word))
    ]
    is_wrspice = dialect == "wrspice" or (
        dialect != "josim"
        and (
            any(map(is_wrspice_model, {model for _, model in junctions}))
            or any(is_wrspice_junction(card) for card, _ in junctions)
        )
    )
    rivals = []
    if dialect is None and is_wrspice:
        dialect, rivals = "wrspice", ["ngspice"]
    elif dialect is None:
        rivals = ["josim"] if junctions else ["josim", "ngspice"]  # ngspice has no junction
    with at(top.card):
        changes = {
            str(key).lower(): as_parameter(value, top.card.place, doubts)
            for key, value in parameters.items()
        }
        values = Values.at_top(overridden(top.parameters, changes), dialect, rivals, doubts)
    values = replace(values, outer_wins=top.outer_parameters_win, insisted=frozenset(changes))
    flat = Flattener(top, doubts, is_wrspice=is_wrspice)
    try:
        flat.expand(Instance(top, values))
    except InputError as error:
        raise InputError(str(error)) from None
    return flat


def read_spice(
    files: Files,
    name: str,
    ports: PortNodes | None,
    parameters: Mapping[str, Any],
    dialect: str | None,
) -> Circuit:
    doubts = Doubts()
    top = parse(files, name, dialect, doubts)
    sizes: dict[Scope, tuple[int, int]] = {}
    count, depth = expanded_size(top, sizes)
    check_limit("elements", count, name)
    check_limit("levels of subcircuits", depth, name)
    check_memory(_BYTES_PER_ELEMENT * count, name, "Use a smaller circuit.")
    nodes = _port_nodes(name, top, ports)
    flat = _flatten(top, sizes, parameters, dialect, doubts)
    merged = _remove_sources(flat, {node for pair in nodes.values() for node in pair})
    builder = flat.builder
    known = Counter(node for entry in builder.entries for node in entry[2:4])
    for number, pair in nodes.items():
        a, b = (merged.get(node, node) for node in pair)
        for node in {a, b} - set(known) - {"0"}:
            raise InputError(
                f"{name}: port {number} names the node {brief(node)}, which has no "
                f"element.{suggestion(node, known)}"
            )
        if a == b:
            raise InputError(
                f"{name}: both nodes of port {number} are the same once sources are shorted. Name "
                "the node beyond the source's resistor."
            )
        flat.places[f"P{number}"] = name
        builder.add(f"P{number}", Kind.PORT, a, b, [number])
    absorb_port_resistors(builder)
    builder.entries += flat.junction_losses
    pending, builder.nports = builder.nports, []
    for nport in pending:
        builder.add_nport(*nport)
    circuit = Circuit(builder.finish())
    doubts.announce()
    if listed := flat.set_aside:
        named, rest = listed[:_MOST_LISTED], listed[_MOST_LISTED:]
        more = f", and {len(rest)} more" if rest else ""
        warn(
            f"{name}: sources are no part of the circuit, and were set aside: "
            f"{', '.join(named)}{more}. Give drives as Pump and Bias."
        )
    return circuit
