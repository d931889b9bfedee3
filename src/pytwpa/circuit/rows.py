"""Netlists as rows of (name, node, node, value), in JosephsonCircuits.jl's convention."""

import numbers
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple
from itertools import chain, repeat
from typing import Any

import numpy as np

from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.base.limits import check_limit
from pytwpa.circuit import two_level
from pytwpa.circuit.arrays import Elements
from pytwpa.circuit.builder import Builder, Entry, entries_of
from pytwpa.circuit.expression import Evaluator, split_list
from pytwpa.circuit.kinds import LAW_WORDS, LAWS, PREFIX, UNIT, Kind, check_values, has_two_levels
from pytwpa.circuit.nports import TabulatedNetwork, TransmissionLine

_NPORTS = ("TL", "SP")
_REVERSED = " reversed"  # after a port's number: its drives enter its second node
_LINE_UNITS = {"line": ("ohm", "s", "", "dB")}
# Before an operator the word is a parameter's name, as in "tls * 2".
_TWO_LEVEL = re.compile(rf"\s*{two_level.WORD}\s+(?![\s*/^+-])", re.IGNORECASE)


def read_rows(rows: Iterable[Sequence[Any]], parameters: Mapping[str, Any] | None) -> Elements:
    if not isinstance(rows, Iterable) or isinstance(rows, str | Mapping):
        raise InputError("The rows must be a list of [name, node, node, value].")
    if not isinstance(parameters, Mapping | None):
        raise InputError("The parameters must map names to values.")
    listed = list(rows)
    check_limit("elements", len(listed))
    number_of: dict[str, int] = {}
    builder = Builder(lambda name: f"row {number_of[name]} ({name})")
    reader = _ValueReader(Evaluator(parameters or {}))
    for number, row in enumerate(listed, 1):
        if (
            not isinstance(row, list | tuple | np.ndarray)
            or len(row) != 4
            or not isinstance(row[0], str)
        ):
            raise InputError(f"row {number}: {brief(row)} is not [name, node, node, value].")
        name = row[0].strip()
        try:
            if number_of.setdefault(name, number) != number:
                raise InputError(f"row {number_of[name]} has the same name. Give each its own.")
            if name.startswith(_NPORTS):
                nport = _terminals(row[1], row[2]), reader.model(name, row[3])
            else:
                kind, values = reader.values(name, row[3])
                builder.add(name, kind, _node(row[1]), _node(row[2]), values)
                continue
        except InputError as error:
            raise InputError(f"row {number} ({name[:80]}): {error}") from None
        builder.add_nport(name, *nport)
    absorb_port_resistors(builder)
    return builder.finish()


def _node(value: Any) -> str:
    if isinstance(value, str) and (name := value.strip()):
        return name
    if (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and abs(int(value)) < 1e18
    ):
        return str(value)
    raise InputError(f"{brief(value)} is not a node name. Use a string or a whole number.")


def _terminals(first: Any, second: Any) -> list[tuple[str, str]]:
    """Two lists give each port's two nodes. Two plain nodes are ports against ground."""
    if not isinstance(first, list | tuple) and not isinstance(second, list | tuple):
        return [(_node(first), "0"), (_node(second), "0")]
    if (
        isinstance(first, list | tuple)
        and isinstance(second, list | tuple)
        and len(first) == len(second)
    ):
        return [(_node(a), _node(b)) for a, b in zip(first, second, strict=True)]
    raise InputError("give two nodes, or two lists: every port's + node, then every port's - node.")


class _ValueReader:
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.by_prefix = {prefix: kind for kind, prefix in PREFIX.items()}
        self.law_units = {word: LAWS[kind].units for word, kind in LAW_WORDS.items()}
        self.known: dict[tuple[Kind, str], tuple[Kind, Sequence[float]]] = {}

    def values(self, name: str, value: Any) -> tuple[Kind, Sequence[float]]:
        for length in (2, 1, 3, 4):  # of the prefix; "Lj" must be tried before "L"
            if (kind := self.by_prefix.get(name[:length])) is not None:
                break
        else:
            prefixes = ", ".join([*self.by_prefix, *_NPORTS])
            raise InputError(f"unknown kind of element. Start its name with one of {prefixes}.")
        if not isinstance(value, str):
            return self._read(kind, value)
        if (kind, value) not in self.known:
            self.known[kind, value] = self._read(kind, value)
        return self.known[kind, value]

    def _read(self, kind: Kind, value: Any) -> tuple[Kind, Sequence[float]]:
        if PREFIX[kind] == "NL":
            word, values = self._worded(value, self.law_units)
            kind = LAW_WORDS[word]
        elif kind == Kind.PORT and str(value).strip().lower().endswith(_REVERSED):
            values = [*self._read(kind, value.strip()[: -len(_REVERSED)])[1], 1.0]
        elif kind == Kind.CAPACITOR and isinstance(value, str) and _TWO_LEVEL.match(value):
            values = self._two_level_values(value.split(None, 1)[-1])
        else:
            number = self.evaluator(value, UNIT[kind])
            if number.imag and kind != Kind.CAPACITOR:
                raise InputError("only a capacitance may be complex. Add a resistor for loss.")
            values = [number.real, 0 - number.imag] if kind == Kind.CAPACITOR else [number.real]
        check_values(kind, values)
        return kind, values

    def _two_level_values(self, text: str) -> list[float]:
        capacitance, *rest = split_list(text)
        if len(rest) not in (2, 3):
            raise InputError(f'write "{two_level.FORM}".')
        number = self.evaluator(capacitance, "F")
        parts = zip([*rest, "0"], ("", "V", "K"), strict=False)
        return [number.real, 0 - number.imag, *(self.evaluator.real(*part) for part in parts)]

    def _worded(self, value: Any, words: Mapping[str, Sequence[str]]) -> tuple[str, list[float]]:
        """Read a word and its values. `words` gives their units; any more are plain numbers."""
        word, *rest = (value.split(None, 1) if isinstance(value, str) else None) or [""]
        word = word.lower()
        if word not in words or not rest:
            raise InputError(
                f"{brief(value)} must be {' or '.join(words)}, then values with commas between."
                + (suggestion(word, words) if rest else "")
            )
        parts = zip(split_list(rest[0]), chain(words[word], repeat("")), strict=False)
        return word, [self.evaluator.real(part, unit) for part, unit in parts]

    def model(self, name: str, value: Any) -> TransmissionLine | TabulatedNetwork:
        if name.startswith("TL"):
            _, values = self._worded(value, _LINE_UNITS)
            if not 2 <= len(values) <= 4:
                raise InputError('write "line Z0, delay[, loss tangent[, dB at 1 GHz]]".')
            return TransmissionLine(*values)
        try:
            s = np.array(value["real"], dtype=float) + 1j * np.array(value["imag"], dtype=float)
            extend = value.get("extend")
            extend = extend.strip().lower() if isinstance(extend, str) else extend
            parts = value["frequency"], s, value["impedance"], extend
        except (TypeError, KeyError, ValueError, OverflowError, IndexError):
            raise InputError("its value must hold frequency, real, imag and impedance.") from None
        return TabulatedNetwork(*parts)


def absorb_port_resistors(builder: Builder) -> None:
    """Make the resistors across each port, taken in parallel, that port's impedance."""
    ports: dict[frozenset[str], Entry] = {}
    for entry in builder.entries:
        if (
            entry[1] == Kind.PORT
            and (other := ports.setdefault(frozenset(entry[2:4]), entry)) is not entry
        ):
            raise builder.error(
                entry[0], f"{other[0]!r} is across the same nodes. Keep one port there."
            )
    across = defaultdict(list)
    kept = []
    for entry in builder.entries:
        if entry[1] == Kind.RESISTOR and (pair := frozenset(entry[2:4])) in ports:
            across[pair].append(entry[4][0])
        elif entry[1] != Kind.PORT:
            kept.append(entry)
    builder.entries = []
    for pair, (name, kind, a, b, values) in ports.items():
        if not (found := across[pair]):
            raise builder.error(
                name, f"the port has no impedance. Add a resistor from {a!r} to {b!r}."
            )
        impedance = found[0] if len(found) == 1 else 1 / sum(1 / r for r in sorted(found))
        builder.add(name, kind, a, b, [values[0], impedance, *values[1:]])
    builder.entries += kept


def write_rows(elements: Elements) -> list[list[Any]]:
    entries = entries_of(elements)
    taken = {*elements.names, *elements.node_names}
    port_pairs = {frozenset(entry[2:4]) for entry in entries if entry[1] == Kind.PORT}

    def unused(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    rows: list[list[Any]] = []
    for name, kind, a, b, values in entries:
        if kind == Kind.PORT:
            number = f"{values[0]:.0f}{_REVERSED}" if values[2:] else int(values[0])
            rows += [[name, a, b, number], [unused(f"R{name[1:]}"), a, b, values[1]]]
        elif kind == Kind.RESISTOR and frozenset((a, b)) in port_pairs:
            # In one piece it would be read back as part of the port's impedance.
            middle = unused(f"{name}_middle")
            rows += [
                [name, a, middle, values[0] / 2],
                [unused(f"{name}_b"), middle, b, values[0] / 2],
            ]
        else:
            rows.append([name, a, b, _plain_value(kind, values)])
    for nport in elements.nports:
        plus, minus = (
            [elements.node_name(pair[side]) for pair in nport.terminals] for side in (0, 1)
        )
        ends = plus if minus == ["0", "0"] else [plus, minus]
        rows.append([nport.name, *ends, _model_value(nport.model)])
    return rows


def _plain_value(kind: Kind, values: Sequence[float]) -> float | str:
    if kind in LAWS and LAWS[kind].word is not None:
        return f"{LAWS[kind].word} {', '.join(map(repr, values))}"
    if has_two_levels(kind, values):
        listed = [_plain_value(kind, values[: two_level.TANGENT]), *values[two_level.TANGENT :]]
        return f"{two_level.WORD} {', '.join(map(str, listed))}"
    if kind == Kind.CAPACITOR and values[1]:
        tangent = values[1] / values[0]
        return f"{values[0] * (1 + tangent**2)!r}/(1+{tangent!r}im)"
    return values[0]


def _model_value(model: TransmissionLine | TabulatedNetwork) -> Any:
    if isinstance(model, TransmissionLine):
        return f"line {', '.join(repr(float(value)) for value in astuple(model))}"
    return {
        "frequency": model.frequency.tolist(),
        "real": model.data.real.tolist(),
        "imag": model.data.imag.tolist(),
        "impedance": model.impedances.tolist(),
        "extend": model.extend,
    }
