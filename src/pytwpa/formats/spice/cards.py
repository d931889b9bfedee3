"""SPICE text as cards and subcircuits: comments, continuations, includes and definitions."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.base.files import Files
from pytwpa.base.limits import LIMITS, check_limit
from pytwpa.base.units import read_parameter, suffix_of
from pytwpa.formats.spice.dialects import REMEDY, Doubts

_TOKEN = re.compile(r"""(?:\{[^{}]*\}|'[^']*'|"[^"]*"|\S)+""")
_ASSIGNMENT = re.compile(r"(?<![\w.])([^\W\d]\w*)\s*=")
_NOTE = re.compile(r"\*\s*pytwpa (port|law) (.*)", re.IGNORECASE)
# Inside .control, JoSIM reads these as it does outside, with or without the dot.
_DEFINITION = re.compile(r"\.?(param\s+\w+\s*=|model\s+\S+\s+jj\b|spread\s)", re.IGNORECASE)
SPREAD_IGNORED = (
    "JoSIM would draw the values at random. The spread is ignored, and the nominal values are "
    "read. A yield study draws them."
)
ANALYSES = frozenset(
    [
        ".tran",
        ".print",
        ".plot",
        ".save",
        ".probe",
        ".ac",
        ".op",
        ".dc",
        ".noise",
        ".four",
        ".meas",
        ".measure",
        ".option",
        ".options",
        ".title",
        ".file",
        ".ic",
        ".nodeset",
        ".iv",
        ".width",
        ".temp",
        ".neb",
        ".tf",
        ".pz",
        ".sens",
        ".disto",
        ".stop",
    ]
)
_MOST_INCLUDES = 2000  # in all: files that each include the next twice would otherwise never end


@dataclass(frozen=True)
class Card:
    place: str  # file and line
    text: str

    @property
    def words(self) -> list[str]:
        return _TOKEN.findall(self.text.lower())

    def split(self) -> tuple[list[str], dict[str, str]]:
        """Return the leading words, and the name=value pairs after them."""
        head, *rest = _ASSIGNMENT.split(self.text.lower())
        pairs: dict[str, str] = {}
        for key, value in zip(rest[::2], rest[1::2], strict=True):
            if key in pairs:
                raise self.error(f"{key} is given twice. Keep one.")
            pairs[key] = unquoted(value.strip(" \t,"))
        return [word for word in _TOKEN.findall(head) if word != "params:"], pairs

    def error(self, problem: object) -> InputError:
        return InputError(f"{self.place}: {problem}")


def unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


@dataclass(eq=False)
class Scope:
    """The top level, or one subcircuit."""

    card: Card
    pins: list[str] = field(default_factory=list)
    outer: "Scope | None" = None
    cards: list[Card] = field(default_factory=list)
    parameters: dict[str, str] = field(default_factory=dict)
    models: dict[str, Card] = field(default_factory=dict)
    subcircuits: dict[str, "Scope"] = field(default_factory=dict)
    declares_parameters: bool = False  # on its .subckt line
    global_nodes: set[str] = field(default_factory=set)
    outer_parameters_win: bool = True  # in WRspice, unless .options has parhier=local
    notes: list[tuple[str, Card]] = field(default_factory=list)  # that pytwpa's own exports carry

    def chain(self) -> Iterator["Scope"]:
        scope: Scope | None = self
        while scope is not None:
            yield scope
            scope = scope.outer

    def defining(self, model: str) -> "Scope | None":
        return next((scope for scope in self.chain() if model in scope.models), None)

    def subcircuit(self, name: str) -> "Scope | None":
        return next(
            (scope.subcircuits[name] for scope in self.chain() if name in scope.subcircuits), None
        )


def callee_of(scope: Scope, card: Card) -> tuple[Scope, list[str]]:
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


def expanded_size(
    scope: Scope, known: dict[Scope, tuple[int, int]], calling: tuple[Scope, ...] = ()
) -> tuple[int, int]:
    """Count the cards and levels that a scope expands to, without expanding it.

    `known` gains the counts of every scope that is in use.
    """
    if scope in calling:
        raise scope.card.error("this subcircuit calls itself.")
    if scope not in known:
        check_limit("levels of subcircuits", len(calling), scope.card.place)
        inner = [
            expanded_size(callee_of(scope, card)[0], known, (*calling, scope))
            for card in scope.cards
            if card.text[0] in "xX"
        ]
        known[scope] = (
            len(scope.cards) + sum(count for count, _ in inner),
            1 + max((depth for _, depth in inner), default=-1),
        )
    return known[scope]


def _lines(files: Files, name: str, dialect: str | None) -> list[Card]:
    pieces: list[tuple[str, list[str]]] = []
    in_control = is_skipped = False
    for number, raw in enumerate(files.text(name).split("\n"), 1):
        line, place = raw.strip(), f"{name}, line {number}"
        if note := _NOTE.fullmatch(line):
            pieces.append((place, [f".pytwpa_{note[1].lower()} {note[2]}"]))
        if (
            not (line := re.split(r";|(?:^|\s)(?:\$\s|//)", line, maxsplit=1)[0].strip())
            or line[0] in "*#"
        ):
            continue
        first = line.split()[0].lower()
        if line[0] != "+":
            is_skipped = in_control or first == ".control"
            if in_control and dialect in (None, "josim") and _DEFINITION.match(line):
                line, is_skipped = "." + line.removeprefix("."), False
            in_control = first == ".control" or (in_control and first != ".endc")
            if not is_skipped:
                is_bare = (first, len(line.split())) in (("end", 1), ("include", 2))
                pieces.append((place, ["." + line if is_bare and number > 1 else line]))
        elif is_skipped:
            continue
        elif pieces:
            pieces[-1][1].append(line[1:])
        else:
            raise InputError(f"{place}: a + line has no line above it to continue.")
    if in_control:
        raise InputError(
            f"{name}: .control has no .endc, so the rest of the file would be lost. Add it."
        )
    return [Card(place, " ".join(parts)) for place, parts in pieces]


class _Reader:
    def __init__(self, files: Files, dialect: str | None, doubts: Doubts) -> None:
        self.files, self.dialect, self.doubts = files, dialect, doubts
        self.count, self.includes = 0, 0

    def cards(self, name: str, opened: tuple[str, ...]) -> Iterator[Card]:
        cards = _lines(self.files, name, self.dialect)
        if self.dialect in ("ngspice", "wrspice") and not opened:
            cards = self._without_title(cards, name)
        self.count += len(cards)
        check_limit("elements", self.count, name)
        for index, card in enumerate(cards):
            keyword, *rest = card.text.split(None, 1)
            if keyword.lower() == ".end":
                if later := [c for c in cards[index + 1 :] if c.words[0] not in ANALYSES]:
                    problem = "this comes after .end, and would be lost. Move .end to the bottom."
                    if self.dialect != "josim":
                        raise later[0].error(problem)
                    self.doubts.add("end", later[0].place, problem.replace("would be", "is"))
                return
            if keyword.lower() not in (".include", ".inc"):
                yield card
                continue
            target = unquoted("".join(rest).strip()).replace("\\", "/")
            target = posixpath.normpath(
                posixpath.join(posixpath.dirname(name.replace("\\", "/")), target)
            )
            if target in (*opened, posixpath.normpath(name)):
                raise card.error(
                    f"the includes form a cycle: {' -> '.join([*opened, name, target])}."
                )
            self.includes += 1
            if len(opened) >= LIMITS["levels of subcircuits"] or self.includes > _MOST_INCLUDES:
                raise card.error(
                    f"includes pass the limit of {LIMITS['levels of subcircuits']} levels or "
                    f"{_MOST_INCLUDES} files."
                )
            try:
                self.files.text(target)
            except InputError as error:
                raise card.error(error) from None
            yield from self.cards(target, (*opened, posixpath.normpath(name)))

    def _without_title(self, cards: list[Card], name: str) -> list[Card]:
        if not cards or cards[0].place != f"{name}, line 1":
            return cards
        if cards[0].words[0] != ".title" and not _is_title(cards[0], cards[1:], name):
            self.doubts.add(
                "title",
                cards[0].place,
                "in this dialect line 1 is the title, so it is left out, although it looks like "
                "part of the circuit. Put a title above it.",
            )
        return cards[1:]


def _is_title(first: Card, others: list[Card], name: str) -> bool:
    """Classic SPICE has a title line and JoSIM has none, so line 1 is judged by its looks."""
    words = first.words
    if first.place != f"{name}, line 1" or words[0].startswith("."):
        return False
    if len(words) < 3:
        return True
    known = {
        "0",
        "gnd",
        *(word for card in others if not card.text.startswith(".") for word in card.words[:-1]),
    }
    known |= {
        word
        for card in others
        if card.words[0] == ".subckt" or card.text[0] in "xX"
        for word in card.words[1:]
    }
    is_labelled = re.fullmatch(r"[rlckbtxivp]\w{0,3}\d+", words[0]) and len(words) > 3
    touches = [word in known for word in words[1:3]]
    has_value = len(words) == 4 and re.match(r"[\d.{']", words[3])
    return not (
        all(touches)
        or (is_labelled and (any(touches) or has_value))
        or (words[0][0] in "rlc" and touches[0] and has_value)
    )


def parse(files: Files, name: str, dialect: str | None, doubts: Doubts) -> Scope:
    cards = list(_Reader(files, dialect, doubts).cards(name, ()))
    if cards and _is_title(cards[0], cards[1:], name):
        cards = cards[1:]
    scope = top = Scope(Card(name, ""))
    for card in cards:
        keyword = card.words[0]
        if keyword == ".subckt":
            scope = _open_subcircuit(scope, card, dialect)
        elif keyword == ".ends":
            if scope.outer is None:
                raise card.error(".ends has no .subckt to close.")
            scope = scope.outer
        elif keyword == ".param":
            _define_parameters(scope, card, dialect)
        elif keyword == ".model":
            _define_model(scope, card, dialect)
        elif keyword == ".global":
            top.global_nodes.update(card.words[1:])
        elif keyword == ".spread":
            doubts.add("spread", card.place, SPREAD_IGNORED)
        elif keyword.startswith(".pytwpa_"):
            scope.notes.append((keyword.removeprefix(".pytwpa_"), card))
        elif not keyword.startswith("."):
            scope.cards.append(card)
        elif keyword not in ANALYSES:
            raise card.error(
                f"{brief(keyword)} is not supported, and may change the circuit. Remove it."
            )
        elif re.match(r"\.options?\s.*\bparhier\s*=\s*local", card.text, re.IGNORECASE):
            top.outer_parameters_win = False
    if scope is not top:
        raise scope.card.error("this .subckt has no .ends.")
    return top


def _define_parameters(scope: Scope, card: Card, dialect: str | None) -> None:
    words, pairs = card.split()
    if len(words) > 1 or not pairs:
        raise card.error("write .param name=value.")
    for key, written in pairs.items():
        # JoSIM drops the spaces in a .param line, so "100 pH" is 100pH.
        value = "".join(written.split()) if is_number_with_unit(written) else written
        if scope.parameters.setdefault(key, value) == value or dialect == "josim":
            continue
        if dialect is None:
            raise card.error(
                f"the parameter {key} already has another value. JoSIM keeps the first, and SPICE "
                f"the last. Keep one. Or {REMEDY.lower()}"
            )
        scope.parameters[key] = value


def is_number_with_unit(text: str) -> bool:
    try:
        read_parameter(text)
    except InputError:
        return False
    return bool(suffix_of(text))


def _define_model(scope: Scope, card: Card, dialect: str | None) -> None:
    if len(card.words) < 3:
        raise card.error("write .model name jj(...).")
    if dialect == "josim":
        scope.models[card.words[1]] = card  # there the last one counts
    elif scope.models.setdefault(card.words[1], card).words != card.words:
        raise card.error("write .model name jj(...), once for each name.")


def _open_subcircuit(outer: Scope, card: Card, dialect: str | None) -> Scope:
    words, defaults = card.split()
    if (
        len(words) < 2
        or (words[1] in outer.subcircuits and dialect != "josim")
        or len(set(words[2:])) < len(words[2:])
    ):
        raise card.error("write .subckt name nodes, with a new name and no node twice.")
    check_limit("levels of subcircuits", len(list(outer.chain())), card.place)
    scope = Scope(card, words[2:], outer, parameters=defaults, declares_parameters=bool(defaults))
    outer.subcircuits[words[1]] = scope
    return scope
