"""Expands SPICE's subcircuits, and turns each card into elements."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from pytwpa.base import checks
from pytwpa.base.constants import PHI0, TWO_PI
from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.circuit.builder import Builder, Entry
from pytwpa.circuit.expression import overridden
from pytwpa.circuit.kinds import PREFIX, UNIT, Kind, check_values
from pytwpa.circuit.nports import TransmissionLine
from pytwpa.formats.spice import junctions
from pytwpa.formats.spice.behavioural import law_body
from pytwpa.formats.spice.cards import (
    SPREAD_IGNORED,
    Card,
    Scope,
    callee_of,
    is_number_with_unit,
    unquoted,
)
from pytwpa.formats.spice.dialects import REMEDY, Doubts, Values

_KINDS = {"r": Kind.RESISTOR, "l": Kind.INDUCTOR, "c": Kind.CAPACITOR, "k": Kind.MUTUAL}
# Initial conditions and JoSIM's noise settings change nothing in a steady state.
_OPTIONS = {
    "r": ("temp", "neb", "spread"),
    "l": ("ic", "spread"),
    "c": ("ic", "spread"),
    "k": (),
    "t": ("td", "z0", "zo", "f", "nl"),
}
_WIRE = ""  # in place of the name of an inductor of 0 H, which couples to nothing
_FOREIGN_OPTIONS = {"m", *junctions.WRSPICE_OPTIONS, *junctions.WRSPICE_INITIAL_STATE}


class _Located(InputError):
    """An error that already names its line."""


@contextmanager
def at(card: Card) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise (
            error
            if isinstance(error, _Located) or str(error).startswith(card.place)
            else _Located(f"{card.place}: {error}")
        ) from None


def canonical(node: object) -> str:
    name = str(node).strip().lower()
    return "0" if name == "gnd" else name


@dataclass(frozen=True)
class Instance:
    scope: Scope
    values: Values
    suffix: str = ""
    pins: Mapping[str, str] = field(default_factory=dict)
    caller: "Instance | None" = None
    # Values that the call gave to elements by name: in every dialect, and in JoSIM alone.
    replaced: Mapping[str, str] = field(default_factory=dict)
    replaced_in_josim: Mapping[str, str] = field(default_factory=dict)
    models: dict[str, junctions.Model] = field(default_factory=dict)


class Flattener:
    """`is_wrspice` says whose junction model is meant: WRspice's, or else JoSIM's."""

    def __init__(self, top: Scope, doubts: Doubts, *, is_wrspice: bool) -> None:
        self.top, self.doubts, self.is_wrspice = top, doubts, is_wrspice
        self.inductors: dict[str, str] = {}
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

    def node(self, instance: Instance, card: Card, word: str) -> str:
        name = canonical(word)
        if name in instance.pins and name != "0":
            return instance.pins[name]
        if name != "0" and name not in self.top.global_nodes:
            name += instance.suffix
        if "gnd" in name and instance.values.dialect == "josim":
            self.shorts.append((name, "0"))
        elif "gnd" in name and instance.values.dialect is None:
            self.doubts.add(
                "ground",
                card.place,
                f"the node {brief(name)} is ambiguous. It is read as a node of its own, as in "
                f'SPICE, but JoSIM grounds every name that contains "gnd". Rename it. Or '
                f"{REMEDY.lower()}",
            )
        return name

    def expand(self, instance: Instance) -> None:
        for card in sorted(instance.scope.cards, key=lambda card: card.text[0] in "kK"):
            with at(card):
                self._card(instance, card)

    def _card(self, instance: Instance, card: Card) -> None:
        words, options = card.split()
        letter, label = card.text[0].lower(), card.words[0] + instance.suffix
        if letter not in "rlckbtxivp" or not words:
            aside = " Controlled sources are not simulated." if letter in "efgh" else ""
            raise InputError(
                f"{brief(card.words[0])} is no kind of element that is read. They are R, L, C, K, "
                f"T, B and X.{aside}"
            )
        if letter in "rlc" and len(words) == 3 and letter in options:
            words.append(options.pop(letter))
        if letter == "x":
            self._call(instance, card, label)
            return
        has_default_model = letter == "b" and self.is_wrspice and not {"i", "v"} & set(options)
        least = 3 if letter in "ivp" or has_default_model else 5 if letter == "t" else 4
        if letter == "b":
            words += _model_after_options(instance.scope, options)
        if len(words) < least:
            raise InputError(
                f"{brief(card.text)} lacks a node or its value, or is a behavioural source, which "
                "is not read."
            )
        if "spread" in options:
            self.doubts.add("spread", card.place, SPREAD_IGNORED)
        if letter in "ivp":
            ends = self.node(instance, card, words[1]), self.node(instance, card, words[2])
            self.set_aside.append(f"{label} ({'opened' if letter == 'i' else 'shorted'})")
            if letter == "i":
                self.opened.update(ends)
            else:
                self.shorts.append(ends)
        elif letter == "b":
            self._junction(instance, card, label, words, options)
        elif letter == "t":
            self._line(instance, card, label, words, options)
        else:
            self._linear(instance, card, label, words, options)

    def _value(self, instance: Instance, card: Card, text: str, unit: str | None) -> float:
        """Read the value of a card that a call may set, and that JoSIM ends at a space."""
        values, label = instance.values, card.words[0]
        text = unquoted(instance.replaced.get(label, text))
        first, *rest = Card(card.place, text).words or [""]
        if label in instance.replaced_in_josim:
            return values.real(card.place, text, unit, in_josim=instance.replaced_in_josim[label])
        if not rest or not values.can_read(first):
            return values.real(card.place, text, unit)
        if values.can_read(text):
            return values.real(card.place, text, unit, in_josim=first)
        if is_number_with_unit(f"{first} {rest[0]}"):
            raise InputError(f"SPICE allows no space in a number. Write {first}{rest[0]}.")
        is_prose = rest[0].isalpha() and not values.can_read(rest[0])
        is_remark = is_prose or any(word[0] in "*#" for word in rest)
        if values.dialect != "josim" and not (values.dialect is None and is_remark):
            raise InputError(
                f"cannot read {brief(text)} as arithmetic. JoSIM would read {brief(first)} alone: "
                'remove the rest, or name the dialect "josim".'
            )
        ignored = f"{brief(' '.join(rest))} after the value is ignored, as in JoSIM. Remove it."
        self.doubts.add("trailing", card.place, ignored)
        return values.real(card.place, first, unit)

    def _linear(
        self, instance: Instance, card: Card, label: str, words: list[str], options: dict[str, str]
    ) -> None:
        letter, text = words[0][0], " ".join(words[3:])
        kind, copies = _KINDS[letter], 1.0
        if any(word[0] in "*#" for word in card.words[4:]) and set(options) - {
            "m",
            *_OPTIONS[letter],
        }:
            text, options = " ".join(card.words[3:]), {}  # a remark that holds an equals sign
        if "m" in options and letter != "k" and instance.values.dialect in ("ngspice", "wrspice"):
            copies = checks.positive(instance.values.real(card.place, options.pop("m"), ""), "m")
        _check_options(options, _OPTIONS[letter])
        value = self._value(instance, card, text, UNIT[kind])
        if kind == Kind.MUTUAL:
            if _WIRE not in (coils := self._coupled(instance, words[1], words[2])):
                self.add(kind, label, card, *coils, value)
            return
        a, b = (self.node(instance, card, word) for word in words[1:3])
        if value == 0 and kind != Kind.CAPACITOR:
            self.shorts.append((a, b))
            self.inductors |= {label: _WIRE} if kind == Kind.INDUCTOR else {}
            return
        numbers = [value * copies, 0.0] if kind == Kind.CAPACITOR else [value / copies]
        name = self.add(kind, label, card, a, b, *numbers)
        if kind == Kind.INDUCTOR:
            self.inductors[label] = name

    def _coupled(self, instance: Instance, first: str, second: str) -> tuple[str, str]:
        """JoSIM reaches into a subcircuit with a name such as L1|X1."""
        for word in (first, second):
            if word + instance.suffix not in self.inductors:
                beside = [card.words[0] for card in instance.scope.cards if card.text[0] in "lL"]
                raise InputError(
                    f"there is no inductor {word} beside it.{suggestion(word, beside)}"
                )
        return self.inductors[first + instance.suffix], self.inductors[second + instance.suffix]

    def _line(
        self, instance: Instance, card: Card, label: str, words: list[str], options: dict[str, str]
    ) -> None:
        _check_options(options, _OPTIONS["t"])
        options = {key: text.removesuffix(" lossless") for key, text in options.items()}
        impedance = options.get("z0", options.get("zo"))
        has_one_length = ("td" in options) != ("f" in options)
        if impedance is None or not has_one_length or words[5:] not in ([], ["lossless"]):
            raise InputError("write T name n1+ n1- n2+ n2- TD=delay Z0=impedance.")
        if "td" in options:
            delay = self._value(instance, card, options["td"], "s")
        else:
            wavelengths = instance.values.real(card.place, options.get("nl", "0.25"), "")
            frequency = instance.values.real(card.place, options["f"], "Hz")
            delay = wavelengths / checks.positive(frequency, "f")
        a, b, c, d = (self.node(instance, card, word) for word in words[1:5])
        model = TransmissionLine(instance.values.real(card.place, impedance, "ohm"), delay)
        self.builder.nports.append((self.name("TL", label, card), [(a, b), (c, d)], model))

    def _model(self, instance: Instance, card: Card, words: list[str]) -> junctions.Model:
        """A model is evaluated where it is defined, whichever subcircuit uses it."""
        if len(words) == 3:
            return junctions.Model(card.place, {})
        name = words[-1]
        if len(words) > 5 or (scope := instance.scope.defining(name)) is None:
            known = [model for each in instance.scope.chain() for model in each.models]
            raise InputError(f"there is no .model {brief(name)}.{suggestion(name, known)}")
        owner = instance
        while owner.scope is not scope and owner.caller is not None:
            owner = owner.caller
        if name not in owner.models:
            with at(scope.models[name]):
                owner.models[name] = junctions.read_model(
                    scope.models[name], owner.values, is_wrspice=self.is_wrspice
                )
        return owner.models[name]

    def _junction(
        self, instance: Instance, card: Card, label: str, words: list[str], options: dict[str, str]
    ) -> None:
        if self.is_wrspice:
            words = words[:3] + [word for word in words[3:] if word != "off"]
            if "ic" in options and "," not in options["ic"]:
                problem = "ic= is an initial voltage in WRspice. For a critical current, use ics=."
                self.doubts.add("ic", card.place, problem)
            options = {k: v for k, v in options.items() if k not in junctions.WRSPICE_INITIAL_STATE}
        allowed = junctions.WRSPICE_OPTIONS if self.is_wrspice else junctions.JOSIM_OPTIONS
        _check_options(options, allowed)
        if words[0] in instance.replaced and not {"area", "ic"} & set(options):
            problem = f"the call's value for {words[0]} is ignored, as in JoSIM. Give it area=1."
            self.doubts.add("no area", card.place, problem)
        model, numbers = self._model(instance, card, words), {}
        for key, text in options.items():
            if key in ("area", "ic"):
                numbers[key] = self._value(instance, card, text, junctions.UNITS[key])
            else:
                numbers[key] = instance.values.real(card.place, text, junctions.UNITS.get(key))
        if self.is_wrspice:
            junction = junctions.wrspice_junction(model, numbers, self.doubts)
        else:
            junction = junctions.josim_junction(model, numbers, instance.values)
        a, b = (self.node(instance, card, word) for word in words[1:3])
        self._add_junction(junction, label, card, a, b)

    def _add_junction(
        self, junction: junctions.Junction, label: str, card: Card, a: str, b: str
    ) -> None:
        def inductor(part: str, inductance: float) -> str:
            """Return the node beyond an inductance from a."""
            if inductance:
                self.add(Kind.INDUCTOR, f"{label}|{part}", card, a, f"{part}|{label}", inductance)
            return f"{part}|{label}" if inductance else a

        def loss(name: str, node: str, resistance: float) -> None:
            # It joins the netlist last, so that it is never taken for a port's impedance.
            if resistance < math.inf:
                self.add(Kind.RESISTOR, name, card, node, b, resistance)
                self.junction_losses.append(self.builder.entries.pop())

        inner = inductor("series", junction.series_inductance)
        if junction.critical_current:
            harmonics = () if junction.harmonics == (1.0,) else junction.harmonics
            kind = Kind.HARMONIC if harmonics else Kind.JUNCTION
            inductance = PHI0 / junction.critical_current
            name = self.add(kind, label, card, inner, b, inductance, *harmonics)
        if junction.capacitance:
            self.add(Kind.CAPACITOR, label, card, inner, b, junction.capacitance, 0.0)
        if junction.critical_current and junction.phase:
            self.add(Kind.FLUX, label, card, name, "0", -junction.phase / TWO_PI)
        loss(label, inner, junction.resistance)
        shunt = inductor("shunt", junction.shunt_inductance)
        loss(f"{label}|shunt", shunt, junction.shunt_resistance)

    def _call(self, instance: Instance, card: Card, label: str) -> None:
        callee, nodes = callee_of(instance.scope, card)
        outside = [self.node(instance, card, node) for node in nodes]
        if laws := [note for kind, note in callee.notes if kind == "law"]:
            kind, flux, values = _exported_law(callee, laws[0])
            name = self.add(kind, label, card, outside[0], outside[1], *values)
            if flux:
                self.add(Kind.FLUX, label, card, name, "0", flux)
            return
        self.name("X", label, card)
        given, dialect = card.split()[1], instance.values.dialect
        labels = {c.words[0] for c in callee.cards if c.text[0] in "rlckbtRLCKBT"} if given else ()
        named = {key: text for key, text in given.items() if key in labels}
        if dialect in ("ngspice", "wrspice"):
            named = {}
        replaced = {key: text for key, text in named.items() if key not in callee.parameters}
        passed = {key: text for key, text in given.items() if key not in replaced}
        overridden(callee.parameters, passed)
        is_declared = callee.declares_parameters
        if dialect == "josim" and not is_declared and (idle := set(passed) - set(named)):
            problem = f"{min(idle)}= is ignored: in JoSIM a call sets elements, and no parameter."
            self.doubts.add("call", card.place, f"{problem} Is the dialect right?")
        inner = Instance(
            callee,
            instance.values.inside(callee.parameters, passed, is_declared=is_declared),
            f"|{label}",
            dict(zip(callee.pins, outside, strict=True)),
            instance,
            replaced,
            {key: text for key, text in named.items() if key not in replaced},
        )
        self.expand(inner)


def _check_options(options: Mapping[str, str], allowed: tuple[str, ...]) -> None:
    if extra := set(options) - set(allowed):
        hint = ", or name the dialect if it is another's" if extra & _FOREIGN_OPTIONS else ""
        raise InputError(f"{min(extra)}= is not supported on this element. Remove it{hint}.")


def _model_after_options(scope: Scope, options: dict[str, str]) -> list[str]:
    """Take the model's name out of the options, where "B1 a b area=2 name" leaves it."""
    for key, text in options.items():
        value, _, last = text.rpartition(" ")
        if value and scope.defining(last) and value[-1] not in "+-*/^":
            options[key] = value.strip()
            return [last]
    return []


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
