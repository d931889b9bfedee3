"""Arithmetic in netlist values. It is parsed here, and never handed to Python."""

import cmath
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

from pytwpa.base import units
from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.base.limits import LIMITS
from pytwpa.circuit import quantity
from pytwpa.circuit.quantity import Dimensioned

_TOKEN = re.compile(
    r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(\w*)|([^\W\d]\w*)|(\*\*|\S))"
)
_CONSTANTS = {"pi": Dimensioned(math.pi), "π": Dimensioned(math.pi), "im": Dimensioned(1j)}
_IMAGINARY = ("im", "j")
_BRACKETS = {"(": ")", "{": "}", "[": "]"}
_TRIGONOMETRY = [
    a + name + h for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")
]
_FUNCTIONS: dict[str, Callable[[complex], complex]] = {
    name: getattr(cmath, name) for name in ("exp", "log", "log10", *_TRIGONOMETRY)
} | {"ln": cmath.log}
_FUNCTIONS_WITH_UNITS: dict[str, Callable[[Dimensioned], Dimensioned]] = {
    "sqrt": lambda x: quantity.root(x, 2, cmath.sqrt(x.value)),
    "cbrt": lambda x: quantity.root(x, 3, math.cbrt(_real(x))),
    "abs": lambda x: x._replace(value=abs(x.value)),
}
_FUNCTIONS_OF_TWO: dict[str, Callable[[Dimensioned, Dimensioned], Dimensioned]] = {
    "pow": quantity.power,
    "min": lambda a, b: min(a, b, key=_real),
    "max": lambda a, b: max(a, b, key=_real),
}
_LONGEST = 10_000  # characters in a value: far more than a person writes, and quick to parse


def _real(number: Dimensioned) -> float:
    if number.value.imag:
        raise InputError("cbrt, min and max take real numbers.")
    return number.value.real


@dataclass(frozen=True)
class Grammar:
    """What SPICE's dialects add to plain arithmetic, and differ on."""

    scales: Mapping[str, float]  # of a number's suffix; the first that it starts with counts
    constants: Mapping[str, Dimensioned] = field(default_factory=dict)
    powers_from_left: bool = False  # whether 2^3^2 is 64, and not 512


_SCALES = {"meg": 1e6, "mil": 25.4e-6, "f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6}
_SCALES |= {"µ": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "x": 1e6, "g": 1e9, "t": 1e12}
# The constants and their values are those of JoSIM's syntax guide.
SPICE = Grammar(
    _SCALES,
    {
        "phi_zero": Dimensioned(2.067833831170082e-15),
        "boltzmann": Dimensioned(1.38064852e-23),
        "ev": Dimensioned(1.6021766208e-19),
        "hbar": Dimensioned(1.0545718001391127e-34),
        "c": Dimensioned(299792458.0, unit="m/s", source="the constant c"),
        "mu0": Dimensioned(12.566370614e-7),
        "eps0": Dimensioned(8.854187817e-12),
        "sigma": Dimensioned(3.291059757e-16),
    },
)


def overridden(defined: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return parameters with new values for some of them."""
    for key in changes:
        if key not in defined:
            hint = suggestion(str(key), map(str, defined))
            raise InputError(f"the netlist has no parameter {brief(key)}.{hint}")
    return {**defined, **changes}


def split_list(text: str) -> list[str]:
    """Split at the commas that no bracket encloses."""
    parts, depth, start = [], 0, 0
    for mark in re.finditer(r"[][(){},]", text):
        if mark[0] != ",":
            depth += 1 if mark[0] in _BRACKETS else -1
        elif depth == 0:
            parts.append(text[start : mark.start()].strip())
            start = mark.end()
    return [*parts, text[start:].strip()]


class Evaluator:
    """Evaluates values against parameters, which may refer to one another in any order."""

    def __init__(
        self,
        parameters: Mapping[str, object],
        *,
        spice: bool | Grammar = False,
        outer: "Evaluator | None" = None,
    ) -> None:
        self.parameters = parameters
        self.grammar = SPICE if spice is True else spice or None
        self.outer = outer
        self._known: dict[str, Dimensioned] = {}
        self._open: list[str] = []

    def __call__(self, value: object, unit: str | None = None) -> complex:
        """Return a value's number, and refuse it if it is known not to be in `unit`."""
        found = self.quantity(value)
        if unit is not None and (problem := quantity.mismatch(found, unit)):
            raise InputError(problem)
        return complex(found.value)

    def real(self, value: object, unit: str | None = None) -> float:
        result = self(value, unit)
        if result.imag:
            raise InputError(f"{brief(value)} must be real; only a capacitance may be complex.")
        return result.real

    def quantity(self, value: object, depth: int = 0) -> Dimensioned:
        try:
            if isinstance(value, str):
                if value not in self._known:
                    self._known[value] = self._read(value, depth)
                result = self._known[value]
            elif isinstance(value, Dimensioned):
                result = value
            elif isinstance(value, float | Number) and not isinstance(value, bool):
                result = Dimensioned(complex(value))  # type: ignore[arg-type]
            else:
                raise InputError(f"{brief(value)} is neither a number nor arithmetic in a string.")
        except ZeroDivisionError:
            raise InputError(f"{brief(value)} divides by zero.") from None
        except InputError:
            raise
        except (OverflowError, ValueError):
            result = Dimensioned(math.inf)
        if not cmath.isfinite(result.value):
            raise InputError(f"{brief(value)} is not finite.")
        return result

    def _read(self, text: str, depth: int) -> Dimensioned:
        """A lone number may carry a unit, as in "100 pH". SPICE has suffixes of its own."""
        if self.grammar is None and units.suffix_of(text) not in ("", *_IMAGINARY):
            return quantity.written(*units.read_parameter(text), brief(text))
        return _Parser(text.replace("\u2212", "-"), self, depth).whole()

    def defines(self, name: str) -> bool:
        return name in self.parameters or (self.outer is not None and self.outer.defines(name))

    def name(self, name: str, depth: int) -> Dimensioned:
        # In a subcircuit, "l = 2*l" doubles the l from outside it.
        if self._open[-1:] == [name] and self.outer is not None and self.outer.defines(name):
            return self.outer.name(name, depth + 1)
        if name in self._open:
            raise InputError(f"the parameters {' -> '.join([*self._open, name])} form a cycle.")
        if name in self.parameters:
            self._open.append(name)
            try:
                found = self.quantity(self.parameters[name], depth + 1)
            finally:
                self._open.pop()
            if found.source and not found.parameter:
                return found._replace(parameter=name)
            return found
        if self.outer is not None:
            return self.outer.name(name, depth + 1)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if self.grammar is not None and name in self.grammar.constants:
            return self.grammar.constants[name]
        if name.lower() in ("nan", "inf", "infinity"):
            raise InputError(f"{name!r} is not finite.")
        hint = suggestion(name, map(str, self.parameters)) or " Define it among the parameters."
        raise InputError(f"unknown parameter {brief(name)}.{hint}")


class _Parser:
    """Recursive descent: sums of products of signed powers."""

    def __init__(self, text: str, evaluator: Evaluator, depth: int) -> None:
        self.text, self.evaluator, self.depth = text, evaluator, depth
        if len(text) > _LONGEST:
            raise InputError(f"a value is longer than the limit of {_LONGEST} characters.")
        self.tokens = _TOKEN.findall(text.rstrip())[::-1]

    def _fail(self) -> InputError:
        where = f"at {brief(''.join(self.tokens[-1]))}" if self.tokens else "at its end"
        return InputError(f"cannot read {brief(self.text)} as arithmetic {where}.")

    def _accept(self, *symbols: str) -> str | None:
        return self.tokens.pop()[3] if self.tokens and self.tokens[-1][3] in symbols else None

    def _expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            raise self._fail()

    def whole(self) -> Dimensioned:
        value = self._sum()
        if self.tokens:
            raise self._fail()
        return value

    def _sum(self) -> Dimensioned:
        value = self._product()
        while symbol := self._accept("+", "-"):
            term = self._product()
            value = quantity.add(value, term if symbol == "+" else quantity.negate(term))
        return value

    def _product(self) -> Dimensioned:
        value = self._signed()
        while symbol := self._accept("*", "/"):
            value = quantity.multiply(value, self._signed(), divide=symbol == "/")
        return value

    def _signed(self, *, with_powers: bool = True) -> Dimensioned:
        self.depth += 1
        if self.depth > (limit := LIMITS["levels in an expression"]):
            raise InputError(f"{brief(self.text)} nests deeper than the limit of {limit} levels.")
        if symbol := self._accept("+", "-"):
            value = self._signed(with_powers=with_powers)
            value = value if symbol == "+" else quantity.negate(value)
        else:
            value = self._atom()
            grammar = self.evaluator.grammar
            from_left = grammar is not None and grammar.powers_from_left
            while with_powers and self._accept("^", "**"):
                value = quantity.power(value, self._signed(with_powers=not from_left))
        self.depth -= 1
        return value

    def _until(self, closing: str) -> Dimensioned:
        value = self._sum()
        self._expect(closing)
        return value

    def _atom(self) -> Dimensioned:
        if symbol := self._accept(*_BRACKETS):
            return self._until(_BRACKETS[symbol])
        if not self.tokens or self.tokens[-1][3]:
            raise self._fail()
        digits, suffix, name, _ = self.tokens[-1]
        if digits:
            number = self._number(digits, suffix)
            self.tokens.pop()
            return number
        self.tokens.pop()
        if name in _FUNCTIONS_OF_TWO and self._accept("("):
            return _FUNCTIONS_OF_TWO[name](self._until(","), self._until(")"))
        if name in _FUNCTIONS and (symbol := self._accept(*_BRACKETS)):
            return Dimensioned(_FUNCTIONS[name](self._until(_BRACKETS[symbol]).value))
        if name in _FUNCTIONS_WITH_UNITS and (symbol := self._accept(*_BRACKETS)):
            return _FUNCTIONS_WITH_UNITS[name](self._until(_BRACKETS[symbol]))
        return self.evaluator.name(name, self.depth)

    def _number(self, digits: str, suffix: str) -> Dimensioned:
        if not suffix:
            return Dimensioned(float(digits))
        if (grammar := self.evaluator.grammar) is not None and suffix.isalpha():
            scale = next((s for key, s in grammar.scales.items() if suffix.startswith(key)), 1.0)
            unit = units.unit_after_prefix(suffix)
            return quantity.written(float(digits) * scale, unit, repr(digits + suffix))
        if suffix in _IMAGINARY:
            return Dimensioned(float(digits) * 1j)
        raise self._fail()
