"""Find the tables of numbers in a CSV file, among titles, remarks and an instrument's settings."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pytwpa.base.arrays import Floats
from pytwpa.base.errors import InputError, brief
from pytwpa.formats.measured.column_names import names_frequency

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][-+]?\d+)?")
_UNSPLIT = re.compile(r"[-+.,\d][-+.,\deE]*[;|\s][-+.,\deE;|\s]*")
_UNIT_OF_FREQUENCY = re.compile(r"[(\[]?[kmgt]?hz[)\]]?", re.IGNORECASE)
_FIELDFOX = re.compile(r"DATA Freq")
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "-inf")
_DELIMITERS = ";\t|, "  # on a tie the first wins, since a comma may be a decimal one
_SAMPLE = 200  # lines from the top, and as many from the rest, are enough to tell the delimiter


class CsvRow(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    def has_number_at(self, column: int) -> bool:
        return column < len(self.cells) and bool(_NUMBER.fullmatch(self.cells[column]))

    @property
    def numbers(self) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)


class Block(NamedTuple):
    names: list[str]  # empty for a column with no header
    table: Floats  # [row, column], with NaN for what is missing and for remarks


@dataclass
class _Part:
    names: list[str]
    rows: list[CsvRow]

    @property
    def axis(self) -> int:
        return next((k for k, name in enumerate(self.names) if names_frequency(name)), 0)


def blocks_in(text: str) -> list[Block]:
    """Return a block for each header. Analysers write one for each channel."""
    lines = unicodedata.normalize("NFKC", text).replace("\u2212", "-").split("\n")
    sample = lines[:_SAMPLE] + lines[_SAMPLE :: len(lines) // _SAMPLE + 1]
    delimiter = max(_DELIMITERS, key=lambda mark: sum(map(_is_split, _rows(sample, mark))))
    parts: list[_Part] = []
    between: list[CsvRow] = []  # the rows since the last row of data
    header: _Part | None = None
    for row in _rows(lines, delimiter):
        current = header or (parts[-1] if parts else None)
        if not _is_data(row, current):
            between.append(row)
            if _is_header(row):
                header = _Part(row.cells, [])
            continue
        if between or not parts:
            _settle(parts, between, row, delimiter)
        parts[-1].rows.append(row)
        between, header = [], None
    if not parts:
        raise InputError(
            "no rows of numbers were found. It needs a frequency column, then columns in dB, with "
            "no units or thousands separators in the cells."
        )
    parts[-1].rows.extend(filter(_is_spoilt_data, between))
    return [_block(part) for part in parts]


def _rows(lines: list[str], delimiter: str) -> list[CsvRow]:
    rows = []
    for number, line in enumerate(lines, 1):
        if delimiter == " ":  # a unit in brackets belongs to the word before it
            cells = re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line)
            cells = [cell.strip('"') for cell in cells]
        else:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip() for cell in cells]
        if not any(cells):
            continue
        is_comment = cells[0].startswith(("#", "!", "%")) and cells[0].lower() not in _MISSING
        if is_comment:
            cells[0] = cells[0].lstrip("#!% ")
            cells = cells[1:] if delimiter == " " and not cells[0] else cells
        rows.append(CsvRow(number, cells, is_comment))
    return rows


def _is_split(row: CsvRow) -> bool:
    return row.numbers > 1 and not any(map(_UNSPLIT.fullmatch, row.cells))


def _is_data(row: CsvRow, part: _Part | None) -> bool:
    if row.is_comment or row.numbers < 2:
        return False
    if part is not None and row.has_number_at(part.axis):
        return True
    filled = [cell for cell in row.cells if cell.lower() not in _MISSING]
    return all(map(_NUMBER.fullmatch, filled[:2]))


def _is_header(row: CsvRow) -> bool:
    return row.filled > 1 and any(map(names_frequency, row.cells))


def _is_spoilt_data(row: CsvRow) -> bool:
    """A row among the data that must be read or refused, and not passed over as a remark."""
    if row.is_comment or _is_header(row):
        return False
    return row.numbers > 0 or any(cell[:1].isdigit() for cell in row.cells)


def _settle(parts: list[_Part], between: list[CsvRow], first: CsvRow, delimiter: str) -> None:
    """Deal with the rows above `first`, which start a new part if a header is among them."""
    at = _find_header(between, first, delimiter, is_first=not parts)
    if at is None and parts:
        parts[-1].rows.extend(filter(_is_spoilt_data, between))
        return
    if at is None:
        parts.append(_Part([], []))
        return
    names = _names(between, at)
    if parts:
        last = parts[-1]
        last.rows.extend(row for row in between[:at] if row.has_number_at(last.axis))
    if not (parts and _continues(parts[-1], names, between, first)):
        parts.append(_Part(names, []))
    if any(map(names_frequency, names)):
        parts[-1].rows.extend(filter(_is_spoilt_data, between[at + 1 :]))


def _find_header(
    rows: list[CsvRow], first: CsvRow, delimiter: str, *, is_first: bool
) -> int | None:
    """Prefer words that name the frequency, then a row that is no comment, then the last."""

    def fits(row: CsvRow) -> bool:
        if row.filled < 2 or not (is_first or _is_header(row)):
            return False
        if row.is_comment and delimiter == " ":  # any sentence splits into cells
            return row.filled == first.filled
        return not row.is_comment or _is_header(row) or row.filled >= first.numbers

    def rank(k: int) -> tuple[bool, bool, int]:
        row = rows[k]
        return _is_header(row) and not row.numbers, not row.is_comment, k

    candidates = [k for k, row in enumerate(rows) if fits(row)]
    return max(candidates, key=rank, default=None)


def _names(rows: list[CsvRow], at: int) -> list[str]:
    names = rows[at].cells
    if rows[at].is_comment and _FIELDFOX.match(names[0]):
        return _fieldfox_names(names, rows[at + 1 :])
    above = rows[at - 1] if at else None
    is_unit_row = any(map(_UNIT_OF_FREQUENCY.fullmatch, names))
    if is_unit_row and above and above.filled > 1 and len(above.cells) >= rows[at].filled:
        units = names + [""] * len(above.cells)
        return [f"{name} {unit}".strip() for name, unit in zip(above.cells, units, strict=False)]
    return names


def _fieldfox_names(names: list[str], below: list[CsvRow]) -> list[str]:
    """Keysight's FieldFox gives "! DATA Freq,S21", and then the units on lines of their own."""
    remarks = "\n".join(" ".join(row.cells) for row in below)
    units = dict(re.findall(r"(FREQ|DATA) UNIT (.*\S)", remarks))
    traces = [f"{name} ({units['DATA']})" if "DATA" in units else name for name in names[1:]]
    return [f"Freq ({units.get('FREQ', 'Hz')})", *traces]


def _continues(part: _Part, names: list[str], between: list[CsvRow], first: CsvRow) -> bool:
    """Whether the header is only repeated, as on a new page, while the sweep goes on."""
    if names != part.names or any(row.cells[0].startswith("BEGIN") for row in between if row.cells):
        return False
    rows = (part.rows[0], part.rows[-1], first)
    if not all(row.has_number_at(part.axis) for row in rows):
        return True
    start, end, following = (_number(row.cells[part.axis], row.line) for row in rows)
    return following > end if end >= start else following < end


def _block(part: _Part) -> Block:
    width = max(len(part.names), *(len(row.cells) for row in part.rows))
    table = np.full((len(part.rows), width), np.nan)
    names = part.names + [""] * (width - len(part.names))
    for k in range(width):
        cells = [row.cells[k] if k < len(row.cells) else "" for row in part.rows]
        if _holds_numbers(names[k], cells):
            table[:, k] = [_number(c, row.line) for c, row in zip(cells, part.rows, strict=True)]
    _require_one_decimal_mark(part.rows, table)
    # Analysers pad a trace of real values with a column of zeros, which may have no name.
    if part.names and (extra := np.nan_to_num(table[:, len(part.names) :]).any(axis=1)).any():
        raise InputError(
            f"line {part.rows[extra.argmax()].line}: its rows have more cells than its header. "
            "With decimal commas, separate cells by semicolons."
        )
    return Block(names, table)


def _require_one_decimal_mark(rows: list[CsvRow], table: Floats) -> None:
    """Where both marks occur, one of them separates thousands."""
    examples: dict[str, str] = {}
    for row, is_missing in zip(rows, np.isnan(table).tolist(), strict=True):
        for cell, missing in zip(row.cells, is_missing, strict=False):
            if not missing and ("," in cell or "." in cell):
                examples["," if "," in cell else "."] = cell
        if len(examples) > 1:
            raise InputError(
                f"line {row.line}: {brief(examples[','])} and {brief(examples['.'])} mix commas "
                "and points. Remove thousands separators."
            )


def _holds_numbers(name: str, cells: list[str]) -> bool:
    """Tell numbers, some of which may be spoilt, from remarks and dates."""
    if re.match(r"note|remark|comment|label", name, re.IGNORECASE):
        return False
    if any(map(_NUMBER.fullmatch, cells)):
        return True
    is_expected = names_frequency(name) or re.search(r"db|s\d\d|gain", name, re.IGNORECASE)
    return bool(is_expected) and any(c.isdigit() for cell in cells for c in cell)


def _number(cell: str, line: int) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    if not _NUMBER.fullmatch(cell) or np.isinf(value := float(cell.replace(",", "."))):
        raise InputError(
            f"line {line}: {brief(cell)} is not a plain number. Remove units and thousands "
            "separators."
        )
    return value
