"""What a Touchstone file means: single-ended S at one real impedance for each port.

scikit-rf's reader is not used. It scales version 1's Y, H and G wrongly, leaves half of a
triangular two-port unset, and takes a second sweep for noise data.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import InputError, warn
from pytwpa.base.limits import check_limit
from pytwpa.formats.touchstone import syntax, waves
from pytwpa.formats.touchstone.syntax import Contents, Options, Row

# Impedances that differ by less than this share are the same, printed to fewer digits.
_SAME_IMPEDANCE = 1e-4


class Scattering(NamedTuple):
    frequency: Floats  # in Hz, sorted; one may repeat
    s: Complexes  # [frequency, out, in]
    impedances: Floats
    lines: list[int]  # where each frequency is in the file


def parse_scattering(text: str, name: str) -> Scattering:
    try:
        contents = syntax.parse(text)
        with np.errstate(all="ignore"):  # what is not finite is refused, with its line
            found = _interpret(contents, Path(name).suffix.lower())
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    for doubt in contents.doubts:
        warn(f"{name}: {doubt}")
    return found


def _interpret(contents: Contents, suffix: str) -> Scattering:
    options = contents.options or Options()
    if contents.options is None:
        contents.doubts.append('it has no option line, so "# GHz S MA R 50" is assumed. Add one.')
    ports = syntax.count_ports(contents, suffix)
    records = syntax.records(contents, ports)
    check_limit("frequencies", len(records))
    if (stated := int(contents.keywords.get("number of frequencies", 0))) not in (0, len(records)):
        contents.doubts.append(
            f"[Number of Frequencies] is {stated}, but it holds {len(records)}. Check that the "
            "file is whole."
        )
    numbers = np.array([record.numbers for record in records])
    frequency = numbers[:, 0] * syntax.UNITS[options.unit]
    matrix = _matrices(contents, _complex(numbers[:, 1:], options.form), ports)
    _require_finite(frequency, matrix, records)
    s, impedances = _to_scattering(contents, options, matrix)
    _require_finite(frequency, s, records)
    order = np.argsort(frequency, kind="stable")
    return Scattering(frequency[order], s[order], impedances, [records[k].line for k in order])


def _require_finite(frequency: Floats, matrix: Complexes, records: list[Row]) -> None:
    good = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(frequency) & (frequency >= 0)
    if not good.all():
        raise InputError(
            f"line {records[good.argmin()].line}: a value is not finite, or the frequency is "
            "negative. Correct or remove the row."
        )


def _complex(pairs: Floats, form: str) -> Complexes:
    first, second = pairs[:, 0::2], pairs[:, 1::2]
    if form == "ri":
        return np.asarray(first + 1j * second)
    size = 10 ** (first / 20) if form == "db" else first
    return np.asarray(size * np.exp(1j * np.radians(second)))


def _matrices(contents: Contents, entries: Complexes, ports: int) -> Complexes:
    shape = contents.keywords.get("matrix format", "full")
    if shape != "full":
        rows, columns = np.tril_indices(ports) if shape == "lower" else np.triu_indices(ports)
        matrix = np.zeros((len(entries), ports, ports), dtype=complex)
        matrix[:, rows, columns] = matrix[:, columns, rows] = entries
        return matrix
    matrix = entries.reshape(-1, ports, ports)
    order = contents.keywords.get("two-port data order")
    if ports != 2 or order == "12_21":
        return matrix
    if not (order or contents.is_version_1 or np.allclose(matrix[:, 0, 1], matrix[:, 1, 0])):
        contents.doubts.append("[Two-Port Data Order] is missing, so 21_12 is assumed. Add it.")
    return matrix.swapaxes(1, 2)


def _to_scattering(
    contents: Contents, options: Options, matrix: Complexes
) -> tuple[Complexes, Floats]:
    count, ports = matrix.shape[:2]
    reference = np.broadcast_to(_stated_reference(contents, options, ports), (count, ports))
    commented = _commented_reference(contents, reference)
    order = contents.keywords.get("mixed-mode order")
    modes = None if order is None else syntax.modes(order, ports)
    if options.parameter == "s":
        definition = _definition(contents, reference, commented)
        if commented is not None:
            _check_agreement(contents, options, reference, commented)
            reference = commented
        if modes is None and waves.is_plain(reference):
            return matrix, reference[0].real
        of_rows = reference if modes is None else waves.mode_references(reference, modes)
        fields = waves.from_waves(matrix, of_rows, definition)
    else:
        if options.parameter in "hg" and (ports != 2 or modes):
            raise InputError("H and G describe single-ended two-ports only. Save it as S.")
        if contents.is_version_1 and commented is not None and not options.resistances:
            raise InputError(
                f"it does not say what its {options.parameter.upper()} is normalised to. Add R to "
                'the option line ("R 1" for ohms and siemens), or save it as S.'
            )
        unit = reference if contents.is_version_1 else np.ones_like(reference)
        fields = waves.from_immittance(matrix, options.parameter, unit)
    if modes is not None:
        fields = waves.single_ended(fields, modes)
    impedances = waves.real_impedances(reference)
    return waves.scattering(fields, impedances), impedances


def _stated_reference(contents: Contents, options: Options, ports: int) -> Complexes:
    values = list(options.resistances) or [complex(waves.STANDARD_IMPEDANCE)]
    if "reference" in contents.keywords:
        values = [syntax.impedance(word) for word in contents.keywords["reference"].split()]
    elif len(values) == 1:
        values *= ports
    if len(values) != ports:
        raise InputError(
            f"it has {ports} ports, but {len(values)} reference impedances. Give one for each."
        )
    return np.array(values)


def _commented_reference(contents: Contents, stated: Complexes) -> Complexes | None:
    """HFSS follows each frequency with every port's complex impedance, or with their matrix."""
    count, ports = stated.shape
    sizes = (2 * ports, 2 * ports**2)
    first_row = contents.rows[0].line
    comments = [comment for comment in contents.port_impedances if comment.numbers]
    if len(comments) != count or len(comments[0].numbers) not in sizes:
        heading = [comment for comment in comments if comment.line < first_row]
        comments = comments[len(heading) :]
        if not comments:
            _check_heading(contents, heading, stated[0])
            return None
    if len(comments) != count:
        raise InputError(
            f'it has {count} frequencies, but {len(comments)} "! Port Impedance" comments. Give '
            "one for each, or none."
        )
    for line, numbers in comments:
        if len(numbers) not in sizes or len(numbers) != len(comments[0].numbers):
            raise InputError(
                f'line {line}: "! Port Impedance" needs a real and an imaginary part for each of '
                f"{ports} ports."
            )
    values = _complex(np.array([comment.numbers for comment in comments]), "ri")
    if values.shape[1] == ports:
        return values
    matrix = values.reshape(count, ports, ports)
    diagonal = np.diagonal(matrix, axis1=1, axis2=2)
    if (abs(matrix * (1 - np.eye(ports))) > _SAME_IMPEDANCE * abs(diagonal)[:, None]).any():
        contents.doubts.append(
            "its terminals' reference impedances are coupled, and the coupling is ignored. Export "
            "it renormalised to 50 ohm."
        )
    return diagonal


def _check_heading(contents: Contents, comments: list[Row], stated: Complexes) -> None:
    """A remark above the data sets nothing, so it should not contradict what does."""
    parts = {0.0, *stated.real, *stated.imag}
    for line, numbers in comments:
        if not parts.issuperset(numbers):
            contents.doubts.append(
                f"line {line}: this port impedance is only a comment, and is ignored. If it is "
                "the data's reference, put it after R in the option line."
            )


def _check_agreement(
    contents: Contents, options: Options, stated: Complexes, commented: Complexes
) -> None:
    is_stated = options.resistances or "reference" in contents.keywords
    is_explained = contents.definition or contents.mentions("not renormalized")
    if is_stated and not is_explained and not np.allclose(stated, commented, rtol=_SAME_IMPEDANCE):
        contents.doubts.append(
            'its "! Port Impedance" comments contradict its stated reference, and are used in its '
            "place. If the data were renormalised, remove the comments; if not, remove R."
        )


def _definition(contents: Contents, stated: Complexes, commented: Complexes | None) -> str:
    """HFSS, whose comments these are, uses traveling waves. scikit-rf prefers power waves."""
    if contents.definition:
        return contents.definition
    reference, assumed = (stated, "power") if commented is None else (commented, "traveling")
    if reference.imag.any() and (commented is None or contents.mentions("created with skrf")):
        contents.doubts.append(
            f"its references are complex and it names no wave definition, so {assumed} waves are "
            'assumed. Add "! S-parameter uses the power definition", or pseudo, or traveling.'
        )
    return assumed
