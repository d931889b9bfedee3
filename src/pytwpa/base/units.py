"""Quantities as people type and read them: "9 GHz", "22 µA", "50 Ohms"."""

import math
import re
import unicodedata

from pytwpa.base.checks import real
from pytwpa.base.errors import InputError, brief

_PREFIXES = {"a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "": 0}
_PREFIXES |= {"k": 3, "K": 3, "M": 6, "G": 9, "g": 9, "T": 12}
_KINDS = {
    "Hz": ("a frequency", "9 GHz", ("hz", "hertz")),
    "H": ("an inductance", "100 pH", ("h", "henry")),
    "F": ("a capacitance", "40 fF", ("f", "farad")),
    "A": ("a current", "22 uA", ("a", "amp", "amps")),
    "V": ("a voltage", "2.8 mV", ("v", "volt", "volts")),
    "m": ("a length", "10 cm", ()),
    "m/s": ("a speed", "3e8 m/s", ("m/s",)),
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
# A lone "m" is a prefix, unless `parse` is asked for a length.
_OTHER_UNITS = {f"{name}m": (10.0 ** _PREFIXES[name], "m") for name in "numμ"}
_OTHER_UNITS |= {"cm": (0.01, "m"), "c": (299_792_458.0, "m/s")}
_UNPREFIXED = {"dBm", "dB", "deg", "%"}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eE]([-+]?\d{1,3}))? ?([^\s\d.,+-]\S*)?")
_SUFFIXES = {"meg": 6, "f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3}
_SUFFIXES |= {"k": 3, "g": 9, "t": 12}
# "1e-13f" is farads and "40f" is femto: nobody writes 1e-4 femto, or a millifarad on a chip.
_MOST_FARADS = 1e-4


def _clean(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u2212", "-").split())


def _unit_spelt(word: str) -> str | None:
    return next((unit for unit, kind in _KINDS.items() if word.lower() in kind[2]), None)


def describe(unit: str) -> str:
    """Name what a unit measures, as in "a capacitance"."""
    return _KINDS[unit][0]


def suffix_of(text: str) -> str:
    """Return the letters after a lone number, and nothing if the text is anything else."""
    found = _QUANTITY.fullmatch(_clean(text)) if len(text) < 100 else None
    letters = (found and found[3]) or ""
    return letters if re.fullmatch(r"[^\W\d]+0?|[%°]", letters) else ""


def unit_after_prefix(suffix: str) -> str | None:
    """Return the unit in a suffix of SPICE's, such as "pH", where the prefix comes first."""
    prefix = next((name for name in _SUFFIXES if suffix.lower().startswith(name)), "")
    return _unit_spelt(suffix[len(prefix) :])


def read_parameter(value: object) -> tuple[float, str | None]:
    """Return a netlist parameter's number, and its unit if it has one.

    Unlike `split`, it takes a prefix alone: "2k" is 2000 and "40f" is 4e-14. The number stands for
    the value in a netlist, so "30 %" is (0.3, "") and an angle is in radians.
    """
    if not isinstance(value, str):
        return real(value, "a parameter"), None
    suffix = suffix_of(value)
    if not suffix:
        return split(value)
    digits = _clean(value).removesuffix(suffix)
    number, is_spaced = float(digits), digits.endswith(" ")
    if suffix in ("f", "F") and 0 < abs(number) < _MOST_FARADS:
        return number, "F"
    if suffix == "M":
        raise InputError(
            f'{brief(value)} is milli in SPICE and mega elsewhere. Write "m" or "meg", or add the '
            'unit, as in "2 Mohm".'
        )
    if suffix == "F" and not is_spaced:
        raise InputError(f'{brief(value)} is femto in SPICE and farads elsewhere. Write "40 fF".')
    if suffix.lower() in _SUFFIXES and not (is_spaced and suffix in ("F", "K")):
        return _shifted(digits, _SUFFIXES[suffix.lower()]), None
    try:
        number, unit = split(value)
    except InputError:
        # Any letter case is clear here: "100PH", "1megohm".
        prefix = next((name for name in _SUFFIXES if suffix.lower().startswith(name)), "")
        unit = unit_after_prefix(suffix)
        if not prefix or unit is None or unit in _UNPREFIXED:
            raise
        number = _shifted(digits, _SUFFIXES[prefix])
    if unit == "%":
        return number / 100, ""
    return (math.radians(number), "rad") if unit == "deg" else (number, unit)


def _shifted(digits: str, power: int) -> float:
    """Multiply by a power of ten with one rounding, so that "40f" equals 40e-15."""
    mantissa, _, exponent = digits.strip().lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) + power}")


def split(text: str) -> tuple[float, str | None]:
    """Return a quantity's value in base units, and its unit if it has one."""
    clean = _clean(text)
    found = _QUANTITY.fullmatch(clean) if len(clean) < 100 else None
    if found is None:
        hint = " Use a point for decimals, and no commas." if "," in clean else ""
        raise InputError(f'{brief(text)} is not a number with a unit, such as "9 GHz".{hint}')
    digits, exponent, suffix = found[1], int(found[2] or 0), found[3]
    if suffix is None:
        return float(f"{digits}e{exponent}"), None
    if suffix in _OTHER_UNITS:
        size, unit = _OTHER_UNITS[suffix]
        return float(f"{digits}e{exponent}") * size, unit
    for prefix in ("", suffix[0]):
        for unit, (_, _, spellings) in _KINDS.items():
            allowed = prefix in _PREFIXES and not (prefix and unit in _UNPREFIXED)
            if allowed and suffix[len(prefix) :].lower() in spellings:
                return float(f"{digits}e{exponent + _PREFIXES[prefix]}"), unit
    if suffix in _PREFIXES:
        raise InputError(
            f'{brief(text)} has a prefix and no unit. Write both, as in "22 uA" or "9 GHz".'
        )
    raise InputError(
        f"{brief(text)} has the unknown unit {suffix!r}. Prefixes are f, p, n, u, m, k, M, G, T."
    )


def _refuse_lone_prefix(text: str, unit: str) -> None:
    """Say how to complete "50u". A letter that is the wanted unit, as in "1 K", is no prefix."""
    suffix = suffix_of(text)
    if not suffix or suffix not in _PREFIXES or not unit or unit in _UNPREFIXED:
        return
    is_other_unit = _unit_spelt(suffix) == suffix  # as in "5 F", which `parse` names as such
    if _unit_spelt(suffix) != unit and not is_other_unit:
        digits = _clean(text).removesuffix(suffix).strip()
        raise InputError(
            f'{brief(text)} has a prefix and no unit. Write "{digits} {suffix}{unit}".'
        )


def parse(value: object, unit: str) -> float:
    """Return a number, or a string with a unit, in `unit`."""
    if not isinstance(value, str):
        return real(value, "the value")
    if unit == "m" == suffix_of(value):
        value = _clean(value).removesuffix("m")
    _refuse_lone_prefix(value, unit)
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
