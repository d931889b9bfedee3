"""The dialects of SPICE: how each reads numbers and parameters, and where they disagree."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from pytwpa.base import units
from pytwpa.base.errors import InputError, brief, suggestion, warn
from pytwpa.circuit import quantity
from pytwpa.circuit.expression import SPICE, Evaluator, Grammar

NAMES = {"josim": "JoSIM", "wrspice": "WRspice", "ngspice": "ngspice"}
REMEDY = 'Name the dialect: "josim", "wrspice" or "ngspice".'
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9.]+(e[-+]?[0-9]+)?([fpnukgt][a-z]*)?")


def _without(*suffixes: str) -> dict[str, float]:
    return {suffix: scale for suffix, scale in SPICE.scales.items() if suffix not in suffixes}


_GRAMMARS: dict[str | None, Grammar] = {
    None: SPICE,
    "josim": replace(SPICE, scales=_without("mil", "µ", "μ")),
    "wrspice": replace(SPICE, scales=_without("x") | {"a": 1e-18}),
    "ngspice": replace(SPICE, scales=_without("x"), powers_from_left=True),
}


def dialect_named(name: object) -> str | None:
    """Return a dialect's name as it is spelt in `NAMES`, or None if none is named."""
    if name is None:
        return None
    word = str(name).strip().lower()
    if word == "spice":
        return "ngspice"
    if word not in NAMES:
        raise InputError(
            f'dialect must be "josim", "wrspice" or "ngspice", not {brief(name)}.'
            + suggestion(word, NAMES)
        )
    return word


class Doubts:
    """Warnings about a file. Each kind is given once, however many lines share it."""

    def __init__(self) -> None:
        self._found: dict[str, dict[str, str]] = {}

    def add(self, kind: str, place: str, message: str) -> None:
        self._found.setdefault(kind, {}).setdefault(place, message)

    def announce(self) -> None:
        for found in self._found.values():
            (place, message), *others = found.items()
            more = f" There are {len(others)} more like it, from {others[0][0]}." if others else ""
            warn(f"{place}: {message}{more}")


@dataclass(frozen=True)
class Values:
    """One instance's parameters, as the chosen dialect reads them and as its rivals do."""

    dialect: str | None
    readings: Mapping[str | None, Evaluator]
    top: Mapping[str | None, Evaluator]
    doubts: Doubts
    outer_wins: bool = True  # WRspice's parhier=global
    insisted: frozenset[str] = frozenset()  # the parameters that the caller gave
    was_passed: bool = False  # whether a call on the way here gave parameters

    @classmethod
    def at_top(
        cls,
        parameters: Mapping[str, Any],
        dialect: str | None,
        rivals: list[str],
        doubts: Doubts,
    ) -> "Values":
        readings = {
            each: Evaluator(parameters, spice=_GRAMMARS[each]) for each in (dialect, *rivals)
        }
        return cls(dialect, readings, readings, doubts)

    def inside(
        self, defined: Mapping[str, str], given: Mapping[str, str], *, is_declared: bool
    ) -> "Values":
        """Enter a subcircuit. `is_declared` says that its .subckt line lists parameters."""
        readings = {}
        for dialect, outer in self.readings.items():
            if dialect == "josim" and is_declared and self.dialect != "josim":
                continue  # JoSIM cannot read such a file at all
            # JoSIM's calls set elements, and never parameters.
            passed = given if dialect != "josim" or is_declared else {}
            try:
                own = {**defined, **{key: outer.quantity(text) for key, text in passed.items()}}
            except InputError:
                if dialect == self.dialect:
                    raise
                continue
            if dialect == "wrspice" and self.outer_wins:
                own = {key: value for key, value in own.items() if not outer.defines(key)}
            around = self.top[dialect] if dialect == "josim" else outer
            readings[dialect] = (
                Evaluator(own, spice=_GRAMMARS[dialect], outer=around) if own else around
            )
        return replace(self, readings=readings, was_passed=self.was_passed or bool(given))

    def can_read(self, text: str) -> bool:
        with suppress(InputError):
            self.readings[self.dialect].quantity(text)
            return True
        return False

    def real(self, place: str, text: str, unit: str | None, *, in_josim: str = "") -> float:
        """Read a value. `in_josim` is the text that JoSIM sees in its place, if that differs."""
        texts: dict[str | None, str] = {"josim": in_josim} if in_josim else {}
        own = self.readings[self.dialect]
        found = own.quantity(texts.get(self.dialect, text))
        if unit is not None and (problem := quantity.mismatch(found, unit)):
            if found.parameter in self.insisted or any(
                f"{name} = " in found.source for name in self.insisted
            ):
                raise InputError(problem)
            self.doubts.add("unit", place, f"{problem} The number is taken as it is, as in SPICE.")
        value = own.real(texts.get(self.dialect, text))
        if in_josim or not _PLAIN_NUMBER.fullmatch(text):
            self._compare(place, text, texts, value, unit)
        return value

    def _compare(
        self, place: str, text: str, texts: Mapping[str | None, str], value: float, unit: str | None
    ) -> None:
        differing = []
        for dialect, evaluator in self.readings.items():
            if dialect is None or dialect == self.dialect:
                continue
            # A dialect that cannot read the value is not the file's.
            with suppress(InputError):
                other = evaluator.real(texts.get(dialect, text))
                if not math.isclose(other, value, rel_tol=1e-12):
                    differing.append(f"{NAMES[dialect]} reads {units.show(other, unit or '')}")
        if differing:
            cause = self._cause(text, texts.get("josim", ""))
            self.doubts.add(
                cause,
                place,
                f"{brief(text)} is ambiguous. It is read as {units.show(value, unit or '')}, but "
                f"{' and '.join(differing)}. {cause} {REMEDY}",
            )

    def _cause(self, text: str, in_josim: str) -> str:
        if in_josim and text.startswith(in_josim + " "):
            return "JoSIM ends a value at its first space. Braces keep arithmetic together."
        if in_josim or (self.was_passed and "josim" in self.readings):
            return "In a call, name=value sets a parameter in SPICE, and an element in JoSIM."
        if self.readings is self.top or re.search(r"[0-9.](x|mil|a\b|[µμ])|\^.*\^", text):
            return "The dialects differ on the suffixes x, mil, a and µ, and on a^b^c."
        return (
            "A subcircuit takes a parameter from its nearest caller in ngspice, from itself or the "
            "top level in JoSIM, and from the outermost level in WRspice."
        )


def as_parameter(value: object, place: str, doubts: Doubts) -> object:
    """Prepare a value that the caller gave: "40 fF" as anywhere, and "40F" as in the file."""
    if not isinstance(value, str):
        return value
    if not (suffix := units.suffix_of(value)):
        return value.lower()
    source = brief(value)
    is_spaced = len(value.split()) > 1
    # "2M" and "0.1MA" are SPICE's own spelling of milli.
    is_milli = suffix.isupper() and suffix[0] == "M" and suffix[:3] not in ("MEG", "MIL", "MHZ")
    if is_milli and not is_spaced:
        doubts.add("milli", place, f'M in {source} is milli, as in SPICE. Write "m" or "meg".')
    else:
        try:
            return quantity.written(*units.read_parameter(value), source)
        except InputError:
            if is_spaced or not suffix.lower().startswith(tuple(SPICE.scales)):
                raise
    found = Evaluator({}, spice=True).quantity(value.lower())
    return quantity.written(found.value.real, found.unit, source)
