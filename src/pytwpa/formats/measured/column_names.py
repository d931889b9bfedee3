"""What a column's name says that it holds, in the words of people and of network analysers."""

import re
from dataclasses import dataclass
from enum import Enum, auto


class Role(Enum):
    FREQUENCY = auto()
    DECIBELS = auto()
    DBM = auto()
    LINEAR = auto()
    MAGNITUDE = auto()  # linear or in dB: the name does not say
    SWR = auto()
    DEGREES = auto()
    RADIANS = auto()
    ANGLE = auto()  # with no unit
    REAL = auto()
    IMAGINARY = auto()
    UNSTATED = auto()
    OTHER = auto()  # not an S-parameter: a temperature, a delay, a row's number


# The first role that has a word in the name wins, so "Log Mag (dB)" and "Phase (rad)" are sure.
_WORDS = {
    Role.DBM: {"dbm"},
    Role.DECIBELS: {"db", "dbs", "decibel", "decibels", "log", "logmag", "logm", "mlog"},
    Role.RADIANS: {"rad", "rads", "radian", "radians"},
    Role.DEGREES: {"deg", "degs", "degree", "degrees", "°"},
    Role.ANGLE: {"phase", "phas", "pha", "phi", "angle", "ang", "arg", "uphase"},
    Role.REAL: {"re", "real"},
    Role.IMAGINARY: {"im", "imag", "imaginary"},
    Role.SWR: {"swr", "vswr"},
    Role.LINEAR: {"lin", "linear", "linmag", "linm", "mlin"},
    Role.MAGNITUDE: {"mag", "magn", "magnitude", "abs", "ampl", "amplitude", "|"},
}
_FILLERS = {"u", "amp", "in", "of", "part", "unwrapped", "unwrap", "expanded"}.union(
    *_WORDS.values()
)
# These name something other than S, even beside an S-parameter's name.
_DERIVED = {"delay", "efficiency", "photons", "ohm", "ohms", "ω", "std", "stdev", "sigma"}
_DERIVED |= {"error", "err", "uncertainty"}
# These do so too, except in a name such as "gain at bias 2", where they tell traces apart.
_SETTINGS = {"time", "timestamp", "date", "temperature", "temp", "index", "idx", "id", "point"}
_SETTINGS |= {"row", "current", "voltage", "z", "y", "zin", "impedance", "admittance"}
_LONE_SETTINGS = {"bias", "flux", "power", "attenuation", "pump", "dc"}
_UNIT = r"([fpnuμmk]?[sAVWKFH]|°\s*[CF]|%)"
_BRACKETED_UNIT = re.compile(rf"[(\[]\s*{_UNIT}\s*[)\]]$")
_TRAILING_UNIT = re.compile(rf"[_/]\s*{_UNIT}$")
_STATED_POWER = re.compile(r"(?<![a-z\d])\d+[ _]?dbm", re.I)  # as in "gain at -20 dBm"
_SQUARE = re.compile(r"(\||\^|\*\*)2\b|squared", re.I)
_OTHER_FREQUENCY = re.compile(r"pump|idler|bandwidth|bw\b|span|(?<![a-z])(lo|if)(?![a-z])", re.I)
_HERTZ = re.compile(r"(?<![a-z])(?:freq(?:uency)?|f)?([kmgt]?)hz", re.I)
_STATED_FREQUENCY = re.compile(r"(?<![a-z\d])\d+\s*[kmgt]?hz", re.I)  # as in "gain at 8 GHz"
_SCALES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PORTS = re.compile(
    r"(?<![a-z])s(?:_?\{?([1-9])([1-9])|[(\[_]?(?:port)?([1-9]\d?)[,_] ?(?:port)?([1-9]\d?))(?!\d)"
)
# Rohde & Schwarz write "reTrc1_S21" or "re:Trc1_S21", and scikit-rf "ReS21".
_PREFIX = re.compile(r"^(re|im|db|mag|ang)(?=:|trc|mem|s\d\d)", re.I)
# Analysers and simulators mean a linear magnitude by these, and name a logarithmic one otherwise.
_SURELY_LINEAR = re.compile(r"^mag(:|trc|mem|s\d\d|\()|^abs\(|[(\[](mag|u)[)\]]$", re.I)


@dataclass(frozen=True)
class Meaning:
    role: Role
    subject: str  # the name less its format, which the two halves of a complex trace share
    ports: tuple[int, int] | None  # out, in


def _spaced(name: str) -> str:
    spaced = _PREFIX.sub(r"\1 ", name)
    return re.sub(r"(?<=[a-z])(?=dB|Re|Im|Mag|Phase|Deg|Rad|Lin)", " ", spaced)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+|[°|]", _spaced(name).lower())


def names_frequency(name: str) -> bool:
    words = _words(name)
    if _WORDS[Role.DECIBELS].intersection(words):
        return False
    if _STATED_FREQUENCY.search(name):
        return name.lower().startswith("freq")
    is_named = "freq" in name.lower() or "stimulus" in words or words == ["f"]
    return is_named or bool(_HERTZ.search(name))


def names_other_frequency(name: str) -> bool:
    """Whether it is that of the pump, say, and so not the signal's."""
    return bool(_OTHER_FREQUENCY.search(name))


def hertz_per_unit(name: str) -> float:
    found = _HERTZ.search(name)
    return _SCALES[found[1].lower()] if found else 1.0


def names_power_ratio(name: str) -> bool:
    is_amplitude = _WORDS[Role.MAGNITUDE].intersection(_words(name))
    is_power = re.search(r"power(?![ _:=]*-?\d)|w/w", name, re.I)
    return bool(_SQUARE.search(name) or (is_power and not is_amplitude))


def meaning_of(name: str) -> Meaning:
    pairs = {
        (int(found[1] or found[3]), int(found[2] or found[4]))
        for found in _PORTS.finditer(_spaced(name).lower())
    }
    role = _role(name, is_scattering=bool(pairs) or "gain" in _words(name))
    fillers = _FILLERS | {"i", "q"} if role in (Role.REAL, Role.IMAGINARY) else _FILLERS
    parts = re.split(r"([^\W\d_]+|[°|])", _spaced(name))
    subject = "".join(part for part in parts if part.lower() not in fillers)
    subject = re.sub(r"[(\[][\s_]*[)\]]", "", subject).strip(" _:-/.")
    subject = re.sub(r"^\((.*)\)$", r"\1", subject)
    return Meaning(role, subject, pairs.pop() if len(pairs) == 1 else None)


def _stated_role(text: str) -> Role | None:
    words = _words(_STATED_POWER.sub("", text))
    return next((role for role, known in _WORDS.items() if known.intersection(words)), None)


def _role(name: str, *, is_scattering: bool) -> Role:
    if names_frequency(name):
        return Role.FREQUENCY
    words = _words(name)
    # A unit in brackets outranks the other words, as in "phase with a 20 dB pad (deg)".
    role = _stated_role(" ".join(re.findall(r"[(\[](\w+|°)[)\]]", name)))
    if role in (None, Role.MAGNITUDE):
        role = _stated_role(name)
    if role in (Role.DECIBELS, Role.DBM):
        return role
    if _BRACKETED_UNIT.search(name) or _DERIVED.intersection(words):
        return Role.OTHER
    if not is_scattering and (_TRAILING_UNIT.search(name) or _SETTINGS.intersection(words)):
        return Role.OTHER
    if role is None and _LONE_SETTINGS.issuperset(words):
        return Role.OTHER if words else Role.UNSTATED
    if role is None and (_SQUARE.search(name) or ("amp" in words and "gain" not in words)):
        return Role.MAGNITUDE
    if role in (Role.MAGNITUDE, None) and _SURELY_LINEAR.search(name):
        return Role.LINEAR
    if role is Role.ANGLE and _PREFIX.match(name):
        return Role.DEGREES
    if role is None and words[-1] in ("i", "q"):
        return Role.REAL if words[-1] == "i" else Role.IMAGINARY
    return role or Role.UNSTATED


def key(subject: str) -> tuple[str, ...]:
    """Reduce a subject to what is compared: its words, in any letter case and punctuation."""
    return tuple(re.findall(r"[^\W\d_]+|-?\d+", subject.lower()))


def unnumbered(subject: str) -> str:
    """Drop an analyser's number for the trace, as in "Trc2_S21"."""
    return re.sub(r"^(trace|trc|tr) ?\d+", "", subject, flags=re.I)


def names_gain_alone(name: str) -> bool:
    """Whether it is a gain that says neither that it is of power nor that it is of amplitude."""
    words = set(_words(name))
    is_amplitude = words & {"amplitude", "mag", "magnitude", "abs"} or meaning_of(name).ports
    return bool(words & {"gain", "transmission", "loss"}) and not is_amplitude


def names_loss(name: str) -> bool:
    words = set(_words(name))
    return bool(words & {"loss", "isolation"}) and "gain" not in words
