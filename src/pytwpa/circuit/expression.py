"""Arithmetic in netlist values. It is parsed here, and never handed to Python."""

import cmath
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Number

from pytwpa._errors import InputError, brief, suggestion
from pytwpa._limits import LIMITS
from pytwpa._units import split

_TOKEN = re.compile(
    r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(\w*)|([^\W\d]\w*)|(\*\*|\S))"
)
_CONSTANTS = {"pi": math.pi, "π": math.pi, "im": 1j}
_FUNCTIONS: dict[str, Callable[[complex], complex]] = {
    name: getattr(cmath, name)
    for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")
} | {"abs": abs, "ln": cmath.log}
_SPICE_SCALES = {"meg": 1e6, "mil": 25.4e-6, "f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6}
_SPICE_SCALES |= {"µ": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "x": 1e6, "g": 1e9, "t": 1e12}
_LONGEST = 10_000


class Evaluator:
    """Evaluates values against parameters, which may refer to one another in any order."""

    def __init__(
        self,
        parameters: Mapping[str, object],
        *,
        spice: bool = False,
        outer: "Evaluator | None" = None,
    ) -> None:
        self.parameters = parameters
        self.spice = spice
        self.outer = outer
        self._known: dict[str, complex] = {}
        self._open: list[str] = []

    def __call__(self, value: object, depth: int = 0) -> complex:
        try:
            if isinstance(value, str):
                if value not in self._known:
                    self._known[value] = _Parser(value, self, depth).whole()
                result = self._known[value]
            elif isinstance(value, float | Number) and not isinstance(value, bool):
                result = complex(value)  # type: ignore[arg-type]
            else:
                raise InputError(f"{brief(value)} is neither a number nor arithmetic in a string.")
        except ZeroDivisionError:
            raise InputError(f"{brief(value)} divides by zero.") from None
        except InputError:
            raise
        except (OverflowError, ValueError):
            result = math.inf
        if not cmath.isfinite(result):
            raise InputError(f"{brief(value)} is not finite.")
        return result

    def real(self, value: object) -> float:
        result = self(value)
        if result.imag:
            raise InputError(f"{brief(value)} must be real; only a capacitance may be complex.")
        return result.real

    def _as_given(self, value: object) -> object:
        """A parameter may carry a unit, as in "100 pH". SPICE has suffixes of its own."""
        if isinstance(value, str) and not self.spice:
            with suppress(InputError):
                return split(value)[0]
        return value

    def name(self, name: str, depth: int) -> complex:
        if name in self._open:
            raise InputError(f"the parameters {' -> '.join([*self._open, name])} form a cycle.")
        if name in self.parameters:
            self._open.append(name)
            try:
                return self(self._as_given(self.parameters[name]), depth + 1)
            finally:
                self._open.pop()
        if self.outer is not None:
            return self.outer.name(name, depth + 1)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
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

    def whole(self) -> complex:
        value = self._sum()
        if self.tokens:
            raise self._fail()
        return value

    def _sum(self) -> complex:
        value = self._product()
        while symbol := self._accept("+", "-"):
            value = value + self._product() if symbol == "+" else value - self._product()
        return value

    def _product(self) -> complex:
        value = self._signed()
        while symbol := self._accept("*", "/"):
            value = value * self._signed() if symbol == "*" else value / self._signed()
        return value

    def _signed(self) -> complex:
        self.depth += 1
        if self.depth > (limit := LIMITS["levels in an expression"]):
            raise InputError(f"{brief(self.text)} nests deeper than the limit of {limit} levels.")
        if symbol := self._accept("+", "-"):
            value = self._signed() if symbol == "+" else 0 - self._signed()
        else:
            value = self._atom()
            if self._accept("^", "**"):
                power = self._signed()
                is_real = not value.imag and not power.imag
                value = value.real**power.real if is_real else value**power
        self.depth -= 1
        return value

    def _bracketed(self, closing: str) -> complex:
        value = self._sum()
        if not self._accept(closing):
            raise self._fail()
        return value

    def _atom(self) -> complex:
        if symbol := self._accept("(", "{"):
            return self._bracketed(")" if symbol == "(" else "}")
        if not self.tokens or self.tokens[-1][3]:
            raise self._fail()
        digits, suffix, name, _ = self.tokens[-1]
        scale = self._scale(suffix) if suffix else 1.0
        self.tokens.pop()
        if digits:
            return float(digits) * scale
        if name in _FUNCTIONS and self._accept("("):
            return _FUNCTIONS[name](self._bracketed(")"))
        return self.evaluator.name(name, self.depth)

    def _scale(self, suffix: str) -> complex:
        if self.evaluator.spice and suffix.isalpha():
            return next((s for key, s in _SPICE_SCALES.items() if suffix.startswith(key)), 1.0)
        if suffix in ("im", "j"):
            return 1j
        raise self._fail()
