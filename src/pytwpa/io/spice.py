"""SPICE netlists as JoSIM and WRspice users write them. docs/formats.md lists what is read."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pytwpa import _checks as checks
from pytwpa._constants import PHI0, TWO_PI
from pytwpa._errors import InputError, brief, suggestion, warn
from pytwpa._limits import check_limit, check_memory
from pytwpa.circuit.builder import Builder, Entry
from pytwpa.circuit.circuit import Circuit
from pytwpa.circuit.expression import Evaluator
from pytwpa.circuit.joining import Merged
from pytwpa.circuit.kinds import PREFIX, REFERRING, Kind, check_values
from pytwpa.circuit.nports import Line
from pytwpa.circuit.rows import absorb_port_resistors
from pytwpa.io.files import Files
from pytwpa.io.netlist import Ports, overridden
from pytwpa.io.spice_cards import Card, Scope, parse, unquoted
from pytwpa.io.spice_writer import law_body

_LINEAR = {"r": Kind.RESISTOR, "l": Kind.INDUCTOR, "c": Kind.CAPACITOR}
_MODEL_DEFAULTS = {"icrit": 1e-3, "cap": 2.5e-12, "r0": 30.0, "rn": 5.0, "rtype": 1.0, "phi": 0.0}
_MODEL_ALIASES = {"ic": "icrit", "c": "cap", "rsub": "r0", "rnorm": "rn"}
_VOLTAGE_STATE = ("vg", "vgap", "delv", "icfct", "icfact")


class _Located(InputError):
    """An error that already names its line."""


@contextmanager
def _at(card: Card) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise (
            error
            if isinstance(error, _Located) or str(error).startswith(card.place)
            else _Located(f"{card.place}: {error}")
        ) from None


def _canonical(node: object) -> str:
    name = str(node).strip().lower()
    return "0" if name == "gnd" else name


@dataclass(frozen=True)
class _Instance:
    scope: Scope
    suffix: str
    pins: Mapping[str, str]
    values: Evaluator

    def node(self, name: str) -> str:
        name = _canonical(name)
        return name if name == "0" else self.pins.get(name, name + self.suffix)


def _callee(scope: Scope, card: Card) -> tuple[Scope, list[str]]:
    """SPICE names the subcircuit last, and JSIM first."""
    words = card.split()[0][1:]
    readings = [(words[-1], words[:-1]), (words[0], words[1:])] if words else []
    named = [(found, nodes) for name, nodes in readings if (found := scope.subcircuit(name))]
    fitting = [(found, nodes) for found, nodes in named if len(nodes) == len(found.pins)]
    if len(fitting) == 2 and len(words) > 1:
        raise card.error("both its first and its last word name a subcircuit. Rename the node.")
    if named and not fitting:
        raise card.error(
            f"the subcircuit has {len(named[0][0].pins)} nodes, and {len(named[0][1])} are given."
        )
    if not fitting:
        known = [name for each in scope.chain() for name in each.subcircuits]
        hint = "".join(suggestion(name, known) for name, _ in readings)
        raise card.error(f"neither its first nor its last word names a .subckt.{hint}")
    return fitting[0]


def _size(
    scope: Scope, known: dict[int, tuple[int, int]], calling: tuple[int, ...] = ()
) -> tuple[int, int]:
    """Count the cards and levels that a scope expands to, without expanding it."""
    if id(scope) in calling:
        raise scope.card.error("this subcircuit calls itself.")
    if id(scope) not in known:
        check_limit("levels of subcircuits", len(calling), scope.card.place)
        inner = [
            _size(_callee(scope, card)[0], known, (*calling, id(scope)))
            for card in scope.cards
            if card.text[0] in "xX"
        ]
        known[id(scope)] = (
            len(scope.cards) + sum(count for count, _ in inner),
            1 + max((depth for _, depth in inner), default=-1),
        )
    return known[id(scope)]


class _Flattener:
    def __init__(self) -> None:
        self.places: dict[str, str] = {}
        self.builder = Builder(lambda name: f"{self.places[name]} ({name})")
        self.junction_losses: list[Entry] = []
        self.shorts: list[tuple[str, str]] = []
        self.opened: set[str] = set()
        self.set_aside: list[str] = []

    def name(self, kind: Kind | str, label: str, card: Card) -> str:
        """Rows tell kinds by prefix, so "lj1", a plain inductor here, must not become "Lj1"."""
        prefix = kind if isinstance(kind, str) else PREFIX[kind]
        name = (
            prefix + label[1:]
            if len(prefix) == 1 and label[0] == prefix.lower() and label[:2] != "lj"
            else f"{prefix}_{label}"
        )
        if name in self.places:
            raise InputError(f"{self.places[name]} has the same name, {label}. Give each its own.")
        self.places[name] = card.place
        return name

    def add(self, kind: Kind, label: str, card: Card, a: str, b: str, *values: float) -> str:
        check_values(kind, values)
        self.builder.add(name := self.name(kind, label, card), kind, a, b, values)
        return name

    def expand(self, instance: _Instance) -> None:
        inductors: dict[str, str] = {}
        for card in sorted(instance.scope.cards, key=lambda card: card.text[0] in "kK"):
            with _at(card):
                self._card(instance, card, inductors)

    def _card(self, instance: _Instance, card: Card, inductors: dict[str, str]) -> None:
        words, options = card.split()
        letter, label = card.text[0].lower(), card.words[0] + instance.suffix
        if letter not in "rlckbtxivp" or not words:
            raise InputError(
                f"{brief(card.words[0])} is no kind of element that is read. They are R, L, C, K, "
                "T, B and X."
            )
        if letter == "x":
            return self._call(instance, card, label)
        if len(words) < (3 if letter in "ivp" else 5 if letter == "t" else 4):
            raise InputError(
                f"{brief(card.text)} lacks a node or its value, or is a behavioural source, which "
                "is not read."
            )
        a, b = instance.node(words[1]), instance.node(words[2])
        if letter in "ivp":
            self.set_aside.append(f"{label} ({'opened' if letter == 'i' else 'shorted'})")
            return self.opened.update((a, b)) if letter == "i" else self.shorts.append((a, b))
        allowed = {"b": ("area", "ic"), "t": ("td", "z0", "zo"), "l": ("ic",), "c": ("ic",)}.get(
            letter, ()
        )
        if extra := set(options) - set(allowed):
            raise InputError(f"{min(extra)}= is not supported on this element. Remove it.")
        if letter == "b":
            return self._junction(instance, card, label, words, options)
        if letter == "t":
            return self._line(instance, card, label, words, options)
        value = instance.values.real(unquoted(" ".join(words[3:])))
        if letter == "k":
            if missing := [word for word in words[1:3] if word not in inductors]:
                raise InputError(
                    f"there is no inductor {missing[0]} beside "
                    f"it.{suggestion(missing[0], inductors)}"
                )
            self.add(Kind.MUTUAL, label, card, inductors[words[1]], inductors[words[2]], value)
            return None
        name = self.add(
            _LINEAR[letter], label, card, a, b, *([value, 0.0] if letter == "c" else [value])
        )
        return inductors.update({words[0]: name} if letter == "l" else {})

    def _line(
        self, instance: _Instance, card: Card, label: str, words: list[str], options: dict[str, str]
    ) -> None:
        impedance = options.get("z0", options.get("zo"))
        if impedance is None or "td" not in options or words[5:] not in ([], ["lossless"]):
            raise InputError("write T name n1+ n1- n2+ n2- TD=delay Z0=impedance.")
        a, b, c, d = map(instance.node, words[1:5])
        model = Line(instance.values.real(impedance), instance.values.real(options["td"]))
        self.builder.nports.append((self.name("TL", label, card), [(a, b), (c, d)], model))

    def _junction(
        self, instance: _Instance, card: Card, label: str, words: list[str], options: dict[str, str]
    ) -> None:
        models = {
            name: model
            for scope in reversed(list(instance.scope.chain()))
            for name, model in scope.models.items()
        }
        if len(words) > 5 or words[-1] not in models:
            raise InputError(
                f"there is no .model {brief(words[-1])}.{suggestion(words[-1], models)}"
            )
        if len(options) > 1:
            raise InputError("both area= and ic= are given. Keep one.")
        with _at(models[words[-1]]):
            model, harmonics = _model(models[words[-1]], instance.values)
        area = (
            instance.values.real(options["ic"]) / model["icrit"]
            if "ic" in options
            else instance.values.real(options.get("area", 1))
        )
        inductance = PHI0 / model["icrit"] / checks.positive(area, "its area or ic")
        a, b = instance.node(words[1]), instance.node(words[2])
        name = self.add(
            Kind.HARMONIC if harmonics else Kind.JUNCTION, label, card, a, b, inductance, *harmonics
        )
        if model["cap"]:
            self.add(Kind.CAPACITOR, label, card, a, b, model["cap"] * area, 0.0)
        if model["phi"]:
            self.add(Kind.FLUX, label, card, name, "0", -model["phi"] / TWO_PI)
        # It joins the netlist last, so that it is never taken for a port's impedance.
        self.add(Kind.RESISTOR, label, card, a, b, model["r0" if model["rtype"] else "rn"] / area)
        self.junction_losses.append(self.builder.entries.pop())

    def _call(self, instance: _Instance, card: Card, label: str) -> None:
        callee, nodes = _callee(instance.scope, card)
        outside = [instance.node(node) for node in nodes]
        if laws := [note for kind, note in callee.notes if kind == "law"]:
            kind, flux, values = _exported_law(callee, laws[0])
            name = self.add(kind, label, card, outside[0], outside[1], *values)
            if flux:
                self.add(Kind.FLUX, label, card, name, "0", flux)
            return
        self.name("X", label, card)
        given = {key: instance.values.real(value) for key, value in card.split()[1].items()}
        inner = Evaluator(overridden(callee.parameters, given), spice=True, outer=instance.values)
        self.expand(
            _Instance(callee, f"|{label}", dict(zip(callee.pins, outside, strict=True)), inner)
        )


def _model(card: Card, values: Evaluator) -> tuple[dict[str, float], list[float]]:
    found = re.fullmatch(r"\S+\s+\S+\s+jj\b\s*(?:\((.*)\)|([^(].*)?)", card.text, re.IGNORECASE)
    if found is None:
        raise InputError("only models of the form jj(...) are read.")
    words, given = Card(card.place, found[1] or found[2] or "").split()
    terms = given.pop("cpr", "1").strip("{}")
    harmonics = [
        values.real(term) for term in (terms.split(",") if "," in terms else terms.split())
    ]
    model = dict(_MODEL_DEFAULTS)
    for key in [*words, *given]:
        name = _MODEL_ALIASES.get(key, key)
        if key not in given or (name not in model and name not in _VOLTAGE_STATE):
            raise InputError(
                f"the model parameter {brief(key)} is not supported.{suggestion(key, model)}"
            )
        model[name] = values.real(given[key])
    checks.positive(model["icrit"], "icrit")
    checks.one_of(model["rtype"], "rtype", (0, 1))
    return model, [] if harmonics == [1.0] else harmonics


def _exported_law(scope: Scope, note: Card) -> tuple[Kind, float, list[float]]:
    """Read back a behavioural subcircuit that pytwpa wrote, if it is still as it was written."""
    try:
        _, name, flux, *numbers = note.words
        kind, values = Kind[name.upper()], [float(number) for number in numbers]
        check_values(kind, values)
        if scope.pins == ["a", "b"] and [card.text for card in scope.cards] == law_body(
            kind, values, float(flux)
        ):
            return kind, float(flux), values
    except (KeyError, ValueError, IndexError, ArithmeticError):
        pass
    raise _Located(
        f"{note.place}: this subcircuit no longer matches its note, and behavioural sources are "
        "not read. Export it again."
    )


def _remove_sources(flat: _Flattener, port_nodes: set[str]) -> dict[str, str]:
    """Short and open the sources, drop what that leaves without current, and return merged
    nodes.
    """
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


def _port_nodes(name: str, top: Scope, ports: Ports | None) -> dict[int, tuple[str, str]]:
    noted = {
        card.words[1]: tuple(card.words[2:])
        for kind, card in top.notes
        if kind == "port" and len(card.words) > 1
    }
    given: Any = ports or noted
    if not given or not isinstance(given, Mapping):
        raise InputError(
            f'{name}: SPICE has no ports, so name them: ports={{1: ("in", "0"), 2: ("out", "0")}} '
            "in Python, "
            "--port 1=in,0 on the command line, or a [ports] table."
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
        found[int(key)] = _canonical(pair[0]), _canonical(pair[1])
    return found


def read_spice(
    files: Files, name: str, ports: Ports | None, parameters: Mapping[str, Any]
) -> Circuit:
    top = parse(files, name)
    count, depth = _size(top, {})
    check_limit("elements", count, name)
    check_limit("levels of subcircuits", depth, name)
    check_memory(2500 * count, name, "Use a smaller circuit.")
    nodes, flat = _port_nodes(name, top, ports), _Flattener()
    with _at(top.card):
        values = Evaluator(
            overridden(
                top.parameters, {str(key).lower(): value for key, value in parameters.items()}
            ),
            spice=True,
        )
    try:
        flat.expand(_Instance(top, "", {}, values))
    except _Located as error:
        raise InputError(str(error)) from None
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
    if listed := flat.set_aside:
        more = f", and {len(listed) - 12} more" if len(listed) > 12 else ""
        warn(
            f"{name}: sources are no part of the circuit, and were set aside: "
            f"{', '.join(listed[:12])}{more}. Give drives as Pump and Bias."
        )
    return circuit
