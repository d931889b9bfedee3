"""Measured curves in decibels, from Touchstone or from CSV as people save it."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from pytwpa._arrays import Floats
from pytwpa._errors import InputError, brief
from pytwpa.io.files import PathLike, read_text

Curves = tuple[Floats, dict[str, Floats]]
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_FREQUENCY_UNIT = re.compile(r"(?<![a-z])([kmgt]?)hz", re.IGNORECASE)
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "-", "-inf")
_SCALES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def read_measured(path: PathLike) -> Curves:
    """Return frequencies in Hz, and each curve in dB by its name."""
    text = read_text(path)
    if re.fullmatch(r"\.(s\d+p|ts)", Path(path).suffix.lower()):
        from pytwpa.io.touchstone import parse_network

        network = parse_network(text, str(path))
        decibels = 20 * np.log10(np.maximum(abs(network.s), 1e-300))
        return network.f, {
            f"S{i + 1}{j + 1}": decibels[:, i, j] for i, j in np.ndindex(decibels.shape[1:])
        }
    try:
        return _from_csv(text)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _rows(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    rows = []
    for number, line in enumerate(lines, 1):
        cells = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        )
        cells = [cell.strip() for cell in cells]
        if any(cells):
            rows.append((number, cells))
    return rows


def _is_data(cells: list[str]) -> bool:
    """A row of numbers. Remarks may follow them."""
    filled = [cell for cell in cells if cell.lower() not in _MISSING]
    return len(filled) > 1 and all(map(_NUMBER.fullmatch, filled[:2]))


def _names_frequency(name: str) -> bool:
    return bool(_FREQUENCY_UNIT.search(name)) or "freq" in name.lower()


def _first_data_row(rows: list[list[str]]) -> int:
    first = next((k for k, cells in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(
            "no rows of numbers were found. It needs a frequency column, then columns in dB."
        )
    # Data starts right under the header, so a spoilt first row is not taken for one.
    for k in reversed(range(first)):
        if any(map(_names_frequency, rows[k])) and not any(map(_NUMBER.fullmatch, rows[k])):
            return k + 1 if sum(map(bool, rows[k])) > 1 else first
    return first


def _from_csv(text: str) -> Curves:
    lines = unicodedata.normalize("NFKC", text).replace("\u2212", "-").split("\n")
    # The first delimiter that splits most lines into numbers wins, so a comma comes after ";".
    splits = [_rows(lines, delimiter) for delimiter in ";\t|, "]
    rows = max(splits, key=lambda found: sum(_is_data(cells) for _, cells in found))
    first = _first_data_row([cells for _, cells in rows])
    headers = [cells for _, cells in rows[:first] if sum(map(bool, cells)) > 1]
    names = (
        [" ".join(parts).strip() for parts in zip(*headers[-2:], strict=False)]
        if _has_unit_row(headers)
        else headers[-1]
        if headers
        else []
    )
    data = [
        (number, cells)
        for number, cells in rows[first:]
        if not _is_trailer(cells) and cells not in headers and _has_digit(cells)
    ]
    width = max(len(cells) for _, cells in data)
    if names and any(any(cells[len(names) :]) for _, cells in data):
        raise InputError(
            "its rows have more cells than its header. With decimal commas, separate cells by "
            "semicolons."
        )
    table = np.full((len(data), width), np.nan)
    for k in range(width):
        column = [cells[k] if k < len(cells) else "" for _, cells in data]
        if _has_digit(column):  # else it holds remarks
            table[:, k] = [_number(cell, row[0]) for cell, row in zip(column, data, strict=True)]
    names = [
        name or f"column {k + 1}" for k, name in enumerate(names + [""] * (width - len(names)))
    ]
    used = [k for k in range(width) if not np.isnan(table[:, k]).all()]
    axis = next((k for k in used if _names_frequency(names[k])), used[0])
    curves = {
        names[k]: table[:, k]
        for k in used
        if k != axis and not re.search(r"deg|phase|rad|°", names[k], re.IGNORECASE)
    }
    if linear := [
        name
        for name in curves
        if re.search(r"\b(re|im|real|imag|lin|linear)\b", name, re.IGNORECASE)
    ]:
        raise InputError(
            f"column {brief(linear[0])} is not in dB. Save it in dB, or as Touchstone."
        )
    return table[:, axis] * _frequency_scale(names[axis], table[:, axis]), curves


def _has_unit_row(headers: list[list[str]]) -> bool:
    return len(headers) > 1 and any(
        re.fullmatch(r"[(\[]?[kmgt]?hz[)\]]?", cell, re.IGNORECASE) for cell in headers[-1]
    )


def _has_digit(cells: list[str]) -> bool:
    return any(c.isdigit() for cell in cells for c in cell)


def _is_trailer(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "!")) or (
        sum(map(bool, cells)) == 1 and not any(c[:1].isdigit() for c in cells)
    )


def _number(cell: str, line: int) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    if not _NUMBER.fullmatch(cell):
        raise InputError(
            f"line {line}: {brief(cell)} is not a plain number. Remove units and thousands "
            "separators."
        )
    return float(cell.replace(",", "."))


def _frequency_scale(name: str, values: Floats) -> float:
    found = _FREQUENCY_UNIT.search(name)
    scale = _SCALES[found[1].lower()] if found else 1.0
    if not 1e6 <= np.nanmax(values) * scale <= 1e13:
        raise InputError(
            f"column {brief(name)} reaches {np.nanmax(values) * scale:g} Hz, which is surely not "
            "meant. "
            'Put its unit in the header, as in "frequency (GHz)".'
        )
    return scale
