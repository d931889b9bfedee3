"""The grammar of Touchstone 1.0 to 2.1 (IBIS Open Forum): options, keywords and rows of numbers."""

import cmath
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from pytwpa.base.errors import InputError, brief
from pytwpa.formats.touchstone.waves import DEFINITIONS, PortMode

UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_OPTIONS = {"unit": tuple(UNITS), "parameter": tuple("syzhg"), "form": ("db", "ma", "ri")}
_COUNTS = ("number of ports", "number of frequencies", "number of noise frequencies")
_CHOICES = {
    "version": ("1.0", "1.1", "2.0", "2.1"),
    "two-port data order": ("12_21", "21_12"),
    "matrix format": ("full", "lower", "upper"),
}
_LISTS = ("reference", "mixed-mode order")  # these may run over several lines
_SECTIONS = ("network data", "noise data", "begin information", "end information", "end")
_DEFINITION = re.compile(rf"s-parameters? uses? the ({'|'.join(DEFINITIONS)}) definition")
_NOISE_ROW = 5  # frequency, least noise figure, the best source's size and angle, resistance


class Row(NamedTuple):
    line: int
    numbers: list[float]


@dataclass(frozen=True)
class Options:
    """The line that starts with #, and its defaults."""

    unit: str = "ghz"
    parameter: str = "s"
    form: str = "ma"
    resistances: tuple[complex, ...] = ()


@dataclass
class Contents:
    """What a file says, before any arithmetic."""

    options: Options | None = None
    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    port_impedances: list[Row] = field(default_factory=list)  # from HFSS's comments
    comments: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def is_version_1(self) -> bool:
        return self.keywords.get("version", "1.0").startswith("1")

    @property
    def definition(self) -> str | None:
        """The wave definition, which scikit-rf writes in a comment."""
        found = _DEFINITION.search("\n".join(self.comments))
        return found[1] if found else None

    def mentions(self, words: str) -> bool:
        return any(words in comment for comment in self.comments)


def parse(text: str) -> Contents:
    contents, section = Contents(), "network data"
    impedances: list[float] | None = None  # the comment that the next line may continue
    for number, line in enumerate(text.lower().replace("\u2212", "-").splitlines(), 1):
        body, _, comment = (part.strip() for part in line.partition("!"))
        try:
            section = _take(contents, body, number, section) if body else section
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        impedances = _take_comment(contents, comment, number, None if body else impedances)
    if contents.is_version_1 and (extra := contents.keywords.keys() - {"version"}):
        raise InputError(f"[{min(extra)}] belongs to version 2. Begin the file with [Version] 2.0.")
    if not contents.rows:
        raise InputError("it holds no data.")
    return contents


def _take(contents: Contents, body: str, line: int, section: str) -> str:
    """Take in a line, and return the section that the next one is in."""
    if section == "begin information":
        return "network data" if re.match(r"\[end[ _]+information", body) else section
    if body.startswith("["):
        return _take_keyword(contents, body, section)
    if body.startswith("#"):
        _take_options(contents, body, line)
    elif section in _LISTS:
        if section == "reference" and _has_all_references(contents):
            return _take(contents, body, line, "network data")
        contents.keywords[section] += f" {body}"
    elif section == "network data":
        contents.rows.append(Row(line, numbers_in(body)))
    elif section == "end" and body[0].isdigit():
        raise InputError("there are data after [End]. Move it to the last line.")
    return section


def _has_all_references(contents: Contents) -> bool:
    ports = float(contents.keywords.get("number of ports", "inf"))
    return len(contents.keywords["reference"].split()) >= ports


def _take_keyword(contents: Contents, body: str, section: str) -> str:
    name, _, value = body[1:].partition("]")
    name, value = " ".join(name.replace("_", " ").split()), value.strip()
    if section == "end" or name in contents.keywords:
        raise InputError(f"{brief(body)} starts a second network. Give each a file of its own.")
    if name in _SECTIONS:
        return name
    if name not in (*_COUNTS, *_CHOICES, *_LISTS):
        raise InputError(f"{brief(body)} is not a keyword of Touchstone 2.1. Correct or remove it.")
    if name in _COUNTS and not re.fullmatch(r"[0-9]{1,9}", value):
        raise InputError(f"[{name}] needs a whole number, not {brief(value)}.")
    if name == "version" and value in ("1", "2"):
        value += ".0"
    if name in _CHOICES and value not in _CHOICES[name]:
        raise InputError(f"[{name}] must be {' or '.join(_CHOICES[name])}, not {brief(value)}.")
    contents.keywords[name] = value
    return name if name in _LISTS else "network data"


def _take_options(contents: Contents, body: str, line: int) -> None:
    if contents.options is None:
        if contents.rows:
            raise InputError("the option line comes after data. Move it above them.")
        contents.options = _options(body)
        return
    # The specification ignores later option lines, but they may come from joining unlike files.
    try:
        differs = _options(body) != contents.options
    except InputError:
        return
    if differs and contents.rows:
        raise InputError("the options change among the data. Give each part a file of its own.")
    if differs:
        contents.doubts.append(
            f"line {line}: a second option line is ignored. Remove the one that is wrong."
        )


def _options(body: str) -> Options:
    """Options come in any order, and any may be left out."""
    chosen: dict[str, str] = {}
    resistances: list[complex] = []
    previous = ""
    for word in re.sub(r"\br\s*=?\s*(?=[\d.])", "r ", body[1:]).split():
        kind = next((kind for kind, words in _OPTIONS.items() if word in words), None)
        if kind is not None:
            if chosen.setdefault(kind, word) != word:
                raise InputError(f"the option line has both {chosen[kind]} and {word}. Keep one.")
        elif previous == "r" and word not in ("ohm", "ohms"):
            resistances.append(impedance(word))
            continue
        elif word not in ("r", "ohm", "ohms"):
            raise InputError(
                f'{brief(word)} is not an option. The line should be like "# GHz S RI R 50", and '
                'comments start with "!".'
            )
        previous = word
    return Options(**chosen, resistances=tuple(resistances))


def impedance(word: str) -> complex:
    """The specification wants a real one, but scikit-rf has written complex ones."""
    with suppress(ValueError):
        value = complex(word)
        if cmath.isfinite(value) and value.real > 0:
            return value
    raise InputError(f"a reference impedance must be a positive number, not {brief(word)}.")


def numbers_in(text: str) -> list[float]:
    numbers = []
    for word in text.split():
        try:
            numbers.append(float(word.replace("d", "e").replace("_", " ")))  # Fortran writes 1D9
        except ValueError:
            raise InputError(
                f"{brief(word)} is not a number. In Touchstone, decimals use a point, spaces "
                'separate numbers, and comments start with "!".'
            ) from None
    return numbers


def _take_comment(
    contents: Contents, comment: str, line: int, impedances: list[float] | None
) -> list[float] | None:
    """Gather "! Port Impedance" and the numbers after it. With words after it, it is prose."""
    if not comment:
        return None
    start = re.match(r"port\s+impedances?[\s:=!]*", comment)
    with suppress(InputError):
        if start:
            contents.port_impedances.append(Row(line, numbers_in(comment[start.end() :])))
            return contents.port_impedances[-1].numbers
        if impedances is not None:
            impedances.extend(numbers_in(comment))
            return impedances
    contents.comments.append(comment)
    return None


def count_ports(contents: Contents, suffix: str) -> int:
    """Go by the keyword, or else by the file's name, or else by the first frequency's numbers."""
    named = re.fullmatch(r"\.[syzhg]([0-9]{1,9})p", suffix)
    if "number of ports" in contents.keywords:
        ports = int(contents.keywords["number of ports"])
    elif named:
        ports = int(named[1])
    else:
        size = len(contents.rows[0].numbers)
        for row in contents.rows[1:]:
            if len(row.numbers) % 2:
                break
            size += len(row.numbers)
        ports = math.isqrt(size // 2)
    if not ports:
        raise InputError("it has no ports. End its name with their number, as in .s2p.")
    return ports


def records(contents: Contents, ports: int) -> list[Row]:
    """Join the rows of each frequency into one, and leave out a two-port's noise data."""
    is_full = contents.keywords.get("matrix format", "full") == "full"
    size = 1 + (2 * ports**2 if is_full else ports * (ports + 1))
    joined: list[Row] = []
    for index, row in enumerate(contents.rows):
        if joined and len(joined[-1].numbers) < size:
            # Version 1 keeps pairs together, so an odd count shows the next frequency.
            if contents.is_version_1 and len(row.numbers) % 2:
                break
            joined[-1].numbers.extend(row.numbers)
        elif ports == 2 and joined and _starts_noise(contents.rows, index, joined[-1]):
            break
        else:
            joined.append(Row(row.line, list(row.numbers)))
    for record in joined:
        if len(record.numbers) != size:
            raise InputError(
                f"line {record.line}: this frequency has {len(record.numbers)} numbers, and a "
                f"{ports}-port needs {size}. Check that the file's suffix gives the number of "
                "ports, and that no row is cut short."
            )
    return joined


def _starts_noise(rows: list[Row], index: int, last: Row) -> bool:
    """Noise data step back in frequency, but so may a second sweep, whose rows are longer."""
    if rows[index].numbers[0] > last.numbers[0]:
        return False
    return all(len(rows[k].numbers) == _NOISE_ROW for k in range(index, len(rows)))


def modes(order: str, ports: int) -> list[PortMode]:
    """Read [Mixed-Mode Order], as in "D1,2 C1,2 S3"."""
    found = []
    for word in re.sub(r"\s*,\s*", ",", order).split():
        if not re.fullmatch(r"s[0-9]{1,9}|[dc][0-9]{1,9},[0-9]{1,9}", word):
            raise InputError(f"[Mixed-Mode Order] has {brief(word)}. Write as in D1,2 C1,2 S3.")
        found.append(PortMode(word[0], tuple(int(port) - 1 for port in word[1:].split(","))))
    for kinds in ("sd", "sc"):
        covered = [port for mode in found if mode.kind in kinds for port in mode.ports]
        if sorted(covered) != list(range(ports)):
            raise InputError("[Mixed-Mode Order] must have each port in one S, or one D and one C.")
    differential, common = (
        {frozenset(mode.ports) for mode in found if mode.kind == kind} for kind in "dc"
    )
    if differential != common:
        raise InputError("[Mixed-Mode Order] must have a C of the same two ports for each D.")
    return found
