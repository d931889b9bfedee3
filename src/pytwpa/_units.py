"""Quantities as people type and read them: "9 GHz", "22 µA", "50 Ohms"."""

import math
import re
import unicodedata

from pytwpa._checks import real
from pytwpa._errors import InputError, brief

_PREFIXES = {"a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "": 0}
_PREFIXES |= {"k": 3, "K": 3, "M": 6, "G": 9, "g": 9, "T": 12}
_KINDS = {
    "Hz": ("a frequency", "9 GHz", ("hz", "hertz")),
    "H": ("an inductance", "100 pH", ("h", "henry")),
    "F": ("a capacitance", "40 fF", ("f", "farad")),
    "A": ("a current", "22 uA", ("a", "amp", "amps")),
    "ohm": ("a resistance", "50 ohm", ("ohm", "ohms", "ω")),
    "s": ("a time", "1 ns", ("s", "sec")),
    "K": ("a temperature", "20 mK", ("k", "kelvin")),
    "W": ("a power", "12 nW", ("w", "watt")),
    "dBm": ("a power", "-49 dBm", ("dbm",)),
    "dB": ("a ratio in decibels", "20 dB", ("db",)),
    "rad": ("an angle", "90 deg", ("rad",)),
    "deg": ("an angle", "90 deg", ("deg", "degree", "degrees", "°")),
    "Phi0": ("a flux", "0.3 Phi0", ("phi0", "φ0")),
    "%": ("a fraction", "2 %", ("%",)),
    "": ("a plain number", "0.4", ()),
}
_UNPREFIXED = {"dBm", "dB", "deg", "%"}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eE]([-+]?\d{1,3}))? ?([^\s\d.,+-]\S*)?")


def split(text: str) -> tuple[float, str | None]:
    """Return a quantity's value in base units, and its unit if it has one."""
    clean = " ".join(unicodedata.normalize("NFKC", text).replace("\u2212", "-").split())
    found = _QUANTITY.fullmatch(clean) if len(clean) < 100 else None
    if found is None:
        hint = " Use a point for decimals, and no commas." if "," in clean else ""
        raise InputError(f'{brief(text)} is not a number with a unit, such as "9 GHz".{hint}')
    digits, exponent, suffix = found[1], int(found[2] or 0), found[3]
    if suffix is None:
        return float(f"{digits}e{exponent}"), None
    for prefix in ("", suffix[0]):
        for unit, (_, _, spellings) in _KINDS.items():
            allowed = prefix in _PREFIXES and not (prefix and unit in _UNPREFIXED)
            if allowed and suffix[len(prefix) :].lower() in spellings:
                return float(f"{digits}e{exponent + _PREFIXES[prefix]}"), unit
    raise InputError(
        f"{brief(text)} has the unknown unit {suffix!r}. Prefixes are f, p, n, u, m, k, M, G, T."
    )


def parse(value: object, unit: str) -> float:
    """Return a number, or a string with a unit, in `unit`."""
    if not isinstance(value, str):
        return real(value, "the value")
    number, given = split(value)
    if given == "deg" and unit == "rad":
        number = math.radians(number)
    elif given == "%" and unit == "":
        number /= 100
    elif given == "W" and unit == "dBm" and number > 0:
        number = 10 * math.log10(number / 1e-3)
    elif given is not None and given != unit:
        wanted, example, _ = _KINDS[unit]
        raise InputError(
            f"{brief(value)} is {_KINDS[given][0]}, and {wanted} is needed, such as {example!r}."
        )
    return real(number, "the value")


def show(value: float, unit: str, digits: int = 4) -> str:
    """Format a value with an SI prefix, in a form that `parse` reads back."""
    if unit in _UNPREFIXED or unit in ("", "rad", "Phi0") or not 1e-18 <= abs(value) < 1e15:
        return f"{value:.{digits}g} {unit}".strip()
    exponent = 3 * math.floor(math.log10(abs(float(f"{value:.{digits}g}"))) / 3 + 1e-12)
    prefix = next(name for name, power in _PREFIXES.items() if power == min(exponent, 12))
    return f"{value / 10.0 ** _PREFIXES[prefix]:.{digits}g} {prefix}{unit}"
