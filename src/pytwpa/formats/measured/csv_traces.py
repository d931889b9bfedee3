"""Turn a CSV file's columns into traces: give each its grid, and each magnitude its phase."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pytwpa.base.arrays import Complexes, Floats
from pytwpa.base.errors import InputError, brief
from pytwpa.formats.measured import column_names
from pytwpa.formats.measured.column_names import Meaning, Role, meaning_of
from pytwpa.formats.measured.csv_blocks import Block, blocks_in
from pytwpa.formats.measured.trace import Trace, decibels

_ANGLES = (Role.DEGREES, Role.RADIANS, Role.ANGLE)
_SIZES = (Role.DECIBELS, Role.DBM, Role.LINEAR, Role.MAGNITUDE, Role.SWR, Role.UNSTATED)
_SECOND_NUMBERS = ("formatted data", "data2")  # analysers' names for a point's second number
_FREQUENCIES = (1e6, 1e13)  # Hz; a sweep that ends outside these has lost its unit
_MOST_GAIN_DB = 100  # no amplifier chain has more, while a phase in degrees reaches 180
_MOST_DB = 3000  # the power would overflow
_MOST_PASSIVE = 1.1  # the linear |S| of a passive device, with room for a poor calibration


@dataclass(frozen=True, eq=False)
class CsvColumn:
    name: str
    meaning: Meaning
    frequency: Floats
    values: Floats

    @property
    def role(self) -> Role:
        return self.meaning.role

    @property
    def known(self) -> Floats:
        return self.values[~np.isnan(self.values)]


def parse_traces(text: str, names: Sequence[str] = ()) -> tuple[list[Trace], list[str]]:
    """Return the traces, and a warning for each thing that had to be assumed.

    names: a name for each column, in place of the file's header.
    """
    doubts: list[str] = []
    blocks = [_renamed(block, names) if names else block for block in blocks_in(text)]
    columns = [column for block in blocks for column in _columns(block, doubts)]
    partners = _pair(columns, _SIZES, _ANGLES) | _pair(columns, (Role.REAL,), (Role.IMAGINARY,))
    traces, halves = [], []
    for column in columns:
        if column.role in _SIZES or column in partners:
            traces.append(_trace(column, partners.get(column), doubts))
        elif column.role is not Role.OTHER and column not in partners.values():
            halves.append(column.name)
    if not traces:
        raise InputError(
            f"it has no magnitude, only {brief([column.name for column in columns])}. Save the "
            "trace in dB, or with both real and imaginary parts."
        )
    if halves:
        doubts.append(
            f"column {brief(halves[0])} is left out, since its other half is not clear. Name the "
            'halves alike, as in "S21 (dB)" and "S21 (deg)", or "S21 (real)" and "S21 (imag)".'
        )
    return _named_apart(traces), list(dict.fromkeys(doubts))


def _renamed(block: Block, names: Sequence[str]) -> Block:
    filled = block.table[:, ~np.isnan(block.table).all(axis=0)]
    table = block.table if len(names) == block.table.shape[1] else filled
    if len(names) != table.shape[1]:
        raise InputError(
            f"it has {table.shape[1]} columns of numbers, and columns gives {len(names)} names. "
            'Name each, as in ["frequency (Hz)", "S21 (dB)", "S21 (deg)"].'
        )
    return Block(list(names), table)


def _columns(block: Block, doubts: list[str]) -> list[CsvColumn]:
    used = [k for k in range(len(block.names)) if not np.isnan(block.table[:, k]).all()]
    if not used:
        return []
    axes = _axes(block, used)
    data = [k for k in used if k not in axes and not column_names.names_frequency(block.names[k])]
    data = [k for k in data if not _is_padding(block, k, data) and not _is_row_count(block, k)]
    if len(unnamed := [k for k in data if not block.names[k]]) > 1:
        doubts.append(
            f"{len(unnamed)} columns have no name, so each is read as dB. If they are not, add a "
            'header such as "frequency (Hz), S21 (dB), S21 (deg)".'
        )
    grids = {k: in_hertz(block.names[k] or f"column {k + 1}", block.table[:, k]) for k in axes}
    columns = []
    for k, axis in _assign_axes(block, axes, data).items():
        name = block.names[k] or f"column {k + 1}"
        if block.names[k] and k - 1 in data:
            _check_twins(block.names[k - 1], name, doubts)
        columns.append(CsvColumn(name, meaning_of(name), grids[axis], block.table[:, k]))
    return columns


def _check_twins(first: str, second: str, doubts: list[str]) -> None:
    """Neighbours of one name and no unit may be the halves of a complex trace."""
    names = (first.lower(), second.lower())
    is_twin = first == second or names == ("data1", "data2")
    if not is_twin or meaning_of(second).role is not Role.UNSTATED:
        return
    doubt = (
        f"the columns {brief(first)} and {brief(second)} could be real and imaginary parts, a "
        'magnitude and a phase, or two traces. Rename them, as in "S21 (real), S21 (imag)" or '
        '"S21 (dB), S21 (deg)".'
    )
    if names[1] in _SECOND_NUMBERS:
        raise InputError(doubt)
    doubts.append(f"{doubt} Each is read as dB.")


def _axes(block: Block, used: list[int]) -> list[int]:
    """Return the columns that hold a signal's frequency, and not a pump's or a setting's."""
    named = [k for k in used if column_names.names_frequency(block.names[k])]
    signals = [k for k in named if not column_names.names_other_frequency(block.names[k])]
    swept = [k for k in named if np.nanmin(block.table[:, k]) < np.nanmax(block.table[:, k])]
    return [k for k in signals if k in swept] or signals or swept or named or used[:1]


def _assign_axes(block: Block, axes: list[int], data: list[int]) -> dict[int, int]:
    """A frequency column serves the columns after it, or, if they all lead, those before it."""
    first = block.table[:, axes[0]]
    if all(np.array_equal(block.table[:, k], first, equal_nan=True) for k in axes):
        return dict.fromkeys(data, axes[0])
    data = [k for k in data if meaning_of(block.names[k]).role is not Role.OTHER]
    if all(k > axes[0] for k in data):
        assigned = {k: max(axis for axis in axes if axis < k) for k in data}
    else:
        assigned = {k: min((axis for axis in axes if axis > k), default=-1) for k in data}
    if set(assigned.values()) != set(axes):
        raise InputError(
            f"it has the frequency columns {brief([block.names[k] for k in axes])}, and it is not "
            "clear which each trace is on. Put each just before its own traces."
        )
    return assigned


def _is_padding(block: Block, k: int, data: list[int]) -> bool:
    """Analysers save two numbers for each point, and the second is zero in a scalar format."""
    if k - 1 not in data or np.nan_to_num(block.table[:, k]).any():
        return False
    name = block.names[k]
    if name == block.names[k - 1]:
        return meaning_of(name).role is Role.UNSTATED or k == data[-1] == data[0] + 1
    return not name or name.lower() in _SECOND_NUMBERS


def _is_row_count(block: Block, k: int) -> bool:
    """A leading column of 0, 1, 2… or 1, 2, 3…, as pandas writes."""
    values = block.table[:, k]
    is_count = values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return k == 0 and is_count and meaning_of(block.names[k]).role is Role.UNSTATED


def in_hertz(name: str, values: Floats) -> Floats:
    if "rad/s" in name.lower() or "angular" in name.lower():
        raise InputError(f"column {brief(name)} is an angular frequency. Give it in Hz.")
    scale = column_names.hertz_per_unit(name)
    top = float(np.nanmax(values)) * scale
    if not _FREQUENCIES[0] <= top <= _FREQUENCIES[1]:
        raise InputError(
            f"column {brief(name)} reaches {top:g} Hz, which is surely not meant. Put its unit in "
            'the header, as in "frequency (GHz)".'
        )
    if np.nanmin(values) < 0:
        raise InputError(f"column {brief(name)} has negative frequencies. Give absolute ones.")
    return values * scale


def _pair(
    columns: list[CsvColumn], firsts: tuple[Role, ...], seconds: tuple[Role, ...]
) -> dict[CsvColumn, CsvColumn]:
    """Match the halves of complex traces on one grid, by the surest sign that each pair gives."""
    partners: dict[CsvColumn, CsvColumn] = {}
    for choose in (_of_same_name, _of_like_name, _just_before):
        for at, second in enumerate(columns):
            if second.role not in seconds or second in partners.values():
                continue
            free = [
                k
                for k, first in enumerate(columns)
                if first.role in firsts
                and first not in partners
                and np.array_equal(first.frequency, second.frequency, equal_nan=True)
            ]
            if (chosen := choose(columns, free, at)) is not None:
                partners[columns[chosen]] = second
    return partners


def _of_same_name(columns: list[CsvColumn], free: list[int], at: int) -> int | None:
    """Of several with one name, take the neighbour, unless the second halves come in a row too."""
    subject = column_names.key(columns[at].meaning.subject)
    same = [k for k in free if column_names.key(columns[k].meaning.subject) == subject]
    is_in_a_row = at + 1 < len(columns) and columns[at + 1].meaning == columns[at].meaning
    return at - 1 if at - 1 in same and not is_in_a_row else min(same, default=None)


def _of_like_name(columns: list[CsvColumn], free: list[int], at: int) -> int | None:
    """Take the only name that adds words to this one, or lacks some, as "S21 gain" and "S21"."""

    def words(k: int) -> set[str]:
        return set(column_names.key(column_names.unnumbered(columns[k].meaning.subject)))

    ports = columns[at].meaning.ports
    like = [k for k in free if words(k) <= words(at) or words(k) >= words(at)]
    like = [k for k in like if ports is None or columns[k].meaning.ports in (None, ports)]
    return like[0] if len(like) == 1 else None


def _just_before(columns: list[CsvColumn], free: list[int], at: int) -> int | None:
    """A bare "phase" belongs to the column before it, unless two could claim it."""
    is_bare = not columns[at].meaning.subject
    return at - 1 if is_bare and at - 1 in free and at - 2 not in free else None


def _trace(column: CsvColumn, partner: CsvColumn | None, doubts: list[str]) -> Trace:
    s: Complexes | None = None
    subject = column.meaning.subject or (partner.meaning.subject if partner else "")
    if partner is not None and column.role is Role.REAL:
        s = column.values + 1j * partner.values
        name, db = subject or "trace", decibels(s)
    else:
        db = _in_decibels(column, partner is not None, doubts)
        is_converted = not np.array_equal(abs(db), abs(column.values), equal_nan=True)
        name = subject if is_converted and subject else column.name
        if np.nanmax(db) > _MOST_DB:
            raise InputError(
                f"column {brief(column.name)} reaches {np.nanmax(db):g}, which cannot be in dB. "
                "Name it and its unit in the header."
            )
        if partner is not None:
            s = 10 ** (db / 20) * np.exp(1j * _in_radians(partner, doubts))
    kept = np.isfinite(column.frequency) & np.isfinite(db if s is None else s)
    if not kept.any():
        raise InputError(f"{brief(name)} has no row with all of its numbers. Check its columns.")
    if (lost := int((np.isfinite(db) & ~kept).sum())) > 0:
        doubts.append(
            f"{lost} of the points of {brief(name)} lack a frequency or a phase, and are left out."
        )
    frequency = column.frequency[kept]
    if 2 * len(np.unique(frequency)) <= len(frequency):
        doubts.append(
            f"{brief(name)} holds several sweeps, which are read as one trace. If their settings "
            "differ, give each its own column."
        )
    ports = column.meaning.ports or (partner.meaning.ports if partner else None)
    return Trace(name, frequency, db[kept], None if s is None else s[kept], ports)


def _in_decibels(column: CsvColumn, has_phase: bool, doubts: list[str]) -> Floats:
    name, low, high = brief(column.name), column.known.min(), column.known.max()
    remedy = 'Add "(dB)" or "(linear)" to its name.'
    if column.role is Role.DBM:
        doubts.append(f"column {name} is a power in dBm, and is read as if it were a ratio in dB.")
    if column.role is Role.UNSTATED:
        looks_linear = 0 < high <= _MOST_PASSIVE and low >= -_MOST_PASSIVE
        if looks_linear or high > _MOST_GAIN_DB or (has_phase and low >= 0):
            doubts.append(f"column {name} has no unit. It is read as dB, but may not be. {remedy}")
    if column.role is Role.SWR:
        if low < 1:
            raise InputError(f"column {name} falls under 1, which no SWR does. Check its name.")
        return decibels((column.values - 1) / (column.values + 1))
    # Only a logarithm can be negative.
    if column.role is Role.LINEAR or (column.role is Role.MAGNITUDE and low >= 0):
        if column.role is Role.MAGNITUDE:
            doubts.append(f"column {name} has no unit. It is read as linear, not as dB. {remedy}")
        return _from_linear(column)
    if column_names.names_loss(column.name) and np.median(column.known) > 0:
        doubts.append(
            f"column {name} is a loss, so its sign is turned. If it is already negative for a "
            'loss, rename it, as in "S21 (dB)".'
        )
        return -column.values
    return column.values


def _from_linear(column: CsvColumn) -> Floats:
    name = brief(column.name)
    if column.known.min() < 0:
        raise InputError(
            f"column {name} is named as a linear magnitude, but has negative values. If it is in "
            'dB, add "(dB)" to its name.'
        )
    if column_names.names_power_ratio(column.name):
        return decibels(column.values) / 2
    if column_names.names_gain_alone(column.name):
        raise InputError(
            f"column {name} could be a ratio of powers or of amplitudes. Name it as "
            '"power gain (linear)" or "amplitude gain (linear)", or save it in dB.'
        )
    return decibels(column.values)


def _in_radians(column: CsvColumn, doubts: list[str]) -> Floats:
    is_radians = column.role is Role.RADIANS
    if column.role is Role.ANGLE:
        # Unwrapped radians pass 2π too, so size is a hint and no proof.
        is_radians = bool(abs(column.known).max() <= 2 * np.pi)
        doubts.append(
            f"column {brief(column.name)} has no unit, and is read as "
            f'{"radians" if is_radians else "degrees"}. Add "(deg)" or "(rad)" to its name.'
        )
    return column.values if is_radians else np.radians(column.values)


def _named_apart(traces: list[Trace]) -> list[Trace]:
    """Number the later traces of one name, as in "gain (2)"."""
    taken, seen = {trace.name for trace in traces}, Counter[str]()
    renamed = []
    for trace in traces:
        name = trace.name
        seen[trace.name] += 1
        while seen[trace.name] > 1 and (name := f"{trace.name} ({seen[trace.name]})") in taken:
            seen[trace.name] += 1
        renamed.append(replace(trace, name=name))
    return renamed
